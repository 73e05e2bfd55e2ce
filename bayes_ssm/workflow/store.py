"""The folder of `bs.fit_many`, and whether a fit that it holds is that of a given model."""

import os
import re
from collections.abc import Hashable
from hashlib import sha256
from itertools import count
from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant

from bayes_ssm.core.parameters import Parameters
from bayes_ssm.runtime.digest import digest
from bayes_ssm.runtime.results import rezoned

from .description import describe

# A key that begins so covers the whole graph. Those of version 0.1.0 have no prefix.
_WHOLE = "graph:"


def short_digest(*parts: object) -> str:
    """Hash text and numbers. Seeds and file names are made with this, so it must not change."""
    found = sha256()
    for part in parts:
        found.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return found.hexdigest()


def fingerprint(model: pm.Model, settings: tuple[object, ...]) -> str:
    """Return a key for the model, with all its numbers and labels, and for how it is fitted."""
    graph = [*model.named_vars.values(), *model.rvs_to_values.values()]
    starts = [model.rvs_to_transforms.values(), model.rvs_to_initial_values.values()]
    labels = model.coords, model.named_vars_to_dims
    return _WHOLE + digest(graph, [list(each) for each in starts], labels, settings)


def is_of_format_1(key: str | None) -> bool:
    """Say whether a stored key is of the first kind, which missed round numbers and options."""
    return key is not None and not key.startswith(_WHOLE)


def format_1_agrees(model: pm.Model, settings: tuple[object, ...], fit: xr.DataTree) -> bool:
    """Say whether all that can be checked of such a fit agrees with the model."""
    if model.discrete_value_vars:  # such a model has no template
        numbers = [x.data for x in ancestors(model.basic_RVs) if isinstance(x, TensorConstant)]
        return fit.attrs["fingerprint"] == short_digest(str(describe(model)), *numbers, *settings)
    parameters = Parameters(model)
    numbers = parameters.template(model.logp()).values
    if fit.attrs["fingerprint"] != short_digest(str(describe(model)), *numbers, *settings):
        return False
    draw = fit["posterior"].to_dataset().isel(chain=0, draw=0, missing_dims="ignore")
    if any(x.name not in draw for x in model.unobserved_RVs):
        return False
    vector = parameters.pack({x.name: draw[x.name].values for x in model.free_RVs})
    if not np.isfinite(vector).all():  # at the edge of a range
        return True
    stored = [draw[x.name].values for x in model.deterministics]
    *found, log_likelihood = parameters.function([*model.deterministics, model.observedlogp])(
        vector
    )
    pairs = [*zip(stored, found, strict=True), (fit.attrs.get("log_likelihood"), log_likelihood)]
    return all(
        np.allclose(old, new, rtol=1e-6, atol=1e-9 * np.abs(new).max(initial=0), equal_nan=True)
        for old, new in pairs
        if old is not None
    )


class Store:
    """A NetCDF file for each series. With no folder it keeps nothing."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self.folder = None if folder is None else Path(folder)
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)

    def _path(self, name: Hashable) -> Path:
        readable = re.sub(r"\W+", "_", str(name), flags=re.ASCII)[:40]
        return Path(self.folder or "", f"{readable}-{short_digest(str(name))[:8]}.nc")

    def key(self, name: Hashable) -> str | None:
        """Return the fingerprint of the series' fit, if there is one."""
        if self.folder is None:
            return None
        try:
            with xr.open_dataset(self._path(name), engine="h5netcdf") as root:
                return root.attrs.get("fingerprint")
        except OSError:  # absent or damaged
            return None

    def read(self, name: Hashable) -> xr.DataTree:
        """Return the series' fit."""
        return rezoned(xr.load_datatree(self._path(name), engine="h5netcdf"))

    def write(self, name: Hashable, fit: xr.DataTree) -> None:
        """Store a fit. One of format 1 may have been right after all, so it is only renamed."""
        if self.folder is None:
            return
        path = self._path(name)
        partial = path.with_suffix(".partial")  # a kill leaves either the whole file or none
        fit.to_netcdf(partial, engine="h5netcdf")
        if is_of_format_1(self.key(name)):
            spares = (path.with_suffix(f".earlier-{i}.nc") for i in count(1))
            path.rename(next(spare for spare in spares if not spare.exists()))
        partial.replace(path)
