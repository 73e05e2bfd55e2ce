"""The panels that show counts and categories on the scale of the data."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_ssm.core.fit import ResponseBand
from bayes_ssm.core.labels import Labels
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.canvas import as_text, fill_bands

from . import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_response(
    axis: "Axes", labels: Labels, response: ResponseBand, output: Hashable, levels: Array
) -> None:
    """Draw one output's mean response over its data."""
    i = labels.output.index(output)
    panels.draw_bands(axis, labels.time, response.quantiles[..., i], levels, "Mean response")
    panels.draw_data(axis, labels.time, response.data[:, i])
    panels.make_room_for_legend(axis)
    axis.set_ylabel(as_text(output) + response.unit)


def draw_count_forecast(
    axis: "Axes", time: pd.Index, quantiles: Array, mean: Array, levels: Array
) -> None:
    """Draw the mean, which says more than a whole-number median, and the bands as steps."""
    from matplotlib.ticker import MaxNLocator

    axis.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if len(time) == 1:
        panels.draw_bands(axis, time, np.vstack([mean, quantiles[1:]]), levels, "Forecast mean")
        return
    x = pd.Index(panels.positions(time))
    (line,) = axis.plot(x, mean, label="Forecast mean")
    half = (x[1:] - x[:-1]) / 2
    edges = (x[:1] - half[:1]).append([x[:-1] + half, x[-1:] + half[-1:]]).repeat(2)[1:-1]
    bands = quantiles[1:].reshape(len(levels), 2, -1).repeat(2, axis=2)
    fill_bands(axis, edges, levels, bands, line.get_color())
