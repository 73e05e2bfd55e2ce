"""Read text that names a day, perhaps with a time of day."""

import re

import numpy as np
import pandas as pd

from .calendars import with_century
from .cells import tidy
from .words import month_number, tokens

_CLOCK = r"([ T]+\d{1,2}:\d\d.*)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR_FIRST = re.compile(r"\d{4}([-/]\d\d?|([-/.]\d\d?){2})" + _CLOCK)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)" + _CLOCK)
_SPELLED = re.compile(
    rf"(?=.*\d{{4}})([a-z]+,? )?([\d]+[-/. ]+)?{_MONTH}[-/.,\d ]+" + _CLOCK, re.IGNORECASE
)
_OFFSET = re.compile(r"(:\d\d(?:\.\d+)?) ?(Z|UTC|[+-]\d\d(:?\d\d)?)$")
_FIX = "Convert the times with pd.to_datetime(..., format=)"
_WEEK_OF = re.compile(r"^(w/?[ce]|week (of|ending|ended|commencing|beginning|starting)):? ", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? (?=\d+[-/.]\d)", re.I)
_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)(/| - | to )\d{4}-\d\d-\d\d")
_SPACED = re.compile(r"(\d+)\. ?(\d\d?)\. ?(\d+)\.?")
_MARKED = re.compile(r"(\d{4}) ?[M年년] ?(\d\d?) ?[D月월] ?(\d\d?) ?[日일]?")


def is_day(text: str) -> bool:
    """Say whether text is written like a date. That includes 2024-01 and Jan 2024."""
    text = _respelled(tidy(text))
    return _is_known(text) or re.fullmatch(r"'\d\d-\d\d-\d\d" + _CLOCK, text) is not None


def _is_known(text: str) -> bool:
    return any(x.fullmatch(text) for x in (_YEAR_FIRST, _YEAR_LAST, _SPELLED))


def _respelled(text: str) -> str:
    """Write a day in digits, whatever the language of its month. Other text stays as it is."""
    if _YEAR_FIRST.fullmatch(text):
        return text
    bare = _WEEKDAY.sub("", _WEEK_OF.sub("", text))
    if span := _SPAN.fullmatch(bare):
        return span[1]
    day = re.sub(_CLOCK + "$", "", bare)
    clock = bare[len(day) :]
    if numbers := _SPACED.fullmatch(day) or _MARKED.fullmatch(day):
        return ".".join(numbers.groups()) + clock
    words = tokens(day)
    if len(words) == 4 and words[0].isalpha():  # the day of the week
        words = words[1:]
    months = [month for word in words if (month := month_number(word))]
    digits = [word for word in words if word.isascii() and word.isdigit()]
    if len(words) != 3 or len(months) != 1 or len(digits) != 2:
        return bare
    number, year = digits[::-1] if len(digits[0]) == 4 else digits
    if len(number) > 2 or len(year) not in (2, 4):
        return bare
    year = year if len(year) == 4 else f"'{year}"
    return f"{year}-{months[0]:02}-{number:0>2}{clock}"


def from_days(texts: list[str], argument: str) -> pd.Index:
    """Read text that `is_day` takes."""
    spelled = _put_year_first(_with_centuries(list(map(_respelled, texts))), argument)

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
    clock = local - local.normalize()
    if changes and clock.nunique() == 1:
        return local
    # Where the clock changes at midnight, that day starts at one.
    is_late = clock == pd.Timedelta(hours=1)
    is_daily = (is_late | (clock == pd.Timedelta(0))).all() and 4 * is_late.sum() < len(local)
    return local.normalize() if changes and is_daily else universal


def _with_centuries(texts: list[str]) -> list[str]:
    """Complete the years of two digits, which `_respelled` marks with an apostrophe."""
    short = [text for text in texts if text.startswith("'")]
    years = with_century(np.array([int(text[1:3]) for text in short], dtype=np.int64))
    whole = {text: f"{year}{text[3:]}" for text, year in zip(short, years, strict=True)}
    return [whole.get(text, text) for text in texts]


def _is_first_of_months(found: list[re.Match[str]], day: int) -> bool:
    """Say whether the part ``day`` is always 1, and the other runs through the new year."""
    months = np.unique([12 * int(x[3]) + int(x[3 - day]) for x in found])
    intervals = np.diff(months)
    if any(int(x[day]) != 1 for x in found) or len({x[3] for x in found}) < 2 or len(months) < 4:
        return False
    return bool(intervals.max() <= 6)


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
    if not (day_first or month_first):  # 01/02/2024 among other firsts of the month
        day_first, month_first = (unclear if _is_first_of_months(found, x) else [] for x in (1, 2))
    if unclear and not (day_first or month_first):
        raise ValueError(
            f"{argument} has the date {unclear[0]!r}, which is ambiguous: the day or the month may "
            f"come first. {_FIX}"
        )
    month, day = (2, 1) if day_first else (1, 2)
    respelled = {x[0]: f"{x[3]}-{x[month]:0>2}-{x[day]:0>2}{x[4] or ''}" for x in found}
    return [respelled.get(text, text) for text in texts]
