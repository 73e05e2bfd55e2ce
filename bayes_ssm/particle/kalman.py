"""The exact filter of a linear Gaussian system, one observation at a time."""

from typing import Any

import numpy as np

from bayes_ssm.intake import read_row
from bayes_ssm.kernels.arrays import Array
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

    def update(self, y: Any, u: Any = None) -> "KalmanFilter":
        """Take the next observation (NaN for a gap) and its input. Return the filter."""
        row = read_row(y, "y"), np.empty(0) if u is None else read_row(u, "u", gaps=False)
        if (found := tuple(map(len, row))) != self._system.D.shape[1:]:
            raise ValueError(f"y and u must have {self._system.D.shape[1:]} entries, not {found}")
        if any(1 < len(matrix) <= self.steps for matrix in self._system[:9]):
            raise ValueError(f"the matrices that vary in time end before step {self.steps}")
        pending = [*self._pending, row]
        # One more time, with nothing observed, gives the prediction to carry on from.
        times = np.r_[self.steps + 1 - len(pending) : self.steps + 1, self.steps]
        matrices = (x if len(x) == 1 else x[times] for x in self._system[:9])
        system = System._make([*matrices, *self._start[9:]])
        y, u = (np.array([*rows, rows[-1]]) for rows in zip(*pending, strict=True))
        y[-1] = np.nan
        now = kalman.moments(system, u, y, FILTERED, covariances=True, last=2)
        self._mean, self._cov = now.mean[0], now.cov[0]
        self.log_likelihood = self._settled + kalman.log_likelihood(system, u, y)
        self._pending, self.steps = pending, self.steps + 1
        if np.isfinite(now.variance[1]).all():
            self._start = kalman.window(system, 0, 1, now.mean[1], now.cov[1])
            self._pending, self._settled = [], self.log_likelihood
        return self

    def mean(self) -> Array:
        """Return the mean of the present state."""
        return self._mean.copy()

    def cov(self) -> Array:
        """Return its covariance."""
        return self._cov.copy()

    def sd(self) -> Array:
        """Return its standard deviations, which are infinite while it is diffuse."""
        return np.sqrt(np.diag(self._cov))
