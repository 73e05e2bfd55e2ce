"""The time that `models.plant` takes from a record of 1,000 samples to its posterior draws."""

import time

import numpy as np

import bayes_ssm as bs
from bayes_ssm import models

from .calibration.random_plants import Case, random_case
from .table import duration, markdown

PLANTS = 10


def _seconds(case: Case) -> tuple[float, bool]:
    began = time.perf_counter()
    idata = bs.sample(models.plant(case.y, case.u), random_seed=1, quiet=True)
    return time.perf_counter() - began, idata.attrs["status"] == "converged"


def table() -> str:
    """Return the times over random plants, after one fit that loads the kernels."""
    rng, rows = np.random.default_rng(1), []
    _seconds(random_case(rng, 100, False))
    for name, closed in (("open loop", False), ("closed loop", True)):
        found = [_seconds(random_case(rng, 1000, closed)) for _ in range(PLANTS)]
        seconds, converged = np.transpose(found)
        longest = duration(seconds.max())
        rows.append(
            [name, duration(np.median(seconds)), longest, f"{converged.sum():.0f} of {PLANTS}"]
        )
    return markdown(["`plant`, 1,000 samples", "Median", "Longest", "Converged"], rows)
