"""One iteration of square-root EM for a freely parametrised system (Gibson and Ninness 2005).

The expected sums of squares are those of the smoothed means plus the sum of the smoothed
covariances. The second is carried as a triangular root, so Π stays positive semidefinite.

w[t] is the whitened state of `square_root`, and the stack's column t is (x[t], u[t], x[t+1], y[t]).
"""

import math

import numpy as np

from bayes_ssm.kernels.algebra.householder import take_root, triangularise
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, kernel

from .mniw import factor_posterior, solve_coefficients
from .square_root import SweepRecord, Workspace, complete_record


@inner
def _smoothed_term(
    record: SweepRecord, work: Workspace, t: int, later: Array, joint: Array, term: Array
) -> None:
    """From a root `later` of Cov w[t+1], find roots for w[t] and for the stack's column t.

    All are given the whole record, and `later` (n, n) is lower triangular. `joint` (n + d, n + d)
    gets a root for (x[t+1], y[t], w[t]), and `term` (k + d, n + d) one for the column.
    """
    y, u, _, first_root, opens = record
    p, m, n = y.shape[1], u.shape[1], len(later)
    q, factor = work.observed[t], work.factors[work.slot[t]]
    for i in range(2 * n + p):
        for j in range(2 * n + p):
            total = 0.0
            if j < n:
                for s in range(j, n):
                    total += factor[q + s, i] * later[s, j]
            elif q + j < 2 * n + p:
                total = factor[q + j, i]
            joint[i, j] = total  # the rows are x[t+1], y[t] and w[t]
    before = max(t - 1, 0)
    top, earlier = work.observed[before], work.factors[work.slot[before]]
    for j in range(2 * n + p):
        for i in range(n):
            total = 0.0
            for s in range(n):
                entry = earlier[top + s, i] if t and not opens[t] else first_root[i, s]
                total += entry * joint[n + p + s, j]
            term[i, j] = total
            term[n + m + i, j] = joint[i, j]
        for i in range(p):
            term[2 * n + m + i, j] = joint[n + i, j] if math.isnan(y[t, i]) else 0.0


@inner
def _add_smoothed_covariances(
    record: SweepRecord, work: Workspace, later: Array, joint: Array, term: Array, total: Array
) -> None:
    """Add Σ Cov(column t | y), over all times, to the sum of squares of which `total` is a root.

    `total` is (k + d, k + 2d + n), with the root in its first k + d columns. `later`, `joint` and
    `term` are scratch for `_smoothed_term`.
    """
    n, slot = len(later), work.slot
    t = len(slot) - 1
    while t >= 0:
        if t == len(slot) - 1 or record.opens[t + 1]:
            for i in range(n):
                for j in range(n):
                    later[i, j] = 1.0 if i == j else 0.0
        _smoothed_term(record, work, t, later, joint, term)
        triangularise(joint[len(joint) - n :])
        settled = take_root(joint[len(joint) - n :], later, False)
        # Within a steady stretch the same term repeats, and is added once with a weight.
        repeats = 1
        while settled and t - repeats > 0 and slot[t - repeats - 1] == slot[t]:
            repeats += 1
        for i in range(len(term)):
            for j in range(term.shape[1]):
                total[i, len(term) + j] = math.sqrt(repeats) * term[i, j]
        triangularise(total)
        t -= repeats


@kernel
def improve(
    coefficients: Array,
    noise_root: Array,
    record: SweepRecord,
    work: Workspace,
    prior: Array,
    count: float,
    zeros: Array,
) -> float:
    """Take one step of expectation-maximisation in place (Gibson and Ninness 2005).

    The E-step finds the expected sums of squares of (x[t], u[t], x[t+1], y[t]) given the record.
    The M-step regresses (x[t+1], y[t]) on (x[t], u[t]) with them.

        coefficients    (d, k)          Γ; overwritten by the regression's coefficients
        noise_root      (d, d)          a root of Π; overwritten by a lower triangular one
        record, work                    as in `complete_record`
        prior           (k + d, k + d)  the prior's square of `mniw`; zeros for maximum likelihood
        count                           divides the residual sum of squares to give Π; the
                                        record's length for maximum likelihood
        zeros           (normals,)      stands for the normals of a state draw

    ``work.stack`` is left with the factored sums. Return the log-likelihood before the step.
    """
    (d, k), n = coefficients.shape, len(record.first_mean)
    log_likelihood = complete_record(coefficients, noise_root, record, work, zeros)
    later, joint = np.zeros((n, n)), np.zeros((n + d, n + d))
    term, total = np.zeros((k + d, n + d)), np.zeros((k + d, k + d + n + d))
    for i in range(k + d):
        for j in range(k + d):
            total[i, j] = prior[i, j]
    _add_smoothed_covariances(record, work, later, joint, term, total)
    factor_posterior(work.stack, total)
    solve_coefficients(work.stack, coefficients)
    for i in range(d):
        for j in range(d):
            noise_root[i, j] = work.stack[k + i, k + j] / math.sqrt(count)
    return log_likelihood
