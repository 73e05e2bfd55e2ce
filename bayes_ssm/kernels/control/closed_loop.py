"""Unit step responses of x[t+1] = A x[t] + b, y[t] = C x[t] + d, from x[0] = 0.

The rows of A are first listed by their entries that are not zero. A dead time of n samples then
costs n operations a step, and not n².

The kernels take a stack of systems with n states: A is (draw, n, n) and b is (draw, n).
"""

import math

import numpy as np
from numpy.typing import NDArray

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import inner, kernel, routine

type Places = NDArray[np.uint64]  # unsigned, so that numba need not test for a negative index
type Sparse = tuple[Places, Places, Array]  # where each row starts, its columns, its values

HIGHEST, LOWEST, SETTLING = 0, 1, 2
BAND = 0.02
_OVERFLOW = 1e150


@routine
def _sparse(A: Array) -> Sparse:
    """Return a square matrix in compressed sparse row form."""
    starts, columns = np.zeros(len(A) + 1, dtype=np.uint64), np.empty(A.size, dtype=np.uint64)
    values, count = np.empty(A.size), 0
    for i in range(len(A)):
        for j in range(len(A)):
            if A[i, j] != 0:
                columns[count], values[count] = j, A[i, j]
                count += 1
        starts[i + 1] = count
    return starts, columns, values


@inner
def _advance(A: Sparse, b: Array, states: Array, t: int) -> None:
    """Step from time t to t + 1. The two rows of ``states`` take turns to hold the present."""
    starts, columns, values = A
    now = t & 1
    for i in range(len(b)):
        total = b[i]
        for k in range(starts[i], starts[i + 1]):
            total += values[k] * states[now, columns[k]]
        states[1 - now, i] = total


@inner
def _observe(c: Array, d: float, states: Array, t: int) -> float:
    """Return y[t] = c x[t] + d."""
    for i in range(len(c)):
        d += c[i] * states[t & 1, i]
    return d


@kernel
def simulate_steps(A: Array, b: Array, C: Array, d: Array, stride: int, out: Array) -> None:
    """Simulate each system's step response, and keep every ``stride``-th sample from t = 0.

        C       (draw, output, n)
        d       (draw, output)
        out     (draw, output, time)    overwritten by y

    Once a state grows past 1e150, the later samples are ±inf.
    """
    for draw in range(len(A)):
        sparse, states = _sparse(A[draw]), np.zeros((2, A.shape[1]))
        overflowed = False
        for t in range((out.shape[2] - 1) * stride + 1):
            if t % stride == 0:
                for i in range(out.shape[1]):
                    y = _observe(C[draw, i], d[draw, i], states, t)
                    out[draw, i, t // stride] = math.copysign(math.inf, y) if overflowed else y
            for i in range(A.shape[1]):
                overflowed |= abs(states[t & 1, i]) > _OVERFLOW
            if overflowed:
                for i in range(A.shape[1]):
                    states[1 - (t & 1), i] = states[t & 1, i]
            else:
                _advance(sparse, b[draw], states, t)


@kernel
def measure_steps(
    A: Array, b: Array, c: Array, d: Array, final: Array, by_peak: Mask, limit: int, found: Array
) -> None:
    """Find the extremes and the 2% settling time of each stable step response.

        c           (draw, n)       the one output's row of C
        d           (draw,)
        final       (draw,)         the value that y tends to
        by_peak     (draw,)         whether the band is 2% of the largest |y|, and not of ``final``
        limit                       the most samples to simulate
        found       (draw, 3)       overwritten: HIGHEST, LOWEST and SETTLING

    The settling time is the first sample from which y stays within the band around ``final``. It is
    inf if y is still outside after half of ``limit`` samples. The simulation doubles in length
    until its latter half can no longer change the results.
    """
    for draw in range(len(A)):
        sparse, states = _sparse(A[draw]), np.zeros((2, A.shape[1]))
        highest, lowest, late_error, settling = -math.inf, math.inf, 0.0, 0
        target, end = final[draw], 8 * (A.shape[1] + 1)
        for t in range(limit):
            y = _observe(c[draw], d[draw], states, t)
            highest, lowest = max(highest, y), min(lowest, y)
            scale = max(highest, -lowest) if by_peak[draw] else abs(target)
            late_error = max(late_error, abs(y - target))
            if abs(y - target) > BAND * scale:
                settling = t + 1
            if t == end:
                overshoot = highest - target if target >= 0 else target - lowest
                if late_error <= min(max(overshoot, 1e-5 * scale), BAND * scale / 4):
                    break
                late_error, end = 0.0, 2 * end
            _advance(sparse, b[draw], states, t)
        found[draw, HIGHEST], found[draw, LOWEST] = highest, lowest
        found[draw, SETTLING] = settling if settling <= limit // 2 else math.inf


@kernel
def absolute_areas(
    A: Array, b: Array, c: Array, d: Array, area: float, limit: int, found: Array
) -> None:
    """Find Σ|y| of each stable response: for a control error, the integrated absolute error.

        c       (draw, n)       the one output's row of C
        d       (draw,)
        area                    Σy over all time, which is the same for every draw
        limit                   the most samples to simulate
        found   (draw,)         overwritten by Σ|y|

    What is left of the signed area stands in for the tail, which is exact once y keeps its sign.
    The simulation doubles in length until its latter half and the tail add little.
    """
    for draw in range(len(A)):
        sparse, states = _sparse(A[draw]), np.zeros((2, A.shape[1]))
        absolute, late, left = 0.0, 0.0, area
        end = 4 * (A.shape[1] + 1)
        for t in range(limit):
            y = _observe(c[draw], d[draw], states, t)
            absolute, late, left = absolute + abs(y), late + abs(y), left - y
            if t == end:
                if not late + abs(left) > 0.02 * absolute:
                    break
                late, end = 0.0, 2 * end
            _advance(sparse, b[draw], states, t)
        found[draw] = absolute + abs(left)
