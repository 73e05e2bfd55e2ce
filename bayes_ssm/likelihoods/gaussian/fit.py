"""The verbs for a linear Gaussian record, all of them exact given the parameters."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.basic import Constant

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.fit import Fit, Identified, Labelled
from bayes_ssm.core.future import Future
from bayes_ssm.core.graph import value_of
from bayes_ssm.core.priors import basis_dependent
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.moments import FILTERED, SMOOTHED
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.system import kalman, predictive

from .dead_time import dead_times, delayed, logged_inputs
from .determinacy import undetermined_parts
from .distribution import LinearGaussianRV
from .record import GaussianRV, observation
from .spectra import system_spectra


def _split(values: list[Array]) -> tuple[System, Array]:
    return System(*values[:-1]), values[-1]


def _require_same_lags(model: pm.Model, posterior: xr.Dataset) -> None:
    """Refuse draws of as many coefficients at other lags, if either list skips any."""
    for dim, theirs in posterior.indexes.items():
        ours = model.coords.get(dim)
        if not str(dim).endswith("_lag") or ours is None or theirs.dtype.kind != "i":
            continue
        skips = any((np.diff(lags) > 1).any() or lags[0] > 1 for lags in (ours, theirs))
        if skips and list(ours) != theirs.tolist():
            raise ValueError(
                f"idata is the result of another model: {dim} is {theirs.tolist()} there and "
                f"{list(ours)} here"
            )


class GaussianFit(Fit, op=LinearGaussianRV):
    """Runs the Kalman kernels on each draw's matrices."""

    has_normal_forecast = True

    def read(self) -> None:
        self.system, self.u = GaussianRV.unpack(self.variable.owner.inputs)
        self.outputs = [*self.system, self.u]
        _require_same_lags(self.model, self.posterior)

    @classmethod
    def identified(cls, model: pm.Model, record: Variable, posterior: xr.Dataset) -> Identified:
        if basis_dependent(model):
            # This fails if the matrices were not stored, or if the model has several systems.
            with suppress(ValueError):
                return Identified([], system_spectra(model, observation(model), posterior))
        return super().identified(model, record, posterior)

    @classmethod
    def remarks(cls, model: pm.Model, record: Variable, posterior: xr.Dataset) -> dict[str, str]:
        if not isinstance(record.owner.op, LinearGaussianRV):  # a family that borrows the verbs
            return {}
        system, _ = GaussianRV.unpack(record.owner.inputs)
        return {"undetermined_parts": undetermined_parts(model, record, system, posterior)}

    def each(
        self,
        description: str,
        work: Callable[..., Sequence[Array]],
        rng: np.random.Generator | None = None,
    ) -> list[Array]:
        """Stack ``work(system, u, y)`` over the draws, as ``collect`` does. It returns series."""
        return self.collect(
            description,
            self.outputs,
            lambda values, *rng: work(*_split(values), self.y, *rng),
            rng=rng,
        )

    def states(self, smoothed: bool, covariances: bool) -> xr.Dataset:
        def work(system: System, u: Array, y: Array) -> tuple[Array, ...]:
            given = SMOOTHED if smoothed else FILTERED
            out = kalman.moments(system, u, y, given, covariances=covariances)
            return out.mean, np.sqrt(out.variance), out.cov

        mean, sd, cov = self.each("Estimating states", work)
        dims = ("time", "state", "state_aux")
        extra = {"state_cov": (dims, cov)} if covariances else {}
        return self.dataset({"state_mean": (dims[:2], mean), "state_sd": (dims[:2], sd), **extra})

    def sample_states(self, random_seed: RandomSeed) -> xr.DataArray:
        def work(system: System, u: Array, y: Array, rng: np.random.Generator) -> tuple[Array]:
            return (kalman.state_draws(system, u, y, 1, rng)[0],)

        rng = np.random.default_rng(random_seed)
        [paths] = self.each("Drawing states", work, rng=rng)
        return self.array("states", ("time", "state"), paths)

    def decompose(self) -> xr.Dataset:
        names, masks = self.labels.component_masks()
        has_offset = not all(
            isinstance(x, Constant) and not x.data.any() for x in (self.system.D, self.system.d)
        )
        masks = np.vstack(
            [masks, np.zeros((int(has_offset), masks.shape[1])), np.ones(masks.shape[1])]
        )
        p = self.y.shape[1]

        def work(system: System, u: Array, y: Array) -> tuple[Array, ...]:
            readout = (masks[:, None] * system.C[:, None]).reshape(
                len(system.C), len(masks) * p, -1
            )
            out = kalman.moments(system, u, y, SMOOTHED, readout=readout)
            mean, sd = (
                x.reshape(len(y), -1, p) for x in (out.readout_mean, out.readout_variance**0.5)
            )
            if has_offset:
                mean[:, -2:] += kalman.output_drift(system, u)[:, None]
            return mean[:, :-1], sd[:, :-1], mean[:, -1], sd[:, -1]

        mean, sd, signal_mean, signal_sd = self.each("Splitting into components", work)
        parts, whole = ("time", "component", "output"), ("time", "output")
        variables: Labelled = {
            "component_mean": (parts, mean),
            "component_sd": (parts, sd),
            "signal_mean": (whole, signal_mean),
            "signal_sd": (whole, signal_sd),
        }
        return self.dataset(variables, component=[*names, "offset"] if has_offset else names)

    def residuals(self) -> xr.DataArray:
        def work(system: System, u: Array, y: Array) -> tuple[Array]:
            return (kalman.one_step(system, u, y)[1],)

        [residuals] = self.each("Filtering", work)
        return self.array("residuals", ("time", "output"), residuals)

    def pointwise(self, leave_one_out: bool) -> xr.DataArray:
        def work(system: System, u: Array, y: Array) -> tuple[Array]:
            if leave_one_out:
                return (predictive.leave_one_out(system, u, y),)
            terms, residuals = kalman.one_step(system, u, y)
            proper = (np.isnan(residuals) == np.isnan(y)).all(axis=1)
            return (np.where(proper & ~np.isnan(y).all(axis=1), terms.sum(axis=1), np.nan),)

        [terms] = self.each("Scoring each time", work)
        return self.label_terms(terms, int(self.system.diffuse.data.sum()))

    def predictive(self, leave_one_out: bool, rng: np.random.Generator) -> xr.DataArray:
        draw = predictive.draw_given_the_rest if leave_one_out else predictive.draw_given_the_past
        return self.label_cells(*self.each("Predicting each time", lambda *x: [draw(*x)], rng))

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        u = None
        logged = logged_inputs(self.u)
        if self.labels.input and (isinstance(logged, Constant) or "u" in future.given):
            u = np.vstack([value_of(logged), future.read("u", self.labels.input)])
            u = delayed(u, dead_times(self.variable))
        outputs = self.outputs if u is None else list(self.system)
        data = future.extend(self.model, self.variable, outputs)

        def work(values: list[Array], rng: np.random.Generator) -> tuple[Array, ...]:
            system, inputs = _split(values if u is None else [*values, u])
            return kalman.forecast(system, inputs, self.y, future.steps, rng)

        rng = np.random.default_rng(random_seed)
        arrays = self.collect("Forecasting", outputs, work, rng=rng, data=data)
        return self.label_forecast(arrays, future.time)
