"""The verbs for exponential smoothing. Given a draw, the states are known and have no sd."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.basic import Constant
from scipy import special

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.fit import Fit, Labelled
from bayes_ssm.core.future import Future
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.smoothing import recursion as r

from .distribution import SmoothingRV
from .left_out import left_out

# A forecast's moments come from about this many paths in all, and within these limits for a draw.
_PATHS, _FEWEST_PATHS, _MOST_PATHS = 20_000, 4, 4_000
# A noise that is usually this many times its own long-run scale shows that scale to be wrong.
_MOST_GROWTH = 5.0


def _as_observed(y: Array, reference: Array) -> Array:
    """A series that was never negative is not predicted to be."""
    return y.clip(0) if reference[0] > 0 else y


class SmoothingFit(Fit, op=SmoothingRV):
    """Runs the recursion for each draw."""

    def read(self) -> None:
        self.outputs = list(self.variable.owner.inputs[1:-1])
        self.series = self.y[:, 0].copy()

    @classmethod
    def remarks(cls, model: pm.Model, record: Variable, posterior: xr.Dataset) -> dict[str, str]:
        """The first season can match the first values exactly, in a spike that has no mass."""
        if posterior.sizes["chain"] * posterior.sizes["draw"] > 1:
            return {}
        fit = cls(model, record, posterior, False)
        [trace] = fit.collect("Filtering", fit.outputs, lambda values: [fit._trace(values)])
        is_spike = np.median(trace[0, 0, :, r.VOLATILITY]) > np.log(_MOST_GROWTH)
        text = (
            "the estimate fits the first values exactly, so its forecasts are wrong: use bs.sample"
        )
        return {"collapsed_noise": text if is_spike else ""}

    def _trace(self, values: list[Array]) -> Array:
        theta, seasons, offset, reference = values
        trace = r.filter_record(theta, seasons, offset, reference, self.series)
        if not (np.isfinite(trace[:, r.LEVEL]).all() and (trace[:-1, r.SCALE] > 0).all()):
            raise ValueError("the data have no density in some draw: a scale is zero, or overflows")
        return trace

    def _states(self) -> Array:
        def work(values: list[Array]) -> tuple[Array]:
            trace, theta = self._trace(values), values[0]
            before, after = trace[:-1], trace[1:]
            gain = theta[r.SEASON_GAIN] * (1 - theta[r.LEVEL_GAIN])
            season = before[:, r.SWING] * before[:, r.SEASON] + gain * before[:, r.ERROR]
            states = np.column_stack([after[:, r.LEVEL], after[:, r.SLOPE], season])
            return (states[:, : len(self.labels.state)],)

        return self.collect("Filtering", self.outputs, work)[0]

    def states(self, smoothed: bool, covariances: bool) -> xr.Dataset:
        mean, dims = self._states(), ("time", "state")
        variables: Labelled = {"state_mean": (dims, mean), "state_sd": (dims, np.zeros(mean.shape))}
        if covariances:
            variables["state_cov"] = (*dims, "state_aux"), np.zeros((*mean.shape, mean.shape[-1]))
        return self.dataset(variables)

    def sample_states(self, random_seed: RandomSeed) -> xr.DataArray:
        return self.array("states", ("time", "state"), self._states())

    def decompose(self) -> xr.Dataset:
        """The parts are those of each one-step prediction."""
        names = [name for name, _ in self.labels.components]
        kept = list(range(len(names)))
        if not isinstance(self.outputs[2], Constant):
            names, kept = [*names, "offset"], [*kept, 2]

        def work(values: list[Array]) -> tuple[Array]:
            trace = self._trace(values)[:-1]
            offset = np.broadcast_to(values[2], len(trace))
            parts = trace[:, r.TREND], trace[:, r.SWING] * trace[:, r.SEASON], offset
            return (np.column_stack(parts)[:, kept],)

        [parts] = self.collect("Splitting into components", self.outputs, work)
        variables: Labelled = {
            "component_mean": (("time", "component"), parts),
            "component_sd": (("time", "component"), np.zeros(parts.shape)),
            "signal_mean": (("time",), parts.sum(axis=-1)),
            "signal_sd": (("time",), np.zeros(parts.shape[:-1])),
        }
        return self.dataset(variables, component=names)

    def _one_step(self) -> list[Array]:
        """Return the mean, the scale and the standardised error at each time, nu and reference."""

        def work(values: list[Array]) -> list[Array]:
            mean, scale, z = self._trace(values)[:-1, [r.MEAN, r.SCALE, r.Z]].T
            return [mean, scale, z, values[0][r.NU, None], values[3]]

        return self.collect("Filtering", self.outputs, work)

    def residuals(self) -> xr.DataArray:
        """Each error becomes the normal number with its quantile, so that the checks apply."""
        _, _, z, nu, _ = self._one_step()
        scores = -np.sign(z) * special.ndtri(special.stdtr(nu, -abs(z)))
        return self.array("residuals", ("time",), scores)

    def pointwise(self, leave_one_out: bool) -> xr.DataArray:
        if leave_one_out:
            [terms] = self.collect(
                "Scoring each time", self.outputs, lambda x: [left_out(x, self.series).terms]
            )
            return self.label_terms(np.where(np.isnan(self.series), np.nan, terms))
        _, scale, z, nu, _ = self._one_step()
        constant = -special.betaln(nu / 2, 0.5) - np.log(nu) / 2
        return self.label_terms(constant - np.log(scale) - (nu + 1) / 2 * np.log1p(z**2 / nu))

    def predictive(self, leave_one_out: bool, rng: np.random.Generator) -> xr.DataArray:
        def work(values: list[Array], rng: np.random.Generator) -> tuple[Array]:
            if leave_one_out:
                drawn = left_out(values, self.series).draw(rng)
            else:
                mean, scale = self._trace(values)[:-1, [r.MEAN, r.SCALE]].T
                drawn = mean + scale * rng.standard_t(values[0][r.NU], len(mean))
            return (np.where(np.isnan(self.y), np.nan, _as_observed(drawn, values[3])[:, None]),)

        return self.label_cells(*self.collect("Predicting each time", self.outputs, work, rng=rng))

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        data = future.extend(self.model, self.variable, self.outputs)
        draws = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        pairs = int(np.clip(_PATHS // draws, _FEWEST_PATHS, _MOST_PATHS)) // 2
        # Gaps at the end are simulated like the future, which is exact.
        last = np.flatnonzero(~np.isnan(self.series)).max(initial=-1) + 1
        seen, horizon = self.series[:last], len(self.series) - last + future.steps

        def work(values: list[Array], rng: np.random.Generator) -> list[Array]:
            theta, seasons, offset, reference = values
            nu = theta[r.NU]
            noise = rng.standard_t(nu, (pairs, horizon))
            noise = np.concatenate([noise, -noise])
            mean, scale = r.continue_record(theta, seasons, offset, reference, seen, noise)
            path = _as_observed(mean[0] + scale[0] * noise[0], reference)
            t_variance = nu / (nu - 2) if nu > 2 else np.inf
            centre = mean.mean(axis=0)
            sd = np.sqrt(((mean - centre) ** 2 + t_variance * scale**2).mean(axis=0))
            return [x[-future.steps :] for x in (path, _as_observed(centre, reference), sd)]

        rng = np.random.default_rng(random_seed)
        arrays = self.collect("Forecasting", self.outputs, work, rng=rng, data=data)
        return self.label_forecast(arrays, future.time)
