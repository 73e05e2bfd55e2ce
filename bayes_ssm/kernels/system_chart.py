"""The posterior of a free system, states integrated out, in coordinates that suit a gradient.

The data fix the system up to its basis, so the posterior of Γ and Π is a thin, curved sheet. Here
the two are a canonical system, which the data fix, carried to the actual basis, which only the
prior and the first state feel:

    x = T x₀ + O w,      T = O J⁻¹ U⁻¹,      Π = G Gᵀ,      G = [[O J⁻¹, O J⁻¹ s], [0, ρ]]

    x₀  the state of the canonical system Γ₀, whose entries are fixed or free
    U   lower triangular: the root of the canonical state's noise, given the output's noise
    J   lower triangular: the inverse of that root in the actual basis, up to the rotation O
    s   how the output's noise enters the state's
    ρ   lower triangular: the root of R
    w   the origin of the states, if the model has offsets

A position holds Γ₀'s free entries, U, J, ρ, s and w, in that order. O is held apart. A triangular
matrix is held row by row, as a unit triangle times a diagonal, with the log of that diagonal.
"""

import math
from typing import NamedTuple

import numpy as np

from .compiler import Array, Mask, kernel, routine
from .derivatives import new_gradient
from .gradient import add_gradient
from .small import add, block, dot, flip, invert_lower, product
from .steady import steady_log_likelihood
from .system import System

# The bits of A, B, C, D, Q, S and R in `new_gradient`.
_MATRICES = 0b1111111


class Canonical(NamedTuple):
    """Γ₀, of which `free` marks the coordinates. Its inputs are centred by `input_level`."""

    fixed: Array
    free: Mask
    input_level: Array
    has_offset: bool


class Target(NamedTuple):
    """What the posterior is made of. ``bounds`` holds the rows at which experiments begin or end."""

    y: Array
    u: Array
    bounds: np.ndarray
    first_mean: Array
    first_cov: Array
    prior: Array  # the MNIW prior as columns of data
    ell: float
    strict_inputs: int
    has_gaps: bool


class Parts(NamedTuple):
    """The matrices that a position stands for. Γ is ``left @ canonical @ right``, and the origin."""

    canonical: Array
    U: Array
    J: Array
    rho: Array
    origin: Array
    left: Array
    right: Array
    coefficients: Array
    root: Array
    root_inverse: Array


@routine
def _triangle(position: Array, at: int, size: int) -> Array:
    out = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = math.exp(position[at]) if i == j else position[at] * out[j, j]
            at += 1
    return out


@routine
def _pull_triangle(
    gradient: Array, at: int, lower: Array, slope: Array, first_power: float
) -> float:
    """Pass on the slope for a triangle. Add Σ (first_power - 2j) log lower[j, j], and return it."""
    total = 0.0
    for i in range(len(lower)):
        for j in range(i):
            gradient[at] = slope[i, j] * lower[j, j]
            at += 1
        gradient[at] = first_power - 2 * i
        for s in range(i, len(lower)):
            gradient[at] += slope[s, i] * lower[s, i]
        total += (first_power - 2 * i) * math.log(lower[i, i])
        at += 1
    return total


