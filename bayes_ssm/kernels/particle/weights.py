"""Particle weights: updating them on the log scale, and resampling."""

import numpy as np

from bayes_ssm.kernels.algebra.exponential import exp_of_negative
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel
from bayes_ssm.kernels.compiling.lanes import LANES, add_lanes, load, multiply_add, spread

SCHEMES = ("multinomial", "stratified", "systematic")


@kernel
def reweight(log_weights: Array, weights: Array, increments: Array) -> tuple[float, float]:
    """Multiply normalised weights w by exp(increments), and normalise them again.

    This is the weighting step of sequential importance sampling.

        log_weights     (particle,)     log w; overwritten
        weights         (particle,)     overwritten by the new w, and not read
        increments      (particle,)     such as log p(y[t] | x[t]); NaN or +inf counts as no weight

    Return log Σ w exp(increments), which estimates a term of the log-likelihood, and the effective
    sample size 1 / Σ w² of the new weights (Kong, Liu and Wong 1994). If no particle has any
    weight, the weights stay as they were and the result is (-inf, 0).
    """
    largest = _largest(log_weights, increments)
    if largest == -np.inf:
        return -np.inf, 0.0
    for i in range(len(weights)):
        value = log_weights[i] + increments[i] - largest
        log_weights[i] = value if value <= 0.0 else -np.inf
    for i in range(len(weights)):
        weights[i] = exp_of_negative(log_weights[i])
    total, squares = _sums(weights)
    log_total, share = np.log(total), 1 / total
    for i in range(len(weights)):
        log_weights[i] -= log_total
        weights[i] *= share
    return largest + log_total, total**2 / squares


@inner
def _largest(log_weights: Array, increments: Array) -> float:
    """Return the largest finite ``log_weights + increments``, or -inf if there is none."""
    largest = -np.inf
    for i in range(len(increments)):
        value = log_weights[i] + increments[i]
        if value > largest and value < np.inf:  # seldom, so the branch costs nothing
            largest = value
    return largest


@inner
def _sums(weights: Array) -> tuple[float, float]:
    """Return Σ w and Σ w²."""
    whole, rows = len(weights) // LANES * LANES, weights[None, :]
    totals, squares = spread(0.0), spread(0.0)
    for i in range(0, whole, LANES):
        part = load(rows, 0, i)
        totals, squares = multiply_add(spread(1.0), part, totals), multiply_add(part, part, squares)
    total, square = add_lanes(totals), add_lanes(squares)
    for i in range(whole, len(weights)):
        total, square = total + weights[i], square + weights[i] ** 2
    return total, square


@kernel
def resample(ancestors: Indices, weights: Array, uniforms: Array, scheme: int) -> None:
    """Draw ancestors, in rising order, with probabilities equal to the weights.

    Each is the particle at which the running sum of the weights passes a point in [0, 1). Of N
    points, point i is the i-th smallest of N uniforms for the multinomial scheme, (i + u[i]) / N
    for the stratified, and (i + u[0]) / N for the systematic (Douc, Cappé and Moulines 2005).

        ancestors   (N,)            overwritten by the draws
        weights     (particle,)     they add up to 1
        uniforms    (N + 1,)        u; the systematic scheme needs only one, and the multinomial
                                    overwrites them
        scheme                      a position in ``SCHEMES``
    """
    count = len(ancestors)
    scale = 1.0 / count
    if scheme == 0:  # sorted uniforms are normalised sums of exponentials
        total = 0.0
        for i in range(count + 1):
            total -= np.log1p(-uniforms[i])
            uniforms[i] = total
        scale = 1 / total
    last = len(weights) - 1
    while weights[last] == 0.0:  # rounding must not pick a particle with no weight
        last -= 1
    if scheme == 2:
        _systematic(ancestors, weights, uniforms[0], last)
        return
    j, reached = 0, weights[0]
    for i in range(count):
        point = scale * (uniforms[i] if scheme == 0 else i + uniforms[i])
        while reached <= point and j < last:
            j += 1
            reached += weights[j]
        ancestors[i] = j


@inner
def _systematic(ancestors: Indices, weights: Array, uniform: float, last: int) -> None:
    """Mark where each particle's offspring begin, then fill in: no branch to mispredict.

    Those of particle j + 1 begin at ⌈N (w[0] + ... + w[j]) - uniform⌉. ``last`` is the last
    particle that has any weight.
    """
    count, reached = len(ancestors), 0.0
    for i in range(count):
        ancestors[i] = 0
    for j in range(last):
        reached += weights[j]
        first = np.int64(np.ceil(reached * count - uniform))
        if first < count:
            ancestors[first] = j + 1
    for i in range(1, count):
        ancestors[i] = max(ancestors[i], ancestors[i - 1])
