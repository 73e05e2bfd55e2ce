"""A prior for a stable polynomial 1 - Σ c[j] B^lags[j] that has only some of its lags.

Partial autocorrelations cannot hold a coefficient at zero, but shrinking all the poles by a factor
s can, since it multiplies c[j] by s^lags[j]. That maps any coefficients one to one onto the stable
ones, so a sampler meets no wall.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Apply, Variable

from bayes_ssm.core.priors import OwnPrior
from bayes_ssm.core.wording import extent
from bayes_ssm.kernels.algebra.roots import first_stable, persistence
from bayes_ssm.runtime.kernel_op import KernelOp, LogDensityOp

# A draw is the first stable one of so many. Even with dozens of lags, several in a hundred are.
_CANDIDATES = 1000
# Below this persistence the map is the identity, but for rounding.
_SLIGHT = 1e-8


class Persistence(LogDensityOp):
    """The largest modulus of a pole, to the power of the longest lag."""

    kernel = persistence
    differentiable = 1


class FirstStable(KernelOp):
    """The first stable row of coefficients."""

    kernel = first_stable

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.dvector]


def _persistence(coefficients: Variable, lags: Variable) -> Variable:
    return pt.maximum(Persistence()(coefficients, lags)[0][0], _SLIGHT)


class ShrunkPoles(Transform):
    """Take coefficients of the persistence x to those of the persistence tanh x."""

    name = "unshrunk"
    ndim_supp = 1

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        _, lags, sign = inputs
        x = _persistence(sign * value, lags)
        return value * (pt.arctanh(x) / x) ** (lags / lags[-1])

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        _, lags, sign = inputs
        x = _persistence(sign * value, lags)
        return value * (pt.tanh(x) / x) ** (lags / lags[-1])

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        # Each entry's own factor, times d log tanh x / d log x = 2x / sinh 2x along the shrinking.
        _, lags, sign = inputs
        x = _persistence(sign * value, lags)
        along = pt.log(4 * x) - 2 * x - pt.log(-pt.expm1(-4 * x))
        return lags.sum() / lags[-1] * pt.log(pt.tanh(x) / x) + along


class StableNormalRV(SymbolicRandomVariable, OwnPrior):
    """k independent Normal(0, 1/√k) coefficients c, given that sign · c is stable.

    Its inputs are the generator, the lags and the sign. Its density omits the constant that the
    condition adds.
    """

    name = "stable_normal"
    extended_signature = "[rng],(k),()->[rng],(k)"
    _print_name = ("StableNormal", "\\operatorname{StableNormal}")

    @classmethod
    def rv_op(cls, lags: Sequence[int], sign: int) -> Variable:
        numbers = (pt.constant(np.array(x, float)) for x in (lags, sign))
        inputs, count = [normalize_rng_param(None), *numbers], len(lags)
        rng, inner_lags, inner_sign = inner = [variable.type() for variable in inputs]
        next_rng, candidates = pt.random.normal(
            0, count**-0.5, size=(_CANDIDATES, count), rng=rng, return_next_rng=True
        )
        draw = pt.specify_shape(inner_sign * FirstStable()(candidates, inner_lags), (count,))
        return cls(inputs=inner, outputs=[next_rng, draw])(*inputs)

    def update(self, node: Apply) -> dict[Variable, Variable]:
        return {node.inputs[0]: node.outputs[0]}

    def describe(self, model: pm.Model, variable: Variable) -> str:
        normal = f"Normal(mu=0, sigma={variable.type.shape[0] ** -0.5:.4g})"
        return f"{variable.name}{extent(model, variable)} ~ {normal}, where the roots are stable"


@_logprob.register(StableNormalRV)
def _logp(
    op: StableNormalRV, values: Sequence[Variable], *inputs: Variable, **_: object
) -> Variable:
    [value], (_rng, lags, sign) = values, inputs
    density = pm.logp(pm.Normal.dist(0, lags.shape[0] ** -0.5), value, warn_rvs=False).sum()
    return pt.switch(_persistence(sign * value, lags) < 1, density, -np.inf)


@_support_point.register(StableNormalRV)
def _zeros(op: StableNormalRV, rv: Variable, *inputs: Variable) -> Variable:
    return pt.zeros_like(inputs[1])
