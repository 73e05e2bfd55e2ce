"""A record against a model's predictions of it, and the correlations of the residuals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.canvas import (
    Probabilities,
    as_text,
    fill_bands,
    finish,
    mixture_quantiles,
    positions,
    probabilities,
    read_axes,
    read_levels,
)

from .plots import AxesArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A predictive band mixes at most this many draws.
_MOST_DRAWS = 400


def plot_validation(
    validation: xr.Dataset,
    *,
    prob: Probabilities | None = None,
    output: str | int | None = None,
    ax: "Sequence[Axes] | AxesArray | None" = None,
) -> AxesArray:
    """Plot the record with its predictive band, and below it the residuals' correlations.

    Parameters
    ----------
    validation : xarray.Dataset
        A result of `validate`.
    prob : float or sequence of float, optional
        The probability in each band. By default it is the one that ``coverage`` refers to.
    output : name or position, optional
        The one output to show. By default all are shown.
    ax : sequence of matplotlib Axes, optional
        For each output in turn: one for the record, one for the autocorrelation, and one for the
        correlation with each input.

    Returns
    -------
    numpy.ndarray
        The axes, in that order.
    """
    if not (isinstance(validation, xr.Dataset) and {"observed", "y_sd", "fit"} <= set(validation)):
        raise TypeError("`validation` must be a result of `bs.control.validate`")
    levels = read_levels(validation.attrs["prob"] if prob is None else prob)
    outputs = _each(validation, "output")
    if output is not None:
        outputs = [outputs[_position([x["output"].item() for x in outputs], output)]]
    width = 1 + len(_each(validation, "input"))
    if ax is None:
        ax = _new_axes(len(outputs), width)
    axes = read_axes(ax, len(outputs) * (1 + width))
    for one, (record, own_past, *inputs) in zip(outputs, axes.reshape(-1, 1 + width), strict=True):
        _plot_record(record, one, levels)
        limit = float(one["correlation_limit"])
        _plot_correlation(own_past, one["autocorrelation"].isel(lag=slice(1, None)), limit, levels)
        own_past.set(title="Residuals and their own past", ylabel="Correlation")
        own_past.legend(fontsize="small", ncols=2)
        for axis, channel in zip(inputs, _each(one, "input"), strict=True):
            _plot_correlation(axis, channel["input_correlation"], limit, levels)
            axis.set_title(as_text(f"Residuals and past {channel['input'].item()}"))
    return axes


def _each(validation: xr.Dataset, dim: str) -> list[xr.Dataset]:
    """Return the part for each output or input. If there is just one, it is no dimension."""
    if dim in validation.dims:
        return [validation.isel({dim: i}) for i in range(validation.sizes[dim])]
    return [validation] if dim in validation.coords else []


def _position(names: list[str], choice: str | int) -> int:
    if isinstance(choice, str) and choice in names:
        return names.index(choice)
    if isinstance(choice, int | np.integer) and -len(names) <= choice < len(names):
        return int(choice)
    raise ValueError(f"`output={choice!r}` is neither one of {names} nor a position among them")


def _new_axes(outputs: int, width: int) -> list["Axes"]:
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(max(9, 3.6 * width), 5.5 * outputs), layout="constrained")
    grid = figure.add_gridspec(2 * outputs, width, height_ratios=[3, 2] * outputs)
    axes = []
    for row in range(0, 2 * outputs, 2):
        axes.append(figure.add_subplot(grid[row, :]))
        first = figure.add_subplot(grid[row + 1, 0])
        axes.append(first)
        axes += [figure.add_subplot(grid[row + 1, j], sharey=first) for j in range(1, width)]
    return axes


def _merged(values: xr.DataArray) -> Array:
    """Return the values with the chains and the draws in one first axis."""
    return values.transpose("chain", "draw", ...).values.reshape(-1, values.shape[-1])


def _bands(draws: Array, levels: Array) -> list[Array]:
    return [np.quantile(draws, [0.5 - p, 0.5 + p], axis=0) for p in levels / 2]


def _plot_record(axis: "Axes", one: xr.Dataset, levels: Array) -> None:
    time, mean, sd = one.indexes["time"], _merged(one["y_mean"]), _merged(one["y_sd"])
    few = slice(None, None, math.ceil(len(mean) / _MOST_DRAWS))
    ends = mixture_quantiles(mean[few], sd[few], probabilities(levels)[1:])
    x, horizon = positions(time), one.attrs["horizon"]
    kind = "Simulation" if horizon == "simulation" else f"{horizon}-step prediction"
    axis.plot(x, one["observed"].values, "k.", markersize=2.5, label="Record", zorder=3)
    axis.plot(x, mean.mean(axis=0), color="C0", linewidth=1, label=kind)
    fill_bands(axis, x, levels, ends.reshape(len(levels), 2, -1), "C0")
    title = (
        f"Fit {float(one['fit_of_mean']):.1f}%; the {100 * one.attrs['prob']:g}% band holds "
        f"{100 * float(one['coverage']):.0f}% of the record"
    )
    axis.set(title=title, ylabel=as_text(one["output"].item()))
    axis.margins(x=0.01, y=0.2)
    finish([axis], time)


def _plot_correlation(axis: "Axes", values: xr.DataArray, limit: float, levels: Array) -> None:
    lags, draws = values["lag"].values, _merged(values)
    axis.plot(lags, np.median(draws, axis=0), ".-", color="C0", linewidth=1)
    fill_bands(axis, lags, levels, _bands(draws, levels), "C0")
    axis.axhline(0, color="k", linewidth=0.5)
    axis.axhline(limit, color="C3", linestyle="--", linewidth=1, label="Chance")
    axis.axhline(-limit, color="C3", linestyle="--", linewidth=1)
    axis.margins(y=0.25)
    axis.set_xlabel("lag (samples)")
