"""The histogram filter: Bayes' rule by quadrature, for a state that is one number."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import Record
from bayes_ssm.intake import read_regressors, read_series
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.likelihoods.nonlinear.filtering.model import Model
from bayes_ssm.runtime.memory import require_memory
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import log, stamped
from bayes_ssm.system.statespace import StateSpace

from .linear import dynamics_of

_TOLERANCE = 1e-4  # of probability, in one step


def grid_filter(
    model: Model | StateSpace,
    y: Record,
    u: Record | None = None,
    *,
    grid: ArrayLike,
    parameters: Mapping[str, ArrayLike] | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Filter a scalar state on a grid: with one wide and fine enough, the exact answer.

    Parameters
    ----------
    model : Model or StateSpace
        A ``Model`` needs its ``initial_density`` and ``transition_density``.
    grid : array
        Increasing values of the state. A step costs the square of their number.

    Returns
    -------
    Dataset
        ``density`` and ``predicted_density`` over (time, x), given y up to that time and the one
        before; ``state_mean``, ``state_sd`` and ``cumulative_log_likelihood``; and ``lost_mass``,
        the probability that each step carried off the grid. ``attrs`` holds ``log_likelihood``,
        and ``status``: ``"ok"``, or the first step at which the grid was too narrow or coarse.
    """
    series, dynamics = read_series(y, "y"), dynamics_of(model, parameters)
    inputs = None if u is None else read_regressors(u, "u", like=series).values
    if dynamics.size != 1:
        raise ValueError(f"the grid filter needs a scalar state, not {dynamics.size} states")
    dynamics.require("the grid filter", "initial_density", "transition_density")
    points = read_regressors(grid, "grid").values
    x = points[:, 0]
    if points.shape[1] > 1 or len(x) < 3 or (np.diff(x) <= 0).any():
        raise ValueError("grid must be an increasing sequence of at least 3 numbers")
    numbers = 2 * len(x) * (len(x) + 2 * len(series))
    require_memory(numbers, f"a grid of {len(x):,} points", "use a coarser grid, or particles")
    widths = np.convolve(np.diff(x), [0.5, 0.5])  # the trapezoid rule
    predicted, filtered = np.empty((2, len(series), len(x)))
    terms, status = np.zeros(len(series)), None
    with progress("Filtering", len(series), progressbar) as advance:
        for t, row in enumerate(series.values):
            dynamics.see(row, None if inputs is None else inputs[t], t)
            if t:
                kernel = np.exp(dynamics.transition_density(points, points, t))
                predicted[t] = kernel @ (filtered[t - 1] * widths)
            else:
                predicted[t] = np.exp(dynamics.initial_density(points))
            with np.errstate(divide="ignore"):
                logs = np.log(predicted[t])
            seen = not np.isnan(row).all()
            if seen:
                logs += dynamics.observation(row, points, t)
            logs[np.isnan(logs)] = -np.inf
            largest = logs.max()
            if not np.isfinite(largest):
                raise ValueError(f"no point of the grid can explain y at step {t}")
            total = np.exp(logs - largest) @ widths
            filtered[t] = np.exp(logs - largest) / total
            terms[t] = largest + np.log(total) if seen else 0.0
            status = status or _fault(predicted[t] @ widths, filtered[t] * widths, t)
            advance()
    if status:
        log.warning("The grid filter is not exact: %s.", status)
    masses = filtered * widths
    mean = masses @ x
    sd = np.sqrt((masses * (x - mean[:, None]) ** 2).sum(axis=1))
    variables = {
        "density": (("time", "x"), filtered),
        "predicted_density": (("time", "x"), predicted),
        "state_mean": (("time", "state"), mean[:, None]),
        "state_sd": (("time", "state"), sd[:, None]),
        "lost_mass": ("time", 1 - predicted @ widths),
        "cumulative_log_likelihood": ("time", terms.cumsum()),
    }
    coords = {"time": series.index.rename("time"), "x": x, "state": list(dynamics.state_names)}
    attrs = {"log_likelihood": float(terms.sum()), "status": status or "ok"}
    return stamped(xr.Dataset(variables, coords, attrs))


def _fault(kept: float, masses: Array, t: int) -> str | None:
    if kept > 1 + _TOLERANCE or masses[1:-1].max() > 0.5:
        return f"the grid is too coarse at step {t}"
    if kept < 1 - _TOLERANCE:
        return f"{1 - kept:.2g} of the mass leaves the grid, or falls between points, at step {t}"
    if max(masses[0], masses[-1]) > _TOLERANCE:
        return f"the mass reaches the edge of the grid at step {t}"
    return None
