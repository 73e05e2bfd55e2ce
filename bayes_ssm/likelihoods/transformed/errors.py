"""A normal signal plus a normal or Student-t error: the sum's density, draws and quadrature."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, roots_hermitenorm, roots_legendre, stdtrit

from bayes_ssm.kernels.arrays import Array

# After a transform, Student-t errors may leave y no mean. The moments then omit this share of them.
_TRIMMED = 0.001
_NODES = 24


@cache
def _normal_rule() -> tuple[Array, Array]:
    nodes, weights = roots_hermitenorm(_NODES)
    return nodes, weights / weights.sum()


@cache
def _trimmed_rule() -> tuple[Array, Array]:
    """Return probabilities and their weights. A quantile is smooth in the normal score."""
    nodes, weights = roots_legendre(_NODES)
    scores = ndtri(1 - _TRIMMED / 2) * nodes
    weights = weights * np.exp(-(scores**2) / 2)
    return ndtr(scores), weights / weights.sum()


class Prediction(NamedTuple):
    """z[t] = Normal(mean[t], variance[t]) + scale · error, with nu degrees of freedom or inf."""

    mean: Array
    variance: Array
    scale: float
    nu: float

    @property
    def sd(self) -> Array:
        """The sd of z."""
        spread = 1 / (1 - 2 / self.nu) if self.nu > 2 else np.inf
        return np.sqrt(self.variance + spread * self.scale**2)

    def errors(self, rng: np.random.Generator) -> Array:
        """Return a draw of each time's scaled error."""
        size = len(self.mean)
        is_normal = self.nu == np.inf
        return self.scale * (
            rng.standard_normal(size) if is_normal else rng.standard_t(self.nu, size)
        )

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a draw of each z[t] by itself."""
        signal = self.mean + np.sqrt(self.variance) * rng.standard_normal(len(self.mean))
        return signal + self.errors(rng)

    def log_density(self, z: Array) -> Array:
        """Return log p(z[t]). The weight is integrated out by the trapezoid rule in its log."""
        squares, logs, log_prior = (z - self.mean)[:, None] ** 2, np.zeros(1), np.zeros(1)
        if self.nu < np.inf:
            # The grid covers the prior, and the weight that would explain the largest error.
            largest = np.nanmax(squares, initial=0) / self.scale**2
            reach = 8 / np.sqrt(self.nu)
            lowest = -np.log1p(largest / self.nu) - reach - 24 / self.nu
            logs = np.arange(lowest, np.log1p(reach + 40 / self.nu), 0.9 / np.sqrt(self.nu + 1))
            log_prior = self.nu / 2 * (logs - np.exp(logs))
            log_prior -= logsumexp(log_prior)
        variances = self.variance[:, None] + self.scale**2 * np.exp(-logs)
        terms = log_prior - 0.5 * (np.log(2 * np.pi * variances) + squares / variances)
        peak = terms.max(axis=1)
        return peak + np.log(np.exp(terms - peak[:, None]).sum(axis=1))

    def quadrature(self) -> tuple[Array, Array]:
        """Return values of z (time, node), and weights that average a function over them."""
        nodes, weights = _normal_rule()
        if self.nu == np.inf:
            return self.mean[:, None] + self.sd[:, None] * nodes, weights
        probabilities, shares = _trimmed_rule()
        signal = self.mean[:, None] + np.sqrt(self.variance)[:, None] * nodes
        values = signal[:, :, None] + self.scale * stdtrit(self.nu, probabilities)
        return values.reshape(len(signal), -1), np.outer(weights, shares).ravel()
