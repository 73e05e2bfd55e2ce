"""Sums and limits over time, found by doubling the span: log T small products in place of T.

Φ is a ``transition`` and H a symmetric ``term``. All matrices are (n, n), and not padded.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import routine

from .small import add, block, dot, flip, invert_shifted, product, sandwich

# A power of the transition has died away when its entries' squares add up to less than this.
_FADED = 1e-22
_MOST_DOUBLINGS = 40


class Gramian(NamedTuple):
    """Φᵗ and the Gramian M = Σ (Φˢ)ᵀ H Φˢ over s < t, at each stage of a growing t.

    The first stage has t = 1, and each later t is twice the last, or one more.

    powers   (stage, n, n)  Φᵗ
    sums     (stage, n, n)  M
    doubled  (stage,)       whether this stage doubled t
    """

    powers: Array
    sums: Array
    doubled: Mask


@routine
def steady_covariance(A: Array, Q: Array, information: Array) -> tuple[Array, bool]:
    """Return the Kalman filter's steady predicted covariance P, and whether it converged.

    P solves the algebraic Riccati equation P = A (P⁻¹ + information)⁻¹ Aᵀ + Q, where
    ``information`` is Cᵀ R⁻¹ C. Each pass of the doubling algorithm (Anderson 1978) doubles the
    number of filter steps that P stands for.
    """
    n = len(A)
    P, G = block(Q, 0, n, 0, n), block(information, 0, n, 0, n)
    for _ in range(_MOST_DOUBLINGS):
        shrink = invert_shifted(product(P, G))[0]
        add(G, 1.0, sandwich(flip(A), product(G, shrink)), 0, 0)
        add(P, 1.0, sandwich(A, product(shrink, P)), 0, 0)
        A = product(A, product(shrink, A))
        if dot(A, A) < _FADED:
            return P, True
    return P, False


@routine
def endless_sum(transition: Array, term: Array) -> Array:
    """Return X = Σ (Φᵗ)ᵀ H Φᵗ over all t ≥ 0, which solves the Lyapunov equation X = Φᵀ X Φ + H.

    Φ must be stable: that is not checked.
    """
    total, power, span = block(term, 0, len(term), 0, len(term)), flip(transition), 1
    while dot(power, power) >= _FADED and span < 1 << _MOST_DOUBLINGS:
        add(total, 1.0, sandwich(power, total), 0, 0)
        power, span = product(power, power), 2 * span
    return total


@routine
def memory(transition: Array, most: int) -> int:
    """Return the first power of two, t, at which Φᵗ has died away, or ``most`` if that is less."""
    power, span = transition, 1
    while span < most and not dot(power, power) < _FADED:
        power, span = product(power, power), 2 * span
    return min(span, most)


@routine
def gramian(transition: Array, term: Array, steps: int) -> Gramian:
    """Build up M to t = ``steps``, by the binary digits of that number. M is ``sums[-1]``."""
    count, left, n = 1, steps, len(term)
    while left > 1:
        count, left = count + 1, left - 1 if left % 2 else left // 2
    out = Gramian(np.zeros((count, n, n)), np.zeros((count, n, n)), np.zeros(count, np.bool_))
    for stage in range(count - 1, 0, -1):
        out.doubled[stage] = steps % 2 == 0
        steps = steps - 1 if steps % 2 else steps // 2
    add(out.powers[0], 1.0, transition, 0, 0)
    add(out.sums[0], 1.0, term, 0, 0)
    for stage in range(1, count):
        # A span a, and then the span b of the stage before.
        a, b = stage - 1 if out.doubled[stage] else 0, stage - 1
        add(out.powers[stage], 1.0, product(out.powers[b], out.powers[a]), 0, 0)
        add(out.sums[stage], 1.0, out.sums[a], 0, 0)
        add(out.sums[stage], 1.0, sandwich(flip(out.powers[a]), out.sums[b]), 0, 0)
    return out


@routine
def pull_gramian(built: Gramian, weight: Array) -> tuple[Array, Array]:
    """Return the derivatives of trace(weight M) by Φ and by H, for a symmetric ``weight``.

    It goes back through the stages of `gramian`. ``for_x`` is the derivative by x.
    """
    powers, sums = built.powers, built.sums
    for_powers, for_sums = np.zeros(powers.shape), np.zeros(sums.shape)
    add(for_sums[-1], 1.0, weight, 0, 0)
    for stage in range(len(sums) - 1, 0, -1):
        a, b = stage - 1 if built.doubled[stage] else 0, stage - 1
        add(for_sums[a], 1.0, for_sums[stage], 0, 0)
        add(for_sums[b], 1.0, sandwich(powers[a], for_sums[stage]), 0, 0)
        add(for_powers[a], 2.0, product(sums[b], product(powers[a], for_sums[stage])), 0, 0)
        add(for_powers[a], 1.0, product(flip(powers[b]), for_powers[stage]), 0, 0)
        add(for_powers[b], 1.0, product(for_powers[stage], flip(powers[a])), 0, 0)
    return for_powers[0], for_sums[0]
