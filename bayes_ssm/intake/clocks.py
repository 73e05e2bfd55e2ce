"""Keep days a day apart where the clock changes."""

from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")


def commonest[T: np.generic](values: NDArray[T]) -> T:
    """Return the value that comes most often, and the least of them if several do."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def localised(wall: np.ndarray, zone: tzinfo | None) -> pd.DatetimeIndex:
    """Put times in a zone. One that the clock repeats is the first; one that it skips, the next."""
    summer = np.ones(len(wall), dtype=bool)
    return pd.DatetimeIndex(wall).tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def wall_times(index: pd.DatetimeIndex) -> np.ndarray:
    """Return local times. A day whose usual time the clock skipped gets that time back."""
    wall = index.tz_localize(None).to_numpy()
    days = wall.astype("M8[D]")
    if index.tz is None or len(np.unique(days)) < len(days):
        return wall
    usual = days + commonest(wall - days)
    return np.where(localised(usual, index.tz) == index, usual, wall)


def summer_shifts(wall: np.ndarray) -> np.ndarray | None:
    """Return each time's lead over the others, if there are two times of day an hour apart."""
    shifts = (wall - wall[0] + 12 * _HOUR) % _DAY - 12 * _HOUR
    distinct = np.unique(shifts)
    if len(distinct) != 2 or distinct[1] - distinct[0] != _HOUR:
        return None
    shifts = shifts - distinct[0]
    return shifts if (np.diff(wall - shifts) >= _DAY).all() else None


def date_range(
    index: pd.DatetimeIndex, row: int, periods: int, frequency: pd.offsets.BaseOffset | str
) -> pd.DatetimeIndex:
    """Do as ``pd.date_range`` from one row, which fails at a time that the clock skips."""
    is_elapsed = isinstance(frequency, pd.offsets.Tick) and frequency.rule_code != "D"
    if index.tz is None or is_elapsed:
        return pd.date_range(index[row], periods=periods, freq=frequency, unit=index.unit)
    wall = pd.date_range(wall_times(index)[row], periods=periods, freq=frequency, unit=index.unit)
    return localised(wall.to_numpy(), index.tz)
