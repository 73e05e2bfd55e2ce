"""The mixture Kalman filter (Chen and Liu 2000): regimes as particles, states integrated out."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import RandomSeed, Record
from bayes_ssm.intake import Series, read_row, read_series
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.particle.mixture import branch, pick_each
from bayes_ssm.runtime.memory import require_particles
from bayes_ssm.system.statespace import StateSpace

from .cloud import Cloud, CloudOptions
from .mixture_parts import Regimes, mixture_quantile, read_probabilities, read_transition
from .whole_record import Measures, run, summarise


class _MixtureOptions(CloudOptions, total=False):
    initial: ArrayLike | None


class MixtureFilter(Cloud):
    """Filter a system that switches between linear Gaussian regimes, one observation at a time.

    The regime at time t gives the step from x[t-1] to x[t], and y[t]. Each particle holds a regime
    and the Gaussian for x given its history of regimes. A step tries every regime on every
    particle, resamples by the predictive density, and draws the regime given the observation.

    Parameters
    ----------
    regimes : list or dict of StateSpace
        Of the same sizes, with proper first states and no S. A dict names them.
    transition : array (regime, regime) or (time, regime, regime)
        Row i of ``transition[t]`` holds the probabilities at time t + 1 after regime i at time t.
    initial : array, optional
        The probabilities at the first time. By default they are equal.
    particles, resampling, threshold, random_seed
        As for ``Filter``.

    Attributes
    ----------
    particles, covariances, regimes : array
        Each particle's mean and covariance of x, and the position of its regime.
    probabilities : array
        Of each regime, given the observations so far.
    """

    def __init__(
        self,
        regimes: Sequence[StateSpace] | Mapping[str, StateSpace],
        transition: ArrayLike,
        particles: int = 1000,
        *,
        initial: ArrayLike | None = None,
        resampling: str = "systematic",
        threshold: float = 0.5,
        random_seed: RandomSeed = None,
    ) -> None:
        super().__init__(particles, resampling, threshold, random_seed)
        self._systems = Regimes(regimes)
        count, n = len(self._systems.names), len(self._systems.state_names)
        require_particles(particles, 2 * (n + 1) ** 2)
        self._transition = read_transition(transition, count)
        first = np.full(count, 1 / count) if initial is None else initial
        self.probabilities = read_probabilities(first, "initial", (count,))
        self.particles, self.covariances = np.zeros((particles, n)), np.zeros((particles, n, n))
        self.regimes, self._input = np.zeros(particles, np.int64), np.empty(0)

    def update(
        self, y: ArrayLike, u: ArrayLike | None = None, transition: ArrayLike | None = None
    ) -> "MixtureFilter":
        """Take the next observation (NaN for a gap), and any input. Return the filter.

        A ``transition`` given here replaces the filter's own for the step into this time.
        """
        if transition is not None:
            transition = read_probabilities(transition, "transition", self._transition.shape[1:])
        inputs = None if u is None else read_row(u, "u", gaps=False)
        self._step(read_row(y, "y"), inputs, None, transition)
        return self

    def _step(
        self, y: Array, u: Array | None, label: Hashable, transition: Array | None = None
    ) -> None:
        t, u = self.steps, np.empty(0) if u is None else u
        matrices = self._systems.at(t, y, u, self._input)
        if t == 0:
            chances = np.tile(self.probabilities, (self._count, 1))
        else:
            if transition is None:
                if 1 < len(self._transition) < t:
                    raise ValueError(f"transition varies in time, and ends before step {t}")
                transition = self._transition[min(t, len(self._transition)) - 1]
            chances = transition.take(self.regimes, axis=0)
        means, covs, increments, valid = branch(
            self.particles, self.covariances, chances, *matrices
        )
        if not valid:
            raise ValueError(f"y has no density at step {t}: a regime makes its variance singular")
        self._weigh(increments, label)
        self.probabilities = self.weights @ chances
        parents = self._ancestors()
        parents = np.arange(self._count) if parents is None else parents
        self.regimes = np.empty(self._count, np.int64)
        pick_each(self.regimes, chances, parents, self._rng.random(self._count))
        self.particles, self.covariances = means[parents, self.regimes], covs[parents, self.regimes]
        self._input, self.steps = u, t + 1

    def _variances(self) -> Array:
        return np.diagonal(self.covariances, axis1=1, axis2=2).clip(0)

    def sd(self) -> Array:
        """Return the standard deviation of each state under the mixture."""
        return np.sqrt(super().sd() ** 2 + self.weights @ self._variances())

    def quantile(self, q: ArrayLike) -> Array:
        """Return quantiles of each state under the mixture."""
        return mixture_quantile(q, self.weights, self.particles, self._variances())


def mixture_filter(
    regimes: Sequence[StateSpace] | Mapping[str, StateSpace],
    transition: ArrayLike,
    y: Record,
    u: Record | None = None,
    *,
    particles: int = 1000,
    quantiles: Sequence[float] = (),
    progressbar: bool = True,
    **options: Unpack[_MixtureOptions],
) -> xr.Dataset:
    """Filter a record, exactly as feeding it to a ``MixtureFilter`` with these ``options`` would.

    Returns
    -------
    Dataset
        As from ``filter``, with ``regime_probability`` (time, regime).
    """
    series, running = read_series(y, "y"), MixtureFilter(regimes, transition, particles, **options)
    length = len(running._transition)
    if length not in (1, len(series) - 1, len(series)):
        raise ValueError(f"transition varies over {length} times, but y has {len(series)}")
    steps, systems = run(running._step, series, u, progressbar), running._systems
    states, names = systems.state_names, systems.names
    return summarise_regimes(
        running, lambda: running.probabilities, steps, series, states, names, quantiles
    )


def summarise_regimes(
    running: Cloud,
    probabilities: Callable[[], Array],
    steps: Iterator[None],
    series: Series,
    states: Sequence[Hashable],
    regimes: Sequence[Hashable],
    quantiles: Sequence[float],
) -> xr.Dataset:
    """Record a mixture filter's estimates, with its regimes' probabilities, after each step."""
    coords = {"state": list(states), "regime": list(regimes)}
    extra: Measures = {"regime_probability": (("regime",), probabilities)}
    if len(quantiles):
        coords["quantile"] = list(quantiles)
        extra["state_quantile"] = ("quantile", "state"), lambda: running.quantile(quantiles)
    return summarise(running, steps, series, coords, extra)
