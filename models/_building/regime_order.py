"""Say whether a prior treats the states of a chain alike, and keep a parameter in their order."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered, _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from bayes_ssm.core.graph import NUMPY
from bayes_ssm.intake.matrices import Tensor
from bayes_ssm.kernels.arrays import Array, Indices


class _Ordered(Ordered):
    """PyMC's ordering in the units of the data, so that a step of 1 is always a moderate one."""

    def __init__(self, centre: float, scale: float) -> None:
        super().__init__()
        self.centre, self.scale = np.float64(centre), np.float64(scale)

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return super().forward((value - self.centre) / self.scale)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.centre + self.scale * super().backward(value)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return super().log_jac_det(value) + value.shape[-1] * np.log(abs(self.scale))


class _FirstColumnOrdered(_Ordered):
    """The same for the first column of a matrix (state, column)."""

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return value[:, 0].set(super().forward(value[:, 0]))

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return value[:, 0].set(super().backward(value[:, 0]))

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return super().log_jac_det(value[:, 0])


class _SoftlyOrdered(Transform):
    """x = scale · z where the entries of z increase by far, so that each keeps its own axis.

    In general the two have the same mean, and each step of x is the softplus of that of z. With
    `_Ordered`, the mean of a rare state drags all the higher ones along a curved ridge.
    """

    name = "ordered"

    def __init__(self, scale: Array) -> None:
        self.scale = np.float64(scale)

    @staticmethod
    def _with_steps(value: Variable, steps: Variable) -> Variable:
        heights = pt.concatenate([[0.0], steps.cumsum()])
        return value.mean() + heights - heights.mean()

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        steps = pt.diff(value) / self.scale
        return self._with_steps(value / self.scale, steps + pt.log1mexp(-steps))

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.scale * self._with_steps(value, pt.softplus(pt.diff(value)))

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return value.shape[-1] * np.log(self.scale) - pt.softplus(-pt.diff(value)).sum()


def _log_prior(rv: Variable, value: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(pm.logp(rv, value).sum().eval(mode=NUMPY))


def _example(rv: Variable, start: np.ndarray) -> np.ndarray:
    """Return ``start`` if the prior allows it, or else a fixed draw."""
    return start if _log_prior(rv, start) > -np.inf else pm.draw(rv, random_seed=0, mode=NUMPY)


def renumbered(name: str, value: Tensor, order: Indices | Variable, n: int) -> Tensor:
    """Return a parameter with its n states in this order."""
    if name == "delta":  # a row for each move from i to another state j
        i, j = (order[states] for states in np.nonzero(1 - np.eye(n)))
        return value[i * (n - 1) + j - (j > i)]
    return value[order][:, order] if name.startswith("transition") else value[order]


def is_exchangeable(variable: Variable, start: np.ndarray, n: int) -> bool:
    """Say whether a prior or a fixed value treats all states alike. ``start`` has its shape."""
    name = variable.name
    orders = np.roll(np.arange(n), 1), np.r_[1, 0, 2:n]  # these two generate all orders
    if variable.owner is None:
        value = variable.get_value()
        return all(np.allclose(value, renumbered(name, value, x, n), 1e-12, 0) for x in orders)
    if variable.owner.op.ndim_supp:  # uneven, or every order would look the same
        start = start * (1 + np.sqrt(np.arange(start.size))).reshape(start.shape)
        start = start / start.sum(axis=-1, keepdims=True)
    value = _example(variable, start)
    others = [_log_prior(variable, renumbered(name, value, x, n)) for x in orders]
    return bool(np.allclose(others, _log_prior(variable, value), 1e-10, 1e-10))


def increasing(rv: Variable, start: Array, width: Array | None) -> tuple[Array, Transform]:
    """Return a start and a transform that keep a vector or a first column increasing, in its range.

    A normal prior may come with a ``width``, by which a matrix has then been divided already.
    """
    start = np.sort(_example(rv, start), axis=0)
    if width is not None and start.ndim == 1:
        return start, _SoftlyOrdered(width)
    own = _default_transform(rv.owner.op, rv)
    free = start if width is None else start / width
    if own is not None:
        free = own.forward(pt.as_tensor(start), *rv.owner.inputs).eval(mode=NUMPY)
    kind, free = (_Ordered, free) if start.ndim == 1 else (_FirstColumnOrdered, free[:, 0])
    return start, kind(free[0], (free[-1] - free[0]) / len(free))
