"""Draws as python-control systems, for whatever this package does not compute itself."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bayes_ssm.aliases import Posterior

from .plant import Plant, read_plant

if TYPE_CHECKING:
    import control

type _Result = ArrayLike | Mapping[str, ArrayLike]


def to_control(
    model: pm.Model, idata: Posterior, chain: int = 0, draw: int = 0
) -> "control.StateSpace":
    """Return one draw of the plant as a python-control system.

    Parameters
    ----------
    model, idata
        A model with a time-invariant linear system, and its draws.
    chain, draw : int
        The position of the draw in ``idata``.

    Returns
    -------
    control.StateSpace
        With the model's sample time and the names of its inputs and outputs.
    """
    plant = read_plant(model, idata)
    for name, value, size in zip(("chain", "draw"), (chain, draw), plant.shape, strict=True):
        if not isinstance(value, Integral) or not -size <= int(value) < size:
            raise ValueError(f"`{name}` must be a position from 0 to {size - 1}; got {value!r}")
    row = int(np.ravel_multi_index((chain, draw), plant.shape, mode="wrap"))
    return _system(plant, row, _signal_names(plant))


def apply(
    model: pm.Model,
    idata: Posterior,
    function: Callable[["control.StateSpace"], _Result],
    *,
    progressbar: bool = True,
) -> xr.Dataset:
    """Call a function on each draw of the plant.

    Parameters
    ----------
    model, idata
        A model with a time-invariant linear system, and its draws.
    function : callable
        Takes a `control.StateSpace`. Returns a number, an array, or a dict of them.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    xarray.Dataset
        Over (chain, draw, ...): a variable for each key, or one named ``value``. A complex
        result is split into ``<name>_real`` and ``<name>_imaginary``.
    """
    from rich.progress import track

    if not callable(function):
        raise TypeError(f"`function` must be callable; got {function!r}")
    plant = read_plant(model, idata)
    names = _signal_names(plant)
    results: list[dict[str, NDArray[np.number]]] = []
    for row in track(range(plant.size), "Draws", transient=True, disable=not progressbar):
        chain, draw = divmod(row, plant.shape[1])
        place = f"chain {chain}, draw {draw}"
        try:
            result = function(_system(plant, row, names))
        except Exception as error:
            error.add_note(f"`function` raised this at {place}")
            raise
        results.append(_arrays(result, place))
        if _shapes(results[-1]) != _shapes(results[0]):
            raise ValueError(
                f"`function` must return the same keys and shapes for every draw: it gave "
                f"{_shapes(results[0])} first and {_shapes(results[-1])} at {place}"
            )
    variables = {}
    for name in results[0]:
        values = np.stack([result[name] for result in results])
        dims = tuple(f"{name}_dim_{axis}" for axis in range(values.ndim - 1))
        if np.iscomplexobj(values):
            variables[f"{name}_real"] = (dims, values.real)
            variables[f"{name}_imaginary"] = (dims, values.imag)
        else:
            variables[name] = (dims, values)
    return plant.label(variables)


def _arrays(result: _Result, place: str) -> dict[str, NDArray[np.number]]:
    named = result if isinstance(result, Mapping) else {"value": result}
    arrays = {str(name): np.array(value) for name, value in named.items()}
    if slashed := [name for name in arrays if "/" in name]:
        raise ValueError(
            f"`function` gave the key {slashed[0]!r}, but NetCDF allows no / in a name"
        )
    if any(array.dtype.kind not in "biufc" for array in arrays.values()):
        raise TypeError(
            f"`function` must return a number, an array or a dict of them; at {place} it gave "
            f"{result!r}"
        )
    return arrays


def _shapes(arrays: dict[str, NDArray[np.number]]) -> dict[str, tuple[int, ...]]:
    return {name: array.shape for name, array in arrays.items()}


def _signal_names(plant: Plant) -> dict[str, list[str]]:
    """Name the signals that have text labels; python-control forbids a dot in a name."""
    labels = {f"{dim}s": plant.draws[dim].values.tolist() for dim in ("input", "output")}
    return {
        key: [name.replace(".", "_") for name in names]
        for key, names in labels.items()
        if all(isinstance(name, str) for name in names)
    }


def _system(plant: Plant, row: int, names: dict[str, list[str]]) -> "control.StateSpace":
    import control

    matrices = (matrix[row].copy() for matrix in (plant.A, plant.B, plant.C, plant.D))
    return control.ss(*matrices, plant.dt, **names)
