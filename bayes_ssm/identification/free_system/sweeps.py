"""Gibbs sweeps on arrays: the compiled kernel, its random numbers and the Metropolis correction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.free_system.density import ChartTarget
from bayes_ssm.kernels.free_system.gibbs import Random, run_sweeps
from bayes_ssm.kernels.free_system.square_root import (
    SweepRecord,
    Workspace,
    allocate,
    normals_needed,
)
from bayes_ssm.kernels.free_system.strictly_causal import (
    Halves,
    allocate_halves,
    maximise_strict,
    run_strict_sweeps,
)

# Random numbers are drawn for as many sweeps at once as fit in this many values.
BATCH_VALUES = 2**18


class SystemDraw(NamedTuple):
    """Γ and the lower Cholesky factor of Π."""

    coefficients: Array
    noise_root: Array

    def copy(self) -> "SystemDraw":
        """A copy that a kernel may overwrite."""
        return SystemDraw(owned(self.coefficients), owned(self.noise_root))

    def is_valid(self) -> bool:
        """Whether all is finite and Π is positive definite."""
        finite = np.isfinite(self.coefficients).all() and np.isfinite(self.noise_root).all()
        return bool(finite and (self.noise_root.diagonal() > 0).all())


def owned(values: Array) -> Array:
    """A writable, contiguous float64 copy: the one kind of array the kernels are compiled for."""
    return np.array(values, dtype=np.float64, order="C")


def covariance_root(cov: Array) -> Array:
    """A square root of a covariance that may be singular, whatever the scales of its rows."""
    scale = np.sqrt(cov.diagonal())
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(divisor, divisor))
    return scale[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T


def prior_square(M: Array, column_root: Array, Lambda: Array) -> Array:
    """The MNIW prior as columns of data; `column_root` is the lower Cholesky factor of V⁻¹."""
    d, k = M.shape
    precision_root = solve_triangular(column_root, np.eye(k), lower=True).T
    return np.block(
        [[precision_root, np.zeros((k, d))], [M @ precision_root, np.linalg.cholesky(Lambda)]]
    )


def _random(
    rng: np.random.Generator, sweeps: int, state_normals: int, coefficients: Array, freedom: Array
) -> Random:
    """The random numbers for some sweeps over a regression with coefficients of this shape."""
    d, k = coefficients.shape
    return Random(
        rng.standard_normal((sweeps, state_normals)),
        rng.standard_normal((sweeps, d, k + d)),
        rng.chisquare(freedom, (sweeps, d)),
        rng.standard_exponential((sweeps, d)),
        freedom,
    )


@dataclass(frozen=True, eq=False)
class SweepProblem:
    """A record and an MNIW prior, in the form the kernels take.

    D is zero for the first `strict_inputs` columns of u: for none, or all but the offset's.
    """

    record: SweepRecord
    prior: Array
    ell: float
    strict_inputs: int = 0

    @classmethod
    def build(
        cls,
        y: Array,
        u: Array,
        first_mean: Array,
        first_cov: Array,
        prior: Array,
        ell: float,
        opens: Mask | None = None,
        strict_inputs: int = 0,
    ) -> Self:
        """Copy the arrays into the kernels' layout. ``opens`` marks where experiments begin."""
        arrays = map(owned, (y, u, first_mean, covariance_root(first_cov)))
        record = SweepRecord._make(
            [*arrays, np.arange(len(y)) == 0 if opens is None else opens.copy()]
        )
        return cls(record, owned(prior), float(ell), strict_inputs)

    @cached_property
    def work(self) -> Workspace:
        return allocate(self.record)

    @cached_property
    def halves(self) -> Halves:
        y, u, first_mean, *_ = self.record
        return allocate_halves(len(first_mean), u.shape[1], y.shape[1], self.strict_inputs)

    @cached_property
    def target(self) -> ChartTarget:
        """The same problem for the moves that integrate the states out."""
        y, u, first_mean, first_root, opens = self.record
        bounds = np.r_[0, 1 + np.flatnonzero(opens[1:]), len(y)].astype(np.int64)
        first_cov, has_gaps = first_root @ first_root.T, bool(np.isnan(y).any())
        return ChartTarget(
            y, u, bounds, first_mean, first_cov, self.prior, self.ell, self.strict_inputs, has_gaps
        )

    @cached_property
    def _latest(self) -> Array:
        return np.empty((len(self.prior), len(self.record.y)))

    @cached_property
    def state_normals(self) -> int:
        return normals_needed(self.record)

    @property
    def divisor(self) -> float:
        """What divides the residual sum of squares at the joint mode of Γ and Π."""
        return len(self.record.y) + self.ell + len(self.prior) + 1

    def regress(self, states: Array, y: Array) -> SystemDraw:
        """The posterior mode if the states x[0], ..., x[T] and the outputs were known."""
        rows = np.r_[np.c_[states[:-1], self.record.u, states[1:], y], self.prior.T]
        upper = np.linalg.qr(rows, mode="r")
        upper *= np.sign(upper.diagonal())[:, None]
        k = states.shape[1] + self.record.u.shape[1]
        coefficients = solve_triangular(upper[:k, :k], upper[:k, k:]).T
        mode = SystemDraw(owned(coefficients), owned(upper[k:, k:].T / np.sqrt(self.divisor)))
        if self.strict_inputs:
            maximise_strict(owned(upper.T), self.halves, self.divisor, *mode)
        return mode

    def window(self, start: int, stop: int) -> "SweepProblem":
        """The same problem on a stretch of the record."""
        y, u, first_mean, first_root, opens = self.record
        record = SweepRecord(
            y[start:stop], u[start:stop], first_mean, first_root, opens[start:stop]
        )
        return SweepProblem(record, self.prior, self.ell, self.strict_inputs)

    def sweep(
        self,
        start: SystemDraw,
        sweeps: int,
        rng: np.random.Generator,
        relaxation: float = 0.0,
        resume: bool = False,
    ) -> SystemDraw:
        """The parameters after some sweeps under the MNIW prior.

        With `resume`, the first sweep overrelaxes the states that the last call left.
        """
        current = start.copy()
        d, k = current.coefficients.shape
        freedom = len(self.record.y) + self.ell - d + 1 + np.arange(d)
        batch = max(1, BATCH_VALUES // (self.state_normals + d * (k + d)))
        for done in range(0, sweeps, batch):
            size = min(batch, sweeps - done)
            given = *current, self.record, self.work, self.prior
            settings = float(relaxation), self._latest, resume or done > 0
            if self.strict_inputs:
                # R has the first of Π's degrees of freedom, and the rest of Π given R the others.
                outputs, states, _ = self.halves
                first, rest = np.split(freedom, [len(outputs.noise_root)])
                for_outputs = _random(rng, size, 0, outputs.coefficients, first)
                for_states = _random(rng, size, self.state_normals, states.coefficients, rest)
                run_strict_sweeps(*given, self.halves, for_outputs, for_states, *settings)
            else:
                random = _random(rng, size, self.state_normals, current.coefficients, freedom)
                run_sweeps(*given, random, *settings)
        if not current.is_valid():
            raise FloatingPointError(
                "A Gibbs sweep overflowed: the drawn system grows too fast over the record or its "
                "gaps. Use a tighter prior, or restrict it to stable systems."
            )
        return current

    def corrected_sweep(
        self,
        start: SystemDraw,
        sweeps: int,
        rng: np.random.Generator,
        relaxation: float,
        log_weight: Callable[[SystemDraw], float],
    ) -> tuple[SystemDraw, float]:
        """Sweeps under the MNIW prior times a weight (Wills et al., 46), and the share accepted."""
        current, current_weight, accepted = start, log_weight(start), 0
        for done, threshold in enumerate(rng.standard_exponential(sweeps)):
            proposal = self.sweep(current, 1, rng, relaxation, resume=done > 0)
            weight = log_weight(proposal)
            if weight > current_weight - threshold:  # false for a weight of -inf or NaN
                current, current_weight, accepted = proposal, weight, accepted + 1
        return current, accepted / sweeps
