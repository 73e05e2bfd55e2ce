"""A linear Gaussian system as the particle filters use it."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.start import first_state
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.nonlinear.filtering.dynamics import Dynamics
from bayes_ssm.likelihoods.nonlinear.filtering.model import Model
from bayes_ssm.system import kalman
from bayes_ssm.system.statespace import StateSpace


def _draw(rng: np.random.Generator, means: Array, cov: Array) -> Array:
    scale = np.sqrt(np.diag(cov).clip(0))
    divisor = np.where(scale > 0, scale, 1.0)
    variances, axes = np.linalg.eigh(cov / divisor / divisor[:, None])
    return means + rng.standard_normal(means.shape) @ (axes * variances.clip(0) ** 0.5).T * scale


def _log_density(errors: Array, cov: Array, what: str) -> Array:
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise ValueError(f"{what} has no density, since its covariance is singular") from None
    white = solve_triangular(root, errors.reshape(-1, len(cov)).T, lower=True)
    constant = np.log(np.diag(root)).sum() + 0.5 * len(cov) * np.log(2 * np.pi)
    return -(0.5 * (white**2).sum(axis=0) + constant).reshape(errors.shape[:-1])


class LinearDynamics(Dynamics):
    """With correlated noise a step depends on the last observation, which ``see`` keeps."""

    adapts_first = True

    def __init__(self, model: StateSpace) -> None:
        self.system = system = model._numeric()
        if system.diffuse.any():
            raise ValueError("particles cannot start diffuse: give initial_mean and initial_cov")
        mean, cov, valid = first_state(system)
        kalman.require_density(0.0 if valid else -np.inf, system)
        self.size = n = len(system.mean)
        self.state_names = tuple(model.state_names or range(n))
        self.learned = np.ones((1, 0))
        self._first_mean, self._first_cov = mean[0, :n], cov[:, :n]
        self._data: dict[int, tuple[Array, Array]] = {}
        self.remember_all = False

    def has(self, name: str) -> bool:
        if name != "transition_density":
            return True
        blocks = (self._step(np.zeros((1, self.size)), t)[1] for t in self._data if t)
        return all(np.linalg.matrix_rank(cov, hermitian=True) == self.size for cov in blocks)

    def see(self, y: Array, u: Array | None, t: int) -> None:
        p, m = self.system.D.shape[1:]
        u = np.empty(0) if u is None else u
        if (len(y), len(u)) != (p, m):
            raise ValueError(
                f"the system has {p} output(s) and {m} input(s), not {len(y)} and {len(u)}"
            )
        if any(1 < len(matrix) <= t for matrix in self.system.timed):
            raise ValueError(f"the matrices that vary in time end before step {t}")
        self._data[t] = y, u
        if not self.remember_all:
            self._data.pop(t - 2, None)

    def _at(self, t: int) -> System:
        def now(matrix: Array) -> Array:
            return matrix[t if len(matrix) > 1 else 0]

        return self.system.map_timed(now)

    def _errors(self, particles: Array, t: int) -> tuple[Array, Array, Array, Array]:
        """Return y - E[y | x] in the observed cells, and their C, R and S."""
        (y, u), s = self._data[t], self._at(t)
        seen = ~np.isnan(y)
        errors = (y - s.D @ u - s.d)[seen] - particles @ s.C[seen].T
        return errors, s.C[seen], s.R[np.ix_(seen, seen)], s.S[:, seen]

    def _step(self, before: Array, t: int) -> tuple[Array, Array]:
        """Return the means and the covariance of x[t], given x[t-1] and y[t-1]."""
        if t == 0:
            return np.broadcast_to(self._first_mean, before.shape), self._first_cov
        (_, u), s = self._data[t - 1], self._at(t - 1)
        errors, _, R, S = self._errors(before, t - 1)
        means = before @ s.A.T + s.B @ u + s.c
        if not S.any():
            return means, s.Q
        gain = S @ np.linalg.pinv(R, hermitian=True)
        return means + errors @ gain.T, s.Q - gain @ S.T

    def initial(self, rng: np.random.Generator, count: int) -> Array:
        return self.transition(rng, np.zeros((count, self.size)), 0)

    def transition(self, rng: np.random.Generator, before: Array, t: int) -> Array:
        return _draw(rng, *self._step(before, t))

    def observation(self, y: Array, particles: Array, t: int) -> Array:
        errors, _, R, _ = self._errors(particles, t)
        return _log_density(errors, R, 'y given the state (try method="adapted")')

    def predictive(self, y: Array, before: Array, t: int) -> Array:
        means, P = self._step(before, t)
        errors, C, R, _ = self._errors(means, t)
        return _log_density(errors, C @ P @ C.T + R, "y given the previous state")

    def conditional(self, rng: np.random.Generator, y: Array, before: Array, t: int) -> Array:
        means, P = self._step(before, t)
        errors, C, R, _ = self._errors(means, t)
        gain = np.linalg.solve(C @ P @ C.T + R, C @ P).T
        return _draw(rng, means + errors @ gain.T, P - gain @ C @ P)

    def initial_density(self, particles: Array) -> Array:
        return _log_density(particles - self._first_mean, self._first_cov, "the first state")

    def transition_density(self, targets: Array, before: Array, t: int) -> Array:
        means, P = self._step(before, t)
        return _log_density(targets[:, None] - means, P, "a step of the state")


def dynamics_of(
    model: Model | StateSpace,
    parameters: Mapping[str, ArrayLike] | None,
    learned: tuple[str, ...] = (),
) -> Dynamics:
    """Return the operations of either kind of model."""
    if isinstance(model, Model):
        return Dynamics(model, parameters, learned)
    if not isinstance(model, StateSpace):
        raise TypeError(
            f"model must be a bs.particle.Model or a bs.StateSpace, not {type(model).__name__}"
        )
    if parameters or learned:
        raise ValueError("a StateSpace holds its own numbers: parameters need a bs.particle.Model")
    return LinearDynamics(model)
