"""The verbs for an exponential-family record, which work from its Gaussian working model."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.basic import Constant

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.draws import Data
from bayes_ssm.core.fit import Fit, ResponseBand
from bayes_ssm.core.future import Future
from bayes_ssm.core.graph import value_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.moments import PREDICTED, SMOOTHED
from bayes_ssm.likelihoods.gaussian import GaussianFit
from bayes_ssm.system import kalman

from . import signals
from .distribution import ExponentialFamilyRV
from .forecast import forecast_counts
from .response import mean_response
from .tails import notice_far_tail
from .working_model import SignalProblem, SignalSystem, Working


class ExponentialFamilyFit(Fit, op=ExponentialFamilyRV):
    """Approximates the states in each draw by a normal distribution around their mode."""

    def read(self) -> None:
        op = self.variable.owner.op
        self.family, self.feedback = op.family, op.feedback
        self.parts = op.unpack(self.variable.owner.inputs)
        self.outputs = self.parts.flat()
        op.require_own_past(self.variable.owner.inputs[-1], self.model.rvs_to_values[self.variable])
        if len(known := value_of(self.parts.known)) not in (1, len(self.y)):
            raise ValueError("the trials or the exposure do not have the length of the series")
        self.known = np.broadcast_to(known, self.y.shape)
        p = self.family.signals(self.y.shape[1])
        self.seen = (~np.isnan(self.y) & (self.known > 0))[:, :p]

    def problem(self, values: list[Array]) -> SignalProblem:
        """Return the record with one draw's values of ``outputs``."""
        parts = SignalSystem.of(values)
        kalman.require_shapes(parts.system, parts.u, self.y[:, : self.seen.shape[1]])
        return SignalProblem(self.family, parts, self.y)

    def response(self, probabilities: Array) -> ResponseBand:
        return mean_response(self, probabilities)

    def states(self, smoothed: bool, covariances: bool) -> xr.Dataset:
        smoother = SignalProblem.iterated if smoothed else SignalProblem.filtering
        return _WorkingFit(self, smoother).states(smoothed, covariances)

    def sample_states(self, random_seed: RandomSeed) -> xr.DataArray:
        return _WorkingFit(self, SignalProblem.iterated).sample_states(random_seed)

    def decompose(self) -> xr.Dataset:
        def work(values: list[Array]) -> list[Array]:
            problem = self.problem(values)
            working = problem.iterated()
            signal = signals.signal_moments(working, SMOOTHED)
            found = self.responses(problem, *signals.quadrature(self.family, signal))
            proper = signals.proper_cells(self.family, signal)
            found = [np.where(proper.T, x.T, np.nan).T for x in found]
            offset = kalman.output_drift(working.system, working.u)
            return [np.where(np.isnan(working.y), 0, working.y), offset, *found]

        shift, offset, *arrays = self.collect("Finding the mean response", self.outputs, work)
        result = _WorkingFit(self, SignalProblem.iterated).decompose()
        system = self.parts.system
        if not all(isinstance(x, Constant) and not x.data.any() for x in (system.D, system.d)):
            # The working fit has moved the working observations into the offset.
            signal = result["signal_mean"].values
            signal += shift.reshape(signal.shape)
            last = result["component_mean"].values[:, :, :, -1]
            last[...] = np.broadcast_to(offset, shift.shape).reshape(last.shape)
        if signals.is_joint(self.family):  # the last category's log-odds against itself
            result = result.reindex(output=list(self.labels.output), fill_value=0.0)
        return result.assign(self.label_responses(arrays))

    def responses(self, problem: SignalProblem, eta: Array, weights: Array) -> list[Array]:
        """Return what ``label_responses`` names, from weighted signals (node, time, signal)."""
        own = problem.parts.parameters.T
        with np.errstate(over="ignore", invalid="ignore"):
            values = [self.family.moments(eta, self.known, own)[0]]
            if self.family.known:
                values.append(self.family.moments(eta, np.ones(self.y.shape), own)[0])
            elif self.family.parameter == "cutpoints":
                values.append(self.family.probabilities(eta, own))
            return [x for value in values for x in signals.mean_and_sd(value, weights)]

    def label_responses(self, arrays: Sequence[Array]) -> xr.Dataset:
        """Name the moments of the mean response, and of the rate or the probabilities."""
        second = "rate" if self.family.known else "probability"
        names = [f"{name}_{part}" for name in ("response", second) for part in ("mean", "sd")]
        dims = "time", "output", "category"
        variables = {name: (dims[: x.ndim - 2], x) for name, x in zip(names, arrays, strict=False)}
        coords = {"category": np.arange(arrays[-1].shape[-1])} if arrays[-1].ndim == 5 else {}
        return self.dataset(variables, **coords)

    def residuals(self) -> xr.DataArray:
        def work(values: list[Array]) -> tuple[Array]:
            problem = self.problem(values)
            signal = signals.signal_moments(problem.filtering(), PREDICTED)
            mean, sd = signals.predict(self.family, signal, self.known, problem.parts.parameters)
            return ((self.y - mean) / np.where((sd > 0) & (sd < np.inf), sd, np.nan),)

        [residuals] = self.collect("Filtering", self.outputs, work)
        return self.array("residuals", ("time", "output"), residuals)

    def _held_out(self, problem: SignalProblem, leave_one_out: bool) -> signals.Signals:
        """Return the signals at each time, given the other times or the earlier ones."""
        if leave_one_out:
            return signals.cavity(problem, problem.iterated())
        return signals.signal_moments(problem.filtering(), PREDICTED)

    def predictive(self, leave_one_out: bool, rng: np.random.Generator) -> xr.DataArray:
        def work(values: list[Array], rng: np.random.Generator) -> tuple[Array]:
            problem = self.problem(values)
            return (signals.draw(problem, self._held_out(problem, leave_one_out), self.seen, rng),)

        return self.label_cells(*self.collect("Predicting each time", self.outputs, work, rng=rng))

    def pointwise(self, leave_one_out: bool) -> xr.DataArray:
        def work(values: list[Array]) -> tuple[Array]:
            problem = self.problem(values)
            signal = self._held_out(problem, leave_one_out)
            return (signals.log_predictive(problem, signal, self.seen),)

        [terms] = self.collect("Scoring each time", self.outputs, work)
        return self.label_terms(terms, int(self.parts.system.diffuse.data.sum()))

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        parts, name, given = self.parts, self.family.known, {}
        if self.labels.input and (isinstance(parts.u, Constant) or "u" in future.given):
            given["u"] = np.vstack([value_of(parts.u), future.read("u", self.labels.input)])
        if name in future.given and name not in self.model.named_vars:
            wide = np.ndim(future.given[name]) == 2 and np.shape(future.given[name])[1] > 1
            ahead = future.read(name, self.labels.output if wide else 1)
            given["known"] = np.vstack([self.known, ahead * np.ones(self.y.shape[1])])
        if self.feedback is not None:
            if "past" in future.given:
                raise ValueError("the forecast takes no past=: each path feeds its own values back")
            future.given["past"] = np.zeros((future.steps, value_of(self.model["past"]).shape[1]))
        names = [x for x in ("u", "parameters", "known") if x not in given]
        outputs = [*parts.system, *(getattr(parts, x) for x in names)]
        data = future.extend(self.model, self.variable, outputs)

        def work(values: list[Array], rng: np.random.Generator) -> tuple[Array, ...]:
            rest = given | dict(zip(names, values[-len(names) :], strict=True))
            drawn = SignalSystem(parts.system._make(values[: -len(names)]), **rest)
            return forecast_counts(self.family, drawn, self.y, future.steps, self.feedback, rng)

        rng = np.random.default_rng(random_seed)
        *arrays, mean, sd = self.collect("Forecasting", outputs, work, rng=rng, data=data)
        if self.family.link == "log":
            notice_far_tail(mean, sd)
        return self.label_forecast(arrays, future.time)


class _WorkingFit(GaussianFit):
    """The Gaussian verbs on each draw's working model.

    The working observations differ between draws, so they go into the offset, and the record is
    all zeros.
    """

    def __init__(
        self, fit: ExponentialFamilyFit, smoother: Callable[[SignalProblem], Working]
    ) -> None:
        vars(self).update(vars(fit))
        self.fit, self.smoother, self.system = fit, smoother, fit.parts.system
        self.y = np.ascontiguousarray(np.where(fit.seen, 0.0, np.nan))
        self.labels = fit.labels._replace(output=fit.labels.output[: self.y.shape[1]])

    def collect(
        self,
        description: str,
        outputs: Sequence[Variable],
        work: Callable[..., Sequence[Array]],
        *,
        rng: np.random.Generator | None = None,
        data: Data = None,
    ) -> list[Array]:
        def on_working(values: list[Array], *rng: np.random.Generator) -> Sequence[Array]:
            system, u, y, *_ = self.smoother(self.fit.problem(values))
            return work([*system._replace(d=system.d - np.where(self.fit.seen, y, 0)), u], *rng)

        return self.fit.collect(description, outputs, on_working, rng=rng, data=data)
