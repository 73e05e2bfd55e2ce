"""A Markov chain on the structure and θ of one output, guided by a mixture q that resembles both.

A component c of q has one structure, and maps standard normals g to mean + root @ stretch(g),
which is θ or the same point in the coordinates of `charts`.

The chain's state is (c, g), and its target is w[c] Normal(g) π / q. Each proposal leaves
w[c] Normal(g) invariant, so it is accepted on the ratio of π / q alone, however the structure
changes (Cotter et al. 2013; Green 2003). The better q fits, the less the draws correlate.

Here π is the posterior of the structure and θ, up to a constant, and w[c] is a component's weight.
``target`` holds the record and the prior of θ. Both θ and g have an entry for each slot.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.kernels.compiling import inner, kernel, routine

from .charts import to_coefficients, to_theta
from .mode import StructureTarget, log_posterior
from .polynomials import used_slots

# stretch(g) = sinh(sinh(γ g)) / γ is close to g within ±2, and has tails that reach a plateau.
_GAMMA = 0.45
# The running sums of the shares of the moves that draw c and g afresh; c alone; c given θ; and one
# slot of θ, by a plain random walk. The rest move all of g a little.
_FRESH, _JUMP, _REASSIGN, _ONE_SLOT = 0.33, 0.48, 0.58, 0.8


class Mixture(NamedTuple):
    """Components, those of one structure next to each other. Unused slots are 0 in ``roots``."""

    structures: Indices  # (component, entry)
    alike: Indices  # (component, 2): the first and the stop of the components of its structure
    log_priors: Array  # of each component's structure
    weights: Array
    in_coefficients: Mask
    means: Array  # (component, slot)
    roots: Array  # (component, slot, slot), upper triangular
    covariances: Array  # of θ, likewise


@inner
def _locate(mixture: Mixture, c: int, slots: Indices, point: Array, g: Array) -> float:
    """Set the used slots of g to those that c maps to a point, and return log w[c] q_c(point).

    That is g = stretch⁻¹(root⁻¹ (point - mean)), and q_c is the density of the point when g is
    standard normal.
    """
    volume, squares = 1.0, 0.0
    for k in range(len(slots) - 1, -1, -1):
        i = slots[k]
        rest = point[i] - mixture.means[c, i]
        for j in slots[k + 1 :]:
            rest -= mixture.roots[c, i, j] * g[j]
        g[i] = rest / mixture.roots[c, i, i]
    for i in slots:
        outer = _GAMMA * g[i]
        middle = np.arcsinh(outer)
        g[i] = np.arcsinh(middle) / _GAMMA
        volume *= np.sqrt(2 * np.pi * (1.0 + outer**2) * (1.0 + middle**2)) * mixture.roots[c, i, i]
        squares += g[i] ** 2
    return np.log(mixture.weights[c] / volume) - 0.5 * squares


@inner
def _pick(shares: Array, uniform: float) -> int:
    """Return the position at which the running sum of ``shares`` passes ``uniform``."""
    for position in range(len(shares) - 1):
        uniform -= shares[position]
        if uniform < 0.0:
            return position
    return len(shares) - 1


@routine
def _responsibilities(mixture: Mixture, c: int, theta: Array) -> tuple[Array, float]:
    """Return P(component | θ) among those of c's structure, and log q(structure, θ)."""
    first, stop = mixture.alike[c, 0], mixture.alike[c, 1]
    slots, g = used_slots(mixture.structures[c]), np.zeros(len(theta))
    shares, largest, total = np.zeros(stop - first), -np.inf, 0.0
    point, log_jacobian = to_coefficients(mixture.structures[c], theta)
    for i in range(len(shares)):
        if mixture.in_coefficients[first + i]:
            shares[i] = _locate(mixture, first + i, slots, point, g) + log_jacobian
        else:
            shares[i] = _locate(mixture, first + i, slots, theta, g)
        largest = max(largest, shares[i])
    for i in range(len(shares)):
        shares[i] = np.exp(shares[i] - largest)
        total += shares[i]
    for i in range(len(shares)):
        shares[i] /= total
    return shares, largest + np.log(total)


@routine
def _reassign(mixture: Mixture, c: int, theta: Array, g: Array, uniform: float) -> int:
    """Draw the component given the structure and θ, and set g to match.

    The unused slots of g stay as they are.
    """
    c = mixture.alike[c, 0] + _pick(_responsibilities(mixture, c, theta)[0], uniform)
    structure = mixture.structures[c]
    point = to_coefficients(structure, theta)[0] if mixture.in_coefficients[c] else theta
    _locate(mixture, c, used_slots(structure), point, g)
    return c


