"""Put a record's rows in the order of time, one for each period, and find them in another table."""

from typing import Literal

import numpy as np
import pandas as pd

from bayes_ssm.runtime.results import log

from .dates import are_row_numbers
from .spacing import Spacing, find_spacing, named_frequency
from .suspects import other_reading, packed_dates

# What a model asks of its times: one step apart; only distinct; or nothing, as in a regression.
type Steps = Literal["even", "uneven", "any"]

# With more periods than this for each row, a mistyped time is likelier than an outage.
_SPARSEST = 10
_CONSECUTIVE = "take the rows as consecutive steps, give {}.to_numpy()"


def as_instants(index: pd.Index) -> pd.Index:
    """Label each period by its start."""
    if isinstance(index, pd.PeriodIndex):
        return pd.DatetimeIndex(index.to_timestamp(), freq=None)
    return index


def show(time: object) -> str:
    """Write a time for a message."""
    return str(time).removesuffix(" 00:00:00")


def _some(times: pd.Index) -> str:
    first = ", ".join(map(show, times[:3]))
    return f"{first}, ..." if len(times) > 3 else first


def arrange(index: pd.Index, argument: str, steps: Steps) -> tuple[pd.Index, np.ndarray]:
    """Return the times in order, and the row of ``index`` at each: -1 for a missing period."""
    given, index, rows = index, as_instants(index), np.arange(len(index))
    if isinstance(index, pd.MultiIndex) and steps != "any":
        raise ValueError(
            f"{argument} has an index of several levels, {list(index.names)}: index it by time "
            "alone, with a column for each series (see unstack). If read_csv made these levels, "
            "check its sep= and decimal="
        )
    if steps != "any":
        refuse_repeats(index, argument)
    if index.dtype.kind not in "iufmM" or (steps == "any" and are_row_numbers(index)):
        return index, rows
    if index.dtype.kind == "f" and np.isinf(index).any():
        raise ValueError(f"{argument} has an infinite time in row {np.isinf(index).argmax()}")
    if not index.is_monotonic_increasing:
        if are_row_numbers(index):  # sorting these would undo the user's own sort_values
            raise ValueError(
                f"{argument}'s index is out of order ({_some(index)}), and may hold times or old "
                f"row numbers. Give {argument}.sort_index() to follow the index, or "
                f"{argument}.reset_index(drop=True) to keep the rows as they stand"
                f"{other_reading(index)}"
            )
        rows = index.argsort(kind="stable")
        index = index[rows]
        log.warning("%s was not in the order of time, and has been sorted.", argument)
    if steps != "even" or len(index) < 3 or _declares_its_step(index):
        return index, rows
    spacing = find_spacing(index)
    if spacing.is_consecutive or named_frequency(index):
        return index, rows
    if isinstance(given, pd.PeriodIndex) and len(spacing.uneven):
        full = as_instants(pd.period_range(given.min(), given.max(), name=given.name))
        skipped, words = full.difference(index), f"one period ({given.freqstr})"
    else:
        _refuse_uneven(index, rows, spacing, argument)
        skipped, words = spacing.skipped().rename(index.name), spacing.words
    log.warning(
        "%s has no row for %d period(s) at its step of %s, which became gaps: %s. To %s%s.",
        *(argument, len(skipped), words, _some(skipped), _CONSECUTIVE.format(argument)),
        packed_dates(index),
    )
    index = index.append(skipped)
    order = index.argsort()
    return index[order], np.append(rows, np.full(len(skipped), -1))[order]


def _declares_its_step(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) or getattr(index, "freq", None) is not None


def is_consecutive(index: pd.Index) -> bool:
    """Say whether times run forward one step at a time."""
    if not (index.is_monotonic_increasing and index.is_unique):
        return False
    if len(index) < 3 or _declares_its_step(index):
        return True
    return find_spacing(index).is_consecutive or named_frequency(index) is not None


def refuse_repeats(index: pd.Index, argument: str) -> None:
    """Name the rows of the first time that comes more than once."""
    if index.is_unique:
        return
    time = index[index.duplicated()][0]
    rows = np.flatnonzero(index.isin([time])).tolist()
    advice = "Keep one row or combine them; several series need a column each"
    if are_row_numbers(index):
        advice = f"If these are old row numbers, give {argument}.reset_index(drop=True)"
    elif isinstance(index, pd.DatetimeIndex) and index.tz is None and 0 < time.hour < 4:
        advice += ". If the clocks went back, use tz_localize(zone, ambiguous='infer')"
    raise ValueError(
        f"{argument} has repeated times: {show(time)} is in rows {_some(pd.Index(rows))} "
        f"({index.duplicated().sum()} repeat(s) in all). {advice}{other_reading(index)}"
    )


def _refuse_uneven(index: pd.Index, rows: np.ndarray, spacing: Spacing, argument: str) -> None:
    def between(i: int) -> str:
        return f"rows {rows[i]} and {rows[i + 1]} ({show(index[i])} and {show(index[i + 1])})"

    uneven = spacing.uneven
    if len(uneven):
        more = f", and {len(uneven) - 2} more intervals" if len(uneven) > 2 else ""
        raise ValueError(
            f"{argument} is not evenly spaced: its usual step is {spacing.words}, which does not "
            f"fit between {', or '.join(map(between, uneven[:2]))}{more}. Put it on a regular "
            f"grid (resample, asfreq or to_period) or, to {_CONSECUTIVE.format(argument)}"
            f"{other_reading(index)}"
        )
    if spacing.missing + len(index) > _SPARSEST * len(index):
        longest = int(spacing.counts.argmax())
        raise ValueError(
            f"{argument} is not evenly spaced: {spacing.counts[longest]} steps of {spacing.words} "
            f"lie between {between(longest)}. Is a time mistyped? If those are all gaps, add "
            f"their rows with asfreq or reindex{other_reading(index)}"
        )


def locate(index: pd.Index, times: pd.Index, argument: str) -> np.ndarray:
    """Return the row of ``index`` for each of ``times``, or -1."""
    refuse_repeats(index, argument)
    if index.dtype.kind == times.dtype.kind == "M" and (index.tz is None) != (times.tz is None):
        raise ValueError(
            f"{argument} has the time zone {index.tz}, but the series has {times.tz}: use "
            "tz_localize on the one that has none"
        )
    kinds = {index.dtype.kind, times.dtype.kind}
    if "f" not in kinds or not kinds <= set("iuf") or len(index) < 2:
        return index.get_indexer(times)
    order = index.argsort()  # 0.1 * 3 is not 0.3
    ordered = index[order].astype(float)
    slack = 0.01 * np.diff(ordered).min()
    found = ordered.get_indexer(times.astype(float), method="nearest", tolerance=slack)
    return np.where(found < 0, -1, order[found])


def no_row(index: pd.Index, time: object, argument: str) -> ValueError:
    """Return the error for a table that lacks a time."""
    return ValueError(
        f"{argument} has no row for the time {show(time)}. Rows match by their index, and its "
        f"own runs from {show(index[0])} to {show(index[-1])}; to match by position, give "
        f"{argument}.to_numpy()"
    )
