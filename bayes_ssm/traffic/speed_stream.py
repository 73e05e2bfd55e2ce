"""The switching speed model's mixture Kalman filter, one observation at a time."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.intake import read_row
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.particle.mixture_speed import ALPHA, BETA, MEAN, VARIANCE, WEIGHT
from bayes_ssm.likelihoods.nonlinear.filtering.estimator import Values
from bayes_ssm.particle.cloud import Cloud, CollapseWarning
from bayes_ssm.particle.mixture_parts import mixture_quantile

from .speed_filter import ALPHAS, run_filter


class SpeedStream(Cloud):
    """α and β are particles, and the speed x is integrated out.

    Attributes
    ----------
    particles : array (particle, 3)
        The mean of x, α and β.
    variances : array
        Of x, in each particle.
    """

    def __init__(
        self,
        values: Values,
        particles: int,
        *,
        resampling: str = "systematic",
        threshold: float = 0.5,
        random_seed: RandomSeed = None,
    ) -> None:
        super().__init__(particles, resampling, threshold, random_seed)
        self._values, self._resampling = dict(values), resampling
        self.particles, self.variances = np.full((particles, 3), np.nan), np.full(particles, np.nan)
        self._cloud: Array | None = None

    def update(
        self, y: ArrayLike, X: ArrayLike | None = None, Z: ArrayLike | None = None
    ) -> "SpeedStream":
        """Take the next speed (NaN for a gap), and that time's covariates. Return the filter."""
        reading = read_row(y, "y")
        if len(reading) != 1:
            raise ValueError(f"y must be one speed at a time, not {len(reading)}")
        x, z = self._covariates(X, "X", "gamma"), self._covariates(Z, "Z", "delta")
        if x is not None:
            reading = reading - x @ self._values["gamma"]
        rows = 2 if self.steps else 1  # a first row stands for the time already seen
        record = np.tile(reading, (rows, 1))
        found = run_filter(
            self._values,
            record,
            self._count,
            self._rng,
            self._resampling,
            self._threshold,
            self._cloud,
        )
        if z is not None:
            self._values["Z"] = z[None]  # it acts on the next switch
        self._cloud = cloud = found.clouds[-1]
        self.particles, self.variances = cloud[:, [MEAN, ALPHA, BETA]], cloud[:, VARIANCE].copy()
        self.weights, self.ess = cloud[:, WEIGHT].copy(), float(found.ess[-1])
        self.log_likelihood += float(found.terms[-1])
        if self._first_collapse():
            self.collapsed_at = self.steps
            message = f"The weights collapsed at step {self.steps}. Is that speed an outlier?"
            warnings.warn(f"{message} If not, use more particles.", CollapseWarning, stacklevel=2)
        self.steps += 1
        return self

    def _covariates(self, given: ArrayLike | None, argument: str, name: str) -> Array | None:
        effects = self._values[name]
        if (given is None) != (effects is None):
            raise ValueError(f"{argument} and {name} must be given together")
        if given is None:
            return None
        row = read_row(given, argument, gaps=False)
        if len(row) != effects.shape[-1]:
            raise ValueError(f"{argument} must have {effects.shape[-1]} value(s), not {len(row)}")
        return row

    @property
    def probabilities(self) -> Array:
        """Of free flow, breakdown and recovery."""
        return self.weights @ (self.particles[:, [1]] == ALPHAS)

    def sd(self) -> Array:
        """Return the standard deviation of each state under the mixture."""
        return np.sqrt(super().sd() ** 2 + [self.weights @ self.variances, 0, 0])

    def quantile(self, q: ArrayLike) -> Array:
        """Return quantiles of each state under the mixture."""
        speed = mixture_quantile(q, self.weights, self.particles[:, :1], self.variances[:, None])
        return np.concatenate([speed, super().quantile(q)[..., 1:]], axis=-1)
