"""The distribution of counts around the solution of the SIR or SEIR equations."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise

from bayes_ssm.core.labels import Labels
from bayes_ssm.core.record import RecordRV, as_matrix
from bayes_ssm.intake import Series, refuse
from bayes_ssm.kernels.arrays import Array, Indices

from .op import EpidemicLogDensity, ExpectedCounts

type Instant = float | pd.Timestamp | pd.Timedelta
# What each column counts: one name, one for each column, or a dict by column.
type ObservedAs = str | Sequence[str] | Mapping[str, str] | None

# What can be counted, in the order of the kernel's rows. The first four are the compartments.
QUANTITIES = ("susceptible", "exposed", "infective", "removed", "incidence", "removals")
UNSOLVED = (
    "the epidemic has no solution for some draw: a rate is not positive, the first compartments "
    "are negative or exceed the population, or a rate is over a million per length of the record"
)


def elapsed(times: pd.Index, start: Instant, argument: str) -> Array:
    """Return the increasing times since ``start``; in days if they are dates or durations."""
    if times.dtype.kind not in "iufmM":
        raise ValueError(f"{argument} must be numbers, dates or durations, not {times.dtype}")
    try:
        span = (times.astype(float) if times.dtype.kind in "iu" else times) - start
        values = np.array(span / np.timedelta64(1, "D") if span.dtype.kind == "m" else span, float)
        if span.dtype.kind == "M":
            raise TypeError
    except TypeError:
        raise ValueError(f"{argument} and the start, {start!r}, are not times of a kind") from None
    if not (np.isfinite(values).all() and (np.diff(values) > 0).all()):
        raise ValueError(f"{argument} must be finite and strictly increasing")
    return values


class Schedule(NamedTuple):
    """What is known: the start, the times since, what each column counts, and who is there."""

    start: Instant
    times: Array
    rows: Indices
    population: float
    latent: bool


def read_schedule(
    series: Series,
    population: float,
    observed_as: ObservedAs,
    start: Instant | str | None,
    latent: bool,
    argument: str,
) -> Schedule:
    """Check the counts of an epidemic. ``argument`` names their times in errors."""
    if not isinstance(population, Real) or not 1 < float(population) < np.inf:
        raise ValueError(f"population must be a number of people above 1, not {population!r}")
    if len(series) < 2:
        raise ValueError("y must have at least two times")
    refuse(series, series.values < 0, "y", "a negative count")
    refuse(series, series.values % 1 > 0, "y", "a fractional count")
    refuse(series, series.values > float(population), "y", "a count above the population")
    rows, index = _read_rows(series, observed_as, latent), series.index
    elapsed(index, index[0], argument)
    start = _read_start(index, start)
    since = elapsed(index, start, argument)
    if since[0] < 0:
        raise ValueError(f"start must not come after the first time, {index[0]}")
    if since[0] == 0 and (series.values[0, rows >= QUANTITIES.index("incidence")] > 0).any():
        raise ValueError("start must come before the first time, which counts the events since")
    return Schedule(start, since, rows, float(population), latent)


def _read_start(index: pd.Index, start: Instant | str | None) -> Instant:
    if index.dtype.kind in "iuf":
        if start is not None and not isinstance(start, Real):
            raise ValueError(f"start must be a number, like the times, not {start!r}")
        return 2 * float(index[0]) - float(index[1]) if start is None else float(start)
    if start is None:
        return index[0] - (index[1] - index[0])
    try:
        if isinstance(start, Real) and not isinstance(start, np.timedelta64):
            raise TypeError
        return pd.Timestamp(start) if index.dtype.kind == "M" else pd.Timedelta(start)
    except (TypeError, ValueError):
        raise ValueError(f"start must be a time like {index[0]}, not {start!r}") from None


def _read_rows(series: Series, observed_as: ObservedAs, latent: bool) -> Indices:
    valid = {name: i for i, name in enumerate(QUANTITIES) if latent or name != "exposed"}
    valid["prevalence"] = valid["infective"]
    if observed_as is None:
        named = len(series.columns) > 1 or series.columns[0] in valid
        observed_as = series.columns if named else "prevalence"
    if isinstance(observed_as, Mapping):
        names = [observed_as.get(column, "") for column in series.columns]
    else:
        names = np.atleast_1d(observed_as).tolist()
    if len(names) != len(series.columns) or any(name not in valid for name in names):
        raise ValueError(
            f"observed_as must name one of {list(valid)} for each of the columns "
            f"{list(series.columns)}, not {names}"
        )
    return np.array([valid[name] for name in names], dtype=np.int64)


class EpidemicRV(RecordRV):
    """Its inputs are the generator, the kernel's theta, scale and k, and the record."""

    name = "epidemic"
    _print_name = ("Epidemic", "\\operatorname{Epidemic}")
    __props__ = (*RecordRV.__props__, "schedule")
    schedule: Schedule


def epidemic_rv(
    theta: Variable, scale: Variable, k: Variable | None, schedule: Schedule, y: Series
) -> Variable:
    """Return the variable of the counts. They are Poisson if the overdispersion ``k`` is None."""
    record = pt.constant(y.values[:, 0] if y.is_vector else y.values)
    spread = pt.zeros(len(y.columns)) if k is None else k
    inputs = [normalize_rng_param(None), theta, scale, spread, record]
    inner = [variable.type() for variable in inputs]
    rng, mean = inner[0], ExpectedCounts()(inner[1], inner[2], schedule.times, schedule.rows)
    mean = CheckAndRaise(ValueError, UNSOLVED)(mean, (mean >= 0).all())
    if k is not None:
        rng, noise = pt.random.gamma(
            1 / inner[3], scale=inner[3], size=y.values.shape, rng=rng, return_next_rng=True
        )
        mean = mean * noise
    rng, draw = pt.random.poisson(mean, rng=rng, return_next_rng=True)
    draw = pt.specify_shape(draw[:, 0] if y.is_vector else draw, record.type.shape)
    states = tuple(x for x in QUANTITIES[:4] if schedule.latent or x != "exposed")
    labels = Labels(y.index, states, y.columns, (), 1.0)
    op = EpidemicRV(inner, [rng, draw.astype("float64")], labels=labels, schedule=schedule)
    return op(*inputs)


@_logprob.register(EpidemicRV)
def _logp(op: EpidemicRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    y = as_matrix(pt.as_tensor(values[0]).astype("float64"))
    times, rows = op.schedule.times, op.schedule.rows
    y = pt.specify_shape(y, (len(times), len(rows)))
    return EpidemicLogDensity()(*inputs[1:4], times, rows, y)[0][0]
