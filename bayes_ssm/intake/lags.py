"""The regression rows of an ARX model."""

import numpy as np

from bayes_ssm.kernels.arrays import Array


def longest_lag(na: int, nb: int, delay: int) -> int:
    """Return how many samples come before the first complete regression row."""
    return max(na, delay + nb - 1 if nb else 0)


def lag_matrix(y: Array, u: Array | None, na: int, nb: int, delay: int) -> tuple[Array, Array]:
    """Return the regressors and the targets of ``y[t] = sum a y[t-i] + sum b u[t-j] + e[t]``.

    Parameters
    ----------
    y : array of shape (N,)
    u : array of shape (N, m), or None
    na, nb, delay : int
        The row of time ``t`` holds ``y[t-1], ..., y[t-na]`` and then, input by input,
        ``u[t-delay], ..., u[t-delay-nb+1]``.

    Returns
    -------
    regressors : array of shape (rows, na + m * nb)
    target : array of shape (rows,)
        The last ``rows`` values of ``y``: times whose lags reach before the record have no row.
        A NaN stays in every row that it touches.
    """
    inputs = np.empty((len(y), 0)) if u is None else u
    first = longest_lag(na, nb if inputs.shape[1] else 0, delay)
    rows = max(len(y) - first, 0)
    lagged = [(y, lag) for lag in range(1, na + 1)]
    lagged += [(column, lag) for column in inputs.T for lag in range(delay, delay + nb)]
    regressors = np.empty((rows, len(lagged)))
    for index, (series, lag) in enumerate(lagged):
        regressors[:, index] = series[first - lag : first - lag + rows]
    return regressors, np.array(y[first:], dtype=np.float64)
