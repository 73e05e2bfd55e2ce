"""A forecast, an impact, a backtest or a loop's margins as a table."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.canvas import Probabilities, mixture_quantiles, read_levels

from .backtest_result import backtest_table
from .impact_report import impact_table

_DRAWS = ("chain", "draw")
# With fewer simulated paths than this, their quantiles say little.
_LEAST_PATHS = 100


def summary(result: xr.Dataset, prob: Probabilities | None = None) -> pd.DataFrame:
    """Return the centre and the intervals of a forecast, an impact or margins, or mean scores.

    Parameters
    ----------
    result : xarray.Dataset
        From `forecast`, `impact`, `backtest` or ``bs.control.margins``.
    prob : float, or several
        The probability of each equal-tailed interval: by default 0.95, or those of a backtest.

    Returns
    -------
    pandas.DataFrame
        The ``median``, and a column for each end of an interval, such as ``"2.5%"``. A forecast has
        a row for each time, with its ``mean`` and ``sd`` too. Margins have a row each, which in the
        column ``P(unstable)`` repeats the share of draws whose loop is unstable. An impact has
        rows of averages over the observed times and of total effects, with ``P(>0)``; its relative
        effect is NaN if the interval of the counterfactual's total includes zero. A backtest has
        instead the mean ``MASE``, ``CRPS`` and coverage of the model and of the naive forecast.
    """
    if isinstance(result, xr.Dataset) and "naive_mase" in result.data_vars:
        return backtest_table(result, prob)
    levels = read_levels(0.95 if prob is None else prob)
    targets = np.concatenate([[0.5], (1 - levels) / 2, (1 + levels[::-1]) / 2])
    columns = ["median", *(f"{100 * target:g}%" for target in targets[1:])]
    if isinstance(result, xr.Dataset) and set(_DRAWS) <= set(result.dims):
        if {"y", "y_mean", "y_sd"} <= set(result.data_vars):
            return _of_forecast(result, targets, columns)
        if "cumulative_effect" in result.data_vars:
            return impact_table(result, targets, columns)
        if "stable" in result.data_vars:
            return _of_margins(result, targets, columns)
    raise TypeError(
        "result must come from bs.forecast, bs.impact, bs.backtest or bs.control.margins. For the "
        "parameters of a fit, use az.summary"
    )


def _by_draw(values: xr.DataArray, dims: Sequence[Hashable]) -> Array:
    """Return an array (draw, row), whose rows run over all the labels of ``dims``."""
    array = values.transpose(*_DRAWS, *dims).values
    return array.reshape(array.shape[0] * array.shape[1], -1)


def _of_forecast(result: xr.Dataset, targets: Array, columns: list[str]) -> pd.DataFrame:
    dims = [dim for dim in ("series", "output", "time") if dim in result["y"].dims]
    paths, means, sds = (_by_draw(result[name], dims) for name in ("y", "y_mean", "y_sd"))
    if result.attrs.get("is_normal"):
        quantiles = mixture_quantiles(means, sds, targets)
    elif len(paths) >= _LEAST_PATHS:
        quantiles = np.quantile(paths, targets, axis=0, method="inverted_cdf")
    else:
        raise ValueError(
            f"result has {len(paths)} path(s), too few for an interval: forecast with draws=1000"
        )
    index = result.indexes["time"]
    if len(dims) > 1:
        index = pd.MultiIndex.from_product([result.indexes[dim] for dim in dims], names=dims)
    table = pd.DataFrame(quantiles.T, index, columns)
    table.insert(0, "mean", means.mean(axis=0))
    table.insert(1, "sd", np.sqrt((sds**2).mean(axis=0) + means.var(axis=0)))
    return table[table["mean"].notna()] if "series" in dims else table  # each has its own times


def _of_margins(result: xr.Dataset, targets: Array, columns: list[str]) -> pd.DataFrame:
    rows = {}
    for name, values in result.drop_vars("stable").data_vars.items():
        if values.ndim == 2:
            # A margin may be infinite, and a crossover frequency is NaN where there is none.
            draws = values.values[values.notnull().values]
            quantiles = np.quantile(draws, targets, method="inverted_cdf") if len(draws) else np.nan
            rows[name] = np.broadcast_to(quantiles, len(targets))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    table["P(unstable)"] = 1 - float(result["stable"].mean())
    return table
