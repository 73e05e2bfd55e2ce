"""The sampler of a system whose matrices are all free, under an MNIW prior."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_ssm.core.steps import Point
from bayes_ssm.identification.conjugacy import conjugate_system, depends_on, interpret
from bayes_ssm.kernels.arrays import Array

from .moves import LogWeight, Moves
from .pilots import FAILURES, Setting
from .sweeps import SweepProblem, SystemDraw
from .tuning import Tuning

# Arithmetic for each stored draw, in the units of `default_sweeps`: about ten milliseconds. Beside
# the moves the sweeps matter less, unless they alone can get past a Metropolis correction.
WORK_PER_DRAW, WORK_BESIDE_MOVES = 4e6, 1e5
MOST_SWEEPS, PILOT_SWEEPS = 80, 2
DISPERSAL_SWEEPS = 100
# An overrelaxed proposal lands across the conjugate posterior, where a firm Potential rejects it.
LEAST_OVERRELAXED_ACCEPTANCE = 0.7


def default_sweeps(problem: SweepProblem, work: float) -> int:
    """As many sweeps as fit a fixed amount of arithmetic, so that a seed repeats on any machine."""
    return int(np.clip(work // (len(problem.record.y) * len(problem.prior) ** 2), 4, MOST_SWEEPS))


class SystemSampler:
    """Moves Γ and Π of a PyMC point. The options are those of `GibbsStep`."""

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[TensorVariable] | None,
        *,
        sweeps: int | None,
        moves: bool,
        overrelaxation: float,
        disperse: bool,
        point: Point,
        compile_kwargs: Mapping[str, object],
    ) -> None:
        self._system = system = conjugate_system(model)
        self.variables = [system.coefficients, system.noise_cov]
        if variables is not None and set(variables) != set(self.variables):
            raise ValueError(
                f"vars must be {system.coefficients.name} and {system.noise_cov.name}, "
                "which GibbsStep draws together"
            )
        self._names = [value.name for value in model.value_vars]
        options = {"on_unused_input": "ignore", **compile_kwargs}
        factors = list(system.other_factors(model).values())
        self._log_weight = self._given = None
        if factors:
            self._log_weight = pm.compile(model.value_vars, pt.sum(factors), **options)
        # The prior and the first state may depend on variables that other steps move.
        if depends_on(system.given, model.value_vars):
            self._given = pm.compile(model.value_vars, system.given, **options)
        self._problem = system.problem(interpret(model.value_vars, system.given)(*self._of(point)))
        self._rows = len(system.packing.read(point).coefficients)
        if not self._is_proper(self._problem):
            raise ValueError(
                f"The posterior is improper: the record's length plus ell must exceed "
                f"{self._rows - 1}, and is {len(system.y) + self._problem.ell:g}."
            )
        work = WORK_BESIDE_MOVES if moves and not factors else WORK_PER_DRAW
        self.sweeps = default_sweeps(self._problem, work) if sweeps is None else sweeps
        self._has_moves, self.overrelaxation, self.disperse = moves, overrelaxation, disperse
        # Compile the kernels here, and not once in each chain's process.
        with suppress(*FAILURES), np.errstate(all="ignore"):
            rng = np.random.default_rng(0)
            self._problem.sweep(system.packing.read(point), 1, rng)
            if moves:
                setting = self._setting(self._problem, point, rng)
                Tuning(1, system.packing.read(point), setting).advance(setting, rng)

    def begin(self, tune: int) -> None:
        """Start a new chain, whose first ``tune`` draws are thrown away."""
        self._tune = tune
        self._tuning_acceptance: list[float] = []
        self._relaxation = self.overrelaxation if tune or self._log_weight is None else 0.0
        self._tuning: Tuning | None = None
        self._moves: Moves | None = None

    def advance(self, point: Point, rng: np.random.Generator) -> tuple[Point, float]:
        """Return the next point, and the share of the sweeps that were accepted."""
        problem = self._problem
        if self._given is not None:
            problem = self._system.problem(self._given(*self._of(point)))
        current, history = self._system.packing.read(point), self._tuning_acceptance
        if self.disperse and self._tune and not history:
            current = self._dispersed(problem, current, point, rng)
        if self._has_moves:
            # A trajectory that strays may overflow, and is then rejected.
            with np.errstate(all="ignore"):
                current = self._moved(self._setting(problem, point, rng), current, rng)
        current, acceptance = self._sweep(
            problem, current, point, self.sweeps, self._relaxation, rng
        )
        if len(history) < self._tune:
            history.append(acceptance)
            if np.mean(history) < LEAST_OVERRELAXED_ACCEPTANCE:
                self._relaxation = 0.0
        return self._system.packing.write(point, current), acceptance

    def _setting(self, problem: SweepProblem, point: Point, rng: np.random.Generator) -> Setting:
        def sweep(start: SystemDraw) -> SystemDraw:
            return self._sweep(problem, start, point, PILOT_SWEEPS, 0.0, rng)[0]

        return Setting(problem, self._system.has_offset, self._weight_at(point), sweep)

    def _moved(self, setting: Setting, current: SystemDraw, rng: np.random.Generator) -> SystemDraw:
        left = self._tune - len(self._tuning_acceptance)
        if left:
            self._tuning = self._tuning or Tuning(self._tune, current, setting)
            current = self._tuning.advance(setting, rng)
            if left == 1:
                current, self._moves = self._tuning.finish(setting, rng)
                self._tuning = None
        elif self._moves is not None:
            with suppress(*FAILURES):
                moved = self._moves.advance(
                    current, setting.problem.target, setting.log_weight, rng
                )
                current = moved if moved.is_valid() else current
        return current

    def _weight_at(self, point: Point) -> LogWeight:
        """Return the log of the density's other factors as a function of Γ and Π, if it has any."""
        function, packing = self._log_weight, self._system.packing
        if function is None:
            return None

        def log_weight(parameters: SystemDraw) -> float:
            if not parameters.is_valid():
                return -np.inf
            return float(function(*self._of(packing.write(point, parameters))))

        return log_weight

    def _of(self, point: Point) -> list[Array]:
        return [point[name] for name in self._names]

    def _is_proper(self, problem: SweepProblem) -> bool:
        return len(problem.record.y) + problem.ell > self._rows - 1

    def _sweep(
        self,
        problem: SweepProblem,
        start: SystemDraw,
        point: Point,
        sweeps: int,
        relaxation: float,
        rng: np.random.Generator,
    ) -> tuple[SystemDraw, float]:
        if (log_weight := self._weight_at(point)) is None:
            return problem.sweep(start, sweeps, rng, relaxation), 1.0
        return problem.corrected_sweep(start, sweeps, rng, relaxation, log_weight)

    def _dispersed(
        self, problem: SweepProblem, start: SystemDraw, point: Point, rng: np.random.Generator
    ) -> SystemDraw:
        steps = len(problem.record.y)
        first = int(rng.integers(steps // 2 + 1))
        half = problem.window(first, first + (steps + 1) // 2)
        # Half a record may say too little to hold the system in; then the start stays.
        if self._is_proper(half) and (~np.isnan(half.record.y)).sum() > start.coefficients.size:
            with suppress(FloatingPointError):
                return self._sweep(half, start, point, DISPERSAL_SWEEPS, 0.0, rng)[0]
        return start
