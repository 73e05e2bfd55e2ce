"""The likelihood of a constant system on a record with no gaps, and its gradient.

It is here for speed: it has no covariance recursion, yet is exact, and is several times faster than
the Kalman filter where that is slow to settle.

With P the steady covariance of the predicted state, write x[0] = δ + N(0, P). Given δ the filter is
steady from the first step: with F = L Lᵀ (p, p) the innovation's covariance and K (n, p) the gain,

    x̂[t+1] = Φ x̂[t] + (B - K D) u[t] + K y[t],      Φ = A - K C,      x̂[0] = δ
    ε[t]   = L⁻¹ (y[t] - C x̂[t] - D u[t])

The ε are linear in δ (n,), whose covariance is Δ = Cov x[0] - P, so δ integrates out exactly:

    log p(y) = -½ Σ |ε[t]|² - T log |√(2π) L| - ½ (δ - E x[0])ᵀ Δ⁻¹ (δ - E x[0]) - ½ log |I + Δ M|

at the δ where this is stationary, with M = Σ (Φᵗ)ᵀ Cᵀ F⁻¹ C Φᵗ. Δ need not be positive definite.

In this module x̂ is the predicted state, Γ is [[A, B], [C, D]], and H is [A; C]. A slope is a
derivative, and ``for_x`` is the slope for x.
"""

import math

import numpy as np

from bayes_ssm.kernels.algebra.dense import clear, padded
from bayes_ssm.kernels.algebra.doubling import (
    endless_sum,
    gramian,
    memory,
    pull_gramian,
    steady_covariance,
)
from bayes_ssm.kernels.algebra.small import (
    add,
    block,
    cholesky,
    dot,
    flip,
    identity,
    invert_lower,
    invert_shifted,
    product,
    sandwich,
)
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, routine
from bayes_ssm.kernels.compiling.lanes import LANES, load, multiply_add, spread, store


@inner
def _predict(effects: Array, u: Array, y: Array, steps: int, path: Array) -> None:
    """Fill row t + 1 of ``path`` (T + 1, n + p) with (x̂[t+1], ε[t]), from x̂[0] in its row 0.

    It does so for t < ``steps``. ``effects`` (n + m + p, n + p) is the predictor, transposed.
    """
    m, p = u.shape[1], y.shape[1]
    n = len(effects) - m - p
    for t in range(steps):
        for lane in range(0, path.shape[1], LANES):
            total = spread(0.0)
            for j in range(m):
                total = multiply_add(spread(u[t, j]), load(effects, n + j, lane), total)
            for j in range(p):
                total = multiply_add(spread(y[t, j]), load(effects, n + m + j, lane), total)
            for j in range(n):
                total = multiply_add(spread(path[t, j]), load(effects, j, lane), total)
            store(path, t + 1, lane, total)


@inner
def _score(transition: Array, n: int, path: Array, steps: int, scores: Array) -> float:
    """Return -½ Σ |ε|² over ``steps`` times, and fill ``scores`` with its slopes for ``path``.

    ``transition`` (n + p, n) is the predictor's first n columns. The recursion runs backwards, so
    the slope for x̂[t] counts its effect on every later ε.
    """
    d, total_square = len(transition), 0.0
    for lane in range(0, scores.shape[1], LANES):
        store(scores, steps, lane, spread(0.0))
    for t in range(steps, 0, -1):
        for lane in range(0, scores.shape[1], LANES):
            total = spread(0.0)
            for i in range(n, d):
                total = multiply_add(spread(-path[t, i]), load(transition, i, lane), total)
            for i in range(n):
                total = multiply_add(spread(scores[t, i]), load(transition, i, lane), total)
            store(scores, t - 1, lane, total)
        for i in range(n, d):
            scores[t, i] = -path[t, i]
            total_square += path[t, i] ** 2
    return -0.5 * total_square


@inner
def _correlate(u: Array, y: Array, path: Array, scores: Array, out: Array) -> None:
    """Set ``out`` (n + m + p, n + p) to the slope of -½ Σ |ε|² for the effects.

    That is the sum of the outer products of (x̂[t], u[t], y[t]) and ``scores[t + 1]``.
    """
    m, p = u.shape[1], y.shape[1]
    n = len(out) - m - p
    clear(out)
    for t in range(len(y)):
        for lane in range(0, out.shape[1], LANES):
            score = load(scores, t + 1, lane)
            for j in range(n):
                store(out, j, lane, multiply_add(spread(path[t, j]), score, load(out, j, lane)))
            for j in range(n, n + m):
                store(out, j, lane, multiply_add(spread(u[t, j - n]), score, load(out, j, lane)))
            for j in range(n + m, n + m + p):
                entry = spread(y[t, j - n - m])
                store(out, j, lane, multiply_add(entry, score, load(out, j, lane)))


