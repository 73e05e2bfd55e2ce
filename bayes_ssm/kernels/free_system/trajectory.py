"""The no-U-turn sampler (Hoffman and Gelman 2014; Betancourt 2017) on a free system's chart.

It moves z, the coordinates of a `Frame`, with a unit mass. The energy is -log p(z) plus half the
squared momentum.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, kernel, routine

from .chart import Canonical
from .density import ChartTarget, log_density

# A trajectory whose energy has grown by this much has left the posterior.
_DIVERGED = 50.0
# The widening levels off at about this many standard deviations, beyond which no draw vouches.
REACH = 3.0


class Frame(NamedTuple):
    """Coordinates z in which the posterior is about standard normal.

    The position is ``centre + z * widths @ axes``, where the log widths are about
    ``z[:n] @ widening``. The first n entries of z set
    the size of the states' noise, on which the spread of the others depends: left as it is, that
    would make a funnel. The first n columns of ``widening`` are zero.
    """

    form: Canonical
    centre: Array
    axes: Array
    widening: Array


class Transition(NamedTuple):
    """Where a trajectory led, its mean Metropolis probability and its number of steps."""

    z: Array
    acceptance: float
    steps: int


@kernel
def evaluate(z: Array, rotation: Array, frame: Frame, target: ChartTarget) -> tuple[float, Array]:
    """Return the log posterior density of z, up to a constant, and its gradient (size,).

        z           (size,)     the coordinates in the frame
        rotation    (n, n)      O of `chart`, which is held fixed
        frame                   centre (size,), axes (size, size) and widening (n, size)
        target                  the record and the prior

    The log widths are REACH tanh(z[:n] / REACH) @ widening. Their sum is the log Jacobian, up to a
    constant, and is added to `log_density` at the position ``centre + z * widths @ axes``.
    """
    (n, size), position = frame.widening.shape, frame.centre.copy()
    widths, log_jacobian, sizes = np.empty(size), 0.0, np.empty(n)
    for j in range(n):
        sizes[j] = math.tanh(z[j] / REACH)
    for i in range(size):
        log_width = 0.0
        for j in range(n):
            log_width += REACH * sizes[j] * frame.widening[j, i]
        widths[i], log_jacobian = math.exp(log_width), log_jacobian + log_width
        length, axis = z[i] * widths[i], frame.axes[i]
        for j in range(size):
            position[j] += length * axis[j]
    value, slope = log_density(position, rotation, frame.form, target)
    gradient = np.zeros(size)
    for i in range(size):
        along = 0.0
        for j in range(size):
            along += frame.axes[i, j] * slope[j]
        gradient[i] += along * widths[i]
        for j in range(n):
            gradient[j] += (
                frame.widening[j, i] * (along * widths[i] * z[i] + 1.0) * (1.0 - sizes[j] ** 2)
            )
    return value + log_jacobian, gradient


@routine
def _leap(state: Array, step: float, rotation: Array, frame: Frame, target: ChartTarget) -> float:
    """Advance z, its momentum and its gradient, the rows of ``state``. Return minus the energy.

    This is one leapfrog step, in place. ``state`` is (3, size), and ``step`` may be negative.
    """
    for i in range(state.shape[1]):
        state[1, i] += 0.5 * step * state[2, i]
        state[0, i] += step * state[1, i]
    value, gradient = evaluate(state[0], rotation, frame, target)
    for i in range(state.shape[1]):
        state[2, i] = gradient[i]
        state[1, i] += 0.5 * step * gradient[i]
        value -= 0.5 * state[1, i] ** 2
    return value


@inner
def _turns(first: Array, last: Array, direction: float) -> bool:
    """Say whether going on at either end would bring the two ends closer.

    Each end has the rows z and momentum. ``direction`` is 1 if ``last`` is later in the motion than
    ``first``, and -1 if it is earlier.
    """
    at_first = at_last = 0.0
    for i in range(first.shape[1]):
        apart = direction * (last[0, i] - first[0, i])
        at_first += apart * first[1, i]
        at_last += apart * last[1, i]
    return at_first < 0.0 or at_last < 0.0


@inner
def _copy(out: Array, state: Array) -> None:
    """Copy as many rows of ``state`` as ``out`` has."""
    for row in range(len(out)):
        for i in range(out.shape[1]):
            out[row, i] = state[row, i]


@kernel
def no_u_turn(
    z: Array,
    momentum: Array,
    step: float,
    rotation: Array,
    frame: Frame,
    target: ChartTarget,
    doublings: Array,
    uniforms: Array,
) -> Transition:
    """Make one transition of the no-U-turn sampler, with multinomial sampling (Betancourt 2017).

    The trajectory doubles, forwards or backwards at random, until it turns back on itself, diverges
    or has doubled ``depth`` times. A point's weight is exp(-energy), and the draw favours the newer
    half at each doubling. A half that turns or diverges within itself is thrown away.

        z           (size,)         where the trajectory starts
        momentum    (size,)         standard normals
        step                        the length of a leapfrog step
        rotation, frame, target     as in `evaluate`
        doublings   (depth, 2)      uniforms: for the direction, and for moving to the new half
        uniforms    (2 ** depth,)   one for each step, to pick a point within its half

    Return the new z, the mean Metropolis probability over the steps, and their number.
    """
    size, depth = len(z), len(doublings)
    ends, openings = np.empty((2, 3, size)), np.empty((depth, 2, size))
    chosen, candidate = np.empty((1, size)), np.empty((1, size))
    start, gradient = evaluate(z, rotation, frame, target)
    for i in range(size):
        start -= 0.5 * momentum[i] ** 2
        chosen[0, i] = z[i]
        for side in range(2):
            ends[side, 0, i], ends[side, 1, i], ends[side, 2, i] = z[i], momentum[i], gradient[i]

    weight, accepted, steps = 1.0, 0.0, 0
    for level in range(depth):
        direction = 1.0 if doublings[level, 0] < 0.5 else -1.0
        state, new_weight = ends[1 if direction > 0 else 0], 0.0
        for leaf in range(1 << level):
            gain = _leap(state, direction * step, rotation, frame, target) - start
            steps += 1
            if not abs(gain) < _DIVERGED:
                return Transition(chosen[0], accepted / steps, steps)
            accepted += min(1.0, math.exp(gain))
            new_weight += math.exp(gain)
            if uniforms[steps - 1] * new_weight < math.exp(gain):
                _copy(candidate, state)
            # This leaf opens or closes some of the stretches of 2, 4, 8, ... leaves.
            for stretch in range(level):
                length = 2 << stretch
                if leaf % length == 0:
                    _copy(openings[stretch], state)
                elif (leaf + 1) % length == 0 and _turns(openings[stretch], state, direction):
                    return Transition(chosen[0], accepted / steps, steps)
        if doublings[level, 1] * weight < new_weight:
            _copy(chosen, candidate)
        weight += new_weight
        if _turns(ends[0], ends[1], 1.0):
            break
    return Transition(chosen[0], accepted / steps, steps)
