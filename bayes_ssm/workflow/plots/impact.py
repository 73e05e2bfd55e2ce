"""The three panels of an impact."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ssm.intake import read_count
from bayes_ssm.runtime.canvas import Probabilities, as_text, finish, positions, read_levels
from bayes_ssm.workflow.amounts import by_output

from . import panels

_GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 0.8}


def plot_impact(
    result: xr.Dataset,
    *,
    history: int | None = None,
    output: Hashable | None = None,
    prob: Probabilities = (0.5, 0.95),
    ax: panels.Panels = None,
) -> np.ndarray:
    """Plot the data with their counterfactual, the effect at each time, and its running sum.

    Parameters
    ----------
    result : xarray.Dataset
        From `impact`.
    history : int, optional
        How many times before the intervention to show; by default three for each one after it,
        and at least 30.
    output : label, optional
        The output, if there are several.
    prob : float or sequence of float
        The probability in each band.
    ax : sequence of three matplotlib Axes, optional

    Returns
    -------
    numpy.ndarray
        The axes. A dashed line marks the last time before the intervention.
    """
    if not (isinstance(result, xr.Dataset) and "cumulative_effect" in result):
        raise TypeError("result must come from bs.impact: plot_impact(bs.impact(model, idata, y))")
    levels = read_levels(prob)
    name, result = panels.choose_one(output, by_output(result))
    past, later = result.indexes["record_time"], result.indexes["time"]
    if later.equals(pd.RangeIndex(len(past), len(past) + len(later))) and not (
        past.dtype.kind in "iuf" and past.max() < later[0]
    ):
        past = pd.RangeIndex(len(past))  # labels that cannot be continued give way to positions
    shown = max(3 * len(later), 30) if history is None else read_count(history, "history", 0)
    first, time = max(0, len(past) - shown), past.append(later).rename(None)

    axes = panels.stacked_axes(ax, 3)
    data = np.concatenate([result["record"].values, result["observed"].values])
    panels.draw_data(axes[0], time[first:], data[first:], joined=True)
    titles = {
        "counterfactual": as_text(name),
        "effect": "Effect",
        "cumulative_effect": "Cumulative effect",
    }
    for axis, (variable, title) in zip(axes, titles.items(), strict=True):
        paths = panels.by_draw(result[variable])
        quantiles = np.quantile(paths, panels.probabilities(levels), 0, method="inverted_cdf")
        panels.draw_bands(axis, later, quantiles, levels, variable.replace("_", " ").capitalize())
        axis.axvline(positions(past)[-1], **_GUIDE)
        axis.set_ylabel(title)
    for axis in axes[1:]:
        axis.axhline(0, color="0.15", linewidth=0.8)
        axis.lines[0].set(marker="o", markersize=2.5)  # a value between two gaps has no line
    panels.make_room_for_legend(axes[0])
    return finish(axes, time)
