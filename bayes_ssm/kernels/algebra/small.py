"""Algebra on small matrices with no padding. Results are new arrays, so formulas read as written.

numba's own versions call BLAS, which at these sizes is slower, and take long to compile.
"""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, routine


@routine
def product(left: Array, right: Array) -> Array:
    """Return ``left @ right``. Four entries are summed at once, since no sum waits for another."""
    rows, columns = left.shape[0], right.shape[1]
    out = np.empty((rows, columns))
    for i in range(0, rows, 2):
        for j in range(0, columns, 2):
            below, beside = min(i + 1, rows - 1), min(j + 1, columns - 1)
            a = b = c = d = 0.0
            for s in range(left.shape[1]):
                a += left[i, s] * right[s, j]
                b += left[i, s] * right[s, beside]
                c += left[below, s] * right[s, j]
                d += left[below, s] * right[s, beside]
            out[i, j], out[i, beside], out[below, j], out[below, beside] = a, b, c, d
    return out


@routine
def flip(matrix: Array) -> Array:
    """Return the transpose."""
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]
    return out


@routine
def sandwich(outer: Array, middle: Array) -> Array:
    """Return ``outer @ middle @ outer.T``, for ``outer`` (a, b) and a symmetric ``middle``."""
    half, out = product(outer, middle), np.empty((len(outer), len(outer)))
    for i in range(len(outer)):
        for j in range(i + 1):
            total = 0.0
            for s in range(len(middle)):
                total += half[i, s] * outer[j, s]
            out[i, j] = out[j, i] = total
    return out


@routine
def block(matrix: Array, top: int, bottom: int, first: int, last: int) -> Array:
    """Return a copy of ``matrix[top:bottom, first:last]``."""
    out = np.empty((bottom - top, last - first))
    for i in range(bottom - top):
        for j in range(last - first):
            out[i, j] = matrix[top + i, first + j]
    return out


@routine
def identity(size: int) -> Array:
    """Return the identity matrix."""
    out = np.zeros((size, size))
    for i in range(size):
        out[i, i] = 1.0
    return out


@inner
def add(out: Array, scale: float, matrix: Array, top: int, first: int) -> None:
    """Add ``scale * matrix`` to the block of ``out`` whose corner is at (top, first)."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[top + i, first + j] += scale * matrix[i, j]


@inner
def put(out: Array, matrix: Array, top: int, first: int) -> None:
    """Write ``matrix`` over the block of ``out`` whose corner is at (top, first)."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[top + i, first + j] = matrix[i, j]


@inner
def dot(left: Array, right: Array) -> float:
    """Return Σ left[i, j] right[i, j], which is trace(leftᵀ right), over the shape of ``left``."""
    total = 0.0
    for i in range(left.shape[0]):
        for j in range(left.shape[1]):
            total += left[i, j] * right[i, j]
    return total


@routine
def invert_lower(lower: Array) -> Array:
    """Return the inverse of a lower triangular matrix, by forward substitution."""
    out = np.zeros(lower.shape)
    for i in range(len(lower)):
        for j in range(i + 1):
            total = 1.0 if i == j else 0.0
            for s in range(j, i):
                total -= lower[i, s] * out[s, j]
            out[i, j] = total / lower[i, i]
    return out


@routine
def cholesky(matrix: Array) -> Array:
    """Return the lower triangular L with L Lᵀ = ``matrix``, of which it reads the lower triangle.

    Nothing is raised if the matrix is not positive definite: L then has NaN or 0 on its diagonal.
    """
    out = np.zeros(matrix.shape)
    for i in range(len(out)):
        for j in range(i + 1):
            total = matrix[i, j]
            for s in range(j):
                total -= out[i, s] * out[j, s]
            out[i, j] = np.sqrt(total) if i == j else total / out[j, j]
    return out


@routine
def invert_shifted(matrix: Array) -> tuple[Array, float]:
    """Return (I + matrix)⁻¹ and log |det (I + matrix)|, by Gauss-Jordan with row exchanges."""
    size = len(matrix)
    rows, out, log_determinant = identity(size), identity(size), 0.0
    add(rows, 1.0, matrix, 0, 0)
    for column in range(size):
        best = column
        for i in range(column + 1, size):
            if abs(rows[i, column]) > abs(rows[best, column]):
                best = i
        pivot = rows[best, column]
        log_determinant += math.log(abs(pivot))
        for j in range(size):
            rows[best, j], rows[column, j] = rows[column, j], rows[best, j] / pivot
            out[best, j], out[column, j] = out[column, j], out[best, j] / pivot
        for i in range(size):
            share = rows[i, column] if i != column else 0.0
            for j in range(size):
                rows[i, j] -= share * rows[column, j]
                out[i, j] -= share * out[column, j]
    return out, log_determinant
