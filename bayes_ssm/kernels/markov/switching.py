"""A Markov-switching regression: its tables for `histories`, and its log-likelihood.

    P(s[t] = j | s[t-1] = i) ∝ transition[i, j] exp(delta[move from i to j] Z[t])
    level[t, j] = mu[j] + beta[j] X[t],  or for counts rate[j] exp(beta[j] X[t])
    y[t] = level[t, s[t]] + Σ ar[s[t], i] (y[t-i] - level[t-i, s[t-i]]) + sigma[s[t]] e[t]

transition  (n, n)        the chain where Z is 0
initial     (n or 0,)     P(s[0]), or empty for the stationary distribution of the chain at Z[0]
theta       (rows, n)     each state's parameters, for a ``kind`` of `emissions`
beta        (n, k)        the effects of X (T, k); k is 0 for categories
ar          (n, p)        p is 0 unless y is Gaussian
delta       (n (n-1), q)  the effects of Z (T, q) on each move to another state, row by row

A value of y is modelled if it and the p before it are observed. For S sequences, X, Z and y have
a leading axis, and sequence s takes up the times ``spans[s]`` (S, 2).
"""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel, routine

from .chain import first_probabilities, stationary_pullback
from .emissions import CATEGORICAL, GAUSSIAN, POISSON, TINY, is_valid
from .histories import filter_histories, smooth_histories


@inner
def _move(i: int, j: int, n: int) -> int:
    """Return the row of ``delta`` for the move from i to another state j."""
    return i * (n - 1) + j - (j > i)


@kernel
def log_transitions(transition: Array, delta: Array, Z: Array) -> Array:
    """Return log P(s[t] = j | s[t-1] = i) as (T, n, n)."""
    n, logs = len(transition), np.log(transition)
    out = np.empty((len(Z), n, n))
    for t in range(len(Z)):
        for i in range(n):
            top, total = -np.inf, 0.0
            for j in range(n):
                out[t, i, j] = logs[i, j]
                for c in range(Z.shape[1] if j != i else 0):
                    out[t, i, j] += delta[_move(i, j, n), c] * Z[t, c]
                top = max(top, out[t, i, j])
            if Z.shape[1]:
                for j in range(n):
                    total += math.exp(out[t, i, j] - top)
                for j in range(n):
                    out[t, i, j] -= top + math.log(total)
    return out


@kernel
def log_moves(
    transition: Array, initial: Array, delta: Array, Z: Array
) -> tuple[Array, Array, bool]:
    """Return the ``moves`` of `histories`, the chain (n, n) at Z[0], and whether it is valid."""
    moves = log_transitions(transition, delta, Z)
    opening = np.exp(moves[0])
    first, valid = first_probabilities(opening, initial)
    for i in range(len(first)):
        for j in range(len(first)):
            moves[0, i, j] = np.log(first[j])
    return moves, opening, valid and first_probabilities(transition, first)[1]


@kernel
def levels(theta: Array, beta: Array, X: Array, kind: int) -> Array:
    """Return each state's mean at each time without the autoregression, as (T, n)."""
    out = np.zeros((len(X), len(beta)))
    for t in range(len(X)):
        for j in range(len(beta)):
            for c in range(X.shape[1]):
                out[t, j] += beta[j, c] * X[t, c]
            if kind == GAUSSIAN:
                out[t, j] += theta[0, j]
            elif kind == POISSON:
                out[t, j] = theta[0, j] * math.exp(out[t, j])
            else:
                for code in range(len(theta)):
                    out[t, j] += code * theta[code, j]
    return out


@routine
def _states_of_histories(n: int, p: int) -> Indices:
    """Return s[t-i] in history k at [k, i]."""
    depth = max(p, 1)
    states = np.empty((n ** (depth + 1), depth + 1), np.int64)
    for k in range(len(states)):
        rest = k
        for i in range(depth + 1):
            states[k, i], rest = rest % n, rest // n
    return states


@kernel
def emission_tables(
    theta: Array, level: Array, ar: Array, y: Array, kind: int
) -> tuple[Array, Array]:
    """Return E(y[t] | history k, earlier y), NaN where y[t] is not modelled, and ``density``."""
    n, p = ar.shape
    states, logs, valid = _states_of_histories(n, p), np.log(np.abs(theta)), is_valid(theta, kind)
    means, density = np.empty((len(y), len(states))), np.zeros((len(y), len(states)))
    run, end = 0, len(theta) if kind == CATEGORICAL else np.inf
    for t in range(len(y)):
        value = y[t]
        run = 0 if math.isnan(value) else run + 1
        is_possible = kind == GAUSSIAN or (0 <= value < end and value == np.floor(value))
        constant = math.lgamma(value + 1) if kind == POISSON and is_possible else 0.0
        for k in range(len(states)):
            j, mean = states[k, 0], np.nan
            if run > p:
                mean = level[t, j]
                for i in range(1, p + 1):
                    mean += ar[j, i - 1] * (y[t - i] - level[t - i, states[k, i]])
            means[t, k] = mean
            if valid and run <= p:
                continue
            if not (valid and is_possible and math.isfinite(mean)):
                density[t, k] = -np.inf
            elif kind == GAUSSIAN:
                z = (value - mean) / theta[1, j]
                density[t, k] = -0.5 * (z * z + math.log(2 * math.pi)) - logs[1, j]
            elif kind == POISSON:
                density[t, k] = (value * np.log(mean) if value else 0.0) - mean - constant
            else:
                density[t, k] = logs[int(value), j]
    return means, density


