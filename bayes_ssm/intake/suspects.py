"""Name the signs that a table was not read as its author meant it."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import log

from .words import ROMAN, is_total, month_number, tokens

_SPLIT = re.compile(r".*([;\t])\s*\D{0,4}\d[\d.' \u00a0]*")
TIME_NAME = re.compile(r"t|ds|time(stamp|_idx)?|date|period|year|quarter|month|week|day|step")
_OF_TIME = {
    *("mon", "tue", "wed", "thu", "fri", "sat", "sun"),
    *("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"),
    *("spring", "summer", "autumn", "fall", "winter", *ROMAN[1:4]),
}


def refuse_split_numbers(index: pd.Index, argument: str) -> None:
    """Refuse labels like ``2024-03-13;1250``, which ``read_csv`` cut off at a decimal comma."""
    labels = index[:50].get_level_values(0)
    found = [match for x in labels if isinstance(x, str) and (match := _SPLIT.fullmatch(x))]
    if 2 * len(found) > len(labels):
        raise ValueError(
            f"{argument} has row labels such as {found[0][0]!r}, so its file seems to have been "
            "split at decimal commas, and the values are only the decimals. Read it with "
            f"sep={found[0][1]!r} and decimal=','"
        )


def packed_dates(index: pd.Index) -> str:
    """Return a sentence if whole numbers may be months or weeks, as 2312 and 122023 may."""
    if index.dtype.kind not in "iu" or index.min() < 100:
        return ""
    (hundreds, last), (first, years) = np.divmod(index, 100), np.divmod(index, 10_000)
    is_year_first = hundreds.nunique() > 1 and last.min() > 0 and last.max() <= 53
    is_year_last = first.min() > 0 and first.max() <= 53 and 1900 < years.min() < years.max() < 2100
    if is_year_first or is_year_last:
        return ". If the numbers spell months or weeks, convert them with pd.to_datetime"
    return ""


def other_reading(index: pd.Index) -> str:
    """Return a sentence on what else whole numbers may be, to end a refusal of them as times."""
    if index.dtype.kind not in "iu":
        return ""
    words = packed_dates(index)
    if index.min() > 10_000 and index.max() < 60_000:
        words += ". For Excel's day numbers, use pd.to_datetime(..., unit='D', origin='1899-12-30')"
    if index.name is None:
        words += ". If read_csv split the values at a decimal comma, give it sep=';', decimal=','"
    return words


def check_labels(index: pd.Index, argument: str, is_ordered: bool) -> None:
    """Look among labels that are no times for a total, and for times that could not be read."""
    if index.dtype.kind != "O" or isinstance(index, pd.MultiIndex | pd.PeriodIndex):
        return
    if totals := [(row, label) for row, label in enumerate(index) if is_total(label)]:
        row, label = totals[0]
        message = f"{argument} has the label {label!r} in row {row}. A total is not data: drop it"
        if is_ordered:
            raise ValueError(message)
        log.warning("%s.", message)  # the rows of a regression may have any names
    labels = [str(label) for label in index]
    if not is_ordered or _count_up(labels):
        return
    if 2 * sum(map(_looks_like_time, labels[:50])) > len(labels[:50]):
        log.warning(
            "%s's labels look like times but cannot be put in order, so the rows are taken as "
            "consecutive steps, from %r to %r. If that is wrong, as after groupby or with the "
            "newest first, convert them with pd.to_datetime(..., format=).",
            *(argument, labels[0], labels[-1]),
        )


def _looks_like_time(label: str) -> bool:
    return any(x.isdigit() or x in _OF_TIME or month_number(x) for x in tokens(label))


def _count_up(labels: list[str]) -> bool:
    """Say whether labels differ only in one number, which rises by one: Day 1, Day 2, ..."""
    parts = [re.split(r"([0-9]{1,9})", label) for label in labels]
    if any(len(x) != 3 or x[::2] != parts[0][::2] for x in parts):
        return False
    return bool((np.diff([int(x[1]) for x in parts]) == 1).all())


def notice_time_column(columns: Iterable[tuple[Hashable, ArrayLike]], argument: str) -> None:
    """Warn of a column of numbers that is named like times, and runs one way like them."""
    for name, values in columns:
        if TIME_NAME.fullmatch(str(name).strip().lower()):
            times = pd.Index(values)
            is_sorted = times.is_monotonic_increasing or times.is_monotonic_decreasing
            if is_sorted and times.is_unique and times.dtype.kind in "iuf":
                message = "%s's column %r is taken as data. If it holds times, make it the index."
                log.warning(message, argument, name)


def notice_sum(values: Array, index: pd.Index, argument: str) -> None:
    """Warn of a last row that has no date, is far above the others, and equals their sum."""
    if index.dtype.kind in "mM" or len(values) < 5 or np.isinf(values).any():
        return
    others, last = np.nan_to_num(values[:-1]), values[-1]
    with np.errstate(over="ignore"):
        is_sum = np.isclose(others.sum(axis=0), last, rtol=1e-6, atol=0)
    if (is_sum & (abs(last) / 3 > abs(others).max(axis=0))).any():
        log.warning("%s's last row is the sum of the others. If it is a total, drop it.", argument)
