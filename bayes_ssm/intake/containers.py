"""Bring every labelled container to pandas, with the times as its index."""

import os
from collections.abc import Iterator, Mapping, Set
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ssm.aliases import Record

from .cells import is_gap
from .dates import holds_dates, read_times
from .suspects import refuse_split_numbers

if TYPE_CHECKING:
    import polars as pl


def as_pandas(data: Record, argument: str, like: pd.Index | None = None) -> Any:
    """Return labelled data as a Series or a DataFrame, and lists and arrays as they are.

    A table's only column of dates becomes its index. Rows without times get a ``RangeIndex``.
    ``like`` is as for `read_times`.
    """
    data = as_given(data, argument)
    if isinstance(data, pd.DataFrame):
        data = _index_by_date(data, argument)
    if not isinstance(data, pd.Series | pd.DataFrame):
        return data
    if not isinstance(data.index, pd.MultiIndex) and data.index.isna().any():
        untimed = data.index.isna()
        empty = pd.DataFrame(data[untimed]).map(is_gap).all(axis=1).to_numpy()
        if empty.all():  # blank lines of a spreadsheet
            data = data[~untimed]
    return data.set_axis(read_times(data.index, argument, like))


def as_given(data: Record, argument: str) -> Record:
    """Do as `as_pandas`, but leave the index and the columns of dates as they are."""
    data = _convert(data, argument)
    if isinstance(data, pd.Series | pd.DataFrame):
        refuse_split_numbers(data.index, argument)
    return _without_blank_columns(data) if isinstance(data, pd.DataFrame) else data


def _convert(data: Any, argument: str) -> Record:
    library = type(data).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(data)
    if library == "pyarrow" and hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, xr.DataArray | xr.Dataset):
        return _from_xarray(data, argument)
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            raise ValueError(f"{argument} must map names to equal columns: {error}") from None
    if isinstance(data, str | os.PathLike):
        raise ValueError(
            f"{argument} must hold real numbers, not {data!r}. If that names a file or a column, "
            "give its data"
        )
    if data is None or isinstance(data, Iterator | Set):
        raise ValueError(f"{argument} must be a list, an array or a table, not {data!r}")
    return data


def _from_polars(data: "pl.Series | pl.DataFrame | pl.LazyFrame") -> pd.Series | pd.DataFrame:
    """Convert without polars' own ``to_pandas``, which needs pyarrow."""
    import polars as pl

    data = data.collect() if isinstance(data, pl.LazyFrame) else data
    if isinstance(data, pl.DataFrame):
        return pd.DataFrame({column.name: _from_polars(column) for column in data})
    kind, name = data.dtype, data.name or None
    if isinstance(kind, pl.Enum):
        values = pd.Categorical(data.to_list(), list(kind.categories), ordered=True)
        return pd.Series(values, name=name)
    native = kind.is_float() or kind in (pl.Date, pl.Datetime, pl.Duration)
    column = pd.Series(data.to_numpy() if native else data.to_list(), name=name)
    zone = getattr(kind, "time_zone", None)
    return column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else column


def _from_xarray(data: xr.DataArray | xr.Dataset, argument: str) -> Record:
    if isinstance(data, xr.Dataset):
        if len(data.data_vars) == 1:
            return _from_xarray(next(iter(data.values())), argument)
        if len(data.sizes) != 1:
            raise ValueError(f"{argument} must run over time alone, not over {list(data.sizes)}")
        return pd.DataFrame({name: _from_xarray(x, argument) for name, x in data.items()})
    if data.ndim not in (1, 2):
        return data.values
    dated = [x for x in data.coords.values() if x.ndim == 1 and x.dtype.kind == "M"]
    first = dated[0].dims[0] if dated else data.dims[0]
    if "time" in data.dims:
        first = "time"
    data = data.transpose(first, ...)
    table: pd.Series | pd.DataFrame = data.to_series() if data.ndim == 1 else data.to_pandas()
    if len(dated) == 1 and dated[0].dims == (first,) and first not in data.indexes:
        return table.set_axis(dated[0].to_index())
    return table if first in data.indexes else table.reset_index(drop=True)


def _without_blank_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns that ``read_csv`` makes of a separator at the end of each line."""
    unnamed = np.array([str(name).startswith("Unnamed: ") for name in table.columns])
    return table.loc[:, ~(unnamed & table.isna().all().to_numpy())] if unnamed.any() else table


def _index_by_date(table: pd.DataFrame, argument: str) -> pd.DataFrame:
    kinds = enumerate(table.dtypes)
    dated = [i for i, kind in kinds if kind.kind in "OMU" and holds_dates(table.iloc[:, i])]
    if len(dated) > 1:
        raise ValueError(
            f"{argument} has several columns of dates, {list(table.columns[dated])}: keep the one "
            "that holds the times"
        )
    if not dated:
        return table
    column = table.iloc[:, dated[0]]
    if column.dtype.kind != "M":
        column = column.mask(column.astype(object).map(is_gap).to_numpy(dtype=bool))
    times = pd.Index(column)
    if holds_dates(table.index) and not times.equals(table.index):
        raise ValueError(
            f"{argument} has dates in its index and others in the column {column.name!r}: keep "
            "those that are the times"
        )
    return table.iloc[:, np.arange(table.shape[1]) != dated[0]].set_axis(times)
