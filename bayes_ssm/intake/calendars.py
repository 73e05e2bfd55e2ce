"""Turn a column of months, quarters, halves, weeks or years into times.

The column decides what one label cannot: whether 2011-12 is a month or a fiscal year, 202408 a
month or a week, and Jan-23 a month or a day. Each period is labelled by its first day.
"""

import re

import numpy as np
import pandas as pd

from bayes_ssm.kernels.arrays import Indices
from bayes_ssm.runtime.results import log

from .cells import stray_row
from .periods import Period, read_period
from .words import PARTS, WEEK_OR, unmarked

# Years of two digits end no later than this.
_LAST_YEAR = 2045
_DAY = np.timedelta64(1, "D")
_NAMES = {1: "year", 2: "half-year", 4: "quarter", 12: "month", 52: "week"}
_ISO_MONTH = re.compile(r"\d{4}-\d\d")


def from_periods(texts: list[str], argument: str, weekly: bool = False) -> pd.Index | None:
    """Return dates or whole years, or None if the labels are no periods that can be put in order.

    ``weekly`` says that a number beside a year counts weeks.
    """
    if all(map(is_pair, texts)):
        return from_pairs(texts)
    periods = _read_all(texts, argument)
    if periods is None:
        return None
    years, numbers = np.array([period[:2] for period in periods]).T
    units = {period.unit for period in periods}
    if units <= {"", "year"} and _are_split_years(periods, texts):
        return pd.Index(with_century(years))
    if units == {"name"} and years.max() < 100:
        has_padding = all(re.search(r"\d\d", text) for text in texts)
        if not (has_padding and _are_years_of(numbers, years)):
            return None
    years = with_century(years)
    counts = {unit: _count(unit, years, numbers, weekly) for unit in units}
    if len(set(counts.values())) > 1:
        shown = {
            _NAMES.get(counts[x.unit], "period"): t for x, t in zip(periods, texts, strict=True)
        }
        kinds = " and ".join(f"{name}s, such as {text!r}" for name, text in shown.items())
        raise ValueError(f"{argument}'s times mix {kinds}: keep the rows of one kind")
    count = counts[periods[0].unit]
    if units == {""} and count in (2, 4):
        count = 12 if _ISO_MONTH.fullmatch(texts[0]) else count
        _notice_short_count(texts[0], numbers.max(), count, argument)
    if count == 1:
        return pd.Index(years)
    times = _starts(years, numbers, count, texts, argument)
    if times is None and (np.diff(100 * years + numbers) <= 0).any():
        raise _no_calendar(texts, numbers, argument)
    if times is not None and any(period.is_fiscal for period in periods):
        log.warning(
            "%s's times are parts of fiscal years, such as %r. They are dated as if each year "
            "began in January: give real dates if other data must match them.",
            *(argument, texts[0]),
        )
    return times


def from_codes(index: pd.Index, argument: str, weekly: bool = False) -> pd.Index:
    """Read 202401, 20241, 2024.01 and 1.2024 as periods: as numbers they leap at each new year."""
    values = index.to_numpy(float)
    if not np.isfinite(values).all():
        return index
    if index.dtype.kind in "iu" or (values % 1 == 0).all():
        splits = [np.divmod(values, 100), np.divmod(values, 10)]
    else:
        whole, fraction = np.divmod(values, 1)
        splits = [(whole, 10 * fraction), (whole, 100 * fraction), (10_000 * fraction, whole)]
    for position, split in enumerate(splits):
        rounded = np.rint(split)
        if not (1800 <= rounded[0].min() <= rounded[0].max() < 2200):
            continue
        years, numbers = rounded.astype(np.int64)
        if abs(rounded - split).max() > 1e-6 or numbers.max() > 53:
            continue
        count = _count("", years, numbers, weekly)
        is_six_digits = position == 0 and values.min() > 100_000
        if is_six_digits:  # 200000, 200001, ... is a plain count, but 202300 may be a week
            is_period = numbers.min() > 0 or (_wraps(years, numbers) and numbers.max() > 51)
        else:
            is_count = numbers.min() > 0 and numbers.max() in (2, 4, 12, 52, 53)
            is_period = is_count and _wraps(years, numbers)
        if not is_period:
            continue
        texts = list(map(str, index))
        if count in (2, 4):
            _notice_short_count(texts[0], count, count, argument)
        times = _starts(years, numbers, count, texts, argument)
        if times is None:
            raise _no_calendar(texts, numbers, argument)
        return times.rename(index.name)
    return index


def with_century(years: Indices) -> Indices:
    """Complete years of two digits, so that they lie close together and end by `_LAST_YEAR`."""
    short = years < 100
    if not short.any():
        return years
    distinct = np.unique(years % 100)
    last = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
    end = _LAST_YEAR - (_LAST_YEAR - last) % 100
    return np.where(short, end - (last - years) % 100, years)


def _read_all(texts: list[str], argument: str) -> list[Period] | None:
    """Read every label if most of the first ones are periods, and name one that is not."""
    first = [read_period(text) for text in texts[:50]]
    if 2 * first.count(None) >= len(first):
        return None
    periods = [read_period(text) for text in texts]
    good = np.array([period is not None for period in periods])
    if not good.all():
        row = int(good.argmin())
        raise ValueError(
            f"{argument} has the time {texts[row]!r} in row {row}, which is not a date like the "
            f"others. {stray_row(row, good) or 'Correct it, or drop the row'}"
        )
    return [period for period in periods if period is not None]


