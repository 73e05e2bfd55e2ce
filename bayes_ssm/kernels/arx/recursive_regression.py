"""Recursive Bayesian regression on a factor of the covariance (Potter's update)."""

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import kernel


@kernel
def update_rows(
    Phi: Array, y: Array, x: Array, S: Array, means: Array, variances: Array, covs: Array
) -> Array:
    """Update the posterior of the coefficients of y[t] = φ[t] · θ + e[t], one row after another.

    This is recursive least squares: the Kalman filter of a constant state θ ~ N(x, P), with the
    noise's variance as the unit. It updates a factor of P = S Sᵀ (Potter and Stern 1963), so P
    cannot lose its definiteness to rounding. With e = y - φ · x, g = Sᵀ φ and f = 1 + g · g,

        x ← x + S g e / f,        S ← S - S g gᵀ / (f + √f)

    Phi        (N, p)          the regressors φ; a row with NaN here or in ``y`` changes nothing
    y          (N,)            the responses
    x          (p,)            the prior mean, overwritten with the last posterior mean
    S          (p, p)          a factor of the prior covariance, overwritten likewise
    means      (N, p)          filled with x after each row
    variances  (N, p)          filled with the diagonal of P after each row
    covs       (N or 0, p, p)  filled with P after each row, unless it is empty

    Return (N, 2): each row's innovation e and its variance f, both NaN where the row has a gap.
    """
    rows, p = Phi.shape
    innovations, g = np.empty((rows, 2)), np.empty(p)
    for t in range(rows):
        e, f = y[t], 1.0
        for j in range(p):
            e -= Phi[t, j] * x[j]
            total = 0.0
            for i in range(p):
                total += S[i, j] * Phi[t, i]
            g[j] = total
            f += total * total
        seen = e == e
        innovations[t, 0], innovations[t, 1] = e, f if seen else np.nan
        for i in range(p):
            if seen:
                total = 0.0
                for j in range(p):
                    total += S[i, j] * g[j]
                x[i] += total * e / f
                total /= f + np.sqrt(f)
                for j in range(p):
                    S[i, j] -= total * g[j]
            total = 0.0
            for j in range(p):
                total += S[i, j] * S[i, j]
            means[t, i], variances[t, i] = x[i], total
        if len(covs):
            for i in range(p):
                for j in range(p):
                    total = 0.0
                    for k in range(p):
                        total += S[i, k] * S[j, k]
                    covs[t, i, j] = total
    return innovations
