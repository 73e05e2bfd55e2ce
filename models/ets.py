"""Exponential smoothing with a single source of error (Hyndman et al. 2008).

    y[t]          = level[t] + damping slope[t] + seasonal[t] + sigma e[t]
    level[t+1]    = level[t] + damping slope[t] + alpha sigma e[t]
    slope[t+1]    = damping slope[t] + beta sigma e[t]
    seasonal[t+m] = seasonal[t] + gamma sigma e[t]

>>> model = ets(y, trend="damped", seasonal=12)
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
    read_order,
    read_univariate,
    require_observations,
    require_states,
    typical_size,
)


def ets(
    y: Record,
    trend: str = "level",
    *,
    seasonal: int | None = None,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model a series by additive exponential smoothing: simple, Holt's or Holt and Winters'.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    trend : {"level", "linear", "damped"}
        ``"linear"`` adds the slope, and ``"damped"`` a slope that fades.
    seasonal : int, optional
        The period m of a season. Its states are the effects at the next m - 1 times. All m sum to
        zero, since their mean is moved to the level at each step, which changes no forecast.
    initial_mean, initial_cov : optional
        The states before the first observation. By default a damped slope is stationary, and the
        rest exactly diffuse. ``initial_mean`` alone is a known start, as in the textbook.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for ``alpha``, ``beta``, ``gamma``,
        ``damping`` and ``sigma``. By default the weights are uniform on 0 < beta < alpha < 1 and
        0 < gamma < 1 - alpha, and the damping on (0.8, 0.98).
    """
    if trend not in ("level", "linear", "damped"):
        raise ValueError(f"trend must be 'level', 'linear' or 'damped', not {trend!r}")
    period = 1 if seasonal is None else read_order(seasonal, "seasonal", 2)
    series = read_univariate(y)
    order = 1 if trend == "level" else 2
    size = order + period - 1
    require_states(size)
    if initial_mean is not None and initial_cov is None:
        initial_cov = 0.0
    diffuse = np.full(size, initial_cov is None)
    if trend == "damped":
        diffuse[1] = False
    require_observations(series, max(diffuse.sum() + 1, 2))
    lags = (1, period) if period > 1 or trend == "linear" else (1,)
    scale = typical_size(series.values[:, 0], lags, strict=False)
    A, C = _undamped(order, period)
    components = {"trend": range(order), "seasonal": range(order, size)}
    with declare(priors) as zoo:
        gain = _declare_weights(zoo, order == 2, period > 1)
        if period > 1:
            gain = gain[:-1] @ np.eye(order, size) + gain[-1] * _shared_out(order, period)
        if trend == "damped":
            fading = 1 - (1 - _declare_damping(zoo)) * np.eye(size)[1]
            A, C = A * fading, C * fading
        variance = zoo.sigma("sigma", scale) ** 2
        system = bs.StateSpace(
            A=A,
            C=C,
            Q=variance * gain[:, None] * gain,
            S=variance * gain[:, None],
            R=variance,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            diffuse=diffuse,
            state_names=_state_names(order, period),
            components={name: states for name, states in components.items() if states},
        )
        bs.LinearGaussian("y", system, observed=series, equations=_equations(trend, period))
    return zoo.model


def _undamped(order: int, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Return A and C. Each seasonal effect moves one time nearer, and the last is the rest."""
    size = order + period - 1
    A, C = np.eye(size, k=1), np.zeros((1, size))
    A[:order] = np.triu(np.ones((order, order))) @ np.eye(order, size)
    A[-1, order:] = -1
    C[0, : order + 1] = 1
    return A, C


def _shared_out(order: int, period: int) -> np.ndarray:
    """Return the move of the states when the effect of the present time grows by 1."""
    return np.r_[np.eye(order)[0], -np.ones(period - 1)] / period


def _state_names(order: int, period: int) -> list[str]:
    seasonal = ["seasonal", *(f"seasonal_aux_{k}" for k in range(1, period))]
    return ["level", "slope"][:order] + seasonal[: period - 1]


def _declare_damping(zoo: Declaration) -> Variable:
    damping = zoo.parameter("damping", pm.Uniform.dist(0.8, 0.98))
    if (fixed := zoo.fixed("damping")) is not None and not 0 < fixed < 1:
        raise ValueError(
            f"priors['damping'] must lie between 0 and 1, not {fixed}. For 1, use trend='linear'"
        )
    return damping


def _declare_weights(zoo: Declaration, has_slope: bool, has_season: bool) -> Variable:
    """Return alpha, and then beta and gamma if the model has them."""
    free_slope = has_slope and not zoo.accepts("beta")
    free_season = has_season and not zoo.accepts("gamma")
    # With beta uniform below alpha and gamma below 1 - alpha, this makes them all jointly uniform.
    tilted = pm.Beta.dist(1 + free_slope, 1 + free_season)
    alpha = zoo.parameter("alpha", tilted if free_slope or free_season else pm.Uniform.dist(0, 1))
    fixed = zoo.fixed("alpha")
    if fixed is not None and not (0 < fixed < 2 or (fixed == 0 and not free_slope)):
        raise ValueError(f"priors['alpha'] must lie between 0 and 2 to be admissible, not {fixed}")
    weights = [alpha]
    if has_slope:
        weights.append(_declare_beta(zoo, alpha))
    if has_season:
        weights.append(_declare_gamma(zoo, alpha))
    return pt.stack(weights)


def _declare_beta(zoo: Declaration, alpha: Variable) -> Variable:
    """Without a season, the past fades if 0 < alpha < 2 and 0 < beta < 4 - 2 alpha."""
    fixed = zoo.fixed("alpha")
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
    return beta


def _declare_gamma(zoo: Declaration, alpha: Variable) -> Variable:
    fixed = zoo.fixed("alpha")
    if fixed is not None and fixed >= 1 and not zoo.accepts("gamma"):
        raise ValueError(f"by default gamma is below 1 - alpha: for alpha={fixed}, give it a prior")
    gamma = zoo.parameter("gamma", pm.Uniform.dist(0, 1 - alpha))
    if (value := zoo.fixed("gamma")) is not None and not 0 <= value < 2:
        raise ValueError(f"priors['gamma'] must lie between 0 and 2 to be admissible, not {value}")
    return gamma


def _equations(trend: str, period: int) -> str:
    slope = "damping slope[t]" if trend == "damped" else "slope[t]"
    ahead = "level[t]" if trend == "level" else f"level[t] + {slope}"
    season = " + seasonal[t]" if period > 1 else ""
    lines = [f"y[t] = {ahead}{season} + sigma e[t]", f"level[t+1] = {ahead} + alpha sigma e[t]"]
    if trend != "level":
        lines.append(f"slope[t+1] = {slope} + beta sigma e[t]")
    if period > 1:
        lines.append(f"seasonal[t+{period}] = seasonal[t] + gamma sigma e[t]")
        lines.append("The mean of the seasonal effects is then moved to the level.")
    return "\n".join([*lines, "The one noise e[t] is independent over time and standard normal."])
