"""Compiled loops over a whole record, for methods that filter it thousands of times."""

from functools import lru_cache

import numpy as np
from numpy.random import Generator

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.particle.weights import SCHEMES, resample, reweight

from .compiled import Function, Loops, Parameters, jit

_SYSTEMATIC = SCHEMES.index("systematic")


@jit
def _select(
    before: Array, now: Array, parents: Indices, weights: Array, logs: Array, uniform: float
) -> None:
    """Copy the particles to ``before``: resampled, unless ``uniform`` is negative."""
    count = len(weights)
    if uniform >= 0:
        resample(parents, weights, np.full(1, uniform), _SYSTEMATIC)
        equal = -np.log(count)
        for i in range(count):
            weights[i], logs[i] = 1 / count, equal
    else:
        for i in range(count):
            parents[i] = i
    for i in range(count):
        for j in range(now.shape[1]):
            before[i, j] = now[parents[i], j]


@lru_cache(maxsize=64)
def forward_pass(moving: Loops, weighing: Loops, adapted: bool) -> Function:
    """Return a function that does what ``Filter`` does by default, with the same random numbers.

    It fills ``terms`` with log p(y[t] | earlier y), and stops at one that is -inf. ``clouds``,
    ``weights`` and ``parents`` have a row for each time, or a single row that keeps the last.
    """
    initial, transition, observation = moving.initial, moving.transition, weighing.observation
    predictive, conditional = weighing.predictive, weighing.conditional

    def run(
        terms: Array,
        clouds: Array,
        weights: Array,
        parents: Indices,
        rng: Generator,
        y: Array,
        p: Parameters,
    ) -> None:
        count, last = clouds.shape[1], len(clouds) - 1
        before, increments = np.empty(clouds.shape[1:]), np.empty(count)
        shares, logs = np.full(count, 1 / count), np.full(count, -np.log(count))
        ess = float(count)
        for t in range(len(y)):
            row, seen = min(t, last), False
            for value in y[t]:
                seen = seen or value == value
            ahead = adapted and seen and t > 0
            if t == 0:
                initial(clouds[0], rng, p)
            else:
                old = clouds[min(t - 1, last)]
                if adapted:  # noqa: SIM102  (numba drops a branch on a constant before typing it)
                    if ahead:
                        predictive(increments, y[t], old, t, p)
                        terms[t], ess = reweight(logs, shares, increments)
                uniform = -1.0
                if ess < count / 2:
                    uniform, ess = rng.random(), float(count)
                _select(before, old, parents[row], shares, logs, uniform)
                if adapted:  # noqa: SIM102
                    if ahead:
                        conditional(clouds[row], rng, y[t], before, t, p)
                if not ahead:
                    transition(clouds[row], rng, before, t, p)
            if seen and not ahead:
                observation(increments, y[t], clouds[row], t, p)
                terms[t], ess = reweight(logs, shares, increments)
            if terms[t] == -np.inf:
                return
            if last or t == len(y) - 1:
                for i in range(count):
                    weights[row, i] = shares[i]

    return jit(run)


@lru_cache(maxsize=64)
def backward_moves(moving: Loops) -> Function:
    """Return a function that offers each path another parent, by a Metropolis step.

    That is backward sampling at a cost linear in the particles (Bunch and Godsill 2013).
    """
    density, state, parameters = moving.one_density, moving.state, moving.parameters

    def move(
        chosen: Indices,
        offers: Indices,
        logs: Array,
        now: Array,
        before: Array,
        t: int,
        p: Parameters,
    ) -> None:
        given = parameters(p, 0)
        for i in range(len(chosen)):
            x = state(now, i)
            gain = density(x, state(before, offers[i]), t, given)
            if logs[i] < gain - density(x, state(before, chosen[i]), t, given):
                chosen[i] = offers[i]

    return jit(move)
