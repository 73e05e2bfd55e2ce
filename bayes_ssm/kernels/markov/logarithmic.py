"""The hidden Markov recursions in logarithms, which nothing can underflow.

They cost an exponential for each pair of states at each time, so `scaled` turns to them only where
it must. The symbols are those of this package's docstring.
"""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel, routine


@routine
def logarithms(matrix: Array) -> Array:
    """Return the logarithm of each entry."""
    out = np.empty(matrix.shape)
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            out[i, j] = np.log(matrix[i, j])
    return out


@inner
def _log_dot(a: Array, b: Array) -> float:
    """Return log Σ exp(a + b) for two vectors, with the largest term taken out first."""
    top, total = -np.inf, 0.0
    for i in range(len(a)):
        top = max(top, a[i] + b[i])
    if top == -np.inf:
        return top
    for i in range(len(a)):
        if a[i] + b[i] > -np.inf:
            total += math.exp(a[i] + b[i] - top)
    return top + math.log(total)


@routine
def log_forward(transition: Array, first: Array, density: Array, terms: Array, out: Array) -> float:
    """Run the forward recursion, and return log p(y).

    Fill in ``terms`` (T,), and ``out`` (T, n) with the predictions log P(s[t] = j | earlier y).
    At a time that has no density, stop and return -inf.
    """
    n, total = len(first), 0.0
    into, filtered = np.empty((n, n)), np.empty(n)
    for j in range(n):
        for i in range(n):
            into[j, i] = np.log(transition[i, j])
    for t in range(len(density)):
        for j in range(n):
            out[t, j] = _log_dot(filtered, into[j]) if t else np.log(first[j])
        terms[t] = _log_dot(out[t], density[t])
        total += terms[t]
        if not total > -np.inf:
            return -np.inf
        for j in range(n):
            filtered[j] = out[t, j] + (density[t, j] - terms[t])
    return total


@routine
def log_backward(transition: Array, density: Array, terms: Array) -> Array:
    """Run the backward recursion, given the ``terms`` of `log_forward`.

    Return (T, n): log p(later y | s[t] = j) - log p(later y | y up to t). Added to the logarithm of
    the filtered probability, it gives that of the smoothed one.
    """
    steps, n = density.shape
    moves, out, ahead = logarithms(transition), np.zeros((steps, n)), np.empty(n)
    for t in range(steps - 1, 0, -1):
        for j in range(n):
            ahead[j] = density[t, j] - terms[t] + out[t, j]
        for i in range(n):
            out[t - 1, i] = _log_dot(moves[i], ahead)
    return out


@kernel
def leave_one_out(transition: Array, first: Array, density: Array) -> tuple[float, Array]:
    """Find the predictive density of each observation given all the others.

    With the predictions of `log_forward` and the ratios of `log_backward`,

        p(y[t] | all other y) = p(y[t] | earlier y) / Σ predicted[t, j] later[t, j] over j

    transition  (n, n)  the chain
    first       (n,)    the distribution of the first state
    density     (T, n)  log p(y[t] | s[t] = j)

    Return log p(y), and log p(y[t] | all other y) as (T,), which means nothing if log p(y) is -inf.
    """
    terms, predicted = np.zeros(len(density)), np.empty(density.shape)
    total = log_forward(transition, first, density, terms, predicted)
    if total > -np.inf:
        later = log_backward(transition, density, terms)
        for t in range(len(terms)):
            terms[t] -= _log_dot(predicted[t], later[t])
    return total, terms


@kernel
def best_path(transition: Array, first: Array, density: Array) -> tuple[float, Indices]:
    """Find the most probable path of the states, by the algorithm of Viterbi (1967).

    The best score of a path that ends in state j at time t is density[t, j] plus the largest, over
    i, of the score of i at t - 1 and log transition[i, j]. Lower states win ties.

    transition  (n, n)  the chain
    first       (n,)    the distribution of the first state
    density     (T, n)  log p(y[t] | s[t] = j), for at least one time

    Return the largest log p(path, y), and its path (T,).
    """
    steps, n = density.shape
    moves, came_from = logarithms(transition), np.zeros((steps, n), np.int32)
    score, before, path = np.empty(n), np.empty(n), np.zeros(steps, np.int64)
    for j in range(n):
        score[j] = np.log(first[j]) + density[0, j]
    for t in range(1, steps):
        for j in range(n):
            before[j] = score[j]
        for j in range(n):
            best = -np.inf
            for i in range(n):
                if before[i] + moves[i, j] > best:
                    best, came_from[t, j] = before[i] + moves[i, j], i
            score[j] = best + density[t, j]
    for j in range(n):
        if score[j] > score[path[-1]]:
            path[-1] = j
    for t in range(steps - 1, 0, -1):
        path[t - 1] = came_from[t, path[t]]
    return score[path[-1]], path
