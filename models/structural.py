"""Structural time series: a sum of parts that drift (Harvey 1989).

    y[t]       = level[t] + seasonal[t] + cycle[t] + ar[t] + X[t] β[t] + sigma_obs e[t]
    level[t+1] = level[t] + slope[t] + sigma_level v[t]
    slope[t+1] = damping slope[t] + sigma_slope w[t]

>>> model = structural(y, trend="linear", seasonal=12)
>>> bs.decompose(model, bs.sample(model))
"""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
import pymc as pm

from bayes_ssm.models.building import (
    Matrix,
    Measurement,
    Priors,
    Record,
    Series,
    StructuralParts,
    data_over_time,
    declare,
    read_univariate,
    refuse_unused_mean,
    require_observations,
    shrink_regression,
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
    shrink: bool = False,
    holidays: str | None = None,
    transform: str | None = None,
    errors: str = "normal",
    time_unit: str | float | timedelta | None = None,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model a series as a trend, seasons, a cycle, an ARMA process, a regression and noise.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    trend : {"level", "linear", "damped"}, int or None
        Only ``"damped"`` has a ``damping``, below 1, so that its slope fades.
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
    shrink : bool
        Whether to shrink most coefficients towards zero, so that ``X`` may have many columns. The
        default prior of ``sigma_obs`` is then a gamma, which keeps them from fitting the noise.
    holidays : str, optional
        The code of a country or a region, such as ``"US"`` or ``"DE-BY"``. Each of its holidays
        gets an effect, and forecasts find the coming ones. It needs the package ``holidays``.
    transform : {"log", "box-cox"}, optional
        The parts add up on this scale, whose ``power`` is estimated for Box-Cox. States and
        components are on it too, while forecasts and densities are those of y.
    errors : {"normal", "student-t"}
        Student-t errors resist outliers. Each time then has a ``weight``, near 0 for an outlier.
    time_unit : str, timedelta or number, optional
        Lets the index of y hold uneven times. Periods and parameters are then in this unit, such
        as ``"1D"``, the noise of each part grows with the gap, and forecasts take ``times=``.
    initial_mean, initial_cov : optional
        The first state. By default it is stationary where it can be, and else exactly diffuse.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for any of ``sigma_obs``,
        ``sigma_level``, ``sigma_slope``, ``sigma_seasonal``, ``sigma_cycle``, ``cycle_period``,
        ``cycle_damping``, ``ar``, ``ma``, ``sigma_ar``, ``sigma_beta``, ``damping``,
        ``sigma_holiday``, ``power`` and ``nu``. One for ``beta`` makes the coefficients of ``X``
        parameters, in place of states.
    """
    series = _read(y, time_unit is not None)
    require_observations(series, 2)
    measurement = Measurement(series, transform, errors)
    if holidays is not None and not (initial_mean is None and initial_cov is None):
        raise ValueError(
            "holidays adds states of its own, so it takes no initial_mean or initial_cov"
        )
    with declare(priors) as zoo:
        has_beta = X is not None and zoo.accepts("beta")
        if shrink and (has_beta or holidays is not None or time_unit is not None):
            raise ValueError("shrink does not go with holidays, time_unit or priors['beta']")
        parts = StructuralParts.read(
            series,
            trend,
            seasonal,
            X,
            seasonal_form,
            harmonics,
            cycle,
            ar,
            ma,
            drifting,
            has_proper_coefficients=has_beta or shrink or initial_cov is not None,
            holidays=holidays,
            time_unit=time_unit,
        )
        scale = measurement.spread(differences=min(parts.order, 1))
        if shrink and not zoo.accepts("sigma_obs"):
            sigma_obs = zoo.parameter("sigma_obs", pm.Gamma.dist(3, 4 / scale))
        else:
            sigma_obs = zoo.sigma("sigma_obs", scale)
        offset, moving = None, parts
        if has_beta and parts.X is not None:
            if parts.drifting:
                raise ValueError("priors['beta'] makes the coefficients constant: drop drifting")
            offset = data_over_time("X", parts.X) @ zoo.parameter("beta", None, "regressor")
            moving = parts.without_regression()
        states = moving.declare(zoo, scale)
        if not states.state_names:
            raise ValueError("with priors['beta'] the model has no state: use linear_regression")
        system = states.system(
            sigma_obs, output_offset=offset, initial_mean=initial_mean, initial_cov=initial_cov
        )
        refuse_unused_mean(system)
        if shrink:
            system = shrink_regression(zoo, system, parts.X, scale)
        require_observations(series, int(np.sum(system.diffuse)) + 1)
        measurement.observe(zoo, system, parts)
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


def _read(y: Record, is_uneven: bool) -> Series:
    try:
        return read_univariate(y, "uneven" if is_uneven else "even")
    except ValueError as error:
        if "not evenly spaced" in str(error):
            error.add_note("To keep the times as they are, give `structural` a time_unit.")
        raise
