"""The figures of the traffic study."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayes_ssm.runtime.canvas import fill_bands, read_axes
from bayes_ssm.traffic import Road


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    plt.close(figure)


def draw_shocks(found: Mapping[str, xr.Dataset], path: Path) -> None:
    """Draw each distribution's two point masses, and the probability in bins between them."""
    axes = read_axes(None, len(found), ncols=len(found), figsize=(10, 3.8), sharey=True)
    for axis, (spread, x) in zip(axes, found.items(), strict=True):
        between = x.speed.values[~np.isin(x.speed, x.atom_speed)]
        shares = np.full(len(between), 1 / x.sizes["draw"])
        edges = np.linspace(x.atom_speed.values.min(), x.atom_speed.values.max(), 24)
        axis.hist(between, edges, weights=shares, color="0.7", label="one side congested")
        axis.stem(x.atom_speed, x.atom_probability, basefmt=" ", label="point masses")
        axis.set(xlabel="shock speed (mi/h)", title=f"16 as the {spread}")
    axes[0].set(ylabel="probability", ylim=0)
    axes[1].legend()
    _save(axes[0].figure, path)


def draw_road(
    road: Road,
    record: xr.Dataset,
    online: xr.Dataset,
    check: pd.DataFrame,
    truth: Mapping[str, float],
    path: Path,
) -> None:
    """Draw the true and the filtered densities, and the parameters as they are learned."""
    axes = read_axes(None, 4, nrows=2, ncols=2, figsize=(11, 7), sharex=True)
    miles, minutes = road.dx * (np.arange(road.cells) + 0.5), online.time.values
    fields = {"True density (simulated)": record.states, "Filtered mean": online.state_mean}
    for axis, (title, field) in zip(axes, fields.items(), strict=False):
        mesh = axis.pcolormesh(minutes, miles, field.T, vmin=0, vmax=road.jam_density, cmap="Reds")
        axis.hlines(miles[list(road.sensors)], 0, minutes[-1], "0.3", ":", label="sensors")
        axis.set(ylabel="miles along the road", title=title)
    axes[1].figure.colorbar(mesh, ax=axes[1], label="veh/mi")
    axes[0].legend(loc="lower left")
    for axis, name, unit in zip(axes[2:], truth, ("veh/h", "veh/mi"), strict=True):
        low, middle, high = online.parameter_quantile.sel(parameter=name).values.T
        fill_bands(axis, minutes, [0.9], [(low, high)], "C0")
        axis.plot(minutes, middle, "C0", label="Liu-West median")
        axis.axhline(truth[name], color="k", linestyle="--", label="truth")
        axis.plot([minutes[-1] + 1] * 3, check.loc[name], "C3_-", label="PMMH, 90%")
        axis.set(xlabel="minutes", ylabel=f"{name.replace('_', ' ')} ({unit})")
    axes[2].legend()
    _save(axes[0].figure, path)


def draw_freeway(y: pd.Series, found: xr.Dataset, path: Path) -> None:
    """Draw the filtered speed and rate, and the probability of each regime."""
    speed, rate, regimes = read_axes(None, 3, nrows=3, figsize=(12, 7.5), sharex=True)
    for axis, state in ((speed, "speed"), (rate, "rate")):
        low, middle, high = found.state_quantile.sel(state=state).values.T
        fill_bands(axis, y.index, [0.9], [(low, high)], "C0")
        axis.plot(y.index, middle, "C0", linewidth=1, label="filtered median")
    rate.set(ylabel="rate β (mi/h in 5 minutes)")
    speed.plot(y, "k.", markersize=2, label="readings")
    speed.set(ylabel="speed (mi/h)", title="One loop detector on SR57, July 2007")
    style = {"labels": found.regime.values, "colors": ["0.85", "C3", "C0"]}
    regimes.stackplot(y.index, found.regime_probability.T, **style)
    regimes.set(xlabel="month-day hour", ylabel="filtered probability", ylim=(0, 1))
    regimes.margins(x=0)
    for axis in (speed, rate, regimes):
        axis.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    _save(speed.figure, path)
