"""The extended Kalman filter: one Gaussian, carried through linearised equations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import cho_factor, cho_solve

from bayes_ssm.aliases import Record
from bayes_ssm.intake import read_row, read_series
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import stamped

# (x, t) -> a mean. x is a number or a vector, as ``initial_mean`` is.
type Mean = Callable[[Any, int], ArrayLike]

_STEP = np.finfo(float).eps ** (1 / 3)


def extended_kalman_filter(
    transition: Mean,
    observation: Mean,
    y: Record,
    *,
    Q: ArrayLike,
    R: ArrayLike,
    initial_mean: ArrayLike,
    initial_cov: ArrayLike,
    progressbar: bool = True,
) -> xr.Dataset:
    """Filter x[t] = transition(x[t-1], t) + w, y[t] = observation(x[t], t) + v.

    The functions are plain Python, and are differentiated numerically. The result is exact only if
    they are linear; it cannot show a second mode, and gives no sign of having missed one.

    Parameters
    ----------
    Q, R : number, vector or matrix
        The covariances of w and v. A number or a vector is the diagonal.
    initial_mean, initial_cov
        The state at the first observation. If the mean is a number, the functions get a number.

    Returns
    -------
    Dataset
        ``state_mean``, ``state_sd``, ``state_cov`` and ``cumulative_log_likelihood`` over ``time``,
        and ``attrs["log_likelihood"]``.
    """
    series, mean = read_series(y, "y"), read_row(initial_mean, "initial_mean", gaps=False)
    n, p, scalar = len(mean), len(series.columns), np.ndim(initial_mean) == 0
    Q, R = _covariance(Q, n, "Q"), _covariance(R, p, "R")
    cov = _covariance(initial_cov, n, "initial_cov")

    def linearise(function: Mean, name: str, size: int, t: int) -> tuple[Array, Array]:
        def at(x: Array) -> Array:
            value = np.atleast_1d(np.array(function(x[0] if scalar else x.copy(), t), dtype=float))
            if value.shape != (size,) or not np.isfinite(value).all():
                raise ValueError(f"{name} must give {size} finite number(s): {value} at step {t}")
            return value

        sd = np.sqrt(np.diag(cov).clip(0))
        slopes = np.zeros((size, n))
        for i in np.flatnonzero(sd):  # the slope along a known state is never used
            step = np.eye(n)[i] * _STEP * max(sd[i], _STEP * abs(mean[i]))
            above, below = mean + step, mean - step
            slopes[:, i] = (at(above) - at(below)) / (above[i] - below[i])
        return at(mean), slopes

    means, covs = np.empty((len(series), n)), np.empty((len(series), n, n))
    terms = np.zeros(len(series))
    with progress("Filtering", len(series), progressbar) as advance:
        for t, row in enumerate(series.values):
            if t:
                mean, A = linearise(transition, "transition", n, t)
                cov = A @ cov @ A.T + Q
            seen = ~np.isnan(row)
            if seen.any():
                expected, C = linearise(observation, "observation", p, t)
                error, C, noise = (row - expected)[seen], C[seen], R[np.ix_(seen, seen)]
                try:
                    factor = cho_factor(C @ cov @ C.T + noise)
                except np.linalg.LinAlgError:
                    raise ValueError(f"y has no variance at step {t}: increase R") from None
                gain = cho_solve(factor, C @ cov).T
                rest = np.eye(n) - gain @ C
                mean, cov = mean + gain @ error, rest @ cov @ rest.T + gain @ noise @ gain.T
                squares = error @ cho_solve(factor, error) + len(error) * np.log(2 * np.pi)
                terms[t] = -0.5 * squares - np.log(np.diag(factor[0])).sum()
            means[t], covs[t] = mean, cov
            advance()
    variables = {
        "state_mean": (("time", "state"), means),
        "state_sd": (("time", "state"), np.sqrt(np.einsum("tii->ti", covs).clip(0))),
        "state_cov": (("time", "state", "state_aux"), covs),
        "cumulative_log_likelihood": ("time", terms.cumsum()),
    }
    coords = {"time": series.index.rename("time"), "state": range(n), "state_aux": range(n)}
    return stamped(xr.Dataset(variables, coords, {"log_likelihood": float(terms.sum())}))


def _covariance(value: ArrayLike, size: int, argument: str) -> Array:
    cov = np.array(value, dtype=float)
    if cov.shape not in ((), (size,), (size, size)) or not np.isfinite(cov).all():
        raise ValueError(f"{argument} must be finite: a number, {size} variances or their matrix")
    cov = cov if cov.ndim == 2 else np.eye(size) * cov
    rounding = 1e-10 * abs(cov).max()
    if abs(cov - cov.T).max() > rounding or np.linalg.eigvalsh(cov)[0] < -rounding:
        raise ValueError(f"{argument} must be symmetric, with no negative variance")
    return cov
