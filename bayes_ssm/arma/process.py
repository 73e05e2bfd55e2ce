"""What the coefficients of an ARMA process imply (DiBattista 2019, section 4.1)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bayes_ssm.intake import read_count
from bayes_ssm.intake.matrices import is_symbolic, read_matrix
from bayes_ssm.kernels.arrays import Array

ROUNDING = 1e-12  # relative to the leading 1 of a lag polynomial


class Process(NamedTuple):
    """(1 - Σ ar[i] Bⁱ⁺¹) (1 - B)^differences y[t] = constant + (1 + Σ ma[j] Bʲ⁺¹) a[t]."""

    ar: Array
    ma: Array
    sigma: float
    differences: int = 0
    constant: float = 0.0

    @property
    def order(self) -> tuple[int, int, int]:
        """The ARIMA order (p, d, q)."""
        return len(self.ar), self.differences, len(self.ma)


def _numbers(values: ArrayLike, argument: str) -> Array:
    values = read_matrix(values, argument)
    if is_symbolic(values):
        raise TypeError(f"{argument} is symbolic: in a model, use bs.components.arma")
    if values.ndim > 1:
        raise ValueError(f"{argument} must be a vector, not an array of shape {values.shape}")
    return np.atleast_1d(values)


def read_stationary(ar: ArrayLike, ma: ArrayLike, sigma: float) -> tuple[Array, Array, float]:
    """Check the parameters of a process that has to be stationary."""
    ar, ma, scale = _numbers(ar, "ar"), _numbers(ma, "ma"), _numbers(sigma, "sigma")
    if scale.size != 1 or scale[0] <= 0:
        raise ValueError(f"sigma must be one positive number, not {sigma!r}")
    if not is_stationary(ar):
        raise ValueError(
            f"ar is not stationary: its largest root has the modulus {abs(roots(ar)[0]):.6g}"
        )
    return ar, ma, float(scale[0])


def roots(ar: ArrayLike) -> NDArray[np.complex128]:
    """Return the complex λ of 1 - Σ ar[i] Bⁱ⁺¹ = ∏ (1 - λ B), the largest modulus first.

    They are the eigenvalues of the companion matrix, and the reciprocals of the zeros in B. For an
    MA polynomial, pass ``-ma``.
    """
    found = np.roots(np.r_[1, -_numbers(ar, "ar")]).astype(complex)
    return found[np.argsort(-abs(found), kind="stable")]


def is_stationary(ar: ArrayLike) -> bool:
    """Say whether all `roots` lie inside the unit circle.

    It checks the partial autocorrelations, which rounding disturbs less than a repeated root.
    """
    ar = _numbers(ar, "ar")
    while len(ar):
        partial = ar[-1]
        if abs(partial) >= 1 - ROUNDING:
            return False
        ar = (ar[:-1] + partial * ar[-2::-1]) / (1 - partial**2)
    return True


def psi_weights(ar: ArrayLike = (), ma: ArrayLike = (), *, lags: int) -> Array:
    """Return ψ[0], ..., ψ[lags] of z[t] = Σ ψ[k] a[t-k]. Roots may repeat, or be unit roots."""
    from scipy.signal import lfilter

    impulse = np.r_[1.0, np.zeros(read_count(lags, "lags", 0))]
    return lfilter(np.r_[1, _numbers(ma, "ma")], np.r_[1, -_numbers(ar, "ar")], impulse)


def autocovariance(
    ar: ArrayLike = (), ma: ArrayLike = (), sigma: float = 1.0, *, lags: int
) -> Array:
    """Return the exact γ[0], ..., γ[lags] of a stationary process."""
    from statsmodels.tsa.arima_process import arma_acovf

    ar, ma, sigma = read_stationary(ar, ma, sigma)
    count = read_count(lags, "lags", 0) + 1
    enough = max(count, len(ar) + 1, len(ma) + 1)
    return sigma**2 * arma_acovf(np.r_[1, -ar], np.r_[1, ma], enough)[:count]


def circulant_autocovariance(
    ar: ArrayLike = (), ma: ArrayLike = (), sigma: float = 1.0, *, size: int
) -> Array:
    """Return γ[0], ..., γ[size - 1] of the process wrapped round a circle of ``size`` times.

    This is the first row of its covariance when a cyclic permutation stands for the backshift.
    Entry h is the sum of the true γ[h + k size] over all integers k, so at a fixed lag the error
    vanishes geometrically as ``size`` grows.
    """
    ar, ma, sigma = read_stationary(ar, ma, sigma)
    shift = np.exp(-2j * np.pi * np.fft.rfftfreq(read_count(size, "size")))
    response = np.polyval(np.r_[1, ma][::-1], shift) / np.polyval(np.r_[1, -ar][::-1], shift)
    return sigma**2 * np.fft.irfft(abs(response) ** 2, size)
