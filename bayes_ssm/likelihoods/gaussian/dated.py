"""A linear Gaussian record whose matrices follow from its times, so that a forecast extends them.

The model holds the holidays as the data ``holidays``, and uneven times as the data ``elapsed``.
"""

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph import Variable

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.future import Future
from bayes_ssm.intake import as_pandas
from bayes_ssm.intake.dates import read_times
from bayes_ssm.intake.times import as_instants, show
from bayes_ssm.intake.timetable import Calendar
from bayes_ssm.kernels.gaussian.system import System

from .description import system_structure
from .distribution import LinearGaussianRV
from .fit import GaussianFit


def dated_structure(
    record: Variable, system: System, family: str, calendar: Calendar
) -> dict[str, object]:
    """Return the structure note. It leaves out the holidays' states, as a record may gain some."""
    if calendar.unit is not None:
        family += f" in continuous time, with the unit {show(calendar.unit)}"
    note = system_structure(record, system, family)
    if calendar.holidays:
        note["number of states"] = len(record.owner.op.labels.state) - len(calendar.holidays)
        if isinstance(trace := note.get("trace of A"), float):
            note["trace of A"] = round(trace - len(calendar.holidays), 6)
    return note


class DatedGaussianRV(LinearGaussianRV):
    """A `LinearGaussianRV` that knows its calendar."""

    __props__ = (*LinearGaussianRV.__props__, "calendar")
    calendar: Calendar

    def structure(self, record: Variable) -> dict[str, object]:
        system, _ = self.unpack(record.owner.inputs)
        return dated_structure(record, system, "gaussian (identity link)", self.calendar)


class DatedFit(GaussianFit, op=DatedGaussianRV):
    """Its forecast finds the holidays by itself and, if the times are uneven, takes ``times=``."""

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        return super().forecast(self.with_calendar(future), random_seed)

    def with_calendar(self, future: Future) -> Future:
        """Return the same future, with its times and the data that follow from them."""
        calendar: Calendar = self.variable.owner.op.calendar
        given, past = dict(future.given), self.labels.time
        if calendar.unit is None:
            if "times" in given:
                raise ValueError("times= needs a model of uneven times, built with time_unit")
            time = future.time
        else:
            time = _uneven_times(future, calendar.unit)
            given.pop("times", None)
            given["elapsed"] = calendar.elapsed(time, past[0])
        if calendar.holidays:
            if not isinstance(time, pd.DatetimeIndex):
                raise ValueError("the dates of y cannot be continued, so nor can its holidays")
            given.setdefault("holidays", calendar.indicators(time))
        extended = Future(past, future.steps, given)
        extended.time = time
        return extended


def _uneven_times(future: Future, unit: pd.Timedelta | float) -> pd.Index:
    """Return the given times, or else those of dated regressors, or else one for each unit."""
    past = future.past
    tables = {name: as_pandas(x, name, past) for name, x in future.given.items() if name != "times"}
    dated = {
        name: as_instants(table.index)
        for name, table in tables.items()
        if isinstance(table, pd.Series | pd.DataFrame)
        and as_instants(table.index).dtype.kind == past.dtype.kind
        and past.dtype.kind in "mMf"  # whole numbers may only count the rows
    }
    if "times" in future.given:
        time = _read_times(future.given["times"], past)
    elif dated:
        index = _read_times(next(iter(dated.values())).sort_values(), past)
        time = index[index > past[-1]][: future.steps]
    else:
        time = pd.Index([past[-1] + k * unit for k in range(1, future.steps + 1)])
    if len(time) != future.steps:
        raise ValueError(f"the forecast has {future.steps} step(s), but {len(time)} later time(s)")
    if not (time.is_monotonic_increasing and time.is_unique and time[0] > past[-1]):
        raise ValueError(f"times must increase, and follow the record's last, {show(past[-1])}")
    for name, index in dated.items():
        if len(absent := time[~time.isin(index)]):
            raise ValueError(f"{name} has no row for the time {show(absent[0])}")
    return time.rename("time")


def _read_times(given: object, past: pd.Index) -> pd.Index:
    """Read times of the record's kind. Dates without a zone are in the record's."""
    if np.ndim(given) != 1:  # type: ignore[arg-type]
        raise ValueError(f"times must be a sequence of times, not {given!r}")
    time = pd.Index(given)
    is_numbered = past.dtype.kind in "iuf"
    if not is_numbered:
        time = as_instants(read_times(time, "times", past))
    if time.dtype.kind not in ("iuf" if is_numbered else past.dtype.kind):
        raise ValueError(f"times must be like those of y, such as {show(past[-1])}")
    if is_numbered and not np.isfinite(time).all():
        raise ValueError("times must be finite")
    if isinstance(past, pd.DatetimeIndex) and time.tz is not None and past.tz is None:
        raise ValueError(f"times has the time zone {time.tz}, but y has none")
    if isinstance(past, pd.DatetimeIndex) and past.tz is not None:
        return time.tz_localize(past.tz) if time.tz is None else time.tz_convert(past.tz)
    return time
