"""A canonical form fitted to one system, and the position of any other system in it.

Row by row, [A; C] gives the next states and the outputs as combinations of the states. In the
canonical form n of those rows are fixed, and each brings in one more state; the other p are free.
It is an echelon form (Hannan and Deistler 1988) in an orthogonal basis of the states.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.free_system.chart import Canonical, fold, lower_root, split_noise, unfold
from bayes_ssm.kernels.free_system.square_root import complete_record

from .sweeps import SweepProblem, SystemDraw, owned


def _rebased(coefficients: Array, basis: Array, origin: Array, level: Array) -> Array:
    """Return Γ for the state ``basis @ (x - origin)`` and the input ``u - level``."""
    n, moved = len(basis), coefficients.copy()
    moved[:, -1] += coefficients @ np.r_[origin, level]
    moved[:n, -1] -= origin
    moved[:n] = basis @ moved[:n]
    moved[:, :n] = np.linalg.solve(basis.T, moved[:, :n].T).T
    return moved


def _staircase(
    transitions: Array, given: list[int] | None, rng: np.random.Generator
) -> tuple[Array, list[int], Array]:
    """Return the fixed rows, their places in [A; C], and the canonical states of each draw.

    ``transitions`` holds [A; C] of several draws, each in a basis where the states' own noise is
    white. A canonical state is an output or an earlier state one step later, less what the earlier
    states hold of it on average, and of unit size. Of the p candidates, one is taken on which the
    draws agree well, unless the places are ``given``. That keeps the form far from singular.
    """
    count, d, n = transitions.shape
    waiting = {row: transitions[:, row] for row in range(n, d)}
    fixed, sources, states = np.zeros((n, n)), [], np.zeros((count, n, n))

    def new_part(row: Array) -> tuple[Array, Array]:
        weights, rest = np.zeros(n), row
        for _ in range(2):  # once leaves rounding errors that are not orthogonal
            weights += np.einsum("dij,dj->i", states, rest) / count
            rest = row - weights @ states
        return weights, rest

    def disagreement(row: int) -> float:
        rest = new_part(waiting[row])[1]
        sizes = (rest**2).sum(axis=1)
        if not sizes.all():
            return np.inf
        overlaps = (np.einsum("dij,dj->di", states, rest) ** 2).sum(axis=1)
        return float(np.log(sizes).var() + (overlaps / sizes).mean()) * rng.lognormal()

    for state in range(n):
        sources.append(min(waiting, key=disagreement) if given is None else given[state])
        fixed[state], rest = new_part(waiting.pop(sources[-1]))
        fixed[state, state] = np.sqrt((rest**2).sum(axis=1).mean())
        states[:, state] = rest / fixed[state, state]
        waiting[state] = np.einsum("di,dij->dj", states[:, state], transitions[:, :n])
    return fixed, sources, states


def _shears(transition: Array, free: Mask, output_whitening: Array) -> Array:
    """Return N for a unit change in each free entry of [A; C].

    It is the change of basis and the feedback from y that undo that change, as far as any can.
    With one output they do so exactly, and give the observer form.
    """
    d, n = transition.shape
    allowed = np.c_[np.tri(n, k=-1, dtype=bool), np.ones((n, d - n), dtype=bool)]
    units = np.eye(n * d)[allowed.ravel()].reshape(-1, n, d)
    effects = -transition @ units[:, :, :n]
    effects[:, :n] += units @ transition
    changes = np.eye(d * n)[free.ravel()].reshape(-1, d, n)
    weights = block_diag(np.eye(n), output_whitening)
    design, wanted = ((weights @ x).reshape(len(x), -1).T for x in (effects, -changes))
    sizes = np.linalg.norm(design, axis=0)
    solution = np.linalg.lstsq(design / sizes, wanted)[0] / sizes[:, None]
    shears = np.zeros((d, n, n, d))
    shears[free] = np.tensordot(solution.T, units, 1)
    return shears


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates of `kernels.free_system.chart`."""

    form: Canonical
    regressor_root: Array  # of the sum of squares of the canonical states and inputs

    @classmethod
    def about(
        cls,
        draws: Sequence[SystemDraw],
        problem: SweepProblem,
        has_offset: bool,
        sources: list[int] | None,
        rng: np.random.Generator,
    ) -> Self:
        """Fit the form to several draws. With no ``sources``, they are chosen partly at random."""
        record, (d, k) = problem.record, draws[0].coefficients.shape
        n, steps = len(record.first_mean), len(record.y)
        whitenings = [np.linalg.inv(split_noise(root, n)[2]) for _, root in draws]
        transitions = [
            _rebased(draw.coefficients, whitening, np.zeros(n), np.zeros(k - n))[:, :n]
            for draw, whitening in zip(draws, whitenings, strict=True)
        ]
        rows, sources, states = _staircase(np.array(transitions), sources, rng)
        free = np.ones((d, k), dtype=bool)
        free[n:, n : n + problem.strict_inputs] = False
        free[sources, :n] = False

        # The last draw supplies the origin, and the states whose sum of squares sets a first scale.
        normals = rng.standard_normal(problem.state_normals)
        complete_record(*draws[-1], record, problem.work, normals)
        regressors = np.c_[problem.work.stack[:k, :steps], problem.prior[:k]]
        levels = np.zeros(k)
        if has_offset:
            free[sources, -1] = False
            levels[:-1] = regressors[:-1, :steps].mean(axis=1)
        basis, level = states[-1] @ whitenings[-1], levels[n:]
        fixed = _rebased(draws[-1].coefficients, basis, levels[:n], level)
        fixed[sources, :n] = rows
        regressors -= np.outer(levels, regressors[-1])
        regressors[:n] = basis @ regressors[:n]
        shears = _shears(fixed[:, :n], free[:, :n], np.linalg.inv(split_noise(draws[-1][1], n)[0]))
        knees = np.sqrt(np.mean([lower_root(each).diagonal() ** 2 for each in states], axis=0))
        form = Canonical(
            owned(fixed), free, level, has_offset, shears, knees, np.array(sources, np.int64)
        )
        return cls(form, lower_root(regressors))

    @property
    def sources(self) -> list[int]:
        """The fixed row of [A; C] at which each state comes in."""
        return self.form.sources.tolist()

    @property
    def log_volume(self) -> float:
        """The part of the log-Jacobian that is the same all over this chart."""
        n = len(self.sources)
        pivots = self.form.fixed[self.sources, np.arange(n)]
        return float((n + self.form.has_offset) * np.log(abs(pivots)).sum())

    def fold(self, system: SystemDraw) -> tuple[Array, Array]:
        """Return the position and the rotation of a system."""
        return fold(*system, self.form)

    def unfold(self, position: Array, rotation: Array) -> SystemDraw:
        """Return the system at a position."""
        parts = unfold(position, rotation, self.form)
        return SystemDraw(parts.coefficients, lower_root(parts.root))

    def first_axes(self, position: Array, rotation: Array, steps: int) -> Array:
        """Return steps of about the size that the data would allow if the states were known."""
        parts, free = unfold(position, rotation, self.form), self.form.free
        whitening = parts.root_inverse @ parts.left
        information_root = np.kron(whitening, self.regressor_root.T)[:, free.ravel()]
        lower = lower_root(np.ascontiguousarray(information_root.T, dtype=np.float64))
        axes = solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False)
        rows = [np.linalg.norm(lower, axis=1) for lower in (parts.U, parts.J, parts.rho)]
        noise = [np.r_[np.ones(len(row)), np.repeat(row, range(len(row)))] for row in rows]
        noise.append(np.repeat(rows[0], len(parts.rho)))
        origin = np.diag(rows[0]) if self.form.has_offset else np.zeros((0, 0))
        return block_diag(np.diag(np.concatenate(noise)) / np.sqrt(steps), axes, origin)
