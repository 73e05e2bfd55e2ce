"""The code in the README, the manual and the docstrings runs.

Chains are cut to a few draws and nothing is compiled by PyTensor, so this shows that each sample
runs as written, and not that its numbers are right.
"""

import doctest
import math
import re
from functools import partial
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
import zoo_table

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.models import building

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(.*)\n((?:.*\n)*?)\1```$", re.MULTILINE)
DOWNLOADS = re.compile(
    r"\b(hair_dryer|tclab_step|tclab_sine|tokyo_rainfall|boarding_school|freeway)\("
)

# Chains this short may diverge, and may be too poor for cross-validation.
pytestmark = pytest.mark.filterwarnings(
    "ignore:overflow encountered in dot:RuntimeWarning",
    "ignore:the leave-future-out score of .* is unreliable",
)


def python_blocks(page):
    """Yield each block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    for block in FENCE.finditer(text):
        if block[2] == "python":
            yield "\n" * text.count("\n", 0, block.start(3)) + block[3]


@pytest.fixture
def quick(monkeypatch, tmp_path):
    sample = pm.sample

    def briefly(**options):
        # bs.compare needs 100 draws in all.
        options |= {"draws": 50, "tune": 5, "chains": 2, "cores": 1, "progressbar": False}
        if "target_accept" in options:
            options["nuts"] = {"max_treedepth": 2, "early_max_treedepth": 2}
        if options.get("random_seed") is None:
            options["random_seed"] = 0
        return sample(**options)

    monkeypatch.setattr(pm, "sample", briefly)
    monkeypatch.setattr(bs, "empirical_bayes", partial(bs.empirical_bayes, starts=1))
    monkeypatch.chdir(tmp_path)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(python_blocks(page))], ids=lambda page: page.stem
)
def test_page_runs(page, quick, request):
    blocks, names = list(python_blocks(page)), {"__name__": "__main__"}
    if any(map(DOWNLOADS.search, blocks)):
        request.getfixturevalue("filled_cache")
    for block in blocks:
        exec(compile(block, page, "exec"), names)


def test_no_block_escapes_for_want_of_a_language():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        languages = [block[2] for block in FENCE.finditer(text)]
        assert set(languages) <= {"python", "sh", "text"}, page.name
        assert 2 * len(languages) == text.count("```"), page.name


def test_the_tests_that_the_papers_page_names_exist():
    text = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    files = set(re.findall(r"`([\w/]*test_\w+\.py)`", text))
    assert files
    assert [name for name in files if not (ROOT / "tests" / name).is_file()] == []


def test_the_names_in_the_prose_are_public():
    unknown = set()
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for root, path in re.findall(r"`(bs|models)\.([\w.]*\w)", text):
            found = bs if root == "bs" else models
            if root == "models" and path.startswith("building"):  # a public module, and no model
                found, path = building, path.removeprefix("building")
            for name in filter(None, path.split(".")):
                if name not in getattr(found, "__all__", dir(found)):
                    unknown.add(f"{page.name}: {root}.{path}")
                    break
                found = getattr(found, name)
    assert not unknown


def modules_with_examples():
    for package, folder in (("bayes_ssm", "bayes_ssm"), ("bayes_ssm.models", "models")):
        for path in sorted((ROOT / folder).rglob("*.py")):
            if ">>> " in (source := path.read_text(encoding="utf-8")):
                parts = path.relative_to(ROOT / folder).with_suffix("").parts
                name = ".".join([package, *parts]).removesuffix(".__init__")
                # The contract test samples every model too, so these can wait for the slow run.
                yield pytest.param(name, marks=[pytest.mark.slow] * ("bs.sample(" in source))


def readers_data(module):
    """The names that a docstring's example leaves to its reader."""
    walk, counts, X = zoo_table.WALK, zoo_table.TALLIES.north, zoo_table.X
    y = {"markov": counts, "traffic_density": 30 + 4 * zoo_table.NOISE[:20]}
    return {
        "y": next((y[part] for part in module.split(".") if part in y), walk),
        "u": X.price,
        "X": X,
        "new_rows": zoo_table.X_FUTURE,
        "table": zoo_table.NOISE,
        "returns": zoo_table.STATIONARY,
        "cases": counts,
        "passengers": counts,
        "in_bed": zoo_table.OUTBREAK,
        "north": walk,
        "south": walk + X.rain,
        "a": 30,
        "b": 30,
        "walk": bs.particle.Model(
            lambda rng, p: rng.normal(),
            lambda rng, x, t, p: x + p.sigma * rng.normal(),
            lambda y, x, t, p: -0.5 * (y - x) ** 2,
        ),
    }


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_docstring_examples_run(name, quick, request):
    module = import_module(name)
    given = {"bs": bs, "np": np, "pm": pm, "math": math, **readers_data(name)}
    tests = doctest.DocTestFinder().find(module, extraglobs=given)
    assert any(test.examples for test in tests)
    for test in tests:
        for example in test.examples:
            if DOWNLOADS.search(example.source):
                request.getfixturevalue("filled_cache")
            if example.want:
                assert repr(eval(example.source, test.globs)) == example.want.strip()
            else:
                exec(example.source, test.globs)
