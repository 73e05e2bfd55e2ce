"""The bootstrap filter with 10,000 particles, against the `particles` package."""

from collections.abc import Iterator

import numpy as np

import bayes_ssm as bs
from bayes_ssm.models.nonlinear_benchmark import BENCHMARK, SOKOLOV

from .environments import peer
from .table import Row
from .timing import local, race

PARTICLES, STEPS = 10_000, 200


def rows() -> Iterator[Row]:
    """Their estimate of the log-likelihood must lie within five sds of ours."""
    y = bs.particle.simulate(BENCHMARK, STEPS, parameters=SOKOLOV, random_seed=0).y.values
    options = {
        "particles": PARTICLES,
        "parameters": SOKOLOV,
        "random_seed": np.random.default_rng(1),
    }
    ours = local(work := lambda: bs.particle.filter(BENCHMARK, y, **options).log_likelihood)
    estimates = np.array([work() for _ in range(20)])
    with peer("particles") as particles:
        theirs = particles.enter("bootstrap", y=y, count=PARTICLES, parameters=SOKOLOV)
        np.testing.assert_allclose(theirs.value, estimates.mean(), atol=5 * estimates.std())
        times = (seconds / PARTICLES / STEPS for seconds in race(ours, theirs))
        yield Row("bootstrap filter: a step of one of 10,000 particles", "particles", *times)
