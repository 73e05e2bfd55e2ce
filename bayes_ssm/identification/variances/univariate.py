"""Draws of one number: from a generalised inverse Gaussian, and by slice sampling."""

import math
from collections.abc import Callable

import numpy as np


def draw_log_gig(order: float, a: float, b: float, rng: np.random.Generator) -> float:
    """Return log v, where v has the density v^(order - 1) exp(-(a v + b / v) / 2).

    With a = 0 that is an inverse gamma, and with b = 0 a gamma, neither of which SciPy's
    `geninvgauss` takes. The density of log v is log-concave, so it lies under a flat top with two
    exponential tails, and is drawn by rejection from that (Devroye 2014).
    """
    # At the mode m, rising = a exp(m) / 2 and falling = b exp(-m) / 2 differ by the order.
    half_product = math.sqrt(a) * math.sqrt(b) / 2
    larger = abs(order) / 2 + math.hypot(order / 2, half_product)
    if not ((a > 0 or order < 0) and (b > 0 or order > 0) and larger < math.inf):
        raise FloatingPointError(
            "the posterior of a variance is improper: does the model fit the record exactly?"
        )
    smaller = half_product * (half_product / larger)
    if order >= 0:
        rising, falling, mode = larger, smaller, math.log(2 * larger) - math.log(a)
    else:
        rising, falling, mode = smaller, larger, math.log(b) - math.log(2 * larger)

    def drop(step: float) -> float:
        """How far the log-density at ``mode + step`` lies below its peak."""
        up, down = math.expm1(min(step, 700)), math.expm1(min(-step, 700))
        return rising * (up - step) + falling * (down + step)

    ends: list[float] = []
    for sign in (-1, 1):
        end = sign * min(1.0, (rising + falling) ** -0.5)
        while drop(end) < 0.5:
            end *= 1.5
        ends.append(end)
    # Beyond an end, the drop is at least that of the chord from the mode through the end.
    tails = [abs(end) / drop(end) * math.exp(-drop(end)) for end in ends]
    top = ends[1] - ends[0]
    while True:
        place = rng.random() * (top + sum(tails))
        if place < top:
            step, least = ends[0] + place, 0.0
        else:
            end = ends[0] if place < top + tails[0] else ends[1]
            least = drop(end) + rng.exponential()
            step = end * least / drop(end)
        if rng.exponential() >= drop(step) - least:
            return mode + step


def slice_step[T](
    move: Callable[[float], T],
    log_density: Callable[[T], float],
    current: float,
    width: float,
    rng: np.random.Generator,
) -> tuple[T, float]:
    """Return the next ``move(step)`` of a slice sampler that is at ``move(0)``, and its density.

    ``current`` is the log-density at the start. The bracket is placed at random and only shrinks
    (Neal 2003), so any ``width`` is exact that does not depend on the position along the line.
    """
    level = current - rng.exponential()
    low = -width * rng.random()
    high = low + width
    while True:
        step = low + (high - low) * rng.random()
        candidate = move(step)
        density = log_density(candidate)
        # The second test ends the search if rounding has put the start itself below the level.
        if density > level or high - low < np.finfo(float).eps * width:
            return candidate, density
        low, high = (step, high) if step < 0 else (low, step)
