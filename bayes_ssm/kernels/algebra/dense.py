"""Small dense matrices whose rows are padded with zeros to a whole number of lanes.

A lane is one of the ``LANES`` numbers that the processor handles at once. A padded matrix of shape
(a, b) is an array of shape (a, width(b)) whose extra columns are zero, so a loop along a row has no
remainder. A vector is a matrix of one row. Shapes are given without the padding, and every matrix
here is padded unless its function says otherwise.
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inline, inner, routine
from bayes_ssm.kernels.compiling.lanes import (
    LANES,
    TILE,
    add_lanes,
    load,
    multiply_add,
    spread,
    store,
    transpose_tile,
)

# A correlation matrix may be indefinite by this much: rounding in the user's own algebra.
_INDEFINITE = 1e-7
# What is left of a unit variance after exact cancellation.
_CANCELLED = 1e-14


@inline
def width(columns: int) -> int:
    """Return the padded length of a row."""
    return (columns + LANES - 1) // LANES * LANES


@routine
def padded(rows: int, columns: int) -> Array:
    """Return a padded matrix of zeros. Hidden rows below it fill its last tile."""
    return np.zeros((rows + -rows % TILE, width(columns)))[:rows]


@inline
def clear(out: Array) -> None:
    """Set ``out`` to zero."""
    for lane in range(0, out.shape[1], LANES):
        for i in range(out.shape[0]):
            store(out, i, lane, spread(0.0))


@inline
def copy_row(out: Array, i: int, source: Array, j: int) -> None:
    """Set ``out[i] = source[j]``."""
    for lane in range(0, out.shape[1], LANES):
        store(out, i, lane, load(source, j, lane))


@inline
def copy(out: Array, source: Array) -> None:
    """Copy the top left corner that the two arrays share.

    The padding counts, so a larger ``source`` leaves its own entries in the padding of ``out``.
    """
    for lane in range(0, min(out.shape[1], source.shape[1]), LANES):
        for i in range(min(len(out), len(source))):
            store(out, i, lane, load(source, i, lane))


@inline
def transpose(out: Array, source: Array) -> None:
    """Set ``out = source.T``. Both must come from `padded`."""
    for i in range(0, len(source), TILE):
        for j in range(0, len(out), TILE):
            transpose_tile(out, source, i, j)


@inline
def add_row(out: Array, i: int, scale: float, source: Array, j: int) -> None:
    """Add ``scale * source[j]`` to ``out[i]``."""
    factor = spread(scale)
    for lane in range(0, out.shape[1], LANES):
        store(out, i, lane, multiply_add(factor, load(source, j, lane), load(out, i, lane)))


@inline
def add_outer(out: Array, left: Array, right: Array, less: Array) -> None:
    """Add ``outer(left[0], right[0]) - less`` to ``out`` (a, b), for rows (1, a) and (1, b)."""
    for lane in range(0, out.shape[1], LANES):
        row = load(right, 0, lane)
        for i in range(len(out)):
            total = multiply_add(spread(-1.0), load(less, i, lane), load(out, i, lane))
            store(out, i, lane, multiply_add(spread(left[0, i]), row, total))


@inline
def dot_rows(left: Array, i: int, right: Array, j: int) -> float:
    """Return ``left[i] @ right[j]``."""
    total = spread(0.0)
    for lane in range(0, left.shape[1], LANES):
        total = multiply_add(load(left, i, lane), load(right, j, lane), total)
    return add_lanes(total)


@inner
def add_product(out: Array, scale: float, left: Array, right: Array) -> None:
    """Add ``scale * left @ right`` to ``out`` (a, b). ``left`` (a, k) need not be padded."""
    for lane in range(0, out.shape[1], LANES):
        for i in range(out.shape[0]):
            total = spread(0.0)
            for j in range(right.shape[0]):
                total = multiply_add(spread(left[i, j]), load(right, j, lane), total)
            store(out, i, lane, multiply_add(spread(scale), total, load(out, i, lane)))


@inner
def add_cross(out: Array, scale: float, left: Array, right: Array) -> None:
    """Add ``scale * left @ right.T`` to ``out``, for ``left`` (a, k) and ``right`` (b, k)."""
    for i in range(left.shape[0]):
        for j in range(right.shape[0]):
            out[i, j] += scale * dot_rows(left, i, right, j)


@inner
def factor_covariance(root: Array, cov: Array) -> bool:
    """Overwrite ``root`` (n, n) so that ``root @ root.T = cov``; say if ``cov`` is semidefinite.

    This is the Cholesky factorisation with pivoting (Higham 1990) of the symmetric part of ``cov``,
    which need not be padded. The rows keep their order, so ``root`` is not triangular, and its
    columns beyond the rank are zero. Pivots are chosen, and judged, on the scale of correlations,
    so units do not matter.
    """
    size = root.shape[0]
    clear(root)
    for i in range(size):
        if not 0.0 <= cov[i, i] < np.inf:
            return False
    for column in range(size):
        pivot, largest = 0, 0.0
        for i in range(size):
            if cov[i, i] > 0.0:
                left = 1.0 - dot_rows(root, i, root, i) / cov[i, i]
                if left > largest:
                    pivot, largest = i, left
        if largest <= _CANCELLED * size:
            break
        scale = np.sqrt(largest * cov[pivot, pivot])
        for i in range(size):
            if i != pivot:
                entry = 0.5 * (cov[i, pivot] + cov[pivot, i])
                root[i, column] = (entry - dot_rows(root, i, root, pivot)) / scale
        root[pivot, column] = scale
    for i in range(size):
        for j in range(i + 1):
            error = 0.5 * (cov[i, j] + cov[j, i]) - dot_rows(root, i, root, j)
            if not abs(error) <= _INDEFINITE * np.sqrt(cov[i, i]) * np.sqrt(cov[j, j]):
                return False
    return True


@inner
def is_covariance(cov: Array, root: Array) -> bool:
    """Say whether ``cov`` (n, n), padded or not, is positive semidefinite. ``root`` is scratch.

    A diagonal matrix is judged without factorising it.
    """
    for i in range(root.shape[0]):
        if not 0.0 <= cov[i, i] < np.inf:
            return False
        for j in range(i):
            if cov[i, j] != 0.0 or cov[j, i] != 0.0:
                return factor_covariance(root, cov)
    return True
