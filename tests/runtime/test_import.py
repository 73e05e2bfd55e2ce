"""Importing the package loads nothing that only some calls need."""

import subprocess
import sys


def test_the_slow_packages_wait_for_their_first_use():
    slow = "arviz", "control", "jaxlib", "matplotlib", "scipy.signal", "scipy.stats", "statsmodels"
    code = f"import sys, bayes_ssm.models; print(*(x for x in {slow} if x in sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.split() == []
