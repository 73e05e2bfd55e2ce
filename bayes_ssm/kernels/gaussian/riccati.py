"""The covariance half of a filter step, which does not depend on the observed values.

W = Γ P Γᵀ + Π is the covariance of (x[t+1], y[t]). Conditioning it on one observed cell after
another handles correlated noise, gaps and a singular R alike, and inverts no matrix. What is left
in its top left corner is the next P: one step of the Riccati recursion. Compare the univariate
treatment of Koopman and Durbin (2000).
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.dense import copy, padded, transpose
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inline, inner, routine
from bayes_ssm.kernels.compiling.lanes import LANES, load, multiply_add, spread, store

from .system import Sparse, multiply_rows

# An innovation variance this small, against the terms that made it, is zero.
_DEGENERATE = 1e-13
# So is what remains of a state's variance.
_CANCELLED = 4e-15
# A matrix that changes by no more than this in a step has reached its steady state.
STEADY = 1e-14


class Riccati(NamedTuple):
    """P, Π and scratch.

    cov         (n, n)          P
    noise       (n + p, n + p)  Π
    product     (n + p, n)      Γ P
    transposed  (n, n + p)      P Γᵀ
    joint       (n + p, n + p)  W
    scale       (n + p,)        the size of the terms in each variance of W, to judge rounding by
    """

    cov: Array
    noise: Array
    product: Array
    transposed: Array
    joint: Array
    scale: Array


@routine
def new_riccati(n: int, p: int) -> Riccati:
    """Allocate for ``n`` states and ``p`` outputs."""
    size = n + p
    square = padded(size, size), padded(size, size)
    return Riccati(
        padded(n, n), square[0], padded(size, n), padded(n, size), square[1], np.empty(size)
    )


@inline
def advance_covariance(
    work: Riccati, transition: Sparse, y: Array, unit: Array, gain: Array, precision: Array
) -> bool:
    """Move P one step on, and return whether it stayed the same.

    y          (p,)        this time's row of the record, of which only the gaps matter
    unit       (n,)        see `state_scales`
    gain       (p, n + p)  filled with how far each cell's innovation moves the mean of z
    precision  (p,)        filled with 1 / F, or NaN if the variance overflowed

    A cell that is missing or has no variance gets a precision of zero, and its gain is not written.
    """
    P, noise, product, transposed, W, scale = work
    n, size = len(P), len(W)
    multiply_rows(product, transition, P)
    transpose(transposed, product)
    multiply_rows(W, transition, transposed)
    for lane in range(0, W.shape[1], LANES):
        for i in range(size):
            store(W, i, lane, multiply_add(spread(1.0), load(noise, i, lane), load(W, i, lane)))
    for i in range(size):
        scale[i] = W[i, i]
    for j in range(n, size):
        precision[j - n] = 0.0
        if np.isnan(y[j - n]):
            continue
        for entry in range(transition.starts[j], transition.starts[j + 1]):
            state = transition.columns[entry]
            scale[j] += transition.values[entry] ** 2 * P[state, state]
        if not scale[j] < np.inf:
            precision[j - n] = np.nan
        elif W[j, j] > _DEGENERATE * scale[j]:
            precision[j - n] = 1.0 / W[j, j]
            _condition(W, j, precision[j - n], gain[j - n])
    for i in range(n):
        if W[i, i] <= _CANCELLED * scale[i] and scale[i] > 0.0:
            _flush(W, i, scale, n)
    steady = is_steady(W, P, unit)
    copy(P, W)
    for j in range(n, min(size, P.shape[1])):  # the padding
        for i in range(n):
            P[i, j] = 0.0
    return steady


@inline
def _condition(W: Array, j: int, precision: float, gain: Array) -> None:
    """Condition W on entry j of z: set ``gain`` = W[:, j] / W[j, j], and take gain W[j] from W."""
    # The gain comes from column j and the update from row j. Rounding that makes W asymmetric then
    # dies out with the filter's own errors, even where A is unstable.
    for i in range(len(W)):
        gain[i] = W[i, j] * precision
    gain[j] = 1.0
    for i in range(len(W), len(gain)):
        gain[i] = 0.0
    for lane in range(0, W.shape[1], LANES):
        row = load(W, j, lane)
        for i in range(len(W)):
            store(W, i, lane, multiply_add(spread(-gain[i]), row, load(W, i, lane)))


@inner
def _flush(W: Array, i: int, scale: Array, n: int) -> None:
    """Set to zero the variance of state i, and those of its covariances that are mere rounding."""
    for j in range(n):
        if j == i or W[i, j] ** 2 <= _CANCELLED**2 * scale[i] * scale[j]:
            W[i, j] = W[j, i] = 0.0


@inline
def is_steady(new: Array, old: Array, unit: Array) -> bool:
    """Say whether two covariances agree as correlations, over the (n, n) of ``old``.

    A variance far below its ``unit`` (n,) is not heeded.
    """
    n = len(old)
    for i in range(n):
        if not abs(new[i, i] - old[i, i]) <= STEADY * (old[i, i] + 0.01 * unit[i]):
            return False
    for i in range(n):
        for j in range(i):
            scale = (old[i, i] + 0.01 * unit[i]) * (old[j, j] + 0.01 * unit[j])
            if (new[i, j] - old[i, j]) ** 2 > STEADY**2 * scale:
                return False
    return True
