"""The experiments that ``linear_system`` is given, and the dead times of their inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pytensor.graph import Variable

from bayes_ssm.aliases import Records
from bayes_ssm.core.record import register_record
from bayes_ssm.intake import Series, read_count, read_regressors, read_series
from bayes_ssm.intake.batches import Batch, is_batch, openings, read_batch, read_batch_inputs
from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.likelihoods.gaussian.batch_distribution import observe_batch
from bayes_ssm.likelihoods.gaussian.dead_time import DeadTime, Delays, delayed
from bayes_ssm.likelihoods.gaussian.distribution import (
    LinearGaussianRV,
    read_record,
)
from bayes_ssm.system.statespace import StateSpace

type Delay = int | Sequence[int] | Indices | Mapping[str, int]


@dataclass(frozen=True, eq=False)
class Experiments:
    """The records as they were logged. One record alone is held as a batch of one."""

    y: Batch
    u: Batch | None
    delays: Delays
    is_single: bool

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, if there are any."""
        return () if self.u is None else self.u.first.columns

    @property
    def longest_delay(self) -> int:
        """The number of outputs that each experiment loses."""
        return max(self.delays, default=0)

    def arrays(self) -> tuple[Array, Array, Mask]:
        """Return y and u, one experiment after another, and a mark on the first row of each."""
        y = self.y.joined().values
        u = np.zeros((len(y), 0)) if self.u is None else self.u.joined().values
        return y, u, openings(self.y.spans)

    def aligned(self) -> "Experiments":
        """Return the records of y[t] and u[t - delay], from the first t at which all are known."""
        lost = self.longest_delay
        if self.u is None or not lost:
            return self
        index, spans = self.y.index[lost:], self.y.spans - np.array([0, lost])

        def later(series: Series, values: Array) -> Series:
            return replace(series, values=values.copy(), index=series.index[lost:], rows=None)

        y = {key: later(x, x.values[lost:]) for key, x in self.y.members.items()}
        u = {key: later(x, delayed(x.values, self.delays)) for key, x in self.u.members.items()}
        no_delays = (0,) * len(self.delays)
        return replace(self, y=Batch(y, index, spans), u=Batch(u, index, spans), delays=no_delays)

    def observe(
        self, name: str, system: StateSpace, dt: float, equations: str, is_armax: bool = False
    ) -> Variable:
        """Add the records to the current model, as the outputs of this system."""
        aligned, drive = self.aligned(), None
        y, u = aligned.y, aligned.u
        if self.u is not None and self.longest_delay:
            drive = DeadTime(self.delays)(
                self.u.first.values if self.is_single else self.u.padded(0.0)
            )
        if not self.is_single:
            return observe_batch(name, system, u, y, dt, equations=equations, drive=drive)
        given, record, labels = read_record(
            system, None if u is None else u.first, y.first, None, dt
        )
        drive = given if drive is None else drive
        rv = LinearGaussianRV.rv_op(system._system, drive, record, labels=labels, is_armax=is_armax)
        return register_record(rv, name, True, equations=equations)


def read_experiments(y: Records, u: Records | None, delay: Delay) -> Experiments:
    """Read one experiment or several, and the dead time of each input."""
    is_single = not is_batch(y)
    if is_single:
        series = read_series(y, "y")
        outputs = _alone(series)
        inputs = None if u is None else _alone(read_regressors(u, "u", like=series))
    else:
        outputs = read_batch(y, "y")
        inputs = None if u is None else read_batch_inputs(u, "u", outputs)
    delays = read_delays(delay, () if inputs is None else inputs.first.columns)
    shortest = min(map(len, outputs.members.values()))
    if max(delays, default=0) >= shortest:
        raise ValueError(
            f"a delay of {max(delays)} samples leaves nothing of a record of {shortest} rows"
        )
    return Experiments(outputs, inputs, delays, is_single)


def _alone(series: Series) -> Batch:
    return Batch({0: series}, series.index, np.array([[0, len(series)]]))


def read_delays(delay: object, names: tuple[str, ...]) -> Delays:
    """Read a dead time for each input: one for all, a list, or a dict whose default is 0."""
    if isinstance(delay, pd.Series) and not isinstance(delay.index, pd.RangeIndex):
        delay = delay.to_dict()
    if isinstance(delay, Mapping):
        by_name = {str(name): value for name, value in delay.items()}
        unknown = [name for name in by_name if name not in names]
        if unknown:
            raise ValueError(f"delay names {unknown}, but the inputs are {list(names)}")
        delay = [by_name.get(name, 0) for name in names]
    if isinstance(delay, np.ndarray | pd.Series):
        delay = delay.tolist()
    if not isinstance(delay, list | tuple | range):
        samples = read_count(delay, "delay, in samples,", 0)
        if samples and not names:
            raise ValueError("delay needs an input u")
        return (samples,) * len(names)
    if len(delay) != len(names):
        raise ValueError(
            f"delay has {len(delay)} value(s), but there are {len(names)} input(s): {list(names)}"
        )
    return tuple(read_count(value, "delay, in samples,", 0) for value in delay)
