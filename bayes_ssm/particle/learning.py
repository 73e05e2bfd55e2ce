"""Two ways to learn parameters online. Each particle carries its own values of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.likelihoods.nonlinear.filtering.compiled import jit, jit_checked, put
from bayes_ssm.likelihoods.nonlinear.filtering.dynamics import Dynamics
from bayes_ssm.likelihoods.nonlinear.filtering.model import Function


@dataclass(frozen=True)
class SufficientStatistics:
    """Particle learning (Carvalho et al. 2010): update statistics, then redraw the parameters.

    Parameters
    ----------
    names : sequence of str
        The learned parameters, each a number.
    initial : sequence of float
        The statistics before any data, which encode the prior.
    update : ``(s, before, x, y, t) -> s``
        The statistics after time t. At t = 0, ``before`` is ``x``; ``y`` is NaN in a gap.
    draw : ``(rng, s) -> values``
        A draw of the parameters given the statistics, in the order of ``names``.
    """

    names: Sequence[str]
    initial: Sequence[float]
    update: Function
    draw: Function

    def _learner(self, rng: np.random.Generator, count: int) -> "Learner":
        return _ParticleLearning(self, rng, count)


@dataclass(frozen=True)
class LiuWest:
    """Kernel moves (Liu and West 2001), for parameters with no sufficient statistics.

    Before each step the parameters shrink towards their mean and are jittered, which keeps their
    mean and covariance. That is an approximation, and its error grows over a long record.

    Parameters
    ----------
    priors : dict
        A scalar ``pm.Something.dist(...)`` for each learned parameter. Moves respect its range.
    discount : float
        Nearer 1 gives smaller moves.
    """

    priors: Mapping[str, pt.TensorVariable]
    discount: float = 0.98

    def __post_init__(self) -> None:
        if not 1 / 3 < self.discount <= 1:
            raise ValueError(f"discount must be above 1/3 and at most 1, not {self.discount}")
        for name, prior in self.priors.items():
            if getattr(prior, "owner", None) is None or prior.ndim:
                raise TypeError(f"priors[{name!r}] must be a scalar pm.Something.dist(...)")

    @property
    def names(self) -> tuple[str, ...]:
        """The learned parameters."""
        return tuple(self.priors)

    def _learner(self, rng: np.random.Generator, count: int) -> "Learner":
        return _KernelMoves(self, rng, count)


class Learner:
    """The parameters (particle, name) of a running filter. This one learns none."""

    values: Array = np.ones((1, 0))

    def move(self, rng: np.random.Generator, weights: Array) -> None:
        """Act before a step."""

    def select(self, ancestors: Indices) -> None:
        """Follow a resampling."""

    def update(
        self,
        rng: np.random.Generator,
        dynamics: Dynamics,
        before: Array,
        x: Array,
        y: Array,
        t: int,
    ) -> None:
        """Act after a step."""


@lru_cache(maxsize=32)
def _update_loop(update_one: Function, x_of: Function) -> Callable[..., None]:
    def update_all(s: Array, before: Array, x: Array, y: float | Array, t: int) -> None:
        for i in range(len(s)):
            put(s, i, update_one(s[i], x_of(before, i), x_of(x, i), y, t))

    return jit(update_all)


@lru_cache(maxsize=32)
def _draw_loop(draw_one: Function) -> Callable[..., None]:
    def draw_all(out: Array, rng: np.random.Generator, s: Array) -> None:
        for i in range(len(s)):
            put(out, i, draw_one(rng, s[i]))

    return jit(draw_all)


class _ParticleLearning(Learner):
    def __init__(self, given: SufficientStatistics, rng: np.random.Generator, count: int) -> None:
        self._given, self._s = given, np.tile(np.asarray(given.initial, float), (count, 1))
        self._update, self._draw = jit_checked(given.update), jit_checked(given.draw)
        self._replenish(rng)

    def _replenish(self, rng: np.random.Generator) -> None:
        self.values = np.empty((len(self._s), len(self._given.names)))
        _draw_loop(self._draw)(self.values, rng, self._s)

    def select(self, ancestors: Indices) -> None:
        self.values, self._s = self.values[ancestors], self._s[ancestors]

    def update(
        self,
        rng: np.random.Generator,
        dynamics: Dynamics,
        before: Array,
        x: Array,
        y: Array,
        t: int,
    ) -> None:
        update_all = _update_loop(self._update, dynamics.loops().state)
        update_all(self._s, before, x, y if len(y) > 1 else y[0], t)
        self._replenish(rng)


class _KernelMoves(Learner):
    def __init__(self, given: LiuWest, rng: np.random.Generator, count: int) -> None:
        self._shrink = (3 * given.discount - 1) / (2 * given.discount)
        free, draws, values = pt.dmatrix(), [], []
        for k, prior in enumerate(given.priors.values()):
            draw, value = change_dist_size(prior, count), free[:, k]
            transform = _default_transform(prior.owner.op, prior)
            if transform is not None:
                draw = transform.forward(draw, *prior.owner.inputs)
                value = transform.backward(value, *prior.owner.inputs)
            draws.append(draw)
            values.append(value)
        self._free = np.column_stack(pm.draw(draws, random_seed=rng, mode="FAST_COMPILE"))
        self._constrain = pm.compile([free], pt.stack(values, axis=1), mode="FAST_COMPILE")
        self.values = np.ascontiguousarray(self._constrain(self._free))

    def select(self, ancestors: Indices) -> None:
        self.values, self._free = self.values[ancestors], self._free[ancestors]

    def move(self, rng: np.random.Generator, weights: Array) -> None:
        centred = self._free - weights @ self._free
        root = np.linalg.qr(np.sqrt(weights)[:, None] * centred, mode="r")
        noise = rng.standard_normal((len(weights), len(root))) @ root
        self._free = (
            self._free - (1 - self._shrink) * centred + (1 - self._shrink**2) ** 0.5 * noise
        )
        self.values = np.ascontiguousarray(self._constrain(self._free))
