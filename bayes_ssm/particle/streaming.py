"""The bootstrap and the resample-propagate filters, one observation at a time."""

from collections.abc import Hashable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.intake import read_row
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.likelihoods.nonlinear.filtering.model import METHODS, Model
from bayes_ssm.runtime.memory import require_particles
from bayes_ssm.system.statespace import StateSpace

from .cloud import Cloud, CloudOptions
from .learning import Learner, LiuWest, SufficientStatistics
from .linear import dynamics_of


class MethodOptions(CloudOptions, total=False):
    """The keywords of ``Filter`` that say how to filter."""

    method: str
    learn: SufficientStatistics | LiuWest | None


class FilterOptions(MethodOptions, total=False):
    """All the keywords of ``Filter``."""

    parameters: Mapping[str, ArrayLike] | None


class Filter(Cloud):
    """A particle filter that takes one observation at a time, in constant memory.

    Parameters
    ----------
    model : Model or StateSpace
    particles : int
    method : {"bootstrap", "adapted"}
        Propagate blindly and then weigh; or weigh by the predictive density, resample, and
        propagate given the observation, which wastes fewer particles on an outlier.
    parameters : dict, optional
        The fixed parameters and covariates that the model's functions find in ``p``.
    learn : SufficientStatistics or LiuWest, optional
        Further parameters, to be learned as the data arrive.
    resampling : {"systematic", "stratified", "multinomial"}
    threshold : float
        Resample when the effective sample size falls below this share: 0 never, 1 always.
    """

    def __init__(
        self,
        model: Model | StateSpace,
        particles: int = 1000,
        *,
        method: str = "bootstrap",
        parameters: Mapping[str, ArrayLike] | None = None,
        learn: SufficientStatistics | LiuWest | None = None,
        resampling: str = "systematic",
        threshold: float = 0.5,
        random_seed: RandomSeed = None,
    ) -> None:
        super().__init__(particles, resampling, threshold, random_seed)
        if method not in METHODS:
            raise ValueError(f"method must be one of {list(METHODS)}, not {method!r}")
        if not isinstance(learn, SufficientStatistics | LiuWest | None):
            raise TypeError(f"learn must be SufficientStatistics or LiuWest, not {learn!r}")
        self._adapted = method == "adapted"
        self._names = tuple(learn.names) if learn else ()
        self._dynamics = dynamics_of(model, parameters, self._names)
        if self._adapted:
            self._dynamics.require("the adapted filter", "predictive", "conditional")
        require_particles(particles, 5 + 3 * (self._dynamics.size + len(self._names)))
        self._learner = learn._learner(self._rng, particles) if learn else Learner()
        self.particles = np.full((particles, self._dynamics.size), np.nan)
        self._parents: Indices | None = None

    @property
    def parameters(self) -> dict[str, Array]:
        """Each particle's value of the learned parameters."""
        return dict(zip(self._names, self._learner.values.T, strict=True))

    def update(self, y: ArrayLike, u: ArrayLike | None = None) -> "Filter":
        """Take the next observation (NaN for a gap), and any input. Return the filter."""
        self._step(read_row(y, "y"), None if u is None else read_row(u, "u", gaps=False), None)
        return self

    def _step(self, y: Array, u: Array | None, label: Hashable) -> None:
        model, learner, rng, t = self._dynamics, self._learner, self._rng, self.steps
        model.see(y, u, t)
        seen = not np.isnan(y).all()
        if self._adapted and seen and (t > 0 or model.adapts_first):
            self._move_parameters()
            self._weigh(model.predictive(y, self.particles, t), label)
            before = self._resampled()
            self.particles = model.conditional(rng, y, before, t)
        else:
            before = self._resampled()
            self._move_parameters()
            if t == 0:
                self.particles = model.initial(rng, len(before))
            else:
                self.particles = model.transition(rng, before, t)
            if seen:
                self._weigh(model.observation(y, self.particles, t), label)
            else:
                self.ess = 1 / float(self.weights @ self.weights)
        learner.update(rng, model, before if t else self.particles, self.particles, y, t)
        self.steps += 1

    def _move_parameters(self) -> None:
        if self.steps:
            self._learner.move(self._rng, self.weights)
        self._dynamics.learned = self._learner.values

    def _resampled(self) -> Array:
        self._parents = self._ancestors()
        if self._parents is None:
            return self.particles
        self._learner.select(self._parents)
        self._dynamics.learned = self._learner.values
        return self.particles.take(self._parents, axis=0)
