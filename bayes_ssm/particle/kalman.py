"""The exact filter of a linear Gaussian system, one observation at a time."""

import numpy as np
from numpy.typing import ArrayLike

from bayes_ssm.intake import read_row
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.gaussian.moments import FILTERED
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.system import kalman
from bayes_ssm.system.statespace import StateSpace


class KalmanFilter:
    """What ``StateSpace.filter`` gives, as the data arrive and in constant memory.

    Observations are kept only until they have resolved a diffuse start.

    Attributes
    ----------
    log_likelihood : float
    steps : int
    """

    def __init__(self, system: StateSpace) -> None:
        if not isinstance(system, StateSpace):
            raise TypeError(f"system must be a bs.StateSpace, not {type(system).__name__}")
        self._system = self._start = system._numeric()
        self._pending: list[tuple[Array, Array]] = []
        self.log_likelihood, self._settled, self.steps = 0.0, 0.0, 0
        n = len(self._system.mean)
        self._mean, self._cov = np.full(n, np.nan), np.full((n, n), np.nan)

    def update(self, y: ArrayLike, u: ArrayLike | None = None) -> "KalmanFilter":
        """Take the next observation (NaN for a gap) and its input. Return the filter."""
        y = read_row(y, "y")
        u = np.empty(0) if u is None else read_row(u, "u", gaps=False)
        sizes, found = self._system.D.shape[1:], (len(y), len(u))
        if found != sizes:
            raise ValueError(f"y and u must have {sizes} entries, not {found}")
        if any(1 < len(matrix) <= self.steps for matrix in self._system.timed):
            raise ValueError(f"the matrices that vary in time end before step {self.steps}")
        pending = [*self._pending, (y, u)]
        # One more time, with nothing observed, gives the prediction to carry on from.
        times = np.r_[self.steps + 1 - len(pending) : self.steps + 1, self.steps]
        system = self._system_at(times)
        outputs = np.array([row for row, _ in pending] + [np.full_like(y, np.nan)])
        inputs = np.array([row for _, row in pending] + [u])
        now = kalman.moments(system, inputs, outputs, FILTERED, covariances=True, last=2)
        self._mean, self._cov = now.mean[0], now.cov[0]
        self.log_likelihood = self._settled + kalman.log_likelihood(system, inputs, outputs)
        self._pending, self.steps = pending, self.steps + 1
        if np.isfinite(now.variance[1]).all():
            self._start = kalman.window(system, 0, 1, now.mean[1], now.cov[1])
            self._pending, self._settled = [], self.log_likelihood
        return self

    def _system_at(self, times: Indices) -> System:
        """Return the matrices at these times, with the state at the first of them."""

        def at_times(matrix: Array) -> Array:
            return matrix if len(matrix) == 1 else matrix[times]

        start = self._start
        return self._system.map_timed(at_times)._replace(
            mean=start.mean, cov=start.cov, diffuse=start.diffuse, stationary=start.stationary
        )

    def mean(self) -> Array:
        """Return the mean of the present state."""
        return self._mean.copy()

    def cov(self) -> Array:
        """Return its covariance."""
        return self._cov.copy()

    def sd(self) -> Array:
        """Return its standard deviations, which are infinite while it is diffuse."""
        return np.sqrt(np.diag(self._cov))
