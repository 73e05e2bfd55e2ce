"""What ``bs.Nonlinear`` needs of a filter, and how a ``Model`` provides it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numba import NumbaError
from numpy.random import Generator

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.runtime.memory import require_particles

from .dynamics import Dynamics
from .loops import backward_moves, forward_pass
from .model import Model

# A model's parameters by name. Which are floats and which arrays is for its estimator to know.
type Values = Mapping[str, Any]


@runtime_checkable
class Estimator(Protocol):
    """A filter of your own, which ``bs.Nonlinear`` takes in place of a ``Model``.

    ``parameters`` maps each name to a float or an array, and ``y`` is (time, output) with NaN for
    gaps. All randomness comes from ``rng``. Several threads may call the methods at once.

    One more method is optional: ``terms(parameters, y, particles, rng)`` returns an estimate of
    log p(y[t] | earlier y) for each time, with 0 at a gap. ``bs.compute_log_likelihood`` needs it.
    """

    @property
    def state_names(self) -> Sequence[Hashable]:
        """A label for each state."""

    def estimate(self, parameters: Values, y: Array, particles: int, rng: Generator) -> float:
        """Return the log of an unbiased estimate of p(y), which may be -inf."""

    def simulate(self, parameters: Values, steps: int, outputs: int, rng: Generator) -> Array:
        """Return a new record (steps, outputs)."""

    def states(
        self, parameters: Values, y: Array, particles: int, rng: Generator, smoothed: bool
    ) -> tuple[Array, Array]:
        """Return the means (time, state) and the covariances (time, state, state)."""

    def sample_path(self, parameters: Values, y: Array, particles: int, rng: Generator) -> Array:
        """Return a draw (time, state) given all of ``y``."""

    def forecast(
        self, parameters: Values, y: Array, steps: int, particles: int, rng: Generator
    ) -> tuple[Array, Array, Array]:
        """Return a future path of y, and its mean and sd, each (steps, output)."""


class _History(NamedTuple):
    terms: Array
    clouds: Array
    weights: Array
    parents: Indices


@dataclass(frozen=True)
class ModelEstimator:
    """The ``Estimator`` of a ``Model``: the bootstrap or the adapted filter."""

    model: Model
    adapted: bool
    state_names: tuple[Hashable, ...]

    def _filter(
        self, dynamics: Dynamics, y: Array, particles: int, rng: Generator, rows: int
    ) -> _History:
        require_particles(particles, dynamics.size + 2, rows)
        shape = rows, particles
        found = _History(
            np.zeros(len(y)),
            np.empty((*shape, dynamics.size)),
            np.empty(shape),
            np.empty(shape, np.int64),
        )
        run = forward_pass(dynamics.loops(), dynamics.loops(y.shape[1]), self.adapted)
        try:
            run(*found, rng, np.require(y, float, ["C", "W"]), dynamics.p)
        except NumbaError as error:
            raise TypeError(
                "numba cannot compile the model's functions: check their arguments against "
                "bs.particle.Model, and that parameters names everything they read from p"
            ) from error
        return found

    def _possible(
        self, dynamics: Dynamics, y: Array, particles: int, rng: Generator, rows: int
    ) -> _History:
        found = self._filter(dynamics, y, particles, rng, rows)
        if found.terms.min() == -np.inf:
            raise ValueError(
                f"no particle can explain y at step {found.terms.argmin()}: use more particles, "
                "or look for an outlier"
            )
        return found

    def _paths(self, dynamics: Dynamics, found: _History, draws: int, rng: Generator) -> Array:
        """Return paths (time, draw, state): by ancestry alone without a transition density."""

        def pick(t: int) -> Indices:
            sums = found.weights[t].cumsum()
            return sums.searchsorted(rng.random(draws) * sums[-1], side="right")

        has_density = dynamics.has("transition_density")
        move = backward_moves(dynamics.loops()) if has_density else None
        paths, chosen = np.empty((len(found.terms), draws, dynamics.size)), pick(-1)
        for t in range(len(paths) - 1, -1, -1):
            paths[t], chosen = found.clouds[t, chosen], found.parents[t, chosen]
            if t and move is not None:
                logs = -rng.standard_exponential(draws)
                move(chosen, pick(t - 1), logs, paths[t], found.clouds[t - 1], t, dynamics.p)
        return paths

    def terms(self, parameters: Values, y: Array, particles: int, rng: Generator) -> Array:
        """Return log p(y[t] | earlier y) for each time."""
        return self._possible(Dynamics(self.model, parameters), y, particles, rng, 1).terms

    def predictions(self, parameters: Values, y: Array, particles: int, rng: Generator) -> Array:
        """Return a draw of each y[t] given the earlier y."""
        dynamics = Dynamics(self.model, parameters)
        dynamics.require("a predictive draw", "emit")
        found = self._possible(dynamics, y, particles, rng, len(y))
        sums = found.weights.cumsum(axis=1)
        chosen = (sums <= rng.random((len(y), 1)) * sums[:, -1:]).sum(axis=1)
        x, drawn = dynamics.initial(rng, 1), np.empty(y.shape)
        for t in range(len(y)):
            if t:
                x = dynamics.transition(rng, found.clouds[t - 1, chosen[t - 1 : t]], t)
            drawn[t] = dynamics.emit(rng, x, t, y.shape[1])[0]
        return drawn

    def estimate(self, parameters: Values, y: Array, particles: int, rng: Generator) -> float:
        dynamics = Dynamics(self.model, parameters)
        return float(self._filter(dynamics, y, particles, rng, 1).terms.sum())

    def simulate(self, parameters: Values, steps: int, outputs: int, rng: Generator) -> Array:
        dynamics = Dynamics(self.model, parameters)
        dynamics.require("a predictive draw", "emit")
        x, y = dynamics.initial(rng, 1), np.empty((steps, outputs))
        for t in range(steps):
            if t:
                x = dynamics.transition(rng, x, t)
            y[t] = dynamics.emit(rng, x, t, outputs)[0]
        return y

    def states(
        self, parameters: Values, y: Array, particles: int, rng: Generator, smoothed: bool
    ) -> tuple[Array, Array]:
        dynamics = Dynamics(self.model, parameters)
        found = self._possible(dynamics, y, particles, rng, len(y))
        clouds, weights = found.clouds, found.weights[..., None]
        if smoothed:
            clouds = self._paths(dynamics, found, particles, rng)
            weights = np.full_like(weights, 1 / particles)
        clouds = np.where(weights > 0, clouds, 0.0)  # a particle with no weight may be NaN
        mean = (weights * clouds).sum(axis=1)
        centred = clouds - mean[:, None]
        return mean, (weights * centred).transpose(0, 2, 1) @ centred

    def sample_path(self, parameters: Values, y: Array, particles: int, rng: Generator) -> Array:
        dynamics = Dynamics(self.model, parameters)
        found = self._possible(dynamics, y, particles, rng, len(y))
        return self._paths(dynamics, found, 1, rng)[:, 0]

    def forecast(
        self, parameters: Values, y: Array, steps: int, particles: int, rng: Generator
    ) -> tuple[Array, Array, Array]:
        dynamics = Dynamics(self.model, parameters)
        dynamics.require("a forecast", "emit")
        found = self._possible(dynamics, y, particles, rng, 1)
        x = found.clouds[0, rng.choice(particles, particles, p=found.weights[0])]
        ahead = np.empty((steps, particles, y.shape[1]))
        for step in range(steps):
            x = dynamics.transition(rng, x, len(y) + step)
            ahead[step] = dynamics.emit(rng, x, len(y) + step, y.shape[1])
        return ahead[:, 0], ahead.mean(axis=1), ahead.std(axis=1)
