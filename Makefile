BIN := .venv/bin
INSTALLED := .venv/.installed
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(BIN)/pytest -n 2 --dist loadfile
# The replay of the release, and a little of the families that it lacks.
QUICK := tests/release tests/traffic/test_flow.py
QUICK += tests/likelihoods/box_jenkins/test_box_jenkins.py::test_the_verbs_and_the_plant_follow_the_same_equations
TESTS := tests/runtime
VERSION := 3.13

# A pyenv shim named uv can be on the path and still fail, so run it to find out.
UV = $(shell uv --version >/dev/null 2>&1 && echo uv || echo .tools/bin/uv)
# uv looks for interpreters on the path, where pyenv's may not be.
PYENV_PATH = $(shell printf ':%s' "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.12*/bin)

.PHONY: help install demo test test-quick test-slow test-install test-lowest test-python
.PHONY: lint lint-types lint-imports build/lint bench calibrate docs notebooks lab

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

install: $(INSTALLED) ## Set up .venv; the targets below do so by themselves

demo: $(INSTALLED) ## From an input/output record to the posterior of a phase margin
	$(BIN)/bayes-ssm run phase-margin

test: $(INSTALLED) ## Run the tests
	$(PYTEST)

test-quick: $(INSTALLED) ## Try every family, in a minute once the kernels are compiled
	$(PYTEST) $(QUICK)

test-slow: $(INSTALLED) ## Run the long studies that `make test` leaves out
	$(PYTEST) -m slow

test-install: $(INSTALLED) ## Install the wheel (read-only) and the git URL, and run a study in each
	UV=$(UV) $(ONE_THREAD) .ci/install package

test-lowest: $(INSTALLED) ## Run some TESTS on the lowest declared versions of the dependencies
	UV=$(UV) $(ONE_THREAD) .ci/install lowest $(TESTS)

test-python: $(INSTALLED) ## Run some TESTS on another Python, VERSION=3.13
	UV=$(UV) $(ONE_THREAD) .ci/install $(VERSION) $(TESTS)

lint: $(INSTALLED) lint-types lint-imports ## Check style, format, types and the layering of imports
	$(BIN)/ruff check
	$(BIN)/ruff format --check

lint-types: $(INSTALLED) build/lint
	cd build/lint && "$(abspath $(BIN))/mypy" bayes_ssm

lint-imports: $(INSTALLED) build/lint
	cd build/lint && "$(abspath $(BIN))/lint-imports"

# The package as it is installed, with models/ inside it, or bayes_ssm.models cannot be resolved.
build/lint:
	rm -rf $@/bayes_ssm
	mkdir -p $@/bayes_ssm
	ln -sf ../../pyproject.toml $@
	cd $@/bayes_ssm && ln -s ../../../bayes_ssm/* . && ln -sfn ../../../models models

bench: $(INSTALLED) ## Time the package against its peers; TOPICS="hmm margins" picks some
	UV=$(UV) $(ONE_THREAD) $(BIN)/python -m benchmarks $(TOPICS)

calibrate: $(INSTALLED) ## Check the samplers' ranks and the intervals' coverage (an hour)
	$(ONE_THREAD) $(BIN)/python -m benchmarks.calibration

docs: $(INSTALLED) ## Build the manual into build/docs, with warnings as errors
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

notebooks: $(INSTALLED) ## Run the course and check its pairs; ARGS="3 --write" stores a run
	$(ONE_THREAD) $(BIN)/python .ci/notebooks.py $(ARGS)

lab: $(INSTALLED) ## Open the course in JupyterLab
	$(UV) pip install --python $(BIN)/python jupyterlab
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter lab notebooks

# pip runs from /, where .python-version does not redirect pyenv's python3.
$(INSTALLED): pyproject.toml
	$(UV) --version 2>/dev/null || \
		(cd / && python3 -m pip install --quiet --upgrade --target "$(CURDIR)/.tools" uv)
	test -x $(BIN)/python || PATH="$$PATH$(PYENV_PATH)" $(UV) venv --allow-existing .venv
	$(UV) pip install --python $(BIN)/python --compile-bytecode -e ".[dev]"
	touch $@
