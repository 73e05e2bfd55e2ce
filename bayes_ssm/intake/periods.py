"""Take apart one label of a month, a quarter, a half, a week or a year.

A label is split into tokens, and known by their kinds: ``Q1 FY23`` has a unit, a number and a year.
What only the whole column can show, such as the century, is left to `calendars`.
"""

import re
from typing import NamedTuple

from .cells import is_plain_number
from .words import FISCAL, PARTS, ROMAN, WEEK_OR, month_number, tokens, unmarked

# Only beside these units is a pair of digits a year: S1-23 may well be a subject and a trial.
_TAKE_SHORT_YEARS = {"q", "qtr", "t", "h", "hj", "w", "wk", "cw", "kw", "week", "quartal"}
_NUMERALS = re.compile(r"[0-9]+ ?[-/.:_] ?[0-9]+\.?")


class Period(NamedTuple):
    """Part ``number`` of a year. A ``year`` below 100 lacks its century."""

    year: int
    number: int = 1
    unit: str = "year"  # "year", "name" for a named month, "" if unsaid, or a word for a part
    is_fiscal: bool = False


def read_period(text: str) -> Period | None:
    """Return what a label says, or None if it names no period."""
    words = tokens(text)
    is_fiscal = bool(FISCAL.intersection(words))
    if is_fiscal:
        words = _with_fiscal_year(words)
    kinds = "".join(map(_kind, words))
    if "N" not in kinds:  # a Roman numeral, although "v" is also a unit
        words = [str(ROMAN.index(x) + 1) if x in ROMAN else x for x in words]
        kinds = "".join(map(_kind, words))
    elif kinds in ("YN", "NY") and not is_fiscal and not _NUMERALS.fullmatch(unmarked(text)):
        return None
    if is_plain_number(unmarked(text)) and kinds != "Y":
        return None
    if (span := re.search("Y[YN]", kinds)) and (is_fiscal or kinds not in ("YN", "YNU")):
        at = span.start()
        if (int(words[at + 1]) - int(words[at])) % 100 == 1 and not re.search("M", kinds):
            del words[at + 1]  # the second year of 2023/24
            kinds, is_fiscal = kinds[: at + 1] + kinds[at + 2 :], True
    if "M" in kinds:
        return None if is_fiscal else _named_month(words, kinds)
    period = _numbered(words, kinds)
    return period and period._replace(is_fiscal=is_fiscal)


def _kind(word: str) -> str:
    """Return Y for a year, N for a short number, M for a month's name and U for a unit."""
    if word.isascii() and word.isdigit():
        if len(word) == 4 and int(word) < 2300 and (word >= "1000" or word.startswith("00")):
            return "Y"
        return "N" if len(word) <= 2 else "?"
    if word in PARTS or word in WEEK_OR or word in ("p", "period"):
        return "U"
    return "M" if month_number(word) else "?"


def _with_fiscal_year(words: list[str]) -> list[str]:
    """Drop the word for fiscal, and pad the 23 of FY23, so that it counts as a year."""
    padded = [
        f"00{word}" if before in FISCAL and len(word) == 2 and word.isdigit() else word
        for before, word in zip(["", *words], words, strict=False)
    ]
    return [word for word in padded if word not in FISCAL]


def _named_month(words: list[str], kinds: str) -> Period | None:
    months = [month for word in words if (month := month_number(word))]
    years = [word for word in words if word.isdigit()]
    if not years:
        return None
    year = int(years[0])
    if kinds in ("MY", "YM", "MN", "NM", "MYMY", "YMM"):
        return Period(year, months[0], "name")
    if kinds == "MMY":  # Nov-Jan 2024 starts in 2023
        return Period(year - (months[0] > months[1]), months[0], "name")
    if kinds == "MUY" and PARTS.get(words[1]) == 4:  # the March quarter starts in January
        return Period(year - (months[0] < 3), (months[0] - 3) % 12 + 1, "name")
    return None


def _numbered(words: list[str], kinds: str) -> Period | None:
    unit = words[kinds.index("U")] if "U" in kinds else ""
    numbers = [word for word in words if word.isdigit()]
    if kinds == "Y":
        return Period(int(numbers[0]))
    if kinds in ("YN", "YUN", "YNU"):
        year, number = numbers
    elif kinds in ("NY", "UNY", "NUY"):
        number, year = numbers
    elif kinds in ("UNN", "NUN") and unit in _TAKE_SHORT_YEARS:
        number, year = numbers
        if kinds == "NUN" and len(number) == 2:  # 23Q1 and 24W08, but 1Q23
            year, number = numbers
        if len(year) != 2:
            return None
    else:
        return None
    return Period(int(year), int(number), "" if unit in ("p", "period") else unit)
