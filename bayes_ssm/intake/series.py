"""The record that every model reads its observations, inputs and regressors into."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ssm.aliases import Record
from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.runtime.results import log

from .cells import as_floats
from .containers import as_pandas
from .dates import read_times
from .suspects import check_labels, notice_sum, notice_time_column
from .times import Steps, arrange, as_instants, is_consecutive, locate, no_row, show

# The most states or lags of one kind. A filter step for so many takes seconds.
HIGHEST_ORDER = 10_000
# A label for each row: dates, durations or numbers.
type Times = Sequence[Any] | np.ndarray | pd.Index | pd.Series


@dataclass(frozen=True, eq=False)
class Series:
    """A private copy of a record: ``values`` is (time, column), with NaN for a gap."""

    values: Array
    index: pd.Index
    columns: tuple[str, ...]
    is_vector: bool
    is_indexed: bool = False  # whether the index is the user's own
    rows: Indices | None = None  # if rearranged: the user's row at each time, or -1 for none

    def __len__(self) -> int:
        return len(self.values)


def read_series(
    data: Record, argument: str, steps: Steps = "even", times: Times | None = None
) -> Series:
    """Read observations, which may have gaps. ``argument`` names them in errors.

    Rows are sorted by time. If ``steps`` is ``"even"``, a missing period becomes a gap;
    ``"uneven"`` takes any distinct times, and ``"any"`` repeated ones too. ``times`` replaces the
    index.
    """
    if isinstance(data, Series) and times is None:
        return data
    series = _read_as_given(data, argument)
    if times is not None:
        if np.shape(times) != (len(series),):
            raise ValueError(
                f"times must hold one time for each of the {len(series)} rows of {argument}"
            )
        index = times if isinstance(times, pd.Index | pd.Series | np.ndarray) else list(times)
        index = read_times(pd.Index(index, name="time"), "times")
        series = replace(series, index=index, is_indexed=True)
    check_labels(series.index, argument, is_ordered=steps != "any")
    notice_sum(series.values, series.index, argument)
    if argument == "y" and len(series.columns) > 1:  # among regressors, time is a trend
        notice_time_column(zip(series.columns, series.values.T, strict=True), argument)
    index, rows = arrange(series.index, argument if times is None else "times", steps)
    if np.array_equal(rows, np.arange(len(series))):
        series = replace(series, index=index)
    else:
        values = np.where(rows[:, None] < 0, np.nan, series.values[rows])
        series = replace(series, values=values, index=index, rows=rows)
    refuse(series, np.isinf(series.values), argument, "an infinite value")
    return series


def _read_as_given(data: Record, argument: str, like: pd.Index | None = None) -> Series:
    if isinstance(data, Series):
        return data
    table = as_pandas(data, argument, like)
    values = as_floats(table, argument)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{argument} must have the shape (time,) or (time, columns), not {values.shape}"
        )
    if values.size == 0:
        raise ValueError(f"{argument} is empty")
    is_vector = values.ndim == 1
    values = np.ascontiguousarray(values.reshape(len(values), -1))
    index = pd.RangeIndex(len(values))
    if isinstance(table, pd.Series | pd.DataFrame):
        index = table.index
    is_indexed = isinstance(data, pd.Series | pd.DataFrame) or not counts_from_zero(index)
    return Series(values, index, _column_names(table, argument, values), is_vector, is_indexed)


def counts_from_zero(index: pd.Index) -> bool:
    """Say whether an index is the one that pandas gives to rows without labels."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def read_regressors(data: Record, argument: str, like: Series | None = None) -> Series:
    """Read inputs or regressors, which may have no gaps, for the times of ``like``."""
    if like is None:
        series = read_series(data, argument)
        if series.rows is not None and (series.rows < 0).any():
            raise _skips(series.index[series.rows < 0][0], argument)
    else:
        series = _read_as_given(data, argument, like.index)
        values = series.values[_matching_rows(series, like, argument)]
        series = Series(values, like.index, series.columns, series.is_vector, like.is_indexed)
        refuse(series, np.isinf(values), argument, "an infinite value")
    refuse(series, np.isnan(series.values), argument, "a gap, which only observations may have,")
    return series


