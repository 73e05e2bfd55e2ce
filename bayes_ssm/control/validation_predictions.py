"""One system's predictions and simulation of a record, with the first state fitted to it."""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import schur, solve_sylvester

from bayes_ssm.core.plants import NoisySystem
from bayes_ssm.identification.free_system.sweeps import owned
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.control.validation import forget_latest, free_response, run_filter

# A mode is explosive if it grows by this factor over the record. Integrators are not.
_EXPLOSIVE = 1e3
# A singular value, or a variance, below this share of the largest is rounding.
_NO_RANK, _NO_VARIANCE = 1e-10, 1e-13
# The share of a value's square that counts as none of it, when the first state is fitted.
_NO_SHARE = 1e-8


class Prediction(NamedTuple):
    """The mean and the sd of each output at each time, and the first state's degrees of freedom.

    The sd is zero where the first state alone is enough to match y. Both are NaN in a gap where the
    record does not determine the first state's effect.
    """

    mean: Array
    sd: Array
    rank: int


def rescaled(system: NoisySystem, y_scale: Array) -> NoisySystem:
    """Return the system of y / y_scale, without the states that no output ever sees.

    Each other state gets the unit in which its effect on the first outputs has length one.
    """
    A, B, C, D, Q, S, R, c, d = system
    per_y = 1 / y_scale[:, None]
    C = C * per_y
    unit = np.linalg.norm(free_response(owned(A), owned(C), len(A)), axis=(0, 1))
    seen = unit > 0
    into, out_of = np.diag(unit)[seen], np.eye(len(A))[:, seen] / unit[seen]
    plant = into @ A @ out_of, into @ B, C @ out_of, D * per_y
    noise = into @ Q @ into.T, into @ S * per_y.T, R * per_y * per_y.T
    return NoisySystem(*plant, *noise, into @ c, d / y_scale)


class _FirstState:
    """Least squares for the first state, given its ``effects`` (time, output, state)."""

    def __init__(self, effects: Array, seen: Mask) -> None:
        rows = effects[seen]
        length = np.linalg.norm(rows, axis=0)
        self.scale = np.where(length > 0, length, 1.0)
        left, values, right = np.linalg.svd(rows / self.scale, full_matrices=False)
        self.rank = int((values > _NO_RANK * values.max(initial=0)).sum())
        self.directions = right[: self.rank].T
        # An orthonormal basis of what the first state can do to the values seen, and its states.
        self.basis = np.zeros((*seen.shape, self.rank))
        self.basis[seen] = left[:, : self.rank]
        self.states = self.directions / values[: self.rank] / self.scale[:, None]
        self.seen = seen

    def weights(self, target: Array) -> Array:
        """Return the combination of the basis that is closest to the values seen."""
        return target[self.seen] @ self.basis[self.seen]

    def prediction(self, mean: Array, variance: Array, effects: Array) -> Prediction:
        """Mark the values that the fit matches exactly, and the gaps that it leaves open."""
        sd = np.sqrt(variance.clip(0))
        sd[np.square(self.basis).sum(axis=-1) > 1 - _NO_SHARE] = 0.0
        in_gaps = effects[~self.seen] / self.scale
        known, whole = (np.square(x).sum(axis=-1) for x in (in_gaps @ self.directions, in_gaps))
        is_open = np.zeros_like(self.seen)
        is_open[~self.seen] = whole - known > _NO_SHARE * np.maximum(whole, 1)
        mean[is_open] = sd[is_open] = np.nan
        return Prediction(mean, sd, self.rank)


def _explosive_first(A: Array, steps: int) -> tuple[Array, Array, int]:
    """Return T and Z with A = Z T Zᵀ, and the number of explosive modes, which lead T."""
    limit = _EXPLOSIVE ** (1 / steps)
    if abs(np.linalg.eigvals(A)).max(initial=0) <= limit:
        return A, np.eye(len(A)), 0
    return schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) > limit)


