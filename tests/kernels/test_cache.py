"""An edit to a callee in another file must reach its cached callers."""

import subprocess
import sys
from pathlib import Path

from bayes_ssm.kernels.compiling import decorators

CALLER = """
from .callee import total
from .compiler import kernel

@kernel
def twice(x):
    return 2 * total(x)
"""
# Long enough to be called by its symbol instead of copied into the caller.
CALLEE = "from .compiler import inner\n\n@inner\ndef total(x):\n    s = {}\n"
CALLEE += "".join(f"    s += x[{i} % len(x)]\n" for i in range(100)) + "    return s\n"
RUN = """
import numpy as np
from package.caller import twice
print(twice(np.ones(3)), sum(twice.stats.cache_hits.values()))
"""


def test_the_cache_is_used_and_never_stale(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    for name in ("decorators.py", "cache.py"):
        (package / name).write_bytes(Path(decorators.__file__).with_name(name).read_bytes())
    (package / "caller.py").write_text(CALLER)

    def run():
        command = [sys.executable, "-B", "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    (package / "callee.py").write_text(CALLEE.format(0.0))
    assert run() == ["200.0", "0"]
    assert run() == ["200.0", "1"]
    for lost in package.glob("__pycache__/callee*.nbc"):
        lost.unlink()
    assert run() == ["200.0", "1"]
    (package / "callee.py").write_text(CALLEE.format(1.0))
    assert run() == ["202.0", "0"]
