"""Number the states of a hidden Markov model, which its likelihood cannot tell apart."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered, _default_transform
from pytensor.graph import Variable

from bayes_ssm.core.graph import NUMPY


class _Ordered(Ordered):
    """PyMC's ordering in the units of the data, so that a step of 1 is always a moderate one."""

    def __init__(self, centre: float, scale: float) -> None:
        super().__init__()
        self.centre, self.scale = np.float64(centre), np.float64(scale)

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        return super().forward((value - self.centre) / self.scale)

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        return self.centre + self.scale * super().backward(value)

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return super().log_jac_det(value) + value.shape[-1] * np.log(abs(self.scale))


def _log_prior(rv: Variable, value: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(pm.logp(rv, value).sum().eval(mode=NUMPY))


def _example(rv: Variable, start: np.ndarray) -> np.ndarray:
    """Return ``start`` if the prior allows it, or else a fixed draw."""
    return start if _log_prior(rv, start) > -np.inf else pm.draw(rv, random_seed=0, mode=NUMPY)


def renumbered(name: str, value: Any, order: Any) -> Any:
    """Return a parameter with its states in this order."""
    return value[order][:, order] if name == "transition" else value[order]


def is_exchangeable(variable: Variable, start: np.ndarray) -> bool:
    """Say whether a prior or a fixed value treats all states alike. ``start`` has its shape."""
    name, n = variable.name, len(start)
    orders = np.roll(np.arange(n), 1), np.r_[1, 0, 2:n]  # these two generate all orders
    if variable.owner is None:
        value = variable.get_value()
        return all(np.allclose(value, renumbered(name, value, x), 1e-12, 0) for x in orders)
    if variable.owner.op.ndim_supp:  # uneven, or every order would look the same
        start = start * (1 + np.sqrt(np.arange(start.size))).reshape(start.shape)
        start = start / start.sum(axis=-1, keepdims=True)
    value = _example(variable, start)
    others = [_log_prior(variable, renumbered(name, value, x)) for x in orders]
    return bool(np.allclose(others, _log_prior(variable, value), 1e-10, 1e-10))


def increasing(rv: Variable, start: np.ndarray) -> dict[str, Any]:
    """Return the options that keep a vector increasing, within the range of its prior."""
    start = np.sort(_example(rv, start))
    own = _default_transform(rv.owner.op, rv)
    free = start
    if own is not None:
        free = own.forward(pt.as_tensor(start), *rv.owner.inputs).eval(mode=NUMPY)
    ordered = _Ordered(free[0], (free[-1] - free[0]) / len(free))
    return {"always": {"transform": ordered}, "start": start}


def sort_by_mean_category(variables: dict[str, Variable], dims: dict[str, Any]) -> dict[str, Any]:
    """Return the variables renumbered by the mean category, and record those that are free.

    No smooth transform keeps rows of probabilities in such an order, so each draw is sorted.
    """
    probability = variables["probability"]
    order = pt.argsort((probability * pt.arange(probability.shape[1])).sum(axis=1))
    result = dict(variables)
    for name, variable in variables.items():
        if variable.owner is not None:
            result[name] = pm.Deterministic(
                name, renumbered(name, variable, order), dims=dims[name]
            )
    return result
