"""Every frequency at which a loop L has |L| = 1 or is real and negative.

L is given by its gain, zeros and poles. The second derivative of log(z - r) along the unit circle
is at most |r| / |z - r|² in size, which bounds the curvature of log |L| and of arg L. The search
walks from 0 to π in steps over which that bound proves each of the two to be monotonic or to keep
clear of its level. So a step holds at most one crossing of each kind, shown by a change of sign.

L(z) = gain Π (z - zero) / Π (z - pole). The helpers take its roots as the first ``count`` rows of
``table`` (root, 5), which `fill_table` writes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, kernel

EPSILON = 2.0**-52
ROUNDING = 256 * EPSILON  # a root this near the unit circle is on it
GRAZE = 1e-10  # log L may pass a level by this much and return unseen
GAIN, PHASE = 0, 1


@inner
def _add_root(table: Array, count: int, root: complex, power: float) -> int:
    """Add a row (Re r - 1, Im r, power, |r|, off the circle), or cancel an opposite one.

    The roots at 0, of which a dead time has many, share one row and add up their powers.

    ``power`` is 1 for a zero and -1 for a pole. Return the new number of rows.
    """
    if math.isnan(root.real):
        return count
    for i in range(count):
        if root == 0 and table[i, 3] == 0 and table[i, 2] != -power:
            table[i, 2] += power
            return count
        if table[i, 2] == -power and table[i, 0] == root.real - 1 and table[i, 1] == root.imag:
            for j in range(5):
                table[i, j] = table[count - 1, j]
            return count - 1
    modulus = math.sqrt(root.real**2 + root.imag**2)
    table[count, 0], table[count, 1], table[count, 2] = root.real - 1, root.imag, power
    table[count, 3], table[count, 4] = modulus, 1.0 if abs(modulus - 1) > ROUNDING else 0.0
    return count + 1


@inner
def fill_table(table: Array, zeros: NDArray[np.complex128], poles: NDArray[np.complex128]) -> int:
    """Give each root that no other cancels a row of five numbers; return the number of rows."""
    count = np.int64(0).item()  # a literal 0 would compile _add_root twice
    for i in range(len(zeros)):
        count = _add_root(table, count, zeros[i], 1.0)
    for i in range(len(poles)):
        count = _add_root(table, count, poles[i], -1.0)
    return count


@inner
def evaluate_loop(table: Array, count: int, gain: float, omega: float) -> tuple[float, ...]:
    """Return log |L|, arg(-L), their slopes, their curvature bounds, a reach and a noise level.

    The bounds hold within the reach, a third of the way to the nearest root.

    All are at z = exp(iω), and the slopes are in ω. The noise level is the rounding error to allow
    in the first two.
    """
    sine, cosine = math.sin(omega / 2), math.cos(omega / 2) if omega < math.pi else 0.0
    x, y = -2 * sine * sine, 2 * sine * cosine  # z - 1, which keeps its digits near z = 1
    value = complex(-gain, 0.0)
    gain_slope = phase_slope = gain_bend = phase_bend = 0.0
    nearest, factors = 1 / 9, count + 1.0
    for i in range(count):
        dx, dy, power = x - table[i, 0], y - table[i, 1], table[i, 2]
        if table[i, 3] == 0:
            value *= complex(math.cos(power * omega), math.sin(power * omega))
            phase_slope, factors = phase_slope + power, factors + abs(power) - 1
            nearest = max(nearest, 1.0)
            continue
        inverse = 1 / (dx * dx + dy * dy)
        value *= complex(dx, dy) if power > 0 else complex(dx * inverse, -dy * inverse)
        gain_slope += power * ((1 + x) * dy - y * dx) * inverse
        gain_bend += table[i, 3] * inverse
        if table[i, 4] > 0:
            phase_slope += power * ((1 + x) * dx + y * dy) * inverse
            phase_bend += table[i, 3] * inverse
        else:
            phase_slope += power / 2
        nearest = max(nearest, inverse)
    distance = 1 / math.sqrt(nearest)
    level = math.log(abs(value))
    angle = math.atan2(value.imag if 0 < omega < math.pi else 0.0, value.real)
    noise = 8 * EPSILON * factors * (1 + omega / distance)
    gain_bend, phase_bend = 2.25 * gain_bend, 2.25 * phase_bend
    return level, angle, gain_slope, phase_slope, gain_bend, phase_bend, distance / 3, noise


@inner
def _safe_step(value: float, slope: float, bend: float) -> float:
    """How far a function with |curvature| ≤ bend surely stays monotonic or away from zero."""
    if bend == 0:
        return math.pi
    outward = slope if value > 0 else -slope
    clear = 0.99 * (outward + math.sqrt(slope * slope + 2 * bend * abs(value)))
    return max(clear, abs(slope), math.sqrt(8 * GRAZE * bend)) / bend


@inner
def _refine(
    table: Array, count: int, gain: float, kind: int, low: float, high: float, sign: float
) -> float:
    """Find the crossing in a bracket by Newton's method; ``sign`` is the value at ``low``.

    ``kind`` is GAIN for log |L| = 0, or PHASE for arg(-L) = 0. It bisects where Newton's step would
    leave the bracket.
    """
    omega = (low + high) / 2
    for _ in range(100):
        point = evaluate_loop(table, count, gain, omega)
        if point[kind] * sign > 0:
            low = omega
        else:
            high = omega
        proposal = omega - point[kind] / point[2 + kind]
        if abs(point[kind]) <= point[7]:
            return proposal if low <= proposal <= high else omega
        omega = proposal if low < proposal < high else (low + high) / 2
    return omega


@inner
def first_frequency(table: Array, count: int, gain: float) -> float:
    """Return 0 or, with roots at z = 1, a frequency below which they allow no crossing."""
    power, others = 0.0, 1.0
    for i in range(count):
        distance = math.sqrt(table[i, 0] ** 2 + table[i, 1] ** 2)
        if distance == 0:
            power += table[i, 2]
        else:
            others += 1 / distance
    if power == 0:
        return 0.0
    # Below 1 / (4 others), |L| is monotonic and arg L stays near a multiple of 90°. For an even
    # power that can be 180° itself, so start where arg L is linear to working precision.
    omega = (0.25 if power % 2 else 1e-6) / others
    while evaluate_loop(table, count, gain, omega)[GAIN] * power > -1e-3 and omega > 1e-140:
        omega /= 8
    return omega


@inner
def _record(found: Array, kind: int, omega: float, point: tuple[float, ...]) -> None:
    """Store a crossing in the first free place, unless it is the last one again."""
    for i in range(found.shape[2]):
        if found[kind, 0, i] == omega:
            return
        if math.isnan(found[kind, 0, i]):
            found[kind, 0, i], found[kind, 1, i] = omega, point[1 - kind]
            return


@inner
def _walk(table: Array, count: int, gain: float, found: Array, last: Array) -> None:
    """Search one loop. ``last[kind]`` is the latest frequency and value with a definite sign."""
    omega = first_frequency(table, count, gain)
    last[GAIN, 1] = last[PHASE, 1] = 0.0
    while True:
        point = evaluate_loop(table, count, gain, omega)
        for kind in range(2):
            value, before = point[kind], last[kind, 1]
            if abs(value) > point[7]:
                # A step turns L by at most 1.5 rad: more is a wrap, or a root on the circle.
                if value * before < 0 and (kind == GAIN or abs(value - before) < 1.6):
                    root = _refine(table, count, gain, kind, last[kind, 0], omega, before)
                    there = evaluate_loop(table, count, gain, root)
                    _record(found, kind, root, there)
                    if max(abs(there[1 - kind]), abs(point[1 - kind])) <= there[7] + point[7]:
                        _record(found, 1 - kind, root, there)  # L = -1 in a band of crossings
                last[kind, 0], last[kind, 1] = omega, value
            elif (omega == 0 or omega == math.pi) and math.isfinite(point[GAIN]):
                _record(found, kind, omega, point)
        if omega == math.pi:
            return
        step = min(
            point[6],
            _safe_step(point[0], point[2], point[4]),
            _safe_step(point[1], point[3], point[5]),
            1 / max(abs(point[3]), math.sqrt(point[5])),
        )
        least = 1e-12 * omega + 1e-150  # to get past a root on the circle
        omega = min(omega + (step if step > least else least), math.pi)


@kernel
def find_crossings(
    gain: Array, zeros: NDArray[np.complex128], poles: NDArray[np.complex128], found: Array
) -> None:
    """Find all gain and phase crossovers of each loop, from which its margins follow.

    At a gain crossover |L| = 1, and arg(-L) is the phase margin. At a phase crossover L is real and
    negative, and 1 / |L| is the gain margin.

        gain    (draw,)
        zeros   (draw, zero)            a NaN is padding
        poles   (draw, pole)
        found   (draw, 2, 2, room)      comes full of NaN; overwritten

    ``found[draw, GAIN]`` gets two rows, ω and arg(-L), and ``found[draw, PHASE]`` gets ω and
    log |L|. They are in rising order of ω, from 0 to π. Any for which there is no room are dropped.
    """
    table, last = np.empty((zeros.shape[1] + poles.shape[1], 5)), np.empty((2, 2))
    for draw in range(len(gain)):
        count = fill_table(table, zeros[draw], poles[draw])
        if gain[draw] != 0:
            _walk(table, count, gain[draw], found[draw], last)
