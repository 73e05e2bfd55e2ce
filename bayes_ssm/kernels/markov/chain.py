"""A finite Markov chain: transition[i, j] is the probability of going from state i to state j."""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel, routine

# How far from 1 a sum of probabilities may be.
SUM_TOLERANCE = 1e-6


@inner
def is_distribution(p: Array) -> bool:
    """Say whether the entries are not negative and sum to 1."""
    total = 0.0
    for i in range(len(p)):
        total += p[i] if p[i] >= 0 else np.inf
    return abs(total - 1) <= SUM_TOLERANCE


@inner
def pick(weights: Array, uniform: float) -> int:
    """Return an index with probability proportional to its weight; never one of weight zero.

    It inverts the cumulative sum of ``weights`` (n,) at ``uniform``, a number in [0, 1).
    """
    total, chosen = 0.0, 0
    for i in range(len(weights)):
        total += weights[i]
    left = uniform * total
    for i in range(len(weights)):
        if weights[i] > 0 and left >= 0:
            chosen, left = i, left - weights[i]
    return chosen


@routine
def _reduce(transition: Array) -> tuple[Array, Array, Array, float]:
    """Take out the states from the last on (Grassmann, Taksar and Heyman 1985).

    This is Gaussian elimination on π = π transition. Nothing is subtracted, so a chain that hardly
    ever moves loses no digits. Return the reduced matrix (n, n); each state's chance (n,) of moving
    to a lower one, once the higher are out; the weights π / π[0] (n,); and their sum.
    """
    n = len(transition)
    A, down, x, total = transition.copy(), np.zeros(n), np.zeros(n), 1.0
    for k in range(n - 1, 0, -1):
        for j in range(k):
            down[k] += A[k, j]
        for i in range(k):
            A[i, k] /= down[k]
            for j in range(k):
                A[i, j] += A[i, k] * A[k, j]
    x[0] = 1.0
    for k in range(1, n):
        for i in range(k):
            x[k] += x[i] * A[i, k]
        total += x[k]
    return A, down, x, total


@kernel
def first_probabilities(transition: Array, initial: Array) -> tuple[Array, bool]:
    """Return the distribution (n,) of the first state, and whether the chain is valid.

    transition  (n, n)     the chain
    initial     (n or 0,)  the distribution, which is copied; or empty for the stationary one

    The stationary distribution solves π = π transition, and is found if state 0 can be reached from
    every state. The chain is valid if the result and each row of ``transition`` are distributions.
    """
    first = initial.copy()
    if len(initial) == 0:
        _, _, first, total = _reduce(transition)
        for i in range(len(first)):
            first[i] /= total
    valid = is_distribution(first)
    for i in range(len(transition)):
        valid = valid and is_distribution(transition[i])
    return first, valid


@kernel
def stationary_pullback(transition: Array, by_first: Array) -> Array:
    """Turn a derivative by the stationary distribution into one by the transition matrix.

    transition  (n, n)  the chain
    by_first    (n,)    the derivative of some function by the stationary distribution

    Return that function's derivative (n, n) by ``transition``, from the steps of `_reduce` in
    reverse. These never use the diagonal, so it is zero there, and the result holds along changes
    that keep each row's sum at 1.
    """
    n = len(transition)
    A, down, x, total = _reduce(transition)
    by_A, by_x, mean = np.zeros((n, n)), np.zeros(n), 0.0
    for i in range(n):
        mean += by_first[i] * x[i] / total
    for k in range(n - 1, 0, -1):
        by_x[k] += (by_first[k] - mean) / total
        for i in range(k):
            by_A[i, k] = by_x[k] * x[i]
            by_x[i] += by_x[k] * A[i, k]
    for k in range(1, n):
        by_down = 0.0
        for i in range(k):
            for j in range(k):
                by_A[i, k] += by_A[i, j] * A[k, j]
                by_A[k, j] += by_A[i, j] * A[i, k]
            by_A[i, k] /= down[k]
            by_down -= by_A[i, k] * A[i, k]
        for j in range(k):
            by_A[k, j] += by_down
    return by_A


@kernel
def simulate_chain(transition: Array, initial: Array, uniforms: Array) -> tuple[Indices]:
    """Draw a path of the chain.

    transition  (n, n)     the chain
    initial     (n or 0,)  the distribution of the first state, or empty for the stationary one
    uniforms    (T,)       a uniform number in [0, 1) for each time

    Return, in a tuple of one, the states (T,): -1 throughout if the chain is not valid.
    """
    first, valid = first_probabilities(transition, initial)
    path = np.empty(len(uniforms), np.int64)
    for t in range(len(path)):
        path[t] = pick(transition[path[t - 1]] if t else first, uniforms[t]) if valid else -1
    return (path,)
