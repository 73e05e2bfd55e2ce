"""Coordinates for a free system in which a gradient can follow its posterior.

The data fix the system up to its basis, so the posterior of Γ and Π is a thin, curved sheet. Here
the two are a canonical system, which the data fix, carried to the actual basis, which only the
prior and the first state feel:

    x = T (x₀ + w),     T = O J⁻¹ U⁻¹,      Π = G Gᵀ,      G = [[T U, T s], [0, ρ]]

    x₀  the state of the canonical system Γ₀, whose entries are fixed or free
    U   lower triangular: the root of the canonical state's noise, given the output's noise
    J   lower triangular: the inverse of that root in the actual basis, up to the rotation O
    s   how the output's noise enters the canonical state's
    ρ   lower triangular: the root of R
    w   the origin of the states, if the model has offsets

A position holds U, J, ρ, s, the free entries of Γ₀ and w, in that order. O is held apart.

In place of the matrices that drive the state, M = (B, U, s), it holds M + N (M; D, 0, ρ), with N
linear in [A; C]. That makes them the coefficients of a(z) y = b(z) u + c(z) e, in which the systems
that fit a record lie along straight lines. N is strictly lower triangular, so no volume changes.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.householder import triangularise
from bayes_ssm.kernels.algebra.small import add, block, flip, identity, invert_lower, product, put
from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.kernels.compiling import kernel, routine


class Canonical(NamedTuple):
    """Γ₀, of which ``free`` marks the coordinates. Its inputs are centred by ``input_level``.

    ``shears[i, j]`` is what N gains when entry (i, j) of [A; C] exceeds ``fixed`` by one.

    ``fixed`` and ``free`` are (d, k), ``shears`` (d, n, n, d), ``input_level`` (m,), and ``knees``
    and ``sources`` (n,).
    """

    fixed: Array
    free: Mask
    input_level: Array
    has_offset: bool
    shears: Array
    knees: Array  # each diagonal entry of U is held by its log below this, and linearly above
    sources: Indices  # the fixed row of [A; C] at which each state comes in


class ChartParts(NamedTuple):
    """What a position stands for. Γ is ``left @ canonical @ right``, with T w added to c."""

    canonical: Array
    U: Array
    J: Array
    rho: Array
    s: Array
    unshear: Array  # gives the matrices that drive the state from those held, over (D, 0, ρ)
    origin: Array
    left: Array
    right: Array
    coefficients: Array
    root: Array
    root_inverse: Array


@routine
def _triangle(position: Array, at: int, size: int) -> Array:
    """Read a lower triangular matrix: the logs of its diagonal, then the entries below it."""
    out = np.zeros((size, size))
    below = at + size
    for i in range(size):
        out[i, i] = math.exp(position[at + i])
        for j in range(i):
            out[i, j] = position[below + j]
        below += i
    return out


@routine
def inputs(form: Canonical) -> int:
    """Return the number of inputs, without the constant of the offsets."""
    return len(form.input_level) - (1 if form.has_offset else 0)


@routine
def _side_by_side(U: Array, s: Array, rho: Array) -> Array:
    """Return [[U, s], [0, ρ]]."""
    n = len(U)
    noise = np.zeros((n + len(rho), n + len(rho)))
    put(noise, U, 0, 0)
    put(noise, s, 0, n)
    put(noise, rho, n, n)
    return noise


@routine
def _shear(canonical: Array, form: Canonical) -> Array:
    """Return N (n, d): the sum of the shears, each times its entry's excess over ``fixed``."""
    d, n = form.shears.shape[:2]
    N = np.zeros((n, d))
    for i in range(d):
        for j in range(n):
            if form.free[i, j]:
                add(N, canonical[i, j] - form.fixed[i, j], form.shears[i, j], 0, 0)
    return N


@routine
def _unshear(N: Array) -> Array:
    """Return the inverse of [[I + N[:, :n], N[:, n:]], [0, I]]."""
    n, d = N.shape
    states, out = identity(n), identity(d)
    add(states, 1.0, block(N, 0, n, 0, n), 0, 0)
    inverse = invert_lower(states)
    put(out, inverse, 0, 0)
    add(out, -1.0, product(inverse, block(N, 0, n, n, d)), 0, n)
    return out


