"""What the studies of Wagenpfeil (1995) share: a table of estimates, and figures."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from bayes_ssm import criterion, empirical_bayes
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.likelihoods.exponential.estimators import Criteria

ESTIMATORS = {
    "likelihood": ("likelihood", "iterated"),
    "EM, iterated": ("em", "iterated"),
    "EM, one-pass": ("em", "one-pass"),
    "GCV, iterated": ("gcv", "iterated"),
    "GCV, one-pass": ("gcv", "one-pass"),
}


def estimate(
    model: pm.Model,
    variances: Mapping[str, str],
    references: Mapping[str, Sequence[float]],
    path: Path,
    names: Sequence[str] = ("likelihood", "EM, iterated", "GCV, iterated"),
) -> dict[str, xr.DataTree]:
    """Print and save each estimator's ``variances``, the squares of the named parameters."""
    fits, rows = {}, {}
    for name in names:
        method, smoother = ESTIMATORS[name]
        fit = fits[name] = empirical_bayes(model, method, smoother=smoother, starts=2)
        rows[name] = {q: fit.posterior[sigma].item() ** 2 for q, sigma in variances.items()}
        rows[name] |= {key: fit.attrs[key] for key in ("log_likelihood", "status")}
        if fit.attrs["status"] != "converged":  # where the search stopped is no estimate
            rows[name] = dict.fromkeys(rows[name], np.nan) | {"status": fit.attrs["status"]}
    for name, values in references.items():
        rows[name] = dict(zip(variances, values, strict=True)) | {"status": ""}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimate")
    formats = dict.fromkeys(variances, "{:.4g}".format) | {"log_likelihood": "{:.4f}".format}
    print(table.to_string(formatters=formats, na_rep=""))
    table.to_csv(path)
    return fits


@contextmanager
def figure(path: Path, title: str, xlabel: str, ylabel: str) -> Iterator[Axes]:
    """Yield an axis, and then save its figure."""
    canvas, axis = plt.subplots(figsize=(9, 4), layout="constrained")
    yield axis
    axis.set(title=title, xlabel=xlabel, ylabel=ylabel)
    if len(axis.get_legend_handles_labels()[0]) > 1:
        canvas.legend(loc="outside lower center", ncols=4, frameon=False)
    canvas.savefig(path, dpi=150)
    plt.close(canvas)


def draw_fit(
    axis: Axes,
    model: pm.Model,
    values: xr.Dataset | Mapping[str, float],
    response: Callable[[Array], Array],
    smoother: str = "iterated",
) -> None:
    """Draw the smoothed response and its band, given the ``values`` of the parameters."""
    parameters = Parameters(model)
    vector = parameters.pack({x.name: np.asarray(values[x.name]) for x in model.free_RVs})
    problem = Criteria(parameters, smoother).problem(vector)
    working = problem.iterated() if smoother == "iterated" else problem.one_pass()
    mean, variance = (x[:, 0] for x in working.moments())
    time, half = np.array(model.coords["time"]), 1.96 * np.sqrt(variance)
    band = response(mean - half), response(mean + half)
    axis.fill_between(time, *band, alpha=0.25, linewidth=0, label="95% band")
    axis.plot(time, response(mean), label=f"{smoother} smoother")


def draw_points(axis: Axes, values: pd.Series) -> None:
    """Draw the data."""
    axis.plot(values.index, values, ".", color="0.3", markersize=3, label="data")


def draw_gcv(axis: Axes, model: pm.Model, q: Array, smoothers: Sequence[str]) -> None:
    """Draw GCV over the level's variance."""
    for smoother in smoothers:
        curve = criterion(model, "sigma_level", np.sqrt(q), "gcv", smoother=smoother)
        axis.semilogx(q, curve, label=f"{smoother} smoother")


def point(fit: xr.DataTree) -> xr.Dataset:
    """Return the one draw of an estimate."""
    return fit.posterior.to_dataset().isel(chain=0, draw=0)
