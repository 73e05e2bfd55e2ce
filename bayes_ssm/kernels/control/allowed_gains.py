"""The gains k at which a loop k L is stable and keeps its margins, for a PID of fixed ti and td.

Each plant's Nyquist curve is sampled once, finely enough to be taken as a chain of segments.
Scaling by k moves a segment along rays from the origin, so each segment breaks a margin over one
interval of k. In each gap between those intervals the loop is stable throughout or not at all,
and Nyquist's criterion says which. One pass over the curve thus tries every gain.

Segments are given as points (x, y) = (-Re L, |Im L|), which puts the critical point at (1, 0).
"""

import math

import numpy as np
from numpy.typing import NDArray

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inline, inner, kernel

from .crossings import evaluate_loop, fill_table

type Complex = NDArray[np.complex128]
type Point = tuple[float, float]

_TOP = math.pi * (1 - 2.0**-44)  # short of where Tustin's frequency is infinite
_FINE, _COARSE = 0.06, 0.2  # the change in log G from one sample to the next


@kernel
def sample_curve(gain: float, zeros: Complex, poles: Complex, lowest: float, out: Array) -> int:
    """Sample the Nyquist curve of one plant G, from ω = ``lowest`` to just short of π.

    The steps follow the slope of log G and the curvature bound of `crossings`, so that log G
    changes little from one sample to the next.

        gain                    G(z) = gain Π (z - zero) / Π (z - pole)
        zeros   (zero,)         a NaN is padding
        poles   (pole,)
        lowest                  above 0
        out     (room, 3)       overwritten: Tustin's frequency w = 2 tan(ω/2), Re G and Im G

    Return the number of rows needed, which may be more than there is room for.
    """
    table = np.empty((len(zeros) + len(poles), 5))
    count = fill_table(table, zeros, poles)
    omega, lag, used = lowest, 0.0, 0
    while True:
        point = evaluate_loop(table, count, gain, omega)
        level, angle, gain_slope, phase_slope, bend, _, reach, _ = point
        if used < len(out):
            size = -math.exp(level)
            out[used, 0] = 2 * math.tan(omega / 2)
            out[used, 1], out[used, 2] = size * math.cos(angle), size * math.sin(angle)
        used += 1
        if omega == _TOP:
            return used
        # Only the first of a dead time's many turns is likely to set the gain.
        allowed = _FINE if lag < 3 * math.pi else _COARSE
        speed = math.sqrt(gain_slope**2 + phase_slope**2)
        step = 2 * allowed / (speed + math.sqrt(speed**2 + 2 * bend * allowed))
        step = min(reach, _FINE * omega, step)
        step = step if step > 1e-12 * omega else 1e-12 * omega
        omega, lag = min(omega + step, _TOP), lag - phase_slope * step


@inline
def _in_sector(start: Point, end: Point, edge: Point) -> Point:
    """Return the gains that make a segment cross the unit circle between the x axis and an edge.

    ``edge`` is the cosine and sine of the margin. The result is (low, high), or (inf, 0) for none.
    """
    (x0, y0), (x1, y1) = start, end
    depth0, depth1 = x0 * edge[1] - y0 * edge[0], x1 * edge[1] - y1 * edge[0]
    if depth0 < 0 and depth1 < 0:
        return math.inf, 0.0
    if depth0 < 0 or depth1 < 0:
        part = depth0 / (depth0 - depth1)
        x, y = x0 + part * (x1 - x0), y0 + part * (y1 - y0)
        x0, y0, x1, y1 = (x, y, x1, y1) if depth0 < 0 else (x0, y0, x, y)
    first, second = 1 / math.sqrt(x0**2 + y0**2), 1 / math.sqrt(x1**2 + y1**2)
    return min(first, second), max(first, second)


@inline
def _in_disc(start: Point, end: Point, radius: float) -> Point:
    """Return the gains that bring a segment within ``radius`` of the critical point.

    For one point they lie between the roots k of (k x - 1)² + (k y)² = radius². The result is
    (low, high), or (inf, 0) for none.
    """
    low, high, near = math.inf, 0.0, False
    for x, y in (start, end):
        square = x * x + y * y
        discriminant = x * x - square * (1 - radius**2)
        if x > 0 and discriminant >= 0:
            root, near = math.sqrt(discriminant), True
            low, high = min(low, (x - root) / square), max(high, (x + root) / square)
    dx, dy = end[0] - start[0], end[1] - start[1]
    if near:  # the circle may touch the segment between its ends
        length = math.sqrt(dx * dx + dy * dy)
        for side in (-radius, radius):
            gain = (dy + side * length) / (start[0] * dy - start[1] * dx)
            along = (1 / gain - start[0]) * dx - start[1] * dy
            if gain > 0 and 0 < along < length**2:
                low, high = min(low, gain), max(high, gain)
    return low, high


