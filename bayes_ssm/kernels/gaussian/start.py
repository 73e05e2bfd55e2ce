"""The first state: known, stationary or diffuse, and the scale at which each state is seen."""

import numpy as np

from bayes_ssm.kernels.algebra.dense import (
    add_cross,
    add_product,
    add_row,
    clear,
    copy,
    is_covariance,
    padded,
)
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import inner, kernel, routine

from .system import System

# 2^45 steps resolve a root within 1e-11 of the unit circle, and tell it from one on the circle.
_DOUBLINGS = 45
# Powers of a stable matrix fall doubly exponentially, so this is reached whatever the units.
_VANISHED = 1e-40


@routine
def sum_stationary(A: Array, mean: Array, cov: Array) -> bool:
    """Replace m by Σ Aᵏ m and P by Σ Aᵏ P Aᵏᵀ over k ≥ 0, and say whether ``A`` is stable.

    m is ``mean`` (1, n) and P is ``cov`` (n, n). The sums are (I - A)⁻¹ m and the solution of the
    Lyapunov equation X = A X Aᵀ + P. Each pass doubles their number of terms (Smith 1968).
    """
    n = len(A)
    power, product, previous = padded(n, n), padded(n, n), padded(1, n)
    copy(power, A)
    for _ in range(_DOUBLINGS):
        size = 0.0
        for value in power.flat:
            size += abs(value)
        if not _VANISHED < size < np.inf:
            return size <= _VANISHED
        copy(previous, mean)
        add_cross(mean, 1.0, previous, power)
        clear(product)
        add_product(product, 1.0, power, cov)
        add_cross(cov, 1.0, product, power)
        clear(product)
        add_product(product, 1.0, power, power)
        copy(power, product)
    return False


@inner
def copy_proper_block(out: Array, source: Array, diffuse: Mask) -> None:
    """Copy ``source`` (n, n) to ``out``, with zeros in the rows and columns of diffuse states."""
    for i in range(len(diffuse)):
        for j in range(len(diffuse)):
            out[i, j] = 0.0 if diffuse[i] or diffuse[j] else source[i, j]


@routine
def stationary_moments(A: Array, Q: Array, c: Array, diffuse: Mask) -> tuple[Array, Array, bool]:
    """Return the stationary mean (1, n) and covariance (n, n), and whether they exist.

    They solve m = A m + c and P = A P Aᵀ + Q on the states that are not diffuse, and are zero on
    the others. A, Q and c have no time axis here.
    """
    n = len(diffuse)
    transition, mean, cov = padded(n, n), padded(1, n), padded(n, n)
    copy_proper_block(transition, A, diffuse)
    copy_proper_block(cov, Q, diffuse)
    for i in range(n):
        mean[0, i] = 0.0 if diffuse[i] else c[i]
    return mean, cov, sum_stationary(transition, mean, cov)


@kernel
def first_state(system: System) -> tuple[Array, Array, bool]:
    """Work out the distribution of x[0], but for its diffuse part.

    Where ``system.stationary`` asks, the mean or the covariance is the stationary one for A, Q and
    c at time 0, with no input. Otherwise it is the system's own.

    Return the mean (1, n) and the covariance (n, n), both padded, and whether they exist. The
    covariance is zero for the diffuse states. They do not exist if a stationary start has an A that
    is not stable, or if a given covariance is not positive semidefinite.
    """
    n = len(system.mean)
    if system.stationary[0] or system.stationary[1]:
        mean, cov, valid = stationary_moments(system.A[0], system.Q[0], system.c[0], system.diffuse)
    else:
        mean, cov, valid = padded(1, n), padded(n, n), True
    if not system.stationary[0]:
        for i in range(n):
            mean[0, i] = system.mean[i]
    if not system.stationary[1]:
        copy_proper_block(cov, system.cov, system.diffuse)
        valid = valid and is_covariance(cov, padded(n, n))
    for i in range(n):
        for j in range(i):
            cov[i, j] = cov[j, i] = 0.5 * (cov[i, j] + cov[j, i])
    return mean, cov, valid


@routine
def state_scales(peak: Array, Q: Array, R: Array, cov: Array, y: Array) -> tuple[Array, Array]:
    """Return the yardsticks ``reach`` (p, n) and ``unit`` (n,), which replace absolute tolerances.

    ``reach[i, j]`` is the largest gain from state j to output i within n steps: the largest
    |C Aˢ|[i, j] for s < n, with A and C from ``peak``. ``unit[j]`` is the variance of state j that
    would show in some output as much as the noise does; it is zero for a state that never shows.
    ``cov``, which is Cov x[0], and ``y`` matter only for an output that no noise reaches.
    """
    n, p = len(cov), R.shape[1]
    reach, unit = padded(p, n), padded(1, n)[0]
    row, following = padded(1, n), padded(1, n)
    for i in range(p):
        for j in range(n):
            row[0, j] = peak[n + i, j]
        for _ in range(n):
            clear(following)
            for j in range(n):
                if row[0, j] != 0.0:
                    reach[i, j] = max(reach[i, j], abs(row[0, j]))
                    add_row(following, 0, row[0, j], peak, j)
            copy(row, following)
        noise = _typical_variance(R, i)
        for j in range(n):
            noise += reach[i, j] ** 2 * _typical_variance(Q, j)
        if noise == 0.0:
            noise = _noise_free_scale(reach, cov, y, i)
        for j in range(n):
            if reach[i, j] > 0.0:
                variance = noise / reach[i, j] ** 2
                if variance < np.inf and (unit[j] == 0.0 or variance < unit[j]):
                    unit[j] = variance
    return reach, unit


@inner
def _typical_variance(noise: Array, i: int) -> float:
    """Return the harmonic mean over time of the positive ``noise[t, i, i]``, or 0 if none is.

    One huge variance does not move it.
    """
    count, precision = 0, 0.0
    for t in range(len(noise)):
        if noise[t, i, i] > 0.0:
            count += 1
            precision += 1.0 / noise[t, i, i]
    return count / precision if count else 0.0


@inner
def _noise_free_scale(reach: Array, cov: Array, y: Array, i: int) -> float:
    """With no noise at all, the start or else the data set the scale of output ``i``."""
    scale = 0.0
    for j in range(len(cov)):
        scale += reach[i, j] ** 2 * cov[j, j]
    for t in range(len(y)):
        if scale == 0.0 and not np.isnan(y[t, i]):
            scale = y[t, i] ** 2
    return scale if scale > 0.0 else 1.0
