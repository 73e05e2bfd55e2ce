"""A model as the filters use it: operations on all particles (count, state) at once."""

from collections.abc import Hashable, Mapping

import numpy as np
from numba import NumbaError
from numpy.typing import ArrayLike

from bayes_ssm.kernels.arrays import Array

from .compiled import Loops, functions_of, loops, read_parameters
from .model import Model


class Dynamics:
    """Runs a ``Model``. ``learned`` (count, parameter) holds each particle's own parameters."""

    adapts_first = False  # whether ``predictive`` and ``conditional`` serve the first step too

    def __init__(
        self,
        model: Model,
        parameters: Mapping[str, ArrayLike] | None,
        learned: tuple[str, ...] = (),
    ) -> None:
        self.model, self._learned_names, self._fixed_names = model, learned, tuple(parameters or ())
        self.fixed, self.learned = read_parameters(parameters), np.ones((1, len(learned)))
        self._functions = functions_of(model)
        try:
            scalar_loops = loops(self._functions, learned, self._fixed_names, False, False)
            first = scalar_loops.first(np.random.default_rng(0), self.p)
        except NumbaError as error:
            raise TypeError(
                "numba cannot compile the model's initial(rng, p). It may use only numbers, math, "
                f"NumPy and the parameters {[*learned, *self._fixed_names]}"
            ) from error
        self.size, self._vector = np.size(first), np.ndim(first) > 0
        self.state_names: tuple[Hashable, ...] = tuple(model.state_names or range(self.size))
        if len(self.state_names) != self.size:
            raise ValueError(f"state_names must have {self.size} entries, like the state")

    @property
    def p(self) -> tuple[Array, tuple[float | Array, ...]]:
        """The parameters, as the compiled loops take them."""
        return self.learned, self.fixed

    def loops(self, columns: int = 1) -> Loops:
        """Return the compiled loops for observations with this many columns."""
        names = self._learned_names, self._fixed_names
        return loops(self._functions, *names, self._vector, columns > 1)

    def has(self, name: str) -> bool:
        """Say whether the model has this optional function."""
        return getattr(self.model, name) is not None

    def require(self, purpose: str, *names: str) -> None:
        """Refuse a model that lacks one of these functions."""
        if missing := [name for name in names if not self.has(name)]:
            raise ValueError(f"{purpose} needs the model's {' and '.join(missing)}")

    def see(self, y: Array, u: Array | None, t: int) -> None:
        """Take note of the data at time ``t``, before that step."""
        if u is not None:
            raise ValueError("u is for a StateSpace: give a Model its inputs as parameters")

    def _run(
        self,
        name: str,
        shape: int | tuple[int, ...],
        *arguments: np.random.Generator | Array | int,
        columns: int = 1,
    ) -> Array:
        # Only two loops take an observation, so the others need not be compiled again for one.
        out = np.empty(shape)
        try:
            getattr(self.loops(columns), name)(out, *arguments, self.p)
        except NumbaError as error:
            names = [*self._learned_names, *self._fixed_names]
            raise TypeError(
                f"numba cannot compile the model's {name}: check its arguments against "
                f"bs.particle.Model, and its parameters against {names}"
            ) from error
        return out

    def initial(self, rng: np.random.Generator, count: int) -> Array:
        """Draw the first states."""
        return self._run("initial", (count, self.size), rng)

    def transition(self, rng: np.random.Generator, before: Array, t: int) -> Array:
        """Draw the states at time ``t``."""
        return self._run("transition", before.shape, rng, before, t)

    def observation(self, y: Array, particles: Array, t: int) -> Array:
        """Return log p(y[t] | x[t])."""
        return self._run("observation", len(particles), y, particles, t, columns=len(y))

    def predictive(self, y: Array, before: Array, t: int) -> Array:
        """Return log p(y[t] | x[t-1])."""
        return self._run("predictive", len(before), y, before, t, columns=len(y))

    def conditional(self, rng: np.random.Generator, y: Array, before: Array, t: int) -> Array:
        """Draw x[t] given x[t-1] and y[t]."""
        return self._run("conditional", before.shape, rng, y, before, t, columns=len(y))

    def initial_density(self, particles: Array) -> Array:
        """Return log p(x[0])."""
        return self._run("initial_density", len(particles), particles)

    def transition_density(self, targets: Array, before: Array, t: int) -> Array:
        """Return log p(x[t] = target | x[t-1]) as (target, particle)."""
        return self._run("transition_density", (len(targets), len(before)), targets, before, t)

    def emit(self, rng: np.random.Generator, particles: Array, t: int, columns: int) -> Array:
        """Draw an observation for each particle."""
        return self._run("emit", (len(particles), columns), rng, particles, t)
