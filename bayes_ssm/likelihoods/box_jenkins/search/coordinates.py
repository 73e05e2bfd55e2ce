"""From the roots of polynomials back to θ, for the points at which a search starts."""

import numpy as np
from numpy.typing import NDArray

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins import polynomials as slots

type Roots = NDArray[np.complex128]

# A start keeps its stable roots this far inside the unit circle, where tanh still has a slope.
_LARGEST_ROOT = 0.9995


def roots_of(polynomial: Array) -> Roots:
    """Return the roots in z of a polynomial in the lag, as many as its degree."""
    return np.roots(polynomial).astype(complex)


def stable_polynomial(roots: Roots) -> Array:
    """Return the real polynomial with these roots, those outside the unit circle mirrored in it."""
    sizes = np.maximum(abs(roots), np.finfo(float).tiny)
    inside = np.minimum(np.minimum(sizes, 1 / sizes), _LARGEST_ROOT)
    return np.atleast_1d(np.poly(roots * (inside / sizes)).real)


def partials(roots: Roots) -> Array:
    """Return the θ of `stable_polynomial`, by Durbin and Levinson's recursion run backwards."""
    polynomial, theta = stable_polynomial(roots), np.zeros(len(roots))
    for k in range(len(roots), 0, -1):
        reflection = np.clip(polynomial[k], -1 + 1e-9, 1 - 1e-9)
        theta[k - 1] = np.arctanh(reflection) * (-1) ** k
        polynomial = ((polynomial - reflection * polynomial[::-1]) / (1 - reflection**2))[:k]
    return theta


def without(roots: Roots, position: int) -> Roots:
    """Drop one root. Of a complex pair there remains one real root."""
    rest = np.delete(roots, position)
    if roots[position].imag:
        partner = abs(rest - roots[position].conjugate()).argmin()
        rest[partner] = rest[partner].real
    return rest


def with_poles(structure: Indices, theta: Array, poles: Roots) -> Array:
    """Return θ with F near these poles, of which the likeliest go to the structure's edge."""
    theta, edge = theta.copy(), structure[slots.EDGE]
    chosen: Roots = np.zeros(0, complex)
    while len(chosen) < slots.EDGE_POLES[edge]:
        distances = -abs(poles) if edge >= slots.UNSTABLE else abs(poles - 1)
        pole = poles[distances.argmin()]
        poles = without(poles, int(distances.argmin()))
        chosen = np.r_[chosen, pole]
        if pole.imag and len(chosen) < slots.EDGE_POLES[edge]:
            poles = np.delete(poles, abs(poles - pole.real).argmin())
            chosen = np.r_[chosen, pole.conjugate()]
    if edge >= slots.UNSTABLE:
        growth = np.log(np.maximum(abs(chosen), 0.1)).mean()
        theta[slots.LOG_GROWTH] = np.log(max(growth, 0.003))
    if edge == slots.TWO_UNSTABLE:
        theta[slots.UNSTABLE_ANGLE] = partials(chosen)[0]
    theta[slots.F_SLOTS : slots.F_SLOTS + len(poles)] = partials(poles)
    return theta


def edge_of(poles: Roots) -> int:
    """Return the edge that has as many unstable poles as these, or as many as there can be."""
    outside = int((abs(poles) > 1).sum())
    return (slots.STABLE, slots.UNSTABLE, slots.TWO_UNSTABLE)[min(outside, 2)]
