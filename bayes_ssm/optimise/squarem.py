"""Speed up a slow fixed-point iteration such as EM (Varadhan and Roland 2008, scheme 3)."""

from collections.abc import Callable, Iterator
from itertools import islice, pairwise

import numpy as np

from bayes_ssm.kernels.arrays import Array


def iterates(
    update: Callable[[Array], Array],
    merit: Callable[[Array], float],
    point: Array,
    rescale: Callable[[Array, Array], Array],
    slack: float = 0.0,
) -> Iterator[tuple[Array, float]]:
    """Yield the point and its merit at the start, and then after each cycle, without end.

    A cycle takes two plain steps and extrapolates along them, unless that lowers ``merit`` by more
    than ``slack``. ``rescale(point, change)`` frees a change of its units.
    """
    reached, longest = merit(point), 4.0
    while True:
        yield point, reached
        once = update(point)
        best = update(once)
        first, second = once - point, best - 2 * once + point
        reached = merit(best)
        bend = np.linalg.norm(rescale(point, second)) if reached > -np.inf else 0.0
        if bend > 0:
            length = min(max(float(np.linalg.norm(rescale(point, first)) / bend), 1.0), longest)
            leap = point + 2 * length * first + length**2 * second
            is_valid = merit(leap) > -np.inf
            if is_valid:
                leap = update(leap)
                better = merit(leap)
            if is_valid and better >= reached - slack:
                best, reached = leap, better
                if length == longest:
                    longest *= 4
            else:
                longest = max(4.0, longest / 4)
        point = best


def accelerate(
    update: Callable[[Array], Array],
    merit: Callable[[Array], float],
    vector: Array,
    steps: Array,
    cycles: int,
    advance: Callable[[], None],
    tolerance: float = 1e-9,
    slack: float = 0.0,
) -> tuple[Array, bool]:
    """Return the fixed point of ``update``, and whether it was reached within ``cycles``.

    ``steps`` are the natural scales of the entries. It ends when a cycle changes the merit by less
    than ``tolerance``.
    """
    scale = np.where(steps > 0, steps, 1.0)
    path = iterates(update, merit, vector, lambda _, change: change / scale, slack)
    for (_, before), (vector, after) in islice(pairwise(path), cycles):
        advance()
        if abs(after - before) < tolerance:
            return vector, True
    return vector, False
