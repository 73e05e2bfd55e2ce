"""The first protocol: the Op of a record says what the record is.

Whatever gives a record its meaning is an input of its node or one of its Op's ``__props__``, since
PyMC keeps nothing else when it copies, freezes or conditions a model.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pytensor.graph import Apply, Variable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from bayes_ssm.aliases import Dims, Record
from bayes_ssm.intake import Series
from bayes_ssm.intake.matrices import is_symbolic
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.runtime.turns import in_double_precision

from .graph import observed_values, require_model, value_of
from .labels import Labels, declare_dimension, require_same_order
from .wording import Sections, as_function, family_of

if TYPE_CHECKING:
    from .estimation import Estimation

_OTHER_LENGTH = CheckAndRaise(
    ValueError,
    "some data do not have the length of the series. A predictive draw repeats the record from "
    "its start: to continue it with new rows, use bs.forecast(model, idata, X=new_rows)",
)


class RecordRV(SymbolicRandomVariable):
    """The Op of a whole record. A family subclasses it, and overrides what it has more to say of.

    Its first input is the generator. Its last gives a draw its shape, and whatever a draw is
    conditional on; in a batch, the spans of the series come just before it. Its outputs are the
    next generator and the draw.
    """

    __props__: tuple[str, ...] = ("labels", "equations")
    labels: Labels
    equations: str | None = None  # in its author's words
    # Whether `bs.empirical_bayes` can choose a smoother, and judge it by cross-validation.
    has_smoothers: ClassVar[bool] = False
    # NUTS's default. It is above PyMC's, since a scale near zero bends the posterior sharply.
    target_accept: ClassVar[float] = 0.9

    def __init__(self, inputs: list[Variable], outputs: list[Variable], **props: object) -> None:
        if unknown := props.keys() - set(self.__props__):
            raise TypeError(f"{type(self).__name__} has no properties {sorted(unknown)}")
        for name, value in props.items():
            setattr(self, name, value)
        cores = [
            "(" + ",".join(f"d{i}_{axis}" for axis in range(x.ndim)) + ")"
            for i, x in enumerate(inputs[1:])
        ]
        signature = f"[rng],{','.join(cores)}->[rng],{cores[-1]}"
        super().__init__(inputs=inputs, outputs=outputs, extended_signature=signature)

    def __init_subclass__(cls) -> None:
        # PyTensor writes its own for a class with __props__, and they ignore the inner graph.
        for name in ("__eq__", "__hash__", "__str__"):
            setattr(cls, name, getattr(RecordRV, name))

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, RecordRV) and super().__eq__(other)):
            return False
        return all(a is b for a, b in zip(self._props(), other._props(), strict=True))

    def __hash__(self) -> int:
        return super().__hash__()

    def __str__(self) -> str:
        return super().__str__()

    def update(self, node: Apply) -> dict[Variable, Variable]:
        return {node.inputs[0]: node.outputs[0]}

    @property
    def family_name(self) -> str:
        """The name by which messages call the distribution."""
        return self._print_name[0]

    def structure(self, record: Variable) -> dict[str, object]:
        """Return what gives the parameters their meaning: see `core.structure`."""
        return {}

    def describe(self, model: pm.Model, record: Variable) -> Sections:
        """Return the record's sections of `bs.describe`."""
        y, labels = observed_values(model, record), current_labels(model, record)
        first, last = labels.time[[0, -1]].to_flat_index().astype(str)
        size = f"{len(y)} times from {first} to {last}, {np.isnan(y).sum()} missing"
        if labels.series:
            size = (
                f"{len(y)} series within {first} to {last}, {np.isfinite(y).sum()} observed values"
            )
        data = [f"{record.name}: {size}"]
        for kind, names in (("outputs", labels.output), ("inputs", labels.input)):
            if names:
                data.append(f"{kind}: {', '.join(map(str, names))}")
        equations = [self.equations] if self.equations else self.default_equations(model, record)
        return {"Data": data, "Equations": equations}

    def default_equations(self, model: pm.Model, record: Variable) -> list[str]:
        """Return what the graph shows of the equations, for a record that was given none."""
        return [f"{record.name} ~ {family_of(record)}: {as_function(model, record)}"]

    def nuts_options(self, record: Variable) -> dict[str, object]:
        """Return the options that nutpie needs. A step of its own is a `core.steps.OwnStep`."""
        return {}

    def estimate(self, record: Variable, request: "Estimation") -> xr.DataTree | None:
        """Return a point estimate by a method of the family's own, or None if it has none."""
        return None

    def criterion(self, request: "Estimation") -> Callable[[Array], Array | float] | None:
        """Return what that method optimises, or for EM its step. None stands for the density."""
        return None


@_support_point.register(RecordRV)
def _zeros(op: RecordRV, rv: Variable, *inputs: Variable) -> Variable:
    return pt.zeros_like(inputs[-1])


def as_matrix(record: Variable) -> Variable:
    """Give a single series a column axis."""
    return record[:, None] if record.ndim == 1 else record


def if_as_long(
    value: Variable, arrays: Sequence[Variable], steps: Variable | int, axis: int = 0
) -> Variable:
    """Return ``value``, or raise if ``pm.set_data`` has changed the length of an array."""
    lengths = [x.shape[axis] for x in arrays if x.type.shape[axis] != 1]
    fits = [pt.eq(length, 1) | pt.eq(length, steps) for length in lengths]
    return _OTHER_LENGTH(value, *fits) if fits else value