@kernel
def log_ratio(target: StructureTarget, mixture: Mixture, c: int, theta: Array) -> float:
    """Return log π / q, the log importance weight of θ in the structure of component c.

        c                   any component of that structure, since q sums over all of them
        theta   (slot,)     θ

    It is -inf where π is zero.
    """
    density = log_posterior(target, mixture.structures[c], theta) + mixture.log_priors[c]
    return density - _responsibilities(mixture, c, theta)[1] if density > -np.inf else -np.inf


@kernel
def draw_from(mixture: Mixture, c: int, g: Array) -> Array:
    """Return the θ (slot,) to which component c maps standard normals g (slot,).

    The point is mean + root @ stretch(g) over the slots that its structure uses, and the mean in
    the others. A point in the coefficients is turned into θ, which has NaN if it is not stable.
    """
    point, slots = mixture.means[c].copy(), used_slots(mixture.structures[c])
    for j in slots:
        stretched = np.sinh(np.sinh(_GAMMA * g[j])) / _GAMMA
        for i in slots:
            point[i] += mixture.roots[c, i, j] * stretched
    return to_theta(mixture.structures[c], point, mixture.in_coefficients[c])


@routine
def _along_one_slot(
    target: StructureTarget, mixture: Mixture, c: int, theta: Array, uniform: float, normal: float
) -> Array:
    """Return a random-walk proposal: one slot moves, and the others as they regress on it.

    ``uniform`` picks the slot, and the step's sd between that slot's sd at the mode and 1.5 times
    its prior sd, evenly in the log. The step is that sd times ``normal``.
    """
    slots = used_slots(mixture.structures[c])
    position, rest = divmod(uniform * len(slots), 1.0)
    slot = slots[int(position)]
    covariances = mixture.covariances[mixture.alike[c, 0], slot]
    stride = normal * np.sqrt(covariances[slot]) ** rest * (1.5 * target.sd[slot]) ** (1.0 - rest)
    moved = theta.copy()
    for i in slots:
        moved[i] += stride * covariances[i] / covariances[slot]
    return moved


@kernel
def run_chain(
    target: StructureTarget, mixture: Mixture, c: int, theta: Array, uniforms: Array, normals: Array
) -> tuple[int, Array, float]:
    """Make Metropolis-Hastings moves on the structure and θ of one output.

    Each move is one of five: an independent draw from q; a jump to another component with the same
    g (Green 2003); a Gibbs draw of c given θ; a random walk along one slot of θ; or a
    Crank-Nicolson step in g (Cotter et al. 2013).

        c                               any component of the present structure
        theta       (slot,)             the present θ
        uniforms    (1 + moves, 4)      for the kind of move, its choice, its test, and a new c
        normals     (1 + moves, slot)

    The first row of each turns (structure, θ) into (c, g). Return the last c and θ, and the share
    of the independent draws that were accepted.
    """
    ratio, tried, accepted = log_ratio(target, mixture, c, theta), 0, 0
    g = normals[0].copy()
    c = _reassign(mixture, c, theta, g, uniforms[0, 0])
    for move in range(1, len(uniforms)):
        kind, choice = uniforms[move, 0], uniforms[move, 1]
        other, moved = c, g.copy()
        if kind < _FRESH:
            other, moved, tried = _pick(mixture.weights, choice), normals[move].copy(), tried + 1
        elif kind < _JUMP:
            other = _pick(mixture.weights, choice)
        elif kind < _REASSIGN:
            c = _reassign(mixture, c, theta, g, choice)
            continue
        elif kind < _ONE_SLOT:
            proposal = _along_one_slot(target, mixture, c, theta, choice, normals[move, 0])
            there = log_ratio(target, mixture, c, proposal)
            guide = _responsibilities(mixture, c, proposal)[1]
            rise = there + guide - ratio - _responsibilities(mixture, c, theta)[1]
            if np.log(uniforms[move, 2]) < rise:
                theta, ratio = proposal, there
            c = _reassign(mixture, c, theta, g, uniforms[move, 3])
            continue
        else:
            stride = 0.9 * 0.08**choice  # from 0.07 to 0.9, even in its log
            for slot in range(len(g)):
                moved[slot] = np.sqrt(1.0 - stride**2) * g[slot] + stride * normals[move, slot]
        proposal = draw_from(mixture, other, moved)
        there = log_ratio(target, mixture, other, proposal)
        if np.log(uniforms[move, 2]) < there - ratio:
            c, g, theta, ratio = other, moved, proposal, there
            accepted += kind < _FRESH
    return c, theta, accepted / max(tried, 1)
