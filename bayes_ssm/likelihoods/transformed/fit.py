"""The verbs for a transformed record. States are on the model's scale, and predictions on y's."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from scipy.special import ndtri

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.fit import ResponseBand
from bayes_ssm.core.future import Future
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.moments import PREDICTED, SMOOTHED
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.gaussian import DatedFit, undetermined_parts
from bayes_ssm.system import kalman
from bayes_ssm.system.predictive import signal_moments

from .distribution import NO_INPUTS, TransformedRV, Warp
from .errors import Prediction
from .scale import to_data_scale, to_model_scale

# A precision this small, against the largest, is zero.
_IMPROPER = 1e-11
# The bands of a plot are quantiles of about this many points at each time.
_POINTS = 2000


def _split(values: Sequence[Array]) -> tuple[System, Warp]:
    count = len(System._fields)
    return System(*values[:count]), Warp(*values[count:])


def _prediction(mean: Array, variance: Array, system: System, warp: Warp) -> Prediction:
    return Prediction(mean, variance, float(np.sqrt(system.R[0, 0, 0])), float(warp.nu))


def _held_out(system: System, warp: Warp, z: Array, leave_one_out: bool) -> Prediction:
    """Predict each z[t] from the other times or the earlier ones, and from their weights alone.

    The mean is NaN in a gap, and where the prediction is diffuse.
    """
    given = warp.weighted(system)
    if leave_one_out:  # the log-likelihood is quadratic in z[t], with the slope r and the bend N
        given = kalman.over_time(given, len(z), "R")
        value, derivatives = kalman.gradient(given, NO_INPUTS, z, "R", "y")
        kalman.require_density(value, given)
        r = derivatives.y[:, 0]
        N = r**2 - 2 * derivatives.R[:, 0, 0]
        proper = _IMPROPER * np.minimum(warp.weights, 1) * N.max() < N
        N = np.where(proper, N, 1.0)
        mean, variance = z[:, 0] + r / N, np.maximum(1 / N - given.R[:, 0, 0], 0)
    else:
        means, cov, flags = signal_moments(given, NO_INPUTS, z, PREDICTED)
        mean, variance, proper = means[:, 0], cov[:, 0, 0], flags[:, 0]
    proper = proper & ~np.isnan(z[:, 0])
    return _prediction(np.where(proper, mean, np.nan), np.where(proper, variance, 1), system, warp)


class TransformedFit(DatedFit, op=TransformedRV):
    """Runs the Kalman kernels on z, given each draw's power and weights."""

    has_normal_forecast = False

    def read(self) -> None:
        op = self.variable.owner.op
        self.system, warp = op.unpack(self.variable.owner.inputs)
        self.outputs, self.transform = [*self.system, *warp], op.transform
        if self.transform and (self.y <= 0).any():
            raise ValueError(f"y must be positive for the {self.transform} scale")
        if warp.weights in self.model.free_RVs and warp.weights.name in self.posterior:
            self._require_same_times(self.posterior[warp.weights.name])

    def _require_same_times(self, weights: xr.DataArray) -> None:
        theirs, ours = weights.indexes.get(weights.dims[-1]), self.labels.time
        if theirs is None:
            return
        if ours.dtype.kind == theirs.dtype.kind == "M":  # a stored fit may have lost its zone
            theirs, ours = (x.to_numpy("datetime64[us]") for x in (theirs, ours))
        if not np.array_equal(theirs, ours):
            raise ValueError(
                "a LinearStudentT variable has no weights for other times than those of its fit: "
                "fit the model of this record"
            )

    @classmethod
    def remarks(cls, model: pm.Model, record: Variable, posterior: xr.Dataset) -> dict[str, str]:
        system, _ = TransformedRV.unpack(record.owner.inputs)
        return {"undetermined_parts": undetermined_parts(model, record, system, posterior)}

    def _on_model_scale(self, warp: Warp) -> tuple[Array, Array | float]:
        """Return z, and log dz/dy at each time."""
        if not self.transform:
            return self.y, 0.0
        z, log_slopes = to_model_scale(self.y, warp.power, warp.typical)
        return z, log_slopes[:, 0]

    def _on_data_scale(self, z: Array, warp: Warp) -> Array:
        return to_data_scale(z, warp.power, warp.typical) if self.transform else z

    def each(
        self,
        description: str,
        work: Callable[..., Sequence[Array]],
        rng: np.random.Generator | None = None,
    ) -> list[Array]:
        def run(values: list[Array], *rng: np.random.Generator) -> Sequence[Array]:
            system, warp = _split(values)
            return work(warp.weighted(system), NO_INPUTS, self._on_model_scale(warp)[0], *rng)

        return self.collect(description, self.outputs, run, rng=rng)

    def pointwise(self, leave_one_out: bool) -> xr.DataArray:
        def work(values: list[Array]) -> tuple[Array]:
            system, warp = _split(values)
            z, log_slopes = self._on_model_scale(warp)
            return (_held_out(system, warp, z, leave_one_out).log_density(z[:, 0]) + log_slopes,)

        [terms] = self.collect("Scoring each time", self.outputs, work)
        return self.label_terms(terms, int(self.system.diffuse.data.sum()))

    def predictive(self, leave_one_out: bool, rng: np.random.Generator) -> xr.DataArray:
        def work(values: list[Array], rng: np.random.Generator) -> tuple[Array]:
            system, warp = _split(values)
            prediction = _held_out(system, warp, self._on_model_scale(warp)[0], leave_one_out)
            return (self._on_data_scale(prediction.draw(rng), warp)[:, None],)

        return self.label_cells(*self.collect("Predicting each time", self.outputs, work, rng=rng))

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        future = self.with_calendar(future)
        # The weights have no future values, even if `pm.do` has made them data.
        data = future.extend(self.model, self.variable, list(self.system))

        def work(values: list[Array], rng: np.random.Generator) -> list[Array]:
            system, warp = _split(values)
            # With no error at the future times, the Gaussian forecast is that of the signal.
            R = np.zeros((len(self.y) + future.steps, 1, 1))
            R[: len(self.y)] = warp.weighted(system).R
            z, _ = self._on_model_scale(warp)
            path, mean, sd = (
                x[:, 0]
                for x in kalman.forecast(system._replace(R=R), NO_INPUTS, z, future.steps, rng)
            )
            prediction = _prediction(mean, sd**2, system, warp)
            path = self._on_data_scale(path + prediction.errors(rng), warp)
            return [x[:, None] for x in (path, *self._moments(prediction, warp))]

        rng = np.random.default_rng(random_seed)
        arrays = self.collect("Forecasting", self.outputs, work, rng=rng, data=data)
        return self.label_forecast(arrays, future.time)

    def _moments(self, prediction: Prediction, warp: Warp) -> tuple[Array, Array]:
        """Return the mean and the sd of y, which are infinite where they overflow."""
        if not self.transform:
            return prediction.mean, prediction.sd
        with np.errstate(over="ignore", invalid="ignore"):
            if warp.power == 0 and prediction.nu == np.inf:
                mean = np.exp(prediction.mean + prediction.sd**2 / 2)
                return mean, mean * np.sqrt(np.expm1(prediction.sd**2))
            nodes, weights = prediction.quadrature()
            y = self._on_data_scale(nodes, warp)
            mean = y @ weights
            sd = np.sqrt((y - mean[:, None]) ** 2 @ weights)
        return np.where(np.isnan(mean), np.inf, mean), np.where(np.isnan(sd), np.inf, sd)

    def response(self, probabilities: Array) -> ResponseBand | None:
        if not self.transform:
            return None
        count = -(-_POINTS // (self.posterior.sizes["chain"] * self.posterior.sizes["draw"]))

        def work(values: list[Array], rng: np.random.Generator) -> tuple[Array]:
            system, warp = _split(values)
            z, _ = self._on_model_scale(warp)
            mean, cov, proper = signal_moments(warp.weighted(system), NO_INPUTS, z, SMOOTHED)
            scores = ndtri((np.arange(count) + rng.uniform(size=count)) / count)[:, None, None]
            signal = np.where(proper, mean + scores * np.sqrt(cov[:, 0]), np.nan)
            return (self._on_data_scale(signal, warp),)

        # The points only integrate, so they are the same in every plot.
        rng = np.random.default_rng(0)
        [points] = self.collect("Finding the bands", self.outputs, work, rng=rng)
        quantiles = np.quantile(points, probabilities, axis=(0, 1, 2))
        return ResponseBand(quantiles, self.y, "", self.transform)
