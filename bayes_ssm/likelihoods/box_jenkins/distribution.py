"""The distribution of records from a Box-Jenkins model whose structure is a variable too."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable

from bayes_ssm.core.labels import Labels, RecordRV
from bayes_ssm.kernels.box_jenkins.polynomials import MOST_NOISE_TERMS
from bayes_ssm.kernels.gaussian.system import System

from .op import BoxJenkinsLogDensity, BoxJenkinsSimulate, Realise
from .realisation import Block, readout


class PlantInputs(NamedTuple):
    """The inputs of the Op after its generator, as `kernels.box_jenkins_record` describes them."""

    structures: Variable
    coefficients: Variable
    settings: Variable
    u: Variable
    spans: Variable
    records: Variable  # without the axes of the experiments and the outputs where there is one


class BoxJenkinsRV(RecordRV):
    """One experiment on a plant."""

    name = "box_jenkins"
    _print_name = ("BoxJenkins", "\\operatorname{BoxJenkins}")

    @staticmethod
    def unpack(inputs: Sequence[Variable]) -> PlantInputs:
        """Name a node's inputs."""
        return PlantInputs(*inputs[1:])

    @classmethod
    def rv_op(cls, parts: PlantInputs, *, labels: Labels, rng: Variable | None = None) -> Variable:
        inputs = [normalize_rng_param(rng), *map(pt.as_tensor, parts)]
        inner = [variable.type() for variable in inputs]
        parts = cls.unpack(inner)
        count, steps, _ = parts.u.type.shape
        shape = count, len(labels.output), 2 * steps + MOST_NOISE_TERMS + 2
        next_rng, normals = pt.random.normal(size=shape, rng=inner[0], return_next_rng=True)
        drawn = BoxJenkinsSimulate()(*parts[:-1], _with_all_axes(parts.records, parts), normals)
        y = pt.specify_shape(drawn.reshape(parts.records.type.shape), parts.records.type.shape)
        return cls.apply(inputs, inner, [next_rng, y], labels)


class BoxJenkinsBatchRV(BoxJenkinsRV):
    """Several experiments on a plant, each with its own first state, level and drift."""


def _with_all_axes(records: Variable, parts: PlantInputs) -> Variable:
    return records.reshape((*parts.u.type.shape[:2], parts.settings.type.shape[0]))


@_logprob.register(BoxJenkinsRV)
def _logp(op: BoxJenkinsRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    parts = op.unpack(inputs)
    y = pt.specify_shape(pt.as_tensor(values[0]).astype("float64"), parts.records.type.shape)
    return BoxJenkinsLogDensity()(*parts[:-1], _with_all_axes(y, parts))[0]


@_support_point.register(BoxJenkinsRV)
def _zeros(op: BoxJenkinsRV, rv: Variable, *inputs: Variable) -> Variable:
    return pt.zeros_like(inputs[-1])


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
