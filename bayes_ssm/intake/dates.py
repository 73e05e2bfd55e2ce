"""Read the labels of rows as dates, durations or numbers, where that is what they are."""

import re
from datetime import date

import numpy as np
import pandas as pd

from .calendars import from_codes, from_pairs, from_periods, is_pair
from .cells import is_gap, is_plain_number, stray_row, tidy
from .days import from_days, is_day
from .periods import read_period
from .words import unmarked


def _is_date(cell: object) -> bool:
    if isinstance(cell, str):
        if is_day(cell):
            return True
        return not is_plain_number(unmarked(cell)) and read_period(cell) is not None
    return isinstance(cell, date | np.datetime64 | pd.Period)


def holds_dates(column: pd.Series | pd.Index) -> bool:
    """Say whether a column is of dates: by its type, or else by most of its first cells."""
    if column.dtype.kind in "Mbiufcm":
        return column.dtype.kind == "M"
    cells = [cell for cell in column.dropna().array[:50] if not is_gap(cell)]
    if 2 * sum(map(_is_date, cells)) > len(cells):
        return True
    # 01/23 alone may be anything, so the whole column must read as months or years.
    if not cells or not all(isinstance(x, str) and is_pair(tidy(x)) for x in cells):
        return False
    texts = [tidy(str(cell)) for cell in column.dropna().unique()]
    return from_pairs([text for text in texts if is_pair(text)]) is not None


def are_years(index: pd.Index) -> bool:
    """Say whether whole numbers could be calendar years."""
    return index.dtype.kind in "iu" and index.min() >= 1000 and index.max() <= 2200


def are_row_numbers(index: pd.Index) -> bool:
    """Say whether an index may be just what pandas numbered the rows of a table with."""
    return index.dtype.kind in "iu" and index.name is None and not are_years(index)


def read_times(index: pd.Index, argument: str, like: pd.Index | None = None) -> pd.Index:
    """Return an index in a NumPy type, or of periods. Labels that are no times stay as they are.

    ``like`` holds the times that these must match. If those are weeks, so is 202401.
    """
    weekly = _are_weeks(like)
    if isinstance(index, pd.MultiIndex):
        varying = [i for i in range(index.nlevels) if index.get_level_values(i).nunique() > 1]
        if len(varying) != 1:
            return index
        index = index.get_level_values(varying[0])
    if isinstance(index, pd.RangeIndex) or not len(index):
        return index
    if not isinstance(index.dtype, np.dtype | pd.DatetimeTZDtype | pd.PeriodDtype):
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    if index.hasnans:
        row = int(index.isna().argmax())
        cause = stray_row(row, index.notna()) or "Give it one, or drop the row"
        raise ValueError(f"{argument} has no time in row {row}. {cause}")
    if index.dtype.kind == "O" and not isinstance(index, pd.PeriodIndex):
        index = _from_objects(index, argument, weekly).rename(index.name)
    return _from_digits(index, argument, weekly) if index.dtype.kind in "iuf" else index


def _are_weeks(times: pd.Index | None) -> bool:
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return False
    return bool(times[-1] - times[-2] == pd.Timedelta(days=7))


def _from_digits(index: pd.Index, argument: str, weekly: bool) -> pd.Index:
    """Read 202401 and 20240131 as dates: as numbers they would leap at each new year."""
    if not (index.min() >= 1800 * 10_000 and index.max() < 2200 * 10_000):
        return from_codes(index, argument, weekly)
    texts = index.astype(str).str.removesuffix(".0")  # a blank row makes floats of them
    dates = pd.to_datetime(texts, format="%Y%m%d", errors="coerce")
    return dates if not dates.hasnans and (dates.strftime("%Y%m%d") == texts).all() else index


def _from_objects(index: pd.Index, argument: str, weekly: bool) -> pd.Index:
    if index.inferred_type in ("period", "timedelta", "integer", "floating", "mixed-integer-float"):
        return pd.Index(index.tolist())
    texts = [tidy(str(cell)) for cell in index]
    numeric = np.array([is_plain_number(text) for text in texts])
    if numeric.all():
        return pd.Index(pd.to_numeric(texts))
    # Months may come with some whole dates among them, which the reader of days takes.
    if not all(map(is_day, texts)) or all(map(read_period, texts)):
        if (periods := from_periods(texts, argument, weekly)) is not None:
            return periods
        if all(map(read_period, texts)):
            return index
    if holds_dates(index):
        _require(np.array([is_day(text) for text in texts]), texts, argument, "date")
        return from_days(texts, argument)
    if 2 * numeric.sum() > len(numeric):
        _require(numeric, texts, argument, "number")
    if all(re.fullmatch(r"\d+:\d\d:\d\d(\.\d+)?|\d+:\d\d", text) for text in texts):
        return pd.to_timedelta([f"{text}:00" if text.count(":") == 1 else text for text in texts])
    return index


def _require(good: np.ndarray, texts: list[str], argument: str, kind: str) -> None:
    if not good.all():
        row = int(good.argmin())
        raise ValueError(
            f"{argument} has the time {texts[row]!r} in row {row}, which is not a {kind}. "
            f"{stray_row(row, good) or 'Correct it, or drop the row'}"
        )
