"""What defines a family."""

from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from bayes_ssm.aliases import Matrix
from bayes_ssm.kernels.arrays import Array, Mask

# The log-density, the score, the observed information and the expected information.
type Terms = tuple[float, float, float, float]


class Family:
    """The distribution of one observation given its signal η. Subclass it to add your own.

    The three static methods take numbers and are compiled by numba. The others take arrays that
    broadcast. ``known`` is the number of trials or the exposure, or 1; ``parameters[k]`` is the
    family's k-th parameter on the scale of ``unconstrain``. The density must be log-concave in η.

    Examples
    --------
    >>> class Exponential(Family):
    ...     name, link = "exponential", "log"
    ...
    ...     @staticmethod
    ...     def terms(y, eta, known, parameters):
    ...         ratio = y * np.exp(-eta)
    ...         return -eta - ratio, ratio - 1, ratio, 1.0
    ...
    ...     @staticmethod
    ...     def guess(y, known, parameters):
    ...         return np.log(y)
    ...
    ...     def moments(self, eta, known, parameters):
    ...         return np.exp(eta), np.exp(2 * eta)
    ...
    ...     def draw(self, rng, eta, known, parameters):
    ...         return rng.exponential(np.exp(eta))
    """

    name: ClassVar[str]
    link: ClassVar[str]
    known: ClassVar[str | None] = None  # "trials" or "exposure"
    parameter: ClassVar[str | None] = None  # its keyword in bs.ExponentialFamily

    @staticmethod
    def terms(y: float, eta: float, known: float, parameters: Array) -> Terms:
        """Return log p less ``constant``, the score, and the observed and expected information."""
        raise NotImplementedError

    @staticmethod
    def constant(y: float, known: float, parameters: Array) -> float:
        """Return the part of the log-density that does not depend on η."""
        return 0.0

    @staticmethod
    def guess(y: float, known: float, parameters: Array) -> float:
        """Return a finite η that suits this observation alone."""
        raise NotImplementedError

    def moments(self, eta: Array, known: Array, parameters: Array) -> tuple[Array, Array]:
        """Return the mean and the variance."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, parameters: Array) -> Array:
        """Return random observations."""
        raise NotImplementedError

    def faults(self, y: Array, known: Array, count: int) -> dict[str, Mask]:
        """Mark the observations that are impossible, by reason. ``count`` parameters are given."""
        return {}

    def unconstrain(self, value: Matrix) -> pt.TensorVariable:
        """Turn the user's parameter into a variable (series or 1, parameter): here, its log."""
        return pt.log(pt.atleast_1d(value))[:, None]

    def signals(self, columns: int) -> int:
        """Return the number of signals for data with this many columns."""
        return columns

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"{self.name} ({self.link} link)"


def count_faults(y: Array) -> dict[str, Mask]:
    """Mark what is not a count."""
    return {"a negative count": y < 0, "a fractional count": y % 1 > 0}