@kernel
def unfold(position: Array, rotation: Array, form: Canonical) -> ChartParts:
    """Return the system at a position: the map from the coordinates to Γ and Π.

        position    (size,)     U (n, n), J (n, n), ρ (p, p), s (n, p), the free entries of Γ₀, and
                                w (n,) if there are offsets
        rotation    (n, n)      O, orthogonal
        form                    the canonical form

    A triangle is held as the logs of its diagonal, and then the entries below it by rows. For U,
    the held number h of a diagonal entry stands for knee log(1 + exp(h) / knee).

    In the result, ``coefficients`` (d, k) is Γ and ``root`` (d, d) is G. The other fields are the
    steps on the way, which the gradient needs.
    """
    (d, k), n = form.fixed.shape, len(rotation)
    p, triangle = d - n, n * (n + 1) // 2
    U, J = _triangle(position, 0, n), _triangle(position, triangle, n)
    for i in range(n):
        U[i, i] = form.knees[i] * math.log1p(U[i, i] / form.knees[i])
    rho, at = _triangle(position, 2 * triangle, p), 2 * triangle + p * (p + 1) // 2
    s, w = np.empty((n, p)), np.zeros((n, 1))
    for i in range(n):
        for j in range(p):
            s[i, j], at = position[at], at + 1
    canonical = block(form.fixed, 0, d, 0, k)
    for i in range(d):
        for j in range(k):
            if form.free[i, j]:
                canonical[i, j], at = position[at], at + 1
    for i in range(n if form.has_offset else 0):
        w[i, 0] = position[at + i]

    unshear = _unshear(_shear(canonical, form))
    noise = product(unshear, _side_by_side(U, s, rho))
    B = product(unshear, block(canonical, 0, d, n, n + inputs(form)))
    U, s = block(noise, 0, n, 0, n), block(noise, 0, n, n, d)
    put(canonical, B, 0, n)

    Z, Z_inverse = product(rotation, invert_lower(J)), product(J, flip(rotation))
    U_inverse = invert_lower(U)
    T = product(Z, U_inverse)
    root, root_inverse, rho_inverse = np.zeros((d, d)), np.zeros((d, d)), invert_lower(rho)
    add(root, 1.0, Z, 0, 0)
    add(root, 1.0, product(T, s), 0, n)
    add(root, 1.0, rho, n, n)
    add(root_inverse, 1.0, Z_inverse, 0, 0)
    add(root_inverse, -1.0, product(product(U_inverse, s), rho_inverse), 0, n)
    add(root_inverse, 1.0, rho_inverse, n, n)

    left, right = np.zeros((d, d)), np.zeros((k, k))
    add(left, 1.0, T, 0, 0)
    add(right, 1.0, product(U, Z_inverse), 0, 0)
    add(right, -1.0, w, 0, k - 1)
    for i in range(n, d):
        left[i, i] = 1.0
    for j in range(n, k):
        right[j, j] = 1.0
        right[j, k - 1] -= form.input_level[j - n]
    coefficients = product(product(left, canonical), right)
    add(coefficients, 1.0, product(T, w), 0, k - 1)
    return ChartParts(
        canonical, U, J, rho, s, unshear, w, left, right, coefficients, root, root_inverse
    )


@kernel
def lower_root(root: Array) -> Array:
    """Return the lower Cholesky factor of ``root @ root.T``, without forming that product.

    ``root`` is (rows, columns), with no fewer columns than rows, and the result is (rows, rows).
    It is the L of an LQ factorisation by Householder reflections.
    """
    rows = block(root, 0, len(root), 0, root.shape[1])
    triangularise(rows)
    return block(rows, 0, len(root), 0, len(root))


