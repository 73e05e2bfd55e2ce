"""Time and memory against the length of the record, for the benchmark plant.

One value in twenty is missing, so the filter never settles into its cheaper steady state.
"""

import tracemalloc
from functools import partial

import numpy as np

import bayes_ssm as bs
from bayes_ssm.kernels.gaussian.moments import SMOOTHED
from bayes_ssm.models import benchmark_plant as plant
from bayes_ssm.system import kalman

from .table import duration, figure, markdown
from .timing import Work, local, race

LENGTHS = (1000, 10_000, 1_000_000)


def peak_bytes(work: Work) -> int:
    """Return the most memory that a call holds at once. numba's allocations are traced too."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def table() -> str:
    """Return the time for each point, and the memory beyond the record itself."""
    rng = np.random.default_rng(0)
    y, u = (x[:, None].copy() for x in plant.simulate_record(max(LENGTHS), random_seed=1))
    y[rng.random(len(y)) < 0.05] = np.nan
    system = bs.StateSpace(plant.A, plant.C, plant.Q, plant.R, B=plant.B, D=plant.D)._system
    tasks = {
        "likelihood": kalman.log_likelihood,
        "and its gradient in A, B, C, Q and R": lambda *x: kalman.gradient(*x, *"ABCQR"),
        "smoother": partial(kalman.moments, given=SMOOTHED),
        "one state path": partial(kalman.state_draws, draws=1, rng=rng),
    }
    found = []
    for name, task in tasks.items():
        works = [partial(task, system, u[:length], y[:length]) for length in LENGTHS]
        times = race(*map(local, works), rounds=3)
        cells = (
            f"{duration(seconds / length)}, {figure(peak_bytes(work) / 1e6)} MB"
            for work, seconds, length in zip(works, times, LENGTHS, strict=True)
        )
        found.append([name, *cells])
    return markdown(["Time a point, and peak memory", *(f"{n:,} points" for n in LENGTHS)], found)
