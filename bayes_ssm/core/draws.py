"""Evaluate parts of a model's graph for each posterior draw."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph import Variable, vectorize_graph
from pytensor.graph.traversal import ancestors

from bayes_ssm.aliases import Posterior
from bayes_ssm.intake.matrices import shape_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.memory import require_memory
from bayes_ssm.runtime.turns import turn

from .conditioning import replaced_constants
from .graph import NUMPY, remembered
from .posteriors import match_posterior
from .priors import FromRecord, prior_of
from .structure import require_structure

type Data = Mapping[Variable, Array] | None

# Draws are evaluated in chunks of about this many numbers.
_CHUNK = 2**22


def posterior_of(idata: Posterior) -> xr.Dataset:
    """Return the draws in a result: its posterior, or a group such as ``idata.prior`` itself."""
    if isinstance(idata, xr.DataTree):
        idata = (idata["posterior"] if "posterior" in idata.children else idata).to_dataset()
    if not isinstance(idata, xr.Dataset) or not {"chain", "draw"} <= set(idata.dims):
        raise ValueError(
            "idata must be the result of bs.sample or bs.empirical_bayes, or one of its groups"
        )
    return idata


def with_draws(idata: Posterior, count: int) -> xr.Dataset:
    """Return one chain of so many draws, taken evenly from all chains, and repeated if need be."""
    posterior = posterior_of(idata)
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    each = sum(x.size for x in posterior.data_vars.values()) // (chains * length)
    require_memory(count * (each + 2), f"{count:,} draws", "ask for fewer")
    chain, draw = np.divmod(np.arange(count) * (chains * length) // count, length)
    picked = posterior.drop_vars(["chain", "draw"], errors="ignore").isel(
        chain=xr.DataArray(chain[None], dims=("chain", "draw")),
        draw=xr.DataArray(draw[None], dims=("chain", "draw")),
        missing_dims="ignore",  # a model may have no parameters
    )
    return picked.assign_coords(chain=[0], draw=np.arange(count))


def _is_carried(model: pm.Model, deterministic: Variable, posterior: xr.Dataset) -> bool:
    """Say whether to take a deterministic's stored draws, in place of computing it again.

    Variables in the units of the fitted record mean something else in a model of newer data. But
    if ``pm.do`` has fixed one that was free in the fit, the stored draws no longer follow from it.
    """
    parents = set(ancestors([deterministic], blockers=model.free_RVs))
    if any(x in parents and x.name in posterior for x in model.data_vars):
        return False
    is_standardised = any(prior_of(x).is_standardised for x in model.free_RVs)
    return is_standardised or any(isinstance(x, FromRecord) for x in parents)


def _sources(model: pm.Model, outputs: Sequence[Variable], posterior: xr.Dataset) -> list[Variable]:
    """Return the variables of the posterior that determine the outputs."""
    stored = [variable for variable in model.deterministics if variable.name in posterior]
    carried = [variable for variable in stored if _is_carried(model, variable, posterior)]
    for known in ([*model.free_RVs, *carried], [*model.free_RVs, *stored]):
        reached = set(ancestors(outputs, blockers=known))
        sources = [variable for variable in known if variable in reached]
        if not (missing := [x.name for x in sources if x.name not in posterior]):
            break
    else:
        raise ValueError(f"idata has no draws of {missing}: is it the result of another model?")
    for variable in sources:
        found = posterior[variable.name].transpose("chain", "draw", ...).shape[2:]
        shape = remembered(model, (variable, "shape"), partial(shape_of, variable))
        if found != shape:
            raise ValueError(
                f"{variable.name} has the shape {found} in idata and {shape} in the model: is it "
                "the result of another model?"
            )
    return sources


def evaluate_chunks(
    model: pm.Model, posterior: xr.Dataset, outputs: Sequence[Variable], data: Data = None
) -> Iterator[tuple[int, list[Array]]]:
    """Yield the size of each chunk of draws and the outputs' values in it, chain after chain.

    Every value has a leading axis, which has length 1 if the value is the same in all draws.
    ``data`` gives other values to some of the model's data.
    """
    require_structure(model, posterior)
    posterior = match_posterior(model, posterior)
    sources, data = _sources(model, outputs, posterior), data or {}

    def build() -> Callable[..., list[Array]]:
        stacked = [x.type.clone(shape=(None, *x.type.shape))() for x in sources]
        stacked += [x.type.clone(shape=(None, *x.type.shape[1:]))() for x in data]
        inputs = dict(zip([*sources, *data], stacked, strict=True))
        values = vectorize_graph(list(outputs), replaced_constants(model) | inputs)
        values = [
            x[None] if x.ndim == old.ndim else x for x, old in zip(values, outputs, strict=True)
        ]
        return pytensor.function(stacked, values, mode=NUMPY, on_unused_input="ignore")

    function = remembered(model, (*outputs, None, *sources, *data), build)
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    arrays = [posterior[x.name].transpose("chain", "draw", ...).values for x in sources]
    arrays = [
        array.reshape(total, *array.shape[2:]).astype(x.dtype, copy=False)
        for array, x in zip(arrays, sources, strict=True)
    ]
    first, size = 0, 1
    while first < total:
        size = min(size, total - first)
        try:
            with turn():
                values = function(*(x[first : first + size] for x in arrays), *data.values())
        except AssertionError as error:  # from pt.specify_shape
            reason = str(error).splitlines()[0]
            raise ValueError(f"some data no longer have the model's shapes. {reason}") from None
        yield size, [np.require(value, requirements=["C", "W"]) for value in values]
        first += size
        size = max(1, _CHUNK // max(1, sum(value[0].size for value in values)))


def evaluate_draws(
    model: pm.Model, posterior: xr.Dataset, outputs: Sequence[Variable], data: Data = None
) -> Iterator[list[Array]]:
    """Yield the values of the outputs in each draw, chain after chain."""
    for size, values in evaluate_chunks(model, posterior, outputs, data):
        for i in range(size):
            yield [value[i if len(value) > 1 else 0] for value in values]


def stack_draws(model: pm.Model, posterior: xr.Dataset, outputs: Sequence[Variable]) -> list[Array]:
    """Return the values of the outputs as arrays (chain, draw, ...)."""
    chunks = [
        [np.broadcast_to(value, (size, *value.shape[1:])) for value in values]
        for size, values in evaluate_chunks(model, posterior, outputs)
    ]
    leading = posterior.sizes["chain"], posterior.sizes["draw"]
    return [
        np.concatenate(parts).reshape(*leading, *parts[0].shape[1:])
        for parts in zip(*chunks, strict=True)
    ]
