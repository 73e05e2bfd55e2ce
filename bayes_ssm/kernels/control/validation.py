"""Predictions as affine functions of an unknown first state (de Jong 1991).

The Kalman filter runs on n + 1 columns at once: the mean from x[0] = 0, and its derivative with
respect to each entry of x[0]. Unlike the diffuse filter it keeps those columns to the end, so that
x[0] can be fitted to the whole record, whatever its rank.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, kernel

# A response to a unit state has ended below this. Going on would meet slow, subnormal numbers.
_ENDED = 1e-150
# The covariance has settled when it moves by less than this share of the variances.
_SETTLED = 1e-13


class Filtered(NamedTuple):
    """What the filter leaves for each time and output. Errors and gains are zero at a gap."""

    predictions: Array  # (time, output, 1 + n): of y[t], given the earlier times
    variances: Array  # (time, output): of those predictions' errors
    errors: Array  # (time, output, 1 + n): standardised, given the earlier outputs of y[t] too
    gains: Array  # (time, output, n): what a unit of each error adds to the mean of x[t+1]


@inner
def _multiply(left: Array, right: Array, out: Array) -> None:
    """Set ``out`` to the product. Zeros in ``left``, as of a companion matrix, cost nothing."""
    for i in range(len(left)):
        row = out[i]
        for k in range(len(row)):
            row[k] = 0.0
        for j in range(left.shape[1]):
            weight, source = left[i, j], right[j]
            if weight != 0.0:
                for k in range(len(row)):
                    row[k] += weight * source[k]


@kernel
def free_response(A: Array, C: Array, steps: int) -> Array:
    """Return C Aᵗ for t below ``steps``: how the first state shows in the outputs at time t.

    A is (n, n) and C is (p, n). The result (steps, p, n) holds the blocks of the extended
    observability matrix. An entry below 1e-150 in size, or NaN, is set to zero.
    """
    out, row = np.empty((steps, *C.shape)), C.copy()
    for t in range(steps):
        for i in range(len(C)):
            for j in range(len(A)):
                out[t, i, j] = row[i, j] if abs(row[i, j]) > _ENDED else 0.0
        _multiply(out[t], A, row)
    return out


@inner
def _joint_covariance(Gamma: Array, P: Array, noise: Array, scratch: Array, joint: Array) -> None:
    """Set ``joint`` to Γ P Γᵀ + noise. ``scratch`` has the shape of Γᵀ."""
    n, size = scratch.shape
    _multiply(Gamma, P, joint[:, :n])
    for i in range(n):
        for j in range(size):
            scratch[i, j] = joint[j, i]
    _multiply(Gamma, scratch, joint)
    for i in range(size):
        for j in range(i + 1):
            joint[i, j] = joint[j, i] = joint[i, j] + noise[i, j]


@inner
def _condition(joint: Array, y: Array, P: Array, columns: Array) -> bool:
    """Condition on the outputs in turn, update P, and say whether it was there already.

    Row i of ``columns`` becomes the covariance of (y[t], x[t+1]) with standardised error i.

    ``joint`` (p + n, p + n) comes as the covariance of those two, and is overwritten. ``y`` (p,)
    only says which outputs are observed.
    """
    p, n, settled = len(y), len(P), True
    for i in range(p):
        weight = 0.0 if math.isnan(y[i]) else 1.0 / math.sqrt(joint[i, i])
        for j in range(p + n):
            columns[i, j] = weight * joint[i, j]
        for j in range(i + 1, p + n):
            for k in range(p + n):
                joint[j, k] -= columns[i, j] * columns[i, k]
    for j in range(n):
        before = joint[p + j, p + j]
        for i in range(p):
            before += columns[i, p + j] ** 2
        settled &= abs(joint[p + j, p + j] - P[j, j]) <= _SETTLED * before
        for k in range(n):
            P[j, k] = joint[p + j, p + k]
    return settled


@kernel
def run_filter(Gamma: Array, noise: Array, drift: Array, y: Array, first_cov: Array) -> Filtered:
    """Run the augmented Kalman filter (de Jong 1991), which keeps the first state's mean unknown.

    The system is (y[t], x[t+1]) = Γ x[t] + drift[t] + Normal(0, noise), with the outputs first.

        Gamma       (p + n, n)          Γ: C above A
        noise       (p + n, p + n)      [[R, Sᵀ], [S, Q]]
        drift       (time, p + n)       what the inputs and the offsets add
        y           (time, p)           NaN is a gap
        first_cov   (n, n)              the covariance of x[0] about its unknown mean δ

    Return `Filtered`. For a given δ, the predictions are ``predictions @ (1, δ)``, and the errors
    likewise. Once the covariance has settled, it is not updated until the gaps change.
    """
    (steps, p), n = y.shape, len(first_cov)
    out = Filtered(
        np.empty((steps, p, 1 + n)),
        np.empty((steps, p)),
        np.zeros((steps, p, 1 + n)),
        np.zeros((steps, p, n)),
    )
    P, joint, scratch = first_cov.copy(), np.empty((p + n, p + n)), np.empty((n, p + n))
    state, mean, columns = np.zeros((n, 1 + n)), np.empty((p + n, 1 + n)), np.empty((p, p + n))
    for j in range(n):
        state[j, 1 + j] = 1.0
    settled = False
    for t in range(steps):
        for i in range(p):
            settled = settled and math.isnan(y[t, i]) == math.isnan(y[t - 1, i])
        if not settled:
            _joint_covariance(Gamma, P, noise, scratch, joint)
        for i in range(p):
            out.variances[t, i] = out.variances[t - 1, i] if settled else joint[i, i]
        if not settled:
            settled = _condition(joint, y[t], P, columns)
        _multiply(Gamma, state, mean)
        for j in range(p + n):
            mean[j, 0] += drift[t, j]
        for i in range(p):
            for k in range(1 + n):
                out.predictions[t, i, k] = mean[i, k]
        for i in range(p):
            if not math.isnan(y[t, i]):
                error = out.errors[t, i]
                for k in range(1 + n):
                    error[k] = ((y[t, i] if k == 0 else 0.0) - mean[i, k]) / columns[i, i]
                for j in range(i + 1, p + n):
                    for k in range(1 + n):
                        mean[j, k] += columns[i, j] * error[k]
                for j in range(n):
                    out.gains[t, i, j] = columns[i, p + j]
        for j in range(n):
            for k in range(1 + n):
                state[j, k] = mean[p + j, k] if k == 0 or abs(mean[p + j, k]) > _ENDED else 0.0
    return out


@kernel
def forget_latest(
    response: Array, gains: Array, errors: Array, mean: Array, variance: Array
) -> None:
    """Turn one-step predictions into those h steps ahead, in place.

    The error of j steps ago moved the prediction by C Aʲ⁻¹ times its gain. For j below h that is
    taken back, and its square is added to the variance, since the errors are independent.

        response    (h - 1, p, n)   from `free_response`
        gains       (time, p, n)    from `run_filter`
        errors      (time, p)       its standardised errors, at one first state
        mean        (time, p)       the predictions; overwritten
        variance    (time, p)       of their errors; overwritten
    """
    steps, p, n = gains.shape
    for t in range(steps):
        for j in range(1, min(t, len(response)) + 1):
            for source in range(p):
                for i in range(p):
                    effect = 0.0
                    for k in range(n):
                        effect += response[j - 1, i, k] * gains[t - j, source, k]
                    mean[t, i] -= effect * errors[t - j, source]
                    variance[t, i] += effect**2
