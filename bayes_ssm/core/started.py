"""A prior with a starting point of its own, and transforms on the scale of the posterior.

Samplers start within 1 of a variable's support point, in its transformed coordinates. Where the
likelihood has many modes, both must suit the data. Neither changes the density.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from bayes_ssm.kernels.arrays import Array

from .priors import OwnPrior
from .wording import arguments_of, drawn_from, family_of


class StartedRV(SymbolicRandomVariable, OwnPrior):
    """Its inputs are a distribution, which it equals, and its support point."""

    name = "started"
    _print_name = ("Started", "\\operatorname{Started}")

    @classmethod
    def rv_op(cls, prior: Variable, start: Array | float) -> Variable:
        inputs = [prior, pt.constant(np.broadcast_to(start, prior.type.shape), dtype=prior.dtype)]
        inner = [variable.type() for variable in inputs]
        core = "(" + ",".join(f"d{axis}" for axis in range(prior.owner.op.ndim_supp)) + ")"
        signature = f"{core},{core}->{core}"
        return cls(inputs=inner, outputs=[inner[0].copy()], extended_signature=signature)(*inputs)

    def describe(self, model: pm.Model, variable: Variable) -> str:
        prior = variable.owner.inputs[0]
        return drawn_from(model, variable, family_of(prior), arguments_of(prior))


@_logprob.register(StartedRV)
def _logp(op: StartedRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    return pm.logp(inputs[0], values[0], warn_rvs=False)


@_support_point.register(StartedRV)
def _start(op: StartedRV, rv: Variable, prior: Variable, start: Variable) -> Variable:
    is_possible = pt.isfinite(pm.logp(prior, start, warn_rvs=False)).all()
    return pt.switch(is_possible, start, support_point(prior))


class Rescaled(Transform):
    """x = scale · z, for a real variable."""

    name = "scaled"

    def __init__(self, scale: Array | float) -> None:
        self.scale = scale

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return value / self.scale

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return value * self.scale

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.full_like(value, np.log(self.scale))


class Softplus(Transform):
    """x = scale · log(1 + exp z), for a positive variable. A ridge that is straight in x stays so.

    For a vector, these are the last entry and the steps up to each one before, so that it descends.
    """

    name = "softplus"

    def __init__(self, scale: Array | float) -> None:
        self.scale = scale

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        steps = value - pt.concatenate([value[1:], [0.0]]) if value.ndim else value
        return steps / self.scale + pt.log1mexp(-steps / self.scale)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        steps = self.scale * pt.softplus(value)
        return steps[::-1].cumsum()[::-1] if value.ndim else steps

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return np.log(self.scale) - pt.softplus(-value)


class _OfThePrior(Transform):
    """The prior's own transform, which reads its bounds from the prior's inputs."""

    def __init__(self, transform: Transform) -> None:
        self.transform, self.name, self.ndim_supp = transform, transform.name, transform.ndim_supp

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.transform.forward(value, *inputs[0].owner.inputs)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.transform.backward(value, *inputs[0].owner.inputs)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return self.transform.log_jac_det(value, *inputs[0].owner.inputs)


@_default_transform.register(StartedRV)
def _same_transform(op: StartedRV, rv: Variable) -> Transform | None:
    prior = rv.owner.inputs[0]
    own = _default_transform(prior.owner.op, prior)
    return None if own is None else _OfThePrior(own)


def transform_for(prior: Variable, scale: Array | float) -> Transform:
    """Return a transform to the prior's range. Unless that is bounded, its unit is ``scale``."""
    own = _default_transform(prior.owner.op, prior)
    if own is None:
        return Rescaled(scale)
    return Softplus(scale) if own.name == "log" else _OfThePrior(own)
