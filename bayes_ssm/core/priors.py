"""What the Op of one of our own priors can tell the shared code."""

from typing import ClassVar

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorConstant


class OwnPrior:
    """A second base class for such an Op. Its defaults hold for every other prior."""

    # The variable, and the free variables that its prior is given, change with the state basis.
    depends_on_basis: ClassVar[bool] = False
    # The variable is in units of the fitted record, and so means something else on other data.
    is_standardised: ClassVar[bool] = False

    def describe(self, model: pm.Model, variable: Variable) -> str | None:
        """Return the prior for `bs.describe`, or None to show the node's arguments."""
        return None


class FromRecord(TensorConstant):
    """Numbers that were measured on the fitted record, such as the mean that it was centred on."""


def prior_of(variable: Variable) -> OwnPrior:
    """Return what a free variable's Op has to tell."""
    op = variable.owner.op
    return op if isinstance(op, OwnPrior) else OwnPrior()


def basis_dependent(model: pm.Model) -> list[Variable]:
    """Return the free variables that the data identify only up to a change of the state basis."""
    marked = [variable for variable in model.free_RVs if prior_of(variable).depends_on_basis]
    reached = set(ancestors(marked))
    return [variable for variable in model.free_RVs if variable in reached]
