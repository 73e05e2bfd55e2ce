"""The distribution of counts, categories or positive values that a linear state drives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import Distribution, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param, rvs_in_graph
from pytensor.graph import Variable
from pytensor.graph.basic import Constant

from bayes_ssm.aliases import Dims, Matrix, Record
from bayes_ssm.core.estimation import Estimation
from bayes_ssm.core.labels import Labels, data_over_time
from bayes_ssm.core.record import RecordRV, as_matrix, if_as_long, register_record
from bayes_ssm.core.wording import Sections
from bayes_ssm.intake import Series, read_regressors, read_series, refuse
from bayes_ssm.intake.matrices import is_symbolic, read_matrix, shape_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.likelihoods.gaussian import (
    NEEDS_START,
    Simulate,
    first_state,
    read_record,
    system_equations,
    system_structure,
)
from bayes_ssm.system.statespace import StateSpace

from .estimators import Criteria
from .families import find_family
from .families.base import Family
from .feedback import Feedback
from .op import DrawObservations, LaplaceLogDensity, PosteriorMode
from .working_model import SignalSystem


class ExponentialFamilyRV(RecordRV):
    """Its inputs are the generator, the parts, and the record, which is NaN if not observed."""

    name = "exponential_family"
    _print_name = ("ExponentialFamily", "\\operatorname{ExponentialFamily}")
    __props__ = (*RecordRV.__props__, "family", "feedback")
    family: Family
    feedback: Feedback | None
    has_smoothers = True

    @staticmethod
    def unpack(inputs: Sequence[Variable]) -> SignalSystem:
        """Return the parts among a node's inputs."""
        return SignalSystem.of(inputs[1:-1])

    @classmethod
    def rv_op(
        cls,
        family: Family,
        parts: SignalSystem,
        record: Variable,
        labels: Labels,
        feedback: Feedback | None,
    ) -> Variable:
        anchored = parts.system.diffuse.any()
        inputs = [normalize_rng_param(None), *map(pt.as_tensor, parts.flat()), record]
        inner = [variable.type() for variable in inputs]
        parts = cls.unpack(inner)
        y = pt.specify_shape(as_matrix(inner[-1]), (None, len(labels.output)))
        system, p = parts.system, family.signals(len(labels.output))
        shape = y.shape[0] + 1, len(labels.state) + p
        rng, normals = pt.random.normal(size=shape, rng=inner[0], return_next_rng=True)
        rng, seed = pt.random.integers(0, 2**62, rng=rng, return_next_rng=True)
        timed = [*system.timed, parts.u, parts.known]
        y, normals = (if_as_long(x, timed, y.shape[0]) for x in (y, normals))
        anchor = np.empty((0, p))
        if anchored:
            _, anchor, R, _ = PosteriorMode(family)(*parts.arguments(y))
            system, normals = system._replace(R=R), NEEDS_START(normals, ~pt.isnan(y).all())
        _, states = Simulate()(*system.around(parts.u, anchor), normals)
        signal = (system.C * states[:, None]).sum(axis=2) + system.d
        if labels.input:
            signal += (system.D * parts.u[:, None]).sum(axis=2)
        draw = DrawObservations(family)(seed, signal, parts.known, parts.parameters)
        draw = pt.specify_shape(draw[:, 0] if record.ndim == 1 else draw, record.type.shape)
        op = cls(inner, [rng, draw], labels=labels, family=family, feedback=feedback)
        return op(*inputs)

    def require_own_past(self, record: Variable, value: Variable) -> None:
        """Refuse other data for a record whose past values were made into regressors."""
        if self.feedback is None or not all(isinstance(x, Constant) for x in (record, value)):
            return
        is_observed = not np.isnan(record.data).all()
        if is_observed and not np.array_equal(record.data, value.data, equal_nan=True):
            raise ValueError(
                "with lags, the regressors were made from the first record: build the model again "
                "for other data"
            )

    def structure(self, record: Variable) -> dict[str, object]:
        family = f"{self.family.name} ({self.family.link} link)"
        lags = () if self.feedback is None else self.feedback.lags
        return system_structure(record, self.unpack(record.owner.inputs).system, family, lags)

    def describe(self, model: pm.Model, record: Variable) -> Sections:
        system = self.unpack(record.owner.inputs).system
        return super().describe(model, record) | {"First state": first_state(model, record, system)}

    def default_equations(self, model: pm.Model, record: Variable) -> list[str]:
        system = self.unpack(record.owner.inputs).system
        return system_equations(model, record, system, str(self.family))

    def estimate(self, record: Variable, request: Estimation) -> xr.DataTree | None:
        if request.method != "em" and not request.needs_smoothers:
            return None
        return request.result(Criteria(request.parameters, request.smoother).optimum(request))

    def criterion(self, request: Estimation) -> Callable[[Array], Array | float] | None:
        if request.method != "em" and not request.needs_smoothers:
            return None
        criteria = Criteria(request.parameters, request.smoother)
        if request.method == "em":
            return lambda vector: criteria.em_step(vector, criteria.steps(vector))
        return criteria.gcv if request.method == "gcv" else criteria.log_likelihood


