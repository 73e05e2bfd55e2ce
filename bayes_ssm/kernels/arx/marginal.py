"""A regression whose coefficients are integrated out, and draws of an ARX record.

    y = Φ θ + σ e,      θ = mean + root w,      with e and w standard normal

Φ is (N, p), for N rows and p coefficients. The data enter only through ``factor``, the triangle of
a QR factorisation of [Φ, y], so the cost of the density does not grow with N.
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import inner, kernel, routine


@routine
def _condition(mean: Array, root: Array, sigma: float, factor: Array) -> tuple[Array, Array]:
    """Return W and U, both (p + 1, p + 1): the least-squares problem for w, and its triangle.

    W is [Φ root, y - Φ mean] / σ, with the rows of ``factor`` standing for those of [Φ, y]. Givens
    rotations merge it with the prior's rows [I, 0] into the upper triangle U. With U₁ = U[:p, :p],
    w given y has the precision U₁ᵀ U₁ and the mean U₁⁻¹ U[:p, p], and U[p, p]² is the least value
    of |e|² + |w|².
    """
    p = len(mean)
    rows, triangle, row = np.zeros((p + 1, p + 1)), np.zeros((p + 1, p + 1)), np.empty(p + 1)
    for i in range(p):
        triangle[i, i] = 1.0
    for i in range(p + 1):
        rows[i, p] = factor[i, p] / sigma
        for k in range(i, p):
            weight = factor[i, k] / sigma
            rows[i, p] -= weight * mean[k]
            for j in range(p):
                rows[i, j] += weight * root[k, j]
        for j in range(p + 1):
            row[j] = rows[i, j]
        for k in range(p + 1):
            if row[k] != 0.0:
                length = np.hypot(triangle[k, k], row[k])
                cos, sin = triangle[k, k] / length, row[k] / length
                for j in range(k, p + 1):
                    upper = triangle[k, j]
                    triangle[k, j] = cos * upper + sin * row[j]
                    row[j] = cos * row[j] - sin * upper
    return rows, triangle


@inner
def _solve_upper(triangle: Array, x: Array) -> None:
    """Overwrite ``x`` (p,) with ``triangle[:p, :p]``⁻¹ x, by back substitution."""
    for i in range(len(x) - 1, -1, -1):
        for j in range(i + 1, len(x)):
            x[i] -= triangle[i, j] * x[j]
        x[i] /= triangle[i, i]


@kernel
def marginal_log_density(
    mean: Array, root: Array, sigma: Array, factor: Array, count: Array, wanted: int
) -> tuple[Array, Array, Array, Array]:
    """Return the log marginal likelihood of a Bayesian linear regression, and its gradient.

    It is the log-density at y of N(Φ mean, σ² I + Φ root rootᵀ Φᵀ): equations (14) and (15) of
    Leahu and Picci, whose σ² Π is root rootᵀ. With U from `_condition`,

        log p(y) = -N log(σ √(2π)) - ½ U[p, p]² - Σ log U[i, i] over i < p

    mean    (p,)            the prior mean of θ
    root    (p, p)          any square root of its prior covariance, which may be singular
    sigma   (1,)            σ, the sd of the noise
    factor  (p + 1, p + 1)  the upper triangle of a QR factorisation of [Φ, y]
    count   (1,)            N
    wanted                  0 for the value alone; anything else asks for all the derivatives

    Return the value (1,), and its derivatives by ``mean``, ``root`` and ``sigma``, in their shapes.
    They are zero if they are not wanted, or if the value is -inf.
    """
    p, sd = len(mean), sigma[0]
    value, d_mean, d_root, d_sigma = np.zeros(1), np.zeros(p), np.zeros((p, p)), np.zeros(1)
    rows, triangle = _condition(mean, root, sd, factor)
    value[0] = -count[0] * (np.log(sd) + 0.5 * np.log(2 * np.pi)) - 0.5 * triangle[p, p] ** 2
    for i in range(p):
        value[0] -= np.log(triangle[i, i])
    if not np.isfinite(value[0]):
        value[0] = -np.inf
    elif wanted:
        estimate, gain = np.empty(p), np.empty(p)
        for j in range(p):
            estimate[j] = triangle[j, p]
        _solve_upper(triangle, estimate)
        d_sigma[0] = -count[0] / sd
        for i in range(p + 1):
            error = rows[i, p]
            for j in range(p):
                error -= rows[i, j] * estimate[j]
                gain[j] = rows[i, j]
                for k in range(j):
                    gain[j] -= triangle[k, j] * gain[k]
                gain[j] /= triangle[j, j]
                d_sigma[0] += gain[j] ** 2 / sd
            d_sigma[0] += error**2 / sd
            _solve_upper(triangle, gain)
            for k in range(i, p):
                weight = factor[i, k] / sd
                d_mean[k] += weight * error
                for j in range(p):
                    d_root[k, j] += weight * (error * estimate[j] - gain[j])
    return value, d_mean, d_root, d_sigma


@kernel
def recover(mean: Array, root: Array, sigma: Array, factor: Array, z: Array) -> tuple[Array, Array]:
    """Turn standard normal numbers into a draw of the coefficients from their posterior.

    mean, root, sigma, factor  as in `marginal_log_density`
    z  (p,)                    standard normal; zero gives the posterior mean

    Return θ = mean + root w and w, both (p,), where w = U₁⁻¹ (U[:p, p] + z): see `_condition`.
    """
    p = len(mean)
    triangle = _condition(mean, root, sigma[0], factor)[1]
    whitened, theta = np.empty(p), np.empty(p)
    for j in range(p):
        whitened[j] = triangle[j, p] + z[j]
    _solve_upper(triangle, whitened)
    for i in range(p):
        theta[i] = mean[i]
        for j in range(p):
            theta[i] += root[i, j] * whitened[j]
    return theta, whitened


@kernel
def feed_back(a: Array, drive: Array, start: Array, given: Mask) -> tuple[Array, Array]:
    """Run the autoregression y[t] = a[t] · (y[t-1], ..., y[t-lags]) + drive[t].

    a      (T or 1, lags)  the coefficients, with one row if they are constant
    drive  (T,)            the rest of y[t]: the inputs' effect and the noise
    start  (T,)            what y[t] is where it is given
    given  (T,)            flags; the first ``lags`` must be set, as those times lack a past

    Return y and the part of it that was fed back, both (T,). That part is zero where y is given.
    """
    y, echo = np.empty(len(drive)), np.zeros(len(drive))
    for t in range(len(y)):
        if given[t]:
            y[t] = start[t]
        else:
            for i in range(a.shape[1]):
                echo[t] += a[min(t, len(a) - 1), i] * y[t - 1 - i]
            y[t] = echo[t] + drive[t]
    return y, echo
