"""Ops that call a particle filter from a graph. They have no gradient."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, FunctionGraph, Op, Variable
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from bayes_ssm.kernels.arrays import Array

from .filtering.estimator import Estimator


class Filtering(NamedTuple):
    """A ``bs.particle.Estimator``, the names of its parameters, and its number of particles."""

    estimator: Estimator
    names: tuple[str, ...]
    particles: int

    def named(self, values: Sequence[Array]) -> dict[str, Array | float]:
        """Return copies of the parameters' values by name, as floats and arrays."""
        return {
            name: np.array(value, dtype=float) if np.ndim(value) else float(value)
            for name, value in zip(self.names, values, strict=True)
        }

    def estimate(self, values: Sequence[Array], y: Array, rng: np.random.Generator) -> float:
        """Return an estimate of the log-likelihood. One that is not finite counts as -inf."""
        if not all(np.isfinite(value) for value in values if np.ndim(value) == 0):
            return -np.inf
        found = self.estimator.estimate(self.named(values), y, self.particles, rng)
        return float(found) if np.isfinite(found) else -np.inf


class _FilterOp(Op):
    def __init__(self, filtering: Filtering) -> None:
        self.filtering = filtering

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False


class FixedSeedLikelihood(_FilterOp):
    """Maps the record and the parameters to an estimate of the log-likelihood that repeats."""

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(map(pt.as_tensor, inputs)), [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        y = np.array(inputs[0], dtype=float, order="C").reshape(len(inputs[0]), -1)
        outputs[0][0] = np.array(self.filtering.estimate(inputs[1:], y, np.random.default_rng(0)))


class SimulateRecord(_FilterOp):
    """Maps a record, a seed and the parameters to a new record of the same shape."""

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(map(pt.as_tensor, inputs)), [inputs[0].type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        record, seed, *values = inputs
        rng, filtering = np.random.default_rng(int(seed)), self.filtering
        y = filtering.estimator.simulate(filtering.named(values), len(record), record[0].size, rng)
        outputs[0][0] = np.array(y, dtype=float, order="C").reshape(record.shape)


@numba_funcify.register(_FilterOp)
def _call_python(op: _FilterOp, node: Apply, **kwargs: object) -> Callable[..., Array]:
    # The filter is compiled already, so PyTensor's warning about a slow call does not apply.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node, **kwargs)
