"""Classical tools for an observed series: Yule-Walker, differencing and the unit-root test."""

import inspect
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from bayes_ssm.aliases import Record
from bayes_ssm.intake import as_pandas, read_count, read_series
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import log

from .process import Process, is_stationary

_TRENDS = {None: "n", "constant": "c", "linear": "ct"}


class UnitRootTest(NamedTuple):
    """The outcome of `dickey_fuller`. ``critical_values`` are by level, such as ``"5%"``."""

    statistic: float
    p_value: float
    lags: int
    observations: int
    critical_values: dict[str, float]


def _read_complete(y: Record) -> Array:
    series = read_series(y, "y")
    if len(series.columns) != 1:
        raise ValueError(f"y must be one series, but has the columns {list(series.columns)}")
    values = series.values[:, 0]
    gaps = np.isnan(values)
    if gaps.any():
        raise ValueError(f"y has a gap at time {series.index[gaps][0]}, and this method takes none")
    if np.ptp(values) == 0:
        raise ValueError("y is constant")
    return values


def yule_walker(y: Record, order: int, *, demean: bool = True, adjusted: bool = False) -> Process:
    """Fit an AR process by matching the sample autocovariances up to lag ``order``.

    Parameters
    ----------
    y : array or Series
    order : int
    demean : bool
        Whether to estimate the mean, or take it as zero.
    adjusted : bool
        Divide the sum at lag k by n - k instead of n. The fit may then not be stationary.

    Returns
    -------
    named tuple
        ``ar``, ``sigma`` and ``constant``, as from `from_state_space`.
    """
    from statsmodels.tsa.stattools import acovf

    values, order = _read_complete(y), read_count(order, "order")
    if order >= len(values):
        raise ValueError(f"order must be less than the length of y, {len(values)}")
    covariances = acovf(values, adjusted=adjusted, demean=demean, fft=False, nlag=order)
    try:
        ar = linalg.solve_toeplitz(covariances[:-1], covariances[1:])
    except linalg.LinAlgError:
        raise ValueError("the autocovariances of y are singular: lower the order") from None
    if not is_stationary(ar):
        log.warning("The Yule-Walker fit is not stationary; with adjusted=False it would be.")
    variance = covariances[0] - ar @ covariances[1:]
    sigma = float(np.sqrt(variance)) if variance >= 0 else np.nan
    constant = float((1 - ar.sum()) * values.mean()) if demean else 0.0
    return Process(ar, np.empty(0), sigma, 0, constant)


def difference(
    y: Record, order: int = 1, *, period: int = 1
) -> Array | pd.Series | pd.DataFrame | xr.DataArray:
    """Return (1 - B^period)^order y, less its first ``order * period`` times.

    Labels are kept, and a difference that involves a gap is a gap.
    """
    series = read_series(y, "y")
    lost = read_count(order, "order", 0) * read_count(period, "period")
    if lost >= len(series):
        raise ValueError(f"y has {len(series)} values, and this difference needs {lost + 1}")
    values = series.values[:, 0] if series.is_vector else series.values
    for _ in range(order):
        values = values[period:] - values[:-period]
    if isinstance(y, pd.Series | pd.DataFrame):
        table, index = as_pandas(y, "y"), series.index[lost:]
        if isinstance(table.index, pd.PeriodIndex):
            index = index.to_period(table.index.freq)
        if isinstance(y, pd.Series):
            return pd.Series(values, index, name=y.name)
        return pd.DataFrame(values, index, table.columns)
    if isinstance(y, xr.DataArray):
        by_time = y.transpose("time", ...) if "time" in y.dims else y
        if series.rows is not None:
            time = by_time.dims[0]
            by_time = by_time.isel({time: series.rows}).assign_coords({time: series.index.array})
        return by_time[lost:].copy(data=values).transpose(*y.dims)
    return values


def dickey_fuller(
    y: Record, lags: int | None = None, *, trend: str | None = "constant"
) -> UnitRootTest:
    """Test for a unit root, with statsmodels. A small p-value speaks against one.

    Parameters
    ----------
    y : array or Series
    lags : int, optional
        The number of lagged differences: 0 is the plain test. By default AIC chooses.
    trend : {"constant", "linear"} or None
        What the series would be stationary about.

    Returns
    -------
    named tuple
        ``statistic``, ``p_value``, ``lags``, ``observations`` and ``critical_values``.
    """
    from statsmodels.tsa.stattools import adfuller

    if trend not in _TRENDS:
        raise ValueError(f"trend must be one of {list(_TRENDS)}, not {trend!r}")
    values, terms = _read_complete(y), list(_TRENDS).index(trend)
    least = 2 * ((0 if lags is None else read_count(lags, "lags", 0)) + terms + 1) + 2
    if len(values) < least:
        raise ValueError(f"y has {len(values)} values, and this test needs at least {least}")
    # statsmodels 0.15 warns unless it is told which kind of result to give.
    options = {}
    if "result_object" in inspect.signature(adfuller).parameters:
        options["result_object"] = False
    standard = (values - (values.mean() if trend else 0)) / values.std()
    statistic, p_value, used, count, critical, *_ = adfuller(
        standard, lags, _TRENDS[trend], "AIC" if lags is None else None, **options
    )
    critical = {level: float(value) for level, value in critical.items()}
    return UnitRootTest(float(statistic), float(p_value), int(used), int(count), critical)
