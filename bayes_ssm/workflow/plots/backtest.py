"""A backtest's forecasts over the data, and its scores by the horizon."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayes_ssm.intake import read_count
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.canvas import Probabilities, as_text, finish, positions
from bayes_ssm.workflow.amounts import by_output
from bayes_ssm.workflow.backtest_result import paired_means, stored_levels

from . import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = {"color": "C0"}, {"color": "C1", "linestyle": "--"}  # the model, and the naive forecast


def plot_backtest(
    result: xr.Dataset,
    *,
    history: int | None = None,
    output: Hashable | None = None,
    prob: Probabilities | None = None,
    ax: panels.Panels = None,
) -> np.ndarray:
    """Plot each origin's forecast over the data, and below it MASE, CRPS and coverage by step.

    Parameters
    ----------
    result : xarray.Dataset
        From `backtest`.
    history : int, optional
        How many times up to the first origin to show; by default as many as follow it.
    output : label, optional
        The output, if there are several.
    prob : float or sequence of float, optional
        Which of the result's intervals to draw; by default all. The coverage is of the widest.
    ax : sequence of four matplotlib Axes, optional

    Returns
    -------
    numpy.ndarray
        The axes.
    """
    if not (isinstance(result, xr.Dataset) and "naive_mase" in result):
        raise TypeError("result must come from bs.backtest")
    levels = stored_levels(result, prob)[::-1]
    name, result = panels.choose_one(output, by_output(result))
    shown = None if history is None else read_count(history, "history", 0)
    axes = _read_axes(ax)
    _draw_forecasts(axes[0], result, levels, shown)
    axes[0].set_ylabel(as_text(name))

    widest = result.sel(prob=levels[0])
    titles = {"mase": "MASE", "crps": "CRPS", "coverage": f"Coverage of {100 * levels[0]:g}% band"}
    for axis, (score, title) in zip(axes[1:], titles.items(), strict=True):
        means = paired_means(widest, score, ["origin"])
        for (label, mean), style in zip(means.items(), _STYLES, strict=True):
            axis.plot(result["step"], mean, label=label.capitalize(), marker=".", **style)
        axis.set(xlabel="Steps ahead", ylabel=title)
        axis.set_ylim(0, 1.05 if score == "coverage" else 1.1 * axis.get_ylim()[1])
        axis.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes[3].axhline(levels[0], color="0.4", linestyle=":", linewidth=0.8)
    axes[3].legend(fontsize="small")
    return axes


def _read_axes(ax: panels.Panels) -> np.ndarray:
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(10, 6), layout="constrained")
        ax = list(figure.subplot_mosaic("aaa;bcd", height_ratios=(3, 2)).values())
    return panels.stacked_axes(ax, 4)


def _draw_forecasts(axis: "Axes", result: xr.Dataset, levels: Array, shown: int | None) -> None:
    time = result.indexes["time"].rename(None)
    stops = time.get_indexer(result.indexes["origin"]) + 1
    first = max(0, stops[0] - (len(time) - stops[0] if shown is None else shown))
    panels.draw_data(axis, time[first:], result["record"].values[first:], joined=True)
    for i, stop in enumerate(stops):
        ahead = time[stop : stop + result.sizes["step"]]
        one = result.isel(origin=i, step=slice(len(ahead)))
        ends = [one[end].sel(prob=level) for level in levels for end in ("y_lower", "y_upper")]
        quantiles = np.array([one["y_median"], *ends])
        panels.draw_bands(axis, ahead, quantiles, levels, "Forecast median", colour="C0")
        axis.axvline(positions(time)[stop - 1], color="0.7", linewidth=0.6, zorder=0)
        if i == 0:
            entries = axis.get_legend_handles_labels()
    panels.make_room_for_legend(axis)
    finish([axis], time)
    axis.legend(*entries, fontsize="small", ncols=4)  # each label once
