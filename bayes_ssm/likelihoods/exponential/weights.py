"""Importance weights for the paths of a working model (Durbin and Koopman 1997)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.moments import SMOOTHED
from bayes_ssm.runtime.memory import require_memory
from bayes_ssm.system import kalman

from .forecast import signal_paths
from .signals import log_densities
from .working_model import SignalProblem

# A Pareto tail cannot be fitted to fewer weights than this.
LEAST_WEIGHTS = 32
# Log-weights that span less than this differ by rounding alone.
_EQUAL = 1e-6


class Particles(NamedTuple):
    """Paths (particle, time, ...), of which the second half mirrors the first about the mode.

    The mean weight is an unbiased estimate of the exact likelihood over the approximate one.
    """

    states: Array
    signals: Array
    log_weights: Array

    @property
    def log_ratio(self) -> float:
        """The log of the mean weight."""
        return float(special.logsumexp(self.log_weights) - np.log(len(self.log_weights)))

    @property
    def standard_error(self) -> float:
        """That of ``log_ratio``, from the pairs, which are independent."""
        pairs = np.exp(self.log_weights - self.log_ratio).reshape(2, -1).mean(axis=0)
        return float(pairs.std(ddof=1) / np.sqrt(len(pairs)))


def draw_particles(problem: SignalProblem, count: int, rng: np.random.Generator) -> Particles:
    """Draw antithetic pairs from the working model at the mode, and weigh them."""
    system, u, y, mode, _ = problem.iterated()
    numbers = 2 * count * len(y) * (len(system.mean) + y.shape[1])
    require_memory(numbers, f"{count:,} paths of {len(y):,} times", "use fewer particles")
    states = kalman.state_draws(system, u, y, count // 2, rng)
    states = np.vstack([states, 2 * kalman.moments(system, u, y, SMOOTHED).mean - states])
    signals, terms = signal_paths(system, u, states), problem.terms(mode)
    # The working density is written about the mode, where nothing large has to cancel.
    change = np.where(np.isnan(y), 0.0, signals - mode)
    working = np.tensordot(change, np.nan_to_num(terms.score), 2)
    working -= 0.5 * np.einsum("kti,tij,ktj->k", change, terms.expected, change)
    exact = (log_densities(problem, signals) - terms.log_density.sum(axis=1)).sum(axis=1)
    return Particles(states, signals, exact - working)


def effective_size(log_weights: Array) -> float:
    """Return (Σ w)² / Σ w²."""
    return float(1 / (special.softmax(log_weights) ** 2).sum())


def pareto_k(log_weights: Array) -> float:
    """Return the shape of the weights' tail: -inf if it is flat, and NaN if they are too few."""
    from arviz_stats.base import array_stats

    if len(log_weights) < LEAST_WEIGHTS:
        return np.nan
    if np.ptp(np.sort(log_weights)[-5:]) < _EQUAL:
        return -np.inf
    with np.errstate(all="ignore"):
        k = float(array_stats.psislw(-log_weights)[1])
    return np.inf if np.isnan(k) else k


def resample(log_weights: Array, rng: np.random.Generator) -> NDArray[np.intp]:
    """Return systematically resampled positions, in order, so that a chain keeps its memory."""
    count = len(log_weights)
    targets = (np.arange(count) + rng.random()) / count
    return np.searchsorted(special.softmax(log_weights).cumsum(), targets).clip(max=count - 1)
