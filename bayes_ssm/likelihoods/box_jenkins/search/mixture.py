"""The mixture that guides the sampler of one output, from the modes that the search found."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins.chain import Mixture
from bayes_ssm.kernels.box_jenkins.charts import to_coefficients
from bayes_ssm.kernels.box_jenkins.mode import StructureTarget, reaches, shortfall
from bayes_ssm.kernels.box_jenkins.polynomials import MOST_POLES, used_slots

from .priors import Prior
from .window import StructureMode

# The points, the same for every normal, at which its two sets of coordinates are compared.
_PROBES = np.random.default_rng(0).normal(size=(6, 4 * MOST_POLES))
# A normal in θ is kept if the posterior falls short of it by no more than this, on average.
_CLOSE = 0.7


class MixturePart(NamedTuple):
    """A normal over the slots that one structure uses, and the log of its share of the evidence."""

    structure: Indices
    log_weight: float
    in_coefficients: bool
    mean: Array
    root: Array  # upper triangular
    covariance: Array  # of θ, whatever the coordinates


def normal_at(
    target: StructureTarget, structure: Indices, theta: Array, height: float, hessian: Array
) -> MixturePart:
    """Return the normal with this height and curvature at θ, in the coordinates that fit best."""
    used = used_slots(structure)
    block, root = np.ix_(used, used), np.zeros((len(theta), len(theta)))
    # Rounding can spoil the factor of a Hessian whose scales lie far apart.
    upper = np.linalg.cholesky(hessian + 1e-12 * np.diag(hessian.diagonal()), upper=True)
    root[block] = solve_triangular(upper, np.eye(len(used)))
    log_weight = height + np.log(np.sqrt(2 * np.pi) / upper.diagonal()).sum()
    plain = MixturePart(structure, log_weight, False, theta, root, root @ root.T)
    probes = np.resize(_PROBES.T, (len(used), len(_PROBES)))

    def misfit(normal: MixturePart) -> float:
        steps = np.ascontiguousarray((normal.root[:, used] @ probes).T)
        falls = shortfall(target, structure, normal.mean, normal.in_coefficients, steps)
        return float(np.log1p(np.clip(falls - (probes**2).sum(axis=0) / 2, 0, 100)).mean())

    if (of_plain := misfit(plain)) < _CLOSE:
        return plain
    point, other_root = to_coefficients(structure, theta)[0], np.zeros_like(root)
    tangents = [
        to_coefficients(structure, theta + 1e-3 * axis)[0]
        - to_coefficients(structure, theta - 1e-3 * axis)[0]
        for axis in root.T[used]
    ]
    triangle = np.linalg.qr(np.array(tangents)[:, used[::-1]] / 2e-3, "r").T[::-1, ::-1]
    other_root[block] = triangle * np.sign(triangle.diagonal())
    other = plain._replace(in_coefficients=True, mean=point, root=other_root)
    return other if triangle.diagonal().all() and misfit(other) < of_plain else plain


def component_at(target: StructureTarget, mode: StructureMode) -> MixturePart:
    """Return Laplace's normal, moved and scaled along each axis to the width found there."""
    normal = normal_at(target, mode.structure, mode.theta, mode.height, mode.hessian)
    used, root = used_slots(mode.structure), normal.root.copy()
    found = reaches(target, mode.structure, normal.mean, normal.in_coefficients, root.T[used])
    back, forth = found.T / 2
    mean = normal.mean + root[:, used] @ (0.8 * (forth - back))
    root[:, used] *= (back + forth) / 2
    log_weight = normal.log_weight + np.log((back + forth) / 2).sum()
    return normal._replace(log_weight=log_weight, mean=mean, root=root)


def mixture_of(components: list[MixturePart], prior: Prior) -> Mixture:
    """Stack components, those of one structure next to each other."""
    ordered = sorted(components, key=lambda component: component.structure.tolist())
    structures, log_weights, *normals = map(np.array, zip(*ordered, strict=True))
    first = np.flatnonzero(np.r_[True, np.diff(structures, axis=0).any(axis=1)])
    counts = np.diff(np.r_[first, len(ordered)])
    alike = np.repeat(np.column_stack([first, first + counts]), counts, axis=0)
    log_priors = np.repeat(np.log([prior.probability(x) for x in structures[first]]), counts)
    return Mixture(structures, alike, log_priors, softmax(log_weights), *normals)
