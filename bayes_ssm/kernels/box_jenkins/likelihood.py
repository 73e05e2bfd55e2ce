"""The likelihood of one output of a Box-Jenkins model, with all that is linear integrated out.

Given the dynamics, the output is a regression on the lagged inputs, and in each experiment on a
level (flat prior), a constant load on the plant, and a slope. The filter whitens the regressors
and the output together (de Jong 1991), and modified Gram-Schmidt does the regression, with a row
for each normal prior. Normal equations would lose the digits that a precise record has.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.dense import width
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel, routine
from bayes_ssm.kernels.compiling.lanes import LANES, load, multiply_add, spread, store

from .polynomials import DELAYS, DRIFT, ORDER, TERMS, Polynomials, dynamics
from .whitening import whiten

# The columns that each experiment has for itself. Those of B follow, and then y.
LEVEL, LOAD, SLOPE, OWN = range(4)
_LOG_TWO_PI = float(np.log(2 * np.pi))


class OutputRecord(NamedTuple):
    """One output and the inputs, the experiments one after another."""

    y: Array  # NaN for a gap
    u: Array  # (input, time), less the first value of each experiment
    bounds: Indices  # experiment i has the times from bounds[i] up to bounds[i + 1]
    floor: float  # the least σ
    slope_scale: float  # the prior sd of the slope of a drift


class LinearTerms(NamedTuple):
    """log p(y | θ) = -(penalty + residuals @ residuals / 2).

    Given y, the standardised coefficients z of B satisfy ``triangle @ (z, -1) ~ Normal(0, I)``.
    """

    penalty: float
    residuals: Array
    triangle: Array


@kernel
def first_states(structure: Indices) -> int:
    """Return the number of states of the plant, those that hold its dead time included.

    That is the greater of the order of F and, for any input, its dead time plus the terms of B.
    """
    count = structure[ORDER]
    for delay in structure[DELAYS:]:
        count = max(count, delay + structure[TERMS])
    return count


@inner
def _fill(
    rows: Array, record: OutputRecord, experiment: int, structure: Indices, model: Polynomials
) -> None:
    """Write one experiment's regressors, each times its prior sd, and its output, over σ.

    ``rows`` comes as zeros, with a row for each time. Its columns are LEVEL, LOAD, SLOPE, the
    lagged inputs of each B, and y. The level's prior is flat, so its column is only 1 / σ.
    """
    first, terms, unit = record.bounds[experiment], structure[TERMS], 1.0 / model.sigma
    steps, last = record.bounds[experiment + 1] - first, OWN + terms * len(record.u)
    slope = record.slope_scale * unit if structure[DRIFT] else 0.0
    level = np.nan  # taking a value of y off changes nothing but the rounding
    for t in range(steps):
        y = record.y[first + t]
        level = y if np.isnan(level) else level
        rows[t, LEVEL], rows[t, SLOPE] = unit, slope * t
        rows[t, LOAD] = model.tau * unit if t else 0.0
        rows[t, last] = 0.0 if np.isnan(y) else (y - level) * unit
    for j in range(len(record.u)):
        scale = model.scales[j] * unit
        for term in range(terms):
            lag, column = 1 + structure[DELAYS + j] + term, OWN + j * terms + term
            for t in range(lag, steps):
                rows[t, column] = scale * record.u[j, first + t - lag]


@inner
def _project_out(rows: Array, k: int, products: Array) -> float:
    """Make the later columns orthogonal to column k, and return its squared norm.

    ``products[0]`` is left with the inner products of column k and the others.

    This is one step of modified Gram-Schmidt. ``products`` is (2, column), and its second row is
    scratch.
    """
    first = k // LANES * LANES
    for lane in range(first, rows.shape[1], LANES):
        even = odd = spread(0.0)
        for t in range(0, len(rows) - 1, 2):
            even = multiply_add(spread(rows[t, k]), load(rows, t, lane), even)
            odd = multiply_add(spread(rows[t + 1, k]), load(rows, t + 1, lane), odd)
        if len(rows) % 2:
            even = multiply_add(spread(rows[-1, k]), load(rows, len(rows) - 1, lane), even)
        store(products, 0, lane, multiply_add(spread(1.0), even, odd))
    square = products[0, k]
    for column in range(first, rows.shape[1]):
        products[1, column] = -products[0, column] / square if column > k else 0.0
    for lane in range(first, rows.shape[1], LANES):
        shares = load(products, 1, lane)
        for t in range(len(rows)):
            store(rows, t, lane, multiply_add(spread(rows[t, k]), shares, load(rows, t, lane)))
    return square


@kernel
def regress(record: OutputRecord, structure: Indices, theta: Array) -> LinearTerms:
    """Find the marginal likelihood p(y | θ) of one output, and the posterior of B given θ.

    The Kalman filter integrates out the states. Bayesian least squares on its innovations then
    integrates out B and each experiment's level, load and slope (de Jong 1991).

        record                  y (time,) and u (input, time)
        structure   (entry,)    see `polynomials`
        theta       (slot,)     θ

    Return `LinearTerms`. With count = inputs × TERMS, its upper ``triangle`` is (count, count + 1).
    Its ``residuals`` have an entry for each time and then each normal prior, experiment by
    experiment and B last. A failure has an infinite penalty.
    """
    model = dynamics(structure, theta, record.floor)
    experiments, count = len(record.bounds) - 1, structure[TERMS] * len(record.u)
    last = OWN + count
    rows = np.zeros((len(record.y) + 2 * experiments + count, width(last + 1)))
    masks, products = np.zeros((2, rows.shape[1])), np.zeros((2, rows.shape[1]))
    for column in range(last + 1):
        masks[int(column in (LEVEL, SLOPE, last)), column] = 1.0
    log_determinant, seen = 0.0, 0
    for i in range(experiments):
        first, stop = record.bounds[i], record.bounds[i + 1]
        own = rows[first + 2 * i : stop + 2 * i + 2]
        _fill(own, record, i, structure, model)
        log_determinant += whiten(own, record.y[first:stop], masks, model, first_states(structure))
        own[-2, LOAD] = own[-1, SLOPE] = 1.0
        for k in range(OWN if structure[DRIFT] else SLOPE):
            log_determinant += np.log(_project_out(own, k, products))
    triangle = np.zeros((count, count + 1))
    for k in range(count):
        rows[len(rows) - count + k, OWN + k] = 1.0
    for k in range(count):
        square = _project_out(rows, OWN + k, products)
        log_determinant += np.log(square)
        for j in range(k, count + 1):
            triangle[k, j] = products[0, OWN + j] / np.sqrt(square)
    residuals = np.empty(len(rows))
    for t in range(len(rows)):
        residuals[t] = rows[t, last]
    for y in record.y:
        seen += not np.isnan(y)
    penalty = 0.5 * log_determinant + seen * (np.log(model.sigma) + 0.5 * _LOG_TWO_PI)
    return LinearTerms(penalty if abs(penalty) < np.inf else np.inf, residuals, triangle)


@inner
def log_likelihood_of(fit: LinearTerms) -> float:
    """Return log p(y | θ), or -inf."""
    total = 0.0
    for residual in fit.residuals:
        total += residual**2
    value = -(fit.penalty + 0.5 * total)
    return value if value > -np.inf else -np.inf


@kernel
def solve_terms(triangle: Array, normals: Array) -> Array:
    """Draw the standardised coefficients z of B from their normal posterior, given y and θ.

    It solves ``triangle @ (z, -1) = normals`` by back substitution.

        triangle    (count, count + 1)  from `regress`
        normals     (count,)            standard normals; zeros give the posterior mean

    Return z (count,), input after input. A coefficient of B is its z times its input's scale.
    """
    count = len(triangle)
    z = np.zeros(count)
    for k in range(count - 1, -1, -1):
        total = triangle[k, count] + normals[k]
        for j in range(k + 1, count):
            total -= triangle[k, j] * z[j]
        z[k] = total / triangle[k, k]
    return z


@routine
def log_likelihood_given(fit: LinearTerms, z: Array) -> float:
    """Return log p(y | θ, z) = log p(y | θ) + log p(z | y, θ) - log p(z), or -inf."""
    value, count = log_likelihood_of(fit), len(z)
    for k in range(count):
        error = -fit.triangle[k, count]
        for j in range(k, count):
            error += fit.triangle[k, j] * z[j]
        value += np.log(fit.triangle[k, k]) - 0.5 * (error**2 - z[k] ** 2)
    return value if value > -np.inf else -np.inf
