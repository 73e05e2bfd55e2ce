"""One step of the mixture Kalman filter: a Kalman step for every particle in every regime.

A particle stands for a history of regimes, and holds the Gaussian distribution of the state given
that history (Chen and Liu 2000). With n states and p outputs, the system in regime k is

    x[t] = A[k] x[t-1] + c[k] + Normal(0, Q[k]),        y[t] = C[k] x[t] + Normal(0, R[k])
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel

_LOG_TAU = 1.8378770664093453
_CANCELLED = 1e-13  # a variance that fell to this share of its first value is rounding


@kernel
def branch(
    means: Array,
    covs: Array,
    chances: Array,
    A: Array,
    c: Array,
    Q: Array,
    C: Array,
    R: Array,
    y: Array,
) -> tuple[Array, Array, Array, bool]:
    """Predict and update each particle under each regime, and weigh the regimes by Bayes' rule.

        means       (particle, n)       of x[t-1]
        covs        (particle, n, n)    likewise
        chances     (particle, regime)  the prior probabilities; overwritten by the posterior ones
        A, Q        (regime, n, n)
        c           (regime, n)
        C           (regime, p, n)
        R           (regime, p, p)
        y           (regime, p)         y[t] less each regime's offsets; NaN is a gap

    Return the means (particle, regime, n) and covariances (particle, regime, n, n) of x[t] given
    y[t], each particle's log predictive density of y[t], and whether y had a density: it has none
    if a regime that is possible makes its variance singular.
    """
    count, regimes, n, p = len(means), len(A), means.shape[1], y.shape[1]
    new_means, new_covs = np.empty((count, regimes, n)), np.empty((count, regimes, n, n))
    increments, logs, sizes = np.empty(count), np.empty(regimes), np.empty(p)
    mean, cov, work = np.empty(n + p), np.empty((n + p, n + p)), np.empty((n, n))
    valid = True
    for i in range(count):
        for k in range(regimes):
            _predict(mean, cov, work, means[i], covs[i], A[k], c[k], Q[k])
            _append_outputs(mean, cov, C[k], R[k])
            logs[k] = _condition(mean, cov, y[k], sizes)
            if chances[i, k] == 0.0:
                logs[k] = -np.inf
            valid = valid and not np.isnan(logs[k])
            for a in range(n):
                new_means[i, k, a] = mean[a]
                for b in range(n):
                    new_covs[i, k, a, b] = cov[max(a, b), min(a, b)]
        increments[i] = apply_bayes(chances[i], logs)
    return new_means, new_covs, increments, valid


@inner
def _predict(
    mean: Array, cov: Array, work: Array, m: Array, P: Array, A: Array, c: Array, Q: Array
) -> None:
    """Set ``mean[:n]`` to A m + c and ``cov[:n, :n]`` to A P Aᵀ + Q. ``work`` (n, n) is scratch."""
    n = len(m)
    for a in range(n):
        mean[a] = c[a]
        for b in range(n):
            mean[a] += A[a, b] * m[b]
            work[a, b] = 0.0
            for j in range(n):
                work[a, b] += A[a, j] * P[j, b]
    for a in range(n):
        for b in range(n):
            cov[a, b] = Q[a, b]
            for j in range(n):
                cov[a, b] += work[a, j] * A[b, j]


@inner
def _append_outputs(mean: Array, cov: Array, C: Array, R: Array) -> None:
    """Extend the moments of x to those of (x, y). Only the lower triangle is filled.

    ``mean`` (n + p,) gains C m, and ``cov`` (n + p, n + p) gains the rows [C P, C P Cᵀ + R].
    """
    p, n = C.shape
    for a in range(p):
        mean[n + a] = 0.0
        for b in range(n):
            mean[n + a] += C[a, b] * mean[b]
            cov[n + a, b] = 0.0
            for j in range(n):
                cov[n + a, b] += C[a, j] * cov[j, b]
        for b in range(a + 1):
            cov[n + a, n + b] = R[a, b]
            for j in range(n):
                cov[n + a, n + b] += cov[n + a, j] * C[b, j]


@inner
def _condition(mean: Array, cov: Array, y: Array, sizes: Array) -> float:
    """Condition on the outputs, the last first. Return their log-density, or NaN for none.

    This is the Kalman update, one output at a time. It leaves the state's moments in ``mean[:n]``
    and the lower triangle of ``cov[:n, :n]``. ``sizes`` (p,) is scratch.
    """
    n, total = len(mean) - len(y), 0.0
    for j in range(len(y)):
        sizes[j] = cov[n + j, n + j]
    for row in range(len(mean) - 1, n - 1, -1):
        if np.isnan(y[row - n]):
            continue
        error, variance = y[row - n] - mean[row], cov[row, row]
        if not variance > _CANCELLED * sizes[row - n]:
            return np.nan
        total -= 0.5 * (_LOG_TAU + np.log(variance) + error * error / variance)
        for a in range(row):
            gain = cov[row, a] / variance
            mean[a] += gain * error
            for b in range(a + 1):
                cov[a, b] -= gain * cov[row, b]
    return total


@inner
def apply_bayes(chances: Array, logs: Array) -> float:
    """Multiply probabilities by exp(logs) and normalise them. Return the log of their sum.

    Both are (regime,). If that sum is 0, the result is -inf and ``chances`` stay as they were.
    """
    largest, total = -np.inf, 0.0
    for k in range(len(logs)):
        if chances[k] > 0.0 and logs[k] > largest:
            largest = logs[k]
    if largest == -np.inf:
        return largest
    for k in range(len(logs)):
        if chances[k] > 0.0:
            chances[k] *= np.exp(logs[k] - largest)
            total += chances[k]
    for k in range(len(logs)):
        chances[k] /= total
    return largest + np.log(total)


@inner
def pick(chances: Array, uniform: float) -> int:
    """Draw a position with these probabilities. Rounding never gives one that has none."""
    chosen = 0
    for k in range(len(chances)):
        if chances[k] > 0.0:
            chosen = k
            uniform -= chances[k]
            if uniform < 0.0:
                break
    return chosen


@kernel
def pick_each(regimes: Indices, chances: Array, parents: Indices, uniforms: Array) -> None:
    """Draw each particle's regime with its parent's probabilities, by inverting their running sum.

    regimes     (particle,)         overwritten by the draws
    chances     (parent, regime)    probabilities; each row adds up to 1
    parents     (particle,)         each particle's row of ``chances``
    uniforms    (particle,)         on [0, 1)
    """
    for i in range(len(regimes)):
        regimes[i] = pick(chances[parents[i]], uniforms[i])
