"""Several records from linear Gaussian systems of one structure, as one variable."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import ScalarFromTensor
from pytensor.tensor.subtensor import Subtensor

from bayes_ssm.aliases import Dims, Records
from bayes_ssm.core.estimation import Estimation
from bayes_ssm.core.graph import remembered, value_of
from bayes_ssm.core.labels import Labels, system_labels
from bayes_ssm.core.plants import Logged
from bayes_ssm.core.record import batch_values, if_as_long, register_record
from bayes_ssm.intake.batches import Batch, openings, read_batch, read_batch_inputs
from bayes_ssm.intake.matrices import shape_of
from bayes_ssm.kernels.arrays import Indices, Mask
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.system.statespace import StateSpace, check_record

from .batch_op import BatchLogDensity, BatchSimulate
from .record import GaussianRV, Observation, logged_values

# One system for all series, or a function from a series' position to its own.
type Systems = StateSpace | Callable[[Variable], StateSpace]


class BatchRV(GaussianRV):
    """Its inputs are the generator, the arrays of the system, u, the spans and the records.

    All but the two masks and the spans lead with a series axis, of length 1 where it is shared.
    """

    @classmethod
    def rv_op(
        cls, system: System, u: Variable, spans: Indices, records: Variable, labels: Labels
    ) -> Variable:
        inputs = [normalize_rng_param(None), *map(pt.as_tensor, (*system, u, spans, records))]
        inner = [variable.type() for variable in inputs]
        (system, u), (spans, records) = cls.unpack(inner), inner[-2:]
        shape = len(labels.series), len(labels.time) + 1, len(labels.state) + len(labels.output)
        next_rng, normals = pt.random.normal(size=shape, rng=inner[0], return_next_rng=True)
        normals = if_as_long(normals, [*system.timed, u], len(labels.time), axis=1)
        y = BatchSimulate()(*system.around(u, _with_columns(records)), spans, normals)
        y = pt.specify_shape(y[..., 0] if records.ndim == 2 else y, records.type.shape)
        return cls(inner, [next_rng, y], labels=labels)(*inputs)

    def observation(self, model: pm.Model, record: Variable) -> Observation:
        system, u = self.unpack(record.owner.inputs)
        differs = any(shape_of(x)[0] > 1 for x in system.numbers)
        if differs or any(shape_of(x)[1] > 1 for x in system.timed):
            raise ValueError("the series do not share one system that is constant in time")
        shared = remembered(model, (record, "shared"), lambda: system.map_numbers(lambda x: x[0]))
        y, spans = batch_values(model, record)
        inside, drive = _inside(spans, y.shape[1]), value_of(u)
        u = pt.constant(drive[inside] if self.labels.input else drive[0])
        return Observation(record, shared, u, y[inside], openings(spans))

    def logged(self, model: pm.Model, record: Variable) -> Logged | None:
        if (u := logged_values(model, record)) is None:
            return None
        y, spans = batch_values(model, record)
        inside = _inside(spans, y.shape[1])
        return Logged(y[inside], u[inside], openings(spans))

    def estimate(self, record: Variable, request: Estimation) -> None:
        if request.method == "em":
            raise ValueError('EM does not serve this model of many series: use method="likelihood"')


def _inside(spans: Indices, steps: int) -> Mask:
    """Mark the times (series, time) that belong to each series."""
    time = np.arange(steps)
    return (spans[:, :1] <= time) & (time < spans[:, 1:])


def _with_columns(records: Variable) -> Variable:
    return records[..., None] if records.ndim == 2 else records


@_logprob.register(BatchRV)
def _logp(op: BatchRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    (system, u), (spans, records) = op.unpack(inputs), inputs[-2:]
    y = pt.specify_shape(pt.as_tensor(values[0]).astype("float64"), records.type.shape)
    y = if_as_long(y, [*system.timed, u], len(op.labels.time), axis=1)
    return BatchLogDensity()(*system.around(u, _with_columns(y)), spans)[0][0]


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


def _over_series(system: Systems, count: int) -> tuple[StateSpace, System]:
    """Return one series' system, and its arrays for all of them."""
    position = pt.lscalar("series")
    own = system(position) if callable(system) else system
    if not isinstance(own, StateSpace):
        raise TypeError(f"system must be or return a bs.StateSpace, not {type(own).__name__}")
    arrays = [pt.as_tensor(array) for array in own._system.numbers]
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
    stacks = [x[None] if x.ndim == old.ndim else x for x, old in zip(stacks, arrays, strict=True)]
    return own, System._make([*stacks, own._system.diffuse, own._system.stationary])


def observe_batch(
    name: str,
    system: Systems,
    inputs: Records | Batch | None,
    observed: Records | Batch,
    dt: float,
    dims: Dims = None,
    equations: str | None = None,
    drive: Variable | None = None,
    **options: object,
) -> Variable:
    """Add the records to the model. ``drive`` is a graph whose value is the padded ``inputs``."""
    y = read_batch(observed, "y")
    u = None if inputs is None else read_batch_inputs(inputs, "u", y)
    own, stacked = _over_series(system, len(y.members))
    length, names = len(y.index), () if u is None else u.first.columns
    shapes = (length, len(y.first.columns)), None if u is None else (length, len(names))
    check_record(own._system, *shapes, "inputs")
    labels = system_labels(own, y.index, y.first.columns, names, dt)
    labels = labels._replace(series=tuple(y.members))
    records = pt.constant(y.padded()[..., 0] if y.first.is_vector else y.padded())
    if drive is None:
        drive = np.empty((1, 1, 0)) if u is None else u.padded(0.0)
    rv = BatchRV.rv_op(stacked, drive, y.spans, records, labels)
    return register_record(rv, name, True, dims, equations, **options)
