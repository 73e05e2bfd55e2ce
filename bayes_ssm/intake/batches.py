"""Read several records, of any lengths, into one padded array."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_ssm.aliases import Record, Records
from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.runtime.results import log

from . import Series, as_pandas, read_regressors, read_series
from .long_tables import Columns, split_long
from .suspects import notice_time_column


@dataclass(frozen=True, eq=False)
class Batch:
    """Records by name. Each takes up the rows ``spans[i]`` of ``index``, which covers them all."""

    members: dict[Hashable, Series]
    index: pd.Index
    spans: Indices

    @property
    def first(self) -> Series:
        """A record whose columns stand for all."""
        return next(iter(self.members.values()))

    def padded(self, fill: float = np.nan) -> Array:
        """Return the values as (series, time, column)."""
        values = np.full((len(self.spans), len(self.index), len(self.first.columns)), fill)
        for i, member in enumerate(self.members.values()):
            start, stop = self.spans[i]
            values[i, start:stop] = member.values
        return values

    def joined(self) -> Series:
        """Return the records one after another."""
        values = np.concatenate([member.values for member in self.members.values()])
        return Series(values, pd.RangeIndex(len(values)), self.first.columns, self.first.is_vector)


def openings(spans: Indices) -> Mask:
    """Mark the first row of each record, when they come one after another."""
    return np.concatenate([np.arange(stop - start) == 0 for start, stop in spans])


def is_batch(data: object, width: int | None = None) -> bool:
    """Tell a dict or a list of records from one record, whose rows may have a known ``width``."""
    if isinstance(data, Batch | Mapping):
        return True
    if not isinstance(data, list | tuple) or not all(hasattr(x, "__len__") for x in data):
        return False
    if any(isinstance(x, str) or getattr(x, "ndim", 1) == 0 for x in data) or not data:
        return False
    lengths = {len(item) for item in data}
    if any(not isinstance(x, list | tuple | np.ndarray) or np.ndim(x) > 1 for x in data):
        return True
    if len(lengths) > 1:
        return True
    (length,) = lengths
    return len(data) < length if width is None else length != width


def by_name(data: Records, argument: str, columns: Columns | None = None) -> dict[Hashable, Record]:
    """Return the items of a dict or a list, the series of a long table, or a table's columns."""
    items: dict[Hashable, Record]
    is_table = columns is not None or not isinstance(data, Mapping | list | tuple)
    if is_table and (long := split_long(data, argument, columns)) is not None:
        items = {name: _trimmed(x) if x.ndim == 1 else x for name, x in long.items()}
    elif isinstance(data, Mapping):
        items = dict(data.items())
    elif isinstance(data, list | tuple):
        items = dict(enumerate(data))
    else:
        table = as_pandas(data, argument)
        if np.ndim(table) != 2:
            raise ValueError(f"{argument} must be a dict, a list or a table of series")
        table = pd.DataFrame(table)
        if not table.columns.is_unique:
            raise ValueError(f"{argument} has columns with the same name")
        notice_time_column(table.items(), argument)
        items = {name: _trimmed(column) for name, column in table.items()}
    if not items:
        raise ValueError(f"{argument} holds no series")
    return items


def _trimmed(column: pd.Series) -> pd.Series:
    """Drop the gaps before a table's column begins."""
    in_order = column.index.is_monotonic_increasing
    return column.iloc[int(column.notna().argmax()) :] if in_order and len(column) else column


def _with_columns(member: Series, first: Series, argument: str) -> Series:
    """Put a record's columns in the order of the first record's."""
    if set(member.columns) == set(first.columns):
        order = [member.columns.index(name) for name in first.columns]
    elif len(member.columns) == len(first.columns) == 1:
        order = [0]
    else:
        raise ValueError(
            f"{argument} has the columns {list(member.columns)}, but the first series has "
            f"{list(first.columns)}"
        )
    values = np.ascontiguousarray(member.values[:, order])
    return replace(member, values=values, columns=first.columns, is_vector=first.is_vector)


def _read_members[T](
    items: Mapping[Hashable, T], argument: str, read: Callable[[Hashable, T], Series]
) -> dict[Hashable, Series]:
    members: dict[Hashable, Series] = {}
    for name, item in items.items():
        try:
            member = read(name, item)
        except ValueError as error:
            raise ValueError(f"in the series {name!r}, {error}") from None
        first = next(iter(members.values()), member)
        members[name] = _with_columns(member, first, f"{argument}[{name!r}]")
    return members


def read_batch(data: Records | Batch, argument: str, *, columns: Columns | None = None) -> Batch:
    """Read observations. Records align on their times, or else all start at position 0.

    ``columns`` names the id, the time and the value of a long table.
    """
    if isinstance(data, Batch):
        return data
    members = _read_members(
        by_name(data, argument, columns), argument, lambda _, x: read_series(x, argument)
    )
    is_mixed = len({isinstance(name, str) for name in members}) > 1
    if is_mixed or any(isinstance(name, tuple) for name in members):  # neither makes a coordinate
        members = {str(name): member for name, member in members.items()}
    indexes = [member.index for member in members.values()]
    if len({index.dtype.kind for index in indexes}) == 1:
        index = indexes[0]
        for own in indexes[1:]:
            if not index.equals(own):
                index = index.union(own)
        spans = np.array([index.get_indexer(own[[0, -1]]) + np.array([0, 1]) for own in indexes])
        if np.array_equal(np.diff(spans)[:, 0], list(map(len, indexes))):
            return Batch(members, index, spans)
    log.warning("The series of %s share no grid of times, so positions label them.", argument)
    spans = np.array([(0, len(index)) for index in indexes])
    return Batch(members, pd.RangeIndex(spans.max()), spans)


def read_batch_inputs(data: Records | Batch, argument: str, like: Batch) -> Batch:
    """Read the inputs of each record of ``like``."""
    if isinstance(data, Batch):
        return data
    if isinstance(data, list | tuple) and len(data) == len(like.members):
        data = dict(zip(like.members, data, strict=True))
    if not isinstance(data, Mapping):
        raise ValueError(
            f"there are {len(like.members)} series, so {argument} must be one for each"
        )
    data = {name if name in like.members else str(name): item for name, item in data.items()}
    if missing := [name for name in like.members if name not in data]:
        raise ValueError(f"{argument} lacks the series {missing}")
    inputs = by_name(data, argument)
    members = _read_members(
        like.members, argument, lambda name, y: read_regressors(inputs[name], argument, y)
    )
    return Batch(members, like.index, like.spans)