@routine
def _emission_score(
    theta: Array,
    level: Array,
    ar: Array,
    y: Array,
    kind: int,
    means: Array,
    smoothed: Array,
    by_theta: Array,
    by_ar: Array,
) -> Array:
    """Add to the derivatives by theta and ``ar``, and return that by beta[j] X[t], as (T, n)."""
    n, p = ar.shape
    states, by_effect = _states_of_histories(n, p), np.zeros(level.shape)
    for t in range(len(y)):
        for k in range(len(states)):
            j, weight, error = states[k, 0], smoothed[t, k], y[t] - means[t, k]
            if weight == 0 or math.isnan(error):
                continue
            if kind == GAUSSIAN:
                z, weight = error / theta[1, j], weight / theta[1, j]
                by_theta[1, j] += weight * (z * z - 1)
                by_effect[t, j] += weight * z
                for i in range(1, p + 1):
                    by_ar[j, i - 1] += weight * z * (y[t - i] - level[t - i, states[k, i]])
                    by_effect[t - i, states[k, i]] -= weight * z * ar[j, i - 1]
            elif kind == POISSON:
                by_effect[t, j] += weight * error
            else:
                by_theta[int(y[t]), j] += weight / max(theta[int(y[t]), j], TINY)
    for t in range(len(y) if kind != CATEGORICAL else 0):
        for j in range(n):
            by_theta[0, j] += by_effect[t, j] / (max(theta[0, j], TINY) if kind == POISSON else 1.0)
    return by_effect


@routine
def _chain_score(moves: Array, opening: Array, smoothed: Array, by_initial: Array) -> Array:
    """Add to the derivative by ``initial``, and return that by each move's log-weight (T, n, n)."""
    n, out = len(opening), np.zeros(moves.shape)
    for t in range(len(moves)):
        for start in range(0, smoothed.shape[1], n * n):
            for i in range(n):
                for j in range(n):
                    out[t, i, j] += smoothed[t, start + n * i + j]
    by_first = np.empty(n)
    for j in range(n):
        by_first[j], out[0, 0, j] = out[0, 0, j] / max(math.exp(moves[0, 0, j]), TINY), 0.0
    for j in range(len(by_initial)):
        by_initial[j] += by_first[j]
    if len(by_initial) == 0:
        by_opening = stationary_pullback(opening, by_first)
        for i in range(n):
            for j in range(n):
                out[0, i, j] = opening[i, j] * by_opening[i, j]
    for t in range(len(moves)):  # each row of weights is divided by its sum
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += out[t, i, j]
            for j in range(n):
                out[t, i, j] -= total * (math.exp(moves[t, i, j]) if t else opening[i, j])
    return out


@kernel
def log_density(
    transition: Array,
    initial: Array,
    theta: Array,
    beta: Array,
    ar: Array,
    delta: Array,
    X: Array,
    Z: Array,
    spans: Indices,
    y: Array,
    kind: int,
    wanted: int,
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Return the log-likelihood (1,) of S sequences and, if any are ``wanted``, six derivatives.

    They are by the first six arguments, from Fisher's identity, and hold along changes that keep
    sums at 1 and zeros at 0.
    """
    n, total = len(transition), np.zeros(1)
    by_transition, by_initial = np.zeros((n, n)), np.zeros(len(initial))
    by_theta, by_beta = np.zeros(theta.shape), np.zeros(beta.shape)
    by_ar, by_delta = np.zeros(ar.shape), np.zeros(delta.shape)
    for s in range(len(spans)):
        start, stop = spans[s, 0], spans[s, 1]
        if start == stop:
            continue
        x, z, values = X[s, start:stop], Z[s, start:stop], y[s, start:stop]
        moves, opening, valid = log_moves(transition, initial, delta, z)
        level = levels(theta, beta, x, kind)
        means, density = emission_tables(theta, level, ar, values, kind)
        own, _, recent, oldest = filter_histories(moves, density)
        total[0] += own if valid else -np.inf
        if not wanted or total[0] == -np.inf:
            continue
        smoothed = smooth_histories(recent, oldest)
        by_effect = _emission_score(
            theta, level, ar, values, kind, means, smoothed, by_theta, by_ar
        )
        by_weight = _chain_score(moves, opening, smoothed, by_initial)
        for t in range(len(values)):
            for i in range(n):
                for c in range(x.shape[1]):
                    by_beta[i, c] += by_effect[t, i] * x[t, c]
                for j in range(n):
                    by_transition[i, j] += by_weight[t, i, j] / max(transition[i, j], TINY)
                    for c in range(z.shape[1] if j != i else 0):
                        by_delta[_move(i, j, n), c] += by_weight[t, i, j] * z[t, c]
    return total, by_transition, by_initial, by_theta, by_beta, by_ar, by_delta
