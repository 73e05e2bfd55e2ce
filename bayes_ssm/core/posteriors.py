"""Check that a posterior belongs to a model, which may have been built on other data."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import Posterior
from bayes_ssm.intake.dates import are_years
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import log

_DRIVERS = ("regressor", "drifting_regressor", "input", "trigger")
_LEAST_SHARED = 5


def match_posterior(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Return the draws with their columns in the model's order, or refuse another model's."""
    used = {dim for variable in posterior.data_vars.values() for dim in variable.dims}
    for dim, labels in model.coords.items():
        if dim in used and dim in posterior.indexes and labels and isinstance(labels[0], str):
            posterior = _match_labels(model, posterior, dim, list(labels))
    return posterior


def _match_labels(model: pm.Model, posterior: xr.Dataset, dim: str, ours: list[str]) -> xr.Dataset:
    theirs = posterior.indexes[dim].tolist()
    if theirs == ours or len(theirs) != len(ours) or dim.endswith("time"):
        return posterior  # shapes are checked where the draws are used
    both = f"{dim} is {theirs} in idata and {ours} in the model"
    if not any(a != b and a in ours for a, b in zip(theirs, ours, strict=True)):
        if dim in _DRIVERS and len(ours) > 1:
            log.warning("The names differ, so they are matched by position: %s.", both)
        return posterior
    if set(theirs) == set(ours) and _can_reorder(model, dim):
        return posterior.sel({dim: ours})
    raise ValueError(
        f"{both}: is it the result of another model? If not, build the model with the columns "
        "in the order of the fit"
    )


def _can_reorder(model: pm.Model, dim: str) -> bool:
    """Say whether no free variable can hold the columns mixed, as a rotation of them does."""
    dims = model.named_vars_to_dims
    return not any(dim in dims.get(x.name, ()) for x in model.deterministics) or all(
        tuple(dims.get(x.name, ())) == (dim,) * x.ndim for x in model.free_RVs
    )


def notice_other_series(idata: Posterior, name: str, time: pd.Index, y: Array) -> None:
    """Log it if the fitted record and ``y`` (time, column) disagree on most dates that they share.

    That is no error: parameters may be borrowed, and data revised. Positions and elapsed times
    start again in each record, so only dates and years can show it.
    """
    if not (isinstance(idata, xr.DataTree) and "observed_data" in idata.children):
        return
    fitted = idata["observed_data"].data_vars.get(name)
    if fitted is None or not fitted.ndim or len(y) != len(time):
        return
    ours, theirs = _calendar(time), _calendar(fitted.indexes.get(fitted.dims[0]))
    if ours is None or theirs is None or ours.dtype != theirs.dtype:
        return
    _, here, there = np.intersect1d(ours, theirs, return_indices=True)
    new, old = y[here], fitted.values.reshape(len(theirs), -1)[there]
    if new.shape != old.shape:
        return
    # The columns may come in another order.
    new, old = np.sort(new, axis=1), np.sort(old, axis=1)
    seen = ~np.isnan(new + old).any(axis=1)
    differing = int((~np.isclose(new[seen], old[seen], rtol=1e-6, atol=0)).any(axis=1).sum())
    if seen.sum() >= _LEAST_SHARED and differing > seen.sum() / 2:
        message = "idata was fitted to another series: %s differs at %d of the %d times in both."
        log.warning(message, name, differing, seen.sum())


def _calendar(index: pd.Index | None) -> np.ndarray | None:
    """Return dates in UTC, or whole years. Other labels give None."""
    if isinstance(index, pd.DatetimeIndex):
        return index.to_numpy("datetime64[us]")
    is_years = index is not None and len(index) > 0 and are_years(index)
    return np.asarray(index, "int64") if is_years else None
