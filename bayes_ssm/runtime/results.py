"""What every result has in common: its version stamp, a form that NetCDF holds, and its log."""

import json
import logging
from collections.abc import Hashable, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

__version__ = version("bayes-ssm")

# The version of the stored names that docs/results.md lists.
FORMAT = 1

# Like PyMC, we report a fit's troubles through logging and keep them in the result.
log = logging.getLogger("bayes_ssm")

CONVERGED = "converged"
# The best that a search can say when its objective is itself an estimate.
WITHIN_NOISE = "within Monte Carlo noise"

# xarray reads times as nanoseconds from the first one, which overflow after 292 years.
_LONG_SPAN = np.timedelta64(290 * 365, "D")


class ZonedIndex(PandasIndex):
    """Selects and converts to pandas in local time, but has values in UTC, which NetCDF holds."""

    def create_variables(
        self, variables: Mapping[Hashable, xr.Variable] | None = None
    ) -> dict[Hashable, xr.Variable]:
        dates = self.index
        if getattr(dates, "tz", None) is not None:
            dates = dates.tz_convert(None)
        return PandasIndex(dates, self.dim).create_variables(variables)


class ZonedTree(xr.DataTree):
    """A fit with times in a zone. The groups that PyMC adds to it are made storable when saved."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        return xr.DataTree.to_netcdf(stamped(self), *args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        return xr.DataTree.to_zarr(stamped(self), *args, **kwargs)


def rezoned(tree: xr.DataTree) -> xr.DataTree:
    """Return a fit that was read from a file with its times in their zone again."""
    groups = {path: node.to_dataset(inherit=False) for path, node in tree.subtree_with_keys}
    is_zoned = False
    for path, group in groups.items():
        for dim, index in list(group.indexes.items()):
            if zone := group[dim].attrs.get("time_zone"):
                try:
                    local = index.tz_localize("UTC").tz_convert(zone)
                except (KeyError, ValueError):  # such as a zone of dateutil, stored as its repr
                    log.warning("The time zone %s is unknown, so the times are in UTC.", zone)
                    local = index.tz_localize("UTC")
                group = group.drop_vars(dim).assign_coords(_storable_dates(str(dim), local))
                groups[path], is_zoned = group, True
    return ZonedTree.from_dict(groups, name=tree.name) if is_zoned else tree


def stamped[T: (xr.DataTree, xr.Dataset, xr.DataArray)](result: T) -> T:
    """Return a result with the package's version, in a form that ``to_netcdf`` can write."""
    if isinstance(result, xr.DataTree):
        groups = result.subtree_with_keys
        stored = {path: stamped(node.to_dataset(inherit=False)) for path, node in groups}
        indexes = (index for group in stored.values() for index in group.xindexes.values())
        is_zoned = any(isinstance(index, ZonedIndex) for index in indexes)
        return (ZonedTree if is_zoned else xr.DataTree).from_dict(stored, name=result.name)
    for dim, index in list(result.indexes.items()):
        labels = _storable_labels(str(dim), index) if dim in result.dims else None
        if labels is not None:
            for key, value in result[dim].attrs.items():
                labels.variables[dim].attrs.setdefault(key, value)
            result = result.drop_vars(result.xindexes.get_all_coords(dim)).assign_coords(labels)
    if isinstance(result, xr.Dataset):
        for name, values in result.data_vars.variables.items():
            if values.dtype == object and all(isinstance(x, str | None) for x in values.data.flat):
                text = np.where(pd.isna(values.data), "", values.data)  # nutpie's messages
                result = result.assign({name: values.copy(data=text)})
    attrs = {name: _storable_attribute(value) for name, value in result.attrs.items()}
    return result.assign_attrs(attrs, bayes_ssm_version=__version__, bayes_ssm_format=FORMAT)


def _storable_attribute(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        return int(value)
    if value is None or isinstance(value, dict):
        return json.dumps(value, default=str)
    return str(value) if isinstance(value, str) else value


def _storable_labels(dim: str, index: pd.Index) -> xr.Coordinates | None:
    """Return the labels as numbers, text or dates, or None if they can stay as they are."""
    if isinstance(index, pd.DatetimeIndex):
        return _storable_dates(dim, index)
    if isinstance(index, pd.PeriodIndex):
        return _storable_dates(dim, index.to_timestamp(), period=index.freqstr)
    is_plain = isinstance(index.dtype, np.dtype) and index.dtype != object
    if is_plain or index.inferred_type in ("string", "empty"):
        return None
    plain = pd.Index(index.tolist(), tupleize_cols=False)
    if plain.inferred_type in ("date", "datetime", "datetime64"):
        if not isinstance(plain, pd.DatetimeIndex):  # days, distant times, or several offsets
            if getattr(plain[0], "tzinfo", None) is None:
                plain = pd.DatetimeIndex(np.array(plain.tolist(), "datetime64[us]"))
            else:
                plain = pd.to_datetime(plain, utc=True)
        return _storable_dates(dim, plain) or xr.Coordinates({dim: plain})
    is_numeric = plain.dtype.kind in "biufm"
    return xr.Coordinates({dim: plain.to_numpy() if is_numeric else list(map(str, plain))})


def _storable_dates(dim: str, dates: pd.DatetimeIndex, **attrs: str) -> xr.Coordinates | None:
    instants = dates.to_numpy("datetime64[us]")
    is_long = len(dates) > 0 and instants.max() - instants.min() > _LONG_SPAN
    if dates.tz is not None:
        attrs["time_zone"] = str(dates.tz)
    if not (attrs or is_long):
        return None
    kind = PandasIndex if dates.tz is None else ZonedIndex
    index = kind(dates.rename(dim), dim)
    labels = xr.Coordinates(index.create_variables(), {dim: index})
    labels.variables[dim].attrs.update(attrs)
    if is_long:
        unit = "microseconds" if dates.microsecond.any() else "seconds"
        labels.variables[dim].encoding.update(units=f"{unit} since 1970-01-01", dtype="int64")
    return labels
