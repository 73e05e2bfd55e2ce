"""A random walk seen through a function that folds back on itself (Sokolov 2025).

    y[t] = x[t] / (1 + x[t]²) + sigma_obs e[t]
    x[t] = x[t-1] + sigma_state v[t]

x and 1 / x give the same output, so the state's distribution is far from Gaussian.

>>> model = nonlinear_benchmark(y)
>>> bs.filter_states(model, bs.sample(model))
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

_EQUATIONS = "y[t] = x[t] / (1 + x[t]^2) + sigma_obs e[t]\nx[t] = x[t-1] + sigma_state v[t]"
# The normal log-density. The model's functions are compiled, and so must be what they call.
_normal = numba.njit(
    lambda x, mean, sd: -0.5 * (((x - mean) / sd) ** 2 + math.log(2 * math.pi)) - math.log(sd),
    error_model="numpy",
)

BENCHMARK = bs.particle.Model(
    initial=lambda rng, p: p.initial_mean + p.initial_sd * rng.normal(),
    transition=lambda rng, x, t, p: x + p.sigma_state * rng.normal(),
    observation=lambda y, x, t, p: _normal(y, x / (1 + x * x), p.sigma_obs),
    initial_density=lambda x, p: _normal(x, p.initial_mean, p.initial_sd),
    transition_density=lambda x, before, t, p: _normal(x, before, p.sigma_state),
    emit=lambda rng, x, t, p: x / (1 + x * x) + p.sigma_obs * rng.normal(),
    state_names=["x"],
)
SOKOLOV = {
    "sigma_state": math.sqrt(0.5),
    "sigma_obs": 1.0,
    "initial_mean": 1.0,
    "initial_sd": math.sqrt(10),
}


def nonlinear_benchmark(
    y: Record,
    *,
    initial_mean: float = 1.0,
    initial_cov: float = 10.0,
    particles: int = 500,
    priors: Priors = None,
) -> pm.Model:
    """Model a series as x / (1 + x²) plus noise, where x is a random walk.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    initial_mean, initial_cov : float
        The mean and the variance of the first state.
    particles : int
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for ``sigma_state`` or ``sigma_obs``.
    """
    series = read_univariate(y)
    require_observations(series, 2)
    mean, variance = np.ravel(initial_mean).astype(float), np.ravel(initial_cov).astype(float)
    if mean.size != 1 or variance.size != 1 or not (np.isfinite(mean) and 0 <= variance < np.inf):
        raise ValueError("initial_mean must be one number, and initial_cov one variance")
    with declare(priors) as zoo:
        parameters = {
            "sigma_state": zoo.sigma("sigma_state", 1.0),
            "sigma_obs": zoo.sigma("sigma_obs", spread(series.values)),
            "initial_mean": mean[0],
            "initial_sd": math.sqrt(variance[0]),
        }
        if zoo.fixed("sigma_obs") == 0:
            raise ValueError("priors['sigma_obs'] must be positive, or no particle can explain y")
        bs.Nonlinear(
            "y", BENCHMARK, parameters, observed=series, equations=_EQUATIONS, particles=particles
        )
    return zoo.model
