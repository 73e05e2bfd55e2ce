"""The pieces of a plot over time: which draws, which panels, and the bands of a mixture."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ssm.aliases import Posterior
from bayes_ssm.core.draws import posterior_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.canvas import (
    fill_bands,
    mixture_quantiles,
    positions,
    probabilities,
    read_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Choice = Hashable | Sequence[Hashable] | None  # one label, several, or by default all
type Panels = Axes | Sequence[Axes] | np.ndarray | None

_MOST_DRAWS = 400


def thinned(idata: Posterior) -> xr.Dataset:
    """Return a few hundred of the draws at most, evenly spaced in every chain."""
    posterior = posterior_of(idata)
    step = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // _MOST_DRAWS)
    return posterior.isel(draw=slice(None, None, step))


def choose(wanted: Choice, labels: Iterable[Hashable], argument: str) -> list[Hashable]:
    """Return the labels that the user asked for; by default all."""
    labels = list(labels)
    chosen = labels
    if wanted is not None:
        chosen = (
            [wanted]
            if isinstance(wanted, str) or not isinstance(wanted, Iterable)
            else list(wanted)
        )
    if not chosen or any(label not in labels for label in chosen):
        raise ValueError(f"`{argument}` must be among {labels}; got {chosen}")
    return chosen


def choose_one(output: Hashable | None, parts: Mapping[str, xr.Dataset]) -> tuple[str, xr.Dataset]:
    """Return the name and the part of the output that the user asked for, or of the only one."""
    name = next(iter(parts)) if output is None and len(parts) == 1 else str(output)
    if name not in parts:
        raise ValueError(f"`output` must be one of {list(parts)}; got {output!r}")
    return name, parts[name]


def make_room_for_legend(axis: "Axes") -> None:
    """Raise the top of a panel."""
    low, high = axis.get_ylim()
    axis.set_ylim(low, high + 0.15 * (high - low))


def stacked_axes(ax: Panels, count: int) -> np.ndarray:
    """Return panels one above the other."""
    return read_axes(ax, count, nrows=count, sharex=True, figsize=(9, 1.8 + 1.7 * count))


def by_draw(values: xr.DataArray) -> Array:
    """Return an array (draw, time) of all chains."""
    return values.transpose("chain", "draw", "time").values.reshape(-1, values.sizes["time"])


def normal_quantiles(result: xr.Dataset, name: str, levels: Array, **where: Hashable) -> Array:
    """Return the median and band ends of ``name_mean`` and ``name_sd``, mixed over draws."""
    mean, sd = (by_draw(select(result[f"{name}_{part}"], **where)) for part in ("mean", "sd"))
    return mixture_quantiles(mean, sd, probabilities(levels))


def select(values: xr.DataArray, **where: Hashable) -> xr.DataArray:
    """Select by label along those of these dimensions that the array has."""
    return values.sel({dim: label for dim, label in where.items() if dim in values.dims})


def draw_bands(
    axis: "Axes",
    time: pd.Index,
    quantiles: Array,
    levels: Array,
    label: str,
    colour: str | None = None,
) -> None:
    """Draw a median and its bands."""
    x, bands = positions(time), quantiles[1:].reshape(len(levels), 2, -1)
    marker = "o" if len(time) == 1 else None
    (line,) = axis.plot(x, quantiles[0], label=label, marker=marker, color=colour)
    if len(time) > 1:
        fill_bands(axis, x, levels, bands, line.get_color())
    else:  # an area would have no width
        for rank, (level, band) in enumerate(zip(levels, bands, strict=True)):
            axis.vlines(
                x,
                band[0],
                band[1],
                label=f"{100 * level:g}% band",
                color=line.get_color(),
                alpha=0.4,
                linewidth=2 + 3 * rank,
            )


def draw_probability(axis: "Axes", time: pd.Index, draws: Array, levels: Array, kind: str) -> None:
    """Draw the mean of probabilities (draw, time), which is the posterior one, and their bands."""
    bands = np.quantile(draws, probabilities(levels)[1:], axis=0)
    draw_bands(axis, time, np.vstack([draws.mean(axis=0), bands]), levels, f"{kind} probability")
    axis.set(ylim=(-0.04, 1.25), yticks=(0, 0.5, 1))  # with room for the legend


def draw_data(axis: "Axes", time: pd.Index, values: Array, joined: bool = False) -> None:
    """Draw observations as dots, which may be joined by a thin line."""
    marks = ".-" if joined else "."
    axis.plot(
        positions(time), values, marks, label="Data", color="0.15", markersize=3, linewidth=0.5
    )
