"""A Bode plot with credible bands, and the posterior densities of margins."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bayes_ssm.aliases import Controller, Posterior
from bayes_ssm.runtime.canvas import Probabilities, as_text, fill_bands, read_axes, read_levels

from .channel import Channel
from .factors import factorize
from .fixed import fixed_system
from .plant import read_plant
from .responses import POLAR_ARRAYS, circular_mean, frequencies, nearest_branch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type AxesArray = NDArray[np.object_]

_TITLES = {
    "phase_margin": "Phase margin (degrees)",
    "gain_margin": "Gain margin (factor)",
    "delay_margin": "Delay margin (time)",
    "crossover": "Crossover (rad per unit of time)",
    "sensitivity_peak": "Sensitivity peak (factor)",
    "disk_margin": "Disk margin",
}


def plot_bode(
    model: pm.Model,
    idata: Posterior,
    omega: ArrayLike | None = None,
    *,
    prob: Probabilities = (0.5, 0.95),
    reference: Controller | None = None,
    input: Channel = None,
    output: Channel = None,
    label: str = "Posterior",
    reference_label: str = "Reference",
    ax: "Sequence[Axes] | AxesArray | None" = None,
) -> AxesArray:
    """Plot the median frequency response with pointwise, equal-tailed credible bands.

    Parameters
    ----------
    model, idata
        A model with a time-invariant linear system, and its draws.
    omega : array_like, optional
        Positive frequencies, as in `frequency_response`.
    prob : float or sequence of float
        The probability in each band.
    reference : python-control system or (numerator, denominator), optional
        A system to draw as a dashed line, such as the true plant.
    input, output : name or position, optional
        The channel, if the plant has several.
    label, reference_label : str
        Names for the legend.
    ax : pair of matplotlib Axes, optional
        For magnitude and phase.

    Returns
    -------
    numpy.ndarray
        The two axes.
    """
    levels = read_levels(prob)
    plant = read_plant(model, idata)
    i, j = plant.position("output", output), plant.position("input", input)
    omega = np.sort(frequencies(plant, omega))
    omega = omega[omega > 0]
    if len(omega) < 2:
        raise ValueError("`omega` needs at least two positive frequencies for a Bode plot")
    several = plant.inputs * plant.outputs > 1
    if several and getattr(reference, "shape", None) == (plant.outputs, plant.inputs):
        reference = reference[i, j]  # type: ignore[call-overload, index]
    fixed = None if reference is None else fixed_system(reference, "reference", plant.dt)

    plant.require_room(len(omega), "frequencies", results=0, working=POLAR_ARRAYS)
    magnitude, angle = factorize(plant.channel(i, j)).polar(omega * plant.dt)
    # Draws that differ by a whole turn agree on the response, and must not widen the band.
    centre = np.unwrap(circular_mean(angle))
    axes = read_axes(ax, 2, nrows=2, sharex=True, figsize=(7, 6))
    phase = np.degrees(nearest_branch(angle, centre))
    for axis, draws in zip(axes, (magnitude, phase), strict=True):
        median = np.quantile(draws, 0.5, axis=0, method="nearest")
        (line,) = axis.semilogx(omega, median, label=f"{as_text(label)} median")
        bands = (np.quantile(draws, [0.5 - p, 0.5 + p], 0, method="nearest") for p in levels / 2)
        fill_bands(axis, omega, levels, bands, line.get_color())
        axis.grid(True, which="both", alpha=0.2)
    if fixed is not None:
        magnitude, angle = fixed.factors.polar(omega * plant.dt)
        curves = magnitude[0], np.degrees(nearest_branch(angle[0], centre))
        for axis, curve in zip(axes, curves, strict=True):
            axis.plot(omega, curve, "k--", linewidth=1, label=as_text(reference_label))
    axes[0].set(yscale="log", ylabel="Magnitude")
    axes[1].set(xlabel="Frequency (rad per unit of time)", ylabel="Phase (degrees)")
    if several:
        source, target = plant.draws["input"].values[j], plant.draws["output"].values[i]
        axes[0].set_title(as_text(f"From {source} to {target}"))
    axes[0].legend()
    return axes


def plot_margins(
    margins: xr.Dataset | Mapping[str, xr.Dataset],
    var_names: str | Sequence[str] = ("phase_margin", "gain_margin"),
    *,
    ax: "Axes | Sequence[Axes] | AxesArray | None" = None,
) -> AxesArray:
    """Plot histograms of margins, with the probability that the loop is unstable.

    Unstable draws are hatched. Draws with no crossing are counted in the legend, and a
    histogram's area is the share of the draws that have one.

    Parameters
    ----------
    margins : xarray.Dataset or dict of them
        A result of `margins`, or several by label to compare controllers.
    var_names : str or sequence of str
        Any of ``phase_margin``, ``gain_margin``, ``delay_margin``, ``crossover``,
        ``sensitivity_peak`` and ``disk_margin``. Multivariable margins show the last two.
    ax : matplotlib Axes or sequence of them, optional
        One for each variable. A single Axes with the default variables gets the phase margin.

    Returns
    -------
    numpy.ndarray
        The axes, one for each variable.
    """
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if not names or not set(names) <= set(_TITLES):
        raise ValueError(f"`var_names` must be among {list(_TITLES)}; got {var_names!r}")
    groups = labelled_results(margins, "margins", "margins", {"stable"})
    if names == ["phase_margin", "gain_margin"]:
        if any("disk_margin" in group and names[0] not in group for group in groups.values()):
            names = ["sensitivity_peak", "disk_margin"]
        if ax is not None and np.asarray(ax).size == 1:
            names = names[:1]
    labelled_results(margins, "margins", "margins", set(names))
    axes = read_axes(ax, len(names), ncols=len(names), figsize=(5.5 * len(names), 4))
    for axis, name in zip(axes, names, strict=True):
        for label, group in groups.items():
            _histogram(axis, group, name, as_text(label))
        if name not in ("crossover", "sensitivity_peak"):
            axis.axvline(1 if name == "gain_margin" else 0, color="k", linewidth=0.8)
        axis.set(xlabel=_TITLES[name], ylabel="Density")
        axis.margins(y=0.35)
        axis.set_ylim(bottom=0, auto=None)
        axis.legend(loc="upper right", fontsize="small")
    return axes


def labelled_results(
    results: xr.Dataset | Mapping[str, xr.Dataset], name: str, source: str, needed: set[str]
) -> Mapping[str, xr.Dataset]:
    """Check that the argument called ``name`` holds results of the function ``source``."""
    groups = {"": results} if isinstance(results, xr.Dataset) else results
    if not (
        isinstance(groups, Mapping)
        and groups
        and all(isinstance(group, xr.Dataset) and needed <= set(group) for group in groups.values())
    ):
        raise TypeError(
            f"`{name}` must be a result of `bs.control.{source}`, or a dict of them, that holds "
            f"{sorted(needed)}"
        )
    return groups


def _histogram(axis: "Axes", margins: xr.Dataset, name: str, label: str) -> None:
    values, stable = margins[name].values.ravel(), margins["stable"].values.ravel().astype(bool)
    finite = np.isfinite(values)
    text = f"{label}{': ' if label else ''}P(unstable) = {np.mean(~stable):.3g}"
    if not finite.all() and name != "sensitivity_peak":
        text += f"\nno crossover in {np.sum(~finite)} of {len(values)} draws"
        text += f" ({np.sum(~finite & ~stable)} unstable)"
    colour = f"C{len(axis.get_legend_handles_labels()[1])}"
    kept = values[finite]
    bins = int(np.clip(np.sqrt(len(kept)), 1, 60))
    span = None
    if len(kept) and np.ptp(kept) <= 1e-9 * np.abs(kept).max():
        half = abs(kept[0]) / 100 or 0.5
        bins, span = 1, (kept[0] - half, kept[0] + half)
    edges = np.histogram_bin_edges(kept, bins, span)
    wide = len(kept) > 0 and kept.min() > 0 and kept.max() > 30 * kept.min()
    if name in ("gain_margin", "sensitivity_peak") and wide:
        edges = np.geomspace(kept.min(), kept.max(), bins + 1)
        axis.set_xscale("log")
    everything, unstable = (
        np.histogram(part, edges)[0] / (len(values) * np.diff(edges))
        for part in (kept, values[finite & ~stable])
    )
    axis.stairs(everything, edges, fill=True, color=colour, alpha=0.45, label=text)
    if unstable.any():
        axis.stairs(unstable, edges, hatch="////", edgecolor=colour, linewidth=0)
