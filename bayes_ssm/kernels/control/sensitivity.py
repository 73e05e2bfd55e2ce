"""The peaks over frequency of a loop's sensitivity S = 1 / (1 + L), and of S - ½.

L is given by its gain, zeros and poles. The search walks from 0 to π in steps over which the
curvature bound of `crossings` lets 1 + L change by about a fifth at most. So the steps shrink
wherever L nears -1 or a root, and no resonance falls between two of them. A peak shows as a
change in the sign of the slope, and is refined by bisection and the secant method.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, kernel

from .crossings import GAIN, evaluate_loop, fill_table, first_frequency

PLAIN, BALANCED, TURNS = 0, 1, 2
_TOP = math.pi * (1 - 2.0**-44)  # short of a root at z = -1
_SETTLED = 4.0  # where roots at z = 1 take |log L| above this, S heads straight for its limit


@inner
def _sensitivity(table: Array, count: int, gain: float, omega: float) -> tuple[float, ...]:
    """Return |S|, |S - ½|, the slopes of their logarithms, 1 + L in two parts, and a safe step."""
    point = evaluate_loop(table, count, gain, omega)
    level, angle, gain_slope, phase_slope, bend, _, reach, _ = point
    size = math.exp(level)
    L = -size * complex(math.cos(angle), math.sin(angle))
    change = L * complex(gain_slope, phase_slope)
    above, below = (1 + L.real) ** 2 + L.imag**2, (1 - L.real) ** 2 + L.imag**2
    plain_slope = -(change * (1 + L).conjugate()).real / above
    balanced_slope = plain_slope - (change * (1 - L).conjugate()).real / below
    # The step h solves speed h + bend h² / 2 = allowed, the change that log L may make.
    allowed = max(min(0.4, 0.2 * math.sqrt(above) / size), 1e-9)
    speed = math.sqrt(gain_slope**2 + phase_slope**2)
    step = min(reach, 2 * allowed / (speed + math.sqrt(speed**2 + 2 * bend * allowed)))
    plain, balanced = 1 / math.sqrt(above), math.sqrt(below / above) / 2
    return plain, balanced, plain_slope, balanced_slope, 1 + L.real, L.imag, step


@inner
def _climb(table: Array, count: int, gain: float, kind: int, low: float, high: float) -> float:
    """Return the height of the peak between a rising point and a falling one.

    ``kind`` is PLAIN for |S|, or BALANCED for |S - ½|.
    """
    height = rise = fall = 0.0
    for tries in range(20):
        # Bisect until the slope is nearly straight between the ends; then one secant step will do.
        is_last = tries >= 4 and rise > 0 > fall
        omega = low + (high - low) * (rise / (rise - fall) if is_last else 0.5)
        point = _sensitivity(table, count, gain, omega)
        height = max(height, point[kind])
        if is_last or abs(point[2 + kind]) * (high - low) < 1e-9:
            break
        if point[2 + kind] > 0:
            low, rise = omega, point[2 + kind]
        else:
            high, fall = omega, point[2 + kind]
    return height


@inner
def _walk(table: Array, count: int, gain: float, found: Array) -> None:
    """Search one loop, whose roots are in the table of `crossings`, and fill ``found`` (3,)."""
    integrators = 0.0
    for i in range(count):
        if table[i, 0] == 0 and table[i, 1] == 0:
            integrators -= table[i, 2]
    omega = first_frequency(table, count, gain)
    while omega > 1e-140 and abs(evaluate_loop(table, count, gain, omega)[GAIN]) < _SETTLED:
        omega /= 2
    last = _sensitivity(table, count, gain, omega)
    found[PLAIN], found[BALANCED] = last[PLAIN], last[BALANCED]
    if integrators != 0:  # at frequency 0, S is 0 for a pole and 1 for a zero
        found[PLAIN] = max(found[PLAIN], 0.0 if integrators > 0 else 1.0)
        found[BALANCED] = max(found[BALANCED], 0.5)
    turn = -max(integrators, 0.0) * math.pi / 2  # on a small arc that passes outside z = 1
    while omega < _TOP:
        least = 1e-12 * omega + 1e-150  # to get past a root on the circle
        before, omega = omega, min(omega + (last[6] if last[6] > least else least), _TOP)
        point = _sensitivity(table, count, gain, omega)
        for kind in range(2):
            # The slope is 0 at both ends, where its sign says nothing.
            rose = last[2 + kind] > 0 or before == 0
            falls = point[2 + kind] < 0 or omega == _TOP
            if point[kind] > found[kind]:
                found[kind] = point[kind]
            if rose and falls and 1.1 * max(last[kind], point[kind]) > found[kind]:
                found[kind] = max(found[kind], _climb(table, count, gain, kind, before, omega))
        ratio = complex(point[4], point[5]) * complex(last[4], -last[5])
        turn += math.atan2(ratio.imag, ratio.real)
        last = point
    found[TURNS] = np.rint(turn / math.pi)


@kernel
def find_peaks(
    gain: Array, zeros: NDArray[np.complex128], poles: NDArray[np.complex128], found: Array
) -> None:
    """Find each loop's peak sensitivities, and count its turns for Nyquist's criterion.

    The peak of |S| is one over the least distance from L to -1. That of |S - ½| is one over the
    balanced disk margin (Seiler, Packard and Gahinet 2020).

        gain    (draw,)
        zeros   (draw, zero)    a NaN is padding
        poles   (draw, pole)
        found   (draw, 3)       overwritten: the largest |S|, the largest |S - ½|, and the count

    The count is how often L circles -1 anticlockwise. By Nyquist's criterion the closed loop is
    stable if it equals the number of poles outside the unit circle. It holds only if no pole is on
    the circle, except at z = 1.
    """
    table = np.empty((zeros.shape[1] + poles.shape[1], 5))
    for draw in range(len(gain)):
        if gain[draw] == 0:
            found[draw, PLAIN], found[draw, BALANCED], found[draw, TURNS] = 1.0, 0.5, 0.0
        else:
            _walk(table, fill_table(table, zeros[draw], poles[draw]), gain[draw], found[draw])
