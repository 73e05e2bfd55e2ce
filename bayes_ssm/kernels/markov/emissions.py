"""The densities of a hidden Markov model's observations, and their derivatives.

``theta`` has a column for each of the n states. Its rows depend on the ``kind``:

GAUSSIAN     (2, n)           the mean and the sd
POISSON      (1, n)           the rate
CATEGORICAL  (categories, n)  the probability of y = 0, 1, ...
"""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, kernel

from .chain import SUM_TOLERANCE

GAUSSIAN, POISSON, CATEGORICAL = range(3)

# Divide by at least this. What is divided by a probability of zero is itself zero.
TINY = 1e-290

_LOG_FACTORIAL = np.array([math.lgamma(k + 1) for k in range(256)])


@inner
def is_valid(theta: Array, kind: int) -> bool:
    """Say whether every state's parameters are in their range."""
    for j in range(theta.shape[1]):
        total = 0.0
        for k in range(len(theta)):
            total += theta[k, j]
            if not math.isfinite(theta[k, j]) or (kind != GAUSSIAN and theta[k, j] < 0):
                return False
        if kind == GAUSSIAN and theta[1, j] <= 0:
            return False
        if kind == CATEGORICAL and abs(total - 1) > SUM_TOLERANCE:
            return False
    return True


@kernel
def log_emissions(theta: Array, y: Array, kind: int) -> Array:
    """Return the log emission densities log p(y[t] | s[t] = j), as (T, n).

    theta  (rows, n)  each state's parameters
    y      (T,)       the record, with NaN in a gap
    kind              GAUSSIAN, POISSON or CATEGORICAL

    A row is 0 in a gap, and -inf for a value that is not a possible count or category. All rows are
    -inf if the parameters are not valid.
    """
    rows, n = theta.shape
    out, logs, valid = np.empty((len(y), n)), np.empty((rows, n)), is_valid(theta, kind)
    for k in range(rows):
        for j in range(n):
            logs[k, j] = np.log(theta[k, j])
    end = rows if kind == CATEGORICAL else np.inf
    for t in range(len(y)):
        value = y[t]
        if not valid or math.isnan(value):
            for j in range(n):
                out[t, j] = 0.0 if valid else -np.inf
        elif kind == GAUSSIAN:
            for j in range(n):
                z = (value - theta[0, j]) / theta[1, j]
                out[t, j] = -0.5 * (z * z + math.log(2 * math.pi)) - logs[1, j]
        elif not (0 <= value < end and value == np.floor(value)):
            for j in range(n):
                out[t, j] = -np.inf
        elif kind == POISSON:
            small = value < len(_LOG_FACTORIAL)
            constant = _LOG_FACTORIAL[int(value)] if small else math.lgamma(value + 1)
            for j in range(n):
                out[t, j] = (value * logs[0, j] if value else 0.0) - theta[0, j] - constant
        else:
            for j in range(n):
                out[t, j] = logs[int(value), j]
    return out


@inner
def add_score(theta: Array, y: Array, kind: int, weights: Array, out: Array) -> None:
    """Add to ``out`` (rows, n) the derivative by theta of Σ weights[t, j] log p(y[t] | s[t] = j).

    ``weights`` is (T, n). Gaps are skipped, and every other y[t] must have a density.
    """
    for t in range(len(y)):
        for j in range(theta.shape[1]):
            weight = weights[t, j]
            if weight == 0 or math.isnan(y[t]):
                continue
            if kind == GAUSSIAN:
                z = (y[t] - theta[0, j]) / theta[1, j]
                weight /= theta[1, j]
                out[0, j] += weight * z
                out[1, j] += weight * (z * z - 1)
            elif kind == POISSON:
                out[0, j] += weight * (y[t] / max(theta[0, j], TINY) - 1)
            else:
                out[int(y[t]), j] += weight / max(theta[int(y[t]), j], TINY)
