"""The verbs for an epidemic. Given a draw its path is certain, and its counts are independent."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.fit import Fit, Labelled
from bayes_ssm.core.future import Future
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.epidemic.solver import solve

from .distribution import QUANTITIES, UNSOLVED, EpidemicRV, elapsed

_CELLS = "time", "output"


def _counts(mean: Array, k: Array, rng: np.random.Generator) -> Array:
    """Draw counts of the variance mean (1 + k mean)."""
    safe = np.where(k > 0, k, 1)
    spread = np.where(k > 0, rng.gamma(1 / safe, safe, mean.shape), 1)
    return rng.poisson(mean * spread).astype(float)


class EpidemicFit(Fit, op=EpidemicRV):
    """Solves the equations for each draw."""

    def read(self) -> None:
        self.schedule = self.variable.owner.op.schedule
        self.outputs = self.variable.owner.inputs[1:4]

    def solution(self, times: Array, first: int = 0) -> list[Array]:
        """Return the compartments, the counts' means and their overdispersion, from row first."""
        kept = [QUANTITIES.index(name) for name in self.labels.state]

        def work(values: list[Array]) -> tuple[Array, ...]:
            theta, scale, k = values
            path = solve(theta, times, 1)[first:, :, 0]
            if np.isnan(path).any():
                raise ValueError(UNSOLVED)
            people = self.schedule.population * path[:, kept]
            return people, scale * path[:, self.schedule.rows], k[None]

        return self.collect("Solving the epidemic", self.outputs, work)

    def states(self, smoothed: bool, covariances: bool) -> xr.Dataset:
        mean, dims = self.solution(self.schedule.times)[0], ("time", "state")
        variables: Labelled = {"state_mean": (dims, mean), "state_sd": (dims, np.zeros(mean.shape))}
        if covariances:
            variables["state_cov"] = (*dims, "state_aux"), np.zeros((*mean.shape, mean.shape[-1]))
        return self.dataset(variables)

    def sample_states(self, random_seed: RandomSeed) -> xr.DataArray:
        return self.array("states", ("time", "state"), self.solution(self.schedule.times)[0])

    def decompose(self) -> xr.Dataset:
        mean, dims = self.solution(self.schedule.times)[1], ("time", "component", "output")
        variables: Labelled = {}
        for part, values in (("mean", mean), ("sd", np.zeros(mean.shape))):
            variables[f"signal_{part}"] = _CELLS, values
            variables[f"component_{part}"] = dims, values[:, :, :, None].copy()
        return self.dataset(variables, component=["epidemic"])

    def residuals(self) -> xr.DataArray:
        _, mean, k = self.solution(self.schedule.times)
        sd = np.sqrt(mean * (1 + k * mean))
        return self.array("residuals", _CELLS, (self.y - mean) / np.where(sd > 0, sd, np.nan))

    def pointwise(self, leave_one_out: bool) -> xr.DataArray:
        from scipy import stats

        _, mean, k = self.solution(self.schedule.times)
        seen, poisson = ~np.isnan(self.y), k < 1e-12
        y, k = np.where(seen, self.y, 0), np.where(poisson, 1, k)
        spread = stats.nbinom.logpmf(y, 1 / k, 1 / (1 + k * mean))
        cells = np.where(poisson | (k * mean < 1e-8), stats.poisson.logpmf(y, mean), spread)
        terms = np.where(seen.any(axis=1), np.where(seen, cells, 0).sum(axis=-1), np.nan)
        return self.label_terms(terms)

    def predictive(self, leave_one_out: bool, rng: np.random.Generator) -> xr.DataArray:
        _, mean, k = self.solution(self.schedule.times)
        return self.label_cells(np.where(np.isnan(self.y), np.nan, _counts(mean, k, rng)))

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        time, past = self._ahead(future), self.schedule.times
        ahead = elapsed(time, self.schedule.start, "times")
        if ahead[0] <= past[-1]:
            raise ValueError(f"times must come after the record's last, {self.labels.time[-1]}")
        _, mean, k = self.solution(np.concatenate([past, ahead]), len(past))
        y = _counts(mean, k, np.random.default_rng(random_seed))
        arrays = y, mean, np.sqrt(mean * (1 + k * mean))
        return self.label_forecast(arrays, time.rename("time"))

    def _ahead(self, future: Future) -> pd.Index:
        """Return the given times, or continue the record: by its median step, if it is uneven."""
        if extra := sorted(future.given.keys() - {"times"}):
            raise ValueError(f"the forecast of an epidemic takes times=, not {extra}")
        past = self.labels.time
        if "times" in future.given:
            given = future.given["times"]
            if np.shape(given) != (future.steps,):
                raise ValueError(f"times must be a sequence of {future.steps} time(s)")
            if isinstance(given, pd.PeriodIndex):
                return given.to_timestamp()
            dated = past.dtype.kind == "M" and np.asarray(given).dtype.kind not in "iuf"
            return pd.DatetimeIndex(given) if dated else pd.Index(given)
        if past.dtype.kind == "M" and future.time.dtype.kind == "M":
            return future.time
        steps = (past[1:] - past[:-1]).sort_values()
        return pd.Index(past[-1] + steps[len(steps) // 2] * pd.Index(range(1, future.steps + 1)))
