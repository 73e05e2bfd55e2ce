"""The matrix whose eigenvalues are the zeros of a system with one input and one output.

The system is held as S = [[d, c], [b, A]]. A reflection of the states leaves the input driving
only the first. If d = 0, that state serves as the input of a smaller system with the same zeros.
"""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel

EPSILON = 2.0**-52


@inner
def _normalize(S: Array) -> float:
    """Rescale the input and output so that b and c have size 1; return the gain taken out."""
    b = c = 0.0
    for i in range(1, len(S)):
        b, c = max(b, abs(S[i, 0])), max(c, abs(S[0, i]))
    if b == 0 or c == 0:
        return 1.0
    for i in range(len(S)):
        S[i, 0] /= b
        S[0, i] /= c
    return b * c


@inner
def _balance(S: Array) -> float:
    """Rescale states by powers of 2 to even out rows and columns; return the gain taken out."""
    gain = 1.0
    for _ in range(50):
        gain *= _normalize(S)
        changed = False
        for i in range(1, len(S)):
            row = column = 0.0
            for j in range(len(S)):
                if j != i:
                    row, column = row + abs(S[i, j]), column + abs(S[j, i])
            if min(row, column) > 0 and max(row, column) > 8 * min(row, column):
                factor, changed = 2.0 ** np.rint(math.log2(row / column) / 2), True
                for j in range(len(S)):
                    S[i, j] /= factor
                    S[j, i] *= factor
        if not changed:
            break
    return gain


@inner
def _reflect(S: Array, k: int, v: Array) -> None:
    """Change the basis of the states after k so that column k has zeros below row k + 1.

    This is a Householder reflection, applied on both sides. ``v`` (n + 1,) is scratch.
    """
    size, tail = len(S), 0.0
    for i in range(k + 2, size):
        v[i] = S[i, k]
        tail += v[i] ** 2
    if tail == 0:
        return
    norm = math.copysign(math.sqrt(tail + S[k + 1, k] ** 2), S[k + 1, k])
    v[k + 1] = S[k + 1, k] + norm
    weight = 1 / (norm * v[k + 1])
    for j in range(k, size):
        total = 0.0
        for i in range(k + 1, size):
            total += v[i] * S[i, j]
        for i in range(k + 1, size):
            S[i, j] -= weight * total * v[i]
    for i in range(size):
        total = 0.0
        for j in range(k + 1, size):
            total += S[i, j] * v[j]
        for j in range(k + 1, size):
            S[i, j] -= weight * total * v[j]


@kernel
def reduce_to_zeros(systems: Array, gain: Array, count: Indices) -> None:
    """Reduce each system to a matrix whose eigenvalues are its zeros.

    States are taken off until the direct term d is more than rounding. The zeros are then the
    eigenvalues of A - b c / d. It is the reduction of Emami-Naeini and Van Dooren (1982), for one
    input and one output.

        systems     (draw, n + 1, n + 1)    S; overwritten, with that matrix in its last ``count``
                                            rows and columns
        gain        (draw,)                 overwritten: the leading coefficient of the numerator
                                            over a monic denominator
        count       (draw,)                 overwritten: the number of zeros

    A system whose response is zero gets 0 for both.
    """
    size = systems.shape[1]
    work = np.empty(size)
    for draw in range(len(systems)):
        S = systems[draw]
        scale = _balance(S)
        gain[draw], count[draw] = 0.0, 0
        for k in range(size):
            largest = 0.0
            for j in range(k + 1, size):
                largest = max(largest, abs(S[0, j]))
            if k + 1 < size:
                _reflect(S, k, work)
            if abs(S[0, k]) > 4 * size * EPSILON * largest:
                for j in range(k + 1, size):
                    S[k + 1, j] -= S[k + 1, k] * S[0, j] / S[0, k]
                if scale != 0:
                    gain[draw], count[draw] = scale * S[0, k], size - 1 - k
                break
            if k + 1 < size:
                scale *= S[k + 1, k]
