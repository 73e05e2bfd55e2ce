"""Particle, grid and extended Kalman filters on the x / (1 + x²) model (Sokolov 2025).

The record is simulated with the slides' variances. The grid filter is the exact answer.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayes_ssm import particle
from bayes_ssm.aliases import RandomSeed, Record
from bayes_ssm.models.nonlinear_benchmark import BENCHMARK, SOKOLOV
from bayes_ssm.runtime.canvas import read_axes
from bayes_ssm.runtime.progress import progress

STEPS, COUNTS, REPEATS = 50, (1000, 2000, 5000, 10_000), 40
GRID = np.linspace(-35, 35, 561)


def exact(y: Record) -> xr.Dataset:
    """Return the grid filter's result."""
    return particle.grid_filter(BENCHMARK, y, grid=GRID, parameters=SOKOLOV, progressbar=False)


def extended(y: Record) -> xr.Dataset:
    """Return the extended Kalman filter's result."""
    return particle.extended_kalman_filter(
        lambda x, t: x,
        lambda x, t: x / (1 + x * x),
        y,
        Q=SOKOLOV["sigma_state"] ** 2,
        R=SOKOLOV["sigma_obs"] ** 2,
        initial_mean=SOKOLOV["initial_mean"],
        initial_cov=SOKOLOV["initial_sd"] ** 2,
        progressbar=False,
    )


def _filtered(y: Record, count: int, seed: RandomSeed) -> xr.Dataset:
    return particle.filter(
        BENCHMARK, y, particles=count, parameters=SOKOLOV, random_seed=seed, progressbar=False
    )


def errors(runs: list[xr.Dataset], truth: xr.Dataset) -> dict[str, float]:
    """Return the root mean square errors of the means, the sds and the log-likelihood."""
    differences = {
        "mean": [run.state_mean.values - truth.state_mean.values for run in runs],
        "sd": [run.state_sd.values - truth.state_sd.values for run in runs],
        "log_likelihood": [run.log_likelihood - truth.log_likelihood for run in runs],
    }
    return {name: float(np.sqrt(np.mean(np.square(x)))) for name, x in differences.items()}


def run(out: Path) -> None:
    """Tabulate each filter's error, and draw the densities that they give."""
    record = particle.simulate(BENCHMARK, STEPS, parameters=SOKOLOV, random_seed=0)
    y, rows = record.y.values, {}
    truth, gaussian = exact(y), extended(y)
    with progress("Repeating the filter", len(COUNTS), True) as advance:
        for count in COUNTS:
            runs = [_filtered(y, count, np.random.SeedSequence([count, k])) for k in range(REPEATS)]
            rows[f"{count} particles"] = errors(runs, truth)
            advance()
    table = pd.DataFrame(rows | {"extended Kalman": errors([gaussian], truth)}).T
    slope = np.polyfit(np.log(COUNTS), np.log(table["mean"].iloc[:-1]), 1)[0]
    print(f"Simulated data. Grid filter: {truth.status}, log-likelihood {truth.log_likelihood:.2f}")
    print(f"Root mean square error against it, over {REPEATS} runs\n{table.round(3)}")
    print(f"The error of the mean falls as N^{slope:.2f}; theory says N^-0.5")
    print("The extended filter starts where the slope is zero, and only numerical error moves it")
    table.to_csv(out / "errors.csv", index_label="filter")
    _draw(record, truth, gaussian, table, out / "filters.png")
    print(f"Saved the table and the figure in {out}")


def _draw(
    record: xr.Dataset, truth: xr.Dataset, gaussian: xr.Dataset, table: pd.DataFrame, path: Path
) -> None:
    import matplotlib.pyplot as plt

    over_time, density, error = read_axes(None, 3, ncols=3, figsize=(14, 4.2))
    over_time.pcolormesh(truth.time, GRID, truth.density.T, cmap="Greys")
    over_time.plot(truth.state_mean, "C0", label="exact mean")
    over_time.plot(gaussian.state_mean, "C3", label="extended Kalman mean")
    over_time.plot(record.states, "C2--", label="true state")
    over_time.set(xlabel="time", ylabel="x", ylim=(-15, 15), title="Exact density (simulated data)")

    running = particle.Filter(BENCHMARK, COUNTS[-1], parameters=SOKOLOV, random_seed=0)
    for value in record.y.values:
        running.update(value)
    style = {"density": True, "color": "0.8", "label": f"{COUNTS[-1]} particles"}
    density.hist(running.particles[:, 0], GRID[::2], weights=running.weights, **style)
    density.plot(GRID, truth.density[-1], "C0", label="exact")
    bell = stats.norm.pdf(GRID, gaussian.state_mean[-1].item(), gaussian.state_sd[-1].item())
    density.plot(GRID, bell, "C3", label="extended Kalman")
    density.set(xlabel="x", ylabel="density", xlim=(-22, 22), title="The last state")

    found = table["mean"].to_numpy()[:-1]
    error.loglog(COUNTS, found, "o", label="bootstrap filter")
    error.loglog(COUNTS, found[0] * np.sqrt(COUNTS[0] / np.array(COUNTS)), "0.4", label="1 / √N")
    error.set(xlabel="particles", ylabel="root mean square error", title="Error of the mean")
    error.set_xticks(COUNTS, map(str, COUNTS))
    error.set_xticks([], minor=True)
    for axis in (over_time, density, error):
        axis.legend()
    error.figure.savefig(path, dpi=120)
    plt.close(error.figure)
