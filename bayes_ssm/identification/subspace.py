"""Regressions on the past of a record: a first estimate of its states, noise and excitation.

Every function here takes a record whose columns are scaled to about one.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayes_ssm.kernels.arrays import Array

# Variances below this share of the (unit) variance of a column count as nothing.
NEGLIGIBLE = 1e-10


def _windows(values: Array, length: int) -> Array:
    """Row t holds values[t], ..., values[t + length - 1]."""
    windows = sliding_window_view(values, length, axis=0).transpose(0, 2, 1)
    return windows.reshape(len(windows), length * values.shape[1])


def interpolate_gaps(y: Array) -> Array:
    """Join the observations by straight lines, which is good enough for a start."""
    time = np.arange(len(y))
    columns = [np.interp(time, time[~np.isnan(each)], each[~np.isnan(each)]) for each in y.T]
    return np.column_stack(columns)


def _ridge(regressors: Array, targets: Array) -> Array:
    penalty = NEGLIGIBLE * len(regressors) * np.eye(regressors.shape[1])
    return np.linalg.solve(regressors.T @ regressors + penalty, regressors.T @ targets)


def _inverse_root(values: Array) -> Array:
    """The matrix that turns rows like these into rows with unit covariance."""
    variances, axes = np.linalg.eigh(values.T @ values / len(values))
    return axes / np.sqrt(variances.clip(0) + NEGLIGIBLE) @ axes.T


def innovation_covariance(y: Array, u: Array, order: int, feedthrough: bool = True) -> Array:
    """The one-step error covariance of the ARX fit with the least final prediction error.

    Only stretches without gaps are used. Where they are too few the covariance comes out too large.
    Without `feedthrough` u[t] is no regressor: under feedback it would give y[t] away.
    """
    p, unused = y.shape[1], 0 if feedthrough else u.shape[1]
    least, best = np.inf, np.eye(p)
    for lags in range(min(2 * order + 4, len(y) - 1) + 1):
        inputs = _windows(u, lags + 1)[:, : (lags + 1) * u.shape[1] - unused]
        rows = np.c_[np.ones(len(y) - lags), inputs, _windows(y, lags + 1)]
        rows = rows[~np.isnan(rows).any(axis=1)]
        past, targets = rows[:, :-p], rows[:, -p:]
        count, size = past.shape
        if count < 2 * size + p:
            break
        errors = targets - past @ _ridge(past, targets)
        cov = errors.T @ errors / (count - size) + NEGLIGIBLE * np.eye(p)
        if (criterion := np.linalg.slogdet(cov * (1 + size / count))[1]) < least:
            least, best = criterion, cov
    return best


def is_exciting(u: Array, lags: int) -> bool:
    """Whether the inputs are persistently exciting of this order: no filter of it cancels them."""
    if len(u) < lags * (u.shape[1] + 1):
        lags = max(1, len(u) // (u.shape[1] + 1))
    strengths = np.linalg.svd(_windows(u, lags), compute_uv=False) ** 2
    return bool(strengths[-1] > 1e-8 * strengths[0])


def horizons(steps: int, order: int, inputs: int, outputs: int) -> list[int]:
    """Lengths of past and future worth trying, from the least that can hold the state."""
    shortest = -(-order // outputs)
    longest = max(shortest, steps // (2 * outputs + 3 * inputs + 2))
    return sorted({min(each, longest) for each in (shortest + 1, shortest + 3, 2 * shortest + 4)})


def subspace_states(y: Array, u: Array, order: int, horizon: int) -> Array:
    """States x[0], ..., x[T] of unit covariance, by canonical variate analysis (Larimore 1990).

    They are the combinations of the past that best predict the future outputs, once the effect of
    the future inputs is taken out. The record is taken to rest at zero before it starts.
    """
    steps, p = y.shape
    record = np.c_[interpolate_gaps(y), u]
    past = _windows(np.pad(record, [(horizon, 0), (0, 0)]), horizon)
    # The fit leaves out the rows that reach before the start, if the record can spare them.
    rows = slice(horizon if steps > 4 * horizon else 0, steps - horizon + 1)
    future_inputs = _windows(u, horizon)[rows]
    future, known = (
        block - future_inputs @ _ridge(future_inputs, block)
        for block in (_windows(record[:, :p], horizon)[rows], past[rows])
    )
    whiten = _inverse_root(known)
    correlations = (known @ whiten).T @ future @ _inverse_root(future)
    directions = np.linalg.svd(correlations, full_matrices=False)[0][:, :order]
    # The signs of singular vectors are arbitrary; fixing them keeps rounding from flipping a state.
    directions *= np.sign(directions[abs(directions).argmax(axis=0), np.arange(order)])
    states = past @ whiten @ directions
    return states @ _inverse_root(states[rows.start :])
