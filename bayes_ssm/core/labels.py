"""The labels of a record, which travel with its variable so that every verb can use them."""

from collections.abc import Collection, Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.intake import Series
from bayes_ssm.system.statespace import StateSpace

from .graph import value_of


class Labels(NamedTuple):
    """The user's names for each dimension, the sample time, and each component's states."""

    time: pd.Index
    state: tuple[Hashable, ...]
    output: tuple[str, ...]
    input: tuple[str, ...]
    dt: float
    components: tuple[tuple[str, tuple[int, ...]], ...] = ()
    series: tuple[Hashable, ...] = ()  # the records of a batch

    def coords(self, *dims: str) -> dict[str, pd.Index]:
        """Return xarray coordinates. A name that ends in ``_aux`` shares its partner's labels."""
        labels = {dim: getattr(self, dim.removesuffix("_aux")) for dim in dims}
        return {dim: pd.Index(values, name=dim) for dim, values in labels.items()}

    def at(self, times: Iterable[Hashable]) -> "Labels":
        """Return the same labels for other times."""
        return self._replace(time=pd.Index(times, name=getattr(times, "name", self.time.name)))

    def component_masks(self) -> tuple[list[str], np.ndarray]:
        """Return the components' names and states. A state outside them all is one of its own."""
        parts = dict(self.components)
        taken = {state for states in parts.values() for state in states}
        for i, name in enumerate(self.state):
            if i not in taken:
                parts[name if isinstance(name, str) else f"state_{name}"] = (i,)
        positions = np.arange(len(self.state))
        return list(parts), np.array([np.isin(positions, states) for states in parts.values()])


def system_labels(
    system: StateSpace,
    time: pd.Index,
    outputs: tuple[str, ...],
    inputs: tuple[str, ...],
    dt: float,
) -> Labels:
    """Return the labels of a record of this system."""
    if not (isinstance(dt, int | float | np.number) and 0 < dt < np.inf):
        raise ValueError(f"dt must be a positive number, not {dt!r}")
    states = tuple(system.state_names or range(len(system._system.diffuse)))
    components = tuple((name, tuple(at)) for name, at in (system.components or {}).items())
    return Labels(time, states, outputs, inputs, float(dt), components)


def require_same_order(
    model: pm.Model, dim: str | None, labels: Collection[Hashable], owner: str
) -> None:
    """Refuse data that put a name of the model's coordinate in another place than it has there."""
    known = model.coords.get(dim)
    if known is None or len(known) != len(labels) or isinstance(labels, pd.RangeIndex):
        return
    theirs, ours = list(map(str, known)), list(map(str, labels))
    if theirs != ours and sorted(theirs) == sorted(ours):
        i = next(i for i, name in enumerate(ours) if name != theirs[i])
        raise ValueError(
            f"{owner} has {ours[i]} at position {i}, where the model's coordinate {dim!r} has "
            f"{theirs[i]}: give the data and the coordinate the same order"
        )


def declare_dimension(model: pm.Model, dim: str, labels: Collection[Hashable], owner: str) -> str:
    """Add a coordinate and return its name, which has ``owner`` in front if ``dim`` is taken."""
    known = model.coords.get(dim)
    taken = dim in model.named_vars or (
        dim in model.coords and int(value_of(model.dim_lengths[dim])) != len(labels)
    )
    if known is not None and not isinstance(labels, pd.RangeIndex) and dim != "output":
        taken = taken or not np.array_equal(known, np.array(tuple(labels)))
    dim = f"{owner}_{dim}" if taken else dim
    if dim not in model.coords:
        model.add_coord(dim, labels)
    return dim


def data_over_time(name: str, series: Series, column_dim: str | None = "regressor") -> Variable:
    """Put a record in the model as ``pm.Data``, which ``bs.forecast`` extends by this name.

    The variable is (time, column), or (time,) if ``column_dim`` is None.
    """
    model = pm.modelcontext(None)
    time = declare_dimension(model, "time", series.index, name)
    if column_dim is None:
        return pm.Data(name, series.values[:, 0], dims=time)
    dims = time, declare_dimension(model, column_dim, series.columns, name)
    return pt.specify_shape(pm.Data(name, series.values, dims=dims), (None, len(series.columns)))
