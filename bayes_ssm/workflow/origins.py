"""Where a backtest cuts the record, what each fit is given, and the season of its benchmark."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm

from bayes_ssm.aliases import Record
from bayes_ssm.core.graph import require_model
from bayes_ssm.core.record import one_series, records_of
from bayes_ssm.intake import Series, as_pandas, read_count, read_regressors
from bayes_ssm.intake.seasons import season_of
from bayes_ssm.intake.times import show
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import log

type Origins = int | Iterable[Hashable]
type Rows = Array | pd.Series | pd.DataFrame

_SHORTEST = 2  # rows before a forecast


@dataclass(frozen=True, eq=False)
class Rolling:
    """A record with its regressors, and the function that makes a model of them."""

    build: Callable[..., pm.Model]
    y: Series
    data: dict[str, Series]

    @classmethod
    def read(
        cls, build: Callable[..., pm.Model], y: Series, data: Mapping[str, Record | None]
    ) -> "Rolling":
        """Match the regressors to the times of ``y``."""
        if not callable(build):
            raise TypeError(
                f"build must be a function that returns a model, not {type(build).__name__}"
            )
        given = {name: value for name, value in data.items() if value is not None}
        for name, value in given.items():
            if isinstance(value, str) or np.ndim(as_pandas(value, name)) == 0:
                raise TypeError(
                    f"backtest has no option {name}, and data need a row for each time of y. If "
                    f"it is for the model, give build=functools.partial(build, {name}={value!r})"
                )
        matched = {}
        for name, value in given.items():
            is_labelled = isinstance(as_pandas(value, name), pd.Series | pd.DataFrame)
            matched[name] = replace(read_regressors(value, name, y), is_indexed=is_labelled)
        return cls(build, y, matched)

    def model(self, stop: int) -> pm.Model:
        """Return the model of the first ``stop`` rows. It is built from copies of those alone."""
        data = {name: _rows(x, 0, stop) for name, x in self.data.items()}
        model = self.build(_rows(self.y, 0, stop), **data)
        _require_record(model, self.y.values[:stop])
        return model

    def future(self, stop: int, steps: int) -> dict[str, Rows]:
        """Return the regressors for the steps after the first ``stop`` rows."""
        return {name: _rows(x, stop, stop + steps) for name, x in self.data.items()}


def _rows(series: Series, start: int, stop: int) -> Rows:
    """Return a copy of some rows: an array if the user gave one, and else a pandas object."""
    values, index = series.values[start:stop].copy(), series.index[start:stop].copy(deep=True)
    if not series.is_indexed:
        return values[:, 0] if series.is_vector else values
    if series.is_vector:
        return pd.Series(values[:, 0], index, name=series.columns[0])
    return pd.DataFrame(values, index, list(series.columns))


def _require_record(model: pm.Model, past: Array) -> None:
    """Refuse a model whose forecast would not continue ``past``.

    It may leave out early rows, as a moving window does, and mend or drop a few values.
    """
    require_model(model)
    records = records_of(model)
    if len(records) != 1 or records[0].owner.op.labels.series:
        raise ValueError("build must return a model of one record: backtest each series by itself")
    record = one_series(model, None)[1]
    if len(record) > len(past):
        raise ValueError(
            f"build was given {len(past)} rows of y, and returned a model of {len(record)}. It "
            "must use its argument, or data after the origin would reach the fit"
        )
    if record.shape[1] == past.shape[1]:
        given = past[len(past) - len(record) :]
        telling = ~np.isnan(record + given) & ((record != 0) | (given != 0))
        if 2 * np.isclose(record, given, rtol=1e-6, atol=0)[telling].sum() >= telling.sum():
            return
    raise ValueError(
        "build returned a model of other values than y, so its forecasts cannot be scored against "
        "y. To model logarithms, give np.log(y) and back_transform=np.exp"
    )


def read_origins(origins: Origins, time: pd.Index, steps: int) -> list[int]:
    """Return the number of rows that each fit sees, in increasing order."""
    if isinstance(origins, int | np.integer):
        return _spread_out(read_count(origins, "origins"), len(time), steps)
    if isinstance(origins, str) or not isinstance(origins, Iterable):
        origins = [origins]
    stops = sorted({_position(x, time) + 1 for x in origins})
    if not stops:
        raise ValueError("origins is empty")
    if stops[-1] == len(time):
        raise ValueError(f"origins has y's last time, {show(time[-1])}: nothing is left to score")
    return stops


def _spread_out(count: int, rows: int, steps: int) -> list[int]:
    """Place origins ``steps`` apart, or closer if the first would see less than half the rows."""
    last = rows - steps
    apart = int(np.clip((last - rows // 2) // max(count - 1, 1), 1, steps))
    first = last - apart * (count - 1)
    if first < _SHORTEST:
        raise ValueError(
            f"y has {rows} rows, too few for {count} origin(s) with {steps} step(s) after the last"
        )
    return list(range(first, last + 1, apart))


def _position(origin: Hashable, time: pd.Index) -> int:
    """Return the row of a time. A whole number is a row itself, unless the times are numbers."""
    if isinstance(origin, int | np.integer) and time.dtype.kind not in "iuf":
        rows = np.flatnonzero(np.arange(len(time)) == origin)
    elif isinstance(origin, pd.Period) and isinstance(time, pd.DatetimeIndex):
        local = time.tz_localize(None)
        rows = np.flatnonzero((origin.start_time <= local) & (local <= origin.end_time))
    else:
        try:
            found = time.get_loc(origin)
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            found = slice(0)
        rows = np.atleast_1d(np.arange(len(time))[found])  # "1958" finds each time in that year
    if not len(rows):
        raise ValueError(
            f"origins has {show(origin)}, which is not a time of y: those run from "
            f"{show(time[0])} to {show(time[-1])}. Give times, or the number of origins"
        )
    return int(rows[-1])


def read_season(season: int | None, time: pd.Index, longest: int) -> int:
    """Return the period of the naive forecast. ``longest`` is the most rows that any fit sees."""
    period = season_of(time) if season is None else read_count(season, "season")
    if period < longest:
        return period
    if season is not None:
        raise ValueError(f"season must be less than the {longest} rows up to the last origin")
    if period > 1:
        message = "y is too short for its season of %d, so the naive forecast is the last value."
        log.warning(message, period)
    return 1
