"""The base of the step methods that `pm.sample` assigns by itself to the models that need them."""

from typing import ClassVar

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pytensor.graph import Variable

from bayes_ssm.kernels.arrays import Array

from .graph import calling_model

type Point = dict[str, Array]


class OwnStep(BlockedStep):
    """A step that knows from a model's graph which variables it must draw."""

    default_draws: ClassVar[int | None] = None  # if PyMC's number would not do
    _state_class = StepMethodState

    @classmethod
    def claims(cls, model: pm.Model, variable: Variable) -> bool:
        """Say whether this free variable of the model needs the step."""
        raise NotImplementedError

    @classmethod
    def competence(cls, var: Variable, has_grad: bool) -> Competence:
        model = calling_model()
        is_claimed = model is not None and var in model.free_RVs and cls.claims(model, var)
        return Competence.IDEAL if is_claimed else Competence.INCOMPATIBLE


def own_steps(model: pm.Model) -> list[type[OwnStep] | None]:
    """Return the step of ours that each free variable goes to, or None."""
    steps = [step for step in STEP_METHODS if issubclass(step, OwnStep)]
    return [
        next((step for step in steps if step.claims(model, variable)), None)
        for variable in model.free_RVs
    ]