def _matching_rows(series: Series, like: Series, argument: str) -> Indices:
    """Match by time if both have times, and else row by row as the user gave them."""
    index = as_instants(series.index)
    rows = np.arange(len(like)) if like.rows is None else like.rows
    given = rows[rows >= 0]
    either_numbered = counts_from_zero(index) or counts_from_zero(like.index)
    both_whole = index.dtype.kind in "iu" and like.index.dtype.kind in "iu"
    if series.is_indexed and like.is_indexed and (both_whole or not either_numbered):
        if len(index) == len(given) == len(rows) and index[rows].equals(like.index):
            return rows
        found = locate(index, like.index, argument)
        absent = found < 0
        if absent.any():
            if (rows[absent] < 0).all():
                raise _skips(like.index[absent][0], argument)
            raise no_row(index, like.index[absent & (rows >= 0)][0], argument)
        return found
    if len(series) == len(given) < len(like):
        raise _skips(like.index[rows < 0][0], argument)
    if len(series) != len(like):
        missing = len(like) - len(given)
        filled = f", of which {missing} are missing periods" if missing else ""
        raise ValueError(
            f"{argument} has {len(series)} rows, but the series has {len(like)}{filled}"
        )
    if index.dtype.kind in "mM" and not is_consecutive(index):
        log.warning(
            "The times of %s are unsorted or skip periods, but the series has none, so its rows "
            "are taken as consecutive steps. Give the series the same index to use the times.",
            argument,
        )
    if len(given) == len(like):
        return rows
    if (np.diff(given) < 0).any():
        raise ValueError(
            f"{argument} has no times, and the series was both sorted and given gaps, so their "
            f"rows cannot be paired: index {argument} by time"
        )
    return np.arange(len(like))


def _skips(time: object, argument: str) -> ValueError:
    return ValueError(
        f"{argument} has no row for the time {show(time)}, a missing period. That is a gap in the "
        f"observations, but {argument} needs a value there: add the row (asfreq, then interpolate "
        "or ffill) or, to take the rows as consecutive steps, give arrays without times"
    )


def read_row(data: ArrayLike | pd.Series, argument: str, gaps: bool = True) -> Array:
    """Read the values of one time."""
    row = as_floats(data, argument)
    if row.ndim > 1 or np.isinf(row).any() or (not gaps and np.isnan(row).any()):
        allowed = "finite numbers or NaN" if gaps else "finite numbers"
        raise ValueError(f"{argument} must be the {allowed} of one time, not {data!r}")
    return np.atleast_1d(row)


def _column_names(data: Record, argument: str, values: Array) -> tuple[str, ...]:
    if isinstance(data, pd.DataFrame):
        names = tuple(map(str, data.columns))
        if len(set(names)) < len(names):
            raise ValueError(f"{argument} has columns with the same name: {names}")
        return names
    if isinstance(data, pd.Series) and data.name is not None:
        return (str(data.name),)
    count = values.shape[1]
    return (argument,) if count == 1 else tuple(f"{argument}{i}" for i in range(count))


def refuse(series: Series, bad: Mask, argument: str, what: str) -> None:
    """Raise an error that gives the position of the first cell marked ``bad``."""
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{argument} has {what} at time {series.index[row]} in column "
            f"{series.columns[column]!r}"
        )


def read_count(value: object, argument: str, least: int = 1) -> int:
    """Check that an argument is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{argument} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def read_order(value: object, argument: str, least: int = 1, most: int = HIGHEST_ORDER) -> int:
    """Do as `read_count` for a number of states or lags, which has an upper limit too."""
    if (order := read_count(value, argument, least)) > most:
        raise ValueError(f"{argument} must be at most {most:,}, not {order:,}")
    return order