@routine
def _over_record(
    predictor: Array, first_mean: Array, excess: Array, u: Array, y: Array
) -> tuple[float, Array, Array]:
    """Return log p(y) but for its term in |L|, and its slopes for the predictor and for Δ.

    The ``predictor`` (n + p, n + m + p) takes (x̂[t], u[t], y[t]) to (x̂[t+1], ε[t]). ``first_mean``
    (n,) is E x[0], and ``excess`` (n, n) is Δ.
    """
    (d, columns), n, steps = predictor.shape, len(first_mean), len(y)
    transition, seen = block(predictor, 0, n, 0, n), block(predictor, n, d, 0, n)
    effects, on_states = padded(columns, d), padded(d, d)
    add(effects, 1.0, flip(predictor), 0, 0)
    add(on_states, 1.0, block(predictor, 0, d, 0, n), 0, 0)
    path, scores = np.empty((steps + 1, effects.shape[1])), np.empty((steps + 1, effects.shape[1]))
    for i in range(n):
        path[0, i] = first_mean[i]

    # Only the first part of a long record says anything about δ.
    early = memory(transition, steps)
    built = gramian(transition, product(flip(seen), seen), early)
    M = built.sums[-1]
    shrink, log_determinant = invert_shifted(product(M, excess))
    _predict(effects, u, y, early, path)
    _score(on_states, n, path, early, scores)
    pull = product(block(scores, 0, 1, 0, n), flip(shrink))  # Δ⁻¹ (δ - E x[0]), as a row
    shift = product(pull, excess)
    add(path, 1.0, shift, 0, 0)

    _predict(effects, u, y, steps, path)
    value = _score(on_states, n, path, steps, scores) - 0.5 * (dot(pull, shift) + log_determinant)
    _correlate(u, y, path, scores, effects)
    for_predictor = flip(block(effects, 0, columns, 0, d))
    for_transition, for_term = pull_gramian(built, product(excess, shrink))
    add(for_predictor, -0.5, for_transition, 0, 0)
    add(for_predictor, -1.0, product(seen, for_term), n, 0)
    for_excess = np.zeros((n, n))
    add(for_excess, 0.5, product(flip(pull), pull), 0, 0)
    add(for_excess, -0.5, product(shrink, M), 0, 0)
    return value, for_predictor, for_excess


@routine
def _steady_filter(H: Array, noise: Array) -> tuple[Array, Array, Array, bool]:
    """Return P (n, n), K (n, p) and L⁻¹ (p, p) for H and Π, and whether they were found.

    P solves the algebraic Riccati equation, by `steady_covariance`. R must be positive definite.
    """
    d, n = H.shape
    # P is that of the system whose state's noise is made independent of the output's.
    whitening = invert_lower(cholesky(block(noise, n, d, n, d)))
    shared, seen = product(block(noise, 0, n, n, d), flip(whitening)), product(whitening, H[n:])
    A, Q = block(H, 0, n, 0, n), block(noise, 0, n, 0, n)
    add(A, -1.0, product(shared, seen), 0, 0)
    add(Q, -1.0, product(shared, flip(shared)), 0, 0)
    P, converged = steady_covariance(A, Q, product(flip(seen), seen))

    W = sandwich(H, P)  # the covariance of (x[t+1], y[t])
    add(W, 1.0, noise, 0, 0)
    whitening = invert_lower(cholesky(block(W, n, d, n, d)))
    gain = product(product(block(W, 0, n, n, d), flip(whitening)), whitening)
    return P, gain, whitening, converged


@routine
def steady_log_likelihood(
    coefficients: Array, noise: Array, first_mean: Array, first_cov: Array, u: Array, y: Array
) -> tuple[float, Array, Array]:
    """Return the log-likelihood, and its slopes for Γ and for Π, in their shapes.

    coefficients  (n + p, n + m)  Γ = [[A, B], [C, D]]; there is no c or d
    noise         (n + p, n + p)  Π, with R positive definite; its slope is symmetric
    first_mean    (n,)            E x[0]
    first_cov     (n, n)          Cov x[0]
    u             (T, m)          the inputs
    y             (T, p)          the record, with no gaps

    The value is NaN where the system has no steady state to be found.
    """
    (d, k), n, steps = coefficients.shape, len(first_mean), len(y)
    p, H = d - n, block(coefficients, 0, d, 0, n)
    P, gain, whitening, converged = _steady_filter(H, noise)
    precision = product(flip(whitening), whitening)

    # K and L⁻¹ weigh the error y - C x̂ - D u.
    weights, error = np.zeros((d, p)), np.zeros((p, k + p))
    add(weights, 1.0, gain, 0, 0)
    add(weights, 1.0, whitening, n, 0)
    add(error, -1.0, coefficients[n:], 0, 0)
    add(error, 1.0, identity(p), 0, k)
    predictor = product(weights, error)
    add(predictor, 1.0, coefficients[:n], 0, 0)

    excess = block(first_cov, 0, n, 0, n)
    add(excess, -1.0, P, 0, 0)
    value, for_predictor, for_excess = _over_record(predictor, first_mean, excess, u, y)
    for i in range(p):
        value += steps * math.log(whitening[i, i] / math.sqrt(2 * math.pi))

    # Back to Γ and W = Cov (x[t+1], y[t]). The value depends on L⁻¹ only through F⁻¹.
    for_coefficients, for_W = np.zeros((d, k)), np.zeros((d, d))
    add(for_coefficients, 1.0, block(for_predictor, 0, n, 0, k), 0, 0)
    add(for_coefficients, -1.0, block(product(flip(weights), for_predictor), 0, p, 0, k), n, 0)
    for_weights = product(for_predictor, flip(error))
    for_cross = product(for_weights[:n], precision)
    add(for_W, 0.5, for_cross, 0, n)
    add(for_W, -0.5, product(flip(gain), for_cross), n, n)
    add(for_W, -0.25, product(product(flip(whitening), for_weights[n:]), precision), n, n)
    add(for_W, -0.25 * steps, precision, n, n)
    add(for_W, 1.0, flip(for_W), 0, 0)

    # Back through the fixed point, at which dP = [I, -K] dW [I, -K]ᵀ.
    for_P = sandwich(flip(H), for_W)
    add(for_P, -1.0, for_excess, 0, 0)
    update = np.zeros((d, n))
    add(update, 1.0, identity(n), 0, 0)
    add(update, -1.0, flip(gain), n, 0)
    add(for_W, 1.0, sandwich(update, endless_sum(block(predictor, 0, n, 0, n), for_P)), 0, 0)
    add(for_coefficients, 2.0, product(for_W, product(H, P)), 0, 0)
    return (value if converged else np.nan), for_coefficients, for_W
