"""Speed at one sensor, switching between free flow, breakdown and recovery (Sokolov 2025)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import RandomSeed, Record
from bayes_ssm.intake import Series, read_count, read_regressors, read_series
from bayes_ssm.intake.matrices import read_matrix
from bayes_ssm.likelihoods.nonlinear.filtering.estimator import Values
from bayes_ssm.particle.cloud import CloudOptions
from bayes_ssm.particle.mixture import summarise_regimes
from bayes_ssm.particle.mixture_parts import read_probabilities
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import stamped

from .flow import read_positive
from .speed_filter import REGIMES, SpeedEstimator, draw_ahead
from .speed_stream import SpeedStream


@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchingSpeed:
    """The speed x, in the regime α = 0 (free flow), -1 (breakdown) or 1 (recovery)::

        y[t]   = x[t] + X[t] gamma + sigma_obs e[t]
        x[t+1] = F x[t] + (1 - F) mu + α[t] β[t] + sigma_speed v[t]
        β[t+1] = max(0, β[t] + sigma_rate w[t])
        P(α[t+1] = j | α[t] = i) ∝ transition[i, j] exp(Z[t] delta[j])

    F is ``persistence`` if α[t+1] = 0, and otherwise 1. The first regimes are equally likely.

    Parameters
    ----------
    mu, persistence, sigma_speed, sigma_rate, sigma_obs : float
    transition : array (3, 3)
        In the order free flow, breakdown, recovery.
    initial_mean, initial_sd : float
        Of the first speed. The mean defaults to ``mu``.
    rate_mean, rate_sd : float
        Of the first β, before it is cut at 0.
    gamma : array (columns of X,), optional
    delta : array (2, columns of Z), optional
        The effects on the log odds of breakdown and of recovery, against free flow.
    """

    mu: float
    persistence: float
    sigma_speed: float
    sigma_rate: float
    sigma_obs: float
    transition: ArrayLike
    initial_sd: float
    rate_mean: float
    rate_sd: float = 0.0
    initial_mean: float | None = None
    gamma: ArrayLike | None = None
    delta: ArrayLike | None = None

    def __post_init__(self) -> None:
        read = dict(vars(self))
        read["initial_mean"] = self.mu if self.initial_mean is None else self.initial_mean
        for name, value in read.items():
            if name == "transition":
                read[name] = read_probabilities(value, name, (3, 3))
            elif name in ("gamma", "delta"):
                read[name] = None if value is None else np.atleast_1d(read_matrix(value, name))
            else:
                read[name] = read_positive(value, name, zero=True)
        if np.shape(read["delta"]) == (2,):
            read["delta"] = read["delta"][:, None]
        for name, value in read.items():
            object.__setattr__(self, name, value)
        if self.persistence > 1:
            raise ValueError(f"persistence must lie between 0 and 1, not {self.persistence}")

    def _values(self, like: Series, X: Record | None, Z: Record | None) -> Values:
        values = dict(vars(self))
        for argument, data, name, rows in (("X", X, "gamma", ()), ("Z", Z, "delta", (2,))):
            if (data is None) != (values[name] is None):
                raise ValueError(f"{argument} and {name} must be given together")
            if data is not None:
                values[argument] = read_regressors(data, argument, like=like).values
                shape, found = (*rows, values[argument].shape[1]), values[name].shape
                if found != shape:
                    raise ValueError(f"{name} must have the shape {shape}, not {found}")
        return values

    def simulate(
        self,
        steps: int,
        X: Record | None = None,
        Z: Record | None = None,
        random_seed: RandomSeed = None,
    ) -> xr.Dataset:
        """Return one draw of ``y`` and of the ``states``: the speed x, regime α and rate β."""
        values = self._values(read_series(np.zeros(read_count(steps, "steps")), "y"), X, Z)
        rng = np.random.default_rng(random_seed)
        y, states = draw_ahead(values, 0, steps, np.zeros((1, 3)), rng)
        variables = {"y": ("time", y[:, 0]), "states": (("time", "state"), states[:, 0])}
        coords = {"time": range(steps), "state": list(SpeedEstimator.state_names)}
        return stamped(xr.Dataset(variables, coords))

    def stream(self, particles: int = 1000, **options: Unpack[CloudOptions]) -> SpeedStream:
        """Return the filter, whose ``update(y, X, Z)`` takes one time's values.

        ``options`` are ``resampling``, ``threshold`` and ``random_seed``.
        """
        return SpeedStream(vars(self), particles, **options)

    def filter(
        self,
        y: Record,
        X: Record | None = None,
        Z: Record | None = None,
        *,
        particles: int = 1000,
        quantiles: Sequence[float] = (),
        progressbar: bool = True,
        **options: Unpack[CloudOptions],
    ) -> xr.Dataset:
        """Run the mixture Kalman filter, exactly as feeding ``y`` to ``stream`` would.

        Returns
        -------
        Dataset
            As from ``bs.particle.mixture_filter``, for the states speed, regime and rate.
        """
        series, running = read_series(y, "y"), self.stream(particles, **options)
        values = self._values(series, X, Z)

        def steps() -> Iterator[None]:
            with progress("Filtering", len(series), progressbar) as advance:
                for t, row in enumerate(series.values):
                    x = None if X is None else values["X"][t]
                    z = None if Z is None else values["Z"][t]
                    running.update(row, x, z)
                    advance()
                    yield

        names = SpeedEstimator.state_names
        return summarise_regimes(
            running, lambda: running.probabilities, steps(), series, names, REGIMES, quantiles
        )
