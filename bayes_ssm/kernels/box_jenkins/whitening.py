"""The Kalman filter of a Box-Jenkins model, run on many columns at once.

The general filter would carry the dead time as states and take one column. This one knows that the
plant and the noise are two companion forms, so that a step costs the square of the order for the
covariance, and only the order once the start has died away. With v = s[0] + e and y = x[0] + v,

    x[i] ← x[i+1] - F[i+1] x[0] + (N[i+1] - F[i+1]) v
    s[i] ← s[i+1] - D[i+1] s[0] + (C[i+1] - D[i+1]) e

All variances are in units of σ².
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.dense import padded
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inline, inner, kernel, routine
from bayes_ssm.kernels.compiling.lanes import LANES, load, multiply, multiply_add, spread, store
from bayes_ssm.kernels.gaussian.start import sum_stationary

from .polynomials import Polynomials

# A state's variance this far below the innovation's adds nothing that a likelihood could show.
_KNOWN = 1e-10


class Companion(NamedTuple):
    """z[i] ← z[follows[i]] + a[i] x[0] + b[i] s[0] + k[i] e, for z = (x, s) and a last 0."""

    follows: Indices
    a: Array
    b: Array
    k: Array
    s: int  # the position of s[0]


@routine
def _companion(model: Polynomials) -> Companion:
    """Write the recursions above as one table, for the states of the plant and then the noise."""
    n = len(model.F) - 1
    size = n + max(len(model.C), len(model.D)) - 1
    follows = np.empty(size, np.int64)
    a, b, k = np.zeros(size), np.zeros(size), np.zeros(size)
    for i in range(size):
        follows[i] = size if i == n - 1 else i + 1
    for i in range(n):
        a[i] = -model.F[i + 1]
        b[i] = k[i] = model.N[i + 1] - model.F[i + 1]
    for i in range(len(model.D) - 1):
        b[n + i] = k[n + i] = -model.D[i + 1]
    for i in range(len(model.C) - 1):
        k[n + i] += model.C[i + 1]
    return Companion(follows, a, b, k, n)


@kernel
def noise_covariance(C: Array, D: Array) -> tuple[Array, bool]:
    """Return the stationary covariance of the states s of the noise (C / D) e, in units of σ².

    It solves the discrete Lyapunov equation P = T P Tᵀ + k kᵀ, where T is the companion matrix of D
    and k[i] = C[i+1] - D[i+1].

        C, D    (degree + 1,)   each starts with 1; the degrees may differ

    Return P, a padded square of the greater degree, and whether it exists.
    """
    size = max(len(C), len(D)) - 1
    transition, cov, k = padded(size, size), padded(size, size), np.zeros(size)
    for i in range(size):
        transition[i, 0] = -D[i + 1] if i + 1 < len(D) else 0.0
        k[i] = transition[i, 0] + (C[i + 1] if i + 1 < len(C) else 0.0)
        if i + 1 < size:
            transition[i, i + 1] = 1.0
    for i in range(size):
        for j in range(size):
            cov[i, j] = k[i] * k[j]
    return cov, size == 0 or sum_stationary(transition, padded(1, size), cov)


@inline
def _advance_covariance(P: Array, gain: Array, work: Array, form: Companion, seen: bool) -> float:
    """Move the upper triangle of P one step on, set the gain, and return Var(innovation).

    When y is seen, e = y - x[0] - s[0], so z moves by L = T - k H with no noise, and
    P ← L (P - P Hᵀ H P / variance) Lᵀ. Across a gap, P ← T P Tᵀ + k kᵀ.

    Here H z = x[0] + s[0], and T is the transition of `Companion`. With z of length ``size``, P is
    (size + 1, size + 1) with a last row and column of zeros, and ``work`` (7, size) is scratch.
    """
    s, size = form.s, len(gain)
    variance = 1.0 + P[0, 0] + 2.0 * P[0, s] + P[s, s]
    weight = -1.0 / variance if seen else 1.0
    a, b, with_x, with_s, alpha, beta, extra = 0, 1, 2, 3, 4, 5, 6  # the rows of `work`
    for i in range(size):
        following = form.follows[i]
        work[a, i] = form.a[i] - form.k[i] if seen else form.a[i]
        work[b, i] = form.b[i] - form.k[i] if seen else form.b[i]
        work[with_x, i] = P[0, following]
        work[with_s, i] = P[min(s, following), max(s, following)]
        work[alpha, i] = work[with_x, i] + work[a, i] * P[0, 0] + work[b, i] * P[0, s]
        work[beta, i] = work[with_s, i] + work[a, i] * P[0, s] + work[b, i] * P[s, s]
        work[extra, i] = work[alpha, i] + work[beta, i] if seen else form.k[i]
        gain[i] = form.k[i] - weight * work[extra, i] if seen else 0.0
    for i in range(size):
        following, scaled = form.follows[i], weight * work[extra, i]
        for j in range(i, size):
            P[i, j] = (
                P[following, form.follows[j]]
                + work[alpha, i] * work[a, j]
                + work[beta, i] * work[b, j]
                + work[a, i] * work[with_x, j]
                + work[b, i] * work[with_s, j]
                + scaled * work[extra, j]
            )
    return variance


@inline
def _advance_columns(
    rows: Array, t: int, errors: Array, masks: Array, form: Companion, gain: Array, scale: float
) -> None:
    """Replace a row by ``scale`` times its innovations, and move the states' errors one step on.

    ``errors`` (size + 1, column) is each column's effect on z, less the filter's estimate of that.
    """
    for lane in range(0, rows.shape[1], LANES):
        row = load(rows, t, lane)
        x = multiply_add(row, load(masks, 0, lane), load(errors, 0, lane))
        s = load(errors, form.s, lane)
        innovation = multiply_add(row, load(masks, 1, lane), multiply_add(spread(1.0), x, s))
        store(rows, t, lane, multiply(spread(scale), innovation))
        for i in range(len(gain)):
            moved = multiply_add(spread(form.a[i]), x, load(errors, form.follows[i], lane))
            moved = multiply_add(spread(form.b[i]), s, moved)
            store(errors, i, lane, multiply_add(spread(-gain[i]), innovation, moved))


@inner
def _filter(
    rows: Array,
    y: Array,
    masks: Array,
    form: Companion,
    start: tuple[int, float],
    P: Array,
    errors: Array,
    work: Array,
    gain: Array,
) -> float:
    """Run the filter for `whiten`, and return the sum of the log variances, or inf.

    ``start`` is the number of the plant's first states and the variance of each. Once P has died
    away, the gain is k and the variance 1 until the next gap.
    """
    first_states, first_variance = start
    log_variances, product, known = 0.0, 1.0, False
    for t in range(len(y)):
        seen = not np.isnan(y[t])
        if known and seen:
            _advance_columns(rows, t, errors, masks, form, form.k, 1.0)
            continue
        # First state number t has been shifted down to x[0] by now, and nothing has seen it yet.
        if t < first_states:
            P[0, 0] += first_variance
        variance = _advance_covariance(P, gain, work, form, seen)
        if not 0.999 < variance < 1e100:  # it is at least 1, unless rounding has swamped P
            return np.inf
        _advance_columns(rows, t, errors, masks, form, gain, variance**-0.5 if seen else 0.0)
        product *= variance if seen else 1.0
        if product > 1e100:
            log_variances, product = log_variances + np.log(product), 1.0
        known = t >= first_states
        for i in range(len(gain)):
            known = known and P[i, i] < _KNOWN
    return log_variances + np.log(product)


@routine
def whiten(rows: Array, y: Array, masks: Array, model: Polynomials, first_states: int) -> float:
    """Replace each column of ``rows`` by the standardised innovations of its effect on the output.

    A column is added to x[0] if ``masks[0]`` is 1 there, and to the output if ``masks[1]`` is. Rows
    at which y is NaN become zero. Return the sum of the log variances, or inf for a failure.

    ``rows`` is (time or more, column), padded, ``masks`` (2, column) and ``y`` (time,). The plant
    has ``first_states`` independent first states, each with the sd τ.
    """
    form = _companion(model)
    size = len(form.a)
    stationary, exists = noise_covariance(model.C, model.D)
    if not exists:
        return np.inf
    P = np.zeros((size + 1, size + 1))
    for i in range(form.s, size):
        for j in range(i, size):
            P[i, j] = stationary[i - form.s, j - form.s]
    start = first_states, (model.tau / model.sigma) ** 2
    errors, work = np.zeros((size + 1, rows.shape[1])), np.zeros((7, size))
    return _filter(rows, y, masks, form, start, P, errors, work, np.zeros(size))
