"""What follows from a record's times alone: its holidays, and the time that has elapsed."""

import re
from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ssm.kernels.arrays import Array

from .series import Series

type TimeUnit = str | float | timedelta | np.timedelta64

# The column for any holiday that the record has not seen.
OTHER_HOLIDAY = "other holiday"
# The `holidays` package marks lunar dates that are still to come, and dates a moved day off.
_ASIDES = re.compile(r", estimated| \(estimated\)| \(substituted from [^)]*\)")
_LONGEST_DAY = pd.Timedelta(hours=25)


class Calendar(NamedTuple):
    """The ``region`` and the names of its ``holidays``, and for uneven times their ``unit``."""

    region: str | None = None
    holidays: tuple[str, ...] = ()
    unit: pd.Timedelta | float | None = None

    @classmethod
    def read(cls, series: Series, region: str | None, unit: TimeUnit | None) -> "Calendar":
        """Check the arguments ``holidays`` and ``time_unit`` against a record's times."""
        index = series.index
        length = None if unit is None else _read_unit(unit, index)
        if region is None:
            return cls(unit=length)
        if not isinstance(index, pd.DatetimeIndex):
            raise ValueError("holidays needs the dates of y: give y as a Series indexed by date")
        if unit is None and (step := (index[1:] - index[:-1]).median()) > _LONGEST_DAY:
            raise ValueError(
                f"holidays needs a step of a day or less, and that of y is {step.days} days. Count "
                "the holidays of each period in a column of X"
            )
        seen = _holidays_on(index[~np.isnan(series.values).all(axis=1)], region)
        return cls(region, (*sorted({x for names in seen for x in names}), OTHER_HOLIDAY), length)

    def indicators(self, times: pd.Index) -> Array:
        """Return (time, holiday), which is 1 where a time falls on that holiday and else 0."""
        flags = np.zeros((len(times), len(self.holidays)))
        for t, names in enumerate(_holidays_on(times, self.region)):
            for name in names:
                flags[t, self.holidays.index(name) if name in self.holidays else -1] = 1
        return flags

    def elapsed(self, times: pd.Index, origin: object) -> Array:
        """Return the time since ``origin``, in units."""
        return np.asarray((times - origin) / self.unit, dtype=float)


def _read_unit(unit: TimeUnit, index: pd.Index) -> pd.Timedelta | float:
    if index.dtype.kind not in "iufmM":
        raise ValueError("time_unit needs y to be indexed by dates, durations or numbers")
    is_number = isinstance(unit, int | float | np.integer | np.floating) and not isinstance(
        unit, bool | np.timedelta64
    )
    if index.dtype.kind in "iuf":
        if not (is_number and 0 < float(np.asarray(unit)) < np.inf):
            raise ValueError(
                f"the times of y are numbers, so time_unit must be a positive number, not {unit!r}"
            )
        return float(np.asarray(unit))
    try:
        length = pd.Timedelta(f"1{unit}" if isinstance(unit, str) and unit.isalpha() else unit)
    except (TypeError, ValueError):
        length = pd.NaT
    if is_number or not length > pd.Timedelta(0):
        raise ValueError(
            f"time_unit must be a fixed length of time, such as '1D' or '15min', not {unit!r}"
        )
    return length


def _holidays_on(times: pd.Index, region: str | None) -> list[Sequence[str]]:
    """Return the holidays on the local date of each time, in English where they have such names."""
    try:
        import holidays
    except ImportError:
        raise ImportError(
            "holidays= needs the package of that name: pip install 'bayes-ssm[holidays]'"
        ) from None
    if not isinstance(region, str):
        raise TypeError(f"holidays must be a code such as 'US' or 'DE-BY', not {region!r}")
    country, _, part = region.partition("-")
    try:
        table = holidays.country_holidays(country.upper(), subdiv=part or None)
    except NotImplementedError as error:
        raise ValueError(
            f"holidays must be the ISO code of a country or of a part of one, such as 'US' or "
            f"'DE-BY', not {region!r}: {error}"
        ) from None
    # Without a language, the names would follow the locale of the process.
    language = "en_US" if "en_US" in table.supported_languages else table.default_language
    table = holidays.country_holidays(country.upper(), subdiv=part or None, language=language)
    if len(times) and not table.start_year <= times[0].year <= times[-1].year <= table.end_year:
        raise ValueError(
            f"the holidays of {region} are known from {table.start_year} to {table.end_year}, and "
            f"the times run from {times[0].year} to {times[-1].year}"
        )
    days = pd.DatetimeIndex(times).date
    names = {day: [_ASIDES.sub("", name) for name in table.get_list(day)] for day in set(days)}
    return [names[day] for day in days]
