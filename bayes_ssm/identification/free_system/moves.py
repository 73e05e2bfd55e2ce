"""Moves of a free system with the states integrated out. Each leaves the posterior as it is.

Each is reversible for the posterior under the MNIW prior, so any other factor of the density is
honoured by one more Metropolis test on that factor alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.free_system.density import ChartTarget
from bayes_ssm.kernels.free_system.trajectory import no_u_turn

from .region import Place, Region
from .sweeps import SystemDraw, owned

type LogWeight = Callable[[SystemDraw], float] | None

# A trajectory has at most 2**DEPTH steps, of a size between these multiples of the tuned one. The
# short ones get through narrows.
DEPTH, STEP_RANGE = 8, (0.4, 1.3)
# A jump passes this many temperatures, with this many leapfrog steps at each.
TEMPERATURES, LEAPS = 40, 4
# The degrees of freedom of the Student-t that says how well a system suits a mode.
TAILS = 4.0


class SystemMode(NamedTuple):
    """A region, the step size that suits it, and a rough log of its posterior probability."""

    region: Region
    step: float
    log_mass: float = 0.0


class Progress(NamedTuple):
    """Where some trajectories led, their mean Metropolis probability and their mean length."""

    system: SystemDraw
    acceptance: float
    steps: float


def _accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    return bool(log_ratio > -rng.standard_exponential())  # false for NaN


def follow_gradient(
    system: SystemDraw,
    mode: SystemMode,
    target: ChartTarget,
    log_weight: LogWeight,
    rng: np.random.Generator,
    count: int = 1,
    depth: int = DEPTH,
) -> Progress:
    """Run some trajectories of the no-U-turn sampler, and then try a rotation of the states."""
    region = mode.region
    place = start = region.place(system)
    weight = log_weight(system) if log_weight else 0.0

    def tested(proposal: Place, log_ratio: float) -> Place:
        nonlocal weight
        proposed = log_weight(region.system(proposal)) if log_weight else 0.0
        if _accepts(log_ratio + proposed - weight, rng):
            weight = proposed
            return proposal
        return place

    acceptance = steps = 0.0
    for _ in range(count):
        step = mode.step * np.exp(rng.uniform(*np.log(STEP_RANGE)))
        momentum = rng.standard_normal(len(place.z))
        uniforms = rng.random((depth, 2)), rng.random(2**depth)
        ended = no_u_turn(place.z, momentum, step, place.rotation, region.frame, target, *uniforms)
        acceptance, steps = acceptance + ended.acceptance / count, steps + ended.steps / count
        if (ended.z != place.z).any():
            place = tested(Place(ended.z, place.rotation), 0.0)

    # The default prior is the same after any rotation; one that names a basis is not.
    n = len(place.rotation)
    skew = 10 ** rng.uniform(-3, 0) * np.triu(rng.standard_normal((n, n)), 1)
    skew -= skew.T
    turned = Place(place.z, place.rotation @ np.linalg.solve(np.eye(n) + skew, np.eye(n) - skew))
    gain = region.log_density(turned, target)[0] - region.log_density(place, target)[0]
    place = tested(turned, gain)
    return Progress(system if place is start else region.system(place), acceptance, steps)


def anneal(
    place: Place,
    source: SystemMode,
    goal: SystemMode,
    target: ChartTarget,
    rng: np.random.Generator,
) -> tuple[Place, float]:
    """Carry z from the density that it has in one mode to the other's (Neal 1996; 2001).

    Returns the end, which is a place in ``goal``, and the log of its importance weight.
    """
    z, rotation = place
    turned = rotation @ source.region.rotation.T @ goal.region.rotation

    def both(z: Array) -> tuple[Array, Array]:
        ends = (
            source.region.log_density(Place(z, rotation), target),
            goal.region.log_density(Place(z, turned), target),
        )
        return np.array([end[0] for end in ends]), np.array([end[1] for end in ends])

    # The temperatures crowd at both ends, where the density changes most.
    shares = np.sin(np.linspace(0, np.pi / 2, TEMPERATURES + 1)) ** 2
    (values, gradients), log_weight = both(z), 0.0
    for before, share in pairwise(shares):
        log_weight += (share - before) * (values[1] - values[0])
        if share == 1 or not np.isfinite(log_weight):
            break
        mixture, momentum = np.array([1 - share, share]), rng.standard_normal(len(z))
        step = min(source.step, goal.step) * np.exp(rng.uniform(*np.log(STEP_RANGE)))
        start, moved, slopes = mixture @ values - momentum @ momentum / 2, z, gradients
        for _ in range(LEAPS):
            momentum = momentum + step / 2 * (mixture @ slopes)
            moved = owned(moved + step * momentum)
            heights, slopes = both(moved)
            momentum = momentum + step / 2 * (mixture @ slopes)
        if _accepts(mixture @ heights - momentum @ momentum / 2 - start, rng):
            z, values, gradients = moved, heights, slopes
    return Place(z, turned), log_weight


@dataclass(frozen=True, eq=False)
class Moves:
    """The tuned moves: trajectories within a mode, and jumps between the modes.

    A system is assigned to a mode at random, by how well it suits each. That label is part of the
    chain's state, so its probability is a factor in each Metropolis test (Pompe et al. 2020).
    """

    modes: Sequence[SystemMode]
    trajectories: int

    def _log_shares(self, system: SystemDraw, target: ChartTarget) -> Array:
        scores = []
        for region, _, log_mass in self.modes:
            place = region.place(system)
            student = -(TAILS + len(place.z)) / 2 * np.log1p(place.z @ place.z / TAILS)
            # Less the density of z, this is the Student-t's density against the posterior's.
            scores.append(log_mass + student - region.log_density(place, target)[0])
        return log_softmax(np.where(np.isfinite(scores), scores, np.finfo(float).min))

    def advance(
        self,
        system: SystemDraw,
        target: ChartTarget,
        log_weight: LogWeight,
        rng: np.random.Generator,
    ) -> SystemDraw:
        """Return the system after one round of the moves."""
        if len(self.modes) == 1:
            return follow_gradient(
                system, self.modes[0], target, log_weight, rng, self.trajectories
            ).system

        def weight_in(label: int) -> Callable[[SystemDraw], float]:
            return lambda system: (
                self._log_shares(system, target)[label]
                + (log_weight(system) if log_weight else 0.0)
            )

        here = rng.choice(len(self.modes), p=np.exp(self._log_shares(system, target)))
        # A jump is dear, so one to an unlikely mode is seldom tried.
        log_tries = log_softmax([mode.log_mass / 2 for mode in self.modes])
        there = rng.choice(len(self.modes), p=np.exp(log_tries))
        if there != here:
            source, goal = self.modes[here], self.modes[there]
            end, log_ratio = anneal(source.region.place(system), source, goal, target, rng)
            if np.isfinite(log_ratio):
                landed = goal.region.system(end)
                log_ratio += weight_in(there)(landed) - weight_in(here)(system)
                if _accepts(log_ratio + log_tries[here] - log_tries[there], rng):
                    system, here = landed, there
        mode = self.modes[here]
        return follow_gradient(system, mode, target, weight_in(here), rng, self.trajectories).system
