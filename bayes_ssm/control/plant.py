"""The draws of a model's matrices, as flat stacks that remember their labels."""

from collections.abc import Hashable, Mapping
from numbers import Integral

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import Posterior
from bayes_ssm.core.draws import posterior_of
from bayes_ssm.core.plants import find_plant
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.memory import FEWER_DRAWS, require_memory
from bayes_ssm.runtime.results import stamped

from .fitted_record import warn_if_unexcited

_AXES = {
    "A": ("state", "state_aux"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "D": ("output", "input"),
}


class Plant:
    """A, B, C and D with chains and draws merged into their first axis."""

    def __init__(self, draws: xr.Dataset) -> None:
        self.draws = draws
        self.dt = float(draws.attrs["dt"])
        self.shape = (draws.sizes["chain"], draws.sizes["draw"])
        self.size = self.shape[0] * self.shape[1]
        if not self.size:
            raise ValueError("`idata` holds no draws")
        self.A, self.B, self.C, self.D = map(self._stack, _AXES)
        self.outputs, self.inputs = self.D.shape[1:]

    def _stack(self, name: str) -> Array:
        values = self.draws.variables[name].transpose("chain", "draw", *_AXES[name]).values
        if not np.isfinite(values).all():
            raise ValueError(f"`idata` has draws in which the matrix {name} is not finite")
        return np.asarray(values, dtype=np.float64).reshape(self.size, *values.shape[2:])

    def require_room(self, points: int, name: str, results: int, working: int = 0) -> None:
        """Check the room for arrays over (draw, point): results for each channel, and shared."""
        numbers = self.size * int(points) * (results * self.outputs * self.inputs + working)
        what = f"the response of {self.size:,} draw(s) at {points:,} {name}"
        require_memory(numbers, what, f"ask for fewer {name}, or {FEWER_DRAWS}")

    def position(self, dim: str, choice: Hashable) -> int:
        """Find an input or output by name or position; it may be left out if there is one."""
        names = self.draws[dim].values.tolist()
        if choice is None:
            if len(names) == 1:
                return 0
            raise ValueError(f"the plant has {len(names)} {dim}s: choose `{dim}=` from {names}")
        if not isinstance(choice, bool):
            if choice in names:
                return names.index(choice)
            if isinstance(choice, Integral) and -len(names) <= int(choice) < len(names):
                return int(choice) % len(names)
        raise ValueError(f"`{dim}={choice!r}` is neither one of {names} nor a position among them")

    def channel(self, output: int, input: int) -> Array:
        """Return the stack of [[d, c], [b, A]] from one input to one output."""
        order = self.A.shape[1]
        systems = np.empty((self.size, order + 1, order + 1))
        systems[:, 0, 0], systems[:, 0, 1:] = self.D[:, output, input], self.C[:, output]
        systems[:, 1:, 0], systems[:, 1:, 1:] = self.B[:, :, input], self.A
        return systems

    def label(
        self, variables: Mapping[str, tuple[tuple[str, ...], np.ndarray]], **coords: ArrayLike
    ) -> xr.Dataset:
        """Make a Dataset from (dims, values) pairs whose values have the merged first axis."""
        data = {
            name: (("chain", "draw", *dims), values.reshape(*self.shape, *values.shape[1:]))
            for name, (dims, values) in variables.items()
        }
        used = {dim for dims, _ in data.values() for dim in dims}
        known = {dim: self.draws[dim].values for dim in self.draws.dims if dim in used}
        return stamped(xr.Dataset(data, coords=known | coords, attrs={"dt": self.dt}))

    def label_channels(
        self, dims: tuple[str, ...], values: Mapping[str, np.ndarray], **coords: ArrayLike
    ) -> xr.Dataset:
        """Label values over (draws, *dims, output, input), dropping the last two if both are 1."""
        if self.inputs == self.outputs == 1:
            return self.label({k: (dims, v[..., 0, 0]) for k, v in values.items()}, **coords)
        return self.label({k: ((*dims, "output", "input"), v) for k, v in values.items()}, **coords)


def plant_draws(model: pm.Model, idata: Posterior) -> xr.Dataset:
    """Return A, B, C and D in each draw, with the sample time in ``attrs["dt"]``."""
    record, posterior = find_plant(model), posterior_of(idata)
    op = record.owner.op
    matrices = dict(zip(_AXES, op.plant(model, record, posterior), strict=True))
    labels = op.labels._replace(input=op.input_names(record))
    if not op.has_plant_states(record):
        labels = labels._replace(state=tuple(range(matrices["A"].shape[-1])))
    coords = labels.coords("state", "state_aux", "output", "input")
    return xr.Dataset(
        {name: (("chain", "draw", *_AXES[name]), x) for name, x in matrices.items()},
        {"chain": posterior["chain"], "draw": posterior["draw"], **coords},
        {"dt": labels.dt},
    )


def read_plant(model: pm.Model, idata: Posterior, *, needs_input: bool = True) -> Plant:
    """Return the model's plant, refusing one without an input if the caller needs it."""
    plant = Plant(plant_draws(model, idata))
    if needs_input and not plant.inputs:
        raise ValueError(
            "`model` has no input, so it has no transfer function: of `bs.control`, only `poles` "
            "applies to an output-only model"
        )
    warn_if_unexcited(model)
    return plant
