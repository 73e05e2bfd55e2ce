"""Compile a graph once for all the data sets that give it the same structure.

A model holds its data, and default priors that follow the data's scale, as constants. Here those
become inputs. Small round numbers stay, since the rewrites that make a graph fast and stable look
for them. What is compiled depends on the graph alone, and never on what was compiled before it.
"""

from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.variable import TensorConstant

_ROUND = (0, 0.5, 1, 2, np.inf)
_MOST_KEPT = 32
_compiled: OrderedDict[Hashable, Any] = OrderedDict()


class Template:
    """The graph from ``inputs`` to ``outputs``. An axis of one of these ``lengths`` may vary."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], lengths: Collection[int]
    ) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._nodes = list(toposort(outputs, blockers=inputs))
        self._lifted: dict[Variable, pt.TensorType] = {}
        self.values: list[np.ndarray] = []
        places = {x: i for i, x in enumerate(inputs)}
        key: list[Hashable] = [x.type for x in inputs]

        def place(variable: Variable) -> int:
            if variable not in places:
                places[variable] = len(places)
                key.append(self._read_root(variable, set(lengths) - {1}))
            return places[variable]

        for node in self._nodes:
            key.append((node.op, *map(place, node.inputs)))
            for output in node.outputs:
                places[output] = len(places)
        results = tuple(map(place, outputs))
        self._key = (*key, results)

    def _read_root(self, variable: Variable, lengths: set[int]) -> Hashable:
        """Lift a variable that has no owner if it is data, and return its part of the key."""
        if isinstance(variable, TensorConstant):
            value = variable.data
            is_round = value.dtype.kind != "f" or np.isin(abs(value), _ROUND).all()
            if is_round and lengths.isdisjoint(value.shape):
                return variable.type, value.tobytes()
        elif isinstance(variable, SharedVariable) and isinstance(variable.type, pt.TensorType):
            value = variable.get_value()
        else:
            return variable.signature() if hasattr(variable, "signature") else variable
        shape = [None if length in lengths else length for length in variable.type.shape]
        self._lifted[variable] = variable.type.clone(shape=tuple(shape))
        self.values.append(np.array(value, order="C"))
        return self._lifted[variable]

    @property
    def types(self) -> list[pt.TensorType]:
        """The type of each of ``values``."""
        return list(self._lifted.values())

    def apply(self, inputs: Sequence[Variable], data: Sequence[Variable]) -> list[Variable]:
        """Return the outputs for other inputs, with variables in the place of ``values``."""
        new = dict(zip([*self._inputs, *self._lifted], [*inputs, *data], strict=True))
        for node in self._nodes:
            rebuilt = node.op.make_node(*(new.get(x, x) for x in node.inputs))
            new.update(zip(node.outputs, rebuilt.outputs, strict=True))
        return [new.get(x, x) for x in self._outputs]

    def compiled[T](self, purpose: Hashable, build: Callable[[], T]) -> T:
        """Return what ``build`` made for this purpose and structure, calling it only if need be."""
        key = purpose, self._key
        if key not in _compiled:
            _compiled[key] = build()
            if len(_compiled) > _MOST_KEPT:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return _compiled[key]
