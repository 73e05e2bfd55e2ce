"""Find the state-space variable in a model, and evaluate its matrices for each posterior draw."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise

from bayes_ssm.intake.batches import openings
from bayes_ssm.intake.matrices import shape_of
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.arx.distribution import ARXRV
from bayes_ssm.likelihoods.box_jenkins.distribution import BoxJenkinsRV, system_of
from bayes_ssm.likelihoods.box_jenkins.realisation import Block, blocks_for
from bayes_ssm.likelihoods.gaussian.batch_distribution import BatchRV
from bayes_ssm.likelihoods.gaussian.dead_time import dead_times, with_dead_time
from bayes_ssm.likelihoods.gaussian.distribution import LinearGaussianRV
from bayes_ssm.likelihoods.gaussian.lag_response import lag_node

from .labels import Labels, RecordRV
from .posteriors import match_posterior
from .structure import require_structure

type Data = Mapping[Variable, Array] | None


@node_rewriter([Blockwise])
def _skip_views(_: Any, node: Any) -> list[Variable] | None:
    """Drop the identity in a Deterministic, which PyTensor would apply to one draw at a time."""
    return node.inputs if isinstance(node.op.core_op, ViewOp) else None


# Runs a graph with NumPy as it stands. Over a batch of draws that beats waiting for a compiler.
NUMPY = Mode(linker="py", optimizer="fast_compile").register((in2out(_skip_views), 0))

# Draws are evaluated in batches of about this many numbers.
_BATCH = 2**22


class Observation(NamedTuple):
    """A model's state-space variable and its parts. ``y`` is (time, output), with NaN for gaps.

    Several experiments on one system come one after another, and ``opens`` marks their first rows.
    """

    variable: Variable
    system: System
    u: Variable
    y: Array
    labels: Labels
    opens: Mask


def find_variable(model: pm.Model, kind: Any, var_name: str | None = None) -> Variable:
    """Return the one observed variable of ``model`` whose Op is of this kind."""
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}")
    found = {rv.name: rv for rv in model.observed_RVs if isinstance(rv.owner.op, kind)}
    if not found:
        raise ValueError("model has no observed state-space variable that this function serves")
    if var_name is None and len(found) == 1:
        return next(iter(found.values()))
    if var_name not in found:
        for variable in found.values():
            if chosen_series(variable, var_name) is not None:
                return variable
        raise ValueError(f"var_name must be one of {list(found)}, not {var_name!r}")
    return found[var_name]


def chosen_series(variable: Variable, var_name: Any) -> int | None:
    """Return the position of the series of a batch that ``var_name`` names, if it names one."""
    names = variable.owner.op.labels.series
    return names.index(var_name) if var_name in names and var_name != variable.name else None


def one_record(model: pm.Model, var_name: str | None) -> tuple[Labels, Array]:
    """Return the labels and the data (time, column) of one record, or of one series of a batch."""
    variable = find_variable(model, RecordRV, var_name)
    labels = variable.owner.op.labels
    if not labels.series:
        return labels, observed_values(model, variable)
    if (s := chosen_series(variable, var_name)) is None:
        raise ValueError(f"the model has many series: choose one, as var_name={labels.series[0]!r}")
    *_, spans, records = variable.owner.inputs
    rows = slice(*spans.data[s])
    return labels.at(labels.time[rows]), records.data[s, rows].reshape(
        -1, len(labels.output)
    ).copy()


def observed_values(model: pm.Model, variable: Variable) -> Array:
    """Return a copy of the data of an observed variable, as (time, column)."""
    data = model.rvs_to_values[variable]
    values = data.data if hasattr(data, "data") else data.eval(mode=NUMPY)
    return np.array(values, dtype=float, order="C").reshape(len(values), -1)


def observation(model: pm.Model, var_name: str | None = None) -> Observation:
    """Return the observed ``LinearGaussian`` of a model, which must have one system."""
    variable = find_variable(model, (LinearGaussianRV, BatchRV), var_name)
    labels = variable.owner.op.labels
    if not labels.series:
        system, u, _ = LinearGaussianRV.unpack(variable.owner.inputs)
        y = observed_values(model, variable)
        return Observation(variable, system, u, y, labels, np.arange(len(y)) == 0)
    system, u, spans, records = BatchRV.unpack(variable.owner.inputs)
    shapes = [shape_of(x) for x in system[:11]]
    if any(shape[0] > 1 for shape in shapes) or any(shape[1] > 1 for shape in shapes[:9]):
        raise ValueError("the series do not share one system that is constant in time")
    time = np.arange(len(labels.time))
    inside = (spans.data[:, :1] <= time) & (time < spans.data[:, 1:])
    drive = u.data if hasattr(u, "data") else u.eval(mode=NUMPY)
    shared = System._make([*(x[0] for x in system[:11]), *system[11:]])
    return Observation(
        variable,
        remembered(variable, "shared", lambda: shared),
        pt.constant(drive[inside] if labels.input else drive[0]),
        records.data[inside].reshape(-1, len(labels.output)),
        labels,
        openings(spans.data),
    )


def remembered[T](variable: Variable, key: Hashable, build: Callable[[], T]) -> T:
    """Build something derived from a graph once. It lives, and dies, with the variable."""
    memory = variable.tag.__dict__.setdefault("bayes_ssm_memory", _Memory())
    key = (variable, key)  # a clone of the variable copies the tag
    if key not in memory:
        memory[key] = build()
    return memory[key]


class _Memory(dict[Hashable, Any]):
    def __reduce__(self) -> tuple[Any, ...]:
        return _Memory, ()  # compiled functions stay out of pickles and copies


def posterior_of(idata: Any) -> xr.Dataset:
    """Return the draws in a result: its posterior, or a group such as ``idata.prior`` itself."""
    if isinstance(idata, xr.DataTree):
        idata = (idata["posterior"] if "posterior" in idata.children else idata).to_dataset()
    if not isinstance(idata, xr.Dataset) or not {"chain", "draw"} <= set(idata.dims):
        raise ValueError(
            "idata must be the result of bs.sample or bs.empirical_bayes, or one of its groups"
        )
    return idata


def _sources(model: pm.Model, outputs: Sequence[Variable], posterior: xr.Dataset) -> list[Variable]:
    """Return the variables of the posterior that determine the outputs."""
    stored = [variable for variable in model.deterministics if variable.name in posterior]
    # A variable in the units of the fitted record means something else in a model of newer data.
    scaled = any(getattr(x.tag, "standardised", False) for x in model.free_RVs)
    for known in (model.free_RVs, [*model.free_RVs, *stored])[scaled:]:
        reached = set(ancestors(outputs, blockers=known))
        sources = [variable for variable in known if variable in reached]
        if not (missing := [x.name for x in sources if x.name not in posterior]):
            break
    else:
        raise ValueError(f"idata has no draws of {missing}: is it the result of another model?")
    for variable in sources:
        found = posterior[variable.name].transpose("chain", "draw", ...).shape[2:]
        shape = remembered(variable, "shape", lambda: shape_of(variable))  # noqa: B023
        if found != shape:
            raise ValueError(
                f"{variable.name} has the shape {found} in idata and {shape} in the model: is it "
                "the result of another model?"
            )
    return sources


def evaluate_batches(
    model: pm.Model, posterior: xr.Dataset, outputs: Sequence[Variable], data: Data = None
) -> Iterator[tuple[int, list[Array]]]:
    """Yield the size of each batch of draws and the outputs' values in it, chain after chain.

    Every value has a leading axis, which has length 1 if the value is the same in all draws.
    ``data`` gives other values to some of the model's data.
    """
    require_structure(model, posterior)
    posterior = match_posterior(model, posterior)
    sources, data = _sources(model, outputs, posterior), data or {}

    def build() -> Any:
        batched = [x.type.clone(shape=(None, *x.type.shape))() for x in sources]
        batched += [x.type() for x in data]
        values = vectorize_graph(list(outputs), dict(zip([*sources, *data], batched, strict=True)))
        values = [
            x[None] if x.ndim == old.ndim else x for x, old in zip(values, outputs, strict=True)
        ]
        return pytensor.function(batched, values, mode=NUMPY, on_unused_input="ignore")

    function = remembered(outputs[0], (*outputs, None, *sources, *data), build)
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    arrays = [posterior[x.name].transpose("chain", "draw", ...).values for x in sources]
    arrays = [
        array.reshape(total, *array.shape[2:]).astype(x.dtype, copy=False)
        for array, x in zip(arrays, sources, strict=True)
    ]
    first, size = 0, 1
    while first < total:
        size = min(size, total - first)
        values = function(*(array[first : first + size] for array in arrays), *data.values())
        yield size, [np.require(value, requirements=["C", "W"]) for value in values]
        first += size
        size = max(1, _BATCH // max(1, sum(value[0].size for value in values)))


def evaluate_draws(
    model: pm.Model, posterior: xr.Dataset, outputs: Sequence[Variable], data: Data = None
) -> Iterator[list[Array]]:
    """Yield the values of the outputs in each draw, chain after chain."""
    for size, values in evaluate_batches(model, posterior, outputs, data):
        for i in range(size):
            yield [value[i if len(value) > 1 else 0] for value in values]


def stack_draws(model: pm.Model, posterior: xr.Dataset, outputs: Sequence[Variable]) -> list[Array]:
    """Return the values of the outputs as arrays (chain, draw, ...)."""
    batches = [
        [np.broadcast_to(value, (size, *value.shape[1:])) for value in values]
        for size, values in evaluate_batches(model, posterior, outputs)
    ]
    leading = posterior.sizes["chain"], posterior.sizes["draw"]
    return [
        np.concatenate(parts).reshape(*leading, *parts[0].shape[1:])
        for parts in zip(*batches, strict=True)
    ]


def box_jenkins_system(
    model: pm.Model, variable: Variable, posterior: xr.Dataset, first_inputs: Array
) -> tuple[System, tuple[Block, ...]]:
    """Return a system with room for every draw's structure, and the states of each output.

    ``first_inputs`` is u[0], of one experiment or of each.
    """
    parts = BoxJenkinsRV.unpack(variable.owner.inputs)
    blocks = blocks_for(stack_draws(model, posterior, [parts.structures])[0].astype(np.int64))
    return system_of(parts, blocks, pt.constant(first_inputs)), blocks


def plant_draws(model: pm.Model, idata: Any) -> xr.Dataset:
    """Return A, B, C and D in each draw, with the sample time in ``attrs["dt"]``."""
    variable = find_variable(model, (LinearGaussianRV, BatchRV, ARXRV, BoxJenkinsRV))
    posterior = posterior_of(idata)
    op, labels = variable.owner.op, variable.owner.op.labels
    dims = {
        "A": ("state", "state_aux"),
        "B": ("state", "input"),
        "C": ("output", "state"),
        "D": ("output", "input"),
    }
    if isinstance(op, ARXRV):
        [theta] = stack_draws(model, posterior, [op.unpack(variable.owner.inputs).theta])
        values = op.design.realise(theta)
        labels = labels._replace(state=tuple(range(values[0].shape[-1])))
    elif isinstance(op, BoxJenkinsRV):
        system, blocks = box_jenkins_system(model, variable, posterior, np.zeros(len(labels.input)))
        kept = np.concatenate([block.plant for block in blocks])
        A, B, C, D = (matrix[0] for matrix in system[:4])
        values = stack_draws(model, posterior, [A[kept][:, kept], B[kept], C[:, kept], D])
        labels = labels._replace(state=tuple(range(len(kept))))
    elif (node := lag_node(variable)) is not None and not labels.input:
        values = node.op.realise(stack_draws(model, posterior, node.inputs[:1])[0])
        labels = labels._replace(state=tuple(range(values[0].shape[-1])), input=("u",))
    else:
        system = observation(model).system
        for name, matrix in zip(dims, system, strict=False):
            if shape_of(matrix)[0] > 1:
                raise ValueError(f"{name} varies in time, so the model has no transfer function")
        values = [x[:, :, 0] for x in stack_draws(model, posterior, system[:4])]
        if any(delays := dead_times(variable)):
            values = with_dead_time(values, delays)
            labels = labels._replace(state=tuple(range(values[0].shape[-1])))
    return xr.Dataset(
        {name: (("chain", "draw", *dims[name]), x) for name, x in zip(dims, values, strict=True)},
        {
            "chain": posterior["chain"],
            "draw": posterior["draw"],
            **labels.coords("state", "state_aux", "output", "input"),
        },
        {"dt": labels.dt},
    )
