"""The distribution of a whole record from a linear Gaussian system, its states integrated out."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import Distribution
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise

from bayes_ssm.aliases import Dims, Record, Records
from bayes_ssm.core.estimation import Estimation
from bayes_ssm.core.graph import observed_values
from bayes_ssm.core.labels import Labels, system_labels
from bayes_ssm.core.plants import Logged
from bayes_ssm.core.record import as_matrix, as_record, if_as_long, register_record
from bayes_ssm.core.wording import Sections
from bayes_ssm.intake import Series, read_regressors, read_series
from bayes_ssm.intake.batches import is_batch
from bayes_ssm.intake.matrices import is_symbolic, shape_of
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.system.statespace import StateSpace, check_record, count_steps

from .batch_distribution import observe_batch
from .description import first_state, system_equations
from .estimators import by_em
from .op import kalman_logp, simulate_outputs
from .record import GaussianRV, Observation, logged_values

NEEDS_START = CheckAndRaise(
    ValueError, "with no observations a diffuse state cannot be drawn: give initial_cov"
)


class LinearGaussianRV(GaussianRV):
    """Its inputs are the generator, the arrays of the system, the inputs u, and the record.

    The record sets the shape of a draw and anchors the diffuse states; it is NaN if not observed.
    """

    __props__ = (*GaussianRV.__props__, "is_armax")
    is_armax = False  # a promise about the matrices' graph: see ``ArmaxLogDensity``

    @classmethod
    def rv_op(
        cls,
        system: System,
        u: Variable,
        record: Variable,
        *,
        labels: Labels,
        is_armax: bool = False,
        size: None = None,
        **props: object,
    ) -> Variable:
        inputs = [normalize_rng_param(None), *map(pt.as_tensor, (*system, u, record))]
        inner = [variable.type() for variable in inputs]
        (system, u), record = cls.unpack(inner), inner[-1]
        anchor = pt.specify_shape(as_matrix(record), (None, len(labels.output)))
        shape = anchor.shape[0] + 1, len(labels.state) + len(labels.output)
        next_rng, normals = pt.random.normal(size=shape, rng=inner[0], return_next_rng=True)
        normals = NEEDS_START(normals, ~(system.diffuse.any() & pt.isnan(anchor).all()))
        normals = if_as_long(normals, [*system.timed, u], anchor.shape[0])
        y = simulate_outputs(system, u, anchor, normals)
        y = pt.specify_shape(y[:, 0] if record.ndim == 1 else y, record.type.shape)
        return cls(inner, [next_rng, y], labels=labels, is_armax=is_armax, **props)(*inputs)

    def observation(self, model: pm.Model, record: Variable) -> Observation:
        y = observed_values(model, record)
        return Observation(record, *self.unpack(record.owner.inputs), y, np.arange(len(y)) == 0)

    def logged(self, model: pm.Model, record: Variable) -> Logged | None:
        y, u = observed_values(model, record), logged_values(model, record)
        return Logged(y, u, None) if u is not None and len(u) == len(y) else None

    def describe(self, model: pm.Model, record: Variable) -> Sections:
        system, _ = self.unpack(record.owner.inputs)
        return super().describe(model, record) | {"First state": first_state(model, record, system)}

    def default_equations(self, model: pm.Model, record: Variable) -> list[str]:
        return system_equations(model, record, self.unpack(record.owner.inputs)[0])

    def estimate(self, record: Variable, request: Estimation) -> xr.DataTree | None:
        if request.method != "em":
            return None
        return request.result(by_em(request, self.observation(request.model, record)))


@_logprob.register(LinearGaussianRV)
def _logp(
    op: LinearGaussianRV, values: Sequence[Variable], *inputs: Variable, **_: object
) -> Variable:
    (system, u), record = op.unpack(inputs), inputs[-1]
    y = pt.as_tensor(values[0]).astype("float64")
    if y.ndim != record.ndim:
        raise ValueError(f"the value must have {record.ndim} dimension(s), not {y.ndim}")
    y = pt.specify_shape(as_matrix(y), (None, len(op.labels.output)))
    return kalman_logp(system, u, y, op.is_armax)


class LinearGaussian(Distribution):
    """A whole record y from a state-space system, with the states and any gaps integrated out.

    Parameters
    ----------
    name : str
    system : StateSpace, or a function that returns one
        Its matrices may depend on the model's other variables. For a batch, a function takes a
        series' position, as in ``lambda s: StateSpace(A=1, C=1, Q=sigma[s] ** 2, R=1)``.
    inputs : array, pandas or xarray object, or variable, optional
        u, with the shape (time,) or (time, inputs).
    observed : array, pandas or xarray object, or ``pm.Data``, optional
        y, with the shape (time,) or (time, outputs). NaN is a gap. A dict or a list of records,
        of any lengths, is a batch, whose ``inputs`` come alike; so is a table's columns if
        ``system`` is a function.
    steps : int, optional
        The length, if nothing else sets it.
    dt : float
        The sample time, which sets the unit of frequency.
    equations : str, optional
        The model in your own words, for ``bs.describe``.

    Notes
    -----
    The log-density is one number for the whole record. A predictive draw is a new record from the
    first state on, with any diffuse states at their estimate from the first observations.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = pm.HalfNormal("sigma", 2, shape=2)
    ...     system = StateSpace(A=1, C=1, Q=sigma[0] ** 2, R=sigma[1] ** 2)
    ...     y = LinearGaussian("y", system, observed=[1, 2, float("nan"), 3, 5])
    """

    rv_type = LinearGaussianRV
    rv_op = LinearGaussianRV.rv_op

    def __new__(
        cls,
        name: str,
        system: StateSpace | Callable[[Variable], StateSpace],
        inputs: Records | Variable | None = None,
        *,
        observed: Records | Variable | None = None,
        steps: int | None = None,
        dt: float = 1.0,
        dims: Dims = None,
        equations: str | None = None,
        **kwargs: object,
    ) -> Variable:
        width = shape_of(system._system.C)[1] if isinstance(system, StateSpace) else None
        if callable(system) or is_batch(observed, width):
            if observed is None or is_symbolic(observed) or steps is not None:
                raise ValueError("a batch needs its records in observed, as data, and no steps")
            return observe_batch(name, system, inputs, observed, dt, dims, equations, **kwargs)
        u, record, labels = read_record(system, inputs, observed, steps, dt)
        rv = cls.rv_op(system._system, u, _rows_to_draw(system, labels, record), labels=labels)
        is_observed = observed is not None
        return register_record(rv, name, is_observed, dims, equations, data=record, **kwargs)

    @classmethod
    def dist(
        cls,
        system: StateSpace,
        inputs: Record | Variable | None = None,
        *,
        steps: int | None = None,
        dt: float = 1.0,
    ) -> Variable:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``."""
        u, record, labels = read_record(system, inputs, None, steps, dt)
        return cls.rv_op(system._system, u, record, labels=labels)


