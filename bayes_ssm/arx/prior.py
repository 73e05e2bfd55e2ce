"""Two ways to Π: the paper's recovery from a posterior, and the marginal likelihood."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from bayes_ssm.aliases import Record
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import CONVERGED, log

from .design import EPSILON, MATRIX, read_design, read_positive


def recover_prior(
    y: Record,
    u: Record | None = None,
    *,
    na: int,
    nb: int = 0,
    delay: int = 1,
    cov: ArrayLike,
    noise_variance: float,
    max_amplification: float = 100.0,
) -> xr.Dataset:
    """Recover Π from a posterior covariance, by Π⁻¹ = σ² cov⁻¹ - ΦᵀΦ (28).

    This undoes `posterior`: with ``cov`` and σ² from one run it returns the Π that was put in.

    Parameters
    ----------
    y, u, na, nb, delay
        As in `least_squares`.
    cov : array_like
        The posterior covariance. For a filter's ``final_P``, set ``noise_variance=1``.
    noise_variance : float
        σ².
    max_amplification : float
        The ``amplification`` above which the result counts as ill-conditioned.

    Returns
    -------
    xarray.Dataset
        ``precision`` (Π⁻¹), ``prior_cov`` (NaN unless positive definite) and ``amplification``, the
        largest factor by which a relative error in σ² or ``cov`` grows in Π. ``attrs["status"]`` is
        ``"ok"``, ``"ill-conditioned"`` or ``"not positive definite"``. The last two are logged.
    """
    design = read_design(y, u, na, nb, delay)
    limit = read_positive(max_amplification, "max_amplification")
    S = design.read_factor(cov, "cov") / np.sqrt(read_positive(noise_variance, "noise_variance"))
    lengths = np.linalg.norm(S, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.cond(S / lengths) ** 2 * EPSILON * len(S) > 1:
        raise ValueError("cov must be positive definite, but it is singular")
    # Where the posterior precision is I, these eigenvalues are the prior's shares of it.
    T, _, _ = design.triangle
    whitened = T @ S
    shares, vectors = np.linalg.eigh(np.eye(len(S)) - whitened.T @ whitened)
    axes, smallest = S @ vectors, abs(shares).min()
    inverse, amplification = np.linalg.inv(axes), 1 / smallest if smallest else np.inf
    prior_cov = axes / shares @ axes.T if shares[0] > 0 else np.full_like(S, np.nan)
    status = "ok"
    if shares[0] <= 0:
        status = "not positive definite"
        log.warning("The recovered prior is %s: cov is wider than the data alone allow.", status)
    elif amplification > limit:
        status = "ill-conditioned"
        log.warning("The recovered prior is %s: errors grow %.3g-fold.", status, amplification)
    result = design.dataset(
        {
            "prior_cov": (MATRIX, prior_cov),
            "precision": (MATRIX, inverse.T * shares @ inverse),
            "amplification": amplification,
        }
    )
    result.attrs["status"] = status
    return result


def estimate_prior(
    y: Record,
    u: Record | None = None,
    *,
    na: int,
    nb: int = 0,
    delay: int = 1,
    structure: ArrayLike = 1.0,
    prior_mean: ArrayLike = 0.0,
) -> xr.Dataset:
    """Maximise the marginal likelihood (14) over σ² and the scale of Π, with μ fixed.

    Parameters
    ----------
    y, u, na, nb, delay, prior_mean
        As in `posterior`.
    structure : float or array_like
        Π is ``scale`` times this diagonal or matrix; by default, I.

    Returns
    -------
    xarray.Dataset
        ``prior_cov``, ``scale``, ``noise_variance`` and ``log_likelihood``. The scale is exactly 0
        if the data are best explained by θ = μ.
    """
    design = read_design(y, u, na, nb, delay)
    mean = design.read_vector(prior_mean, "prior_mean")
    L = design.read_factor(structure, "structure")
    if not L.any():
        raise ValueError("structure is zero, so it has no scale to estimate")
    design.require_full_rank()
    (T, q, squares), N = design.triangle, design.count
    if squares <= (N * EPSILON) ** 2 * (q @ q):
        raise ValueError("y is fitted exactly by its lags, so the likelihood has no maximum")
    U, values, _ = np.linalg.svd(T @ L)
    power, signal = values**2, (U.T @ (q - T @ mean)) ** 2

    def variance(scale: float | Array) -> np.float64 | Array:
        return (squares + (signal / (1 + np.multiply.outer(scale, power))).sum(-1)) / N

    def cost(scale: float | Array) -> np.float64 | Array:
        determinant = np.log1p(np.multiply.outer(scale, power)).sum(-1)
        return (N * (np.log(2 * np.pi * variance(scale)) + 1) + determinant) / 2

    # There can be several maxima, so search a grid first. Beyond its end every term only falls.
    live = values > len(L) * EPSILON * values[0]
    last = ((1 + N * signal[live] / squares) / power[live]).max()
    grid = np.arange(np.log(np.sqrt(EPSILON) / power[0]), np.log(last) + 0.25, 0.25)
    best = grid[cost(np.exp(grid)).argmin()]
    found = minimize_scalar(lambda step: cost(np.exp(best + step)), bounds=(-0.25, 0.25))
    scale = float(np.exp(best + found.x)) if found.fun < cost(0.0) else 0.0
    result = design.dataset(
        {
            "prior_cov": (MATRIX, scale * L @ L.T),
            "scale": scale,
            "noise_variance": variance(scale),
            "log_likelihood": -cost(scale),
        }
    )
    result.attrs["status"] = CONVERGED if found.success else found.message
    return result
