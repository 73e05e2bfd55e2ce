"""Split a long table, which has a row for each series and time, into its series."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from bayes_ssm.aliases import Records
from bayes_ssm.runtime.results import log

from .cells import tidy
from .containers import as_given
from .dates import are_years, holds_dates, read_times
from .layouts import NIXTLA, find_layout
from .times import show

# The id, the time and the value. The id and the value may each be a list of columns.
type Columns = Sequence[Hashable | list[Hashable]]


def split_long(
    data: Records, argument: str, columns: Columns | None
) -> dict[Hashable, pd.Series | pd.DataFrame] | None:
    """Return each series in the order of time, or None if the data are no long table."""
    given = as_given(data, argument)
    if isinstance(given, np.ndarray) and given.ndim == 2:
        given = pd.DataFrame(given)
    if not isinstance(given, pd.Series | pd.DataFrame):
        if columns is not None:
            raise ValueError(f"columns= is for a long table, but {argument} is no table")
        return None
    table = _with_index_as_columns(given)
    if columns is None:
        columns = find_layout(table, argument) if table.columns.is_unique else None
        if columns is None:
            _notice_times_across(given, argument)
            return None
        if tuple(columns) == NIXTLA and (rest := [x for x in table if x not in NIXTLA]):
            log.warning("%s's columns %s are left out: see columns=.", argument, rest)
    ids, time, value = _read_columns(columns, table, argument)
    is_blank = table[[*ids, time]].isna().to_numpy()
    kept = ~(is_blank.all(axis=1) & pd.DataFrame(table[value]).isna().all(axis=1).to_numpy())
    if (is_blank.any(axis=1) & kept).any():
        row = int((is_blank.any(axis=1) & kept).argmax())
        name = [*ids, time][is_blank[row].argmax()]
        raise ValueError(
            f"{argument} has no {name!r} in row {row}. Fill it in (ffill, after merged cells) or, "
            "if the row is a total, drop it"
        )
    table = table[kept]
    values = table[value].set_axis(_read_times(table[time], argument))
    keys = [_read_ids(table[name]) for name in ids]
    codes, names = pd.factorize(pd.Series(keys[0] if len(ids) == 1 else zip(*keys, strict=True)))
    groups = pd.Series(codes).groupby(codes).indices
    return {
        name: _in_order(values.iloc[groups[code]], name, argument)
        for code, name in enumerate(names.tolist())
    }


def _with_index_as_columns(data: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """Make columns of the index's levels, unless they are row numbers or columns already."""
    table, index = pd.DataFrame(data), data.index
    if isinstance(table.columns, pd.MultiIndex):
        table = table.set_axis(table.columns.to_flat_index(), axis=1)
    levels = {}
    for i, name in enumerate(index.names):
        level = index.get_level_values(i)
        is_numbering = index.nlevels == 1 and name is None and level.dtype.kind in "iu"
        if name not in table and not (is_numbering and not are_years(level)):
            levels[f"level_{i}" if name is None else name] = level
    return pd.concat([pd.DataFrame(levels), table.reset_index(drop=True)], axis=1)


def _read_columns(
    columns: Columns, table: pd.DataFrame, argument: str
) -> tuple[list[Hashable], Hashable, Hashable | list[Hashable]]:
    if not isinstance(columns, list | tuple) or len(columns) != 3:
        raise ValueError(f"columns must name the id, the time and the value, not {columns!r}")
    key, time, value = columns
    if isinstance(time, list):
        raise ValueError(f"columns must name one column of times: make dates of {time} first")
    ids, values = (x if isinstance(x, list) else [x] for x in (key, value))
    named, present = [*ids, time, *values], list(table.columns)
    if missing := [name for name in named if present.count(name) != 1]:
        raise ValueError(f"columns names {missing}, but {argument} has the columns {present}")
    if len(set(named)) < len(named) or not ids or not values:
        raise ValueError(f"columns must name three different things, not {columns!r}")
    return ids, time, value


def _read_ids(column: pd.Series) -> list[Hashable]:
    """Return each row's id. Text that differs only in its spaces is one id."""
    codes, distinct = pd.factorize(column)
    ids = [" ".join(tidy(x).split()) if isinstance(x, str) else x for x in distinct.tolist()]
    return [ids[code] for code in codes]


def _read_times(column: pd.Series, argument: str) -> pd.Index:
    """Read the times of all the series together, so that each is read in the same way."""
    codes, distinct = pd.factorize(column)
    try:
        times = read_times(distinct, argument)
    except ValueError:
        read_times(pd.Index(column), argument)  # the same fault, in the table's own row
        raise
    return times[codes].rename(str(column.name))


def _in_order[T: (pd.Series, pd.DataFrame)](rows: T, name: Hashable, argument: str) -> T:
    if not rows.index.is_unique:
        raise ValueError(
            f"{argument} has several rows for the series {name!r} at the time "
            f"{show(rows.index[rows.index.duplicated()][0])}. Combine them or, if more columns "
            "tell the series apart, give columns=([id, other_id], time, value)"
        )
    is_labels = rows.index.dtype.kind == "O" and not isinstance(rows.index, pd.PeriodIndex)
    return rows if is_labels else rows.sort_index()


def _notice_times_across(data: pd.Series | pd.DataFrame, argument: str) -> None:
    """Warn of a table with a column for each time, as agencies publish them."""
    if not isinstance(data, pd.DataFrame) or data.columns.nlevels > 1 or holds_dates(data.index):
        return
    years = pd.to_numeric(data.columns.astype(str), errors="coerce")
    is_yearly = 2 * np.sum((years >= 1800) & (years <= 2200)) > len(years) > 2
    if is_yearly or holds_dates(data.columns):
        log.warning(
            "%s's column names look like times, but each column is taken as a series. If time "
            "runs along the rows, transpose the table.",
            argument,
        )
