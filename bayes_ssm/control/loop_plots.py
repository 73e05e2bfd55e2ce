"""A closed loop's step responses with credible bands, and the Nyquist curves of the draws."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import Controller, Posterior
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.control.sensitivity import PLAIN
from bayes_ssm.runtime.canvas import Probabilities, as_text, fill_bands, read_axes, read_levels

from .channel import Channel, channel_factors, channel_matrices
from .controllers import real_number
from .factors import Factors
from .fixed import fixed_controller
from .nyquist_curves import sample_curves
from .plant import read_plant
from .plots import AxesArray, labelled_results
from .stability import stability_and_peaks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS = "setpoint_response", "load_response", "setpoint_action", "load_action"


def plot_closed_loop(
    responses: xr.Dataset | Mapping[str, xr.Dataset],
    *,
    prob: Probabilities = (0.5, 0.95),
    ax: "Sequence[Axes] | AxesArray | None" = None,
) -> AxesArray:
    """Plot the median responses to a set-point step and a load step, with pointwise bands.

    The bands are over all draws, unstable ones included. The vertical range follows the stable
    draws, so that a band which leaves the picture means instability.

    Parameters
    ----------
    responses : xarray.Dataset or dict of them
        A result of `closed_loop`, or several by label to compare controllers.
    prob : float or sequence of float
        The probability in each band.
    ax : four matplotlib Axes, optional
        For the output after each step, then the controller's action after each.

    Returns
    -------
    numpy.ndarray
        The four axes.
    """
    levels = read_levels(prob)
    groups = labelled_results(responses, "responses", "closed_loop", {"stable", *_PANELS})
    axes = read_axes(ax, 4, nrows=2, ncols=2, sharex=True, figsize=(10, 6))
    for axis, name in zip(axes, _PANELS, strict=True):
        lines, shown = [], [np.zeros(1)]
        for label, group in groups.items():
            stable, time = group["stable"].values.ravel().astype(bool), group["time"].values
            draws = group[name].transpose(..., "time").values.reshape(-1, len(time))
            text = f"{as_text(label)}{': ' if label else ''}P(unstable) = {np.mean(~stable):.3g}"
            lines += axis.plot(time, _band(draws, 0.0)[0], label=text)
            bands = (_band(draws, level) for level in levels)
            fill_bands(axis, time, levels, bands, lines[-1].get_color())
            if stable.any():
                shown.append(_band(draws[stable], levels.max(initial=0)).ravel())
        target = 1.0 if name == "setpoint_response" else 0.0
        axis.axhline(target, color="k", linewidth=0.8)
        seen = np.concatenate([*shown, [target]])
        room = 0.1 * np.ptp(seen)
        if len(shown) > 1 and room > 0:
            axis.set_ylim(seen.min() - room, seen.max() + room)
        axis.grid(True, alpha=0.2)
        if axis is axes[0]:
            axis.legend(handles=lines if len(groups) > 1 else None, fontsize="small")
    axes[0].set(title="Unit step in the set point", ylabel="Output")
    axes[1].set(title="Unit step in the load")
    axes[2].set(xlabel="Time", ylabel="Controller's action")
    axes[3].set(xlabel="Time")
    return axes


def _band(draws: Array, level: float) -> Array:
    """Return the ends of a pointwise band, with an overflow kept finite so that it is drawn."""
    ends = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="nearest")
    return np.clip(ends, -1e150, 1e150)


def plot_nyquist(
    model: pm.Model,
    idata: Posterior,
    controller: Controller = 1.0,
    *,
    draws: int = 100,
    sensitivity_peak: float | None = 2,
    input: Channel = None,
    output: Channel = None,
    ax: "Axes | None" = None,
) -> AxesArray:
    """Plot L = controller × plant near -1, from frequency 0 to π/dt, for some of the draws.

    Parameters
    ----------
    model, idata, controller, input, output
        As in `margins`, for one loop. By default L is the plant itself.
    draws : int
        The number of curves, spread evenly over the draws. Those of unstable loops are red. The
        probability in the legend is from all draws.
    sensitivity_peak : float or None
        Draw the circle round -1 that a curve must avoid to keep its peak below this.
    ax : matplotlib Axes, optional

    Returns
    -------
    numpy.ndarray
        The one axis.
    """
    from matplotlib.collections import LineCollection

    if not isinstance(draws, int | np.integer) or isinstance(draws, bool) or draws < 1:
        raise ValueError(f"`draws` must be a positive whole number; got {draws!r}")
    if sensitivity_peak is not None and real_number(sensitivity_peak, "sensitivity_peak") <= 0:
        raise ValueError(f"`sensitivity_peak` must be positive or None; got {sensitivity_peak}")
    plant = read_plant(model, idata)
    fixed, plants = fixed_controller(controller, plant.dt), channel_matrices(plant, input, output)
    loop = channel_factors(plants).times(fixed.factors)
    stable, peaks = stability_and_peaks(loop, plants, fixed.matrices)
    rows = np.linspace(0, plant.size - 1, min(draws, plant.size)).astype(int)
    typical = np.argsort(peaks[:, PLAIN])[(plant.size - 1) // 2]
    *curves, middle = _curves(loop.take(np.append(rows, typical)))

    axes = read_axes(ax, 1, figsize=(6, 6))
    axis, alpha = axes[0], float(np.clip(3 / np.sqrt(len(rows)), 0.1, 1))
    for kind, colour, label in ((True, "C0", "Stable draws"), (False, "C3", "Unstable draws")):
        chosen = [curves[i] for i in np.flatnonzero(stable[rows] == kind)]
        if chosen:
            lines = LineCollection(chosen, colors=colour, linewidths=0.6, alpha=alpha, label=label)
            axis.add_collection(lines, autolim=False)
    if stable[typical]:
        axis.plot(*middle.T, color="navy", linewidth=1.5, label="Median by peak")
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    axis.plot(circle.real, circle.imag, ":", color="grey", linewidth=1, label="|L| = 1")
    if sensitivity_peak is not None:
        edge, label = circle / sensitivity_peak - 1, f"|S| = {sensitivity_peak:g}"
        axis.plot(edge.real, edge.imag, "k--", linewidth=1, label=label)
    axis.plot(-1, 0, "k+", markersize=10)
    axis.set(xlim=(-2.5, 2), ylim=(-3, 1.5), aspect="equal", xlabel="Re L", ylabel="Im L")
    axis.grid(True, alpha=0.2)
    axis.legend(title=f"P(unstable) = {np.mean(~stable):.3g}", loc="lower right", fontsize="small")
    return axes


def _curves(loops: Factors) -> list[Array]:
    """Return each loop's points (Re L, Im L), from where an integrator has left the picture."""
    at_one = np.ones(1, dtype=np.complex128)
    value, power = (part[:, 0] for part in loops.leading_term(at_one))
    crossover = np.abs(value[power < 0]) ** (-1 / power[power < 0])  # of the asymptote
    points, starts, _ = sample_curves(loops, 10 / float(np.abs(crossover).min(initial=1)))
    return np.split(points[:, 1:], starts[1:-1])
