"""Without private parts of numba, or without compiling at all, the answers are the same."""

import json
import os
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.caching import FunctionCache
from numba.core.codegen import CPUCodeLibrary

from bayes_ssm.kernels.compiling import choice

ROOT = Path(__file__).resolve().parents[2]
ANSWERS = Path(__file__).with_name("answers.py")
answer = runpy.run_path(str(ANSWERS))["answer"]

QUICK = ["failures", "lanes", "calls", "local_level", "particle_filter"]
LONG_TO_COMPILE = ["seasonal", "smoothed_states", "hmm", "poisson"]

# numba's own passes hold this class already, so only our import of it fails.
WITHOUT_A_PART = "import numba.core.untyped_passes as passes; del passes.GenericRewrites"


def check_in_a_new_process(cases, setup="", **environment):
    """Compare the answers with those of this process, and return the lines that were logged."""
    script = f"{setup}\nimport runpy; runpy.run_path({str(ANSWERS)!r}, run_name='__main__')"
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", script, *cases],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    for name in cases:
        np.testing.assert_allclose(found[name], answer(name), rtol=1e-9, atol=1e-12, err_msg=name)
    return [line for line in done.stderr.splitlines() if line]  # a progress bar leaves a blank one


def test_pure_python_gives_the_same_answers():
    cases, no_c_compiler = QUICK + LONG_TO_COMPILE, "cxx="
    [notice] = check_in_a_new_process(cases, NUMBA_DISABLE_JIT="1", PYTENSOR_FLAGS=no_c_compiler)
    assert "kernels run as Python" in notice


@pytest.mark.parametrize("cases", [QUICK, pytest.param(LONG_TO_COMPILE, marks=pytest.mark.slow)])
def test_plain_numba_gives_the_same_answers_and_caches_no_kernel(cases, tmp_path):
    [notice] = check_in_a_new_process(cases, WITHOUT_A_PART, NUMBA_CACHE_DIR=str(tmp_path))
    assert "cannot use its fast way of compiling" in notice
    assert "GenericRewrites" in notice
    assert not list(tmp_path.rglob("*.nbc"))


def test_the_installed_numba_needs_no_fall_back():
    assert choice._obstacle() is None
    assert choice.USES_PRIVATE_PARTS


def test_a_missing_part_is_noticed(monkeypatch):
    monkeypatch.delattr(CPUCodeLibrary, "_optimize_final_module")
    assert "_optimize_final_module" in choice._obstacle()


def test_a_changed_part_is_noticed(monkeypatch):
    monkeypatch.setattr(FunctionCache, "_load_overload", lambda self, signature: None)
    assert "takes other arguments" in choice._obstacle()


def test_an_untested_numba_is_not_trusted(monkeypatch):
    monkeypatch.setattr(numba, "version_info", numba.version_info._replace(short=(1, 0)))
    assert "newer" in choice._obstacle()


def test_the_cap_on_numba_is_the_tested_version():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    [requirement] = [line for line in needs if line.startswith("numba")]
    major, minor = choice.NEWEST_NUMBA
    assert requirement.endswith(f",<{major}.{minor + 1}")


def test_only_one_folder_imports_the_insides_of_numba():
    insides = re.compile(r"^\s*(from|import) (llvmlite|numba\.)", re.MULTILINE)
    files = [*ROOT.glob("bayes_ssm/**/*.py"), *ROOT.glob("models/**/*.py")]
    outside = [file for file in files if "compiling" not in file.relative_to(ROOT).parts]
    assert [file for file in outside if insides.search(file.read_text(encoding="utf-8"))] == []