def _least_stabilising_cov(system: NoisySystem, steps: int) -> Array:
    """Return the least covariance of the first state from which the Kalman filter is stable.

    It is zero unless an explosive mode has no noise of its own, or the noise is not invertible.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(system.R))
    C = whiten @ system.C
    T, Z, count = _explosive_first(system.A - system.S @ whiten.T @ C, steps)
    if not count:
        return np.zeros_like(T)
    backwards = owned(np.linalg.inv(T[:count, :count]))
    past = free_response(backwards, owned(C @ Z[:, :count]), steps + 1)[1:].reshape(-1, count)
    root = Z[:, :count] @ np.linalg.pinv(past, rtol=_NO_RANK)
    return root @ root.T


def predict(system: NoisySystem, u: Array, y: Array, horizon: int) -> tuple[Prediction, Array]:
    """Predict each y[t] from y up to t - horizon. Also return the standardised one-step errors.

    The first state is the one of greatest likelihood.
    """
    A, B, C, D, Q, S, R, c, d = system
    steps, seen = len(y), ~np.isnan(y)
    drift = u @ np.vstack([D, B]).T + np.append(d, c)
    Gamma, noise = np.vstack([C, A]), np.block([[R, S.T], [S, Q]])
    filtered = run_filter(
        *map(owned, (Gamma, noise, drift, y, _least_stabilising_cov(system, steps)))
    )
    first = _FirstState(-filtered.errors[..., 1:], seen)
    weights = first.weights(filtered.errors[..., 0])
    errors = filtered.errors[..., 0] - first.basis @ weights
    effects = filtered.predictions[..., 1:]
    mean = filtered.predictions[..., 0] + effects @ (first.states @ weights)
    response = free_response(owned(A), owned(C), min(horizon, steps) - 1)
    forget_latest(response, filtered.gains, errors, mean, filtered.variances)
    standardised = effects / np.sqrt(R.diagonal())[:, None]
    return first.prediction(mean, filtered.variances, standardised), np.where(seen, errors, np.nan)


def _bounded_responses(A: Array, C: Array, steps: int) -> tuple[Array, Array]:
    """Return a basis (time, output, state) of free responses, and the response to a push on x.

    The second is (lag, output, state), for the lags from 1 - steps to steps - 1. Explosive modes
    run backwards from the end, where they die out: that differs from running them forwards only by
    a free response, which the fit of the first state takes out, and nothing overflows.
    """
    T, Z, k = _explosive_first(A, steps)
    if not k:
        free = free_response(owned(A), owned(C), steps)
        return free, np.concatenate([np.zeros_like(free), free[:-1]])
    coupling = np.zeros((k, 0))
    if k < len(A):
        coupling = solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    explosive, calm = Z[:, :k], Z[:, k:]
    forwards = free_response(owned(T[k:, k:]), owned(C @ (calm + explosive @ coupling)), steps)
    backwards = free_response(owned(np.linalg.inv(T[:k, :k])), owned(C @ explosive), steps + 1)
    before = -backwards[:0:-1] @ (explosive.T - coupling @ calm.T)
    free = np.concatenate([backwards[-2::-1], forwards], axis=-1)
    return free, np.concatenate([before, forwards[:-1] @ calm.T])


class _Convolution:
    """A filter of signals (time, source, column), from its two-sided (lag, output, source)."""

    def __init__(self, response: Array) -> None:
        self.steps, self.length = len(response) // 2 + 1, next_fast_len(len(response), real=True)
        padded = np.zeros((self.length, *response.shape[1:]))
        padded[: len(response)] = response
        self.spectrum = rfft(np.roll(padded, 1 - self.steps, axis=0), axis=0)

    def __call__(self, signals: Array, transposed: bool = False) -> Array:
        spectrum = self.spectrum.conj().mT if transposed else self.spectrum
        product = np.einsum("fij,fjk->fik", spectrum, rfft(signals, self.length, axis=0))
        return irfft(product, self.length, axis=0)[: self.steps]


def _thin_root(cov: Array) -> Array:
    """Return a square root with no more columns than the covariance has rank."""
    sd = np.sqrt(cov.diagonal())
    divisor = np.where(sd > 0, sd, 1.0)
    values, axes = np.linalg.eigh(cov / np.outer(divisor, divisor))
    kept = values > _NO_VARIANCE * values[-1]
    return sd[:, None] * axes[:, kept] * np.sqrt(values[kept])


def simulate(system: NoisySystem, u: Array, y: Array) -> Prediction:
    """Simulate y from u alone, from the first state with the least squared error.

    The sd is that of the error which the system's own noise would leave after the same fit.
    """
    A, B, C, D, Q, S, R, c, d = system
    steps, n = len(y), len(A)
    free, push = _bounded_responses(A, C, steps)
    level = u.mean(axis=0)  # taken out, so that a large one cancels against c before any sum
    drive = np.column_stack([u - level, np.ones(steps)])
    forced = _Convolution(push @ np.column_stack([B, c + B @ level]))(drive[..., None])[..., 0]
    forced += u @ D.T + d
    first = _FirstState(free, ~np.isnan(y))
    basis = free @ first.states  # as ``first.basis``, but in the gaps too
    mean = forced + basis @ first.weights(y - forced)

    # The noise is w = G ξ, for white ξ, and the fit leaves (I - basis first.basisᵀ) w of it.
    root = _thin_root(np.block([[Q, S], [S.T, R]]))
    response = push @ root[:n]
    response[steps - 1] += root[n:]
    G, power = _Convolution(response), np.square(response).sum(axis=-1).cumsum(axis=0)
    variance = power[steps - 1 :].copy()  # the sum over the lags from t - steps + 1 to t
    variance[1:] -= power[: steps - 1]
    pulled = G(first.basis, transposed=True)
    fitted_cov = np.tensordot(pulled, pulled, ([0, 1], [0, 1]))
    variance += (basis * (basis @ fitted_cov - 2 * G(pulled))).sum(axis=-1)
    return first.prediction(mean, variance, free)
