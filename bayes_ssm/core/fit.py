"""The second protocol: a record's `Fit` does the work for a posterior."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from bayes_ssm.aliases import Posterior, RandomSeed
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.memory import FEWER_DRAWS, require_memory
from bayes_ssm.runtime.parallel import for_each
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import stamped

from .draws import Data, evaluate_draws, posterior_of
from .future import Future
from .graph import observed_values
from .posteriors import notice_other_series
from .record import current_labels, find_record, require_lengths

type Labelled = dict[str, tuple[tuple[str, ...], Array]]  # each array with its dimensions


class Identified(NamedTuple):
    """Free variables that the data cannot identify, and the draws to check in their place."""

    replaced: Sequence[Variable]
    draws: xr.Dataset


class ResponseBand(NamedTuple):
    """The mean response, for a record whose signal is on another scale than its data."""

    quantiles: Array  # (probability, time, output)
    data: Array  # (time, output)
    unit: str
    link: str


class Fit:
    """A record with draws of its parameters. A subclass names its Op: ``class F(Fit, op=MyRV)``.

    It overrides the verbs that it can serve, and the others are refused here.
    """

    # For plots: whether a state's mean is a probability, and whether a draw's forecast is normal.
    has_discrete_states: ClassVar[bool] = False
    has_normal_forecast: ClassVar[bool] = False
    _kinds: ClassVar[dict[type, type["Fit"]]] = {}

    def __init_subclass__(cls, op: type | None = None) -> None:
        if op is not None:
            Fit._kinds[op] = cls

    def __init__(
        self,
        model: pm.Model,
        variable: Variable,
        idata: Posterior,
        progressbar: bool,
        var_name: str | None = None,
    ) -> None:
        self.model, self.variable, self.progressbar = model, variable, progressbar
        self.posterior, self.var_name = posterior_of(idata), var_name
        self.y, self.is_vector = observed_values(model, variable), variable.ndim == 1
        self.labels = current_labels(model, variable)
        require_lengths(model, variable, len(self.labels.time))
        self.read()
        notice_other_series(idata, variable.name, self.labels.time, self.y)

    def read(self) -> None:
        """Take what the verbs need from the record's node."""

    @staticmethod
    def kind_of(record: Variable) -> type["Fit"]:
        """Return the subclass that serves a record."""
        known = (Fit._kinds[op] for op in type(record.owner.op).__mro__ if op in Fit._kinds)
        return next(known, Fit)

    @staticmethod
    def of(
        model: pm.Model, idata: Posterior, var_name: str | None, progressbar: bool = True
    ) -> "Fit":
        """Return the fit of the model's state-space variable."""
        record = find_record(model, var_name)
        return Fit.kind_of(record)(model, record, idata, progressbar, var_name)

    @classmethod
    def identified(cls, model: pm.Model, record: Variable, posterior: xr.Dataset) -> Identified:
        """Return what the convergence checks should look at, beside the free variables."""
        return Identified([], xr.Dataset())

    @classmethod
    def remarks(cls, model: pm.Model, record: Variable, posterior: xr.Dataset) -> dict[str, str]:
        """Return further ``attrs`` of a new fit. Each tells of a trouble, or is empty."""
        return {}

    def response(self, probabilities: Array) -> ResponseBand | None:
        """Return what to plot over the data, if that is not the signal."""
        return None

    def states(self, smoothed: bool, covariances: bool) -> xr.Dataset:
        """Return the filtered or the smoothed moments."""
        raise self._lacks("state moments")

    def sample_states(self, random_seed: RandomSeed) -> xr.DataArray:
        """Return one path for each draw."""
        raise self._lacks("state draws")

    def decompose(self) -> xr.Dataset:
        """Return the moments of the parts of the output."""
        raise self._lacks("components")

    def residuals(self) -> xr.DataArray:
        """Return standardised residuals."""
        raise self._lacks("residuals")

    def forecast(self, future: Future, random_seed: RandomSeed) -> xr.Dataset:
        """Return ``y``, ``y_mean`` and ``y_sd`` over the future times."""
        raise self._lacks("forecasts")

    def pointwise(self, leave_one_out: bool) -> xr.DataArray:
        """Return a log-density for each time, NaN where there is none.

        Its ``attrs["diffuse_states"]`` counts the states with a flat prior.
        """
        raise self._lacks("pointwise log-likelihoods")

    def predictive(self, leave_one_out: bool, rng: np.random.Generator) -> xr.DataArray:
        """Return a draw from each distribution that `pointwise` scores, NaN where there is none."""
        raise self._lacks("predictive draws")

    def _lacks(self, what: str) -> Exception:
        return TypeError(f"a {self.variable.owner.op.family_name} variable has no {what}")

    def require_room(self, numbers: int, way_out: str = "") -> None:
        """Check that there is room for a result with this many numbers in each draw."""
        total = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        way_out += FEWER_DRAWS if total > 1 else "use fewer times or states"
        require_memory(total * int(numbers), f"the result for {total:,} draw(s)", way_out)

    def require_states(self, arrays: int, covariances: bool = False) -> "Fit":
        """Check the room for arrays over (time, state) before any work, and return the fit."""
        n, times = len(self.labels.state), self.y.size // len(self.labels.output)
        if covariances:
            self.require_room(times * n * (arrays + n), "leave out covariances=True, or ")
        else:
            self.require_room(times * n * arrays)
        return self

    def collect(
        self,
        description: str,
        outputs: Sequence[Variable],
        work: Callable[..., Sequence[Array]],
        *,
        rng: np.random.Generator | None = None,
        data: Data = None,
    ) -> list[Array]:
        """Stack ``work(values)`` over (chain, draw), where ``values`` are those of ``outputs``.

        Given ``rng``, call ``work(values, generator)`` with a generator for that draw alone, so
        that the result does not depend on the number of cores. ``data`` replaces model data.
        """
        leading = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        total = leading[0] * leading[1]
        seed = None if rng is None else int(rng.integers(2**63))
        draws = enumerate(evaluate_draws(self.model, self.posterior, outputs, data))
        stacks: list[Array] = []

        def run(i: int, values: list[Array]) -> None:
            results = (
                work(values) if seed is None else work(values, np.random.default_rng([seed, i]))
            )
            if i == 0:
                self.require_room(sum(map(np.size, results)))
                stacks.extend(np.empty((total, *np.shape(x)), np.asarray(x).dtype) for x in results)
            for stack, result in zip(stacks, results, strict=True):
                stack[i] = result

        with progress(description, total, self.progressbar) as advance:
            run(*next(draws))
            for_each(run, draws, advance)
        return [stack.reshape(*leading, *stack.shape[1:]) for stack in stacks]

    def dataset(
        self, variables: Mapping[str, tuple[tuple[str, ...], Array]], **coords: ArrayLike
    ) -> xr.Dataset:
        """Label arrays (chain, draw, *dims). Vector data get no ``output`` dimension."""
        dims = {dim for names, _ in variables.values() for dim in names} - coords.keys()
        coords |= self.labels.coords(*sorted(dims))
        result = xr.Dataset(
            {name: (("chain", "draw", *names), x) for name, (names, x) in variables.items()},
            {"chain": self.posterior["chain"], "draw": self.posterior["draw"], **coords},
        )
        if self.is_vector and result.sizes.get("output") == 1:
            result = result.squeeze("output", drop=True)
        return stamped(result)

    def array(self, name: str, dims: tuple[str, ...], values: Array) -> xr.DataArray:
        """Label one array, as ``dataset`` does."""
        return stamped(self.dataset({name: (dims, values)})[name])

    def label_forecast(self, arrays: Sequence[Array], time: ArrayLike) -> xr.Dataset:
        """Label a path, its mean and its sd, each (chain, draw, time) or with ``output`` too."""
        dims = ("time", "output")[: arrays[0].ndim - 2]
        names = "y", "y_mean", "y_sd"
        result = self.dataset({x: (dims, y) for x, y in zip(names, arrays, strict=True)}, time=time)
        return result.assign_attrs(is_normal=int(self.has_normal_forecast))

    def label_cells(self, values: Array) -> xr.DataArray:
        """Label a value for each time and output."""
        return self.array(self.variable.name, ("time", "output"), values)

    def label_terms(self, terms: Array, diffuse_states: int = 0) -> xr.DataArray:
        """Label a log-density for each time."""
        labelled = self.array(self.variable.name, ("time",), terms)
        return labelled.assign_attrs(diffuse_states=diffuse_states)
