"""Estimates from a whole record, and their risks."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import Record
from bayes_ssm.kernels.arrays import Array

from .design import MATRIX, VECTOR, Design, read_design, read_positive

type Solution = tuple[Array, Array, float]  # the estimate, its covariance over σ², and σ²


def _solve_plain(design: Design, noise_variance: float | None) -> Solution:
    design.require_full_rank()
    T, q, squares = design.triangle
    inverse = np.linalg.inv(T)
    return np.linalg.solve(T, q), inverse @ inverse.T, _variance(noise_variance, squares, design)


def _solve_with_prior(
    design: Design, mean: Array, L: Array, noise_variance: float | None
) -> Solution:
    """Write θ = μ + L z with z ~ N(0, σ²I), so that neither Π nor ΦᵀΦ is inverted."""
    T, q, squares = design.triangle
    basis, triangle = np.linalg.qr(np.vstack([T @ L, np.eye(len(L))]))
    S = L @ np.linalg.inv(triangle)
    x = mean + S @ (basis[: len(L)].T @ (q - T @ mean))
    return x, S @ S.T, _variance(noise_variance, squares + np.sum((q - T @ x) ** 2), design)


def _variance(given: float | None, squares: float, design: Design) -> float:
    return squares / design.count if given is None else read_positive(given, "noise_variance")


def _estimate(design: Design, x: Array, P: Array, variance: float) -> xr.Dataset:
    return design.dataset(
        {
            "estimate": (VECTOR, x),
            "sd": (VECTOR, np.sqrt(variance * P.diagonal())),
            "cov": (MATRIX, variance * P),
            "noise_variance": variance,
        }
    )


def least_squares(
    y: Record,
    u: Record | None = None,
    *,
    na: int,
    nb: int = 0,
    delay: int = 1,
    noise_variance: float | None = None,
) -> xr.Dataset:
    """Estimate the coefficients by least squares (8).

    Parameters
    ----------
    y : array_like, shape (time,)
        The output. No mean is removed. Rows of the regression that touch a NaN are left out.
    u : array_like, shape (time,) or (time, inputs), optional
        The inputs.
    na, nb : int
        The number of lags of the output, and of each input.
    delay : int
        The first lag of the inputs.
    noise_variance : float, optional
        σ². By default it is the mean squared residual.

    Returns
    -------
    xarray.Dataset
        ``estimate`` and ``sd`` over ``coefficient``, ``cov`` = σ²(ΦᵀΦ)⁻¹ and ``noise_variance``.

    Raises
    ------
    ValueError
        If the lags are collinear, or there are no more rows than coefficients.
    """
    design = read_design(y, u, na, nb, delay)
    return _estimate(design, *_solve_plain(design, noise_variance))


def marginal(
    y: Record,
    u: Record | None = None,
    *,
    na: int,
    nb: int = 0,
    delay: int = 1,
    prior_cov: ArrayLike,
    noise_variance: float | None = None,
) -> xr.Dataset:
    """Estimate the prior mean μ from the marginal model (17), with its variance (21).

    The estimate equals least squares for every Π. Only its variance is larger.

    Parameters
    ----------
    y, u, na, nb, delay, noise_variance
        As in `least_squares`.
    prior_cov : float or array_like
        Π, the prior covariance divided by σ²: a multiple of I, a diagonal or a matrix.

    Returns
    -------
    xarray.Dataset
        As from `least_squares`, with ``cov`` = σ²[(ΦᵀΦ)⁻¹ + Π].
    """
    design = read_design(y, u, na, nb, delay)
    L = design.read_factor(prior_cov, "prior_cov")
    x, P, variance = _solve_plain(design, noise_variance)
    return _estimate(design, x, P + L @ L.T, variance)


def posterior(
    y: Record,
    u: Record | None = None,
    *,
    na: int,
    nb: int = 0,
    delay: int = 1,
    prior_cov: ArrayLike,
    prior_mean: ArrayLike = 0.0,
    noise_variance: float | None = None,
) -> xr.Dataset:
    """Compute the empirical-Bayes estimate (19) and its variance (20).

    The prior keeps it defined for collinear lags, and for fewer rows than coefficients.

    Parameters
    ----------
    y, u, na, nb, delay, prior_cov
        As in `marginal`.
    prior_mean : float or array_like
        μ.
    noise_variance : float, optional
        σ². By default it is the mean squared residual of this estimate (27).

    Returns
    -------
    xarray.Dataset
        As from `least_squares`, with ``cov`` = σ²(ΦᵀΦ + Π⁻¹)⁻¹.
    """
    design = read_design(y, u, na, nb, delay)
    mean = design.read_vector(prior_mean, "prior_mean")
    L = design.read_factor(prior_cov, "prior_cov")
    return _estimate(design, *_solve_with_prior(design, mean, L, noise_variance))


def risk(
    y: Record,
    u: Record | None = None,
    *,
    na: int,
    nb: int = 0,
    delay: int = 1,
    prior_cov: ArrayLike,
    truth: ArrayLike,
    prior_mean: ArrayLike = 0.0,
    noise_variance: float | None = None,
) -> xr.Dataset:
    """Compare the marginal and the empirical-Bayes estimates with known coefficients.

    Parameters
    ----------
    y, u, na, nb, delay, prior_cov, prior_mean
        As in `posterior`.
    truth : array_like
        The coefficients θ₀ that made the data.
    noise_variance : float, optional
        σ². By default each estimate uses its own mean squared residual.

    Returns
    -------
    xarray.Dataset
        With Δ = ΦᵀΦ and P = (Δ + Π⁻¹)⁻¹:

        - ``marginal_estimate`` and ``posterior_estimate``, and their real squared distances from
          θ₀, ``marginal_error`` and ``posterior_error``
        - ``bias`` = PΠ⁻¹(μ - θ₀), equation (23)
        - ``marginal_risk`` = σ² Tr(Δ⁻¹ + Π), equation (47)
        - ``posterior_risk`` = ‖bias‖² + σ² Tr P, equation (24)
        - ``realised_risk`` = ``posterior_error`` + σ² Tr P, equation (46)
        - ``marginal_mse`` = σ² Tr Δ⁻¹ and ``posterior_mse`` = ‖bias‖² + σ² Tr PΔP, the expected
          squared errors when Φ and θ₀ are fixed
    """
    design = read_design(y, u, na, nb, delay)
    mean = design.read_vector(prior_mean, "prior_mean")
    L = design.read_factor(prior_cov, "prior_cov")
    theta = design.read_vector(truth, "truth")
    plain, inverse, plain_variance = _solve_plain(design, noise_variance)
    x, P, variance = _solve_with_prior(design, mean, L, noise_variance)
    T, _, _ = design.triangle
    gain = P @ T.T
    bias, error = mean - theta - gain @ (T @ (mean - theta)), np.sum((x - theta) ** 2)
    return design.dataset(
        {
            "marginal_estimate": (VECTOR, plain),
            "posterior_estimate": (VECTOR, x),
            "bias": (VECTOR, bias),
            "marginal_risk": plain_variance * (inverse.trace() + np.sum(L**2)),
            "posterior_risk": bias @ bias + variance * P.trace(),
            "realised_risk": error + variance * P.trace(),
            "marginal_mse": plain_variance * inverse.trace(),
            "posterior_mse": bias @ bias + variance * np.sum(gain**2),
            "marginal_error": np.sum((plain - theta) ** 2),
            "posterior_error": error,
        }
    )
