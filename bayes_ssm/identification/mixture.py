"""The mixture that guides the sampler of one output, from the modes that the search found."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from ..kernels.box_jenkins_chain import Mixture, reaches
from ..kernels.box_jenkins_mode import Target
from ..kernels.compiler import Array, Indices
from ..kernels.polynomials import used_slots
from .priors import Prior
from .search import Mode


class Component(NamedTuple):
    """A normal over the slots that one structure uses, and the log of its share of the evidence."""

    structure: Indices
    log_weight: float
    mean: Array
    root: Array


def root_of(hessian: Array, used: Indices, size: int) -> Array:
    """Return an upper triangular root of the inverse of a Hessian, in the slots that it is for."""
    root = np.zeros((size, size))
    # Rounding can spoil the factor of a Hessian whose scales lie far apart.
    upper = np.linalg.cholesky(hessian + 1e-12 * np.diag(hessian.diagonal()), upper=True)
    root[np.ix_(used, used)] = solve_triangular(upper, np.eye(len(used)))
    return root


def component_at(target: Target, mode: Mode) -> Component:
    """Return Laplace's normal, moved and scaled along each axis to the width found there."""
    used = used_slots(mode.structure)
    root = root_of(mode.hessian, used, len(mode.theta))
    back, forth = reaches(target, mode.structure, mode.theta, root.T[used]).T / 2
    mean = mode.theta + root[:, used] @ (0.8 * (forth - back))
    root[:, used] *= (back + forth) / 2
    return Component(mode.structure, mode.evidence + np.log((back + forth) / 2).sum(), mean, root)


def mixture_of(components: list[Component], prior: Prior) -> Mixture:
    """Stack components, those of one structure next to each other."""
    ordered = sorted(components, key=lambda component: component.structure.tolist())
    structures, log_weights, means, roots = map(np.array, zip(*ordered, strict=True))
    _, first, group, count = np.unique(structures, True, True, True, axis=0)
    alike = np.column_stack([first[group], (first + count)[group]])
    log_priors = np.log([prior.probability(structure) for structure in structures])
    return Mixture(structures, alike, log_priors, softmax(log_weights), means, roots)
