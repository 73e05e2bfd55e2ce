"""Square-root forward filtering and backward sampling (Wills et al. 2012, Algorithm 2).

The system is (x[t+1], y[t]) = Γ (x[t], u[t]) + F ε[t] with ε[t] standard normal, so F Fᵀ = Π holds
Q, R and S. Write the predicted state as x[t] = m[t] + P[t] w[t], with w[t] standard normal given
the past. Given the past, (x[t+1], y[t], w[t]) is then its mean plus a sum of rows, each times a
standard normal. One factorisation a step rotates those rows until they stand for, in this order,

    the innovations of the observed y[t];  w[t+1];  and what neither of them reveals.

The first two blocks are the filter, with P[t+1] in the second. The backward pass adds up all
three, and so conditions on y[t] as well as x[t+1]: the printed pass does not, and needs S = 0.
Nothing but the innovation's root is ever inverted, so P[t] may be singular.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.dense import add_row, clear, copy_row
from bayes_ssm.kernels.algebra.householder import PAIR, gather, take_root
from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.kernels.compiling import inline, inner, kernel
from bayes_ssm.kernels.compiling.lanes import LANES, load, multiply_add, spread, store


class SweepRecord(NamedTuple):
    """Outputs (NaN for gaps), inputs, and the first state's mean and a root of its covariance.

    The state starts afresh at time 0 and wherever ``opens`` is set: there an experiment begins.

    ``y`` is (time, p), ``u`` (time, m), ``first_mean`` (n,), ``first_root`` (n, n) and ``opens``
    (time,).
    """

    y: Array
    u: Array
    first_mean: Array
    first_root: Array
    opens: Mask


class Workspace(NamedTuple):
    """What the forward pass leaves for the backward pass, and the record that they complete."""

    factors: Array  # each distinct set of rows; a steady state fills few, and touches no more
    slot: Indices  # which factor serves each time
    observed: Indices  # how many outputs each time has
    means: Array  # of (x[t+1], y[t], w[t]), given y up to t
    effects: Array  # Γᵀ
    blank: Array  # the rows before x[t] acts: w[t] itself, then the noise
    root: Array  # P[t]ᵀ
    column: Array
    drawn: Array
    stack: Array  # a column (x[t], u[t], x[t+1], y[t]) for each time, then a square for the prior


def allocate(record: SweepRecord) -> Workspace:
    """Make the arrays that every pass over this record reuses."""
    (steps, p), m, n = record.y.shape, record.u.shape[1], len(record.first_mean)
    size, variables = 2 * n + p, 2 * n + m + p
    row = size + -size % PAIR
    return Workspace(
        factors=np.empty((steps, size, row)),
        slot=np.empty(steps, dtype=np.int64),
        observed=(~np.isnan(record.y)).sum(axis=1, dtype=np.int64),
        means=np.empty((steps, row)),
        effects=np.zeros((n + m, row)),
        blank=np.empty((size, row)),
        root=np.empty((n, n)),
        column=np.empty(size),
        drawn=np.empty((1, row)),
        stack=np.empty((variables, steps + variables)),
    )


def normals_needed(record: SweepRecord) -> int:
    """How many standard normals one draw of the states and the gaps takes."""
    states = len(record.y) + 1 + int(record.opens[1:].sum())
    return states * len(record.first_mean) + int(np.isnan(record.y).sum())


@inner
def _load(coefficients: Array, noise_root: Array, work: Workspace) -> None:
    """Lay out Γ, and make the noise triangular in (y, x), so that a rotation involves few rows.

    ``work.effects`` gets Γᵀ. ``work.blank`` gets 2n + p rows over the columns (x[t+1], y[t], w[t]):
    n for w[t], and then Fᵀ, rotated.
    """
    n, d, blank = len(work.root), len(noise_root), work.blank
    clear(blank)
    for i in range(d):
        for j in range(len(work.effects)):
            work.effects[j, i] = coefficients[i, j]
        for j in range(d):
            blank[n + j, i] = noise_root[i, j]
    for k in range(d):
        gather(blank, n + k, n + d, (n + k) % d, work.column)
        for i in range(n + k + 1, n + d):
            blank[i, (n + k) % d] = 0.0
    for i in range(n):
        blank[i, d + i] = 1.0


@inner
def _factor_step(
    effects: Array, blank: Array, root: Array, y: Array, column: Array, factor: Array
) -> None:
    """Set ``factor`` to the rows of one step, rotated into the three blocks.

    They start as ``blank``, with P[t]ᵀ [Aᵀ, Cᵀ] added to its first n rows. ``root`` (n, n) is
    P[t]ᵀ, and ``y`` (p,) only says which outputs are observed. ``column`` is scratch.
    """
    n, p = len(root), len(y)
    for lane in range(0, factor.shape[1], LANES):
        for i in range(n):
            total = load(blank, i, lane)
            for j in range(n):
                total = multiply_add(spread(root[i, j]), load(effects, j, lane), total)
            store(factor, i, lane, total)
    for i in range(n, len(factor)):
        copy_row(factor, i, blank, i)
    done = 0
    for k in range(p + n):
        if k >= p or not math.isnan(y[k]):
            gather(factor, done, n + k + 1, n + k if k < p else k - p, column)
            done += 1


@inline
def _same_gaps(y: Array, t: int) -> bool:
    """Say whether the same outputs are missing at times t and t - 1."""
    same = True
    for i in range(y.shape[1]):
        same &= math.isnan(y[t, i]) == math.isnan(y[t - 1, i])
    return same


@inner
def _forward(record: SweepRecord, work: Workspace) -> float:
    """Run the square-root Kalman filter, and return the log-likelihood.

    It fills ``work.factors``, ``work.slot`` and ``work.means``. Once P[t] has settled, one factor
    serves until the gaps change or an experiment begins.
    """
    y, u, first_mean, first_root, opens = record
    factors, slots, counts, means, effects, blank, root, column = work[:8]
    (steps, p), m, n = y.shape, u.shape[1], len(first_mean)
    slot, steady, constant, log_likelihood = -1, False, 0.0, 0.0
    for t in range(steps):
        is_first = t == 0 or opens[t]
        if is_first:
            for i in range(n):
                for j in range(n):
                    root[j, i] = first_root[i, j]
        fresh = is_first or not (steady and _same_gaps(y, t))
        if fresh:
            slot, constant = slot + 1, 0.0
            _factor_step(effects, blank, root, y[t], column, factors[slot])
            steady = take_root(factors[slot, counts[t] :], root, True)
        slots[t] = slot
        factor, mean = factors[slot], first_mean if is_first else means[t - 1]
        for lane in range(0, means.shape[1], LANES):
            total = spread(0.0)
            for j in range(m):
                total = multiply_add(spread(u[t, j]), load(effects, n + j, lane), total)
            for j in range(n):
                total = multiply_add(spread(mean[j]), load(effects, j, lane), total)
            store(means, t, lane, total)
        seen = 0
        for i in range(p):
            if not math.isnan(y[t, i]):
                weight = 1.0 / factor[seen, n + i]
                if fresh:
                    constant += math.log(weight / math.sqrt(2.0 * math.pi))
                innovation = weight * (y[t, i] - means[t, n + i])
                add_row(means, t, innovation, factor, seen)
                log_likelihood -= 0.5 * innovation * innovation
                seen += 1
        log_likelihood += constant
    return log_likelihood


@inner
def _backward(record: SweepRecord, work: Workspace, normals: Array) -> None:
    """Draw the states and the gaps from the last time to the first, into ``work.stack``.

    (x[t+1], y[t], w[t]) is its filtered mean, plus the factor's second block times the w[t+1] that
    has just been drawn, plus its third block times fresh ``normals``.
    """
    y, u, first_mean, first_root, opens = record
    means, whitened, drawn, stack = work.means, work.column, work.drawn, work.stack
    (steps, p), m, n = y.shape, u.shape[1], len(first_mean)
    used = 0
    for t in range(steps - 1, -1, -1):
        is_last = t == steps - 1 or opens[t + 1]
        if is_last:
            for i in range(n):
                whitened[i] = normals[used + i]
            used += n
        q, factor = work.observed[t], work.factors[work.slot[t]]
        for lane in range(0, means.shape[1], LANES):
            total = load(means, t, lane)
            for j in range(n + p - q):
                total = multiply_add(
                    spread(normals[used + j]), load(factor, q + n + j, lane), total
                )
            for j in range(n):
                total = multiply_add(spread(whitened[j]), load(factor, q + j, lane), total)
            store(drawn, 0, lane, total)
        used += n + p - q
        for i in range(n):
            whitened[i], stack[n + m + i, t] = drawn[0, n + p + i], drawn[0, i]
            if not is_last:
                stack[i, t + 1] = drawn[0, i]
        for i in range(p):
            stack[2 * n + m + i, t] = drawn[0, n + i] if math.isnan(y[t, i]) else y[t, i]
        for j in range(m):
            stack[n + j, t] = u[t, j]
        if t == 0 or opens[t]:
            for i in range(n):
                stack[i, t] = first_mean[i]
                for j in range(n):
                    stack[i, t] += first_root[i, j] * whitened[j]


@kernel
def complete_record(
    coefficients: Array, noise_root: Array, record: SweepRecord, work: Workspace, normals: Array
) -> float:
    """Draw the states and the missing outputs jointly, given the record, Γ and Π.

    This is forward filtering and backward sampling (Wills et al. 2012, Algorithm 2), corrected for
    S ≠ 0. The draw is affine in ``normals``, so zeros give the smoothed means.

        coefficients    (d, k)      Γ
        noise_root      (d, d)      F, any root of Π
        record                      the data and the distribution of the first state
        work                        from `allocate`; overwritten
        normals         (count,)    standard normals, as many as `normals_needed` says

    Column t of ``work.stack`` becomes (x[t], u[t], x[t+1], y[t]), with the gaps filled. Return the
    log-likelihood log p(y | Γ, Π) of the observed outputs.
    """
    _load(coefficients, noise_root, work)
    log_likelihood = _forward(record, work)
    _backward(record, work, normals)
    return log_likelihood
