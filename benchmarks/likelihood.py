"""The log-density and its gradient through PyMC, against pymc-extras and statsmodels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from scipy.stats import halfnorm
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_ssm as bs
from bayes_ssm import models

from .environments import peer
from .pymc_work import density_and_gradient
from .table import Row
from .timing import Work, local, race

SIGMAS = {"sigma_obs": 123.0, "sigma_level": 38.0, "sigma_slope": 2.0, "sigma_seasonal": 10.0}
# pymc-extras has no diffuse start, so every side gets this proper one, and the same priors.
FIRST_SD, PRIOR_SCALE = 1000.0, 200.0


def structural(y: Any, seasonal: int | None = None) -> pm.Model:
    """A local level; or with a period, a linear trend and a season."""
    states, names = (seasonal + 1, SIGMAS) if seasonal else (1, list(SIGMAS)[:2])
    return models.structural(
        y,
        "linear" if seasonal else "level",
        seasonal,
        initial_mean=np.zeros(states),
        initial_cov=FIRST_SD**2 * np.eye(states),
        priors={name: pm.HalfNormal.dist(PRIOR_SCALE) for name in names},
    )


def statsmodels_work(y: np.ndarray, seasonal: int | None, sigmas: np.ndarray) -> Work:
    """Return ``loglike`` and ``score``, whose parameters are the variances."""
    model = UnobservedComponents(y, "lltrend" if seasonal else "llevel", seasonal=seasonal)
    model.ssm.initialize_known(np.zeros(model.k_states), FIRST_SD**2 * np.eye(model.k_states))
    model.loglikelihood_burn, variances = 0, sigmas**2
    return lambda: (model.loglike(variances), model.score(variances))


def with_prior(value: float, score: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Turn a likelihood and its score into the density of log sigma and its gradient."""
    value += (halfnorm.logpdf(sigmas, scale=PRIOR_SCALE) + np.log(sigmas)).sum()
    return np.hstack([value, 2 * sigmas**2 * score + 1 - (sigmas / PRIOR_SCALE) ** 2])


def rows() -> Iterator[Row]:
    """Each peer must give our value and gradient."""
    rng = np.random.default_rng(0)
    walk = rng.normal(1000 + rng.normal(0, 38, 1000).cumsum(), 123)
    monthly = walk[:192] + 200 * np.sin(np.arange(192) * np.pi / 6)
    cases = (  # with the fastest of pymc-extras' filters for each
        ("local level, 100 points", bs.datasets.nile().to_numpy(float), None, "standard"),
        ("local level, 1,000 points", walk, None, "convergent"),
        ("trend and monthly season, 192 points", monthly, 12, "standard"),
    )
    with peer("extras") as extras:
        for name, y, seasonal, filter_type in cases:
            sigmas = np.array(list(SIGMAS.values())[: 4 if seasonal else 2])
            ours = local(density_and_gradient(structural(y, seasonal), sigmas))
            classical = local(statsmodels_work(y, seasonal, sigmas))
            theirs = extras.enter(
                "density_and_gradient",
                y=y,
                seasonal=seasonal,
                sigmas=sigmas,
                prior_scale=PRIOR_SCALE,
                first_sd=FIRST_SD,
                filter_type=filter_type,
            )
            for other in (np.hstack(theirs.value), with_prior(*classical.value, sigmas)):
                np.testing.assert_allclose(np.hstack(ours.value), other, rtol=1e-6)
            own, *others = race(ours, theirs, classical)
            yield Row(f"density and gradient: {name}", "pymc-extras", own, others[0])
            yield Row(f"density and gradient: {name}", "statsmodels", own, others[1])