@_logprob.register(ExponentialFamilyRV)
def _logp(
    op: ExponentialFamilyRV, values: Sequence[Variable], *inputs: Variable, **_: object
) -> Variable:
    op.require_own_past(inputs[-1], values[0])
    y = as_matrix(pt.as_tensor(values[0]).astype("float64"))
    y = pt.specify_shape(y, (None, len(op.labels.output)))
    return LaplaceLogDensity(op.family)(*op.unpack(inputs).arguments(y))[0][0]


@_support_point.register(ExponentialFamilyRV)
def _ones(op: ExponentialFamilyRV, rv: Variable, *inputs: Variable) -> Variable:
    return pt.ones_like(inputs[-1])


class ExponentialFamily(Distribution):
    """A whole record whose signal η[t] = C x[t] + D u[t] + output_offset has a linear state.

    The log-density is the approximate likelihood of Wagenpfeil (1995): the states are integrated
    out by Laplace's method, with the expected information. It is -inf where they have no mode.

    Parameters
    ----------
    name : str
    system : StateSpace
        With R = 0, since the family is the observation noise.
    family : str or Family
        ``"binomial"``, ``"bernoulli"``, ``"poisson"``, ``"negative_binomial"``, ``"gamma"``,
        ``"gaussian"``, ``"multinomial"`` or ``"ordinal"``. Each column of the data has a signal,
        except that the multinomial's last column has none.
    link : {"logit", "probit", "cloglog"}, optional
        For a binomial. The other families have one link each.
    trials, exposure : number, array or ``pm.Data``, optional
        For successes and for counts; 1 by default. A multinomial's trials are its rows' sums.
    alpha, sigma, cutpoints : number, array or variable
        The shape of a negative binomial or a gamma, or the sd of a Gaussian: one, or one a column.
        The increasing cutpoints between the ordinal categories 0, 1, 2, ...
    feedback : optional
        How past responses enter the signal, from ``models.building.past_responses``.
    inputs, observed, steps, equations
        As for ``LinearGaussian``.
    """

    rv_type = ExponentialFamilyRV
    rv_op = ExponentialFamilyRV.rv_op

    def __new__(
        cls,
        name: str,
        system: StateSpace,
        family: str | Family,
        link: str | None = None,
        *,
        observed: Record | Variable | None = None,
        dims: Dims = None,
        equations: str | None = None,
        **arguments: Any,
    ) -> Variable:
        rv = _build(system, family, link, observed, pm.modelcontext(None), **arguments)
        return register_record(rv, name, observed is not None, dims, equations)

    @classmethod
    def dist(
        cls, system: StateSpace, family: str | Family, link: str | None = None, **arguments: Any
    ) -> Variable:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``."""
        return _build(system, family, link, None, None, **arguments)


def _build(
    system: StateSpace,
    name: str | Family,
    link: str | None,
    observed: Record | Variable | None,
    model: pm.Model | None,
    inputs: Record | Variable | None = None,
    steps: int | None = None,
    feedback: Feedback | None = None,
    **given: Matrix | None,
) -> Variable:
    family = find_family(name, link)
    given = {key: value for key, value in given.items() if value is not None}
    valid = [
        key for key in (family.known if name != "bernoulli" else None, family.parameter) if key
    ]
    if extra := sorted(given.keys() - set(valid)):
        raise ValueError(f"the {name} family takes {valid or 'no further arguments'}, not {extra}")
    if observed is not None and not is_symbolic(observed):
        observed = read_series(observed, "y")
    u, record, labels = read_record(system, inputs, observed, steps, 1.0, -family.signals(0))
    if any(is_symbolic(x) or x.any() for x in (system._system.R, system._system.S)):
        raise ValueError("system must have R = 0 and no S: the family is the observation noise")
    y = read_series(record.eval(mode="FAST_COMPILE"), "y")
    like = observed if isinstance(observed, Series) else y
    y = Series(y.values, labels.time, labels.output, y.is_vector, like.is_indexed, like.rows)
    parameters = _read_parameters(family, given, len(y.columns))
    known, values = read_known(family, given.get(family.known or ""), y, model)
    for reason, bad in family.faults(y.values, values, shape_of(parameters)[1]).items():
        refuse(y, bad, "y", reason)
    return ExponentialFamilyRV.rv_op(
        family, SignalSystem(system._system, u, parameters, known), record, labels, feedback
    )


def _read_parameters(
    family: Family, given: Mapping[str, Matrix | None], columns: int
) -> Array | Variable:
    if family.parameter is None:
        return np.empty((1, 0))
    if family.parameter not in given:
        raise ValueError(f"the {family.name} family needs {family.parameter}=")
    value = read_matrix(given[family.parameter], family.parameter)
    parameters = family.unconstrain(pt.as_tensor(value))
    if not is_symbolic(value):
        with np.errstate(all="ignore"):
            parameters = parameters.eval(mode="FAST_COMPILE")
        if not np.isfinite(parameters).all():
            need = "increase" if family.parameter == "cutpoints" else "be positive"
            raise ValueError(f"{family.parameter} must {need}, but is {value}")
    if parameters.ndim != 2 or shape_of(parameters)[0] not in (1, columns):
        raise ValueError(f"{family.parameter} must be given once, or for each of {columns} series")
    return pt.specify_shape(parameters, shape_of(parameters)) if is_symbolic(value) else parameters


def read_known(
    family: Family, given: Record | Variable | None, y: Series, model: pm.Model | None
) -> tuple[Array | Variable, Array]:
    """Return the trials or the exposure as (time or 1, column), for the graph and as numbers."""
    name, ones = family.known or "known", np.ones((1, len(y.columns)))
    if given is None and family.signals(0) < 0:
        if np.isnan(y.values).all():
            raise ValueError(f"the {family.name} family needs trials= when nothing is observed")
        given, y = np.nansum(y.values, axis=1), replace(y, rows=None)  # already in y's order
    given = 1.0 if given is None else given
    if is_symbolic(given) and rvs_in_graph(given):
        raise ValueError(f"{name} must be known: put what is uncertain in the output_offset")
    values: Any = given.eval(mode="FAST_COMPILE") if is_symbolic(given) else given
    constant = np.ndim(values) == 0
    if constant:
        values, y = np.full(len(y), values), replace(y, rows=None)
    elif is_symbolic(given) and y.rows is not None:
        raise ValueError(f"y was sorted or given gaps, and the variable {name} cannot follow")
    series = read_regressors(values, name, like=y)
    if len(series.columns) not in (1, len(y.columns)):
        raise ValueError(f"{name} must have one column, or {len(y.columns)} like y")
    refuse(series, series.values < 0, name, "a negative value")
    refuse(series, (series.values % 1 > 0) & (name == "trials"), name, "a fractional value")
    if is_symbolic(given):
        known = (
            given if constant else pt.specify_shape(as_matrix(given), (None, len(series.columns)))
        )
    elif constant or model is None:
        known = series.values[:1] if constant else series.values
    elif len(series.columns) == 1:
        known = data_over_time(name, series, None)[:, None]
    else:
        known = data_over_time(name, Series(series.values, y.index, y.columns, False), "output")
    return known * ones, series.values * ones
