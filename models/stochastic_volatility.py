"""Returns whose log-variance h is a stationary AR(1) (Taylor 1982).

    y[t] = intercept + exp(h[t] / 2) e[t]
    h[t] = mu + ar (h[t-1] - mu) + sigma_state v[t]

>>> model = stochastic_volatility(returns)
>>> volatility = np.exp(bs.sample_states(model, bs.sample(model, draws=5000)) / 2)
"""

import math

import numba
import numpy as np
import pymc as pm

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Priors,
    Record,
    declare,
    read_univariate,
    require_observations,
    spread,
)

_EQUATIONS = """y[t] = intercept + exp(h[t] / 2) e[t]
h[t] = mu + ar (h[t-1] - mu) + sigma_state v[t]"""
_LOG_2_PI = math.log(2 * math.pi)
# The normal log-density. The model's functions are compiled, and so must be what they call.
_normal = numba.njit(
    lambda x, mean, sd: -0.5 * (((x - mean) / sd) ** 2 + math.log(2 * math.pi)) - math.log(sd),
    error_model="numpy",
)

VOLATILITY = bs.particle.Model(
    initial=lambda rng, p: p.mu + p.sigma_state / np.sqrt(1 - p.ar**2) * rng.normal(),
    transition=lambda rng, h, t, p: p.mu + p.ar * (h - p.mu) + p.sigma_state * rng.normal(),
    observation=lambda y, h, t, p: -0.5 * (_LOG_2_PI + h + (y - p.intercept) ** 2 * math.exp(-h)),
    initial_density=lambda h, p: _normal(h, p.mu, p.sigma_state / np.sqrt(1 - p.ar**2)),
    transition_density=lambda h, before, t, p: _normal(
        h, p.mu + p.ar * (before - p.mu), p.sigma_state
    ),
    emit=lambda rng, h, t, p: p.intercept + math.exp(h / 2) * rng.normal(),
    state_names=["log_variance"],
)


def stochastic_volatility(
    y: Record, *, particles: int | None = None, priors: Priors = None
) -> pm.Model:
    """Model returns whose variance drifts and comes back.

    Parameters
    ----------
    y : array or Series
        Returns, not prices, in any unit. NaN is a gap.
    particles : int, optional
        By default half as many as there are times, and at least 200.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for any of ``intercept``, ``mu``,
        ``ar`` and ``sigma_state``. By default ``ar`` is Beta(10, 1.5), since volatility persists.
    """
    series = read_univariate(y)
    require_observations(series, 2)
    centre, scale = np.nanmean(series.values), spread(series.values)
    with declare(priors) as zoo:
        parameters = {
            "intercept": zoo.parameter("intercept", pm.Normal.dist(centre, scale)),
            "mu": zoo.parameter("mu", pm.Normal.dist(2 * np.log(scale), 2)),
            "ar": zoo.parameter("ar", pm.Beta.dist(10, 1.5)),
            "sigma_state": zoo.sigma("sigma_state", 0.5),
        }
        ar = zoo.fixed("ar")
        if ar is not None and abs(ar) >= 1:
            raise ValueError("priors['ar'] must lie inside (-1, 1), since h starts stationary")
        count = max(200, len(series) // 2) if particles is None else particles
        bs.Nonlinear(
            "y", VOLATILITY, parameters, observed=series, equations=_EQUATIONS, particles=count
        )
    return zoo.model
