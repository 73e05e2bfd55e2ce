"""A part of a free system's posterior, with coordinates that are fitted to draws from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.free_system.chart import lower_root
from bayes_ssm.kernels.free_system.density import ChartTarget
from bayes_ssm.kernels.free_system.trajectory import REACH, Frame, evaluate

from .chart import Chart
from .sweeps import SystemDraw, owned

# The step of the finite differences, in about posterior standard deviations.
NUDGE = 1e-4
# The curvature is averaged over one draw in DRAWS_A_CURVATURE, and at most MOST_CURVATURES.
DRAWS_A_CURVATURE, MOST_CURVATURES = 8, 8
# Where the draws spread further than the curvature says, an axis grows by this power of the ratio
# of the variances. At one half the draws would be round, but the steps too long where it is steep.
STRETCH = 0.35
# The widening is fitted from this many draws on, and shrunk as if by this many that show none.
FEWEST_FOR_WIDENING, WIDENING_RIDGE = 40, 10.0


class Place(NamedTuple):
    """A system in a region's coordinates."""

    z: Array
    rotation: Array


def _curvature(place: Place, frame: Frame, target: ChartTarget) -> Array:
    """Return minus the Hessian of the log-density, by differences of its gradient."""
    z, rotation = place
    here = evaluate(z, rotation, frame, target)[1]
    nudged = [evaluate(z + step, rotation, frame, target)[1] for step in NUDGE * np.eye(len(z))]
    differences = (here - np.array(nudged)) / NUDGE
    return (differences + differences.T) / 2


def _sizes(z: Array, n: int) -> Array:
    """Return the coordinates that set the widths, levelled off."""
    return REACH * np.tanh(z[..., :n] / REACH)


def _widening(z: Array, gradients: Array, n: int) -> tuple[Array, Array]:
    """Fit log width = a + z[:n] @ b for each coordinate, and return a and b.

    A normal variable of width w has z² / w² = gradient² w² = 1 on average, so their sum is
    minimised, by Newton's method.
    """
    design = np.c_[np.ones(len(z)), _sizes(z, n)]
    ridge = np.r_[0.0, np.full(n, WIDENING_RIDGE)]
    fitted = np.zeros((z.shape[1], n + 1))
    for _ in range(20):
        widths = np.exp(2 * design @ fitted.T)
        too_far, too_steep = z**2 / widths, gradients**2 * widths
        slope = (too_steep - too_far).T @ design + ridge * fitted
        curvature = (2 * (too_steep + too_far).T[:, None, :] * design.T) @ design + np.diag(ridge)
        fitted -= np.linalg.solve(curvature, slope[..., None])[..., 0]
    fitted[:n] = 0.0
    return fitted[:, 0], fitted[:, 1:].T


@dataclass(frozen=True, eq=False)
class Region:
    """A chart and a frame in it. The axes are triangular, with the size of the noise first."""

    chart: Chart
    frame: Frame
    rotation: Array  # of one of the draws

    @classmethod
    def around(cls, draws: Sequence[SystemDraw], chart: Chart, target: ChartTarget) -> "Region":
        """Fit a frame to the curvature of the posterior at some draws, and to their spread."""
        folded = [chart.fold(draw) for draw in draws]
        centre = np.mean([position for position, _ in folded], axis=0)
        count, size, n = len(draws), len(centre), len(target.first_mean)

        def with_axes(axes: Array) -> "Region":
            triangular = owned(lower_root(owned(axes.T)).T)
            return cls(
                chart, Frame(chart.form, centre, triangular, np.zeros((n, size))), folded[-1][1]
            )

        region = with_axes(chart.first_axes(*folded[-1], len(target.y)))
        some = np.linspace(count - 1, 0, min(MOST_CURVATURES, 1 + count // DRAWS_A_CURVATURE))
        places = [region.place_of(*folded[round(i)]) for i in some]
        curvature = np.mean([_curvature(place, region.frame, target) for place in places], axis=0)
        values, vectors = np.linalg.eigh(curvature)
        region = with_axes((vectors / np.sqrt(abs(values))).T @ region.frame.axes)

        # Even standard normal draws have variances up to the edge of the Marchenko-Pastur law.
        z = np.array([region.place_of(*each).z for each in folded])
        values, vectors = np.linalg.eigh(z.T @ z / count)
        excess = np.maximum(values / (1 + np.sqrt(size / count)) ** 2, 1)
        region = with_axes((vectors * excess**STRETCH).T @ region.frame.axes)
        if count < FEWEST_FOR_WIDENING:
            return region

        places = [region.place_of(*each) for each in folded]
        gradients = np.array([region.log_density(place, target)[1] for place in places])
        level, widening = _widening(np.array([place.z for place in places]), gradients, n)
        axes = np.exp(level)[:, None] * region.frame.axes
        return replace(region, frame=Frame(chart.form, centre, owned(axes), owned(widening)))

    @cached_property
    def _log_volume(self) -> float:
        return self.chart.log_volume + float(np.log(self.frame.axes.diagonal()).sum())

    def log_density(self, place: Place, target: ChartTarget) -> tuple[float, Array]:
        """Return the log-density of z, but for a constant that regions share, and its gradient."""
        value, gradient = evaluate(*place, self.frame, target)
        return value + self._log_volume, gradient

    def place_of(self, position: Array, rotation: Array) -> Place:
        """Return the coordinates of a position in the chart."""
        _, centre, axes, widening = self.frame
        z = dtrsv(axes.T, position - centre, lower=True)
        return Place(z / np.exp(_sizes(z, len(widening)) @ widening), rotation)

    def place(self, system: SystemDraw) -> Place:
        """Return the coordinates of a system."""
        return self.place_of(*self.chart.fold(system))

    def position(self, z: Array) -> Array:
        """Return the position in the chart that has these coordinates."""
        _, centre, axes, widening = self.frame
        return centre + (z * np.exp(_sizes(z, len(widening)) @ widening)) @ axes

    def system(self, place: Place) -> SystemDraw:
        """Return the system at a place."""
        return self.chart.unfold(self.position(place.z), place.rotation)
