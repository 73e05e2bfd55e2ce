"""Speed at a sensor, in free flow (α = 0), breakdown (-1) or recovery (1), after Sokolov (2025).

    y[t]   = x[t] + X[t] gamma + sigma_obs e[t]
    x[t+1] = F x[t] + (1 - F) mu + α[t] β[t] + sigma_speed v[t]
    β[t+1] = max(0, β[t] + sigma_rate w[t])
    P(α[t+1] = j | α[t] = i) ∝ transition[i, j] exp(Z[t] delta[j])

F is ``persistence`` if α[t+1] = 0, and otherwise 1.

>>> model = traffic_speed(bs.datasets.freeway().speed_mph)
>>> bs.forecast(model, bs.sample(model), steps=12)
"""

import numpy as np
import pymc as pm
from pytensor.graph import Variable

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Declaration,
    Priors,
    Record,
    Series,
    declare,
    read_regressors,
    read_univariate,
    require_observations,
    spread,
)

REGIMES = ("free flow", "breakdown", "recovery")
START = ("initial_mean", "initial_sd", "rate_mean", "rate_sd")
_EQUATIONS = (
    "y[t] = x[t] + X[t] gamma + sigma_obs e[t]\n"
    "x[t+1] = F x[t] + (1 - F) mu + α[t] β[t] + sigma_speed v[t]\n"
    "F = persistence if α[t+1] = 0, else 1\n"
    "β[t+1] = max(0, β[t] + sigma_rate w[t])\n"
    "P(α[t+1] = j | α[t] = i) ∝ transition[i, j] exp(Z[t] delta[j])"
)


def traffic_speed(
    y: Record,
    X: Record | None = None,
    Z: Record | None = None,
    *,
    particles: int = 200,
    priors: Priors = None,
) -> pm.Model:
    """Model speeds that switch between free flow, breakdown and recovery.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    X, Z : array or DataFrame, optional
        Covariates of the sensor's reading, and of the switching. Neither needs a constant.
    particles : int
        Of the mixture Kalman filter that estimates the likelihood.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a value to fix it, for any of ``mu``, ``persistence``,
        ``sigma_speed``, ``sigma_rate``, ``sigma_obs``, ``transition``, ``gamma`` and ``delta``.
        ``initial_mean``, ``initial_sd``, ``rate_mean`` and ``rate_sd`` describe the first x and β,
        and are otherwise fixed from the data's scale.
    """
    series = read_univariate(y)
    require_observations(series, 3)
    seen = series.values[~np.isnan(series.values)]
    scale, step = spread(seen), spread(seen, 1)
    coords = {"regime": REGIMES, "regime_aux": REGIMES, "time": series.index}
    with declare(priors, **coords) as zoo:
        sticky = pm.Dirichlet.dist(1 + 7 * np.eye(3))
        values = {
            "mu": zoo.parameter("mu", pm.Normal.dist(np.quantile(seen, 0.75), scale)),
            "persistence": zoo.parameter("persistence", pm.Beta.dist(2, 2)),
            "sigma_speed": zoo.sigma("sigma_speed", step),
            "sigma_rate": zoo.sigma("sigma_rate", step / 4),
            "sigma_obs": zoo.sigma("sigma_obs", step),
            "transition": zoo.parameter("transition", sticky, ("regime", "regime_aux")),
        }
        for name, value in zip(START, (seen[0], scale, step, step), strict=True):
            values[name] = zoo.parameter(name, value)
        if X is not None:
            values["X"], sizes = _covariates(zoo, X, "X", "regressor", series)
            values["gamma"] = zoo.parameter("gamma", pm.Normal.dist(0, scale / sizes), "regressor")
        if Z is not None:
            values["Z"], sizes = _covariates(zoo, Z, "Z", "trigger", series)
            zoo.model.add_coord("switch", REGIMES[1:])
            default = pm.Normal.dist(0, 1 / sizes)
            values["delta"] = zoo.parameter("delta", default, ("switch", "trigger"))
        bs.traffic.Speeds("y", **values, observed=series, particles=particles, equations=_EQUATIONS)
    return zoo.model


def _covariates(
    zoo: Declaration, data: Record, name: str, dim: str, like: Series
) -> tuple[Variable, np.ndarray]:
    """Declare covariates as data over time. Return them, and each column's sd."""
    table = read_regressors(data, name, like=like)
    constant = np.ptp(table.values, axis=0) == 0
    if constant.any():
        raise ValueError(f"{name}'s column {table.columns[constant.argmax()]!r} is constant")
    zoo.model.add_coord(dim, table.columns)
    return pm.Data(name, table.values, dims=("time", dim)), table.values.std(axis=0)
