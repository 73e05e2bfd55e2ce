"""Forward filtering, backward sampling and conjugate draws, as a PyMC step method."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn
from rich.table import Column

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.steps import OwnStep, Point

from .conjugacy import MATRIX_NORMAL, NotConjugateError, conjugate_system, has_mniw_pair
from .free_system.sampler import SystemSampler
from .inverse_wishart import InverseWishartRV
from .variances.sampler import VarianceSampler


class GibbsStep(OwnStep):
    """Draw the states given the parameters, then the conjugate parameters given the states.

    It serves two kinds of model. One is a system whose matrices are the blocks of a pair from
    `MNIW.declare` (Wills et al. 2012): `pm.sample` assigns the step to it unasked, and takes its
    options as ``gibbs={"sweeps": ...}``. The other is a dynamic linear model with conjugate priors
    on its noises: ask for it with ``bs.sample(model, step=bs.GibbsStep())``, and the variables that
    it cannot draw go to other steps.

    Every other factor of the model's density, a `pm.Potential` say, is honoured by a Metropolis
    correction, whose share of accepted sweeps is ``acceptance_rate`` in ``sample_stats``.

    Parameters
    ----------
    vars : list of variables, optional
        The variables to draw. By default all that the step can serve.
    sweeps : int, optional
        Sweeps for each stored draw. The default follows the size of the problem.
    moves : bool
        Whether to add the moves that make the chain mix; the posterior is the same. For a free
        system they change the basis, follow the gradient of the Kalman likelihood and jump between
        modes. For a dynamic linear model they interweave its centred and non-centred forms, and
        move the variances on that likelihood. They are fitted during tuning. ``False`` is the
        textbook sampler.
    overrelaxation : float
        For a free system: from 0 to below 1. The states, Γ and Π are each drawn with this much
        negative correlation to their last value, which keeps the posterior and explores it faster.
        With a Metropolis correction it is dropped unless most sweeps of the tuning are accepted.
        With ``moves=False``, 0 is the sampler of Wills et al. as printed.
    disperse : bool
        For a free system: whether a chain that tunes first moves away from the shared start, by 100
        sweeps on a random half of the record. R-hat needs chains that start apart.
    model : pm.Model, optional
        By default the model in context, or else the one given to ``bs.sample``.

    Raises
    ------
    ValueError
        If the model is not conjugate, with the reason.
    """

    name = "gibbs"
    default_tune_steps = 500
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "sweeps": (np.int64, []),
    }

    def __new__(cls, vars: Sequence[TensorVariable] | None = None, **options: Any) -> "GibbsStep":
        model = options.get("model") or pm.Model.get_context(error_if_none=False)
        if model is None:
            return object.__new__(cls)
        options |= {"model": model, "blocked": True}
        return super().__new__(cls, vars or model.value_vars, **options)

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        sweeps: int | None = None,
        moves: bool = True,
        overrelaxation: float = 0.9,
        disperse: bool = True,
        model: pm.Model | None = None,
        rng: RandomSeed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        if sweeps is not None and not (isinstance(sweeps, Integral) and sweeps >= 1):
            raise ValueError(f"sweeps must be a whole number of at least 1, not {sweeps!r}")
        if not isinstance(moves, bool | np.bool_):
            raise TypeError(f"moves must be True or False, not {moves!r}")
        if not 0 <= overrelaxation < 1:
            raise ValueError(f"overrelaxation must be at least 0 and below 1, not {overrelaxation}")
        self.overrelaxation, self.disperse = overrelaxation, disperse
        shared: dict[str, Any] = {"sweeps": sweeps and int(sweeps), "moves": bool(moves)}
        shared["compile_kwargs"] = compile_kwargs or {}
        for_system: dict[str, Any] = {"overrelaxation": overrelaxation, "disperse": disperse}
        model = model or pm.Model.get_context(error_if_none=False)
        self._waiting = None
        if model is None:
            self._waiting = partial(
                GibbsStep, vars, rng=rng, initial_point=initial_point, **shared, **for_system
            )
            return

        values = None if vars is None else get_value_vars_from_user_vars(vars, model)
        variables = values and [model.values_to_rvs[value] for value in values]
        shared["point"] = model.initial_point() if initial_point is None else initial_point
        self._sampler: SystemSampler | VarianceSampler
        try:
            self._sampler = SystemSampler(model, variables, **shared, **for_system)
        except NotConjugateError:
            if has_mniw_pair(model):
                raise
            self._sampler = VarianceSampler(model, variables, **shared)
        self._values = [model.rvs_to_values[variable] for variable in self._sampler.variables]
        self.setup_chain(get_random_generator(rng), tune=0, draws=0)

    def for_model(self, model: pm.Model) -> "GibbsStep":
        """Return the step for this model, if it was made without one, and else the step itself."""
        return self if self._waiting is None else self._waiting(model=model)

    @property
    def vars(self) -> list[TensorVariable]:
        """The value variables that the step draws."""
        if self._waiting is not None:
            raise TypeError(
                "This GibbsStep was made outside a model. Give it to bs.sample, or make it with "
                "GibbsStep(model=model)."
            )
        return self._values

    @property
    def sweeps(self) -> int:
        """The sweeps for each stored draw."""
        return self._sampler.sweeps

    @sweeps.setter
    def sweeps(self, count: int) -> None:
        self._sampler.sweeps = count

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return super().__getnewargs_ex__() if self._waiting is None else ((), {})

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._sampler.begin(tune)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        point, acceptance = self._sampler.advance(point, self.rng)
        return point, [{"acceptance_rate": acceptance, "sweeps": self.sweeps}]

    @classmethod
    def claims(cls, model: pm.Model, variable: TensorVariable) -> bool:
        if not isinstance(variable.owner.op, (*MATRIX_NORMAL, InverseWishartRV)):
            return False
        try:
            system = conjugate_system(model)
        except NotConjugateError:
            return False
        return variable in (system.coefficients, system.noise_cov)

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        column = Column("Accepted", ratio=1)
        columns = [TextColumn("{task.fields[acceptance_rate]:.2f}", table_column=column)]
        return columns, {"acceptance_rate": [1.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda statistics: {"acceptance_rate": statistics["acceptance_rate"]},)


STEP_METHODS.append(GibbsStep)
