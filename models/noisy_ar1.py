"""An AR(1) state seen in noise: the dynamic linear model of Sokolov (2025).

    y[t]   = x[t] + sigma_obs e[t]
    x[t+1] = intercept + ar x[t] + sigma_state v[t]

>>> model = noisy_ar1(y)
>>> bs.smooth_states(model, bs.sample(model))
"""

import numpy as np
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

_EQUATIONS = "y[t] = x[t] + sigma_obs e[t]\nx[t+1] = intercept + ar x[t] + sigma_state v[t]"


def noisy_ar1(
    y: Record,
    *,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model a series as an AR(1) state with an intercept, plus noise.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    initial_mean, initial_cov : float, optional
        The first state. By default it is stationary, or diffuse if ``ar`` is fixed outside (-1, 1).
        A prior for ``ar`` that is meant to reach beyond that range needs both.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for any of ``ar``, ``sigma_state``,
        ``sigma_obs``, and either ``intercept`` or the long-run mean ``mu = intercept / (1 - ar)``.
        The default prior is on ``mu``, which unlike the intercept hardly correlates with ``ar``.
    """
    series = read_univariate(y)
    require_observations(series, 2)
    centre, scale = np.nanmean(series.values), spread(series.values, strict=False)
    with declare(priors) as zoo:
        ar = zoo.parameter("ar", pm.Uniform.dist(-1, 1))
        fixed = zoo.fixed("ar")
        wanders = fixed is not None and bool(abs(fixed) >= 1)
        if zoo.accepts("intercept") or wanders:
            if zoo.accepts("mu"):
                raise ValueError("priors can name mu only without intercept, and with |ar| < 1")
            drift = (1 - ar.get_value()) * centre if wanders else 0.0
            intercept = zoo.parameter("intercept", pm.Normal.dist(drift, scale))
        else:
            mu = zoo.parameter("mu", pm.Normal.dist(centre, 2.5 * scale))
            intercept = pm.Deterministic("intercept", (1 - ar) * mu)
        system = bs.StateSpace(
            A=ar,
            C=1,
            Q=zoo.sigma("sigma_state", scale) ** 2,
            R=zoo.sigma("sigma_obs", scale) ** 2,
            state_offset=intercept,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            diffuse=wanders and initial_cov is None,
            state_names=["x"],
            components={"x": [0]},
        )
        refuse_unused_mean(system)
        bs.LinearGaussian("y", system, observed=series, equations=_EQUATIONS)
    return zoo.model
