"""What one linear Gaussian record and a batch of them have in common, and their plant."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from bayes_ssm.core.draws import stack_draws
from bayes_ssm.core.graph import value_of
from bayes_ssm.core.plants import NoisySystem, PlantRV
from bayes_ssm.core.record import find_record
from bayes_ssm.core.wording import Sections
from bayes_ssm.intake.matrices import shape_of
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.gaussian.system import System

from .dead_time import dead_times, logged_inputs, with_dead_time
from .description import system_structure
from .lag_response import lag_node


class Observation(NamedTuple):
    """A record with its one system. ``y`` is (time, output), with NaN for gaps.

    Several experiments on one system come one after another, and ``opens`` marks their first rows.
    """

    variable: Variable
    system: System
    u: Variable
    y: Array
    opens: Mask


class GaussianRV(PlantRV):
    """Its first inputs are the generator, the arrays of the system, and u."""

    name = "linear_gaussian"
    _print_name = ("LinearGaussian", "\\operatorname{LinearGaussian}")

    @staticmethod
    def unpack(inputs: Sequence[Variable]) -> tuple[System, Variable]:
        """Return the system and u among a node's inputs."""
        *arrays, u = inputs[1 : len(System._fields) + 2]
        return System(*arrays), u

    def observation(self, model: pm.Model, record: Variable) -> Observation:
        """Return the record as that of one system."""
        raise NotImplementedError

    def structure(self, record: Variable) -> dict[str, object]:
        system, _ = self.unpack(record.owner.inputs)
        return system_structure(record, system, "gaussian (identity link)")

    def describe(self, model: pm.Model, record: Variable) -> Sections:
        sections = super().describe(model, record)
        if any(delays := dead_times(record)):
            sections["Data"].append(
                f"delay of each input, in samples: {', '.join(map(str, delays))}"
            )
        return sections

    def nuts_options(self, record: Variable) -> dict[str, object]:
        # The lags and the dead time of a process trade off closely.
        return {} if lag_node(record) is None else {"adaptation": "low_rank"}

    def _process(self, record: Variable) -> Apply | None:
        """Return the node of a process, if that is the plant and the system only its noise."""
        return None if self.labels.input else lag_node(record)

    def input_names(self, record: Variable) -> tuple[Hashable, ...]:
        return self.labels.input if self._process(record) is None else ("u",)

    def has_plant_states(self, record: Variable) -> bool:
        return self._process(record) is None and not any(dead_times(record))

    def plant(self, model: pm.Model, record: Variable, posterior: xr.Dataset) -> list[Array]:
        if (node := self._process(record)) is not None:
            return node.op.realise(stack_draws(model, posterior, node.inputs[:1])[0])
        system = self.observation(model, record).system
        matrices = _constant(model, posterior, system, "ABCD", "has no transfer function")
        delays = dead_times(record)
        return with_dead_time(matrices, delays) if any(delays) else matrices

    def noisy_plant(self, model: pm.Model, record: Variable, posterior: xr.Dataset) -> NoisySystem:
        system = self.observation(model, record).system
        if (node := self._process(record)) is not None:
            return _of_process(model, posterior, node, system)
        loss = "cannot run on another record"
        *plant, Q, S, R, c, d = _constant(model, posterior, system, "ABCDQSRcd", loss)
        delays = dead_times(record)
        same, longer = (0, 0), (0, sum(delays))  # the states that hold past inputs have no noise
        Q, S = np.pad(Q, [same, same, longer, longer]), np.pad(S, [same, same, longer, same])
        A, B, C, D = with_dead_time(plant, delays)
        return NoisySystem(A, B, C, D, Q, S, R, np.pad(c, [same, same, longer]), d)


def observation(model: pm.Model) -> Observation:
    """Return the observed ``LinearGaussian`` of a model, which must have one system."""
    record = find_record(model, kind=GaussianRV, needed="linear Gaussian system")
    return record.owner.op.observation(model, record)


def logged_values(model: pm.Model, record: Variable) -> Array | None:
    """Return the inputs as they were logged at the times of y, unless they are random."""
    logged = logged_inputs(GaussianRV.unpack(record.owner.inputs)[1])
    if not set(ancestors([logged])).isdisjoint(model.basic_RVs):
        return None
    return np.asarray(value_of(logged), dtype=float)[..., max(dead_times(record)) :, :]


def _constant(
    model: pm.Model, posterior: xr.Dataset, system: System, names: str, loss: str
) -> list[Array]:
    """Return the draws of the arrays with these letters, none of which may vary in time."""
    arrays = [getattr(system, name) for name in names]
    for name, array in zip(names, arrays, strict=True):
        if shape_of(array)[0] > 1:
            raise ValueError(f"{name} varies in time, so the model {loss}")
    return [x[:, :, 0] for x in stack_draws(model, posterior, arrays)]


def _of_process(model: pm.Model, posterior: xr.Dataset, node: Apply, noise: System) -> NoisySystem:
    """The states of the process come first, and then those of its level and disturbance."""
    wanted = [node.inputs[0], noise.A[0], noise.C[0], noise.Q[0], noise.R[0], model["u_before"]]
    parameters, noise_A, noise_C, Q, R, u_before = stack_draws(model, posterior, wanted)
    A, B, C, D = node.op.realise(parameters)
    same, before, after = (0, 0), (A.shape[-1], 0), (0, noise_A.shape[-1])
    A = np.pad(A, [same, same, after, after]) + np.pad(noise_A, [same, same, before, before])
    B, C = np.pad(B, [same, same, after, same]), np.concatenate([C, noise_C], axis=-1)
    Q, c = np.pad(Q, [same, same, before, before]), -B[..., 0] * u_before[..., None]
    return NoisySystem(A, B, C, D, Q, np.zeros_like(B), R, c, D[..., 0])
