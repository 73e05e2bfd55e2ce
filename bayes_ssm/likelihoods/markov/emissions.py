"""What a hidden Markov model can emit. ``theta`` is the kernels' array (parameter, state)."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.intake import Series, refuse
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.markov import emissions


class Emission:
    """One family: its parameters' names, and all that differs between families."""

    kind: ClassVar[int]
    names: ClassVar[tuple[str, ...]]
    equation: ClassVar[str]

    def theta(self, parameters: Sequence[Variable], n: int) -> Variable:
        """Stack the parameters. A number serves all ``n`` states."""
        return pt.stack([x if x.ndim else pt.full((n,), x) for x in parameters])

    def split(self, theta: Array) -> list[Array]:
        """Undo ``theta``."""
        return list(theta)

    def check(self, y: Series, categories: float = np.inf) -> None:
        """Refuse values that no state could emit."""
        refuse(y, (y.values < 0) | (y.values % 1 > 0), "y", "a negative or fractional value")
        refuse(y, y.values >= categories, "y", f"a category above {categories - 1}")

    def moments(self, theta: Array) -> tuple[Array, Array]:
        """Return each state's mean and variance."""
        raise NotImplementedError

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """Return a value for each column."""
        raise NotImplementedError

    def symbolic_draw(self, theta: Variable, rng: Variable) -> tuple[Variable, Variable]:
        """Return the next generator and a value for each column."""
        raise NotImplementedError

    def estimate(self, y: Array, weights: Array, old: Array, free: Sequence[bool]) -> Array:
        """Return the best theta for weights (time, state) whose columns sum to 1."""
        raise NotImplementedError


class _Gaussian(Emission):
    kind, names, equation = emissions.GAUSSIAN, ("mu", "sigma"), "Normal(mu[s[t]], sigma[s[t]])"

    def check(self, y: Series, categories: float = np.inf) -> None:
        """Every finite value is possible."""

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return theta[0], theta[1] ** 2

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.normal(theta[0], theta[1])

    def symbolic_draw(self, theta: Variable, rng: Variable) -> tuple[Variable, Variable]:
        return pt.random.normal(theta[0], theta[1], rng=rng, return_next_rng=True)

    def estimate(self, y: Array, weights: Array, old: Array, free: Sequence[bool]) -> Array:
        mu = y @ weights if free[0] else old[0]
        variance = ((y[:, None] - mu) ** 2 * weights).sum(axis=0)
        return np.array([mu, np.sqrt(variance) if free[1] else old[1]])


class _Poisson(Emission):
    kind, names, equation = emissions.POISSON, ("rate",), "Poisson(rate[s[t]])"

    def moments(self, theta: Array) -> tuple[Array, Array]:
        return theta[0], theta[0]

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(theta[0]).astype(float)

    def symbolic_draw(self, theta: Variable, rng: Variable) -> tuple[Variable, Variable]:
        return pt.random.poisson(theta[0], rng=rng, return_next_rng=True)

    def estimate(self, y: Array, weights: Array, old: Array, free: Sequence[bool]) -> Array:
        return (y @ weights)[None] if free[0] else old


class _Categorical(Emission):
    kind, names = emissions.CATEGORICAL, ("probability",)
    equation = "Categorical(probability[s[t]])"

    def theta(self, parameters: Sequence[Variable], n: int) -> Variable:
        return parameters[0].T

    def split(self, theta: Array) -> list[Array]:
        return [theta.T]

    def moments(self, theta: Array) -> tuple[Array, Array]:
        codes = np.arange(len(theta))
        mean = codes @ theta
        return mean, ((codes[:, None] - mean) ** 2 * theta).sum(axis=0)

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        below = theta.cumsum(axis=0)
        return (below <= rng.random(theta.shape[1]) * below[-1]).sum(axis=0).astype(float)

    def symbolic_draw(self, theta: Variable, rng: Variable) -> tuple[Variable, Variable]:
        return pt.random.categorical((theta / theta.sum(axis=0)).T, rng=rng, return_next_rng=True)

    def estimate(self, y: Array, weights: Array, old: Array, free: Sequence[bool]) -> Array:
        shares = [np.bincount(y.astype(int), column, len(old)) for column in weights.T]
        return np.column_stack(shares) if free[0] else old


EMISSIONS = {"gaussian": _Gaussian(), "poisson": _Poisson(), "categorical": _Categorical()}


def read_emission(name: str) -> Emission:
    """Return the family with this name."""
    if not isinstance(name, str) or name not in EMISSIONS:
        raise ValueError(f"emission must be one of {list(EMISSIONS)}, not {name!r}")
    return EMISSIONS[name]
