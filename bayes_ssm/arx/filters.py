"""The conditional Kalman filters for the coefficients, forwards and backwards in time."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import Record
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.arx.recursive_regression import update_rows

from .design import MATRIX, VECTOR, Design, read_design


def _start(design: Design, prior_mean: ArrayLike, prior_cov: ArrayLike) -> tuple[Array, Array]:
    return design.read_vector(prior_mean, "prior_mean"), design.read_factor(prior_cov, "prior_cov")


def _run(
    design: Design, x: Array, S: Array, covariances: bool, backward: bool = False
) -> xr.Dataset:
    """Filter the rows in their order. The mean x and the factor S are left at their last values."""
    rows, p = design.Phi.shape
    means, variances = np.empty((rows, p)), np.empty((rows, p))
    covs = np.empty((rows if covariances else 0, p, p))
    Phi, target = (np.require(a, float, ["C", "W"]) for a in (design.Phi, design.target))
    e, f = update_rows(Phi, target, x, S, means, variances, covs).T
    used = np.cumsum(design.complete)
    used = np.where(used > 0, used, np.nan)
    # After its own update a row has the residual e/f, and φᵀPφ = 1 - 1/f.
    residual_variance = np.nancumsum((e / f) ** 2) / used
    noise_variance = np.nancumsum(e**2 / f) / used
    paths = {
        "estimate": (VECTOR, means),
        "sd": (VECTOR, np.sqrt(noise_variance[:, None] * variances)),
        "innovation": ((), e),
        "noise_variance": ((), noise_variance),
        "lambda_squared": ((), residual_variance),
        "sigma_squared": ((), residual_variance / (2 - 1 / f)),
    }
    if covariances:
        paths["P"] = (MATRIX, covs)
    order = slice(None, None, -1 if backward else 1)
    variables = {name: (("time", *dims), path[order]) for name, (dims, path) in paths.items()}
    final = {"final_estimate": (VECTOR, x.copy()), "final_P": (MATRIX, S @ S.T)}
    return design.dataset(variables | final, time=design.time[order].rename("time"))


def forward_filter(
    y: Record,
    u: Record | None = None,
    *,
    na: int,
    nb: int = 0,
    delay: int = 1,
    prior_cov: ArrayLike,
    prior_mean: ArrayLike = 0.0,
    covariances: bool = False,
) -> xr.Dataset:
    """Update the empirical-Bayes estimate one sample at a time (Corollary 11).

    Parameters
    ----------
    y, u, na, nb, delay, prior_cov, prior_mean
        As in `posterior`.
    covariances : bool
        Whether to keep ``P``, the covariance divided by σ², at every time.

    Returns
    -------
    xarray.Dataset
        Over ``time``, given the data up to and including that time: ``estimate``, its ``sd``, the
        ``innovation``, ``noise_variance`` (the σ² of highest marginal likelihood, which ``sd``
        uses), and the paper's ``lambda_squared`` (43) and ``sigma_squared`` (44). Given all the
        data: ``final_estimate`` and ``final_P``.
    """
    design = read_design(y, u, na, nb, delay)
    return _run(design, *_start(design, prior_mean, prior_cov), covariances)


def backward_filter(
    y: Record,
    *,
    na: int,
    prior_cov: ArrayLike,
    prior_mean: ArrayLike = 0.0,
    covariances: bool = False,
) -> xr.Dataset:
    """Regress each sample on the next ``na``, from the last to the first (Theorem 6).

    It takes no input: only a stationary autoregression has the same coefficients backwards.

    Parameters
    ----------
    y, na, covariances
        As in `forward_filter`.
    prior_cov, prior_mean : float or array_like
        The terminal conditions: the covariance divided by σ², and the mean.

    Returns
    -------
    xarray.Dataset
        As from `forward_filter`, in the order of ``y``, but given the data from each time onwards.
    """
    design = read_design(y, None, na, 0, 1, backward=True)
    return _run(design, *_start(design, prior_mean, prior_cov), covariances, backward=True)


def forward_backward(
    y: Record,
    *,
    na: int,
    prior_cov: ArrayLike,
    prior_mean: ArrayLike = 0.0,
    covariances: bool = False,
) -> xr.Dataset:
    """Run the backward filter from where the forward filter ends (Remark 7).

    Every sample is used twice, so the covariance is about half that of the posterior.

    Parameters
    ----------
    y, na, prior_cov, prior_mean, covariances
        As in `forward_filter`.

    Returns
    -------
    xarray.Dataset
        The backward pass, as from `backward_filter`.
    """
    forward = read_design(y, None, na, 0, 1)
    x, S = _start(forward, prior_mean, prior_cov)
    _run(forward, x, S, covariances=False)
    return _run(read_design(y, None, na, 0, 1, backward=True), x, S, covariances, backward=True)
