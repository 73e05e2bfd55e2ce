"""From an ARMA process to a state-space system, and back (Sokolov 2025)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from bayes_ssm.intake.matrices import time_lengths
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import log
from bayes_ssm.system.statespace import StateSpace

from .process import ROUNDING, Process, psi_weights, read_stationary


def _padded(values: Array, size: int) -> Array:
    return np.pad(values, (0, size - len(values)))


def _companion(ar: Array, ma: Array, variance: float) -> StateSpace:
    size = max(len(ar), len(ma) + 1)
    A = np.vstack([_padded(ar, size), np.eye(size)[:-1]])
    C = _padded(np.r_[1, ma], size)
    return StateSpace(A, C[None], variance * np.diag(np.eye(size)[0]), 0, diffuse=False)


def _akaike(ar: Array, ma: Array, variance: float) -> StateSpace:
    size = max(len(ar), len(ma) + 1)
    A = np.vstack([np.eye(size)[1:], _padded(ar, size)[::-1]])
    psi = psi_weights(ar, ma, lags=size - 1)
    return StateSpace(A, np.eye(size)[:1], variance * np.outer(psi, psi), 0, diffuse=False)


def _aoki(ar: Array, ma: Array, variance: float) -> StateSpace:
    if len(ar) == len(ma) == 0:
        ma = np.zeros(1)  # white noise still needs a state
    p, C = len(ar), np.r_[ar, ma]
    A, shock = np.eye(len(C), k=-1), np.zeros((len(C), 1))
    if p:
        A[0], shock[0] = C, 1
    if len(ma):
        A[p], shock[p] = 0, 1
    Q = variance * shock @ shock.T
    return StateSpace(A, C[None], Q, variance, S=variance * shock, diffuse=False)


_FORMS = {"companion": _companion, "akaike": _akaike, "aoki": _aoki}
_MA_FORMS = {"ma_shocks": _aoki, "ma_forecasts": _akaike}


def state_space(
    ar: ArrayLike = (), ma: ArrayLike = (), sigma: float = 1.0, *, form: str = "akaike"
) -> StateSpace:
    """Write a stationary ARMA process as a system. Every form gives the same likelihood.

    Parameters
    ----------
    ar, ma, sigma
        The coefficients, MA with a plus sign, and the sd of the shocks a[t].
    form : str
        What the state holds:

        - ``"akaike"``: z[t] and its forecasts, max(p, q + 1) in all.
        - ``"companion"``: as many lags of the AR part, which are z[t], z[t-1], ... if q = 0.
        - ``"aoki"``: the last p values and the last q shocks. a[t] enters both equations.
        - ``"ma_shocks"``, ``"ma_forecasts"``: Aoki's and Akaike's forms of a pure MA process.
    """
    ar, ma, sigma = read_stationary(ar, ma, sigma)
    forms = _FORMS | _MA_FORMS
    if form not in forms:
        raise ValueError(f"form must be one of {list(forms)}, not {form!r}")
    if form in _MA_FORMS and len(ar):
        raise ValueError(f"the form {form!r} takes no ar: use one of {list(_FORMS)}")
    return forms[form](ar, ma, sigma**2)


def from_state_space(system: StateSpace) -> Process:
    """Return the ARIMA process of a constant system with one output and no input.

    Returns
    -------
    named tuple
        ``ar``, ``ma``, ``sigma``, ``differences`` and ``constant``, with ``order`` = (p, d, q).
        The MA part has no root outside the unit circle, so ``sigma`` is the steady-state sd of the
        one-step error. Roots at 1 are counted in ``differences``; other unit roots stay in ``ar``.
        A part with no noise, such as a fixed slope, leaves the same factor on both sides.

    Examples
    --------
    >>> from_state_space(StateSpace(A=1, C=1, Q=1, R=2)).ma.round(6)
    array([-0.5])
    """
    if not isinstance(system, StateSpace):
        raise TypeError(f"system must be a bs.StateSpace, not {type(system).__name__}")
    arrays = system._numeric()
    if varying := list(time_lengths(arrays)):
        raise ValueError(f"system has no ARMA form, since {varying} vary in time")
    A, B, C, _, Q, S, R, c, d = (array[0] for array in arrays.timed)
    if len(C) != 1 or B.size:
        raise ValueError("system must have one output and no input")
    # By Cayley-Hamilton, polynomial(B) y[t] is a finite sum of weights[k] @ (v, e)[t-k].
    polynomial = _minimal_polynomial(A, C[0])
    loadings = [np.zeros(len(A))]
    for coefficient in polynomial[:-1]:
        loadings.append(loadings[-1] @ A + coefficient * C[0])
    weights = np.column_stack([loadings, polynomial])
    products = weights @ np.block([[Q, S], [S.T, R]]) @ weights.T
    covariances = np.array([np.trace(products, lag) for lag in range(len(products))])
    if covariances[0] <= 0:
        raise ValueError("system has no ARMA form, since no noise reaches its output")
    factor = _invertible_factor(_trimmed(covariances / covariances[0]))
    constant = float(weights.sum(axis=0) @ np.r_[c, d])
    polynomial, differences = _trimmed(polynomial), 0
    while abs(polynomial.sum()) <= ROUNDING * abs(polynomial).sum():
        polynomial, differences = np.cumsum(polynomial)[:-1], differences + 1
    sigma = float(factor[0] * np.sqrt(covariances[0]))
    return Process(-polynomial[1:], factor[1:] / factor[0], sigma, differences, constant)


def _trimmed(values: Array) -> Array:
    return values[: np.flatnonzero(abs(values) > ROUNDING)[-1] + 1]


def _minimal_polynomial(A: Array, row: Array) -> np.ndarray:
    """Return det(I - A B) on the states that the output sees, in rising powers of B."""
    A, (scales, _) = linalg.matrix_balance(A, permute=False, separate=True)
    basis, row = np.empty((0, len(A))), row * scales
    size = np.linalg.norm(row)
    while len(basis) < len(A) and np.linalg.norm(row) > ROUNDING * size:
        basis = np.vstack([basis, row / np.linalg.norm(row)])
        row, size = basis[-1] @ A, np.linalg.norm(abs(basis[-1]) @ abs(A))
        for _ in range(2):  # once leaves rounding in the span
            row = row - basis @ row @ basis
    return np.poly(basis @ A @ basis.T).real if len(basis) else np.ones(1)


def _invertible_factor(correlations: Array) -> Array:
    """Return the minimum-phase f with Σ f[k] f[k+h] = correlations[h], by Wilson's (1969) method.

    It is Newton's method, which slows to a linear rate if a root lies on the unit circle.
    """
    first = np.eye(len(correlations))[0]
    factor, best, least = first, first, np.inf
    for _ in range(200):
        upper = linalg.toeplitz(first * factor, factor)
        error = correlations - upper @ factor
        if abs(error).max() < least:
            best, least = factor, abs(error).max()
        if least <= 2 * np.finfo(float).eps:
            break
        factor = factor + np.linalg.lstsq(upper + linalg.hankel(factor), error)[0]
    if least > 1e-8:
        log.warning("The MA part did not converge: its autocorrelations are off by %.1g.", least)
    return best
