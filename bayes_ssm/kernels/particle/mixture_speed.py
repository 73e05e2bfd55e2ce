"""The mixture Kalman filter of the switching speed model, over a whole record.

Regimes 0, 1 and 2 are free flow, breakdown and recovery: α = 0, -1 and +1.
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inline, kernel

from .mixture import apply_bayes, pick
from .weights import resample, reweight

MEAN, VARIANCE, ALPHA, BETA, WEIGHT = range(5)
_LOG_TAU = 1.8378770664093453


@inline
def _alpha(regime: int) -> float:
    return 0.0 if regime == 0 else 2.0 * regime - 3.0


@kernel
def filter_speeds(
    history: Array,
    parents: Indices,
    y: Array,
    transitions: Array,
    numbers: Array,
    normals: Array,
    uniforms: Array,
    scheme: int,
    threshold: float,
    first: int,
) -> tuple[Array, Array]:
    """Fill ``history`` (time, particle, 5) and ``parents``. Return the log terms and the ESS.

    ``y`` has lost its covariates' effect, and ``transitions[t]`` leads into time t. Each row of
    ``uniforms`` has a number for each particle and then those that the resampling needs.
    With ``first`` = 1, the filter resumes from the particles in ``history[0]``.
    """
    mu, persistence, Q, sigma_rate, R = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    steps, count = normals.shape
    terms, sizes, increments = np.empty(steps), np.empty(steps), np.empty(count)
    weights, log_weights = np.empty(count), np.empty(count)
    chances, moments, logs = np.empty((count, 3)), np.empty((count, 4)), np.empty(3)
    for i in range(count):
        weights[i] = history[0, i, WEIGHT] if first else 1 / count
        log_weights[i] = np.log(weights[i])
    for t in range(first, steps):
        for i in range(count):
            before = 0
            if t:
                alpha = history[t - 1, i, ALPHA]
                before = 0 if alpha == 0.0 else (1 if alpha < 0.0 else 2)
            for k in range(2):  # breakdown and recovery share their step: the drift is lagged
                mean, variance = numbers[5], numbers[6]
                if t:
                    old, F = history[t - 1, i], 1.0 if k else persistence
                    mean = F * old[MEAN] + (1 - F) * mu + old[ALPHA] * old[BETA]
                    variance = F * F * old[VARIANCE] + Q
                logs[k] = 0.0
                if not np.isnan(y[t]):
                    error, total = y[t] - mean, variance + R
                    logs[k] = -np.inf
                    if total > 0.0:
                        logs[k] = -0.5 * (_LOG_TAU + np.log(total) + error * error / total)
                        mean, variance = mean + variance / total * error, variance * R / total
                moments[i, 2 * k], moments[i, 2 * k + 1] = mean, variance
            logs[2] = logs[1]
            for k in range(3):
                chances[i, k] = transitions[t, before, k]
            increments[i] = apply_bayes(chances[i], logs)
        terms[t], sizes[t] = reweight(log_weights, weights, increments)
        for i in range(count):
            parents[t, i] = i
        if threshold == 1.0 or sizes[t] < threshold * count:
            resample(parents[t], weights, uniforms[t, count:], scheme)
            for i in range(count):
                weights[i], log_weights[i] = 1 / count, -np.log(count)
        for i in range(count):
            parent, new = parents[t, i], history[t, i]
            regime = pick(chances[parent], uniforms[t, i])
            column = 2 * min(regime, 1)
            new[MEAN], new[VARIANCE] = moments[parent, column], moments[parent, column + 1]
            new[ALPHA], new[WEIGHT] = _alpha(regime), weights[i]
            if t:
                new[BETA] = max(0.0, history[t - 1, parent, BETA] + sigma_rate * normals[t, i])
            else:
                new[BETA] = max(0.0, numbers[7] + numbers[8] * normals[t, i])
    return terms, sizes
