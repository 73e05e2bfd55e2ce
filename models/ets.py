"""Exponential smoothing with a single source of error (Hyndman et al. 2008).

    y[t]       = level[t] + slope[t] + sigma e[t]
    level[t+1] = level[t] + slope[t] + alpha sigma e[t]
    slope[t+1] = slope[t] + beta sigma e[t]

>>> model = ets(y, trend="linear")
>>> bs.forecast(model, bs.sample(model), steps=10)
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Declaration,
    Matrix,
    Priors,
    Record,
    declare,
    read_univariate,
    require_observations,
    typical_size,
)

_SIMPLE = """y[t] = level[t] + sigma e[t]
level[t+1] = level[t] + alpha sigma e[t]"""
_HOLT = """y[t] = level[t] + slope[t] + sigma e[t]
level[t+1] = level[t] + slope[t] + alpha sigma e[t]
slope[t+1] = slope[t] + beta sigma e[t]"""
_NOISE = "\nThe one noise e[t] is independent over time and standard normal."


def ets(
    y: Record,
    trend: str = "level",
    *,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model a series by simple exponential smoothing, or by Holt's linear method.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    trend : {"level", "linear"}
        ``"linear"`` adds the slope.
    initial_mean, initial_cov : optional
        The level and slope before the first observation; by default exactly diffuse.
        ``initial_mean`` alone is a known start, which gives the textbook recursion.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for ``alpha``, ``beta`` and ``sigma``.
        By default the weights are uniform on 0 < beta < alpha < 1.
    """
    if trend not in ("level", "linear"):
        raise ValueError(f"trend must be 'level' or 'linear', not {trend!r}")
    has_slope = trend == "linear"
    series = read_univariate(y)
    size = 2 if has_slope else 1
    if initial_mean is not None and initial_cov is None:
        initial_cov = 0.0
    require_observations(series, size + 1 if initial_cov is None else 2)
    scale = typical_size(series.values[:, 0], (1,) * size)
    with declare(priors) as zoo:
        gain = _declare_weights(zoo, has_slope)
        variance = zoo.sigma("sigma", scale) ** 2
        system = bs.StateSpace(
            A=np.triu(np.ones((size, size))),
            C=np.ones((1, size)),
            Q=variance * gain[:, None] * gain,
            S=variance * gain[:, None],
            R=variance,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            state_names=("level", "slope")[:size],
            components={"trend": range(size)},
        )
        bs.LinearGaussian(
            "y", system, observed=series, equations=(_HOLT if has_slope else _SIMPLE) + _NOISE
        )
    return zoo.model


def _declare_weights(zoo: Declaration, has_slope: bool) -> Variable:
    """Return (alpha,) or (alpha, beta). The past fades if 0 < alpha < 2, 0 < beta < 4 - 2 alpha."""
    free_slope = has_slope and not zoo.accepts("beta")
    # With beta uniform below alpha, Beta(2, 1) makes the pair uniform on the triangle.
    alpha = zoo.parameter("alpha", pm.Beta.dist(2, 1) if free_slope else pm.Uniform.dist(0, 1))
    fixed = zoo.fixed("alpha")
    if fixed is not None and not (0 < fixed < 2 or (fixed == 0 and not free_slope)):
        raise ValueError(f"priors['alpha'] must lie between 0 and 2 to be admissible, not {fixed}")
    if not has_slope:
        return alpha[None]
    upper = pt.minimum(alpha, 4 - 2 * alpha) if "alpha" in zoo.given else alpha
    beta = zoo.parameter("beta", pm.Uniform.dist(0, upper))
    limit = 2.0  # whatever alpha is in its default range
    if "alpha" in zoo.given:
        limit = 4.0 if fixed is None else float(4 - 2 * fixed)
    value = zoo.fixed("beta")
    if value is not None and not 0 <= value < limit:
        raise ValueError(
            f"priors['beta'] must lie between 0 and 4 - 2 alpha to be admissible, not {value}"
        )
    return pt.stack([alpha, beta])
