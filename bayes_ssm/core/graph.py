"""Read a model's graph: its numbers, its data, and functions that are built once for it."""

import inspect
from collections.abc import Callable, Hashable
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pymc.model.core import BaseModel
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, FunctionGraph, Variable
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.turns import turn


@node_rewriter([Blockwise])
def _skip_views(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Drop the identity in a Deterministic, which PyTensor would apply to one draw at a time."""
    return node.inputs if isinstance(node.op.core_op, ViewOp) else None


# Runs a graph with NumPy as it stands. Over many draws that beats waiting for a compiler.
NUMPY = Mode(linker="py", optimizer="fast_compile").register((in2out(_skip_views), 0))

_built: WeakKeyDictionary[pm.Model, dict[Hashable, object]] = WeakKeyDictionary()


def require_model(model: object) -> None:
    """Refuse anything but a PyMC model, which may be frozen."""
    if not isinstance(model, BaseModel):
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}")


def calling_model() -> pm.Model | None:
    """Return the model that PyMC is working on, if there is one.

    PyMC shows a step or a rewrite only variables, and under ``pm.sample(model=model)`` no model
    need be in context. So look at the calls that ask: a note on a variable would not follow a copy.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(("pymc.", "nutpie.")):
            for name in ("model", "self"):
                if name in frame.f_code.co_varnames and isinstance(
                    found := frame.f_locals.get(name), BaseModel
                ):
                    return found
        frame = frame.f_back
    return pm.Model.get_context(error_if_none=False)


def value_of(variable: Variable) -> Array:
    """Return the numbers of a variable that is not random. Do not write to them."""
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    with turn():
        return variable.eval(mode=NUMPY)


def observed_values(model: pm.Model, variable: Variable) -> Array:
    """Return a copy of the data of an observed variable, as (time, column).

    Nothing else reads a record, so that `pm.observe` and `pm.set_data` reach every verb.
    """
    values, labels = value_of(model.rvs_to_values[variable]), variable.owner.op.labels
    if values.ndim == 2 and not labels.series and values.shape[1] != len(labels.output):
        columns = f"{values.shape[1]} column(s), and the model {len(labels.output)}"
        raise ValueError(f"the data of {variable.name} have {columns}")
    return np.array(values, dtype=float, order="C").reshape(len(values), -1)


def named_parents(model: pm.Model, variable: Variable) -> list[Variable]:
    """Return the nearest free variables and deterministics that a variable is computed from."""
    named = [x for x in (*model.free_RVs, *model.deterministics) if x is not variable]
    reached = set(ancestors([variable], blockers=named))
    return [x for x in named if x in reached]


@turn()
def remembered[T](model: pm.Model, key: Hashable, build: Callable[[], T]) -> T:
    """Build something once, and keep it for as long as the model lives.

    The key must hold every variable that it is built from, and it must not refer to the model.
    """
    memory = _built.setdefault(model, {})
    if key not in memory:
        memory[key] = build()
    return cast(T, memory[key])
