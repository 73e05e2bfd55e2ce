"""The verbs for a batch of linear Gaussian records: those for one record, on each in turn."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from bayes_ssm.aliases import RandomSeed, Records
from bayes_ssm.core.future import Future, continue_index
from bayes_ssm.core.graph import value_of
from bayes_ssm.core.record import batch_values, chosen_series
from bayes_ssm.intake.batches import by_name, is_batch
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.system import kalman

from .batch_distribution import BatchRV
from .dead_time import dead_times, delayed, logged_inputs
from .fit import GaussianFit


def _own(values: Sequence[Array], s: int, start: int, stop: int) -> tuple[System, Array]:
    """Return the system and the inputs of series ``s`` over these times."""

    def of_series(array: Array) -> Array:
        return array[s if len(array) > 1 else 0]

    def over_times(array: Array) -> Array:
        return array[start:stop] if len(array) > 1 else array

    *arrays, u = values
    return System(*arrays).map_numbers(of_series).map_timed(over_times), over_times(of_series(u))


class BatchFit(GaussianFit, op=BatchRV):
    """Results gain a ``series`` dimension, and are NaN outside a series' own times.

    If ``var_name`` names one series, they are for that series alone.
    """

    def read(self) -> None:
        self.records, self.spans = batch_values(self.model, self.variable)
        self.system, self.u = self.unpack()
        self.outputs, self.all_labels = [*self.system, self.u], self.labels
        self.is_vector = self.variable.ndim == 2
        self.only = chosen_series(self.variable, self.var_name)
        self.members = range(len(self.spans)) if self.only is None else [self.only]
        self.y = self.records.reshape(-1, self.records.shape[-1])
        if self.only is not None:
            rows = slice(*self.spans[self.only])
            self.y, self.labels = (
                self.records[self.only, rows],
                self.labels.at(self.labels.time[rows]),
            )

    def unpack(self) -> tuple[System, Variable]:
        """Return the system and the inputs, each with a leading axis over the series."""
        return BatchRV.unpack(self.variable.owner.inputs)

    def _gather(
        self, results: Sequence[Sequence[Array]], rows: Sequence[slice | Indices], length: int
    ) -> list[Array]:
        """Put each series' arrays at its rows of arrays (series, time, ...)."""
        if self.only is not None:
            return list(results[0])
        stacks = [
            np.full((len(rows), length if len(x) else 0, *x.shape[1:]), np.nan) for x in results[0]
        ]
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
        rows = [slice(*self.spans[s]) for s in self.members]
        records = [self.records[s, own].copy() for s, own in zip(self.members, rows, strict=True)]

        def run(values: list[Array], *rng: np.random.Generator) -> list[Array]:
            *arrays, u = values
            if {x.shape[1] for x in (*System(*arrays).timed, u)} - {1, self.records.shape[1]}:
                raise ValueError("some data over time do not have the length of the series")
            results = [
                work(*_own(values, s, *self.spans[s]), y, *rng)
                for s, y in zip(self.members, records, strict=True)
            ]
            return self._gather(results, rows, len(self.labels.time))

        return self.collect(description, self.outputs, run, rng=rng)

    def dataset(
        self, variables: Mapping[str, tuple[tuple[str, ...], Array]], **coords: ArrayLike
    ) -> xr.Dataset:
        if self.only is None:
            variables = {name: (("series", *dims), x) for name, (dims, x) in variables.items()}
        return super().dataset(variables, **coords)

    def _future_inputs(self, given: Records | None, s: int, time: pd.Index, steps: int) -> Array:
        if is_batch(given, len(self.labels.input)) and not (
            isinstance(given, Mapping) and set(given) == set(self.labels.input)
        ):
            name, items = self.labels.series[s], by_name(given, "u")
            items |= {str(key): item for key, item in items.items()}
            if (key := name if isinstance(given, Mapping) else s) not in items:
                raise ValueError(f"u lacks the series {name!r}")
            given = items[key]
        return Future(time, steps, {"u": given}).read("u", self.labels.input)

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        steps, times, given = future.steps, self.all_labels.time, dict(future.given)
        pasts = {s: times[slice(*self.spans[s])] for s in self.members}
        inputs: dict[int, Array] = {}
        if self.labels.input:
            known, ahead = value_of(logged_inputs(self.u)), given.pop("u", None)
            delays = dead_times(self.variable)
            for s, past in pasts.items():
                start, stop = self.spans[s]
                later = self._future_inputs(ahead, s, past, steps)
                inputs[s] = delayed(
                    np.vstack([known[s, start : stop + max(delays)], later]), delays
                )
        data = Future(times, steps, given).extend(self.model, self.variable, self.outputs, axis=1)
        horizons = [continue_index(past, steps) for past in pasts.values()]
        time = reduce(lambda all, own: all if all.equals(own) else all.union(own), horizons)
        rows = [time.get_indexer(own) for own in horizons]

        def run(values: list[Array], rng: np.random.Generator) -> list[Array]:
            results = []
            for s in self.members:
                start, stop = self.spans[s]
                system, u = _own(values, s, start, stop + steps)
                y = self.records[s, start:stop].copy()
                results.append(kalman.forecast(system, inputs.get(s, u), y, steps, rng))
            return self._gather(results, rows, len(time))

        rng = np.random.default_rng(random_seed)
        arrays = self.collect("Forecasting", self.outputs, run, rng=rng, data=data)
        return self.label_forecast(arrays, time.rename("time"))
