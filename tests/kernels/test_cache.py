"""An edit to a callee in another folder must reach its cached callers, however it is imported."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bayes_ssm import kernels
from bayes_ssm.kernels.compiling.private.cache import source_digest

CALLER = """
from bayes_ssm.kernels.compiling import kernel
from {}algebra.callee import total

@kernel
def twice(x):
    return 2 * total(x)
"""
# Long enough to be called by its symbol instead of copied into the caller.
CALLEE = "from ..compiling import inner\n\n@inner\ndef total(x):\n    s = {}\n"
CALLEE += "".join(f"    s += x[{i} % len(x)]\n" for i in range(100)) + "    return s\n"
RUN = """
import numpy as np
from bayes_ssm.kernels.family import absolute, relative
for caller in (absolute, relative):
    print(caller.twice(np.ones(3)), sum(caller.twice.stats.cache_hits.values()))
"""


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def test_the_cache_is_used_and_never_stale(tmp_path):
    """The package here is a stand-in that has only the compiling code and three kernels."""
    ours, folder = Path(kernels.__file__).parent, tmp_path / "bayes_ssm" / "kernels"
    shutil.copytree(ours / "compiling", folder / "compiling")
    shutil.copy(ours / "arrays.py", folder)
    write(folder.parent / "__init__.py", "")
    write(folder / "family" / "absolute.py", CALLER.format("bayes_ssm.kernels."))
    write(folder / "family" / "relative.py", CALLER.format(".."))
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run():
        command = [sys.executable, "-B", "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True).splitlines()

    write(folder / "algebra" / "callee.py", CALLEE.format(0.0))
    assert run() == ["200.0 0", "200.0 0"]
    assert run() == ["200.0 1", "200.0 1"]
    [lost] = tmp_path.glob("cache/*/callee*.nbc")
    lost.unlink()
    assert run() == ["200.0 1", "200.0 1"]
    write(folder / "algebra" / "callee.py", CALLEE.format(1.0))
    assert run() == ["202.0 0", "202.0 0"]


@pytest.mark.parametrize(
    "statement",
    [
        "from ..algebra.middle import total",
        "from ..algebra import middle",
        "from ..algebra import (\n    other,\n    middle as m,\n)",
        "from package.algebra.middle import total",
        "from package.algebra import middle",
        "import package.algebra.middle",
        "if True:\n    from package.algebra.middle import total",
    ],
)
def test_the_key_follows_imports_of_any_form_and_no_other_file(statement, tmp_path):
    def digest(version, callee, unrelated):
        root = tmp_path / version / "package"  # a process reads each path only once
        write(root / "family" / "caller.py", statement)
        write(root / "algebra" / "middle.py", "from .callee import total")
        write(root / "algebra" / "callee.py", f"total = {callee}")
        write(root / "algebra" / "unrelated.py", f"total = {unrelated}")
        return source_digest(root / "family" / "caller.py", root)

    first = digest("first", callee=0, unrelated=0)
    assert digest("edited", callee=1, unrelated=0) != first
    assert digest("edited elsewhere", callee=0, unrelated=1) == first
