"""The classical linear model (DiBattista 2019, sections 2 and 3.2).

>>> fit = least_squares(y, X)
>>> fit[["estimate", "lower", "upper"]].to_dataframe()
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg

from .aliases import Record
from .intake import read_regressors, read_series
from .intake.matrices import is_symbolic, read_matrix
from .kernels.arrays import Array, Indices, Mask
from .runtime.results import stamped
from .system.statespace import StateSpace

__all__ = ["condition", "least_squares", "recursive_least_squares"]

_ROUNDING = 1e-12  # relative to numbers scaled to about one


def condition(mean: ArrayLike, cov: ArrayLike, given: Mapping[int, float]) -> tuple[Array, Array]:
    """Condition a joint Gaussian on some of its entries.

    Parameters
    ----------
    mean, cov : array
        The joint moments. ``cov`` may be singular.
    given : dict
        The value of each known entry, by position.

    Returns
    -------
    mean, cov
        Of the other entries, in their order: μ₁ + Σ₁₂ Σ₂₂⁻¹ (w₂ - μ₂) and Σ₁₁ - Σ₁₂ Σ₂₂⁻¹ Σ₂₁.
    """
    mean, cov = read_matrix(mean, "mean"), read_matrix(cov, "cov")
    if is_symbolic(mean) or is_symbolic(cov):
        raise TypeError("mean and cov must hold numbers, not variables of a model")
    if mean.ndim != 1 or not mean.size or cov.shape != (len(mean), len(mean)):
        raise ValueError(f"mean must be (n,) and cov (n, n), not {mean.shape} and {cov.shape}")
    if not isinstance(given, Mapping) or not all(key in range(len(mean)) for key in given):
        raise ValueError(f"given must be a dict of values by position, 0 to {len(mean) - 1}")
    values = read_matrix(list(given.values()), "given")
    if values.ndim != 1:
        raise ValueError("given must hold one number for each position")
    sd = np.sqrt(abs(np.diag(cov)))
    sd[sd == 0] = 1
    correlation = cov / np.outer(sd, sd)
    if abs(correlation - correlation.T).max() > 1e-7 or linalg.eigvalsh(correlation)[0] < -1e-7:
        raise ValueError("cov must be symmetric and positive semidefinite")
    known = np.array(list(given), dtype=int)
    rest = np.setdiff1d(np.arange(len(mean)), known)
    variances, axes = np.linalg.eigh(correlation[np.ix_(known, known)])
    varies = variances > _ROUNDING
    surprise = axes.T @ ((values - mean[known]) / sd[known])
    size = abs(axes.T) @ ((abs(values) + abs(mean[known])) / sd[known])
    if (abs(surprise) > 1e-6 * size)[~varies].any():
        raise ValueError("the values in given are impossible under this singular cov")
    root = np.sqrt(variances[varies])
    gain = sd[rest, None] * correlation[np.ix_(rest, known)] @ axes[:, varies] / root
    return mean[rest] + gain @ (surprise[varies] / root), cov[np.ix_(rest, rest)] - gain @ gain.T


class _ScaledDesign(NamedTuple):
    """A regression with centred, scaled columns, and the way back to the user's coefficients."""

    y: Array  # less ``shift[0]``; NaN is a gap
    rows: Array
    seen: Mask
    back: Array  # the user's coefficients are shift + back @ those of ``rows``
    shift: Array
    coords: dict[str, pd.Index]

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.seen.sum()) - self.rows.shape[1]


def _read(y: Record, X: Record, intercept: bool) -> _ScaledDesign:
    series = read_series(y, "y", "any")
    if len(series.columns) != 1:
        raise ValueError(f"y must be one series, but has the columns {list(series.columns)}")
    regressors = read_regressors(X, "X", like=series)
    response, rows, names = series.values[:, 0], regressors.values, list(regressors.columns)
    if intercept and "intercept" in names:
        raise ValueError("X has a column called 'intercept': drop it, or give intercept=False")
    if intercept:
        rows, names = np.column_stack([np.ones(len(rows)), rows]), ["intercept", *names]
    seen, size = ~np.isnan(response), len(names)
    if seen.sum() <= size:
        raise ValueError(f"y has {seen.sum()} observed value(s), too few for {size} coefficient(s)")
    centre, shift = np.zeros(size), np.zeros(size)
    if intercept:
        centre[1:], shift[0] = rows[seen, 1:].mean(axis=0), response[seen].mean()
    lengths = np.linalg.norm(rows[seen], axis=0)
    rows = rows - centre
    independent = abs(np.diag(np.linalg.qr(rows[seen], mode="r"))) > _ROUNDING * lengths
    if not independent.all():
        raise ValueError(
            f"X's column {names[independent.argmin()]!r} is a linear combination of "
            f"{'the intercept and ' if intercept else ''}the columns before it: drop it"
        )
    scales = np.linalg.norm(rows[seen], axis=0)
    back = (np.eye(size) - np.outer(np.eye(size)[0], centre)) / scales
    coords = {"time": series.index.rename("time"), "regressor": pd.Index(names)}
    return _ScaledDesign(response - shift[0], rows / scales, seen, back, shift, coords)


