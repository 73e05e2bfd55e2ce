"""The mixture Kalman filter of the switching speed model (Sokolov 2025), over a whole record.

Regimes 0, 1 and 2 are free flow, breakdown and recovery: α = 0, -1 and +1. With the speed x and its
rate of change β,

    x[t] = F x[t-1] + (1 - F) μ + α[t-1] β[t-1] + Normal(0, Q)
    β[t] = max(0, β[t-1] + sigma_rate Normal(0, 1))
    y[t] = x[t] + Normal(0, R)

where F is the persistence if α[t] = 0, and otherwise 1. A particle holds α and β, and the mean and
variance of x given their history.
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
    """Return the α of a regime."""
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
    """Run the mixture Kalman filter (Chen and Liu 2000) over a record.

    At each time it weighs a particle by its predictive density of y[t], summed over the regimes,
    resamples if that is due, draws the regime given y[t], and draws β from its random walk.

        history     (time, particle, 5)     overwritten: MEAN, VARIANCE, ALPHA, BETA and WEIGHT
        parents     (time, particle)        overwritten: each particle's place one time earlier
        y           (time,)                 less its covariates' effect; NaN is a gap
        transitions (time, 3, 3)            row i of entry t leads from regime i into time t; the
                                            first regime is drawn from ``transitions[0, 0]``
        numbers     (9,)                    μ, the persistence, Q, sigma_rate, R, the mean and
                                            variance of x[0], and the mean and sd of β[0], uncut
        normals     (time, particle)        for β
        uniforms    (time, particle + more) for the regimes, and then those that `resample` needs
        scheme                              a position in `weights.SCHEMES`
        threshold                           resample if the ESS is below this share; 1 is always
        first                               0, or 1 to resume from the particles in ``history[0]``

    Return log p(y[t] | earlier y) and the effective sample size (ESS) before resampling, each
    (time,). With ``first`` = 1 their first entries are not set.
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
