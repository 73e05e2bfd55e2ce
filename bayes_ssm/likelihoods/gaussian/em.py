"""EM for a linear Gaussian model with any parametrisation.

The E-step takes the moments of the noises w = (v, e) and the regressors ξ = (x, u, 1). Moving the
coefficients Θ = [A B c; C D d] by Δ turns the noise into w - Δ ξ, so the expected log-density is a
function of those moments, which the M-step maximises numerically.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.gaussian.moments import SMOOTHED
from bayes_ssm.kernels.gaussian.start import first_state
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.optimise.optimiser import m_step
from bayes_ssm.system import kalman

type Matrices = Callable[[Array], tuple[System, Array]]


class Statistics(NamedTuple):
    """E[(w, ξ)(w, ξ)ᵀ] at each time, or its sum, and the smoothed first state."""

    second: Array
    weight: int  # the number of times that each entry of ``second`` stands for
    first_mean: Array
    first_cov: Array


def _blocks(rows: list[list[Array]]) -> Array:
    steps = max(len(block) for row in rows for block in row)
    return np.block([[np.broadcast_to(x, (steps, *x.shape[1:])) for x in row] for row in rows])


def _coefficients(s: System) -> Array:
    return _blocks([[s.A, s.B, s.c[..., None]], [s.C, s.D, s.d[..., None]]])


def _noise(s: System) -> Array:
    return _blocks([[s.Q, s.S], [s.S.mT, s.R]])


def expect(system: System, u: Array, y: Array) -> Statistics:
    """Take the E-step, from the derivatives of the log-likelihood at each time."""
    steps, noise = len(y), _noise(system)
    varies = max(len(noise), len(_coefficients(system))) > 1
    names = ("A", "C", "Q", "S", "R", "c", "d")
    mean, cov, _ = first_state(system)
    n = len(system.mean)
    fixed = {"mean": mean[0, :n].copy(), "cov": cov[:, :n].copy(), "stationary": np.zeros(2, bool)}
    spread = kalman.over_time(system._replace(**fixed), steps, *names)
    _, g = kalman.gradient(spread, u, y, *names)
    states = kalman.moments(system, u, y, SMOOTHED, covariances=True)
    if np.isinf(states.variance).any():
        raise ValueError("EM needs the data to determine the diffuse states")

    known = np.hstack([u if u.size else np.empty((steps, 0)), np.ones((steps, 1))])
    xi = np.hstack([states.mean, known])
    xi_xi = xi[:, :, None] * xi[:, None, :]
    xi_xi[:, :n, :n] += states.cov
    w_w = noise + noise @ np.block([[2 * g.Q, g.S], [g.S.mT, 2 * g.R]]) @ noise
    score = np.hstack([g.c, g.d])[:, :, None]
    w_xi = noise @ np.block([np.hstack([g.A, g.C]), score * known[:, None, :]])
    second = np.block([[w_w, w_xi], [w_xi.mT, xi_xi]])
    if varies:
        return Statistics(second, 1, states.mean[0], states.cov[0])
    return Statistics(second.sum(axis=0, keepdims=True), steps, states.mean[0], states.cov[0])


def _expected_log_density(cov: Array, second: Array, weight: int, noisy: Mask) -> float:
    """Return E log N(w; 0, cov) up to a constant, over the entries that are ``noisy``."""
    both = noisy[..., :, None] & noisy[..., None, :]
    root = np.linalg.cholesky(np.where(both, cov, np.eye(cov.shape[-1])))
    whiten = np.linalg.inv(root)
    log_determinant = np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum()
    return -weight * log_determinant - 0.5 * ((whiten @ (second * both)) * whiten).sum()


def surrogate(old: System, statistics: Statistics) -> Callable[[System], float]:
    """Return the expected log-density of the states and outputs, as a function of the system."""
    n, coefficients = len(old.mean), _coefficients(old)
    noisy = np.diagonal(_noise(old), axis1=1, axis2=2) > 0
    uncertain = np.diag(first_state(old)[1][:, :n]) > 0

    def value(system: System) -> float:
        change = _coefficients(system) - coefficients
        mean, cov, valid = first_state(system)
        if not (valid and np.isfinite(change).all()):
            return -np.inf
        identity = np.broadcast_to(np.eye(change.shape[1]), (*change.shape[:2], change.shape[1]))
        mix = np.block([identity, -change])
        error = statistics.first_mean - mean[0, :n]
        first = statistics.first_cov + np.outer(error, error)
        try:
            return _expected_log_density(
                _noise(system), mix @ statistics.second @ mix.mT, statistics.weight, noisy
            ) + _expected_log_density(cov[:, :n], first, 1, uncertain)
        except np.linalg.LinAlgError:
            return -np.inf

    return value


def check_applicable(matrices: Matrices, vector: Array, steps: Array) -> None:
    """Refuse a model in which the states would pin a parameter, so that EM could not move it."""
    (system, u), (other, other_u) = matrices(vector), matrices(vector + 0.1 * steps)
    noise, n = _noise(system), len(system.mean)
    scale = np.sqrt(np.diagonal(noise, axis1=1, axis2=2))
    exact = scale == 0
    scale = np.where(exact, 1.0, scale)
    correlation = noise / scale[:, :, None] / scale[:, None, :] + exact[:, :, None] * np.eye(
        noise.shape[1]
    )
    moved = (_coefficients(other) != _coefficients(system)).any(axis=2)
    (mean, cov, _), (other_mean, *_) = first_state(system), first_state(other)
    pinned = (np.diag(cov[:, :n]) == 0) & ~system.diffuse & (mean != other_mean)[0, :n]
    if np.linalg.eigvalsh(correlation).min() < 1e-10:
        cause = "its noises are perfectly correlated"
    elif (moved & exact).any() or pinned.any():
        cause = "a parameter acts on a state or an output that has no noise"
    elif not np.array_equal(u, other_u):
        cause = "its inputs depend on the parameters"
    else:
        return
    raise ValueError(f'EM cannot fit this model, since {cause}: use method="likelihood"')


def em_step(matrices: Matrices, y: Array, vector: Array, steps: Array) -> Array:
    """Take one E-step and one M-step. ``steps`` are the natural scales of the parameters."""
    system, u = matrices(vector)
    value = surrogate(system, expect(system, u, y))
    return m_step(lambda trial: value(matrices(trial)[0]), vector, steps)
