"""The ordered cutpoints between the categories of an ordinal response."""

from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.intake.matrices import is_symbolic

from .declaration import Declaration


def declare_cutpoints(
    zoo: Declaration, categories: list[str], dims: tuple[str, ...], has_constant: bool
) -> Variable:
    """A constant in the signal would shift every cutpoint, so the first is then zero."""
    labels = [f"{low}|{high}" for low, high in pairwise(categories)]
    zoo.model.add_coord("cutpoint", labels)
    shape = tuple(len(zoo.model.coords[dim]) for dim in dims)
    if zoo.accepts("cutpoints"):
        return _given_cutpoints(zoo, (*dims, "cutpoint"), (*shape, len(labels)))
    first = pt.zeros(shape)
    if not has_constant:
        first = zoo.parameter("first_cutpoint", pm.Normal.dist(0, 5), dims)
    steps = [first[..., None]]
    if len(labels) > 1:
        zoo.model.add_coord("inner_category", categories[1:-1])
        # The bound cuts off no mass, and keeps a search from gaps at which rounding takes over.
        default = pm.Truncated.dist(pm.Gamma.dist(2, 1), lower=0, upper=50)
        gaps = zoo.parameter("cutpoint_gaps", default, (*dims, "inner_category"))
        if gaps in zoo.model.data_vars and (gaps.get_value() <= 0).any():
            raise ValueError("priors['cutpoint_gaps'] must be positive")
        steps.append(gaps)
    cutpoints = pt.concatenate(steps, axis=-1).cumsum(axis=-1)
    return pm.Deterministic("cutpoints", cutpoints, dims=(*dims, "cutpoint"))


def _given_cutpoints(zoo: Declaration, dims: tuple[str, ...], shape: tuple[int, ...]) -> Variable:
    prior = zoo.given["cutpoints"]
    if not is_symbolic(prior):
        fixed = zoo.parameter("cutpoints", prior, dims)
        if (np.diff(fixed.get_value()) <= 0).any():
            raise ValueError(f"priors['cutpoints'] must increase, but is {prior!s}")
        return fixed
    with pm.Model(coords=zoo.model.coords, model=None) as scratch:  # to look at the prior first
        trial = Declaration(scratch, zoo.given).parameter("cutpoints", prior, dims)
    draws = pm.draw(trial, 51, random_seed=0, mode="FAST_COMPILE")
    start = np.median(np.sort(draws), axis=0).reshape(shape)
    ordered = pm.distributions.transforms.ordered
    variable = zoo.parameter("cutpoints", prior, dims, start=start, default_transform=ordered)
    return pt.sort(variable)  # a draw from the prior does not pass through the transform
