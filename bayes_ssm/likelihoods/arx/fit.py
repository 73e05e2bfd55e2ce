"""The verbs for an ARX record, whose states are its coefficients."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.future import Future
from bayes_ssm.core.graph import remembered
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.moments import FILTERED
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.gaussian import GaussianFit
from bayes_ssm.system import kalman

from .distribution import ARXRV, Law

# With drifting coefficients a forecast's moments are averages over this many of their paths.
_PATHS = 500


class ARXFit(GaussianFit, op=ARXRV):
    """Filters the regression rows as a Gaussian record, and forecasts with feedback."""

    has_normal_forecast = False

    def read(self) -> None:
        op, data = self.variable.owner.op, self.model.rvs_to_values[self.variable]
        self.law, self.design, self.drifts = (
            op.unpack(self.variable.owner.inputs),
            op.design,
            op.drifts,
        )
        self.record = self.y[:, 0]
        regressors, self.y = self.design.over_time(self.record)

        def build() -> list[Variable]:
            system = self.law.system(regressors, self.design.y_centre)
            return [*map(pt.as_tensor, system), pt.constant(np.empty((1, 0)))]

        self.outputs = remembered(self.model, (self.variable, data, "outputs"), build)
        self.system = System(*self.outputs[:-1])

    @cached_property
    def restart(self) -> int:
        """The time after the last ``na`` outputs in a row that have no gap."""
        y, na = self.record, self.design.na
        for time in range(len(y), self.design.starts[-1] + self.design.reach - 1, -1):
            if not np.isnan(y[time - na : time]).any():
                return time
        raise ValueError(f"a forecast needs {na} values in a row without a gap in the last record")

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        design, first, na = self.design, self.restart, self.design.na
        names = self.labels.input
        u = np.vstack([design.u, future.read("u", names) if names else np.empty((future.steps, 0))])
        future.extend(self.model, self.variable, [])
        u = u[first - design.reach :]
        known = design.rows(np.zeros(len(u)), u)[:, na:-1]
        past = self.record[first - na :] - design.y_centre

        def work(values: list[Array], rng: np.random.Generator) -> tuple[Array, ...]:
            if self.drifts:
                count = len(Law._fields)
                law, (*arrays, no_inputs) = Law(*values[:count]), values[count:]
                sigma, theta = (
                    law.sigma,
                    self._paths(law, System(*arrays), no_inputs, future.steps, rng),
                )
            else:
                sigma, constant = values
                theta = np.broadcast_to(constant, (1, len(known), design.size))
            drive = (theta[..., na:] * known).sum(axis=-1)
            path, mean, variance = _propagate(theta[..., :na], drive, sigma, past, rng)
            sd = np.sqrt(variance.mean(axis=0) + mean.var(axis=0))
            return path + design.y_centre, mean.mean(axis=0) + design.y_centre, sd

        if self.drifts:
            outputs = [*self.law, *self.outputs]
        else:
            outputs = [
                self.law.sigma,
                self.variable.owner.op.coefficients(self.model, self.variable),
            ]
        arrays = self.collect("Forecasting", outputs, work, rng=np.random.default_rng(random_seed))
        return self.label_forecast(arrays, future.time)

    def _paths(
        self, law: Law, system: System, u: Array, steps: int, rng: np.random.Generator
    ) -> Array:
        """Draw coefficients (path, time, coefficient) from the restart to the horizon."""
        tail = len(self.y) - self.restart
        last = kalman.moments(system, u, self.y, FILTERED, covariances=True, last=tail + 1)
        theta = last.mean[0] + rng.standard_normal((_PATHS, len(law.mean))) @ _root(last.cov[0]).T
        paths = law.drift * rng.standard_normal((_PATHS, tail + steps, len(law.mean)))
        for t in range(tail + steps):
            paths[:, t] += law.mean + law.persistence * (theta - law.mean)
            theta = paths[:, t]
        return paths


def _root(cov: Array) -> Array:
    """Return a square root of a covariance that may be singular or badly scaled."""
    scale = np.sqrt(np.diagonal(cov).clip(0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, axes = np.linalg.eigh(cov / divisor / divisor[:, None])
    return scale[:, None] * axes * np.sqrt(values.clip(0))


def _propagate(
    a: Array, drive: Array, sigma: float, past: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return future outputs for the first path of coefficients, and their moments for each path.

    ``past`` starts with ``na`` outputs that have no gap. The rest of it is filtered.
    """
    paths, total, na = a.shape
    tail = len(past) - na
    mean, cov = np.zeros((paths, na + 1)), np.zeros((paths, na + 1, na + 1))  # newest first
    mean[:, :na] = past[:na][::-1]
    path, means, variances = np.empty(total), np.empty((paths, total)), np.empty((paths, total))
    for t in range(total):
        if t == tail:
            lags = mean[0, :na] + _root(cov[0, :na, :na]) @ rng.standard_normal(na)
        mean[:, 1:], cov[:, 1:, 1:] = mean[:, :na].copy(), cov[:, :na, :na].copy()
        mean[:, 0] = (a[:, t] * mean[:, 1:]).sum(axis=1) + drive[:, t]
        cov[:, 0, 1:] = cov[:, 1:, 0] = (cov[:, 1:, 1:] * a[:, t, None]).sum(axis=2)
        cov[:, 0, 0] = (a[:, t] * cov[:, 0, 1:]).sum(axis=1) + sigma**2
        means[:, t], variances[:, t] = mean[:, 0], cov[:, 0, 0]
        if t >= tail:
            path[t] = a[0, t] @ lags + drive[0, t] + sigma * rng.standard_normal()
            lags = np.append(path[t], lags)[:na]
        elif not np.isnan(past[na + t]):
            gain = cov[:, 0] / cov[:, 0, :1]
            mean += gain * (past[na + t] - mean[:, :1])
            cov -= gain[:, :, None] * cov[:, None, 0]
    return path[tail:], means[:, tail:], variances[:, tail:]
