"""The verbs for a hidden Markov model, all exact given a draw."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayes_ssm.aliases import Posterior, RandomSeed
from bayes_ssm.core.fit import Fit, Identified, Labelled
from bayes_ssm.core.future import Future
from bayes_ssm.core.graph import remembered
from bayes_ssm.core.record import find_record
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.markov import logarithmic, scaled
from bayes_ssm.kernels.markov.chain import first_probabilities, simulate_chain
from bayes_ssm.kernels.markov.emissions import log_emissions

from .record import INVALID_CHAIN, HiddenMarkovRV, impossible
from .renumbering import before_renumbering

# A state is empty if it is expected to hold fewer observations than this. It is reported if that
# happens in this share of the draws, of which about so many are looked at.
_EMPTY, _OFTEN, _DRAWS = 0.5, 0.1, 200


class HiddenMarkovFit(Fit, op=HiddenMarkovRV):
    """The state's moments are those of its indicators, so their means are probabilities."""

    has_discrete_states = True

    def read(self) -> None:
        node = self.variable.owner
        self.emission = node.op.emission
        self.outputs = remembered(self.model, node, lambda: node.op.checked(node.inputs))
        self.series = self.y[:, 0].copy()
        self.seen = ~np.isnan(self.series)

    @classmethod
    def identified(cls, model: pm.Model, record: Variable, posterior: xr.Dataset) -> Identified:
        """The numbers of the states may switch, so look at a parameter after it is sorted."""
        used = set(ancestors([record]))
        pairs = [(before_renumbering(x), x) for x in model.deterministics if x in used]
        pairs = [(free, x) for free, x in pairs if free in model.free_RVs]
        names = [x.name for _, x in pairs if x.name in posterior]
        return Identified([free for free, _ in pairs], posterior[names])

    @classmethod
    def remarks(cls, model: pm.Model, record: Variable, posterior: xr.Dataset) -> dict[str, str]:
        step = max(1, posterior.sizes["chain"] * posterior.sizes["draw"] // _DRAWS)
        fit = cls(model, record, posterior.isel(draw=slice(None, None, step)), False)
        return {"empty_states": fit.empty_states()}

    def run(
        self,
        kernel: Callable[..., tuple],
        values: Sequence[Array],
        *more: Array,
    ) -> list[Array]:
        """Return a kernel's results for one draw, without the log-likelihood that leads them."""
        transition, initial, theta = values
        first, valid = first_probabilities(transition, initial)
        if not valid:
            raise ValueError(INVALID_CHAIN)
        density = log_emissions(theta, self.series, self.emission.kind)
        total, *results = kernel(transition, first, density, *more)
        if total == -np.inf:
            raise impossible(self.variable.name, self.emission)
        return results

    def _mixed(self, probabilities: Array, theta: Array, noise: bool = True) -> tuple[Array, Array]:
        """Return the mean and the sd of y, or of its mean, at each time."""
        means, variances = self.emission.moments(theta)
        mean = probabilities @ means
        spread = (means - mean[:, None]) ** 2 + noise * variances
        return mean, np.sqrt((probabilities * spread).sum(axis=1))

    def probabilities(self, smoothed: bool) -> Array:
        """Return each state's probability, as (chain, draw, time, state)."""
        kernel = scaled.smooth_chain if smoothed else scaled.filter_chain
        description = "Smoothing" if smoothed else "Filtering"
        return self.collect(description, self.outputs, lambda x: self.run(kernel, x)[1:])[0]

    def states(self, smoothed: bool, covariances: bool) -> xr.Dataset:
        p, dims = self.probabilities(smoothed), ("time", "state")
        sd = 1 - p  # in place from here on: new arrays of this size cost more than the arithmetic
        np.sqrt(np.abs(np.multiply(sd, p, out=sd), out=sd), out=sd)
        variables: Labelled = {"state_mean": (dims, p), "state_sd": (dims, sd)}
        if covariances:
            cov = p[..., None] * (np.eye(p.shape[-1]) - p[..., None, :])
            variables["state_cov"] = (*dims, "state_aux"), cov
        return self.dataset(variables)

    def sample_states(self, random_seed: RandomSeed) -> xr.DataArray:
        def work(values: list[Array], rng: np.random.Generator) -> list[Array]:
            return self.run(scaled.draw_path, values, rng.random(len(self.y)))

        rng = np.random.default_rng(random_seed)
        [paths] = self.collect("Drawing states", self.outputs, work, rng=rng)
        return self.array("states", ("time",), paths)

    def best_paths(self) -> Array:
        """Return the most probable path for each draw."""
        kernel = logarithmic.best_path
        return self.collect("Decoding", self.outputs, lambda x: self.run(kernel, x))[0]

    def signal(self) -> list[Array]:
        """Return the mean and the sd of the current state's mean."""

        def work(values: list[Array]) -> tuple[Array, Array]:
            return self._mixed(self.run(scaled.smooth_chain, values)[1], values[2], noise=False)

        return self.collect("Smoothing", self.outputs, work)

    def decompose(self) -> xr.Dataset:
        variables: Labelled = {}
        for part, values in zip(("mean", "sd"), self.signal(), strict=True):
            variables[f"signal_{part}"] = ("time",), values
            variables[f"component_{part}"] = ("time", "component"), values[..., None].copy()
        return self.dataset(variables, component=["regime"])

    def _predicted(self, values: list[Array]) -> Array:
        """Return P(s[t] | earlier y) as (time, state)."""
        filtered = self.run(scaled.filter_chain, values)[1]
        return np.vstack([first_probabilities(*values[:2])[0], filtered[:-1] @ values[0]])

    def _later(self, values: list[Array]) -> Array:
        """Return p(later y | s[t]), up to a factor for each time, by filtering backwards."""
        transition, _, theta = values
        density = log_emissions(theta, self.series[::-1].copy(), self.emission.kind)
        even = np.full(len(transition), 1 / len(transition))
        _, _, backwards = scaled.filter_chain(transition.T.copy(), even, density)
        return np.vstack([backwards[-2::-1] @ transition.T, even])

    def predictive(self, leave_one_out: bool, rng: np.random.Generator) -> xr.DataArray:
        def work(values: list[Array], rng: np.random.Generator) -> tuple[Array]:
            weights = self._predicted(values) * (self._later(values) if leave_one_out else 1.0)
            below = weights.cumsum(axis=1)
            path = (below <= rng.random((len(below), 1)) * below[:, -1:]).sum(axis=1)
            drawn = self.emission.draw(values[2][:, path], rng)
            return (np.where(self.seen, drawn, np.nan)[:, None],)

        return self.label_cells(*self.collect("Predicting each time", self.outputs, work, rng=rng))

    def residuals(self) -> xr.DataArray:
        def work(values: list[Array]) -> tuple[Array]:
            mean, sd = self._mixed(self._predicted(values), values[2])
            return ((self.series - mean) / np.where(sd > 0, sd, np.nan),)

        return self.array("residuals", ("time",), *self.collect("Filtering", self.outputs, work))

    def pointwise(self, leave_one_out: bool) -> xr.DataArray:
        kernel = logarithmic.leave_one_out if leave_one_out else scaled.filter_chain
        [terms] = self.collect("Scoring each time", self.outputs, lambda x: self.run(kernel, x)[:1])
        terms[..., ~self.seen] = np.nan
        return self.label_terms(terms)

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        if future.given:
            raise ValueError(f"a hidden Markov model takes no future data: {sorted(future.given)}")

        def work(values: list[Array], rng: np.random.Generator) -> tuple[Array, ...]:
            transition, _, theta = values
            ahead = np.empty((future.steps, len(transition)))
            now = self.run(scaled.filter_chain, values)[1][-1]
            for t in range(future.steps):
                now = now @ transition
                ahead[t] = now = now / now.sum()
            [path] = simulate_chain(transition, ahead[0], rng.random(future.steps))
            return ahead, self.emission.draw(theta[:, path], rng), *self._mixed(ahead, theta)

        rng = np.random.default_rng(random_seed)
        ahead, *arrays = self.collect("Forecasting", self.outputs, work, rng=rng)
        states = self.dataset({"state_mean": (("time", "state"), ahead)}, time=future.time)
        return self.label_forecast(arrays, future.time).assign(states)

    def occupancy(self) -> Array:
        """Return the expected number of observations in each state, as (chain, draw, state)."""

        def work(values: list[Array]) -> tuple[Array]:
            return (self.seen @ self.run(scaled.smooth_chain, values)[1],)

        return self.collect("Counting visits", self.outputs, work)[0]

    def empty_states(self) -> str:
        """Say which states often hold no observation, if any do."""
        name = self.variable.name
        try:
            empty = self.occupancy().reshape(-1, len(self.labels.state)) < _EMPTY
        except ValueError as error:  # such as draws left out by var_names: keep the fit
            return f"{name} was not checked, since {error}"
        # An empty state follows its prior, so its place in the order may change between draws.
        if (share := empty.any(axis=1).mean()) < _OFTEN:
            return ""
        counts = empty.sum(axis=0)
        states = ", ".join(map(str, np.flatnonzero(counts >= counts.max() / 2)))
        how_often = f" in {share:.0%} of the draws" if len(empty) > 1 else ""
        return (
            f"{name} has next to no observations in state {states}{how_often}, so the data say "
            "nothing of its parameters: try fewer states"
        )


def viterbi(
    model: pm.Model, idata: Posterior, *, var_name: str | None = None, progressbar: bool = True
) -> xr.DataArray:
    """Return the most probable path of a hidden Markov model's states, for each draw.

    It holds the state's number over (chain, draw, time). Unlike the most probable state at each
    time, it never makes an impossible move. Several sequences add the dimension ``series``, with
    NaN outside the times of each.
    """
    variable = find_record(model, var_name, HiddenMarkovRV, "discrete states to decode")
    fit = cast(
        HiddenMarkovFit, Fit.kind_of(variable)(model, variable, idata, progressbar, var_name)
    )
    return fit.array("states", ("time",), fit.best_paths())
