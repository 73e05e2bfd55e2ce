"""Pilot chains, which find the modes of a free system and fit coordinates to each."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy  # which loads its slow submodules on first use
from scipy.special import logsumexp

from bayes_ssm.identification.subspace import horizons, interpolate_gaps, subspace_states
from bayes_ssm.kernels.arrays import Array

from .chart import Chart
from .moves import LogWeight, SystemMode, anneal, follow_gradient
from .region import Region
from .sweeps import SweepProblem, SystemDraw

# What a system far from the posterior can raise.
FAILURES = np.linalg.LinAlgError, FloatingPointError
AIMED_ACCEPTANCE, FIRST_STEP = 0.85, 0.2
# The pole of the last state in rival starts: a drift, a short lag and an alternation.
RIVAL_POLES = 0.99, 0.5, -0.7
# A frame is fitted to at most this many draws, and its height is the mean over this many.
MOST_DRAWS, HEIGHT_DRAWS = 300, 20
# Within a mode the root mean square of z is about 1, and in another mode it is far above this.
SAME_MODE = 4.0
TRIAL_JUMPS = 8


@dataclass(frozen=True)
class Setting:
    """What a pilot samples. Other steps may change it between draws."""

    problem: SweepProblem
    has_offset: bool
    log_weight: LogWeight
    sweep: Callable[[SystemDraw], SystemDraw]


def rival_starts(problem: SweepProblem, has_offset: bool) -> Iterator[SystemDraw]:
    """Yield subspace estimates, and ones of a lower order with a pole added for what they miss."""
    y, u = interpolate_gaps(problem.record.y), problem.record.u
    n = len(problem.record.first_mean)

    def standardised(columns: Array) -> Array:
        centred = columns - columns.mean(axis=0) * has_offset
        sizes = np.sqrt((centred**2).mean(axis=0))
        return centred / np.where(sizes > 0, sizes, 1.0)

    outputs, inputs = standardised(y), standardised(u[:, :-1] if has_offset else u)
    for horizon in horizons(len(y), n, inputs.shape[1], y.shape[1])[-2:]:
        states = subspace_states(outputs, inputs, n, horizon)
        yield problem.regress(states, y)
        regressors = np.c_[states[:-1, :-1], inputs]
        missed = outputs - regressors @ np.linalg.lstsq(regressors, outputs)[0]
        largest = missed @ np.linalg.svd(missed, full_matrices=False)[2][0]
        for pole in RIVAL_POLES:
            last = standardised(scipy.signal.lfilter([1], [1, -pole], np.r_[0, largest])[:, None])
            yield problem.regress(np.c_[states[:, :-1], last], y)


def _spaced(draws: list[SystemDraw], most: int) -> list[SystemDraw]:
    """Return at most so many evenly spaced draws, of which the last is the latest."""
    return draws[:: -math.ceil(len(draws) / most)][::-1]


class Pilot:
    """A chain that refits its coordinates to its own past, and tunes its step size.

    ``height`` is its mean log-density in those coordinates: about the log of its mode's mass.
    ``lengths`` are those of its trajectories since the last fit.
    """

    def __init__(self, draws: list[SystemDraw]) -> None:
        self.draws = draws
        self.region: Region | None = None
        self.height = self.last_height = -np.inf
        self.lengths: list[float] = []
        self._log_steps = [np.log(FIRST_STEP)]

    def refit(self, count: int, charts: int, setting: Setting, rng: np.random.Generator) -> None:
        """Fit coordinates to the last ``count`` draws, and forget the earlier ones.

        Several outputs allow many charts. Of the present one and some others, the one in which the
        density is highest is the one in which the posterior is least curved.
        """
        self.draws = self.draws[-count:]
        draws, problem = _spaced(self.draws, MOST_DRAWS), setting.problem
        tried, fits = set(), []
        sources = None if self.region is None else self.region.chart.sources
        for _ in range(charts if problem.record.y.shape[1] > 1 else 1):
            with suppress(*FAILURES):
                chart = Chart.about(draws, problem, setting.has_offset, sources, rng)
                if tuple(chart.sources) not in tried:
                    tried.add(tuple(chart.sources))
                    region = Region.around(draws, chart, problem.target)
                    places = map(region.place, _spaced(draws, HEIGHT_DRAWS))
                    height = np.mean([region.log_density(x, problem.target)[0] for x in places])
                    if np.isfinite(height):
                        fits.append((height, region))
            sources = None
        if fits:
            height, self.region = max(fits, key=lambda fit: fit[0])
            weight = setting.log_weight(self.draws[-1]) if setting.log_weight else 0.0
            self.last_height, self.height = self.height, height + weight
            self._log_steps, self.lengths = [np.log(self.settled_step)], []

    @property
    def settled_step(self) -> float:
        """The geometric mean of the later step sizes since the last fit."""
        return float(np.exp(np.mean(self._log_steps[len(self._log_steps) // 3 :])))

    def advance(self, depth: int, setting: Setting, rng: np.random.Generator) -> None:
        """Add one draw, and nudge the step size towards the aim (Robbins and Monro 1951)."""
        system = self.draws[-1]
        with suppress(*FAILURES):
            if self.region is not None:
                mode, target = (
                    SystemMode(self.region, np.exp(self._log_steps[-1])),
                    setting.problem.target,
                )
                system, acceptance, steps = follow_gradient(
                    system, mode, target, setting.log_weight, rng, depth=depth
                )
                change = 1.5 * (acceptance - AIMED_ACCEPTANCE) / len(self._log_steps) ** 0.6
                self._log_steps.append(self._log_steps[-1] + change)
                self.lengths.append(steps)
            self.draws.append(setting.sweep(system))

    def covers(self, other: "Pilot") -> bool:
        """Say whether the other pilot has lately been in this one's mode."""
        if self.region is None:
            return False
        places = map(self.region.place, _spaced(other.draws, 4))
        return any(np.mean(place.z**2) < SAME_MODE**2 for place in places)


def log_mass_bounds(
    first: tuple[SystemMode, list[SystemDraw]],
    second: tuple[SystemMode, list[SystemDraw]],
    problem: SweepProblem,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Bracket the log of the second mode's mass over the first's, by a few jumps each way.

    The mean weight of jumps estimates the ratio, and is mostly too low; so the estimate from the
    jumps back is mostly too high.
    """
    means = []
    for (source, draws), (goal, _) in ((first, second), (second, first)):
        starts = [source.region.place(draws[i]) for i in rng.integers(len(draws), size=TRIAL_JUMPS)]
        weights = np.array([anneal(x, source, goal, problem.target, rng)[1] for x in starts])
        means.append(logsumexp(np.where(np.isfinite(weights), weights, -np.inf), b=1 / TRIAL_JUMPS))
    low, high = sorted([float(means[0]), -float(means[1])])
    return low, high
