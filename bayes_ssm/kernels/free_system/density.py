"""The posterior density of a free system in the coordinates of `chart`, and its gradient.

The states are integrated out. A name ``for_x`` is the slope of the log-density for x, and has the
shape of x. Each ``_pull`` is a step of the chain rule, backwards through `chart.unfold`.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.small import add, block, dot, flip, product, put
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import kernel, routine
from bayes_ssm.kernels.gaussian.derivatives import new_gradient
from bayes_ssm.kernels.gaussian.gradient import add_gradient
from bayes_ssm.kernels.gaussian.steady import steady_log_likelihood
from bayes_ssm.kernels.gaussian.system import System

from .chart import Canonical, ChartParts, inputs, unfold

# The bits of A, B, C, D, Q, S and R in `new_gradient`.
_MATRICES = 0b1111111


class ChartTarget(NamedTuple):
    """The record and the prior. ``bounds`` holds the rows at which experiments begin or end."""

    y: Array
    u: Array
    bounds: Indices
    first_mean: Array
    first_cov: Array
    prior: Array  # the MNIW prior as columns of data
    ell: float
    strict_inputs: int
    has_gaps: bool


class Slopes(NamedTuple):
    """The slopes for the matrices of `ChartParts` that a position holds."""

    canonical: Array
    U: Array
    J: Array
    rho: Array
    s: Array
    origin: Array


@routine
def _filtered(
    coefficients: Array, noise: Array, first_mean: Array, first_cov: Array, u: Array, y: Array
) -> tuple[float, Array, Array]:
    """Return what `steady_log_likelihood` does, by the Kalman filter, which allows gaps.

    That is one experiment's log-likelihood, and its slopes for Γ (d, k) and for ``noise``, which is
    Π (d, d).
    """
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
def _log_likelihood(
    coefficients: Array, root: Array, target: ChartTarget
) -> tuple[float, Array, Array]:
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


@routine
def _pull_triangle(gradient: Array, at: int, lower: Array, slope: Array, power: float) -> float:
    """Pass on a triangle's slope, with that of Σ (power - i) log lower[i, i]. Return that sum.

    The slopes for the numbers that hold ``lower``, the logs of its diagonal and then the entries
    below it, are written to ``gradient`` from ``at`` on.
    """
    total, below = 0.0, at + len(lower)
    for i in range(len(lower)):
        gradient[at + i] = slope[i, i] * lower[i, i] + power - i
        total += (power - i) * math.log(lower[i, i])
        for j in range(i):
            gradient[below + j] = slope[i, j]
        below += i
    return total


@routine
def _add_prior(parts: ChartParts, prior: Array, for_coefficients: Array, for_root: Array) -> float:
    """Return the prior's exponent, -½ |G⁻¹ (responses - Γ regressors)|², and add its slopes.

    The regressors are the first k rows of ``prior`` (k + d, k + d), and the responses the other d.
    """
    d, k = parts.coefficients.shape
    regressors, residuals = block(prior, 0, k, 0, k + d), block(prior, k, k + d, 0, k + d)
    add(residuals, -1.0, product(parts.coefficients, regressors), 0, 0)
    whitened = product(parts.root_inverse, residuals)
    pulled = product(flip(parts.root_inverse), whitened)
    add(for_coefficients, 1.0, product(pulled, flip(regressors)), 0, 0)
    add(for_root, 1.0, product(pulled, flip(whitened)), 0, 0)
    return -0.5 * dot(whitened, whitened)


@routine
def _pull_basis(
    parts: ChartParts, rotation: Array, for_coefficients: Array, for_root: Array
) -> Slopes:
    """Take the slopes for Γ and G back through the change of basis."""
    (d, k), n = parts.coefficients.shape, len(rotation)
    through_left = product(flip(parts.left), for_coefficients)
    for_canonical = product(through_left, flip(parts.right))
    for_right = product(flip(parts.canonical), through_left)
    for_left = product(for_coefficients, flip(product(parts.canonical, parts.right)))

    # T acts in ``left``, on w and on s. T⁻¹ and w are in ``right``.
    T, for_T = block(parts.left, 0, n, 0, n), block(for_left, 0, n, 0, n)
    for_offset, for_shared = block(for_coefficients, 0, n, k - 1, k), block(for_root, 0, n, n, d)
    for_origin, for_s = product(flip(T), for_offset), product(flip(T), for_shared)
    add(for_origin, -1.0, block(for_right, 0, n, k - 1, k), 0, 0)
    add(for_T, 1.0, product(for_offset, flip(parts.origin)), 0, 0)
    add(for_T, 1.0, product(for_shared, flip(parts.s)), 0, 0)
    for_T_inverse = block(for_right, 0, n, 0, n)
    add(for_T_inverse, -1.0, product(product(flip(T), for_T), flip(T)), 0, 0)

    # T⁻¹ = U Z⁻¹, where Z = O J⁻¹ is the corner of G.
    Z, Z_inverse = block(parts.root, 0, n, 0, n), block(parts.root_inverse, 0, n, 0, n)
    for_Z_inverse = product(flip(parts.U), for_T_inverse)
    add(for_Z_inverse, -1.0, product(product(flip(Z), block(for_root, 0, n, 0, n)), flip(Z)), 0, 0)
    for_U, for_J = product(for_T_inverse, flip(Z_inverse)), product(for_Z_inverse, rotation)
    return Slopes(for_canonical, for_U, for_J, block(for_root, n, d, n, d), for_s, for_origin)


@routine
def _driving(canonical: Array, m: int, U: Array, s: Array, rho: Array) -> Array:
    """Return [[B, U, s], [D, 0, ρ]]."""
    d, n = len(canonical), len(U)
    out = np.zeros((d, m + d))
    put(out, block(canonical, 0, d, n, n + m), 0, 0)
    put(out, U, 0, m)
    put(out, s, 0, m + n)
    put(out, rho, n, m + n)
    return out


@routine
def _pull_shear(parts: ChartParts, form: Canonical, slopes: Slopes) -> Slopes:
    """Take the slopes back through N, to the matrices as the position holds them."""
    d, n, m, for_canonical = len(parts.root), len(parts.U), inputs(form), slopes.canonical
    for_driving = _driving(for_canonical, m, slopes.U, slopes.s, slopes.rho)
    for_held = product(flip(parts.unshear), for_driving)
    for_N = product(for_held[:n], flip(_driving(parts.canonical, m, parts.U, parts.s, parts.rho)))
    put(for_canonical, block(for_held, 0, d, 0, m), 0, n)
    for i in range(d):
        for j in range(n):
            if form.free[i, j]:
                for_canonical[i, j] -= dot(for_N, form.shears[i, j])
    for_U, for_s = block(for_held, 0, n, m, m + n), block(for_held, 0, n, m + n, m + d)
    for_rho = block(for_held, n, d, m + n, m + d)
    return Slopes(for_canonical, for_U, slopes.J, for_rho, for_s, slopes.origin)


@kernel
def log_density(
    position: Array, rotation: Array, form: Canonical, target: ChartTarget
) -> tuple[float, Array]:
    """Return the log posterior density of a position, up to a constant, and its gradient.

    It is the sum of the Kalman filter's log-likelihood, the log of the MNIW prior (Wills et al.
    2012, equations 32 to 34), and the log Jacobian of the map from the position to Γ and Π.

        position    (size,)     the coordinates, as `unfold` reads them
        rotation    (n, n)      O, which is held fixed
        form                    the canonical form
        target                  the record, y (time, p) and u (time, m), and the prior

    The gradient is (size,). A density that is not finite is returned as -inf, and its gradient
    must not be used.
    """
    (d, k), n = form.fixed.shape, len(rotation)
    p, parts = d - n, unfold(position, rotation, form)
    value, for_coefficients, for_root = _log_likelihood(parts.coefficients, parts.root, target)
    value += _add_prior(parts, target.prior, for_coefficients, for_root)
    slopes = _pull_shear(parts, form, _pull_basis(parts, rotation, for_coefficients, for_root))

    # The prior's determinant and the Jacobian of the chart are powers of the three diagonals.
    gradient, triangle = np.empty(len(position)), n * (n + 1) // 2
    prior_power = target.ell + d + k + 1
    value += _pull_triangle(gradient, 0, parts.U, slopes.U, float(n - k))
    for i in range(n):  # from the log of a diagonal entry to the coordinate that bends at its knee
        ratio = parts.U[i, i] / form.knees[i]
        sigmoid = -math.expm1(-ratio)
        value += math.log(sigmoid / ratio)
        gradient[i] = (gradient[i] - 1.0) * sigmoid / ratio + 1.0 - sigmoid
    value += _pull_triangle(gradient, triangle, parts.J, slopes.J, prior_power - k - 1)
    power = d + 1 + target.strict_inputs - prior_power
    value += _pull_triangle(gradient, 2 * triangle, parts.rho, slopes.rho, power)
    at = 2 * triangle + p * (p + 1) // 2
    for i in range(n):
        for j in range(p):
            gradient[at], at = slopes.s[i, j], at + 1
    for i in range(d):
        for j in range(k):
            if form.free[i, j]:
                gradient[at], at = slopes.canonical[i, j], at + 1
    for i in range(n if form.has_offset else 0):
        gradient[at + i] = slopes.origin[i, 0]
    return (value if math.isfinite(value) else -np.inf), gradient
