"""Find the step of increasing times, the periods that they skip, and the times that follow.

Each ruler (the clock, months, business days) turns times into numbers. The step is the median
interval between those, and the best ruler is the one on which the fewest periods are missing.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .clocks import commonest, date_range, localised, summer_shifts, wall_times

# An interval may miss a whole number of steps by this share of one, as rounded times do.
_SLACK = 0.01
_DAY = np.timedelta64(1, "D")

# Which way a date moves to reach a business day, if it does.
type _Roll = Literal["forward", "backward"] | None


class Spacing(NamedTuple):
    """Times on a ruler. ``counts`` has the steps in each interval; ``label`` gives times back."""

    places: np.ndarray
    step: float
    counts: np.ndarray
    errors: np.ndarray
    label: Callable[[np.ndarray], pd.Index]
    words: str

    @property
    def uneven(self) -> np.ndarray:
        """The intervals that are no whole number of steps."""
        return np.flatnonzero(self.errors > _SLACK)

    @property
    def missing(self) -> int:
        """The number of periods without a row."""
        return int((self.counts - 1).sum())

    @property
    def is_consecutive(self) -> bool:
        """Whether every interval is one step."""
        return len(self.uneven) == 0 and self.missing == 0

    def skipped(self) -> pd.Index:
        """Return the times of the periods without a row."""
        lengths = self.counts - 1
        offsets = np.arange(self.missing) - np.repeat(lengths.cumsum() - lengths, lengths) + 1
        return self.label(np.repeat(self.places[:-1], lengths) + offsets * self.step)


def find_spacing(index: pd.Index) -> Spacing:
    """Return the best ruler for two or more increasing numbers, durations or dates."""
    rulers = _date_rulers(index) if isinstance(index, pd.DatetimeIndex) else [_plain_ruler(index)]
    return min(rulers, key=lambda x: (len(x.uneven), x.missing, x.errors.max() > 1e-9))


def named_frequency(index: pd.Index) -> pd.offsets.BaseOffset | str | None:
    """Return a pandas frequency that yields exactly these dates, such as each third Friday."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 3:
        return None
    for frequency in filter(None, (pd.DatetimeIndex(index, freq="infer").freq, "SMS", "SME")):
        # Inference alone overlooks missing months. A short run fails fast, and cannot overflow.
        if all(date_range(index, 0, len(x), frequency).equals(x) for x in (index[:3], index)):
            return frequency
    return None


def following_times(index: pd.Index, steps: int) -> pd.Index | None:
    """Return the next times at the step of ``index``, or None if it is uneven or skips any."""
    frequency, ahead = getattr(index, "freq", None), np.arange(1, steps + 1)
    if isinstance(index, pd.RangeIndex):
        first = index[-1] + index.step
        return pd.RangeIndex(first, first + steps * index.step, index.step)
    if frequency is None or index.dtype.kind != "M":
        ordered = index.is_monotonic_increasing and index.is_unique
        if index.dtype.kind not in "iufmM" or len(index) < 2 or not ordered:
            return None
        spacing = find_spacing(index)
        if spacing.is_consecutive:
            return spacing.label(spacing.places[-1] + ahead * spacing.step)
        frequency = named_frequency(index)
        if frequency is None:
            return None
    return date_range(index, -1, steps + 1, frequency)[1:]


