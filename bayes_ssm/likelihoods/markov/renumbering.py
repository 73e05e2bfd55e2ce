"""Parameters whose states are put in order draw by draw, since no transform can keep them so."""

from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable
from pytensor.graph.traversal import applys_between
from pytensor.tensor.sort import ArgSortOp
from pytensor.tensor.subtensor import AdvancedSubtensor


def before_renumbering(parameter: Variable) -> Variable:
    """Return ``x`` if the parameter is ``x[order]`` for a sorting order, and else the parameter."""
    source = parameter
    while source.owner is not None and isinstance(source.owner.op, ViewOp | AdvancedSubtensor):
        source = source.owner.inputs[0]
    is_sorted = any(isinstance(x.op, ArgSortOp) for x in applys_between([source], [parameter]))
    return source if is_sorted else parameter
