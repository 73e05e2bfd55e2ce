"""Several records from linear Gaussian systems of one structure, as one variable."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import ScalarFromTensor
from pytensor.tensor.subtensor import Subtensor

from bayes_ssm.core.labels import Labels, RecordRV, declare_dimension, system_labels
from bayes_ssm.intake.batches import read_batch, read_batch_inputs
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.system.statespace import StateSpace, check_record

from .batch_op import BatchLogDensity, BatchSimulate


class BatchRV(RecordRV):
    """Its inputs are the generator, the arrays of the system, u, the spans and the records.

    All but the two masks and the spans lead with a series axis, of length 1 where it is shared.
    """

    name = "linear_gaussian"
    _print_name = ("LinearGaussian", "\\operatorname{LinearGaussian}")

    @staticmethod
    def unpack(inputs: Any) -> tuple[System, Variable, Variable, Variable]:
        """Return the system, u, the spans and the records among a node's inputs."""
        _, *arrays, u, spans, records = inputs
        return System(*arrays), u, spans, records

    @classmethod
    def rv_op(cls, *arrays: Any, labels: Labels, size: None, rng: Any = None) -> Variable:
        inputs = [normalize_rng_param(rng), *map(pt.as_tensor, arrays)]
        inner = [variable.type() for variable in inputs]
        system, u, spans, records = cls.unpack(inner)
        shape = len(labels.series), len(labels.time) + 1, len(labels.state) + len(labels.output)
        next_rng, normals = pt.random.normal(size=shape, rng=inner[0], return_next_rng=True)
        y = BatchSimulate()(*system.around(u, _with_columns(records)), spans, normals)
        y = pt.specify_shape(y[..., 0] if records.ndim == 2 else y, records.type.shape)
        return cls.apply(inputs, inner, [next_rng, y], labels)


def _with_columns(records: Variable) -> Variable:
    return records[..., None] if records.ndim == 2 else records


@_logprob.register(BatchRV)
def _logp(op: BatchRV, values: Any, *inputs: Variable, **kwargs: Any) -> Variable:
    system, u, spans, records = op.unpack(inputs)
    y = pt.specify_shape(pt.as_tensor(values[0]).astype("float64"), records.type.shape)
    return BatchLogDensity()(*system.around(u, _with_columns(y)), spans)[0][0]


@_support_point.register(BatchRV)
def _zeros(op: BatchRV, rv: Variable, *inputs: Variable) -> Variable:
    return pt.zeros_like(inputs[-1])


def _picks(variable: Variable, position: Variable) -> bool:
    """Say whether a variable is ``x[position]``, for an x that is the same for all series."""
    node = variable.owner
    if node is None or not isinstance(node.op, Subtensor) or len(node.inputs) != 2:
        return False
    source, index = node.inputs
    is_first_axis = len(node.op.idx_list) == 1 and variable.ndim == source.ndim - 1
    is_position = index.owner is not None and index.owner.inputs == [position]
    is_plain = is_position and isinstance(index.owner.op, ScalarFromTensor)
    return is_first_axis and is_plain and position not in ancestors([source])


def _over_series(system: Any, count: int) -> tuple[StateSpace, list[Variable]]:
    """Return one series' system, and its arrays for all of them."""
    position = pt.lscalar("series")
    own = system(position) if callable(system) else system
    if not isinstance(own, StateSpace):
        raise TypeError(f"system must be or return a bs.StateSpace, not {type(own).__name__}")
    arrays = [pt.as_tensor(array) for array in own._system[:11]]
    if position in ancestors(arrays):
        model = pm.modelcontext(None)
        named = [x for x in model.named_vars.values() if position in ancestors([x])]
        if named:
            raise ValueError(f"declare {named[0].name} outside of system, along the series")
        positions = pt.constant(np.arange(count))
        # Left to be vectorised, x[s] would get a gradient that costs the square of the count.
        picks = {x: x.owner.inputs[0][positions] for x in ancestors(arrays) if _picks(x, position)}
        stacks = vectorize_graph(arrays, picks | {position: positions})
    else:
        stacks = arrays
    return own, [
        x[None] if x.ndim == old.ndim else x for x, old in zip(stacks, arrays, strict=True)
    ]


def observe_batch(
    name: str,
    system: Any,
    inputs: Any,
    observed: Any,
    dt: float,
    dims: Any,
    drive: Variable | None = None,
    **options: Any,
) -> Variable:
    """Add the records to the model. ``drive`` is a graph whose value is the padded ``inputs``."""
    y = read_batch(observed, "y")
    u = None if inputs is None else read_batch_inputs(inputs, "u", y)
    own, arrays = _over_series(system, len(y.members))
    length, names = len(y.index), () if u is None else u.first.columns
    shapes = (length, len(y.first.columns)), None if u is None else (length, len(names))
    check_record(own._system, *shapes, "inputs")
    labels = system_labels(own, y.index, y.first.columns, names, dt)
    labels = labels._replace(series=tuple(y.members))
    records = pt.constant(y.padded()[..., 0] if y.first.is_vector else y.padded())
    if drive is None:
        drive = np.empty((1, 1, 0)) if u is None else u.padded(0.0)
    rv = BatchRV.rv_op(
        *arrays, *own._system[11:], drive, y.spans, records, labels=labels, size=None
    )
    model = pm.modelcontext(None)
    if dims is None:
        wanted = ("series", "time", "output")[: rv.ndim]
        dims = tuple(declare_dimension(model, x, getattr(labels, x), name) for x in wanted)
    return model.register_rv(rv, name, observed=records, dims=dims, **options)
