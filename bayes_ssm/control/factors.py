"""Transfer functions as gain, zeros and poles, for a stack of systems.

This form keeps its accuracy at high order and with poles near 1, where polynomials lose theirs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.kernels.control.crossings import ROUNDING
from bayes_ssm.kernels.control.zero_dynamics import reduce_to_zeros
from bayes_ssm.runtime.parallel import in_slices

type Complex = NDArray[np.complex128]


class Factors(NamedTuple):
    """gain ∏(z - zeros) / ∏(z - poles), one system a row. A NaN among the zeros is padding."""

    gain: Array
    zeros: Complex
    poles: Complex

    def take(self, rows: slice | Mask | Indices) -> "Factors":
        """Return some of the systems."""
        return Factors(self.gain[rows], self.zeros[rows], self.poles[rows])

    def times(self, fixed: "Factors") -> "Factors":
        """Put one fixed system in series with each of these."""
        rows = len(self.gain)
        return Factors(
            self.gain * fixed.gain,
            np.hstack([self.zeros, fixed.zeros.repeat(rows, axis=0)]),
            np.hstack([self.poles, fixed.poles.repeat(rows, axis=0)]),
        )

    def leading_term(self, z: Complex) -> tuple[Complex, Indices]:
        """Return (value, power) over (system, z), where G(z + h) → value h^power as h → 0."""
        value = np.outer(self.gain, np.ones_like(z))
        power = np.zeros(value.shape, dtype=np.int64)
        for roots, sign, combine in ((self.zeros, 1, np.multiply), (self.poles, -1, np.divide)):
            for root in roots.T:
                factor = z - root[:, None]
                on_root = factor == 0
                power[on_root] += sign
                factor[on_root] = 1
                factor[np.isnan(root)] = 1
                combine(value, factor, out=value)
        power[self.gain == 0] = 0
        return value, power

    def polar(self, omega: Array) -> tuple[Array, Array]:
        """Return magnitude and angle (rad) at ω rad/sample; on a root, the limits from above."""
        z = np.where(np.isclose(omega, np.pi, rtol=ROUNDING, atol=0), -1, np.exp(1j * omega))
        value, power = self.leading_term(z)
        magnitude = np.where(power == 0, np.abs(value), np.where(power > 0, 0.0, np.inf))
        return magnitude, np.angle(value) + power * np.angle(1j * z)


def eigenvalues(matrices: Array) -> Complex:
    """Return the eigenvalues of a stack, keeping the digits of those near 1."""
    size = matrices.shape[-1]
    shift = (np.trace(matrices, axis1=1, axis2=2) > size / 2)[:, None]
    shifted = matrices - shift[..., None] * np.eye(size)
    values = in_slices(lambda rows: np.linalg.eigvals(shifted[rows]), len(shifted))
    return np.concatenate(values, dtype=np.complex128) + shift


def restore_unit_roots(roots: Complex) -> Complex:
    """Put back at ±1, in place, the roots that only rounding has moved from there.

    A root of multiplicity m scatters by the m-th root of the rounding error, so the test is on
    the coefficients of the cluster's polynomial, which do not.
    """
    for target in (1, -1):
        rows = np.flatnonzero((np.abs(roots - target) < 0.01).any(axis=1))
        if not len(rows):
            continue
        order = np.argsort(np.abs(roots[rows] - target), axis=1)
        coefficients = np.zeros((len(rows), roots.shape[1] + 1), dtype=np.complex128)
        coefficients[:, 0] = 1
        for m in range(1, roots.shape[1] + 1):
            offset = roots[rows, order[:, m - 1]] - target
            coefficients[:, 1 : m + 1] -= offset[:, None] * coefficients[:, :m]
            exact = (np.abs(coefficients[:, 1 : m + 1]) <= ROUNDING).all(axis=1)
            roots[rows[exact, None], order[exact, :m]] = target
    return roots


def poles_of(A: Array) -> Complex:
    """Return the poles of a stack of state matrices."""
    return restore_unit_roots(eigenvalues(A))


def factorize(systems: Array, poles: Complex | None = None) -> Factors:
    """Factor a stack of systems [[d, c], [b, A]], whose poles may be known already."""
    rows, order = len(systems), systems.shape[1] - 1
    reduced = np.array(systems, dtype=np.float64, order="C")
    gain, count = np.empty(rows), np.empty(rows, dtype=np.int64)
    reduce_to_zeros(reduced, gain, count)
    zeros = np.full((rows, count.max()), np.nan, dtype=np.complex128)
    for size in np.unique(count[count > 0]):
        first, alike = order + 1 - size, count == size
        zeros[alike, :size] = poles_of(reduced[alike, first:, first:])
    return Factors(gain, zeros, poles_of(systems[:, 1:, 1:]) if poles is None else poles)


def polynomial_roots(coefficients: Array) -> Complex:
    """Return a polynomial's roots as one row, dividing out first those at ±1."""
    roots: list[float] = []
    for target in (1.0, -1.0):
        size = np.abs(coefficients)
        while len(coefficients) > 1:
            signs = target ** np.arange(len(coefficients))
            partial, size = signs * np.cumsum(signs * coefficients), np.cumsum(size)
            if abs(partial[-1]) > 2 * np.finfo(float).eps * size[-1]:
                break
            coefficients, size = partial[:-1], size[:-1]
            roots.append(target)
    return np.concatenate([roots, np.roots(coefficients)]).astype(np.complex128)[None]
