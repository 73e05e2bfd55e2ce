"""Weighted particles, and the estimates that they give."""

import warnings
from collections.abc import Hashable
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.intake import read_count
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.particle.weights import SCHEMES, resample, reweight
from bayes_ssm.runtime.memory import require_particles


class CollapseWarning(RuntimeWarning):
    """Nearly all the weight fell on a few particles, so the estimates cannot be trusted."""


class CloudOptions(TypedDict, total=False):
    """The keywords that every particle filter takes."""

    resampling: str
    threshold: float
    random_seed: RandomSeed


class Cloud:
    """What every particle filter keeps between observations.

    Attributes
    ----------
    particles : array (particle, state)
    weights : array
        They sum to 1.
    ess : float
        The effective sample size, 1 / Σ w², just after the last weighing.
    log_likelihood : float
        The log of an unbiased estimate of p(y so far).
    steps : int
        The number of times seen.
    """

    particles: Array

    def __init__(
        self, count: int, resampling: str, threshold: float, random_seed: RandomSeed
    ) -> None:
        if resampling not in SCHEMES:
            raise ValueError(f"resampling must be one of {list(SCHEMES)}, not {resampling!r}")
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold is a share of the particles, from 0 to 1, not {threshold}")
        self._count, self._scheme = read_count(count, "particles"), SCHEMES.index(resampling)
        require_particles(count, 8)
        self._threshold, self._rng = threshold, np.random.default_rng(random_seed)
        self.log_likelihood, self.steps, self.ess = 0.0, 0, float(count)
        self.collapsed_at: int | None = None
        self._equalise()

    def _equalise(self) -> None:
        self.weights = np.full(self._count, 1 / self._count)
        self._log_weights, self._due = np.full(self._count, -np.log(self._count)), False

    def _weigh(self, increments: Array, label: Hashable) -> None:
        self.weights = self.weights.copy()  # the user may hold the last ones
        term, self.ess = reweight(self._log_weights, self.weights, increments)
        self.log_likelihood += term
        self._due = self._threshold == 1 or self.ess < self._threshold * self._count
        if self._first_collapse():
            self.collapsed_at = self.steps
            when = f"step {self.steps}"
            if label not in (None, self.steps):
                when += f" ({label})"
            warnings.warn(
                f"The weights collapsed at {when}: the effective sample size is {self.ess:.1f} of "
                f"{self._count}. Use more particles or an adapted filter, or look for an outlier.",
                CollapseWarning,
                stacklevel=4,
            )

    def _first_collapse(self) -> bool:
        return self.collapsed_at is None and self.ess < min(2 + self._count / 500, self._count / 2)

    def _ancestors(self) -> Indices | None:
        """Resample if that is due, and return each new particle's parent."""
        if not self._due:
            return None
        ancestors = np.empty(self._count, np.int64)
        uniforms = self._rng.random(1 if SCHEMES[self._scheme] == "systematic" else self._count + 1)
        resample(ancestors, self.weights, uniforms, self._scheme)
        self._equalise()
        return ancestors

    def mean(self) -> Array:
        """Return Σ w x."""
        return self.weights @ self.particles

    def sd(self) -> Array:
        """Return the standard deviation of each state."""
        return np.sqrt(self.weights @ (self.particles - self.mean()) ** 2)

    def quantile(self, q: ArrayLike) -> Array:
        """Return quantiles of each state."""
        q = np.asarray(q)
        return np.quantile(self.particles, q, axis=0, weights=self.weights, method="inverted_cdf")

    def map(self) -> Array:
        """Return the most probable particle: the one with the most weight around it.

        The largest weight alone marks the peak of the likelihood, and after an adapted step all
        weights are equal. So candidates are ranked by a Gaussian kernel estimate of the density.
        """
        size, sd = self.particles.shape[1], self.sd()
        scaled = (self.particles - self.mean()) / np.where(sd > 0, sd, 1.0)
        scaled *= (self.weights @ self.weights) ** (-1 / (size + 4))  # Scott's rule
        picks = np.searchsorted(self.weights.cumsum(), (np.arange(50) + 0.5) / 50)
        squares = (scaled**2).sum(axis=1)
        distances = squares[picks, None] + squares - 2 * scaled[picks] @ scaled.T
        return self.particles[picks[np.argmax(np.exp(-distances / 2) @ self.weights)]]

    def robust_mean(self, window: float = 1.0) -> Array:
        """Return the mean of the particles within ``window`` sds of the MAP, in every state."""
        if not window >= 0:
            raise ValueError(f"window must be a number of sds, not {window!r}")
        near = (abs(self.particles - self.map()) <= window * self.sd()).all(axis=1)
        return np.average(self.particles[near], axis=0, weights=self.weights[near])
