"""A forecasting model that needs no choices, after Smyl et al. (2025).

    trend[t] = level[t-1] + drift w^drift_power + damping slope[t-1]
    y[t]     = trend[t] + season[t] w^season_power + X[t] beta + e[t]
    e[t]     ~ Student-t(nu), with the scale sigma w^noise_power exp(volatility[t])

Each error then moves the level, the slope, the season and the volatility by their gains. w is the
level over its mean, so a power of 0 is additive and one of 1 multiplicative. The posterior averages
over all that lies between.

>>> model = auto(y)
>>> bs.summary(bs.forecast(model, bs.sample(model), steps=12))
"""

import warnings
from typing import Literal

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from bayes_ssm.models.building import (
    Declaration,
    FirstLook,
    Priors,
    Record,
    Series,
    declare,
    declare_mean,
    observe_smoothing,
    read_order,
    read_regressors,
    read_univariate,
    require_observations,
    season_of,
    spread,
)

# The mean and the sd of the logit of each parameter that lies between 0 and 1.
_LOGITS = {
    "level_gain": (0.9, 1.3),
    "slope_gain": (-2.1, 1.3),
    "damping": (1.3, 1.2),
    "volatility_gain": (-2.4, 0.9),
    "season_gain": (-1.5, 1.3),
    "season_power": (1.1, 1.4),
    "drift_power": (-0.6, 1.4),
    "noise_power": (1.1, 1.3),
}


def auto(
    y: Record,
    seasonal: int | Literal["infer"] | None = "infer",
    X: Record | None = None,
    *,
    priors: Priors = None,
) -> pm.Model:
    """Model a series by robust exponential smoothing, averaged over its scale, trend and season.

    ``bs.describe`` says what was read from the data.

    Parameters
    ----------
    y : array or Series
        NaN is a gap. If no value is negative, neither is a forecast; otherwise all is additive.
    seasonal : int, "infer" or None
        The period. By default it follows from the dates: a year, for daily data a week, and for
        shorter steps a day. It is left out if the record holds less than two of them.
    X : array or DataFrame, optional
        Regressors.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for any of the gains and the powers,
        ``damping``, ``drift``, ``sigma``, ``nu_above_2``, ``first_level``, ``first_slope``,
        ``wave_weights`` and ``beta``.
    """
    series = read_univariate(y)
    require_observations(series, 4)
    spread(series.values)  # it refuses a constant
    regressors = None if X is None else read_regressors(X, "X", like=series)
    period, reason = _read_season(seasonal, series)
    look = FirstLook.of(series, period, regressors)
    if np.mean(series.values[np.isfinite(series.values)] == 0) > 0.5:
        message = "y is mostly zeros, which t errors describe badly: use dynamic_glm for counts"
        warnings.warn(message, stacklevel=2)
    # A drift shows over a year, so the shorter the step, the less of it is drift.
    step, slow = look.step, look.step / np.sqrt(period)
    unseen = int(np.isfinite(series.values).argmax())  # the times before the first value

    with declare(priors) as zoo:
        parameters = {
            name: _fraction(zoo, name, *logit)
            for name, logit in _LOGITS.items()
            if (period > 1 or "season" not in name) and (look.reference or "power" not in name)
        }
        parameters["sigma"] = zoo.parameter("sigma", pm.LogNormal.dist(np.log(0.9 * step), 0.7))
        excess = zoo.parameter("nu_above_2", pm.LogNormal.dist(1.2, 0.9))
        parameters["nu"] = pm.Deterministic("nu", 2 + excess)
        for name, prior, width in (
            ("drift", pm.StudentT.dist(3, sigma=0.4 * slow), 0.3 * slow),
            ("first_level", pm.Normal.dist(look.first, 1.5 * step * (1 + unseen)), step),
            ("first_slope", pm.Normal.dist(0, 0.3 * slow), 0.3 * slow),
        ):
            parameters[name] = zoo.parameter(name, prior, width=np.array(width))

        reference = None
        if look.reference:
            reference = pm.Deterministic("reference_level", zoo.from_record(look.reference))
        seasons = _first_seasons(zoo, look) if period > 1 else None
        offset = None if regressors is None else _regression(zoo, series, regressors, step)
        equations = _equations(look, reason, period, regressors is not None)
        observe_smoothing("y", series, parameters, seasons, offset, reference, equations)
    return zoo.model


def _read_season(seasonal: int | str | None, series: Series) -> tuple[int, str]:
    """Return the period, which is 1 if there is no season, and the reason for it."""
    count = int(np.isfinite(series.values).sum())
    if not (isinstance(seasonal, str) and seasonal == "infer"):
        period = 1 if seasonal is None else read_order(seasonal, "seasonal")
        if count < 2 * period:
            raise ValueError(f"seasonal={period} needs {2 * period} values of y, not {count}")
        return period, "as given"
    period = season_of(series.index)
    if count < 2 * period:
        return 1, f"the dates suggest {period}, but the record holds less than two such seasons"
    if period == 1:
        return 1, "the labels suggest none; give seasonal= if there is one"
    return period, "read from the dates"


def _fraction(zoo: Declaration, name: str, mean: float, sd: float) -> Variable:
    """Declare a parameter between 0 and 1, whose logit is normal unless it has another prior."""
    if zoo.accepts(name):
        return zoo.parameter(name, None)
    return pm.Deterministic(name, pm.math.sigmoid(pm.Normal(f"{name}_logit", mean, sd)))


def _first_seasons(zoo: Declaration, look: FirstLook) -> Variable:
    zoo.model.add_coords({"season": range(len(look.waves)), "wave": range(len(look.weights))})
    start, width = look.weights, look.weight_sds
    weights = zoo.parameter("wave_weights", pm.Normal.dist(), "wave", start=start, width=width)
    return pm.Deterministic("first_seasons", zoo.from_record(look.waves) @ weights, dims="season")


def _regression(zoo: Declaration, series: Series, X: Series, step: float) -> Variable:
    """Return X beta about its mean, so that the level stays that of y."""
    line = declare_mean(zoo, series, X, step, lags=(1,))
    centre = zoo.from_record(X.values.mean(axis=0)) @ zoo.model["beta"]
    return line - pm.Deterministic("mean_regression", centre)


def _equations(look: FirstLook, reason: str, period: int, has_regressors: bool) -> str:
    def grown(term: str, power: str) -> str:
        return f"{term} w^{power}" if look.reference else term

    mean = "trend[t]"
    if period > 1:
        mean += f" + {grown('season[t]', 'season_power')}"
    if has_regressors:
        mean += " + X[t] beta - mean_regression"
    lines = [
        f"trend[t] = level[t-1] + {grown('drift', 'drift_power')} + damping slope[t-1]",
        f"y[t] = {mean} + e[t]",
        f"e[t] ~ StudentT(nu), with the scale {grown('sigma', 'noise_power')} exp(volatility[t])",
        "Each error, limited to 4.5 scales, moves the states by their gains.",
        f"Season: {period if period > 1 else 'none'} ({reason}).",
    ]
    if look.reference:
        lines.append(
            "Scale: y is never negative, so the parts grow with w = level / reference_level."
        )
        lines.append("A power of 0 is additive, and one of 1 multiplicative.")
    else:
        lines.append("Scale: y has negative values, so all is additive.")
    return "\n".join(lines)
