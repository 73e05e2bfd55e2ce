"""Forward-backward for 3 Gaussian states and 100,000 points, against hmmlearn."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.kernels.markov.chain import simulate_chain
from bayes_ssm.kernels.markov.emissions import GAUSSIAN, log_emissions
from bayes_ssm.kernels.markov.scaled import smooth_chain

from .environments import peer
from .table import Row
from .timing import local, race


def rows() -> Iterator[Row]:
    """All must give the same probabilities. The verb adds their sds and labels."""
    rng, initial, transition = np.random.default_rng(0), np.full(3, 1 / 3), 0.85 * np.eye(3) + 0.05
    mu, sigma = np.array([0.0, 2, 4]), np.ones(3)
    y = rng.normal(mu[simulate_chain(transition, initial, rng.random(100_000))[0]])
    fixed = {"transition": transition, "initial": initial, "sigma": sigma}
    model = models.hmm(y, 3, priors=fixed)
    point = xr.Dataset({"mu": (("chain", "draw", "state"), mu[None, None])})
    theta = np.array([mu, sigma])
    kernel = local(lambda: smooth_chain(transition, initial, log_emissions(theta, y, GAUSSIAN))[2])
    verb = local(lambda: bs.smooth_states(model, point).state_mean.values[0, 0])
    with peer("hmmlearn") as hmmlearn:
        theirs = hmmlearn.enter("forward_backward", y=y, mu=mu, **fixed)
        for ours in (kernel, verb):
            np.testing.assert_allclose(ours.value, theirs.value, atol=1e-9)
        own, whole, other = race(kernel, verb, theirs)
    yield Row("HMM forward-backward: 3 states, 100,000 points", "hmmlearn", own, other)
    yield Row("the same through `bs.smooth_states`", "hmmlearn", whole, other)
