"""The verbs for a ``Nonlinear`` record: a particle filter runs for each draw."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from pytensor.graph.basic import Constant

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.draws import Data
from bayes_ssm.core.fit import Fit
from bayes_ssm.core.future import Future
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import log

from .distribution import NonlinearRV
from .filtering.estimator import ModelEstimator, Values


class NonlinearFit(Fit, op=NonlinearRV):
    """Moments use a fixed seed, so they repeat. Their noise averages out over the draws."""

    def read(self) -> None:
        self.filtering = self.variable.owner.op.filtering
        self.estimator, self.names, self.particles = self.filtering
        self.outputs = list(self.variable.owner.inputs[1:])  # with the record, so never empty

    def _each(
        self,
        description: str,
        work: Callable[..., Sequence[Array]],
        seed: RandomSeed,
        data: Data = None,
    ) -> list[Array]:
        def run(values: list[Array], rng: np.random.Generator) -> Sequence[Array]:
            return work(self.filtering.named(values[:-1]), rng)

        rng = np.random.default_rng(seed)
        return self.collect(description, self.outputs, run, rng=rng, data=data)

    def states(self, smoothed: bool, covariances: bool) -> xr.Dataset:
        def work(parameters: Values, rng: np.random.Generator) -> tuple[Array, ...]:
            mean, cov = self.estimator.states(parameters, self.y, self.particles, rng, smoothed)
            sd = np.sqrt(np.einsum("tii->ti", cov))
            return (mean, sd, cov) if covariances else (mean, sd)

        own = isinstance(self.estimator, ModelEstimator)
        if smoothed and own and self.estimator.model.transition_density is None:
            log.warning("With no transition_density, each draw's early state_sd is too small.")
        arrays = self._each("Estimating states", work, 0)
        names, dims = ("state_mean", "state_sd", "state_cov"), ("time", "state", "state_aux")
        pairs = zip(names, arrays, strict=False)
        return self.dataset({name: (dims[: x.ndim - 2], x) for name, x in pairs})

    def sample_states(self, random_seed: RandomSeed) -> xr.DataArray:
        def work(parameters: Values, rng: np.random.Generator) -> tuple[Array]:
            return (self.estimator.sample_path(parameters, self.y, self.particles, rng),)

        [paths] = self._each("Drawing states", work, random_seed)
        return self.array("states", ("time", "state"), paths)

    def pointwise(self, leave_one_out: bool) -> xr.DataArray:
        if not hasattr(self.estimator, "terms"):
            return super().pointwise(leave_one_out)
        if leave_one_out:
            raise self._lacks('leave-one-out terms: use kind="one-step"')

        def work(parameters: Values, rng: np.random.Generator) -> tuple[Array]:
            terms = self.estimator.terms(parameters, self.y, self.particles, rng)
            return (np.where(np.isnan(self.y).all(axis=1), np.nan, terms),)

        [terms] = self._each("Scoring each time", work, 0)
        return self.label_terms(terms)

    def predictive(self, leave_one_out: bool, rng: np.random.Generator) -> xr.DataArray:
        if leave_one_out:
            raise self._lacks('leave-one-out draws: use kind="one-step"')

        def work(parameters: Values, rng: np.random.Generator) -> tuple[Array]:
            if isinstance(self.estimator, ModelEstimator):
                drawn = self.estimator.predictions(parameters, self.y, self.particles, rng)
            else:  # any other filter can only forecast, from each time in turn
                drawn = np.full(self.y.shape, np.nan)
                for t in range(1, len(drawn)):
                    ahead = self.estimator.forecast(parameters, self.y[:t], 1, self.particles, rng)
                    drawn[t] = ahead[0][0]
            return (np.where(np.isnan(self.y), np.nan, drawn),)

        return self.label_cells(*self._each("Predicting each time", work, rng))

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        # An array as long as the record is a covariate, which must go on into the future.
        longer = {}
        for name, x in zip(self.names, self.outputs, strict=False):
            if isinstance(x, Constant) and x.data.shape[:1] == (len(self.y),):
                ahead = future.read(name, x.data[0].size).reshape(-1, *x.data.shape[1:])
                longer[name] = np.concatenate([x.data, ahead])
        data = future.extend(self.model, self.variable, self.outputs[:-1])

        def work(parameters: Values, rng: np.random.Generator) -> tuple[Array, ...]:
            given = {**parameters, **longer}
            return self.estimator.forecast(given, self.y, future.steps, self.particles, rng)

        arrays = self._each("Forecasting", work, random_seed, data)
        return self.label_forecast(arrays, future.time)
