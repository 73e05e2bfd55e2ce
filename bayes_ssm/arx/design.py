"""Turn a record into a checked regression, and read the arguments that go with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import Record
from bayes_ssm.intake import read_count, read_order, read_regressors, read_series
from bayes_ssm.intake.lags import lag_matrix, longest_lag
from bayes_ssm.intake.matrices import read_matrix
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.runtime.results import stamped

EPSILON = float(np.finfo(float).eps)
VECTOR, MATRIX = ("coefficient",), ("coefficient", "coefficient_aux")
_BLOCK = 16384  # rows folded into the triangle at a time

type Labelled = tuple[tuple[str, ...], Array]  # the names of the dimensions, and the values


@dataclass(frozen=True, eq=False)
class Design:
    """The regression target = Phi θ + w. A row with a gap is kept here and skipped in use."""

    Phi: Array
    target: Array
    time: pd.Index
    names: list[str]

    @cached_property
    def complete(self) -> Mask:
        return ~(np.isnan(self.Phi).any(axis=1) | np.isnan(self.target))

    @cached_property
    def count(self) -> int:
        return int(self.complete.sum())

    @cached_property
    def triangle(self) -> tuple[Array, Array, float]:
        """Return T, q and r such that ‖target - Phi θ‖² = ‖q - Tθ‖² + r for every θ."""
        size = len(self.names) + 1
        factor = np.zeros((size, size))
        for first in range(0, len(self.target), _BLOCK):
            rows = slice(first, first + _BLOCK)
            block = np.column_stack([self.Phi[rows], self.target[rows]])[self.complete[rows]]
            factor = np.linalg.qr(np.vstack([factor, block]), mode="r")
        return factor[:-1, :-1], factor[:-1, -1], float(factor[-1, -1] ** 2)

    def require_full_rank(self) -> None:
        """Refuse data that do not determine the coefficients and the noise without a prior."""
        if self.count <= len(self.names):
            raise ValueError(
                f"y has too few data: {self.count} complete rows after the lags, and "
                f"{len(self.names)} coefficients and the noise need at least {len(self.names) + 1}"
            )
        T, _, _ = self.triangle
        lengths = np.linalg.norm(T, axis=0)
        _, values, directions = np.linalg.svd(T / np.where(lengths > 0, lengths, 1))
        null = directions[values <= EPSILON * max(self.count, 100) * values[0]]
        if len(null):
            involved = np.array(self.names)[abs(null).max(axis=0) > np.sqrt(EPSILON)]
            raise ValueError(
                f"the lags of y and u are collinear in {', '.join(involved)}: lower na or nb, "
                "use an input that varies more, or give a prior to bs.arx.posterior"
            )

    def read_vector(self, value: ArrayLike, argument: str) -> Array:
        """Read a number, or one number for each coefficient."""
        vector, p = read_matrix(value, argument), len(self.names)
        if vector.shape not in ((), (p,)):
            raise ValueError(
                f"{argument} must be a number or have the shape {(p,)}, not {vector.shape}"
            )
        return vector * np.ones(p)

    def read_factor(self, value: ArrayLike, argument: str) -> Array:
        """Read a covariance (a multiple of I, a diagonal or a matrix) and return L with L Lᵀ it."""
        matrix, p = read_matrix(value, argument), len(self.names)
        if matrix.shape not in ((), (p,), (p, p)):
            raise ValueError(
                f"{argument} must be a number or have the shape {(p,)} or {(p, p)}, "
                f"not {matrix.shape}"
            )
        if matrix.ndim < 2:
            matrix = matrix * np.eye(p)
        scale = np.sqrt(abs(matrix.diagonal()))
        divisor = np.where(scale > 0, scale, 1)
        correlation = matrix / np.outer(divisor, divisor)
        if abs(correlation - correlation.T).max() > np.sqrt(EPSILON):
            raise ValueError(f"{argument} is a covariance and must be symmetric")
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < -np.sqrt(EPSILON) or matrix[scale == 0].any():
            raise ValueError(f"{argument} is a covariance, but is not positive semidefinite")
        return np.ascontiguousarray(scale[:, None] * vectors * np.sqrt(values.clip(0)))

    def dataset(
        self, variables: Mapping[str, Labelled | ArrayLike], **coords: pd.Index
    ) -> xr.Dataset:
        """Label a result."""
        names = pd.Index(self.names, dtype=object)
        labels = dict.fromkeys(MATRIX, names) | coords
        return stamped(xr.Dataset(variables, labels, {"rows": self.count}))


def read_positive(value: float, argument: str) -> float:
    """Check that an argument is one positive number."""
    number = read_matrix(value, argument)
    if number.ndim or number <= 0:
        raise ValueError(f"{argument} must be a positive number, not {value!r}")
    return float(number)


def read_design(
    y: Record, u: Record | None, na: int, nb: int, delay: int, backward: bool = False
) -> Design:
    """Regress y on its past and the inputs' past or, if ``backward``, on its future."""
    na, nb = read_order(na, "na", 0), read_order(nb, "nb", 0)
    delay = read_count(delay, "delay", 0)
    series = read_series(y, "y")
    if series.values.shape[1] != 1:
        raise ValueError(f"y must be one series; it has {series.values.shape[1]} columns")
    if (u is None) != (nb == 0):
        raise ValueError(f"nb is {nb}, but u is missing" if nb else "u is given, but nb is 0")
    if na + nb == 0:
        raise ValueError("na and nb are both 0: there is no coefficient to estimate")
    names, inputs = [f"a[{lag}]" for lag in range(1, na + 1)], np.empty((len(series), 0))
    if u is not None:
        given = read_regressors(u, "u", series)
        inputs = given.values
        labels = [f"{name}, " for name in given.columns] if len(given.columns) > 1 else [""]
        names += [f"b[{label}{delay + lag}]" for label in labels for lag in range(nb)]
    longest = longest_lag(na, nb, delay)
    if len(series) <= longest:
        raise ValueError(f"y has too few data: {len(series)} samples, and a lag of {longest}")
    order = slice(None, None, -1 if backward else 1)
    Phi, target = lag_matrix(series.values[order, 0], inputs, na, nb, delay)
    design = Design(Phi, target, series.index[order][len(series) - len(target) :], names)
    if design.count == 0:
        raise ValueError("y has too few data: every row of lags has a gap")
    return design