def _median_interval[T: np.generic](places: NDArray[T]) -> T:
    return np.sort(np.diff(places))[(len(places) - 2) // 2]


def _measure(
    places: np.ndarray, step: float, label: Callable[[np.ndarray], pd.Index], words: str
) -> Spacing:
    intervals = np.diff(places).astype(float)
    counts = np.clip(np.rint(intervals / step), 1, 2.0**40).astype(np.int64)
    errors = abs(intervals / step - counts)
    return Spacing(places, step, counts, errors, label, words)


def _ticks(places: np.ndarray, label: Callable[[np.ndarray], pd.Index], unit: str = "") -> Spacing:
    step = _median_interval(places)
    words = str(pd.Timedelta(int(step), unit)).removesuffix(" 00:00:00") if unit else f"{step:g}"
    exact = _measure(places, step, label, words)
    if exact.errors.max() == 0:
        return exact
    # Rounded times give the step only on average: over single intervals first, then over all.
    intervals = np.diff(places)
    rough = _measure(places, intervals[abs(intervals / step - 1) < 0.1].mean(), label, words)
    mean = intervals.sum(dtype=float) / rough.counts.sum()
    averaged = _measure(places, mean, label, words)
    if len(averaged.uneven):
        return exact
    return averaged if places.dtype.kind == "f" else averaged._replace(step=step)


def _plain_ruler(index: pd.Index) -> Spacing:
    if isinstance(index, pd.TimedeltaIndex):
        return _ticks(index.asi8, lambda x: pd.Index(x.astype(index.dtype)), index.unit)
    return _ticks(index.to_numpy(float if index.dtype.kind == "f" else np.int64), pd.Index)


def _date_rulers(index: pd.DatetimeIndex) -> Iterator[Spacing]:
    wall, zone = wall_times(index), index.tz

    def local(times: np.ndarray) -> pd.Index:
        return localised(times.astype(wall.dtype), zone)

    def universal(ticks: np.ndarray) -> pd.Index:
        return pd.DatetimeIndex(ticks.astype(wall.dtype), tz="UTC").tz_convert(zone)

    typical, days = _median_interval(wall), wall.astype("M8[D]")
    clock = commonest(wall - days)
    if typical >= 27 * _DAY:
        day = commonest(days - wall.astype("M8[M]")) // _DAY
        yield _months(wall, clock, local, day, None)
        yield _months(wall, clock, local, 30, None)  # the last day
        yield _months(wall, clock, local, 0, "forward")  # the first business day
        yield _months(wall, clock, local, 30, "backward")  # the last business day
    # On the wall clock, hourly times would hide the loss of the hour that autumn repeats.
    if zone is not None and typical >= np.timedelta64(2, "h"):
        yield _ticks(wall.view(np.int64), local, index.unit)
    yield _ticks(index.asi8, universal, index.unit)
    yield from _business_days(wall, local)
    # Days of a zone that the times do not name, as when local midnights are stored in UTC.
    if 0.9 < typical / _DAY < 27 and (shifts := summer_shifts(wall)) is not None:
        steady = wall - shifts

        def shifted(times: np.ndarray) -> pd.Index:
            times = times.astype(wall.dtype)
            return local(times + shifts[np.searchsorted(steady, times, "right") - 1])

        yield _ticks(steady.view(np.int64), shifted, index.unit)
        yield from _business_days(steady, shifted)


def _business_days(wall: np.ndarray, local: Callable[[np.ndarray], pd.Index]) -> Iterator[Spacing]:
    days = wall.astype("M8[D]")
    if 0.9 < _median_interval(wall) / _DAY < 4 and np.is_busday(days).all():
        clock = commonest(wall - days)
        places = np.busday_count(days[0], days) + (wall - days - clock) / _DAY

        def business(places: np.ndarray) -> pd.Index:
            return local(np.busday_offset(days[0], np.rint(places).astype(int)) + clock)

        if abs(_median_interval(places) - 1) <= _SLACK:
            yield _measure(places, 1, business, "1 business day")


def _months(
    wall: np.ndarray,
    clock: np.timedelta64,
    local: Callable[[np.ndarray], pd.Index],
    day: int,
    roll: _Roll,
) -> Spacing:
    """The ruler of one day in each month, counted from 0, or of the business day next to it."""

    def dates(numbers: np.ndarray) -> np.ndarray:
        months = np.rint(numbers).astype(np.int64).astype("M8[M]")
        days = np.minimum(months + day * _DAY, (months + np.timedelta64(1, "M")) - _DAY)
        return (np.busday_offset(days, 0, roll) if roll else days) + clock

    numbers = wall.astype("M8[M]").astype(np.int64)
    places = numbers + (wall - dates(numbers)) / (31 * _DAY)
    step = max(round(_median_interval(places)), 1)
    words = f"{step // 12} year(s)" if step % 12 == 0 else f"{step} month(s)"
    return _measure(places, step, lambda x: local(dates(x)), words)
