"""The smoothers of Wagenpfeil (1995) for one numeric exponential-family system.

Each ends in a linear Gaussian working model, which the Kalman recursions then filter and smooth.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bayes_ssm.intake.matrices import Tensor
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.exponential.laplace import laplace_log_density
from bayes_ssm.kernels.exponential.linearise import first_guess, linearise
from bayes_ssm.kernels.exponential.mode import FOUND, NO_DENSITY, posterior_mode
from bayes_ssm.kernels.exponential.working import Observations, Terms
from bayes_ssm.kernels.gaussian.moments import FILTERED, PREDICTED, SMOOTHED
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.system import kalman

from .families.base import Family
from .families.compiled import address


class NoModeError(ValueError):
    """The states have no posterior mode, or a smoother did not reach it."""


class SignalSystem(NamedTuple):
    """What defines a record's distribution: PyTensor variables in a graph, arrays for one draw."""

    system: System
    u: Any
    parameters: Any  # (series or 1, parameter), unconstrained
    known: Any  # (time or 1, column)

    @classmethod
    def of(cls, values: Iterable[Tensor]) -> "SignalSystem":
        """Group the flat list that ``flat`` gives."""
        *arrays, u, parameters, known = values
        return cls(System(*arrays), u, parameters, known)

    def flat(self) -> list[Tensor]:
        """Return every array in one list."""
        return [*self.system, self.u, self.parameters, self.known]

    def arguments(self, y: Tensor) -> list[Tensor]:
        """Return the arrays in the order that the Laplace kernels take."""
        return [*self.system.around(self.u, self.parameters, y, self.known)]


class Working(NamedTuple):
    """A Gaussian model of working observations, made by linearising the family at ``signal``."""

    system: System
    u: Array
    y: Array
    signal: Array
    iterations: int

    def moments(self, given: int = SMOOTHED) -> tuple[Array, Array]:
        """Return the mean and the variance of each signal."""
        out = kalman.moments(self.system, self.u, self.y, given, readout=self.system.C)
        return out.readout_mean + kalman.output_drift(self.system, self.u), out.readout_variance

    def signal_cov(self) -> Array:
        """Return Cov(η[t] | y) as (time, signal, signal), with zeros in the gaps."""
        _, derivatives = kalman.gradient(self.system, self.u, self.y, "R", "y")
        r, R, seen = derivatives.y, self.system.R, ~np.isnan(self.y)
        N = r[:, :, None] * r[:, None, :] - 2 * derivatives.R
        return (R - R @ N @ R) * (seen[:, :, None] & seen[:, None, :])


class SignalProblem(NamedTuple):
    """A record (time, column), its family, and numbers for everything else."""

    family: Family
    parts: SignalSystem
    y: Array

    @property
    def observations(self) -> Observations:
        """The data as the kernels take them."""
        return Observations(self.y, self.parts.known, self.parts.parameters, address(self.family))

    def log_likelihood(self) -> float:
        """Return the approximate log-likelihood, or -inf."""
        arguments: list[Any] = [*self.parts.arguments(self.y), address(self.family), 0]
        return float(laplace_log_density(*arguments)[0][0])

    def terms(self, signal: Array) -> Terms:
        """Return the family's log-density and its derivatives at ``signal``."""
        return linearise(self.parts.system, self.observations, signal)[0]

    def working(self, signal: Array, iterations: int = 1) -> Working:
        """Return the model of one scoring step from ``signal`` (the paper's WKFS)."""
        _, y, R = linearise(self.parts.system, self.observations, signal)
        return Working(self.parts.system._replace(R=R), self.parts.u, y, signal, iterations)

    def iterated(self) -> Working:
        """Return the working model at the posterior mode (IWKFS)."""
        system, u = self.parts[:2]
        arguments: list[Any] = [*self.parts.arguments(self.y), address(self.family)]
        signal, y, R, report = posterior_mode(*arguments)
        if report[0] == NO_DENSITY:
            raise NoModeError("the states have no density, or the signal overflows, in this draw")
        if report[0] != FOUND:
            raise NoModeError(
                f"the states reached no posterior mode in {report[1]:.0f} steps. From a diffuse "
                "start there is none if the data are all zeros or all successes, overall or in one "
                "season, category or level of a regressor: give initial_mean and initial_cov"
            )
        return Working(system._replace(R=R), u, y, signal, int(report[1]))

    def one_pass(self) -> Working:
        """Return the working model that is linearised at each one-step prediction (GKFS)."""
        return self._causal(PREDICTED)

    def filtering(self) -> Working:
        """Return the working model that is linearised at each filtered mode."""
        return self._causal(FILTERED)

    def _causal(self, given: int) -> Working:
        """Linearise each step at an estimate that uses no later data.

        Whole passes are repeated until nothing changes, which gives what stepping through time
        would, and lets the one filter handle a diffuse start. While a prediction is diffuse, the
        observation alone places the linearisation.
        """
        guess = first_guess(self.observations, self.parts.system.C.shape[1])
        working = self.working(guess)
        proper = (working.moments(PREDICTED)[1] < np.inf) & ~np.isnan(working.y)
        for iteration in range(2, len(self.y) + 200):
            change = np.where(proper, working.moments(given)[0] - working.signal, 0.0)
            before, working = working, self.working(working.signal + change.clip(-1, 1), iteration)
            # In the Gaussian family the signal has units, but moves no working observation.
            scale = np.sqrt(np.diagonal(working.system.R, axis1=1, axis2=2))
            moved = np.where(proper, abs(working.y - before.y) / scale, 0.0)
            if abs(change).max() < 1e-10 or (
                moved.max() < 1e-10 and np.array_equal(working.system.R, before.system.R)
            ):
                return working
        raise NoModeError("the one-pass filter diverged: use the iterated smoother")
