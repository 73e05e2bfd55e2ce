"""A level whose slope wanders too, seen in noise.

    y[t]       = level[t] + sigma_obs e[t]
    level[t+1] = level[t] + slope[t] + sigma_level v[t]
    slope[t+1] = slope[t] + sigma_slope w[t]

>>> model = local_linear_trend(y)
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
level[t+1] = level[t] + slope[t] + sigma_level v[t]
slope[t+1] = slope[t] + sigma_slope v[t]
Each noise is independent and standard normal."""


def local_linear_trend(
    y: Record,
    *,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model a series as a level and a slope that both follow random walks, seen in noise.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    initial_mean, initial_cov : optional
        The first level and slope. By default they are exactly diffuse.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for any of ``sigma_obs``,
        ``sigma_level`` and ``sigma_slope``. By default each is half-normal, with the sd of the
        series' steps as its scale; the slope, which accumulates, gets a tenth of that.
    """
    series = read_univariate(y)
    require_observations(series, 3 if initial_cov is None else 2)
    step = spread(series.values, differences=1, strict=False)
    with declare(priors) as zoo:
        sigma_obs = zoo.sigma("sigma_obs", step)
        sigma_level = zoo.sigma("sigma_level", step)
        sigma_slope = zoo.sigma("sigma_slope", step / 10)
        system = bs.StateSpace(
            A=[[1, 1], [0, 1]],
            C=[[1, 0]],
            Q=[[sigma_level**2, 0], [0, sigma_slope**2]],
            R=sigma_obs**2,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            diffuse=initial_cov is None,
            state_names=["level", "slope"],
            components={"trend": [0, 1]},
        )
        refuse_unused_mean(system)
        bs.LinearGaussian("y", system, observed=series, equations=_EQUATIONS)
    return zoo.model
