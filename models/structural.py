"""Structural time series: a sum of parts that drift (Harvey 1989).

    y[t]       = level[t] + seasonal[t] + cycle[t] + ar[t] + X[t] β[t] + sigma_obs e[t]
    level[t+1] = level[t] + slope[t] + sigma_level v[t]
    slope[t+1] = slope[t] + sigma_slope w[t]

>>> model = structural(y, trend="linear", seasonal=12)
>>> bs.decompose(model, bs.sample(model))
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Matrix,
    Priors,
    Record,
    StructuralParts,
    declare,
    read_univariate,
    refuse_unused_mean,
    require_observations,
    spread,
)


def structural(
    y: Record,
    trend: str | int | None = "level",
    seasonal: float | Sequence[float] | None = None,
    X: Record | None = None,
    *,
    seasonal_form: str = "dummy",
    harmonics: int | Sequence[int | None] | None = None,
    cycle: tuple[float, float] | None = None,
    ar: int = 0,
    ma: int = 0,
    drifting: bool | Sequence[str] = False,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model a series as a trend, seasons, a cycle, an ARMA process, a regression and noise.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    trend : {"level", "linear"}, int or None
        An integer is the number of states of a polynomial trend. With None there is no constant
        either: put one in ``X``, or use ``"level"`` with ``priors={"sigma_level": 0}``.
    seasonal : number or sequence of numbers, optional
        The period of each season. With several, each name ends in its period: ``sigma_seasonal_7``.
    X : array or DataFrame, optional
        Regressors. Their coefficients are states, named after the columns.
    seasonal_form : {"dummy", "trigonometric"}
        A period that is not a whole number always gets the trigonometric form. So does one that
        shares waves with a shorter period, as 168 does with 24, and it leaves those waves out.
    harmonics : int or sequence, optional
        The number of waves of each trigonometric season; by default all.
    cycle : (shortest, longest), optional
        Adds a damped cycle whose period lies in this range.
    ar, ma : int
        The orders of a stationary ARMA part.
    drifting : bool or sequence of column names
        Which coefficients follow random walks.
    initial_mean, initial_cov : optional
        The first state. By default it is stationary where it can be, and else exactly diffuse.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for any of ``sigma_obs``,
        ``sigma_level``, ``sigma_slope``, ``sigma_seasonal``, ``sigma_cycle``, ``cycle_period``,
        ``cycle_damping``, ``ar``, ``ma``, ``sigma_ar`` and ``sigma_beta``.
    """
    series = read_univariate(y)
    parts = StructuralParts.read(
        series, trend, seasonal, X, seasonal_form, harmonics, cycle, ar, ma, drifting
    )
    require_observations(series, 2)
    scale = spread(series.values, differences=min(parts.order, 1))
    with declare(priors) as zoo:
        sigma_obs = zoo.sigma("sigma_obs", scale)
        system = parts.declare(zoo, scale).system(
            sigma_obs, initial_mean=initial_mean, initial_cov=initial_cov
        )
        refuse_unused_mean(system)
        require_observations(series, int(np.sum(system.diffuse)) + 1)
        bs.LinearGaussian(
            "y", system, observed=series, equations=parts.equations("y[t]", "sigma_obs e[t]")
        )
    return zoo.model


def dynamic_regression(
    y: Record,
    X: Record,
    *,
    intercept: bool = True,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Regress ``y`` on ``X`` with an intercept and coefficients that follow random walks.

    The intercept is the state ``level``, with ``sigma_level``; each column's coefficient has an
    entry of ``sigma_beta``. The other arguments are those of `structural`.
    """
    trend = "level" if intercept else None
    return structural(
        y,
        trend,
        X=X,
        drifting=True,
        initial_mean=initial_mean,
        initial_cov=initial_cov,
        priors=priors,
    )
