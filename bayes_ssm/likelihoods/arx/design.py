"""The regression that an ARX model makes of its records, and its sufficient statistics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ssm.intake.lags import lag_matrix, longest_lag
from bayes_ssm.kernels.arrays import Array, Mask

_BLOCK = 2**13


@dataclass(frozen=True, eq=False)
class LagDesign:
    """How records that are laid end to end, each beginning at one of ``starts``, become rows.

    y and ``u`` are raw. The rows are made of their distances from ``y_centre`` and ``u_centre``,
    and end with a one if there is an ``offset``.
    """

    u: Array
    starts: tuple[int, ...]
    na: int
    nb: int
    delay: int
    offset: bool
    y_centre: float
    u_centre: Array

    @property
    def reach(self) -> int:
        """The longest lag."""
        return longest_lag(self.na, self.nb, self.delay)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.na + self.nb * self.u.shape[1] + self.offset

    @cached_property
    def given(self) -> Mask:
        """The first times of each record, on which the model is conditional."""
        given = np.zeros(len(self.u), bool)
        for start in self.starts:
            given[start : start + self.reach] = True
        return given

    @property
    def opens(self) -> Mask:
        """The first time of each record."""
        return np.isin(np.arange(len(self.u)), self.starts)

    def rows(self, y: Array, u: Array) -> Array:
        """Return [Φ, y] for a stretch of record, from its first time that has all its lags."""
        lags, target = lag_matrix(
            y - self.y_centre, u - self.u_centre, self.na, self.nb, self.delay
        )
        return np.column_stack([lags, np.ones((len(target), int(self.offset))), target])

    def over_time(self, y: Array) -> tuple[Array, Array]:
        """Return a row of Φ for each time, with zero for what is unknown, and y as (time, 1).

        y is NaN at the times that have no complete row.
        """
        rows = np.full((len(y), self.size + 1), np.nan)
        rows[self.reach :] = self.rows(y, self.u)
        dropped = self.given | np.isnan(rows).any(axis=1)
        return np.nan_to_num(rows[:, :-1]), np.where(dropped, np.nan, y)[:, None]

    def statistics(self, y: Array) -> tuple[Array, int]:
        """Return the QR triangle of the complete rows [Φ, y], and their number."""
        factor, count = np.zeros((self.size + 1, self.size + 1)), 0
        for first in range(self.reach, len(y), _BLOCK):
            span = slice(first - self.reach, first + _BLOCK)
            rows = self.rows(y[span], self.u[span])
            rows = rows[~(self.given[first : first + _BLOCK] | np.isnan(rows).any(axis=1))]
            factor, count = np.linalg.qr(np.vstack([factor, rows]), mode="r"), count + len(rows)
        return np.ascontiguousarray(factor), count

    def realise(self, theta: Array) -> list[Array]:
        """Return A, B, C and D in observer form for coefficients (..., coefficient)."""
        leading, m, n = theta.shape[:-1], self.u.shape[1], max(self.reach, 1)
        A, numerator = np.zeros((*leading, n, n)) + np.eye(n, k=1), np.zeros((*leading, n + 1, m))
        A[..., : self.na, 0] = theta[..., : self.na]
        b = theta[..., self.na : self.na + m * self.nb].reshape(*leading, m, self.nb)
        numerator[..., self.delay : self.delay + self.nb, :] = b.mT
        D = numerator[..., :1, :]
        return [
            A,
            numerator[..., 1:, :] + A[..., :1] * D,
            np.zeros_like(A[..., :1, :]) + np.eye(1, n),
            D,
        ]
