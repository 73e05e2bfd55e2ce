"""Counts of an epidemic: Poisson or negative binomial, around the solution of its equations.

Column j of the record has the mean scale[j] times row rows[j] of the state: see `solver`.
"""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel

from .solver import LANES, solve


@inner
def _stirling(x: float) -> tuple[float, float]:
    """Return log Γ(x) - (x - ½) log x + x - ½ log 2π and its derivative, by a series for x ≥ 15."""
    w = 1 / (x * x)
    return (
        (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / x,
        -w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w / 240))),
    )


@inner
def _count(y: float, mean: float, k: float) -> tuple[float, float, float]:
    """Return log p(y) of one count, and its derivatives by the mean and by k.

    The count is negative binomial with the variance mean + k mean², which is Poisson at k = 0.
    """
    value = (y * math.log(mean) if y > 0 else 0.0) - math.lgamma(y + 1)
    by_mean = (y / mean if y > 0 else 0.0) - (1 + k * y) / (1 + k * mean)
    if k < 1e-100:
        return value - mean, by_mean, ((y - mean) ** 2 - y) / 2
    # log Γ(y + r) - log Γ(r) - y log r, in a form that loses no digits as r grows.
    r = x = 1 / k
    by_r = 0.0
    while x < 15:
        value, by_r, x = value - math.log1p(y / x), by_r + y / (x * (x + y)), x + 1
    high, low = _stirling(x + y), _stirling(x)
    rise, spread = math.log1p(y / x), math.log1p(k * mean)
    value += (x + y - 0.5) * rise - y + y * math.log(x / r) + high[0] - low[0] - (y + r) * spread
    by_r += rise + y / (2 * x * (x + y)) + high[1] - low[1] - spread + (mean - y) / (r + mean)
    return value, by_mean, -r * r * by_r


@kernel
def log_density(
    theta: Array, scale: Array, k: Array, times: Array, rows: Indices, y: Array, wanted: int
) -> tuple[Array, Array, Array, Array]:
    """Return the log-likelihood of counts that are independent given the epidemic's path.

    theta   (7,)    the rates and the first state, as in `solve`
    scale   (p,)    for each column, the expected count if its share of the population were 1
    k       (p,)    each column's overdispersion: the variance is mean + k mean²
    times   (T,)    increasing, from 0 or later
    rows    (p,)    the row of the state that each column counts, such as ``CASES``
    y       (T, p)  the counts, with NaN in a gap
    wanted          bit 0 asks for the derivative by ``theta``, which is otherwise left at zero

    Return the value (1,), and its derivatives by ``theta``, ``scale`` and ``k``, in their shapes.
    A parameter out of range, a failed solution or an impossible count gives -inf and zeros.
    """
    path = solve(theta, times, LANES if wanted & 1 else 1)
    total, by_theta = np.zeros(1), np.zeros(len(theta))
    by_scale, by_k = np.zeros(len(rows)), np.zeros(len(rows))
    for j in range(len(rows)):
        for t in range(len(times)):
            if not (scale[j] >= 0 and 0 <= k[j] < np.inf):
                total[0] = -np.inf
            elif not math.isnan(y[t, j]):
                share = path[t, rows[j], 0]
                value, by_mean, by_spread = _count(y[t, j], scale[j] * share, k[j])
                total[0] += value
                by_scale[j] += by_mean * share
                by_k[j] += by_spread
                for lane in range(1, path.shape[2]):
                    by_theta[lane - 1] += by_mean * scale[j] * path[t, rows[j], lane]
    if not math.isfinite(total[0]):
        return np.full(1, -np.inf), np.zeros(len(theta)), np.zeros(len(rows)), np.zeros(len(rows))
    return total, by_theta, by_scale, by_k


@kernel
def expected_counts(theta: Array, scale: Array, times: Array, rows: Indices) -> tuple[Array]:
    """Return, in a tuple of one, the counts' means (T, p): NaN where the solution failed.

    theta  (7,)  the rates and the first state, as in `solve`
    scale  (p,)  for each column, the expected count if its share of the population were 1
    times  (T,)  increasing, from 0 or later
    rows   (p,)  the row of the state that each column counts
    """
    path, out = solve(theta, times, 1), np.empty((len(times), len(rows)))
    for t in range(len(times)):
        for j in range(len(rows)):
            out[t, j] = scale[j] * path[t, rows[j], 0]
    return (out,)
