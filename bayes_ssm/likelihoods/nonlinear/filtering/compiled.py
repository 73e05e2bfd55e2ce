"""Turn a model's functions of one particle into compiled loops over all of them."""

from collections import namedtuple
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numpy.random import Generator
from numpy.typing import ArrayLike

from bayes_ssm.kernels import compiling
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import is_jitted, overload, to_fixed_tuple
from bayes_ssm.runtime.digest import digest

from .model import Model

type Function = Callable[..., Any]
type Values = tuple[float | Array, ...]
type Parameters = tuple[Array, Values]  # those that each particle learns, and the fixed ones


def jit(function: Function | None, boundscheck: bool = False) -> Any:
    """Compile a function on its first call, unless it is compiled already or absent."""
    if function is None or is_jitted(function):
        return function
    return compiling.jit(function, boundscheck)


def jit_checked(function: Function | None) -> Any:
    """Compile a user's function. It checks indices, since a covariate may be too short."""
    return _compiled(function, digest(function))


@lru_cache(maxsize=512)
def _compiled(function: Function | None, key: str) -> Any:
    """numba freezes the globals that a function reads, so ``key`` holds their values."""
    return jit(function, boundscheck=True)


def put(rows: Array, i: int, value: ArrayLike) -> None:
    """Store a number, a tuple or an array in row ``i``. Compiled code uses the overload below."""
    if np.size(value) != rows.shape[1]:
        raise ValueError("a function returned a vector of another length than at first")
    rows[i] = value


@overload(put)
def _put(rows: types.Array, i: types.Integer, value: types.Type) -> Function:
    def put_number(rows: types.Array, i: types.Integer, value: types.Type) -> None:
        rows[i, 0] = value

    def put_vector(rows: types.Array, i: types.Integer, value: types.Type) -> None:
        if len(value) != rows.shape[1]:
            raise ValueError("a function returned a vector of another length than at first")
        for j in range(len(value)):
            rows[i, j] = value[j]

    return put_number if isinstance(value, types.Number | types.Boolean) else put_vector


@numba.njit(inline="always")
def _number(rows: Array, i: int) -> float:
    return rows[i, 0]


@numba.njit(inline="always")
def _row(rows: Array, i: int) -> Array:
    return rows[i]


@cache
def parameter_type(names: tuple[str, ...]) -> Any:
    """Return the one named tuple for these names, so that compiled code is reused."""
    try:
        return namedtuple("Parameters", names)
    except ValueError as error:
        raise ValueError(f"parameters must have distinct Python names: {error}") from None


def read_parameters(parameters: Mapping[str, ArrayLike] | None) -> Values:
    """Return the values as floats and float arrays. A last 0.0 keeps the tuple from being empty."""
    values: list[float | Array] = []
    for name, value in (parameters or {}).items():
        try:
            array = np.array(value, dtype=float, order="C")
        except (TypeError, ValueError):
            raise ValueError(f"parameters[{name!r}] must be a number or an array") from None
        if not array.ndim and np.isnan(array):
            raise ValueError(f"parameters[{name!r}] must be a number, not {value!s}")
        values.append(array if array.ndim else float(array))
    return (*values, 0.0)


class Loops(NamedTuple):
    """Each takes the particles (count, state), and ``p = (learned, fixed)`` last.

    ``learned`` has a row of parameters for each particle, and may have no columns.
    """

    parameters: Function  # (p, i) -> the named tuple of particle i
    state: Function  # (particles, i) -> its state, as the model's functions take it
    first: Function  # (rng, p) -> one state, as the model returns it
    initial: Function  # (out, rng, p)
    transition: Function  # (out, rng, particles, t, p)
    observation: Function  # (out, y, particles, t, p), where y is a row
    predictive: Function  # the same
    conditional: Function  # (out, rng, y, particles, t, p)
    initial_density: Function  # (out, particles, p)
    transition_density: Function  # (out, targets, particles, t, p), for out (target, particle)
    emit: Function  # (out, rng, particles, t, p)
    one_density: Function  # the model's own transition_density


def functions_of(model: Model) -> tuple[Function, ...]:
    """Return the model's functions for `loops`, with the present values of their globals."""
    return tuple(jit_checked(getattr(model, name)) for name in Loops._fields[3:-1])


@lru_cache(maxsize=64)
def loops(
    functions: tuple[Function, ...],
    learned: tuple[str, ...],
    fixed: tuple[str, ...],
    vector_x: bool,
    vector_y: bool,
) -> Loops:
    """Return the loops for parameters of these names. Each is compiled when first called."""
    kind, count = parameter_type((*learned, *fixed, "end_")), len(learned)
    x_of, y_of = (_row if vector else _number for vector in (vector_x, vector_y))
    start, move, observe, predict, condition, start_density, move_density, draw = functions

    def shared(p: Parameters, i: int) -> Values:
        return kind(*p[1])

    def own(p: Parameters, i: int) -> Values:
        return kind(*(*to_fixed_tuple(p[0][i], count), *p[1]))

    of = jit(own if count else shared)

    def first(rng: Generator, p: Parameters) -> ArrayLike:
        return start(rng, of(p, 0))

    def initial(out: Array, rng: Generator, p: Parameters) -> None:
        for i in range(len(out)):
            put(out, i, start(rng, of(p, i)))

    def drawing(function: Function) -> Function:
        def loop(out: Array, rng: Generator, particles: Array, t: int, p: Parameters) -> None:
            for i in range(len(out)):
                put(out, i, function(rng, x_of(particles, i), t, of(p, i)))

        return loop

    def weighing(function: Function) -> Function:
        def loop(out: Array, y: Array, particles: Array, t: int, p: Parameters) -> None:
            value = y_of(y.reshape(1, -1), 0)
            for i in range(len(out)):
                out[i] = function(value, x_of(particles, i), t, of(p, i))

        return loop

    def conditional(
        out: Array, rng: Generator, y: Array, particles: Array, t: int, p: Parameters
    ) -> None:
        value = y_of(y.reshape(1, -1), 0)
        for i in range(len(out)):
            put(out, i, condition(rng, value, x_of(particles, i), t, of(p, i)))

    def initial_density(out: Array, particles: Array, p: Parameters) -> None:
        for i in range(len(out)):
            out[i] = start_density(x_of(particles, i), of(p, i))

    def transition_density(
        out: Array, targets: Array, particles: Array, t: int, p: Parameters
    ) -> None:
        for j in range(len(targets)):
            for i in range(len(particles)):
                out[j, i] = move_density(x_of(targets, j), x_of(particles, i), t, of(p, i))

    return Loops(
        parameters=of,
        state=x_of,
        first=jit(first),
        initial=jit(initial),
        transition=jit(drawing(move)),
        observation=jit(weighing(observe)),
        predictive=jit(weighing(predict)),
        conditional=jit(conditional),
        initial_density=jit(initial_density),
        transition_density=jit(transition_density),
        emit=jit(drawing(draw)),
        one_density=move_density,
    )