@inline
def _forbid(intervals: Array, count: int, interval: Point) -> int:
    """Add an interval to a list, or join it to one of the latest two; return the list's length."""
    low, high = interval
    if not low <= high:
        return count
    for i in range(count - 1, max(count - 3, -1), -1):
        if low <= intervals[i, 1] and high >= intervals[i, 0]:
            intervals[i, 0], intervals[i, 1] = min(low, intervals[i, 0]), max(high, intervals[i, 1])
            return count
    intervals[count, 0], intervals[count, 1] = low, high
    return count + 1


@inner
def _fill_gaps(intervals: Array, crossings: Array, turns: float, allowed: Array) -> None:
    """Store the first few gaps between intervals in which the crossings add up to ``turns``.

    A row of ``intervals`` is forbidden gains (low, high). A row of ``crossings`` is the gain at
    which the curve passes through -1, and what that adds to its turns. ``allowed`` is (room, 2).
    """
    low, stored = 0.0, 0
    while stored < len(allowed) and low < math.inf:
        high, beyond = math.inf, low
        for i in range(len(intervals)):
            if intervals[i, 0] <= low:
                beyond = max(beyond, intervals[i, 1])
            else:
                high = min(high, intervals[i, 0])
        if beyond > low:
            low = beyond
            continue
        total = 0.0
        for i in range(len(crossings)):
            if crossings[i, 0] < (low + high) / 2:
                total += crossings[i, 1]
        if total == turns:
            allowed[stored, 0], allowed[stored, 1] = low, high
            stored += 1
        low = high


@kernel
def find_allowed_gains(
    curves: Array,
    starts: Indices,
    counts: Indices,
    shape: tuple[float, float, float],
    limits: tuple[float, float, float],
    allowed: Array,
) -> None:
    """Find, for each plant G, the gains k at which k K G is stable and keeps its margins.

    The controller is K = 1 + 1 / (ti s) + td s / (1 + tf s), at s = i w by Tustin's rule.

        curves      (point, 3)          the rows of `sample_curve`, one plant after another
        starts      (draw + 1,)         a curve runs from ``starts[draw]`` to ``starts[draw + 1]``
        counts      (draw, 2)           G's poles at z = 1, and those outside the unit circle
        shape                           ti, td and tf, in samples
        limits                          the least phase lag and phase lead from a crossover to -1,
                                        in rad, and the least distance to -1
        allowed     (draw, room, 2)     comes full of NaN; overwritten

    ``allowed[draw]`` gets intervals (low, high) of k in rising order, as many as there is room for.
    """
    (ti, td, tf), (lag, lead, radius) = shape, limits
    below, above = (math.cos(lag), math.sin(lag)), (math.cos(lead), math.sin(lead))
    longest = 0
    for draw in range(len(allowed)):
        longest = max(longest, starts[draw + 1] - starts[draw])
    intervals, crossings = np.empty((4 * longest, 2)), np.empty((longest, 2))
    for draw in range(len(allowed)):
        first, last = starts[draw], starts[draw + 1] - 1
        before, turns, count, crossed = 0j, 0.0, np.int64(0).item(), 0
        for j in range(first, last + 1):
            w = curves[j, 0]
            derivative = td * w / (1 + (tf * w) ** 2)
            K = complex(1 + derivative * tf * w, derivative - 1 / (ti * w))
            L = K * complex(curves[j, 1], curves[j, 2])
            if j == first:  # take off the turns made on the small arc round the integrators
                arc = math.atan2(L.imag, L.real) / math.pi + (counts[draw, 0] + 1) / 2
                before, turns = L, counts[draw, 1] + np.rint(arc)
                continue
            start, end = (-before.real, abs(before.imag)), (-L.real, abs(L.imag))
            edge = below if before.imag < 0 else above
            if j == last or (before.imag < 0) != (L.imag < 0):
                part = 1.0 if j == last else start[1] / (start[1] + end[1])
                on_axis = start[0] + part * (end[0] - start[0]), 0.0
                if on_axis[0] > 0:  # twice, with its mirror image, unless at π where the two meet
                    weight = (1 if j == last else 2) * (-1 if before.imag < 0 else 1)
                    crossings[crossed, 0], crossings[crossed, 1] = 1 / on_axis[0], weight
                    crossed += 1
                count = _forbid(intervals, count, _in_sector(start, on_axis, edge))
                count = _forbid(intervals, count, _in_disc(start, on_axis, radius))
                start, edge = on_axis, above if before.imag < 0 else below
            if j < last:
                count = _forbid(intervals, count, _in_sector(start, end, edge))
                count = _forbid(intervals, count, _in_disc(start, end, radius))
            if j == first + 1 and count > 0:  # the curve comes from infinity inside the margins
                intervals[0, 0] = 0.0
            before = L
        if last > first:
            _fill_gaps(intervals[:count], crossings[:crossed], turns, allowed[draw])
