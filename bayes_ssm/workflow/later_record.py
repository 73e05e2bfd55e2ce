"""Place the observations that came after a record at the times of its forecast."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_ssm.aliases import Record, Records
from bayes_ssm.core.labels import Labels
from bayes_ssm.intake import Series, as_pandas
from bayes_ssm.intake.dates import are_row_numbers
from bayes_ssm.intake.series import counts_from_zero
from bayes_ssm.intake.spacing import following_times
from bayes_ssm.intake.times import as_instants, locate, show
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.runtime.results import log

from .amounts import read_amounts

# Beyond the record's own length, the forecast goes at most this many steps for each later row.
_SPARSEST = 10
_BY_POSITION = "To take its rows as the next steps, give y.to_numpy()"


def read_later(
    y: Record, labels: Labels, record: Array, future: Mapping[str, Records | None]
) -> Array:
    """Return ``y`` as (step, output) from the first step after the record, with NaN for a gap.

    Rows with times are matched by them. Only rows without any are taken as the next steps.
    """
    later = _with_columns(read_amounts(y, "uneven"), labels.output)
    if not np.isfinite(later.values).any(axis=0).all():
        raise ValueError("y has no observed value to compare with the forecast")
    if _is_untimed(later.index, labels.time):
        _refuse_whole_series(later.values, record)
        return later.values
    _require_later_times(later.index, labels.time)
    if later.rows is not None:
        _require_timed(future, later.index)
    if future.get("times") is None:
        steps = _steps_ahead(later.index, labels.time)
    else:
        steps = _places_among(later.index, pd.Index(future["times"]))
    values = np.full((steps.max() + 1, len(labels.output)), np.nan)
    values[steps] = later.values
    if skipped := len(values) - len(later):
        message = "y has no row for %d of the %d times after the record. The totals leave them out."
        log.warning(message, skipped, len(values))
    return values


def _with_columns(later: Series, outputs: tuple[str, ...]) -> Series:
    """Return the record's columns, found by name unless they have none or there is just one."""
    if set(outputs) <= set(later.columns):
        return replace(later, values=later.values[:, [later.columns.index(x) for x in outputs]])
    unnamed = later.columns == tuple(f"y{i}" for i in range(len(outputs)))
    if not (unnamed or len(outputs) == len(later.columns) == 1):
        raise ValueError(f"y must have the columns {list(outputs)}, not {list(later.columns)}")
    return later


def _is_untimed(index: pd.Index, past: pd.Index) -> bool:
    """Say whether an index only numbers rows: from zero, or on from the end of a dated table."""
    goes_on = index.equals(pd.RangeIndex(len(past), len(past) + len(index)))
    is_rest_of_table = goes_on and are_row_numbers(index) and past.dtype.kind not in "iuf"
    return counts_from_zero(index) or is_rest_of_table


def _refuse_whole_series(values: Array, record: Array) -> None:
    varies = np.nanmin(record) < np.nanmax(record)
    if varies and np.array_equal(values[: len(record)], record, equal_nan=True):
        raise ValueError(
            f"y begins with the {len(record)} values of the model's record. Build the model on "
            "those before the intervention, and give y only those after it"
        )


def _require_later_times(times: pd.Index, past: pd.Index) -> None:
    kinds = {times.dtype.kind, past.dtype.kind}
    if not (kinds <= set("iuf") or kinds in ({"M"}, {"m"})):
        raise ValueError(
            f"y's times, from {show(times[0])}, cannot be placed after the record's, which end "
            f"with {show(past[-1])}. Index both by dates, or both by numbers. {_BY_POSITION}"
        )
    if kinds == {"M"} and (times.tz is None) != (past.tz is None):
        raise ValueError(
            f"y has the time zone {times.tz}, but the record has {past.tz}: use tz_localize on "
            "the one that has none"
        )
    if times[0] <= past.max():
        raise ValueError(
            f"y begins at {show(times[0])}, but the model's record runs to {show(past.max())}. "
            "Build the model on the times before the intervention, and give y only the later "
            "ones. A pandas slice by dates includes both of its ends"
        )


def _require_timed(future: Mapping[str, Records | None], times: pd.Index) -> None:
    """Refuse future data without times, whose rows may be in the order that y had."""
    for name, value in future.items():
        if name != "times" and value is not None and not np.isscalar(value):
            index = getattr(as_pandas(value, name), "index", None)
            if not (isinstance(index, pd.Index) and times.isin(as_instants(index)).all()):
                raise ValueError(
                    f"{name} lacks y's times, and y was not in the order of time, so their rows "
                    f"cannot be paired: index {name} by time"
                )


def _steps_ahead(times: pd.Index, past: pd.Index) -> Indices:
    """Return the place of each time among those that continue the record."""
    most, count = len(past) + _SPARSEST * len(times), len(times) + 1
    while (ahead := following_times(past, count)) is not None and ahead[-1] < times[-1]:
        if count == most:
            raise ValueError(
                f"y runs to {show(times[-1])}, more than {most} steps after the record's last "
                f"time, {show(past[-1])}. Do the two have the same kind of index? {_BY_POSITION}"
            )
        count = min(2 * count, most)
    if ahead is None:
        raise ValueError(
            "the record's times are not evenly spaced, so y's cannot be matched to its forecast. "
            f"If the model takes times=, give times=y.index. {_BY_POSITION}"
        )
    return _places_among(times, ahead)


def _places_among(times: pd.Index, ahead: pd.Index) -> Indices:
    places = locate(ahead, times, "times")
    if (places < 0).any():
        raise ValueError(
            f"y has the time {show(times[places < 0][0])}, which is not one of those that follow "
            f"the record: {', '.join(map(show, ahead[:3]))}, ... {_BY_POSITION}"
        )
    return places
