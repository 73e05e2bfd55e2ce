"""What all plots share: their axes, their bands, and labels that stay text."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from bayes_ssm.kernels.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

type Probabilities = float | Sequence[float]


def read_levels(prob: Probabilities) -> Array:
    """Return the probabilities of the bands, the widest first."""
    levels = np.sort(np.atleast_1d(prob))[::-1]
    if levels.dtype.kind != "f" or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"`prob` must lie strictly between 0 and 1; got {prob!r}")
    return levels


def read_axes(
    ax: "Axes | Sequence[Axes] | np.ndarray | None", count: int, **layout: Any
) -> np.ndarray:
    """Return the user's axes as a flat array, or those of a new figure with this layout."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained", **layout)
    axes = np.asarray(ax).ravel()
    if len(axes) != count:
        raise ValueError(f"`ax` must hold {count} axes; it holds {len(axes)}")
    return axes


def fill_bands(
    axis: "Axes",
    x: ArrayLike,
    levels: Iterable[float],
    bands: Iterable[Iterable[ArrayLike]],
    colour: "ColorType",
) -> None:
    """Shade a (lower, upper) pair for each level, the widest first."""
    for rank, (level, (lower, upper)) in enumerate(zip(levels, bands, strict=True)):
        label, alpha = f"{100 * level:g}% band", min(0.2 + 0.15 * rank, 1)
        axis.fill_between(x, lower, upper, label=label, color=colour, alpha=alpha, linewidth=0)


def as_text(label: object) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def positions(time: pd.Index) -> pd.Index | list[str]:
    """Return times in a form that matplotlib can place."""
    if isinstance(time, pd.PeriodIndex):
        return time.to_timestamp()
    if isinstance(time, pd.TimedeltaIndex):
        return time.total_seconds()
    return time if time.dtype.kind in "iufM" else [as_text(label) for label in time]


def probabilities(levels: Array) -> Array:
    """Return one half, then the lower and upper end of each band."""
    return np.array([0.5, *np.column_stack([1 - levels, 1 + levels]).ravel() / 2])


def mixture_quantiles(mean: Array, sd: Array, targets: Array) -> Array:
    """Return quantiles (target, time) of the equal mixture of normals (draw, time).

    They are NaN at a time when any draw is not finite.
    """
    known = np.isfinite(mean).all(0) & np.isfinite(sd).all(0)
    result = np.full((len(targets), len(known)), np.nan)
    mean, sd = mean[:, known], sd[:, known]
    for row, target in zip(result, targets, strict=True):
        each = mean + ndtri(target) * sd  # these bracket the mixture's quantile
        low, high = each.min(0), each.max(0)
        for _ in range(20 if len(mean) > 1 else 0):
            middle = (low + high) / 2
            with np.errstate(divide="ignore", invalid="ignore"):
                cdf = np.where(sd > 0, ndtr((middle - mean) / sd), middle >= mean).mean(0)
            low, high = np.where(cdf < target, middle, low), np.where(cdf < target, high, middle)
        row[known] = (low + high) / 2
    return result


def finish[T: Sequence[Axes] | np.ndarray](axes: T, time: pd.Index) -> T:
    """Give the first panel a legend and the last the name of time."""
    axes[0].legend(fontsize="small", ncols=4)
    name = as_text(time.name or "time")
    axes[-1].set_xlabel(f"{name} (seconds)" if time.dtype.kind == "m" else name)
    if time.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        for axis in axes:
            locator = AutoDateLocator(time.tz)
            axis.xaxis.set_major_locator(locator)
            axis.xaxis.set_major_formatter(ConciseDateFormatter(locator, time.tz))
    elif time.dtype.kind not in "iufMm" and not isinstance(time, pd.PeriodIndex):
        from matplotlib.ticker import MaxNLocator

        for axis in axes:
            axis.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    return axes
