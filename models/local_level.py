"""A level that wanders, seen in noise. To write a model of your own, start from a copy of this.

    y[t]       = level[t] + sigma_obs e[t]
    level[t+1] = level[t] + sigma_level v[t]

>>> model = local_level(y)
>>> bs.forecast(model, bs.sample(model), steps=10)
"""

import pymc as pm

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Matrix,
    Priors,
    Record,
    declare,
    read_univariate,
    refuse_unused_mean,
    require_observations,
    spread,
)

_EQUATIONS = """y[t] = level[t] + sigma_obs e[t]
level[t+1] = level[t] + sigma_level v[t]
Each noise is independent and standard normal."""


def local_level(
    y: Record,
    *,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model a series as a random walk seen in noise.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    initial_mean, initial_cov : float, optional
        The mean and variance of the first level. By default it is exactly diffuse.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for ``sigma_obs`` or ``sigma_level``.
        By default each is half-normal, with the sd of the series' steps as its scale.
    """
    series = read_univariate(y)
    require_observations(series, 2)
    step = spread(series.values, differences=1, strict=False)
    with declare(priors) as zoo:
        sigma_obs = zoo.sigma("sigma_obs", step)
        sigma_level = zoo.sigma("sigma_level", step)
        system = bs.StateSpace(
            A=1,
            C=1,
            Q=sigma_level**2,
            R=sigma_obs**2,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            diffuse=initial_cov is None,
            state_names=["level"],
            components={"trend": [0]},
        )
        refuse_unused_mean(system)
        bs.LinearGaussian("y", system, observed=series, equations=_EQUATIONS)
    return zoo.model
