"""Sampled Nyquist curves of some draws, and the PID gains that they allow. Times are in samples."""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.kernels.control.allowed_gains import find_allowed_gains, sample_curve
from bayes_ssm.runtime.parallel import in_slices

from .controllers import DERIVATIVE_FILTER
from .factors import Complex, Factors

_INTERVALS = 3  # of the gain, kept for each draw; a second is rare
_DAMPING = 1e-9  # given to an undamped root, so that the curve stays finite and unbroken
_NEVER = 2**30  # more unstable poles than any curve can circle -1


class Limits(NamedTuple):
    """How far the Nyquist curve must keep from -1, and in what share of the draws."""

    lag: float  # in rad, from a crossover below the real axis
    lead: float  # in rad, from a crossover above it
    distance: float
    share: float
    max_gain: float


class Gains(NamedTuple):
    """For each draw, the intervals of the gain that keep the limits. NaN is padding."""

    low: Array
    high: Array

    def allow(self, gain: float) -> Mask:
        """Say which draws keep the limits at this gain."""
        return ((self.low <= gain) & (gain <= self.high)).any(axis=1)

    def highest(self, limits: Limits) -> tuple[float, float]:
        """Return the highest gain that enough draws allow, or NaN, and the largest share of any."""
        high = np.minimum(self.high, limits.max_gain)
        real = self.low < high
        low, high = np.sort(self.low[real]), np.sort(high[real])
        begun, ended = np.searchsorted(low, high, "right"), np.searchsorted(high, high, "left")
        shares = (begun - ended) / len(self.low)
        enough = high[shares >= limits.share]
        return (enough[-1] if len(enough) else np.nan), shares.max(initial=0)


class Curves(NamedTuple):
    """The curves of a stack of plants, laid out as `find_allowed_gains` takes them."""

    points: Array
    starts: Indices
    counts: Indices

    def first(self, count: int) -> "Curves":
        """Return the curves of the first few draws."""
        return Curves(self.points, self.starts[: count + 1], self.counts[:count])

    def gains(self, ti: float, td: float, limits: Limits) -> Gains:
        """Find the positive gains that each draw allows a PID controller with these times."""
        allowed = np.full((len(self.counts), _INTERVALS, 2), np.nan)
        shape = ti, td, td / DERIVATIVE_FILTER
        margins = limits.lag, limits.lead, limits.distance

        def work(rows: slice) -> None:
            starts, counts = self.starts[rows.start : rows.stop + 1], self.counts[rows]
            find_allowed_gains(self.points, starts, counts, shape, margins, allowed[rows])

        in_slices(work, len(allowed))
        return Gains(allowed[..., 0], allowed[..., 1])


def sample_curves(plants: Factors, longest_time: float) -> Curves:
    """Sample each plant up to π, from well below its slowest root and 1 / ``longest_time``."""
    zeros, poles = _damped(plants.zeros), _damped(plants.poles)
    distance = np.abs(np.hstack([zeros, poles]) - 1)
    slowness = np.nansum(1 / np.where(distance > 0, distance, np.inf), axis=1)
    lowest = 0.1 / (slowness + longest_time)
    room, curves = np.empty((0, 3)), []
    for draw, gain in enumerate(plants.gain):
        arguments = gain, zeros[draw], poles[draw], lowest[draw]
        used = 0 if gain == 0 else sample_curve(*arguments, room)
        while used > len(room):
            room = np.empty((2 * used, 3))
            used = sample_curve(*arguments, room)
        curves.append(room[:used].copy())
    starts = np.cumsum([0, *map(len, curves)])
    counts = np.column_stack([(poles == 1).sum(axis=1), (np.abs(poles) > 1).sum(axis=1)])
    counts[(zeros == 1).any(axis=1), 1] = _NEVER  # the zero would hide a controller's integrator
    return Curves(np.concatenate(curves), starts, counts)


def _damped(roots: Complex) -> Complex:
    undamped = (np.abs(np.abs(roots) - 1) < _DAMPING / 2) & (np.abs(roots - 1) > _DAMPING)
    return np.where(undamped, roots * (1 - _DAMPING), roots)
