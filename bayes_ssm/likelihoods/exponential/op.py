"""The approximate likelihood of an exponential family, its working model and its draws, as Ops."""

from collections.abc import Callable, Sequence

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import named_address
from bayes_ssm.kernels.exponential.laplace import laplace_log_density
from bayes_ssm.kernels.exponential.mode import posterior_mode
from bayes_ssm.kernels.gaussian.derivatives import Gradient
from bayes_ssm.runtime.kernel_op import KernelOp, LogDensityOp

from .families.base import Family
from .families.compiled import address


def _address(family: Family) -> int:
    kind = type(family)
    return named_address(f"{kind.__module__}.{kind.__qualname__}", address(family))


class LaplaceLogDensity(LogDensityOp):
    """The log-likelihood with the states integrated out around their mode."""

    __props__ = ("family", "wanted")
    kernel = laplace_log_density
    differentiable = len(Gradient._fields)
    skips_unwanted = True

    def __init__(self, family: Family, wanted: int = 0) -> None:
        super().__init__(wanted)
        self.family = family

    @property
    def constants(self) -> tuple[int, ...]:
        return _address(self.family), self.wanted


class PosteriorMode(KernelOp):
    """The mode of the signal, and the working observations and variances there."""

    __props__ = ("family",)
    kernel = posterior_mode

    def __init__(self, family: Family) -> None:
        self.family = family

    @property
    def constants(self) -> tuple[int, ...]:
        return (_address(self.family),)

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.dmatrix, pt.dmatrix, pt.dtensor3, pt.dvector]


class DrawObservations(Op):
    """Observations given a seed, the signal, what is known and the family's parameters."""

    __props__ = ("family",)

    def __init__(self, family: Family) -> None:
        self.family = family

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.dmatrix()])

    def draw(self, seed: Array, signal: Array, known: Array, parameters: Array) -> Array:
        """Return the draw, which is NaN where the signal is."""
        rng, valid = np.random.default_rng(int(seed)), np.isfinite(signal)
        with np.errstate(over="ignore"):
            y = self.family.draw(rng, np.where(valid, signal, 0.0), known, parameters.T)
        return np.ascontiguousarray(np.where(valid.all(axis=1, keepdims=True), y, np.nan))

    def perform(self, node: Apply, inputs: Sequence[Array], storage: list[list[Array]]) -> None:
        storage[0][0] = self.draw(*inputs)


@register_funcify_and_cache_key(DrawObservations)
def _for_numba(
    op: DrawObservations, node: Apply, **kwargs: object
) -> tuple[Callable[..., Array], None]:
    """A family draws with NumPy, a whole record at a time, so object mode costs little."""
    draw = op.draw

    @numba_njit
    def draw_observations(seed: Array, signal: Array, known: Array, parameters: Array) -> Array:
        with numba.objmode(y="float64[:, ::1]"):
            y = draw(seed, signal, known, parameters)
        return y

    return draw_observations, None
