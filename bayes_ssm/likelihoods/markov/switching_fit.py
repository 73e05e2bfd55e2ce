"""The verbs for a switching regression: those of `Filtered`, for each sequence and each draw."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.future import Future, continue_index
from bayes_ssm.core.graph import remembered, value_of
from bayes_ssm.core.record import batch_values, chosen_series
from bayes_ssm.kernels.arrays import Array, Indices

from .filtered import Filtered
from .fit import HiddenMarkovFit
from .sequences import future_of
from .switching import SwitchingRV


class SwitchingFit(HiddenMarkovFit, op=SwitchingRV):
    """With several sequences, results gain a ``series`` dimension, and are NaN outside its times.

    If ``var_name`` names one sequence, they are for that one alone.
    """

    def read(self) -> None:
        node = self.variable.owner
        self.op, self.emission, self.all_times = node.op, node.op.emission, self.labels.time
        self.outputs = remembered(self.model, node, lambda: node.op.checked(node.inputs))
        records, spans = self.y[None], np.array([[0, len(self.y)]])
        if self.labels.series:
            records, spans = batch_values(self.model, self.variable)
        only = chosen_series(self.variable, self.var_name)
        self.is_vector, self.is_batch = True, bool(self.labels.series) and only is None
        members = range(len(spans)) if only is None else [only]
        self.rows = {s: slice(*spans[s]) for s in members}
        X = self._covariates(-4, "X", (*records.shape[:2], len(self.op.regressors)))
        Z = self._covariates(-3, "Z", (*records.shape[:2], len(self.op.triggers)))
        self.data = {
            s: [x[s, rows].copy() for x in (X, Z, records[..., 0])] for s, rows in self.rows.items()
        }
        self.y = records.reshape(-1, 1)
        if only is not None:
            self.y = records[only, self.rows[only]]
            self.labels = self.labels.at(self.all_times[self.rows[only]])

    def _covariates(self, position: int, name: str, shape: tuple[int, ...]) -> Array:
        if shape[-1] == 0:
            return np.empty(shape)
        values = np.asarray(value_of(self.variable.owner.inputs[position]), float)
        if values.shape != (expected := shape[-values.ndim :]):
            raise ValueError(f"{name} must have the shape {expected}, not {values.shape}")
        return values.reshape(shape)

    def _filtered(self, values: Sequence[Array], s: int) -> Filtered:
        return Filtered(self.variable.name, self.emission, values, *self.data[s])

    def _gather(
        self, results: Sequence[Sequence[Array]], rows: Sequence[slice | Indices], length: int
    ) -> Sequence[Array]:
        """Put each sequence's arrays at its rows of arrays (series, time, ...)."""
        if not self.is_batch:
            return results[0]
        stacks = [np.full((len(rows), length, *x.shape[1:]), np.nan) for x in results[0]]
        for s, (arrays, own) in enumerate(zip(results, rows, strict=True)):
            for stack, array in zip(stacks, arrays, strict=True):
                stack[s, own] = array
        return stacks

    def each(
        self,
        description: str,
        work: Callable[..., Sequence[Array]],
        rng: np.random.Generator | None = None,
    ) -> list[Array]:
        """Stack ``work(filtered)``, which returns arrays over time, as `collect` does."""

        def run(values: list[Array], *rng: np.random.Generator) -> Sequence[Array]:
            results = [work(self._filtered(values, s), *rng) for s in self.rows]
            return self._gather(results, list(self.rows.values()), len(self.all_times))

        return self.collect(description, self.outputs, run, rng=rng)

    def dataset(
        self, variables: Mapping[str, tuple[tuple[str, ...], Array]], **coords: ArrayLike
    ) -> xr.Dataset:
        if self.is_batch:
            variables = {name: (("series", *dims), x) for name, (dims, x) in variables.items()}
        return super().dataset(variables, **coords)

    def probabilities(self, smoothed: bool) -> Array:
        description = "Smoothing" if smoothed else "Filtering"
        return self.each(description, lambda x: [x.probabilities(smoothed)])[0]

    def signal(self) -> list[Array]:
        return self.each("Smoothing", Filtered.signal)

    def best_paths(self) -> Array:
        return self.each("Decoding", lambda x: [x.best_path()])[0]

    def occupancy(self) -> Array:
        def work(values: list[Array]) -> list[Array]:
            sequences = (self._filtered(values, s) for s in self.rows)
            return [np.sum([x.modelled @ x.probabilities(True) for x in sequences], axis=0)]

        return self.collect("Counting visits", self.outputs, work)[0]

    def sample_states(self, random_seed: RandomSeed) -> xr.DataArray:
        rng = np.random.default_rng(random_seed)
        [paths] = self.each("Drawing states", lambda x, rng: [x.path(rng)], rng)
        return self.array("states", ("time",), paths)

    def residuals(self) -> xr.DataArray:
        [residuals] = self.each("Filtering", lambda x: [x.residuals()])
        return self.array("residuals", ("time",), residuals)

    def pointwise(self, leave_one_out: bool) -> xr.DataArray:
        [terms] = self.each("Scoring each time", lambda x: [x.pointwise(leave_one_out)])
        return self.label_terms(terms)

    def predictive(self, leave_one_out: bool, rng: np.random.Generator) -> xr.DataArray:
        [drawn] = self.each(
            "Predicting each time", lambda x, rng: [x.predictive(leave_one_out, rng)], rng
        )
        return self.label_cells(drawn[..., None])

    def _future_data(self, future: Future, s: int, steps: int) -> list[Array]:
        """Return the future X and Z of one sequence."""
        names, arrays = self.labels.series, []
        for name, columns in (("X", self.op.regressors), ("Z", self.op.triggers)):
            given = future.given.get(name)
            given = future_of(given, name, names, s) if names else given
            own = Future(self.all_times[self.rows[s]], steps, {name: given})
            arrays.append(own.read(name, columns).copy() if columns else np.empty((steps, 0)))
        return arrays

    def _require_last_values(self) -> None:
        for s, (*_, y) in self.data.items():
            if len(y) < self.op.order or np.isnan(y[len(y) - self.op.order :]).any():
                which = f"the series {self.labels.series[s]!r}" if self.labels.series else "y"
                raise ValueError(
                    f"a forecast starts from the last {self.op.order} value(s), and {which} has a "
                    "gap among them: end the record earlier, and forecast from there"
                )

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        known = [name for name, has in (("X", self.op.regressors), ("Z", self.op.triggers)) if has]
        if unknown := sorted(future.given.keys() - set(known)):
            raise ValueError(f"the model has no data over time called {unknown}")
        self._require_last_values()
        data = {s: self._future_data(future, s, future.steps) for s in self.rows}
        horizons = [continue_index(self.all_times[x], future.steps) for x in self.rows.values()]
        time = reduce(_union, horizons).rename("time")
        rows = [time.get_indexer(own) for own in horizons]

        def work(values: list[Array], rng: np.random.Generator) -> Sequence[Array]:
            results = [self._filtered(values, s).forecast(X, Z, rng) for s, (X, Z) in data.items()]
            return self._gather(results, rows, len(time))

        rng = np.random.default_rng(random_seed)
        *arrays, ahead = self.collect("Forecasting", self.outputs, work, rng=rng)
        states = self.dataset({"state_mean": (("time", "state"), ahead)}, time=time)
        return self.label_forecast([x[..., None] for x in arrays], time).assign(states)


def _union(one: pd.Index, other: pd.Index) -> pd.Index:
    return one if one.equals(other) else one.union(other)
