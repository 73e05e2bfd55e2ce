"""A model's record together with draws of its parameters: what each verb works from."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.memory import FEWER_DRAWS, require_memory
from bayes_ssm.runtime.parallel import for_each
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import stamped

from .future import Future
from .graph import evaluate_draws, find_variable, observed_values, posterior_of
from .labels import Labels, RecordRV
from .posteriors import notice_other_series


class Fit:
    """A subclass names the Op that it serves: ``class MyFit(Fit, op=MyRV)``."""

    _kinds: ClassVar[dict[type, type["Fit"]]] = {}

    def __init_subclass__(cls, op: type | None = None) -> None:
        if op is not None:
            Fit._kinds[op] = cls

    def __init__(
        self,
        model: pm.Model,
        variable: Variable,
        idata: Any,
        progressbar: bool,
        var_name: str | None = None,
    ) -> None:
        self.model, self.variable, self.progressbar = model, variable, progressbar
        self.posterior = posterior_of(idata)
        self._read(var_name)
        notice_other_series(idata, variable.name, self.labels.time, self.y)

    def _read(self, var_name: str | None) -> None:
        self.y, self.is_vector = observed_values(self.model, self.variable), self.variable.ndim == 1
        self.labels = current_labels(self.model, self.variable, len(self.y))

    @staticmethod
    def of(model: pm.Model, idata: Any, var_name: str | None, progressbar: bool = True) -> "Fit":
        """Return the fit of the model's state-space variable."""
        variable = find_variable(model, RecordRV, var_name)
        kind = next(kind for kind in type(variable.owner.op).__mro__ if kind in Fit._kinds)
        return Fit._kinds[kind](model, variable, idata, progressbar, var_name)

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

    def _lacks(self, what: str) -> Exception:
        return TypeError(f"a {self.variable.owner.op._print_name[0]} variable has no {what}")

    def require_room(self, numbers: int, way_out: str = "") -> None:
        """Check that there is room for a result with this many numbers in each draw."""
        total = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        way_out += FEWER_DRAWS if total > 1 else "use fewer times or states"
        require_memory(total * int(numbers), f"the result for {total:,} draw(s)", way_out)

    def require_states(self, arrays: int, covariances: bool = False) -> "Fit":
        """Check the room for arrays over (time, state) before any work, and return the fit."""
        n, times = len(self.labels.state), self.y.size // len(self.labels.output)
        way_out = "leave out covariances=True, or " * covariances
        self.require_room(times * n * (arrays + covariances * n), way_out)
        return self

    def collect(
        self,
        description: str,
        outputs: Sequence[Variable],
        work: Callable[..., Sequence[Array]],
        *,
        rng: np.random.Generator | None = None,
        data: Mapping[Variable, Array] | None = None,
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
        self, variables: Mapping[str, tuple[tuple[str, ...], Array]], **coords: Any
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


def current_labels(model: pm.Model, variable: Variable, steps: int) -> Labels:
    """Return a variable's labels, with the model's times if its data have been replaced."""
    labels: Labels = variable.owner.op.labels
    if hasattr(model.rvs_to_values[variable], "data"):
        return labels
    dims = model.named_vars_to_dims.get(variable.name) or (None,)
    times = model.coords.get(dims[0])
    return labels.at(range(steps) if times is None or len(times) != steps else times)
