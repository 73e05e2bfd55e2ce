"""A canonical form fitted to one system, and the position of any other system in it.

Row by row, [A; C] gives the next states and the outputs as combinations of the states. In the
canonical form n of those rows are fixed, and each brings in one more state; the other p are free.
It is an echelon form (Hannan and Deistler 1988) in an orthogonal basis of the states.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from bayes_ssm.kernels.compiler import Array
from bayes_ssm.kernels.square_root import complete_record
from bayes_ssm.kernels.system_chart import Canonical, unfold
from bayes_ssm.steps.sweeps import Parameters, Problem, owned


def lower_root(root: Array) -> Array:
    """Return the lower Cholesky factor of ``root @ root.T``, without forming that product."""
    upper = np.linalg.qr(root.T, mode="r")
    return owned(upper.T * np.sign(upper.diagonal()))


def _packed(lower: Array) -> Array:
    held = lower / lower.diagonal()
    np.fill_diagonal(held, np.log(lower.diagonal()))
    return held[np.tri(len(held), dtype=bool)]


def _rebased(coefficients: Array, basis: Array, origin: Array, level: Array) -> Array:
    """Return Γ for the state ``basis @ (x - origin)`` and the input ``u - level``."""
    n, moved = len(basis), coefficients.copy()
    moved[:, -1] += coefficients @ np.r_[origin, level]
    moved[:n, -1] -= origin
    moved[:n] = basis @ moved[:n]
    moved[:, :n] = np.linalg.solve(basis.T, moved[:, :n].T).T
    return moved


def _staircase(transition: Array, output_scale: Array) -> tuple[Array, list[int]]:
    """Return orthonormal rows that span the states, and the row of [A; C] that gave each.

    Each is the part, new to those before it, of an output or of an earlier row one step later.
    The largest such part is taken, which keeps the form far from singular.
    """
    n = transition.shape[1]
    waiting = {n + i: row / output_scale[i] for i, row in enumerate(transition[n:])}
    basis, sources = np.zeros((n, n)), []
    for state in range(n):
        for _ in range(2):  # once leaves rounding errors that are not orthogonal
            waiting = {row: rest - basis.T @ (basis @ rest) for row, rest in waiting.items()}
        sources.append(max(waiting, key=lambda row: np.linalg.norm(waiting[row])))
        new = waiting.pop(sources[-1])
        basis[state] = new / np.linalg.norm(new)
        waiting[state] = new @ transition[:n]
        waiting[state] /= np.linalg.norm(new)
    return basis, sources


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates of `kernels.system_chart`. State j comes in at row ``sources[j]``."""

    form: Canonical
    sources: list[int]
    regressor_root: Array  # of the sum of squares of the canonical states and inputs

    @classmethod
    def about(cls, system: Parameters, problem: Problem, has_offset: bool) -> Self:
        """Fit the form to a system, with its origin at that system's first state."""
        (coefficients, root), record = system, problem.record
        n, steps = len(record.first_mean), len(record.y)
        d, k = coefficients.shape
        normals = np.random.default_rng(0).normal(size=problem.state_normals)
        complete_record(coefficients, root, record, problem.work, normals)
        regressors = problem.work.stack[:k, :steps].copy()
        origin, level = np.zeros(n), np.zeros(k - n)
        if has_offset:
            origin, level[:-1] = regressors[:n, 0].copy(), record.u[:, :-1].mean(axis=0)

        whitening = np.linalg.inv(root[:n, :n])
        whitened = _rebased(coefficients, whitening, origin, level)
        turn, sources = _staircase(whitened[:, :n], np.linalg.norm(root[n:], axis=1))
        fixed = _rebased(coefficients, turn @ whitening, origin, level)
        free = np.ones((d, k), dtype=bool)
        free[n:, n : n + problem.strict_inputs] = False
        free[sources, :n] = False
        fixed[sources, :n] = np.tril(fixed[sources, :n])
        if has_offset:
            free[sources, -1] = False

        regressors = np.c_[regressors, problem.prior[:k]]
        regressors -= np.outer(np.r_[origin, level], regressors[-1])
        regressors[:n] = turn @ whitening @ regressors[:n]
        return cls(
            Canonical(owned(fixed), free, level, has_offset), sources, lower_root(regressors)
        )

    @property
    def log_volume(self) -> float:
        """The part of the log-Jacobian that is the same all over this chart."""
        n = len(self.sources)
        pivots = self.form.fixed[self.sources, np.arange(n)]
        return float((n + self.form.has_offset) * np.log(abs(pivots)).sum())

    def fold(self, system: Parameters) -> tuple[Array, Array]:
        """Return the position and the rotation of a system."""
        (coefficients, root), (fixed, free, level, has_offset) = system, self.form
        n = len(self.sources)
        # The canonical state is basis @ x + shift: solve the fixed rows for those, one by one.
        basis, shift = np.zeros((n, n)), np.zeros(n)
        offsets = coefficients[:, -1] + coefficients[:, n:] @ level
        for state, source in enumerate(self.sources):
            if source < n:
                row = basis[source] @ coefficients[:n, :n]
                offset = basis[source] @ offsets[:n] + shift[source]
            else:
                row, offset = coefficients[source, :n], offsets[source]
            weights = fixed[source, :n]
            basis[state] = (row - weights @ basis) / weights[state]
            shift[state] = (offset - fixed[source, -1] - weights @ shift) / weights[state]
        origin = -np.linalg.solve(basis, shift) if has_offset else np.zeros(n)
        canonical = _rebased(coefficients, basis, origin, level)

        p = len(root) - n
        outputs_first = lower_root(np.roll(root, p, axis=0))
        rho, shared, own = outputs_first[:p, :p], outputs_first[p:, :p], outputs_first[p:, p:]
        U = lower_root(basis @ own)
        Z_inverse = solve_triangular(U, basis, lower=True, check_finite=False)
        J = lower_root(Z_inverse)
        rotation = owned(solve_triangular(J, Z_inverse, lower=True, check_finite=False).T)
        pieces = [canonical[free], *map(_packed, (U, J, rho)), (Z_inverse @ shared).ravel()]
        if has_offset:
            pieces.append(rotation.T @ origin)
        return np.concatenate(pieces), rotation

    def unfold(self, position: Array, rotation: Array) -> Parameters:
        """Return the system at a position."""
        parts = unfold(position, rotation, self.form)
        return Parameters(parts.coefficients, lower_root(parts.root))

    def first_axes(self, position: Array, rotation: Array, steps: int) -> Array:
        """Return steps of about the size that the data would allow if the states were known."""
        parts, free = unfold(position, rotation, self.form), self.form.free
        whitening = parts.root_inverse @ parts.left
        information_root = np.kron(whitening, self.regressor_root.T)[:, free.ravel()]
        axes = np.linalg.inv(lower_root(information_root.T))
        scales = [lower.diagonal() for lower in (parts.U, parts.J, parts.rho)]
        sizes = [np.outer(each, 1 / each)[np.tri(len(each), dtype=bool)] for each in scales]
        rest = np.ones(len(position) - len(axes))
        rest[: sum(map(len, sizes))] = np.concatenate(sizes)
        return block_diag(axes, np.diag(rest / np.sqrt(steps)))
