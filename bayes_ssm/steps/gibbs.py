"""The Gibbs sampler of Wills et al. (2012) as a PyMC step method."""

from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn
from rich.table import Column

from bayes_ssm.distributions.inverse_wishart import InverseWishartRV
from bayes_ssm.steps.conjugacy import (
    MATRIX_NORMAL,
    NotConjugateError,
    Point,
    conjugate_system,
    depends_on,
    interpret,
)
from bayes_ssm.steps.sweeps import Parameters, Problem

# Arithmetic for each stored draw, in the units of `default_sweeps`: about ten milliseconds.
WORK_PER_DRAW = 4e6
MOST_SWEEPS = 80
DISPERSAL_SWEEPS = 100
# An overrelaxed proposal lands across the conjugate posterior, where a firm Potential rejects it.
LEAST_OVERRELAXED_ACCEPTANCE = 0.7


def default_sweeps(problem: Problem) -> int:
    """As many sweeps as fit a fixed amount of arithmetic, so that a seed repeats on any machine."""
    work = len(problem.record.y) * len(problem.prior) ** 2
    return int(np.clip(WORK_PER_DRAW // work, 4, MOST_SWEEPS))


class GibbsStep(BlockedStep):
    """Draw the states given the parameters, then Γ and Π given the states.

    `pm.sample` assigns this step by itself to a system whose matrices are the blocks of a pair
    from `MNIW.declare`, and takes its options as ``gibbs={"sweeps": ...}``. Every other factor of
    the model's density that involves the pair, a `pm.Potential` say, is honoured by a Metropolis
    correction, whose share of accepted sweeps is ``acceptance_rate`` in ``sample_stats``.

    Parameters
    ----------
    vars : list of variables, optional
        The coefficients and the noise covariance. By default they are found in the model.
    sweeps : int, optional
        Sweeps for each stored draw: by default 4 to 80, fewer for a longer record or larger system.
    overrelaxation : float
        From 0, the paper's sampler, to below 1. The states, Γ and Π are each drawn with this much
        negative correlation to their last value, which keeps the posterior and explores it faster.
        With a Metropolis correction it is dropped unless most sweeps of the tuning are accepted.
    disperse : bool
        Whether a chain that tunes first moves away from the shared start, by 100 sweeps on a
        random half of the record. R-hat needs chains that start apart.

    Raises
    ------
    ValueError
        If the MNIW draw would not be the model's conditional posterior.
    """

    name = "gibbs"
    default_tune_steps = 300
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "sweeps": (np.int64, []),
    }
    _state_class = StepMethodState

    def __new__(cls, vars: Sequence[TensorVariable] | None = None, **options: Any) -> "GibbsStep":
        options["model"] = model = pm.modelcontext(options.get("model"))
        return super().__new__(cls, vars or model.value_vars, **options | {"blocked": True})

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        sweeps: int | None = None,
        overrelaxation: float = 0.9,
        disperse: bool = True,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        if sweeps is not None and not (isinstance(sweeps, Integral) and sweeps >= 1):
            raise ValueError(f"sweeps must be a whole number of at least 1, not {sweeps!r}")
        if not 0 <= overrelaxation < 1:
            raise ValueError(f"overrelaxation must be at least 0 and below 1, not {overrelaxation}")
        model = pm.modelcontext(model)
        self._system = system = conjugate_system(model)
        self.vars = [model.rvs_to_values[each] for each in (system.coefficients, system.noise_cov)]
        if vars is not None and set(get_value_vars_from_user_vars(vars, model)) != set(self.vars):
            raise ValueError(
                f"vars must be {system.coefficients.name} and {system.noise_cov.name}, "
                "which GibbsStep draws together"
            )
        self._names = [value.name for value in model.value_vars]

        def compiled(outputs: Any) -> Any:
            return pm.compile(
                model.value_vars, outputs, on_unused_input="ignore", **(compile_kwargs or {})
            )

        factors = list(system.other_factors(model).values())
        self._log_weight = compiled(pt.sum(factors)) if factors else None
        # The prior and the first state may depend on variables that other steps move.
        moves = depends_on(system.given, model.value_vars)
        self._given = compiled(system.given) if moves else None
        point = model.initial_point() if initial_point is None else initial_point
        self._problem = system.problem(interpret(model.value_vars, system.given)(*self._of(point)))
        self._rows = len(system.packing.read(point).coefficients)
        if not self._is_proper(self._problem):
            raise ValueError(
                f"The posterior is improper: the record's length plus ell must exceed "
                f"{self._rows - 1}, and is {len(system.y) + self._problem.ell:g}."
            )
        self.sweeps = default_sweeps(self._problem) if sweeps is None else int(sweeps)
        self.overrelaxation, self.disperse = overrelaxation, disperse
        self.setup_chain(get_random_generator(rng), tune=0, draws=0)
        # Compile the kernel here, and not once in each chain's process.
        with suppress(FloatingPointError):
            self._problem.sweep(system.packing.read(point), 1, np.random.default_rng(0))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._tune = tune
        self._tuning_acceptance: list[float] = []
        self._relaxation = self.overrelaxation if tune or self._log_weight is None else 0.0

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        problem = self._problem
        if self._given is not None:
            problem = self._system.problem(self._given(*self._of(point)))
        current = self._system.packing.read(point)
        history = self._tuning_acceptance
        if self.disperse and self._tune and not history:
            current = self._dispersed(problem, current, point)
        current, acceptance = self._advance(problem, current, point, self.sweeps, self._relaxation)
        if len(history) < self._tune:
            history.append(acceptance)
            if np.mean(history) < LEAST_OVERRELAXED_ACCEPTANCE:
                self._relaxation = 0.0
        statistics = {"acceptance_rate": acceptance, "sweeps": self.sweeps}
        return self._system.packing.write(point, current), [statistics]

    def _of(self, point: Point) -> list[Any]:
        return [point[name] for name in self._names]

    def _is_proper(self, problem: Problem) -> bool:
        return len(problem.record.y) + problem.ell > self._rows - 1

    def _advance(
        self, problem: Problem, start: Parameters, point: Point, sweeps: int, relaxation: float
    ) -> tuple[Parameters, float]:
        function, packing = self._log_weight, self._system.packing
        if function is None:
            return problem.sweep(start, sweeps, self.rng, relaxation), 1.0

        def log_weight(parameters: Parameters) -> float:
            return float(function(*self._of(packing.write(point, parameters))))

        return problem.corrected_sweep(start, sweeps, self.rng, relaxation, log_weight)

    def _dispersed(self, problem: Problem, start: Parameters, point: Point) -> Parameters:
        steps = len(problem.record.y)
        first = int(self.rng.integers(steps // 2 + 1))
        half = problem.window(first, first + (steps + 1) // 2)
        # Half a record may say too little to hold the system in; then the start stays.
        if self._is_proper(half) and (~np.isnan(half.record.y)).sum() > start.coefficients.size:
            with suppress(FloatingPointError):
                return self._advance(half, start, point, DISPERSAL_SWEEPS, 0.0)[0]
        return start

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        if var.owner and isinstance(var.owner.op, (*MATRIX_NORMAL, InverseWishartRV)):
            tagged = [getattr(each.tag, "declared_in", None) for each in ancestors([var])]
            models = [pm.Model.get_context(error_if_none=False), *tagged]
            model = next((each for each in models if each and var in each.free_RVs), None)
            if model is not None:
                with suppress(NotConjugateError):
                    system = conjugate_system(model)
                    if var in (system.coefficients, system.noise_cov):
                        return Competence.IDEAL
        return Competence.INCOMPATIBLE

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        column = Column("Accepted", ratio=1)
        columns = [TextColumn("{task.fields[acceptance_rate]:.2f}", table_column=column)]
        return columns, {"acceptance_rate": [1.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda statistics: {"acceptance_rate": statistics["acceptance_rate"]},)


STEP_METHODS.append(GibbsStep)
