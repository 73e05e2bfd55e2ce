"""The search for the PI or PID controller that rejects a load best. Times are in samples.

Given ti and td, the Nyquist curves give the highest gain that keeps the margins. What is left is a
search over one or two times: first on a grid with a few draws, then by Nelder and Mead's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.control.closed_loop import absolute_areas

from .controllers import sampled_pid
from .factors import Factors
from .feedback import close_loop
from .nyquist_curves import Curves, Gains, Limits, sample_curves
from .realisation import Matrices, companion_form

_ON_GRID = 32  # draws
_SIMULATED = 10  # draws; 2 on the grid
_LONGEST = 2**16  # samples of a load response
_SHORTEST = 0.02  # for ti, nearly a pure integrator; for td, nearly no derivative
_FAILED = 1e4  # above the logarithm of any error


class Trial(NamedTuple):
    """A controller with its mean integrated absolute error; NaN and inf if no gain will do."""

    kp: float
    ti: float
    td: float
    error: float
    share: float  # the largest that any gain reaches with these times

    @property
    def cost(self) -> float:
        """Rank controllers by their error, and after them the failures by how near they came."""
        return np.log(self.error) if self.error < np.inf else _FAILED - self.share


class PIDSearch:
    """The search on one set of draws, which come in random order."""

    def __init__(
        self, plants: Matrices, factors: Factors, derivative: bool, advance: Callable[[], None]
    ) -> None:
        self.plants, self.derivative, self.advance = plants, derivative, advance
        # Integral action is stable only if kp has the sign of the plant's numerator at z = 1.
        beyond_one = (factors.zeros.real > 1).sum(axis=1)
        self.sign = 1.0 if (np.sign(factors.gain) * (-1.0) ** beyond_one).sum() >= 0 else -1.0
        distance = np.abs(factors.poles - 1)
        slowest = np.median(1 / np.where(distance > 0, distance, 1).min(axis=1, initial=1))
        self.longest_td = 3 * max(min(slowest, 1e7), factors.poles.shape[1])
        self.longest_ti = 300 * self.longest_td
        self.curves = sample_curves(
            factors._replace(gain=self.sign * factors.gain), self.longest_ti
        )
        # At this gain |L| is huge at every frequency, so a higher one would change nothing.
        sizes = np.hypot(self.curves.points[:, 1], self.curves.points[:, 2])
        self.boundless_gain = 1e6 / sizes.min() if len(sizes) else np.inf

    def best(self, limits: Limits) -> Trial:
        """Search all times, and more finely if at first no controller keeps the limits."""
        for per_decade in (5, 12):
            leaders = self._on_grid(limits, per_decade)
            tried = [self._trial(self.curves, one.ti, one.td, limits) for one in leaders]
            found = self.near(min(tried, key=lambda one: one.cost), limits, reach=0.3)
            if found.error < np.inf:
                break
        return found

    def near(self, start: Trial, limits: Limits, reach: float = 0.1) -> Trial:
        """Search from a trial's times, at first by steps of ``reach`` in their logarithms."""
        tried = []

        def cost(logarithms: Array) -> float:
            ti = np.clip(np.exp(logarithms[0]), _SHORTEST, self.longest_ti)
            td = np.clip(np.exp(logarithms[-1]), _SHORTEST, self.longest_td)
            tried.append(self._trial(self.curves, ti, td if self.derivative else 0.0, limits))
            return tried[-1].cost

        first = np.log([start.ti, start.td] if self.derivative else [start.ti])
        simplex = np.vstack([first, first + reach * np.eye(len(first))])
        options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.003, "maxfev": 60}
        minimize(cost, first, method="Nelder-Mead", options=options)
        return min(tried, key=lambda one: one.cost)

    def _on_grid(self, limits: Limits, per_decade: int) -> list[Trial]:
        """Return the few best points of a grid of times."""

        def times(shortest: float, longest: float) -> Array:
            count = int(per_decade * np.log10(longest / shortest)) + 2
            return np.geomspace(shortest, longest, count)

        curves, points = self.curves.first(_ON_GRID), []
        # So few draws cannot measure the share, and must not rule out what all of them allow.
        attainable = np.floor(limits.share * len(curves.counts)) / len(curves.counts)
        limits = self._bounded(limits)._replace(share=attainable or limits.share)
        for ti in times(0.1, self.longest_ti):
            for td in times(0.1, self.longest_td) if self.derivative else [0.0]:
                if td <= 100 * ti:
                    gain, share = curves.gains(ti, td, limits).highest(limits)
                    points.append((ti / gain if gain > 0 else np.inf, -share, ti, td))
            self.advance()
        # The signed error ti / kp is a floor under the absolute one, and spares most simulations.
        leaders: list[Trial] = []
        for floor, _, ti, td in sorted(points)[:100]:
            if len(leaders) >= 6 and floor >= min(one.error for one in leaders):
                break
            leaders.append(self._trial(curves, ti, td, limits))
        return sorted(leaders, key=lambda one: one.cost)[:6]

    def _bounded(self, limits: Limits) -> Limits:
        return limits._replace(max_gain=min(limits.max_gain, self.boundless_gain))

    def _trial(self, curves: Curves, ti: float, td: float, limits: Limits) -> Trial:
        """Choose the gain for these times. It is the highest allowed, unless that rings."""
        self.advance()
        gains = curves.gains(float(ti), float(td), limits)
        gain, share = gains.highest(self._bounded(limits))
        best = Trial(np.nan, ti, td, np.inf, share)
        while ti / gain < best.error and gains.allow(gain).mean() >= limits.share:
            error = self._load_error(gains, gain, ti, td)
            if not error < best.error:
                break
            best, gain = Trial(self.sign * gain, ti, td, error, share), 0.85 * gain
        return best

    def _load_error(self, gains: Gains, gain: float, ti: float, td: float) -> float:
        """Return Σ|y| after a unit load step, averaged over a few draws that allow the gain."""
        kp, rows = self.sign * gain, np.flatnonzero(gains.allow(gain))
        rows = rows[: _SIMULATED if len(gains.low) == len(self.curves.counts) else 2]
        controller = companion_form(*sampled_pid(kp, ti, td, 1.0))
        A, B, C, D = close_loop(self.plants.take(rows), controller).matrices
        a, b, c, d = map(np.ascontiguousarray, (A, B[:, :, 1], C[:, 0], D[:, 0, 1]))
        errors = np.empty(len(rows))
        absolute_areas(a, b, c, d, ti / kp, _LONGEST, errors)
        return float(errors.mean())