def _are_split_years(periods: list[Period], texts: list[str]) -> bool:
    """Say whether each number is the next year, as in 2010/11 and 2011/12."""
    split = [period for period in periods if period.unit == ""]
    if not split or any(x.is_fiscal or x.number != (x.year + 1) % 100 for x in split):
        return False
    is_year_first = all(re.match(r"\D*\d{4}|fy", unmarked(text)) for text in texts)
    return is_year_first and (len(set(periods)) > 1 or not 1 <= split[0].number <= 12)


def is_pair(text: str) -> bool:
    """Say whether a label is two pairs of digits, like 01/23."""
    return re.fullmatch(r"[0-9]{2}[-/][0-9]{2}", text) is not None


def from_pairs(texts: list[str]) -> pd.Index | None:
    """Read 22/23 as a year, and 01/23 or 23-01 as a month if only one reading fits."""
    left, right = np.array([(int(text[:2]), int(text[3:])) for text in texts]).T
    if len(set(texts)) > 2 and ((right - left) % 100 == 1).all():
        return pd.Index(with_century(left))
    readings = [(a, b) for a, b in ((left, right), (right, left)) if 1 <= a.min() <= a.max() <= 12]
    if len(readings) != 1 or not _are_years_of(*readings[0]):
        return None
    months, years = readings[0]
    return _months(12 * with_century(years) + months - 1)


def _are_years_of(months: Indices, numbers: Indices) -> bool:
    """Say whether the numbers beside months are years: as days they would be less regular."""
    if numbers.min() == 0 or numbers.max() > 31:
        return True
    if numbers.min() == numbers.max():  # Dec-01, Jan-01, Feb-01 runs through a new year
        steps = np.diff(months)
        return not (len(set(steps % 12)) == 1 and len(set(steps)) == 2)
    if np.diff(np.unique(numbers)).max() > 1:
        return False

    def regularity(places: Indices) -> float:
        counts = np.unique(np.diff(np.unique(places)), return_counts=True)[1]
        return counts.max() / counts.sum() if len(counts) else 0.0

    as_days = (
        _months(12 * year + months - 1).to_numpy("M8[D]").astype(np.int64) + numbers
        for year in (2023, 2024)  # a common year and a leap year
    )
    return regularity(12 * numbers + months) > max(map(regularity, as_days))


def _wraps(years: Indices, numbers: Indices) -> bool:
    """Say whether the numbers count up by one to their highest, and start again in a new year."""
    highest = int(numbers.max())
    ends, starts = years[numbers >= min(highest, 52)], years[numbers == 1]
    return bool(np.isin(ends + 1, starts).any() and (highest > 4 or len(set(numbers)) == highest))


def _count(unit: str, years: Indices, numbers: Indices, weekly: bool) -> int:
    """Return how many of the periods make a year."""
    highest = int(numbers.max())
    if unit in WEEK_OR:
        is_short = highest <= WEEK_OR[unit] and not weekly
        return WEEK_OR[unit] if is_short and (unit != "kw" or _wraps(years, numbers)) else 52
    if unit:
        return {"year": 1, "name": 12}.get(unit) or PARTS[unit]
    if highest in (2, 4, 13) and _wraps(years, numbers):
        return highest
    is_slip = len(set(years)) > 1 and 10 * (numbers > 12).sum() < len(numbers)
    return 12 if (highest <= 12 or is_slip) and not weekly else 52


def _notice_short_count(example: str, highest: int, count: int, argument: str) -> None:
    other = _NAMES[highest if count == 12 else 12]
    log.warning(
        "%s's times, such as %r, count to %d in each year, and were read as %ss. If they are %ss, "
        "give dates instead.",
        *(argument, example, highest, _NAMES[count], other),
    )


def _months(counted: Indices) -> pd.DatetimeIndex:
    """Return the first days of months that are counted from January of the year 0."""
    return _dates((counted - 12 * 1970).astype("M8[M]"))


def _dates(days: np.ndarray) -> pd.DatetimeIndex:
    """Return dates in the unit that pandas gives to text, if they fit in it."""
    dates = pd.DatetimeIndex(days.astype("M8[us]"))
    return dates.as_unit(pd.to_datetime(["2000-01"]).unit) if dates.year.min() > 1677 else dates


def _starts(
    years: Indices, numbers: Indices, count: int, texts: list[str], argument: str
) -> pd.DatetimeIndex | None:
    """Return each period's first day, or None if no calendar has such periods."""
    if count == 13:
        return None
    bad = numbers > 53 if count == 52 else (numbers < 1) | (numbers > count)
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"{argument} has the time {texts[row]!r} in row {row}, which is not a date: a year "
            f"has no {_NAMES[count]} {numbers[row]}. Correct it, or drop the row"
        )
    if count != 52:
        return _months(12 * years + (numbers - 1) * (12 // count))
    # Week 1 holds 4 January. It starts on Monday in ISO 8601, and on Sunday in US health data.
    fourth = (np.array([years, years + 1]) - 1970).astype("M8[Y]").astype("M8[D]") + 3 * _DAY
    for weekday in ("Mon", "Sun"):
        first, following = np.busday_offset(fourth, 0, "backward", weekmask=weekday)
        days = first + 7 * (numbers - 1) * _DAY
        if numbers.min() > 0 and (days < following).all():
            return _dates(days)
    return None


def _no_calendar(texts: list[str], numbers: Indices, argument: str) -> ValueError:
    example = texts[numbers.argmin() if numbers.min() == 0 else numbers.argmax()]
    return ValueError(
        f"{argument}'s times, such as {example!r}, count periods that are neither months nor ISO "
        "weeks: a year may have 13, or a week may be split at the new year. Give the first day of "
        f"each period or, with the rows in the order of time, give {argument}.to_numpy()"
    )