@kernel
def unfold(position: Array, rotation: Array, form: Canonical) -> Parts:
    """Return the system at a position."""
    (d, k), n = form.fixed.shape, len(rotation)
    p, at = d - n, 0
    canonical = block(form.fixed, 0, d, 0, k)
    for i in range(d):
        for j in range(k):
            if form.free[i, j]:
                canonical[i, j] = position[at]
                at += 1
    U = _triangle(position, at, n)
    J = _triangle(position, at + n * (n + 1) // 2, n)
    rho = _triangle(position, at + n * (n + 1), p)
    at += n * (n + 1) + p * (p + 1) // 2
    s, w = np.empty((n, p)), np.zeros((n, 1))
    for i in range(n):
        for j in range(p):
            s[i, j] = position[at + i * p + j]
        if form.has_offset:
            w[i, 0] = position[at + n * p + i]

    Z, Z_inverse = product(rotation, invert_lower(J)), product(J, flip(rotation))
    root, root_inverse, rho_inverse = np.zeros((d, d)), np.zeros((d, d)), invert_lower(rho)
    add(root, 1.0, Z, 0, 0)
    add(root, 1.0, product(Z, s), 0, n)
    add(root, 1.0, rho, n, n)
    add(root_inverse, 1.0, Z_inverse, 0, 0)
    add(root_inverse, -1.0, product(s, rho_inverse), 0, n)
    add(root_inverse, 1.0, rho_inverse, n, n)

    left, right = np.zeros((d, d)), np.zeros((k, k))
    T_inverse, origin = product(U, Z_inverse), product(rotation, w)
    add(left, 1.0, product(Z, invert_lower(U)), 0, 0)
    add(right, 1.0, T_inverse, 0, 0)
    add(right, -1.0, product(T_inverse, origin), 0, k - 1)
    for i in range(n, d):
        left[i, i] = 1.0
    for j in range(n, k):
        right[j, j] = 1.0
        right[j, k - 1] -= form.input_level[j - n]
    coefficients = product(product(left, canonical), right)
    add(coefficients, 1.0, origin, 0, k - 1)
    return Parts(canonical, U, J, rho, origin, left, right, coefficients, root, root_inverse)


@routine
def _filtered(
    coefficients: Array, noise: Array, first_mean: Array, first_cov: Array, u: Array, y: Array
) -> tuple[float, Array, Array]:
    """Return what `steady_log_likelihood` does, by the Kalman filter, which allows gaps."""
    (d, k), n = coefficients.shape, len(first_mean)
    p, m = d - n, k - n
    system = System(
        block(coefficients, 0, n, 0, n).reshape((1, n, n)),
        block(coefficients, 0, n, n, k).reshape((1, n, m)),
        block(coefficients, n, d, 0, n).reshape((1, p, n)),
        block(coefficients, n, d, n, k).reshape((1, p, m)),
        block(noise, 0, n, 0, n).reshape((1, n, n)),
        block(noise, 0, n, n, d).reshape((1, n, p)),
        block(noise, n, d, n, d).reshape((1, p, p)),
        np.zeros((1, n)),
        np.zeros((1, p)),
        first_mean,
        first_cov,
        np.zeros(n, np.bool_),
        np.zeros(2, np.bool_),
    )
    slopes = new_gradient(system, u, y, _MATRICES)
    value = add_gradient(slopes, system, u, y, True)
    for_coefficients, for_noise = np.zeros((d, k)), np.zeros((d, d))
    add(for_coefficients, 1.0, slopes.A[0], 0, 0)
    add(for_coefficients, 1.0, slopes.B[0], 0, n)
    add(for_coefficients, 1.0, slopes.C[0], n, 0)
    add(for_coefficients, 1.0, slopes.D[0], n, n)
    add(for_noise, 0.5, slopes.Q[0], 0, 0)
    add(for_noise, 0.5, slopes.S[0], 0, n)
    add(for_noise, 0.5, slopes.R[0], n, n)
    add(for_noise, 1.0, flip(for_noise), 0, 0)
    return value, for_coefficients, for_noise


@routine
def _log_likelihood(coefficients: Array, root: Array, target: Target) -> tuple[float, Array, Array]:
    """Return the log-likelihood of all experiments, and its slopes for Γ and for the root of Π."""
    noise = product(root, flip(root))
    total, for_coefficients, for_root = 0.0, np.zeros(coefficients.shape), np.zeros(root.shape)
    for experiment in range(len(target.bounds) - 1):
        start, stop = target.bounds[experiment], target.bounds[experiment + 1]
        given = target.first_mean, target.first_cov, target.u[start:stop], target.y[start:stop]
        if target.has_gaps:
            value, slope, for_noise = _filtered(coefficients, noise, *given)
        else:
            value, slope, for_noise = steady_log_likelihood(coefficients, noise, *given)
        total += value
        add(for_coefficients, 1.0, slope, 0, 0)
        add(for_root, 2.0, product(for_noise, root), 0, 0)
    return total, for_coefficients, for_root


@kernel
def log_density(
    position: Array, rotation: Array, form: Canonical, target: Target
) -> tuple[float, Array]:
    """Return the log posterior density of a position, up to a constant, and its gradient."""
    (d, k), n = form.fixed.shape, len(rotation)
    p, parts = d - n, unfold(position, rotation, form)
    value, for_coefficients, for_root = _log_likelihood(parts.coefficients, parts.root, target)

    # The MNIW prior, but for its determinant: -½ |G⁻¹ (responses - Γ regressors)|².
    regressors, residuals = (
        block(target.prior, 0, k, 0, k + d),
        block(target.prior, k, k + d, 0, k + d),
    )
    add(residuals, -1.0, product(parts.coefficients, regressors), 0, 0)
    whitened = product(parts.root_inverse, residuals)
    pulled = product(flip(parts.root_inverse), whitened)
    add(for_coefficients, 1.0, product(pulled, flip(regressors)), 0, 0)
    add(for_root, 1.0, product(pulled, flip(whitened)), 0, 0)
    value -= 0.5 * dot(whitened, whitened)

    # Back through `unfold`, with Z = O J⁻¹.
    through_left = product(flip(parts.left), for_coefficients)
    for_canonical = product(through_left, flip(parts.right))
    for_right = product(flip(parts.canonical), through_left)
    for_left = product(for_coefficients, flip(product(parts.canonical, parts.right)))
    T, T_inverse = block(parts.left, 0, n, 0, n), block(parts.right, 0, n, 0, n)
    for_last, for_origin = block(for_right, 0, n, k - 1, k), block(for_coefficients, 0, n, k - 1, k)
    add(for_origin, -1.0, product(flip(T_inverse), for_last), 0, 0)
    for_T_inverse = block(for_right, 0, n, 0, n)
    add(for_T_inverse, -1.0, product(for_last, flip(parts.origin)), 0, 0)
    add(for_T_inverse, -1.0, product(product(flip(T), block(for_left, 0, n, 0, n)), flip(T)), 0, 0)
    Z, Z_inverse = block(parts.root, 0, n, 0, n), block(parts.root_inverse, 0, n, 0, n)
    through_Z = product(flip(Z), block(for_root, 0, n, 0, d))
    for_Z_inverse = product(flip(parts.U), for_T_inverse)
    add(for_Z_inverse, -1.0, product(through_Z, flip(block(parts.root, 0, n, 0, d))), 0, 0)

    gradient, at = np.empty(len(position)), 0
    for i in range(d):
        for j in range(k):
            if form.free[i, j]:
                gradient[at] = for_canonical[i, j]
                at += 1
    # The prior's determinant and the Jacobian are powers of the three diagonals.
    prior_power, basis_power = target.ell + d + k + 1, k + (0 if form.has_offset else 1)
    for_U, for_J = product(for_T_inverse, flip(Z_inverse)), product(for_Z_inverse, rotation)
    value += _pull_triangle(gradient, at, parts.U, for_U, float(2 * n + p - basis_power))
    at += n * (n + 1) // 2
    value += _pull_triangle(gradient, at, parts.J, for_J, n - 1 - basis_power + prior_power)
    at += n * (n + 1) // 2
    power = 2 * p + n + target.strict_inputs - prior_power
    value += _pull_triangle(gradient, at, parts.rho, block(for_root, n, d, n, d), power)
    at += p * (p + 1) // 2
    for_w = product(flip(rotation), for_origin)
    for i in range(n):
        for j in range(p):
            gradient[at + i * p + j] = through_Z[i, n + j]
        if form.has_offset:
            gradient[at + n * p + i] = for_w[i, 0]
    return (value if math.isfinite(value) else -np.inf), gradient