def _rows_to_draw(system: StateSpace, labels: Labels, record: Variable) -> Variable:
    """Return the node's last input. In a plain regression it has a gap for each row of regressors.

    The rows are then independent, so ``pm.set_data`` may give the model any number of new ones.
    """
    arrays = system._system
    has_memory = is_symbolic(arrays.A) or arrays.A.any() or arrays.diffuse.any()
    is_regression = is_symbolic(arrays.d) and arrays.d.type.shape[0] is None
    if has_memory or not is_regression or not arrays.stationary.all() or labels.input:
        return record
    if shape_of(arrays.d)[0] != len(labels.time):
        return record
    return pt.full((arrays.d.shape[0], len(labels.output))[: record.ndim], np.nan, "float64")


def _read_variable(variable: Variable, argument: str) -> Series:
    """Give a variable the labels of an array of its shape."""
    return read_series(np.zeros(shape_of(variable, argument)), argument)


def read_record(
    system: StateSpace,
    inputs: Record | Variable | None,
    observed: Record | Variable | None,
    steps: int | None,
    dt: float,
    extra: int = 0,
) -> tuple[Variable, Variable, Labels]:
    """Return u, the record and their labels. It has ``extra`` columns more than C has rows."""
    if not isinstance(system, StateSpace):
        raise TypeError(f"system must be a bs.StateSpace, not {type(system).__name__}")
    arrays, y, u = system._system, None, None
    if observed is not None:
        y = _read_variable(observed, "y") if is_symbolic(observed) else read_series(observed, "y")
    if is_symbolic(inputs) and y is not None and y.rows is not None:
        raise ValueError("y was sorted or given gaps, and the variable inputs cannot follow")
    if inputs is not None:
        u = _read_variable(inputs, "u") if is_symbolic(inputs) else read_regressors(inputs, "u", y)
    if y is None:
        length, p = (
            count_steps(arrays, steps, None if u is None else len(u)),
            shape_of(arrays.R)[1] + extra,
        )
        y = read_series(np.full((length, p) if p > 1 else length, np.nan), "y")
    elif steps not in (None, len(y)):
        raise ValueError(f"steps is {steps}, but observed has {len(y)} rows")
    check_record(
        arrays, (len(y), len(y.columns) - extra), None if u is None else u.values.shape, "inputs"
    )

    if u is None:
        inputs = np.empty((1, 0))
    elif is_symbolic(inputs):
        inputs = pt.specify_shape(as_matrix(inputs).astype("float64"), (None, len(u.columns)))
    else:
        inputs = u.values
    labels = system_labels(system, y.index, y.columns, () if u is None else u.columns, dt)
    return pt.as_tensor(inputs), as_record(observed, y), labels