@kernel
def split_noise(root: Array, n: int) -> tuple[Array, Array, Array]:
    """Factor Π with the outputs' noise first, given any root (d, d) of it and the n states.

    Return three blocks of that Cholesky factor:

        ρ           (p, p)      lower triangular, with ρ ρᵀ = R
        shared      (n, p)      S ρ⁻ᵀ: how the outputs' standardised noise enters the states
        own         (n, n)      lower triangular: the root of Q - S R⁻¹ Sᵀ, which is what is left
    """
    d = len(root)
    p, swapped = d - n, np.empty((d, d))
    put(swapped, root[n:], 0, 0)
    put(swapped, root[:n], p, 0)
    lower = lower_root(swapped)
    return block(lower, 0, p, 0, p), block(lower, p, d, 0, p), block(lower, p, d, p, d)


@routine
def _canonical_state(coefficients: Array, form: Canonical) -> Array:
    """Return [T⁻¹, -w], which gives x₀ from (x, 1), by solving the fixed rows one by one."""
    n, k = len(form.sources), coefficients.shape[1]
    # Each row of Γ as a function of (x, 1), with the inputs at their level.
    at_level = np.zeros((k, n + 1))
    put(at_level, identity(n), 0, 0)
    for j in range(n, k if form.has_offset else n):
        at_level[j, n] = 1.0 if j == k - 1 else form.input_level[j - n]
    rows = product(coefficients, at_level)
    state = np.zeros((n, n + 1))
    for i, source in enumerate(form.sources):
        if source < n:  # an earlier canonical state, one step later
            row = product(block(state, source, source + 1, 0, n), rows[:n])
            row[0, n] += state[source, n]
        else:
            row = block(rows, source, source + 1, 0, n + 1)
        if form.has_offset:
            row[0, n] -= form.fixed[source, k - 1]
        add(row, -1.0, product(block(form.fixed, source, source + 1, 0, n), state), 0, 0)
        add(state, 1.0 / form.fixed[source, i], row, i, 0)
    return state


@kernel
def fold(coefficients: Array, root: Array, form: Canonical) -> tuple[Array, Array]:
    """Return the coordinates of a system: the inverse of `unfold`.

        coefficients    (d, k)      Γ
        root            (d, d)      any root of Π
        form                        the canonical form

    It finds the basis T that takes Γ to that form, and splits T into O J⁻¹ U⁻¹. Return the
    position (size,) and the rotation O (n, n).
    """
    (d, k), n = coefficients.shape, len(form.sources)
    state = _canonical_state(coefficients, form)
    T_inverse, shift = block(state, 0, n, 0, n), block(state, 0, n, n, n + 1)
    UJ = lower_root(T_inverse)
    rotation = flip(product(invert_lower(UJ), T_inverse))
    T = product(rotation, invert_lower(UJ))
    rho, shared, own = split_noise(root, n)
    U, s = lower_root(product(T_inverse, own)), product(T_inverse, shared)
    J = product(invert_lower(U), UJ)

    left, right = identity(d), identity(k)
    put(left, T_inverse, 0, 0)
    put(right, T, 0, 0)
    add(right, -1.0, product(T, shift), 0, k - 1)
    for j in range(n, k):
        right[j, k - 1] += form.input_level[j - n]
    canonical = product(left, product(coefficients, right))
    add(canonical, 1.0, shift, 0, k - 1)

    N, noise = _shear(canonical, form), _side_by_side(U, s, rho)
    add(canonical, 1.0, product(N, block(canonical, 0, d, n, n + inputs(form))), 0, n)
    add(noise, 1.0, product(N, noise), 0, 0)
    for i in range(n):
        noise[i, i] = form.knees[i] * math.expm1(noise[i, i] / form.knees[i])
    position, at = np.empty(3 * d * d + d * k), 0
    for lower in (block(noise, 0, n, 0, n), J, rho):
        for i in range(len(lower)):
            position[at], at = math.log(lower[i, i]), at + 1
        for i in range(len(lower)):
            for j in range(i):
                position[at], at = lower[i, j], at + 1
    for i in range(n):
        for j in range(n, d):
            position[at], at = noise[i, j], at + 1
    for i in range(d):
        for j in range(k):
            if form.free[i, j]:
                position[at], at = canonical[i, j], at + 1
    for i in range(n if form.has_offset else 0):
        position[at], at = -shift[i, 0], at + 1
    return position[:at], rotation
