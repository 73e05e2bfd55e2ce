"""The distribution of counts around the solution of the SIR or SEIR equations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise

from bayes_ssm.core.labels import Labels
from bayes_ssm.core.record import RecordRV, as_matrix, register_record
from bayes_ssm.intake import Series
from bayes_ssm.kernels.arrays import Array

from .op import EpidemicLogDensity, ExpectedCounts

type Instant = float | pd.Timestamp | pd.Timedelta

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
    rows: np.ndarray
    population: float
    latent: bool


class EpidemicRV(RecordRV):
    """Its inputs are the generator, the kernel's theta, scale and k, and the record."""

    name = "epidemic"
    _print_name = ("Epidemic", "\\operatorname{Epidemic}")
    __props__ = (*RecordRV.__props__, "schedule")
    schedule: Schedule


def observe_epidemic(
    name: str,
    theta: Variable,
    scale: Variable,
    k: Variable | None,
    schedule: Schedule,
    y: Series,
    equations: str,
) -> Variable:
    """Add the counts to the model. They are Poisson if the overdispersion ``k`` is None."""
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
    return register_record(op(*inputs), name, True, equations=equations)


@_logprob.register(EpidemicRV)
def _logp(op: EpidemicRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    y = as_matrix(pt.as_tensor(values[0]).astype("float64"))
    times, rows = op.schedule.times, op.schedule.rows
    y = pt.specify_shape(y, (len(times), len(rows)))
    return EpidemicLogDensity()(*inputs[1:4], times, rows, y)[0][0]
