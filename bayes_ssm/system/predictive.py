"""The distribution of each y[t] given the earlier times, or given all the others."""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.gaussian.moments import PREDICTED
from bayes_ssm.kernels.gaussian.system import System

from . import kalman

# A precision this small, against the largest of its output, is zero.
_IMPROPER = 1e-11


class _GivenTheRest(NamedTuple):
    """y[t] given all other y, along the principal axes of its precision N[t].

    As a function of y[t], the log-likelihood has a gradient r[t] and the Hessian -N[t]. So y[t] is
    normal about y[t] + N⁻¹ r with the covariance N⁻¹. Each output is first multiplied by ``scale``.
    """

    scale: Array  # (output,)
    axes: Array  # (time, output, axis)
    precisions: Array  # (time, axis)
    slopes: Array  # (time, axis): r along each axis
    proper: Mask  # (time,)


def _given_the_rest(system: System, u: Array, y: Array) -> _GivenTheRest:
    kalman.require_shapes(system, u, y)
    value, derivatives = kalman.gradient(kalman.over_time(system, len(y), "R"), u, y, "R", "y")
    kalman.require_density(value, system)
    r, seen = derivatives.y, ~np.isnan(y)
    N = r[:, :, None] * r[:, None, :] - 2 * derivatives.R
    scale = np.sqrt(np.diagonal(N, axis1=1, axis2=2).max(axis=0).clip(np.finfo(float).tiny))
    N = N / scale / scale[:, None] + ~seen[:, :, None] * np.eye(len(scale))
    precisions, axes = np.linalg.eigh(N)
    proper = (precisions[:, 0] > _IMPROPER) & seen.any(axis=1)
    precisions[~proper] = 1.0
    return _GivenTheRest(scale, axes, precisions, ((r / scale)[:, None] @ axes)[:, 0], proper)


def leave_one_out(system: System, u: Array, y: Array) -> Array:
    """Return log p(y[t] | all other y); NaN for a gap, or if that distribution is improper."""
    scale, _, precisions, slopes, proper = _given_the_rest(system, u, y)
    terms = 0.5 * (np.log(precisions) - slopes**2 / precisions).sum(axis=1)
    constants = ~np.isnan(y) @ (np.log(scale) - 0.5 * np.log(2 * np.pi))
    return np.where(proper, terms + constants, np.nan)


def draw_given_the_rest(system: System, u: Array, y: Array, rng: np.random.Generator) -> Array:
    """Return a draw of each y[t] given all other y; NaN where `leave_one_out` is, or y."""
    scale, axes, precisions, slopes, proper = _given_the_rest(system, u, y)
    along = slopes / precisions + rng.standard_normal(y.shape) / np.sqrt(precisions)
    return np.where(proper[:, None], y + (axes @ along[:, :, None])[:, :, 0] / scale, np.nan)


def signal_moments(
    system: System, u: Array, y: Array, given: int, last: int | None = None
) -> tuple[Array, Array, Mask]:
    """Return the mean and the covariance of C x[t] + D u[t] + d, and which entries are proper."""
    p = y.shape[1]
    i, j = np.triu_indices(p, 1)  # the variance of a sum gives a covariance
    readout = np.ascontiguousarray(np.hstack([system.C, system.C[:, i] + system.C[:, j]]))
    out = kalman.moments(system, u, y, given, readout=readout, last=last)
    finite = np.isfinite(out.readout_variance)
    variance = np.where(finite, out.readout_variance, 0.0)
    cov = variance[:, :p, None] * np.eye(p)
    cov[:, i, j] = cov[:, j, i] = (variance[:, p:] - variance[:, i] - variance[:, j]) / 2
    mean = out.readout_mean[:, :p] + kalman.output_drift(system, u)[-len(cov) :]
    return mean, cov, finite[:, :p]


def draw_given_the_past(system: System, u: Array, y: Array, rng: np.random.Generator) -> Array:
    """Return a draw of each y[t] given the earlier y; NaN in a gap, or while it is diffuse."""
    mean, cov, proper = signal_moments(system, u, y, PREDICTED)
    seen = ~np.isnan(y)
    cov = np.where(seen[:, :, None] & seen[:, None], cov + system.R, 0.0)
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2).clip(0))
    unit = np.where(sd > 0, sd, 1.0)
    variances, axes = np.linalg.eigh(cov / unit[:, :, None] / unit[:, None])
    along = np.sqrt(variances.clip(0)) * rng.standard_normal(y.shape)
    draw = mean + sd * (axes @ along[:, :, None])[:, :, 0]
    return np.where(seen & (proper | ~seen).all(axis=1, keepdims=True), draw, np.nan)
