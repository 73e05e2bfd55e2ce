"""The distribution of an ARX record given its first values, the coefficients integrated out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor import scan
from pytensor.graph import Variable
from pytensor.graph.basic import Constant

from bayes_ssm.core.draws import stack_draws
from bayes_ssm.core.graph import observed_values, remembered
from bayes_ssm.core.labels import Labels
from bayes_ssm.core.plants import Logged, NoisySystem, PlantRV, in_innovation_form
from bayes_ssm.core.record import register_record
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.gaussian import kalman_logp
from bayes_ssm.system.statespace import StateSpace

from .design import LagDesign
from .op import FeedBack, MarginalLogDensity, Recover, Triangle


class Law(NamedTuple):
    """θ[0] ~ N(mean, root rootᵀ), θ[t+1] = mean + persistence (θ[t] - mean) + drift w[t].

    ``sigma`` is the sd of the output noise. The standard normal ``z`` takes no part in the density:
    constant coefficients, which are integrated out, are recovered from it.
    """

    mean: Any
    root: Any
    sigma: Any
    persistence: Any
    drift: Any
    z: Any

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


class ARXRV(PlantRV):
    """Its inputs are the generator, the fields of a ``Law``, and the record."""

    name = "arx"
    _print_name = ("ARX", "\\operatorname{ARX}")
    __props__ = (*PlantRV.__props__, "design", "drifts")
    design: LagDesign
    drifts: bool

    @staticmethod
    def unpack(inputs: Sequence[Variable]) -> Law:
        """Return the law of the coefficients among a node's inputs."""
        return Law(*inputs[1:-1])

    def coefficients(self, model: pm.Model, record: Variable) -> Variable:
        """Return a draw of θ given the record, or its mean over time if it drifts."""
        law, y = self.unpack(record.owner.inputs), model.rvs_to_values[record]
        if self.drifts:
            return law.mean

        def build() -> Variable:
            return Recover()(law.mean, law.root, law.sigma[None], Triangle(self.design)(y), law.z)[
                0
            ]

        return remembered(model, (record, y, "coefficients"), build)

    def structure(self, record: Variable) -> dict[str, object]:
        design = self.design
        return {"family": "ARX", "(na, nb, delay)": [design.na, design.nb, design.delay]}

    def plant(self, model: pm.Model, record: Variable, posterior: xr.Dataset) -> list[Array]:
        [theta] = stack_draws(model, posterior, [self.coefficients(model, record)])
        return self.design.realise(theta)

    def noisy_plant(self, model: pm.Model, record: Variable, posterior: xr.Dataset) -> NoisySystem:
        wanted = [self.coefficients(model, record), self.unpack(record.owner.inputs).sigma]
        (theta, sigma), design = stack_draws(model, posterior, wanted), self.design
        # The regression is of y less its centre, on the lags less theirs and perhaps a constant.
        row_at_zero = design.rows(
            np.zeros(design.reach + 1), np.zeros_like(design.u[: design.reach + 1])
        )
        intercept = (design.y_centre + theta @ row_at_zero[0, :-1])[..., None]
        plant = design.realise(theta)
        a = plant[0][..., :1]  # in observer form, y[t] enters the states through A's first column
        return in_innovation_form(
            plant, a, sigma[..., None, None] ** 2, a[..., 0] * intercept, intercept
        )

    def logged(self, model: pm.Model, record: Variable) -> Logged:
        return Logged(observed_values(model, record), self.design.u, self.design.opens)


def _draw(
    law: Law, design: LagDesign, drifts: bool, record: Variable, rng: Variable
) -> list[Variable]:
    """Return the next generator, and a record from new coefficients and new noise."""
    steps, na = len(design.u), design.na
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
    known = np.ascontiguousarray(design.over_time(np.zeros(steps))[0][:, na:])
    drive = law.sigma * noise + (known * theta[:, na:]).sum(axis=1)
    first_values = pt.switch(pt.isnan(record), 0.0, record - design.y_centre)
    y, _ = FeedBack()(theta[:, :na], drive, first_values, design.given)
    return [rng, pt.specify_shape(y + design.y_centre, (steps,))]


def observe_arx(
    name: str, law: Law, y: Array, design: LagDesign, drifts: bool, labels: Labels, equations: str
) -> Variable:
    """Add the record to the current model, and return its coefficients θ."""
    record = pt.constant(y)
    inputs = [normalize_rng_param(None), *(pt.as_tensor(x).astype("float64") for x in law), record]
    inner = [variable.type() for variable in inputs]
    outputs = _draw(ARXRV.unpack(inner), design, drifts, inner[-1], inner[0])
    rv = ARXRV(inner, outputs, labels=labels, design=design, drifts=drifts)(*inputs)
    rv = register_record(rv, name, True, equations=equations)
    return rv.owner.op.coefficients(pm.modelcontext(None), rv)


@_logprob.register(ARXRV)
def _logp(op: ARXRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    law, design, value = op.unpack(inputs), op.design, pt.as_tensor(values[0])
    if not isinstance(value, Constant) or value.data.shape != (len(design.u),):
        raise ValueError(f"the value of an ARX record must be {len(design.u)} fixed numbers")
    if op.drifts:
        regressors, y = design.over_time(value.data.astype(float))
        return kalman_logp(law.system(regressors, design.y_centre), np.empty((1, 0)), y)
    factor, count = design.statistics(value.data.astype(float))
    arguments = law.mean, law.root, law.sigma[None], factor, np.array([float(count)])
    return MarginalLogDensity()(*arguments)[0][0]