def least_squares(
    y: Record, X: Record, *, intercept: bool = True, prob: float = 0.95
) -> xr.Dataset:
    """Fit y = intercept + X β + noise by a QR factorisation of the centred, scaled columns.

    Parameters
    ----------
    y : array or Series
        A row with NaN is left out of the fit, but gets its ``fitted`` value.
    X : array or DataFrame
    intercept : bool
        Whether to add a constant. Without one, R² measures variation about zero.
    prob : float
        The coverage of the t intervals.

    Returns
    -------
    Dataset
        Over ``regressor``: ``estimate``, ``sd``, ``lower``, ``upper``, ``t``, ``p_value`` and
        ``cov``. Over ``time``: ``fitted`` and ``residual``. And ``noise_variance`` (unbiased),
        ``noise_variance_ml``, ``r_squared`` and ``degrees_of_freedom``.
    """
    from scipy import stats

    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, not {prob!r}")
    design = _read(y, X, intercept)
    response, freedom = design.y[design.seen], design.degrees_of_freedom
    orthogonal, triangle = np.linalg.qr(design.rows[design.seen])
    solution = linalg.solve_triangular(triangle, orthogonal.T @ response)
    fitted = design.rows @ solution
    squares = np.nansum((design.y - fitted) ** 2)
    root = linalg.solve_triangular(triangle, design.back.T, trans="T")
    cov = squares / freedom * root.T @ root
    coefficient, error = design.shift + design.back @ solution, np.sqrt(np.diag(cov))
    reach = stats.t.isf((1 - prob) / 2, freedom) * error
    with np.errstate(divide="ignore", invalid="ignore"):  # an exact fit
        t, r_squared = coefficient / error, 1 - squares / (response @ response)
    data = {
        "estimate": ("regressor", coefficient),
        "sd": ("regressor", error),
        "lower": ("regressor", coefficient - reach),
        "upper": ("regressor", coefficient + reach),
        "t": ("regressor", t),
        "p_value": ("regressor", 2 * stats.t.sf(abs(t), freedom)),
        "cov": (("regressor", "regressor_aux"), cov),
        "fitted": ("time", fitted + design.shift[0]),
        "residual": ("time", design.y - fitted),
        "noise_variance": squares / freedom,
        "noise_variance_ml": squares / len(response),
        "r_squared": r_squared,
        "degrees_of_freedom": freedom,
    }
    coords = {**design.coords, "regressor_aux": design.coords["regressor"]}
    return stamped(xr.Dataset(data, coords, {"prob": prob}))


def recursive_least_squares(y: Record, X: Record, *, intercept: bool = True) -> xr.Dataset:
    """Fit the rows up to each time, by a Kalman filter with constant states and a diffuse start.

    The arguments are those of `least_squares`, which is the more accurate for the final fit.

    Returns
    -------
    Dataset
        ``estimate`` and ``sd`` over (time, regressor): NaN and inf until the rows determine them.
        ``residual``, each prediction error scaled to the variance of the noise: NaN at a gap or a
        diffuse step. ``noise_variance``, their mean square, is the unbiased estimate from all rows,
        and scales every standard error.
    """
    design = _read(y, X, intercept)
    pivots, size = _first_independent_rows(design), design.rows.shape[1]
    # The states are the regression function at those rows. In that basis the diffuse steps are
    # exact, and the filter does not square the condition number of X.
    basis = np.linalg.inv(design.rows[pivots])
    resolved = np.arange(len(design.y))[:, None] >= pivots
    C = np.where(resolved, design.rows @ basis, 0.0)
    C[pivots] = np.eye(size)
    system = StateSpace(A=np.eye(size), C=C[:, None], Q=0, R=1, diffuse=True)
    filtered = system.filter(design.y, covariances=True)
    mean = np.where(resolved, filtered["state_mean"].values, 0.0)
    cov = np.where(resolved[:, :, None] & resolved[:, None], filtered["state_cov"].values, 0.0)

    residual = np.full(len(C), np.nan)
    spread = np.sqrt(1 + np.einsum("ti,tij,tj->t", C[1:], cov[:-1], C[1:]))
    residual[1:] = (design.y[1:] - (C[1:] * mean[:-1]).sum(axis=1)) / spread
    residual[: pivots[0]] = design.y[: pivots[0]]  # a row of zeros predicts zero
    residual[pivots] = np.nan
    variance = np.nansum(residual**2) / design.degrees_of_freedom

    back = design.back @ basis
    depends = abs(back) > 1e3 * _ROUNDING * abs(back).max(axis=1, keepdims=True)
    unknown = ~resolved @ depends.T
    error = np.sqrt(variance * ((back @ cov) * back).sum(axis=2))
    dims = ("time", "regressor")
    data = {
        "estimate": (dims, np.where(unknown, np.nan, design.shift + mean @ back.T)),
        "sd": (dims, np.where(unknown, np.inf, error)),
        "residual": ("time", residual),
        "noise_variance": variance,
    }
    return stamped(xr.Dataset(data, design.coords))


def _first_independent_rows(design: _ScaledDesign) -> Indices:
    """Return the times at which an observed row first leaves the span of those before it."""
    left = np.where(design.seen[:, None], design.rows, 0.0)
    lengths, pivots = np.linalg.norm(left, axis=1), []
    for _ in range(left.shape[1]):
        new = np.linalg.norm(left, axis=1) > _ROUNDING * lengths
        if not new.any():
            raise ValueError("X is too nearly collinear for the recursion: use least_squares")
        pivots.append(new.argmax())
        left = left @ linalg.null_space(left[pivots[-1]][None])
    return np.array(pivots)
