"""The parts of a model's noise that have a conjugate prior: single variances, and covariances.

A block owns some cells of the joint noise (v[t], e[t]), which are independent of all others. They
are linear in its root L: the standard deviation, or the Cholesky factor of the covariance.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import solve_triangular

from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.kernels.gaussian.noises import whiten

from .dynamic_model import Position, sum_of_squares
from .univariate import draw_log_gig

# The width of a slice sampler's bracket: in log sd, or in some sd that suits the direction.
WIDTH = 6.0


@dataclass(frozen=True, eq=False)
class NoiseBlock(ABC):
    """Some entries of a value variable, and the noise that they scale."""

    name: str
    where: slice  # of the flattened value
    owned: Mask  # (time or 1, state + output)
    sets_start: bool  # whether the distribution of the first state changes with it

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.where.stop - self.where.start

    def entries(self, position: Position) -> Array:
        """Return a copy of the block's part of the point."""
        return position.point[self.name].flat[self.where]

    def moved(self, position: Position, entries: Array) -> Position:
        """Return the position with other entries for the block."""
        return position.with_entries(self.name, self.where, entries)

    @cached_property
    def inside(self) -> Mask:
        """The entries of Π whose row and column the block owns."""
        return self.owned[:, :, None] & self.owned[:, None, :]

    def explains(self, before: Position, after: Position) -> bool:
        """Say whether Π differs between two positions as it should, if only the block has moved."""
        old, new = before.noise_cov, after.noise_cov
        if old.shape != new.shape or len(self.owned) != len(old):
            return False
        across = self.owned[:, :, None] != self.owned[:, None, :]
        expected = np.where(self.inside, self._rescaled(before, after), np.where(across, 0, old))
        sd = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
        return bool((abs(new - expected) <= 1e-9 * sd[:, :, None] * sd[:, None, :]).all())

    @abstractmethod
    def _rescaled(self, before: Position, after: Position) -> Array:
        """Return what Π should be ``after``, inside the block."""

    @abstractmethod
    def root_entries(self, entries: Array) -> Array:
        """Return the lower triangle of L, row by row."""

    @abstractmethod
    def variances(self, entries: Array) -> Array:
        """Return the lower triangle of L Lᵀ, row by row."""

    @abstractmethod
    def from_variances(self, variances: Array) -> Array | None:
        """Undo `variances`, or return None if they are not positive definite."""

    @abstractmethod
    def log_jacobian(self, entries: Array) -> float:
        """Return the log-determinant of the derivative of `variances`, up to a constant."""

    @abstractmethod
    def width(self, entries: Array, index: int) -> float:
        """Return the size of a large step in one entry, which must not depend on that entry."""

    @abstractmethod
    def draw(self, position: Position, noise: Array, rng: np.random.Generator) -> Array:
        """Return entries from the conjugate posterior, given the joint noise."""

    @abstractmethod
    def shapes(self, position: Position, noise: Array, rng: np.random.Generator) -> Array:
        """Return the joint noise that a unit of each of `root_entries` adds."""


@dataclass(frozen=True, eq=False)
class Variance(NoiseBlock):
    """A variance v = exp(power · entry), for which the block of Π is v times any known matrix.

    Its prior is generalised inverse Gaussian, and so is its posterior: see `draw_log_gig`.
    """

    power: int  # 2 for a standard deviation, 1 for a variance, -1 for a precision

    def _rescaled(self, before: Position, after: Position) -> Array:
        return before.noise_cov * np.exp(self.power * (self.entries(after) - self.entries(before)))

    def root_entries(self, entries: Array) -> Array:
        return np.exp(self.power / 2 * entries)

    def variances(self, entries: Array) -> Array:
        return np.exp(self.power * entries)

    def from_variances(self, variances: Array) -> Array | None:
        return np.log(variances) / self.power if variances[0] > 0 else None

    def log_jacobian(self, entries: Array) -> float:
        return float(self.power * entries[0])

    def width(self, entries: Array, index: int) -> float:
        return 2 * WIDTH / abs(self.power)

    def draw(self, position: Position, noise: Array, rng: np.random.Generator) -> Array:
        white, _ = whiten(np.where(self.owned, noise, np.nan), position.noise_cov)
        squares, count = sum_of_squares(white)
        squares *= self.root_entries(self.entries(position))[0] ** 2
        order, a, b = (x.flat[self.where.start] for x in position.prior(self.name))
        return np.array([draw_log_gig(order - count / 2, a, b + squares, rng) / self.power])

    def shapes(self, position: Position, noise: Array, rng: np.random.Generator) -> Array:
        own = np.where(self.owned & ~np.isnan(noise), noise, 0.0)
        return own[None] / self.root_entries(self.entries(position))


