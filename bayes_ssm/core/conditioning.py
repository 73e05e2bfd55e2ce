"""Follow ``pm.observe``, which gives a record new data but leaves the old ones in its node.

The last input of a record's node anchors its predictive draws, and a deterministic may be computed
from it. PyMC tells no Op of the change, so the old data are replaced when a graph is compiled.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import FunctionGraph, Variable
from pytensor.graph.rewriting.basic import GraphRewriter

from .graph import calling_model, value_of
from .record import RecordRV, records_of


def replaced_data(model: pm.Model) -> dict[Variable, Variable]:
    """Map the data that records were built with to those that have taken their place."""
    replaced = {}
    for record in records_of(model):
        old, new = record.owner.inputs[-1], model.rvs_to_values[record]
        if old is not new and old.owner is None:
            replaced[old] = old.type.filter_variable(pt.constant(np.array(value_of(new), float)))
    return replaced


def replaced_constants(model: pm.Model) -> dict[Variable, Variable]:
    """Leave out ``pm.Data``, which keeps its value for any other use that the model has for it."""
    return {old: new for old, new in replaced_data(model).items() if old not in model.data_vars}


class _UseObservedData(GraphRewriter):
    """Make the replacements in any graph that PyMC compiles for a model."""

    def apply(self, fgraph: FunctionGraph) -> None:
        model = calling_model()
        if model is None:
            return
        for old, new in replaced_data(model).items():
            for node in list(fgraph.apply_nodes):
                for i, variable in enumerate(node.inputs):
                    is_anchor = isinstance(node.op, RecordRV) and i == len(node.inputs) - 1
                    if _is_same(variable, old) and (is_anchor or old not in model.data_vars):
                        fgraph.change_node_input(node, i, new, reason="observed data")


def _is_same(variable: Variable, old: Variable) -> bool:
    """A compiler's copy of ``pm.Data`` shares its container."""
    return getattr(variable, "container", variable) is getattr(old, "container", old)


optdb.register("use_observed_data", _UseObservedData(), "fast_run", "fast_compile", position=-10)
