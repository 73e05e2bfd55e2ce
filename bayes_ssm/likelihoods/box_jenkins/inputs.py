"""The inputs of a Box-Jenkins record's node, and the state-space system that they make."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayes_ssm.core.draws import stack_draws
from bayes_ssm.core.labels import Labels
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.system import System

from .op import Realise
from .realisation import Block, blocks_for, readout


class PlantInputs(NamedTuple):
    """The inputs of the Op after its generator, as `kernels.box_jenkins.record` describes them."""

    structures: Variable
    coefficients: Variable
    settings: Variable
    u: Variable
    spans: Variable
    records: Variable  # without the axes of the experiments and the outputs where there is one

    @classmethod
    def of(cls, record: Variable) -> "PlantInputs":
        """Name the inputs of a record's node."""
        return cls(*record.owner.inputs[1:])

    @property
    def free(self) -> tuple[Variable, Variable]:
        """The two that are variables of the model."""
        return self.structures, self.coefficients


def system_for(
    model: pm.Model, record: Variable, posterior: xr.Dataset, first_inputs: Array
) -> tuple[System, tuple[Block, ...]]:
    """Return a system with room for every draw's structure, and the states of each output.

    ``first_inputs`` is u[0], of one experiment or of each.
    """
    parts = PlantInputs.of(record)
    blocks = blocks_for(stack_draws(model, posterior, [parts.structures])[0].astype(np.int64))
    return system_of(parts, blocks, pt.constant(first_inputs)), blocks


def system_of(parts: PlantInputs, blocks: tuple[Block, ...], first_inputs: Variable) -> System:
    """Return the graph of the state-space system of an experiment that starts at these inputs."""
    A, B, K, R, first_cov = Realise(blocks)(parts.structures, parts.coefficients, parts.settings)
    C = readout(blocks)
    outputs, n = C.shape
    D, d = np.zeros((1, outputs, parts.u.type.shape[2])), np.zeros((1, outputs))
    diffuse = np.isin(np.arange(n), [block.level for block in blocks])
    constant = pt.constant
    return System(
        *(A[None], B[None], constant(C[None]), constant(D)),
        *((K @ R @ K.T)[None], (K @ R)[None], R[None]),
        *((-first_inputs @ B.T)[..., None, :], constant(d)),
        *(constant(np.zeros(n)), first_cov, constant(diffuse), constant(np.zeros(2, bool))),
    )


def with_states(labels: Labels, blocks: tuple[Block, ...]) -> Labels:
    """Name the states, and group them into the components plant, noise and level."""
    names: list[str] = []
    for output, block in zip(labels.output, blocks, strict=True):
        own = [f"plant_{i}" for i in range(len(block.plant))]
        own += [f"noise_{i}" for i in range(len(block.noise))] + ["load", "level", "slope"]
        names += [f"{output}_{name}" for name in own] if len(blocks) > 1 else own
    components = (
        ("plant", tuple(i for block in blocks for i in (*block.plant, block.load))),
        ("noise", tuple(i for block in blocks for i in block.noise)),
        ("level", tuple(i for block in blocks for i in (block.level, block.slope))),
    )
    return labels._replace(state=tuple(names), components=components)
