"""The backward pass, which is both the smoother and the reverse-mode derivative of the filter.

r (n + p,) is the gradient of the log-likelihood with respect to the mean of z[t], and -N is its
Hessian. From them (Durbin and Koopman 2012, chapter 4), with x̂ (n,) the smoothed state and V (n, n)
its covariance:

    x̂ = mean + P Γᵀ r            ∂ log L / ∂Π = (r rᵀ - N) / 2
    V = P - P Γᵀ N Γ P           ∂ log L / ∂Γ = r x̂ᵀ - N Γ P

Before the collapse all of these are conditional on δ. r and x̂ are linear in it, so its uncertainty
is carried as extra columns of them, one for each independent direction.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.dense import (
    add_cross,
    add_product,
    add_row,
    clear,
    copy,
    dot_rows,
    padded,
    transpose,
)
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inline, inner, routine

from .diffuse import Estimate, new_estimate
from .riccati import is_steady
from .system import Sparse, compress, multiply_row, multiply_rows
from .trace import Start, Trace


class Score(NamedTuple):
    """r (1, n + p), Γᵀ r (1, n) and x̂ (1, n). Before the collapse they are at the mean of δ."""

    joint: Array
    state: Array
    smoothed: Array


class Curvature(NamedTuple):
    """N, Γᵀ N Γ and N Γ P, with δ integrated out of the first and the last; then scratch.

    joint     (n + p, n + p)  N
    state     (n, n)          Γᵀ N Γ
    cross     (n + p, n)      N Γ P
    left      (n, n + p)      Γᵀ N
    right     (n + p, n)      N Γ
    previous  (n, n)          Γᵀ N Γ of the step before, to tell a steady state by
    row       (1, n + p)      one row of N
    no_floor  (n,)            zeros, as the units for `is_steady`
    """

    joint: Array
    state: Array
    cross: Array
    left: Array
    right: Array
    previous: Array
    row: Array
    no_floor: Array


class Columns(NamedTuple):
    """How r, Γᵀ r and x̂ move with each direction of δ: their derivatives by the ε of `Estimate`.

    ``joint`` is (n + p, k), ``state`` and ``smoothed`` are (n, k), and ``row`` (1, k) is scratch.
    """

    joint: Array
    state: Array
    smoothed: Array
    row: Array


class Backward(NamedTuple):
    """The running state of the pass."""

    transition: Sparse  # Γᵀ
    estimate: Estimate
    score: Score
    curvature: Curvature
    columns: Columns


@routine
def new_backward(start: Start, trace: Trace) -> Backward:
    """Allocate a pass that begins after the last observation."""
    n, k = len(start.cov), len(start.prior_precision)
    size = n + len(start.reach)
    back = Backward(
        compress(start.peak, n, True),
        new_estimate(k),
        Score(padded(1, size), padded(1, n), padded(1, n)),
        Curvature(
            padded(size, size),
            padded(n, n),
            padded(size, n),
            padded(n, size),
            padded(size, n),
            padded(n, n),
            padded(1, size),
            padded(1, n)[0],
        ),
        Columns(padded(size, k), padded(n, k), padded(n, k), padded(1, k)),
    )
    copy(back.estimate.mean, trace.estimate.mean)
    copy(back.estimate.spread, trace.estimate.spread)
    copy(back.estimate.null, trace.estimate.null)
    return back


@inline
def step_score(back: Backward, trace: Trace, t: int) -> None:
    """Take r back to time ``t``, and Γᵀ r with it.

    The first n entries of r are the Γᵀ r of time t + 1. Then, from the last cell to the first,
    r[n + i] = innovation / F - gain · r, over the states and the later cells. It is zero for a cell
    that the filter passed over.
    """
    r, state_r, _ = back.score
    n, p, slot = trace.mean.shape[1], trace.precision.shape[1], trace.slot[t]
    for j in range(n):
        r[0, j] = state_r[0, j]
    for i in range(p - 1, -1, -1):
        weight, total = trace.precision[slot, i], 0.0
        if weight != 0.0:
            innovation = trace.innovation[t, i]
            if t < trace.collapse[0]:
                innovation -= dot_rows(trace.innovation_loading[t], i, back.estimate.mean, 0)
            total = weight * innovation
            for j in range(n):
                total -= trace.gain[slot, i, j] * r[0, j]
            for j in range(n + i + 1, n + p):
                total -= trace.gain[slot, i, j] * r[0, j]
        r[0, n + i] = total
    for j in range(n):
        state_r[0, j] = multiply_row(back.transition, j, r, 0)


@inline
def smooth_mean(back: Backward, trace: Trace, t: int) -> None:
    """Work out x̂ = mean + P Γᵀ r at time ``t``, plus loading E[δ] before the collapse."""
    x, P = back.score.smoothed, trace.cov[trace.slot[t]]
    clear(x)
    add_product(x, 1.0, back.score.state, P)
    for j in range(len(P)):
        x[0, j] += trace.mean[t, j]
    if t < trace.collapse[0]:
        add_cross(x, 1.0, back.estimate.mean, trace.loading[t])


@inline
def step_curvature(back: Backward, trace: Trace, t: int) -> bool:
    """Take N back to time ``t``, and return whether another such step would change nothing."""
    slot = trace.slot[t]
    same = _pull_back(back.curvature, back.transition, trace.gain[slot], trace.precision[slot])
    if t >= trace.collapse[0]:
        return same
    _step_columns(back, trace, t)
    return False


@inner
def _pull_back(curvature: Curvature, transition: Sparse, gain: Array, precision: Array) -> bool:
    """Take N and Γᵀ N Γ back one time, and return whether Γᵀ N Γ stayed the same.

    N starts as the later Γᵀ N Γ, bordered by zeros. Then, from the last cell to the first,
    N ← Lᵀ N L + e eᵀ / F, where e picks that cell out of z and L = I - gain eᵀ.
    """
    # It gets no more than it needs: a call copies every field of its arguments.
    N, state_N, _, left, right, previous, row, no_floor = curvature
    n = len(state_N)
    clear(N if N.shape[1] > state_N.shape[1] else N[n:])
    copy(N, state_N)
    for i in range(len(gain) - 1, -1, -1):
        if precision[i] != 0.0:
            # As in the filter, row and column are worked out apart, so that asymmetry dies out.
            for j in range(len(N)):
                N[j, n + i] = -dot_rows(N, j, gain, i)
            clear(row)
            add_product(row, -1.0, gain[i : i + 1], N)
            add_row(N, n + i, 1.0, row, 0)
            N[n + i, n + i] += precision[i]
    copy(previous, state_N)
    multiply_rows(left, transition, N)
    transpose(right, left)
    multiply_rows(state_N, transition, right)
    return is_steady(state_N, previous, no_floor)


@inner
def _step_columns(back: Backward, trace: Trace, t: int) -> None:
    """Take the columns of r back to time ``t``, as `step_score` does r, and integrate δ out of N.

    That takes the columns' outer product away from N.
    """
    r, state_r, _, row = back.columns
    n, slot = len(state_r), trace.slot[t]
    clear(r)
    copy(r, state_r)
    for i in range(len(r) - n - 1, -1, -1):
        weight = trace.precision[slot, i]
        if weight != 0.0:
            clear(row)
            add_cross(row, -weight, trace.innovation_loading[t, i : i + 1], back.estimate.spread)
            add_product(row, -1.0, trace.gain[slot, i : i + 1], r)
            add_row(r, n + i, 1.0, row, 0)
    multiply_rows(state_r, back.transition, r)
    add_cross(back.curvature.joint, -1.0, r, r)


@inner
def smooth_columns(back: Backward, trace: Trace, t: int) -> None:
    """Work out how x̂ moves with δ, at a time before the collapse."""
    x = back.columns.smoothed
    clear(x)
    add_cross(x, 1.0, trace.loading[t], back.estimate.spread)
    add_product(x, 1.0, trace.cov[trace.slot[t]], back.columns.state)


@inline
def cross_curvature(back: Backward, trace: Trace, t: int) -> None:
    """Work out N Γ P at time ``t``. Before the collapse, δ is integrated out of it."""
    cross = back.curvature.cross
    clear(cross)
    add_product(cross, 1.0, back.curvature.right, trace.cov[trace.slot[t]])
    if t < trace.collapse[0]:
        smooth_columns(back, trace, t)
        add_cross(cross, -1.0, back.columns.joint, back.columns.smoothed)


@inner
def expand_mean(back: Backward, trace: Trace) -> None:
    """At the collapse, update the mean of δ with the later data: add spreadᵀ Gᵀ Γᵀ r to it.

    G is ``trace.absorbed``. This is all that the smoothed means need of `expand`.
    """
    shift = back.columns.row
    clear(shift)
    add_product(shift, 1.0, back.score.state, trace.absorbed)
    copy(back.estimate.mean, trace.estimate.mean)
    add_product(back.estimate.mean, 1.0, shift, trace.estimate.spread)


@routine
def expand(back: Backward, trace: Trace) -> None:
    """At the collapse, update δ with the later data and make r and N conditional on it again.

    Here r and N stand for Γᵀ r and Γᵀ N Γ, which belong to the state at the collapse. With G (n, k)
    the absorbed root, the later data leave a share I - Gᵀ N G = L Lᵀ of δ's covariance. The columns
    of r become -N G L⁻ᵀ, and their outer product goes back into N.
    """
    expand_mean(back, trace)
    G, N, r = trace.absorbed, back.curvature.state, back.columns.state
    n, k = len(G), len(back.estimate.spread)
    clear(r)
    add_product(r, -1.0, N, G)
    G_T, share, L = padded(k, n), padded(k, k), padded(k, k)
    transpose(G_T, G)
    add_product(share, 1.0, G_T, r)
    spread = back.estimate.spread
    clear(spread)
    for j in range(k):
        pivot = np.sqrt(1.0 + share[j, j] - dot_rows(L, j, L, j))
        for i in range(n):
            r[i, j] = (r[i, j] - dot_rows(r, i, L, j)) / pivot
        for i in range(j + 1, k):
            L[i, j] = (share[i, j] - dot_rows(L, i, L, j)) / pivot
        L[j, j] = pivot
        for i in range(j, k):
            add_row(spread, j, L[i, j], trace.estimate.spread, i)
    add_cross(N, 1.0, r, r)
