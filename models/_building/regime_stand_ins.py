"""Variables that a sampler moves in place of a switching regression's parameters.

A level or a transition matrix at X = 0 or Z = 0 may lie far from the data, where it trades off
against the slopes and says nothing of the states' order. Its stand-in is its value at their mean.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.kernels.arrays import Array

from .declaration import Declaration

_MOVED_BY = {"transition": "Z", "mu": "X", "rate": "X"}


def stand_ins(zoo: Declaration, names: Collection[str], centres: Collection[str]) -> dict[str, str]:
    """Return the name of each parameter's stand-in. One whose prior the user gives has none."""
    found = {name: f"{name}_centred" for name in names if _MOVED_BY.get(name) in centres}
    if "ar" in names and len(zoo.model.coords["ar_lag"]) > 1:
        found["ar"] = "ar_partial"
    return {name: label for name, label in found.items() if not zoo.accepts(name)}


def recover(
    zoo: Declaration, name: str, parameters: Mapping[str, Variable], centres: Mapping[str, Array]
) -> Variable:
    """Declare a parameter, given ``parameters`` that hold its stand-in under its name."""
    value, n = parameters[name], len(zoo.model.coords["state"])
    dims = zoo.model.named_vars_to_dims.get(value.name)
    if name == "ar":  # the Durbin-Levinson recursion
        terms: list[Variable] = []
        for k in range(len(zoo.model.coords["ar_lag"])):
            pairs = zip(terms, reversed(terms), strict=True)
            terms = [*(c - value[..., k] * mirror for c, mirror in pairs), value[..., k]]
        value = pt.stack(terms, axis=-1)
    elif name == "transition":
        shift = parameters["delta"] @ zoo.from_record(centres["Z"])
        weights = value * pt.exp(pt.zeros((n, n))[np.nonzero(1 - np.eye(n))].set(-shift))
        value = weights / weights.sum(axis=1, keepdims=True)
    else:
        shift = parameters["beta"] @ zoo.from_record(centres["X"])
        shift = shift.mean() if shift.ndim > value.ndim else shift
        value = value - shift if name == "mu" else value * pt.exp(-shift)
    return pm.Deterministic(name, value, dims=dims)
