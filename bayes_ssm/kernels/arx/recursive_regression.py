"""Recursive Bayesian regression on a factor of the covariance (Potter's update)."""

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import kernel


@kernel
def update_rows(
    Phi: Array, y: Array, x: Array, S: Array, means: Array, variances: Array, covs: Array
) -> Array:
    """Condition the mean x and the covariance P = S Sᵀ on each row in turn, in place.

    Fills ``means``, ``variances`` and, unless it is empty, ``covs``. Returns each row's innovation
    and its variance φᵀPφ + 1, both NaN where the row has a gap.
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
