"""The distribution of an ARX record given its first values, the coefficients integrated out."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor import scan
from pytensor.graph import Variable
from pytensor.graph.basic import Constant

from bayes_ssm.core.labels import Labels, RecordRV, declare_dimension
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.gaussian.op import kalman_logp
from bayes_ssm.system.statespace import StateSpace

from .design import LagDesign
from .op import FeedBack, MarginalLogDensity


class Law(NamedTuple):
    """θ[0] ~ N(mean, root rootᵀ), θ[t+1] = mean + persistence (θ[t] - mean) + drift w[t].

    ``sigma`` is the sd of the output noise. ``theta`` takes no part in the density: it holds the
    coefficients that a posterior draw reports, which are the mean if they drift.
    """

    mean: Any
    root: Any
    sigma: Any
    persistence: Any
    drift: Any
    theta: Any

    def system(self, regressors: Array, centre: float) -> System:
        """Return the regression as a state-space system whose state is θ."""
        identity = np.eye(regressors.shape[1])
        return StateSpace(
            A=identity * self.persistence,
            C=regressors[:, None, :],
            Q=identity * self.drift**2,
            R=self.sigma**2,
            state_offset=(1 - self.persistence) * self.mean,
            output_offset=centre,
            initial_mean=self.mean,
            initial_cov=self.root @ self.root.T,
        )._system


class ARXRV(RecordRV):
    """Its inputs are the generator, the fields of a ``Law``, and the record."""

    name = "arx"
    _print_name = ("ARX", "\\operatorname{ARX}")
    design: LagDesign
    drifts: bool

    @staticmethod
    def unpack(inputs: Any) -> Law:
        """Return the law of the coefficients among a node's inputs."""
        return Law(*inputs[1:-1])


def _draw(law: Law, design: LagDesign, drifts: bool, rng: Variable) -> list[Variable]:
    """Return the next generator, and a record from new coefficients and new noise."""
    steps, na = len(design.y), design.na
    rng, noise = pt.random.normal(size=(steps,), rng=rng, return_next_rng=True)
    shape = steps if drifts else 1, design.size
    rng, normals = pt.random.normal(size=shape, rng=rng, return_next_rng=True)
    deviation = first = (law.root @ normals[0])[None]
    if drifts:
        later = scan(
            lambda shock, last, persistence: persistence * last + shock,
            sequences=normals[1:] * law.drift,
            outputs_info=first[0],
            non_sequences=law.persistence,
            return_updates=False,
        )
        deviation = pt.concatenate([first, later])
    theta = law.mean + deviation
    known = np.ascontiguousarray(design.over_time()[0][:, na:])
    drive = law.sigma * noise + (known * theta[:, na:]).sum(axis=1)
    y, _ = FeedBack()(theta[:, :na], drive, np.nan_to_num(design.y - design.y_centre), design.given)
    return [rng, pt.specify_shape(y + design.y_centre, (steps,))]


def observe_arx(name: str, law: Law, design: LagDesign, drifts: bool, labels: Labels) -> Variable:
    """Add the record of ``design`` to the current model as an observed variable."""
    model, record = pm.modelcontext(None), pt.constant(design.y)
    inputs = [normalize_rng_param(None), *(pt.as_tensor(x).astype("float64") for x in law), record]
    inner = [variable.type() for variable in inputs]
    rv = ARXRV.apply(inputs, inner, _draw(ARXRV.unpack(inner), design, drifts, inner[0]), labels)
    rv.owner.op.design, rv.owner.op.drifts = design, drifts
    time = declare_dimension(model, "time", labels.time, name)
    return model.register_rv(rv, name, observed=record, dims=(time,))


@_logprob.register(ARXRV)
def _logp(op: ARXRV, values: Any, *inputs: Variable, **kwargs: Any) -> Variable:
    law, design, value = op.unpack(inputs), op.design, pt.as_tensor(values[0])
    if not isinstance(value, Constant) or value.data.shape != design.y.shape:
        raise ValueError(f"the value of an ARX record must be {len(design.y)} fixed numbers")
    if not np.array_equal(value.data, design.y, equal_nan=True):
        design = replace(design, y=value.data.astype(float))
    if op.drifts:
        regressors, y = design.over_time()
        return kalman_logp(law.system(regressors, design.y_centre), np.empty((1, 0)), y)
    factor, count = design.statistics
    arguments = law.mean, law.root, law.sigma[None], factor, np.array([float(count)])
    return MarginalLogDensity()(*arguments)[0][0]


@_support_point.register(ARXRV)
def _zeros(op: ARXRV, rv: Variable, *inputs: Variable) -> Variable:
    return pt.zeros_like(inputs[-1])
