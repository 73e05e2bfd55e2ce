"""The polynomials of a Box-Jenkins model of one output, from its structure and its coordinates.

    y = Σⱼ (Bⱼ / F) uⱼ + (N / F) (C / D) e,        e ~ Normal(0, σ²)

All are polynomials in the lag. The coordinates θ are free real numbers, and each has a slot of
its own whatever the structure, so that a structure uses some slots and ignores the rest. C, D and
the stable part of F are given by their partial autocorrelations (Barndorff-Nielsen and Schou
1973), which reach every stable polynomial and no other.

This is the model of Box and Jenkins (1970). Throughout this folder, ``structure`` is a vector of
DELAYS + inputs integers, and ``theta`` has SCALE_SLOTS + inputs slots, or more that are ignored.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import kernel, routine

MOST_POLES, MOST_TERMS, MOST_NOISE_TERMS = 10, 13, 8

# The entries of a structure. The dead time of each input, in samples, follows the form.
ORDER, TERMS, EDGE, SHARED, NOISE_ZEROS, NOISE_POLES, DRIFT, DELAYS = range(8)

# EDGE says which poles of F lie on or outside the unit circle, and EDGE_POLES how many they are.
STABLE, INTEGRATOR, TWO_INTEGRATORS, UNSTABLE, TWO_UNSTABLE = range(5)
EDGE_POLES = (0, 1, 2, 1, 2)

# The slots of θ. The log of the scale of each input's B comes last.
LOG_SIGMA, LOG_TAU, LOG_GROWTH, UNSTABLE_ANGLE, F_SLOTS = range(5)
C_SLOTS = F_SLOTS + MOST_POLES
D_SLOTS = C_SLOTS + MOST_NOISE_TERMS
SCALE_SLOTS = D_SLOTS + MOST_NOISE_TERMS


class Polynomials(NamedTuple):
    """All of one output's model but B. Each polynomial starts with 1."""

    F: Array
    N: Array  # 1 if the noise shares the plant's poles; else F, its unstable roots mirrored
    C: Array
    D: Array
    sigma: float
    tau: float  # the sd of each first state, and of a constant load on the plant
    scales: Array  # the prior sd of the coefficients of each input's B


@routine
def _from_partials(theta: Array) -> Array:
    """The recursion of Durbin and Levinson. Large θ put every root near 1, as slow plants have.

    It returns (1, a₁, ..., aₙ) for n = len(theta). Step k adds κ times the reversed polynomial,
    where κ = (-1)ᵏ tanh θ[k-1].
    """
    polynomial = np.zeros(len(theta) + 1)
    polynomial[0] = 1.0
    for k in range(1, len(theta) + 1):
        reflection = np.tanh(theta[k - 1]) * (-1.0 if k % 2 else 1.0)
        for j in range(k // 2 + 1):
            low, high = polynomial[j], polynomial[k - j]
            polynomial[j] = low + reflection * high
            polynomial[k - j] = high + reflection * low
    return polynomial


@routine
def _product(left: Array, right: Array) -> Array:
    """Multiply two polynomials, given by their coefficients."""
    out = np.zeros(len(left) + len(right) - 1)
    for i in range(len(left)):
        for j in range(len(right)):
            out[i + j] += left[i] * right[j]
    return out


@routine
def _edge_factor(edge: int, theta: Array) -> tuple[Array, Array]:
    """Return the factor of F that is not stable, and its mirror image in the unit circle.

    Both start with 1. Integrators are their own image. The geometric mean of the sizes of the
    unstable poles is exp(exp θ[LOG_GROWTH]).
    """
    count = EDGE_POLES[edge]
    factor, mirror = np.ones(count + 1), np.ones(count + 1)
    radius = np.exp(-np.exp(theta[LOG_GROWTH])) if edge >= UNSTABLE else 1.0
    if count == 1:
        mirror[1] = -radius
    elif count == 2:
        turn = np.tanh(theta[UNSTABLE_ANGLE]) if edge == TWO_UNSTABLE else 1.0
        mirror[1], mirror[2] = -turn * (1.0 + radius**2), radius**2
    for i in range(count + 1):
        factor[i] = mirror[count - i] / mirror[count]
    return factor, mirror


@kernel
def dynamics(structure: Indices, theta: Array, floor: float) -> Polynomials:
    """Turn a structure and its coordinates into the polynomials and the scales of the model.

    C, D and the stable part of F come from partial autocorrelations, by the recursion of Durbin and
    Levinson (Barndorff-Nielsen and Schou 1973).

        structure   (entry,)    the orders, the kind of poles on the edge, and the dead times
        theta       (slot,)     θ
        floor                   σ² = floor² + exp(2 θ[LOG_SIGMA]), so that exact data fit too

    In the result F and N have ORDER + 1 coefficients, C has NOISE_ZEROS + 1, D has NOISE_POLES + 1,
    and ``scales`` has one for each input.
    """
    partials = theta[F_SLOTS : F_SLOTS + structure[ORDER] - EDGE_POLES[structure[EDGE]]]
    stable = _from_partials(partials)
    factor, mirror = _edge_factor(structure[EDGE], theta)
    N = _product(mirror, stable)
    if structure[SHARED]:
        for i in range(1, len(N)):
            N[i] = 0.0
    # Dividing by the gain of 1 / F to white noise gives B / F one prior size for any poles.
    gain = 1.0
    for partial in partials:
        gain *= np.cosh(partial)
    scales = np.zeros(len(structure) - DELAYS)
    for j in range(len(scales)):
        scales[j] = np.exp(theta[SCALE_SLOTS + j]) / gain
    return Polynomials(
        _product(factor, stable),
        N,
        _from_partials(theta[C_SLOTS : C_SLOTS + structure[NOISE_ZEROS]]),
        _from_partials(theta[D_SLOTS : D_SLOTS + structure[NOISE_POLES]]),
        np.sqrt(floor**2 + np.exp(2.0 * theta[LOG_SIGMA])),
        np.exp(theta[LOG_TAU]),
        scales,
    )


@kernel
def used_slots(structure: Indices) -> Indices:
    """Return the slots of θ that a structure uses, in order.

    They are log σ and log τ; one for each unstable pole; one for each stable pole of F, and each
    root of C and of D; and a log scale for each input.
    """
    stable_poles = structure[ORDER] - EDGE_POLES[structure[EDGE]]
    runs = (
        (LOG_SIGMA, 2),
        (LOG_GROWTH, max(structure[EDGE] - TWO_INTEGRATORS, 0)),
        (F_SLOTS, stable_poles),
        (C_SLOTS, structure[NOISE_ZEROS]),
        (D_SLOTS, structure[NOISE_POLES]),
        (SCALE_SLOTS, len(structure) - DELAYS),
    )
    slots, count = np.empty(SCALE_SLOTS + len(structure), np.int64), 0
    for first, length in runs:
        for slot in range(first, first + length):
            slots[count] = slot
            count += 1
    return slots[:count]