@dataclass(frozen=True, eq=False)
class Covariance(NoiseBlock):
    """An inverse-Wishart matrix V, for which the block of Π is D V D with a known diagonal D.

    Its entries are those of L, row by row, with the diagonal as logarithms.
    """

    rows: Indices  # of Π, one for each row of V

    def _rescaled(self, before: Position, after: Position) -> Array:
        root, units = unpack_root(self.entries(after)), self._units(before)
        cov = np.zeros(before.noise_cov.shape)
        cov[:, self.rows[:, None], self.rows] = units[:, :, None] * (root @ root.T) * units[:, None]
        return cov

    def _units(self, position: Position) -> Array:
        """Return the diagonal of D, as (time or 1, row)."""
        variances = (unpack_root(self.entries(position)) ** 2).sum(axis=1)
        return np.sqrt(position.noise_cov[:, self.rows, self.rows] / variances)

    @cached_property
    def _lower(self) -> tuple[Indices, ...]:
        return np.tril_indices(len(self.rows))

    def root_entries(self, entries: Array) -> Array:
        return unpack_root(entries)[self._lower]

    def variances(self, entries: Array) -> Array:
        root = unpack_root(entries)
        return (root @ root.T)[self._lower]

    def from_variances(self, variances: Array) -> Array | None:
        lower = np.zeros((len(self.rows),) * 2)
        lower[self._lower] = variances
        try:
            return pack_root(np.linalg.cholesky(lower))
        except np.linalg.LinAlgError:
            return None

    def log_jacobian(self, entries: Array) -> float:
        rows, columns = self._lower
        return float(entries[rows == columns] @ np.arange(len(self.rows) + 1, 1, -1))

    def width(self, entries: Array, index: int) -> float:
        row, column = (axis[index] for axis in self._lower)
        return WIDTH / 2 * (1.0 if row == column else unpack_root(entries)[row, row])

    def _sample(
        self, position: Position, noise: Array, rng: np.random.Generator
    ) -> tuple[Array, Mask]:
        """Return the draws (time, row) of N(0, V) in the noise, and the times that show any of one.

        The unknown entries are drawn given the known ones.
        """
        units, root = self._units(position), unpack_root(self.entries(position))
        sample = noise[:, self.rows] / np.where(units > 0, units, np.nan)
        known = ~np.isnan(sample)
        informative, cov = known.any(axis=1), root @ root.T
        sample[~informative] = 0.0
        partial = known[informative & ~known.all(axis=1)]
        for pattern in np.unique(partial, axis=0) if len(partial) else ():
            times = (known == pattern).all(axis=1)
            free = rng.standard_normal((times.sum(), len(root))) @ root.T
            gain = np.linalg.solve(cov[pattern][:, pattern], cov[pattern])
            sample[times] = free + (sample[times] - free)[:, pattern] @ gain
        return sample, informative

    def draw(self, position: Position, noise: Array, rng: np.random.Generator) -> Array:
        sample, informative = self._sample(position, noise, rng)
        nu, scale = position.prior(self.name)
        size, freedom = len(scale), nu + informative.sum()
        if freedom <= size - 1:
            raise FloatingPointError("the conditional posterior of a covariance is improper")
        upper = np.linalg.qr(np.vstack([np.linalg.cholesky(scale).T, sample]), mode="r")
        upper *= np.sign(upper.diagonal())[:, None]
        # Bartlett: Gᵀ G is Wishart(freedom, I) for this lower triangular G, and L = upperᵀ G⁻¹.
        G = np.tril(rng.standard_normal((size, size)), -1)
        np.fill_diagonal(G, np.sqrt(rng.chisquare(freedom - size + 1 + np.arange(size))))
        return pack_root(solve_triangular(G, upper, lower=True, trans="T").T)

    def shapes(self, position: Position, noise: Array, rng: np.random.Generator) -> Array:
        sample, _ = self._sample(position, noise, rng)
        white = solve_triangular(unpack_root(self.entries(position)), sample.T, lower=True)
        units, shapes = self._units(position), np.zeros((len(self._lower[0]), *noise.shape))
        for shape, row, column in zip(shapes, *self._lower, strict=True):
            shape[:, self.rows[row]] = units[:, row] * white[column]
        return shapes


@cache
def _triangle(count: int) -> tuple[Indices, Indices, Mask]:
    """Return the row and the column of each packed entry, and whether it is on the diagonal."""
    rows, columns = np.tril_indices(math.isqrt(2 * count))
    return rows, columns, rows == columns


def unpack_root(entries: Array) -> Array:
    """Return L from the value of an inverse-Wishart variable."""
    rows, columns, diagonal = _triangle(len(entries))
    root = np.zeros((rows[-1] + 1,) * 2)
    root[rows, columns] = np.exp(entries, out=entries.copy(), where=diagonal)
    return root


def pack_root(root: Array) -> Array:
    """Return the value of an inverse-Wishart variable from L."""
    rows, columns, diagonal = _triangle(len(root) * (len(root) + 1) // 2)
    entries = root[rows, columns]
    return np.log(entries, out=entries, where=diagonal)
