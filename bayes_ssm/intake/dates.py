"""Read the labels of rows as dates, durations or numbers, where that is what they are."""

import re
from datetime import date

import numpy as np
import pandas as pd

from .cells import is_gap, is_plain_number, stray_row, tidy

_CLOCK = r"([ T]+\d{1,2}:\d\d.*)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR_FIRST = re.compile(r"\d{4}([-/]\d\d?|([-/.]\d\d?){2})" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)" + _CLOCK)
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])", re.IGNORECASE)
_SPELLED = re.compile(
    rf"(?=.*\d{{4}})([a-z]+,? )?([\d]+[-/. ]+)?{_MONTH}[-/.,\d ]+" + _CLOCK, re.IGNORECASE
)
_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?) ?(Z|UTC|[+-]\d\d(:?\d\d)?)$")
_FIX = "Convert the times with pd.to_datetime(..., format=)"


def _is_date(cell: object) -> bool:
    if isinstance(cell, str):
        text = tidy(cell)
        return any(x.fullmatch(text) for x in (_YEAR_FIRST, _YEAR_LAST, _QUARTER, _SPELLED))
    return isinstance(cell, date | np.datetime64 | pd.Period)


def holds_dates(column: pd.Series | pd.Index) -> bool:
    """Say whether a column is of dates: by its type, or else by most of its first cells."""
    if column.dtype.kind in "Mbiufcm":
        return column.dtype.kind == "M"
    flags = [_is_date(cell) for cell in column.dropna().array[:50] if not is_gap(cell)]
    return 2 * sum(flags) > len(flags)


def are_years(index: pd.Index) -> bool:
    """Say whether whole numbers could be calendar years."""
    return index.dtype.kind in "iu" and index.min() >= 1000 and index.max() <= 2200


def are_row_numbers(index: pd.Index) -> bool:
    """Say whether an index may be just what pandas numbered the rows of a table with."""
    return index.dtype.kind in "iu" and index.name is None and not are_years(index)


def read_times(index: pd.Index, argument: str) -> pd.Index:
    """Return an index in a NumPy type, or of periods. Labels that are no times stay as they are."""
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
        index = _from_objects(index, argument).rename(index.name)
    return _from_digits(index) if index.dtype.kind in "iu" else index


def _from_digits(index: pd.Index) -> pd.Index:
    """Read 202401 and 20240131 as dates: as numbers they would leap at each new year."""
    for scale, layout in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if index.min() >= 1800 * scale and index.max() < 2200 * scale:
            dates = pd.to_datetime(index.astype(str), format=layout, errors="coerce")
            if not dates.hasnans and (dates.strftime(layout) == index.astype(str)).all():
                return dates
    return index


def _from_objects(index: pd.Index, argument: str) -> pd.Index:
    if index.inferred_type in ("period", "timedelta", "integer", "floating", "mixed-integer-float"):
        return pd.Index(index.tolist())
    texts = [tidy(str(cell)) for cell in index]
    if holds_dates(index):
        _require(np.array([_is_date(cell) for cell in index]), texts, argument, "date")
        return _from_text(texts, argument)
    numeric = np.array([is_plain_number(text) for text in texts])
    if 2 * numeric.sum() > len(numeric):
        _require(numeric, texts, argument, "number")
        return pd.Index(pd.to_numeric(texts))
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


def _from_text(texts: list[str], argument: str) -> pd.Index:
    spelled = [_QUARTER.sub(lambda x: f"{x[1]}-{3 * int(x[2]) - 2:02}", text) for text in texts]
    spelled = _put_year_first(spelled, argument)

    def parse(cells: list[str]) -> pd.DatetimeIndex:
        times = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        if times.hasnans:
            times = pd.to_datetime(cells, format="mixed", errors="coerce", utc=True)
        if times.hasnans:
            row = times.isna().argmax()
            raise ValueError(
                f"{argument} has the time {texts[row]!r} in row {row}, which is not a date. {_FIX}"
            )
        return times

    local = parse([_OFFSET.sub(r"\1", text) for text in spelled]).tz_localize(None)
    if not any(_OFFSET.search(text) for text in spelled):
        return local
    # Offsets name no zone. Days that follow the local clock are even only on that clock.
    universal = parse(spelled)
    changes = (local - universal.tz_localize(None)).nunique() > 1
    return local if changes and (local - local.normalize()).nunique() == 1 else universal


def _put_year_first(texts: list[str], argument: str) -> list[str]:
    """Respell 31/01/2024 and 01/31/2024, if some number above 12 shows which is the day."""
    found = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]
    if not found:
        return texts
    if short := [x[0] for x in found if len(x[3]) == 2]:
        raise ValueError(f"{argument} has the date {short[0]!r}, whose year is ambiguous. {_FIX}")
    day_first = [x[0] for x in found if int(x[1]) > 12]
    month_first = [x[0] for x in found if int(x[2]) > 12]
    if day_first and month_first:
        raise ValueError(
            f"{argument} has dates with the day first, {day_first[0]!r}, and with the month "
            f"first, {month_first[0]!r}"
        )
    unclear = [x[0] for x in found if int(x[1]) != int(x[2])]
    if unclear and not (day_first or month_first):
        raise ValueError(
            f"{argument} has the date {unclear[0]!r}, which is ambiguous: the day or the month may "
            f"come first. {_FIX}"
        )
    month, day = (2, 1) if day_first else (1, 2)
    respelled = {x[0]: f"{x[3]}-{x[month]:0>2}-{x[day]:0>2}{x[4] or ''}" for x in found}
    return [respelled.get(text, text) for text in texts]
