"""Triangular square roots of sums of outer products, by Householder (1958) reflections.

A square-root filter keeps a factor of each covariance. To add covariances it sets their factors
side by side, and reflects the result back to a triangle.
"""

import math

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inline, inner
from bayes_ssm.kernels.compiling.lanes import (
    LANES,
    add_lanes,
    load,
    multiply,
    multiply_add,
    spread,
    store,
)

# A recursion has settled when its root moves by less than this fraction of each diagonal entry.
SETTLED = 1e-11
# `gather` works on this many columns at once.
PAIR = 2 * LANES


@inline
def _dot(matrix: Array, i: int, j: int) -> float:
    """The inner product of rows i and j, from column i on."""
    columns = matrix.shape[1]
    rest = columns - (columns - i) % LANES
    lanes = spread(0.0)
    for lane in range(i, rest, LANES):
        lanes = multiply_add(load(matrix, i, lane), load(matrix, j, lane), lanes)
    total = add_lanes(lanes)
    for column in range(rest, columns):
        total += matrix[i, column] * matrix[j, column]
    return total


@inner
def triangularise(matrix: Array) -> None:
    """Overwrite X (a, b), a ≤ b, with [L 0]: L is lower triangular, L Lᵀ = X Xᵀ and diag L ≥ 0.

    This is the QR factorisation of Xᵀ, laid out so that every loop runs along a row. X need not be
    padded.
    """
    rows = matrix.shape[0]
    for i in range(rows):
        pivot = matrix[i, i:]
        norm = math.sqrt(_dot(matrix, i, i))
        if norm == 0.0:
            continue
        sign = 1.0 if pivot[0] >= 0.0 else -1.0
        pivot[0] += sign * norm
        weight = sign / (norm * pivot[0])
        for j in range(i + 1, rows):
            row = matrix[j, i:]
            share = weight * _dot(matrix, i, j)
            for column in range(len(row)):
                row[column] -= share * pivot[column]
            row[0] *= -sign
        for column in range(len(pivot)):
            pivot[column] = 0.0
        pivot[0] = norm


@inline
def gather(rows: Array, top: int, bottom: int, j: int, column: Array) -> None:
    """Reflect X = ``rows[top:bottom]`` in place, so that all of its column j is in its first row.

    This is one step of a QR factorisation, and leaves Xᵀ X as it was. The first entry of column j
    becomes the column's length, and the others are left as rounding. A row is a whole number of
    ``PAIR`` long, and ``column`` is scratch of at least ``bottom`` entries.
    """
    square = 0.0
    for i in range(top, bottom):
        column[i] = rows[i, j]
        square += rows[i, j] ** 2
    if square == 0.0:
        return
    norm, zero = math.sqrt(square), spread(0.0)
    inverse, sign = spread(1.0 / norm), spread(math.copysign(1.0, column[top]))
    weight = spread(-1.0 / (norm + abs(column[top])))
    for lane in range(0, rows.shape[1], PAIR):
        left, right, other = zero, zero, lane + LANES
        for i in range(top, bottom):
            left = multiply_add(spread(column[i]), load(rows, i, lane), left)
            right = multiply_add(spread(column[i]), load(rows, i, other), right)
        first, second = multiply(inverse, left), multiply(inverse, right)
        left = multiply(weight, multiply_add(sign, load(rows, top, lane), first))
        right = multiply(weight, multiply_add(sign, load(rows, top, other), second))
        store(rows, top, lane, first)
        store(rows, top, other, second)
        for i in range(top + 1, bottom):
            entry = spread(column[i])
            store(rows, i, lane, multiply_add(entry, left, load(rows, i, lane)))
            store(rows, i, other, multiply_add(entry, right, load(rows, i, other)))


@inner
def take_root(source: Array, root: Array, upper: bool) -> bool:
    """Copy the top left triangle of ``source`` into ``root`` (n, n); say if it was there already.

    The triangle is the ``upper`` or else the lower one, and the rest of ``root`` becomes zero.
    """
    settled = True
    for i in range(len(root)):
        for j in range(len(root)):
            last = max(i, j)
            value = source[i, j] if last == (j if upper else i) else 0.0
            settled &= abs(value - root[i, j]) <= SETTLED * source[last, last]
            root[i, j] = value
    return settled
