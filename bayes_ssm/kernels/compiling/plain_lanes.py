"""The operations of `private.lanes` on tuples of eight numbers, in plain numba."""

import numpy as np

from bayes_ssm.kernels.arrays import Array

from .plain import inline

LANES = 8
TILE = 4

type Lanes = tuple[float, ...]


@inline
def load(matrix: Array, row: int, column: int) -> Lanes:
    """Read ``matrix[row, column:column + LANES]``."""
    return (
        matrix[row, column],
        matrix[row, column + 1],
        matrix[row, column + 2],
        matrix[row, column + 3],
        matrix[row, column + 4],
        matrix[row, column + 5],
        matrix[row, column + 6],
        matrix[row, column + 7],
    )


@inline
def store(matrix: Array, row: int, column: int, value: Lanes) -> None:
    """Write ``matrix[row, column:column + LANES]``."""
    for i in range(LANES):
        matrix[row, column + i] = value[i]


@inline
def transpose_tile(out: Array, source: Array, row: int, column: int) -> None:
    """Write the ``TILE`` by ``TILE`` block at ``source[row, column]`` to ``out[column, row]``.

    The hidden rows below a padded matrix are out of reach here, and count as zeros.
    """
    for j in range(column, min(column + TILE, len(out))):
        for i in range(row, row + TILE):
            out[j, i] = source[i, j] if i < len(source) else 0.0


@inline
def spread(number: float) -> Lanes:
    """Put one number in every lane."""
    x = np.float64(number)
    return x, x, x, x, x, x, x, x


@inline
def multiply(left: Lanes, right: Lanes) -> Lanes:
    """Return ``left * right``, lane by lane."""
    return (
        left[0] * right[0],
        left[1] * right[1],
        left[2] * right[2],
        left[3] * right[3],
        left[4] * right[4],
        left[5] * right[5],
        left[6] * right[6],
        left[7] * right[7],
    )


@inline
def multiply_add(left: Lanes, right: Lanes, addend: Lanes) -> Lanes:
    """Return ``left * right + addend``, lane by lane."""
    return (
        left[0] * right[0] + addend[0],
        left[1] * right[1] + addend[1],
        left[2] * right[2] + addend[2],
        left[3] * right[3] + addend[3],
        left[4] * right[4] + addend[4],
        left[5] * right[5] + addend[5],
        left[6] * right[6] + addend[6],
        left[7] * right[7] + addend[7],
    )


@inline
def add_lanes(value: Lanes) -> float:
    """Return the sum of the lanes, in the order in which `private.lanes` adds them."""
    even = (value[0] + value[4]) + (value[2] + value[6])
    odd = (value[1] + value[5]) + (value[3] + value[7])
    return even + odd