def as_record(observed: Record | Variable | None, y: Series) -> Variable:
    """Return the last input of a record's node: the user's variable, or else the data as read."""
    if is_symbolic(observed):
        return observed.astype("float64")
    return pt.constant(y.values[:, 0] if y.is_vector else y.values)


def register_record(
    rv: Variable,
    name: str,
    observed: bool,
    dims: Dims = None,
    equations: str | None = None,
    *,
    data: Variable | None = None,
    **options: object,
) -> Variable:
    """Add a record to the model. If it is ``observed``, its last input is the default ``data``."""
    if not isinstance(equations, str | None):
        raise TypeError(f"equations must be text, not {type(equations).__name__}")
    model, op = pm.modelcontext(None), rv.owner.op
    labels = op.labels
    axes = (("series", "time", "output") if labels.series else ("time", "output"))[: rv.ndim]
    dims = (dims,) if isinstance(dims, str) else dims
    for axis, dim in zip(axes, dims or axes, strict=False):
        require_same_order(model, dim, getattr(labels, axis), name)
    if dims is None:
        dims = tuple(declare_dimension(model, x, getattr(labels, x), name) for x in axes)
    is_unlabelled = isinstance(labels.time, pd.RangeIndex) and not labels.series
    if is_unlabelled and model.coords.get(dims[0]) is not None:
        labels = labels.at(model.coords[dims[0]])
    inner = op.fgraph.unfreeze()
    props = op._props_dict() | {"labels": labels, "equations": equations}
    rv = type(op)(list(inner.inputs), list(inner.outputs), **props)(*rv.owner.inputs)
    if not observed:
        return model.register_rv(rv, name, dims=dims, **options)
    data = rv.owner.inputs[-1] if data is None else data
    with in_double_precision():  # or PyMC would round the data
        return model.register_rv(rv, name, observed=data, dims=dims, **options)


def records_of(model: pm.Model, kind: type[RecordRV] = RecordRV) -> list[Variable]:
    """Return the observed variables of the model whose Op is of this kind."""
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, kind)]


def find_record(
    model: pm.Model,
    var_name: str | None = None,
    kind: type[RecordRV] = RecordRV,
    needed: str = "states",
) -> Variable:
    """Return the one record of this kind. Any other kind is said to lack what is ``needed``."""
    require_model(model)
    found = {rv.name: rv for rv in records_of(model, kind)}
    if not found:
        message = "model has no observed state-space variable that this function serves"
        if others := records_of(model):
            message += f": a {others[0].owner.op.family_name} variable has no {needed}"
        raise ValueError(message)
    if var_name is None and len(found) == 1:
        return next(iter(found.values()))
    if var_name not in found:
        for variable in found.values():
            if chosen_series(variable, var_name) is not None:
                return variable
        raise ValueError(f"var_name must be one of {list(found)}, not {var_name!r}")
    return found[var_name]


def chosen_series(record: Variable, var_name: Hashable) -> int | None:
    """Return the position of the series of a batch that ``var_name`` names, if it names one."""
    names: Sequence[Hashable] = record.owner.op.labels.series
    var_name = str(var_name) if isinstance(var_name, tuple) else var_name
    return names.index(var_name) if var_name in names and var_name != record.name else None


def current_labels(model: pm.Model, record: Variable) -> Labels:
    """Return a record's labels, with the model's times if its data have been replaced."""
    labels: Labels = record.owner.op.labels
    data = model.rvs_to_values[record]
    if labels.series or (isinstance(data, Constant) and len(data.data) == len(labels.time)):
        return labels
    steps = len(value_of(data))
    dims = model.named_vars_to_dims.get(record.name) or (None,)
    times = model.coords.get(dims[0])
    return labels.at(range(steps) if times is None or len(times) != steps else times)


def require_lengths(model: pm.Model, record: Variable, steps: int) -> None:
    """Refuse data along the record's times that ``pm.set_data`` has given another length."""
    dims = model.named_vars_to_dims.get(record.name) or (None, None)
    time = dims[1] if record.owner.op.labels.series else dims[0]
    for data in model.data_vars:
        is_timed = time is not None and time in model.named_vars_to_dims.get(data.name, ())[:1]
        if is_timed and (rows := len(value_of(data))) != steps and data in ancestors([record]):
            raise ValueError(
                f"{data.name} does not have the length of the series: {rows} rows, and not {steps}"
            )


def batch_values(model: pm.Model, record: Variable) -> tuple[Array, Indices]:
    """Return the data of a batch (series, time, column), and the span of times of each series."""
    labels, spans = record.owner.op.labels, record.owner.inputs[-2]
    shape = len(labels.series), len(labels.time), len(labels.output)
    return observed_values(model, record).reshape(shape), value_of(spans).astype(np.int64)


def one_series(model: pm.Model, var_name: str | None) -> tuple[Labels, Array]:
    """Return the labels and the data (time, column) of one record, or of one series of a batch."""
    record = find_record(model, var_name)
    labels = current_labels(model, record)
    if not labels.series:
        return labels, observed_values(model, record)
    if (s := chosen_series(record, var_name)) is None:
        raise ValueError(f"the model has many series: choose one, as var_name={labels.series[0]!r}")
    y, spans = batch_values(model, record)
    rows = slice(*spans[s])
    return labels.at(labels.time[rows]), y[s, rows].copy()
