"""The distribution of one series y for which z = transform(y) has a linear Gaussian system.

For Student-t errors, the variance R of the error at time t is divided by a weight, which is a free
variable of the model with the prior Gamma(nu / 2, nu / 2). The states are integrated out given
the weights, so the density is exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable

from bayes_ssm.core.estimation import Estimation
from bayes_ssm.core.labels import Labels
from bayes_ssm.core.record import RecordRV, as_matrix, if_as_long
from bayes_ssm.core.wording import Sections
from bayes_ssm.intake.matrices import Tensor
from bayes_ssm.intake.timetable import Calendar
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.gaussian import Simulate, dated_structure, first_state, kalman_logp

from .estimators import with_weights_profiled
from .scale import to_data_scale, to_model_scale

NO_INPUTS = np.empty((1, 0))


class Warp(NamedTuple):
    """What lies between the system and y: numbers for a draw, or variables in a graph."""

    power: Tensor
    typical: Tensor
    nu: Tensor  # infinite for normal errors
    weights: Tensor  # (time,), or (1,) for normal errors

    def weighted(self, system: System) -> System:
        """Return the system given the weights."""
        return system._replace(R=system.R / self.weights[:, None, None])


class TransformedRV(RecordRV):
    """Its inputs are the generator, the arrays of the system, those of a `Warp`, and the record."""

    name = "transformed_gaussian"
    _print_name = ("TransformedGaussian", "\\operatorname{TransformedGaussian}")
    __props__ = (*RecordRV.__props__, "transform", "calendar")
    errors = "gaussian"
    transform: str | None  # "log" or "box-cox"; None leaves y as it is
    calendar: Calendar

    @staticmethod
    def unpack(inputs: Sequence[Variable]) -> tuple[System, Warp]:
        """Return the system and the warp among a node's inputs."""
        count = len(System._fields)
        return System(*inputs[1 : count + 1]), Warp(*inputs[count + 1 : -1])

    @classmethod
    def rv_op(
        cls,
        system: System,
        warp: Warp,
        record: Variable,
        *,
        labels: Labels,
        transform: str | None,
        calendar: Calendar,
    ) -> Variable:
        inputs = [normalize_rng_param(None), *map(pt.as_tensor, (*system, *warp, record))]
        inner = [variable.type() for variable in inputs]
        (system, warp), record = cls.unpack(inner), inner[-1]
        anchor = pt.specify_shape(as_matrix(record), (None, 1))
        if transform:
            anchor, _ = to_model_scale(anchor, warp.power, warp.typical)
        shape = anchor.shape[0] + 1, len(labels.state) + 1
        next_rng, normals = pt.random.normal(size=shape, rng=inner[0], return_next_rng=True)
        normals = if_as_long(normals, [*system.timed, warp.weights], anchor.shape[0])
        y, _ = Simulate()(*warp.weighted(system).around(NO_INPUTS, anchor), normals)
        if transform:
            y = to_data_scale(y, warp.power, warp.typical)
        y = pt.specify_shape(y[:, 0] if record.ndim == 1 else y, record.type.shape)
        op = cls(inner, [next_rng, y], labels=labels, transform=transform, calendar=calendar)
        return op(*inputs)

    def structure(self, record: Variable) -> dict[str, object]:
        system, _ = self.unpack(record.owner.inputs)
        family = f"{self.errors} ({self.transform or 'identity'} scale)"
        return dated_structure(record, system, family, self.calendar)

    def describe(self, model: pm.Model, record: Variable) -> Sections:
        system, _ = self.unpack(record.owner.inputs)
        return super().describe(model, record) | {"First state": first_state(model, record, system)}


class StudentRV(TransformedRV):
    """The same with Student-t errors."""

    name = "linear_student_t"
    _print_name = ("LinearStudentT", "\\operatorname{LinearStudentT}")
    errors = "student-t"

    def estimate(self, record: Variable, request: Estimation) -> xr.DataTree | None:
        _, warp = self.unpack(record.owner.inputs)
        if request.method == "em" or warp.weights not in request.model.free_RVs:
            return None
        return with_weights_profiled(request, record, warp.weights, warp.nu)


@_logprob.register(TransformedRV)
def _logp(
    op: TransformedRV, values: Sequence[Variable], *inputs: Variable, **_: object
) -> Variable:
    (system, warp), record = op.unpack(inputs), inputs[-1]
    y = pt.as_tensor(values[0]).astype("float64")
    if y.ndim != record.ndim:
        raise ValueError(f"the value must have {record.ndim} dimension(s), not {y.ndim}")
    y, system = pt.specify_shape(as_matrix(y), (None, 1)), warp.weighted(system)
    if not op.transform:
        return kalman_logp(system, NO_INPUTS, y)
    impossible = y <= 0
    z, log_slopes = to_model_scale(pt.switch(impossible, np.nan, y), warp.power, warp.typical)
    density = kalman_logp(system, NO_INPUTS, z) + log_slopes.sum()
    return pt.switch(impossible.any() | (warp.power < 0), -np.inf, density)
