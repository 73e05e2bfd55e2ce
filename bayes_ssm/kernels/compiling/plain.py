"""The fall-back for each name in `private`: by numba's documented interface, or in Python.

Nothing is cached on disk, since numba's own cache would miss an edit to a callee in another file.
"""

import ctypes
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba import types
from numba.extending import overload

from bayes_ssm.kernels.arrays import Array

from .interpreted import interpret

# What `call_address` calls for each address.
_functions: dict[int, Callable[..., None]] = {}


def jit(function: Callable[..., Any], boundscheck: bool = False) -> Callable[..., Any]:
    """Compile a function on its first call. It releases the GIL, and 1 / 0 is inf."""
    if numba.config.DISABLE_JIT:
        return interpret(function)
    return numba.njit(function, nogil=True, error_model="numpy", boundscheck=boundscheck)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a kernel. The fall-back treats every kind of function alike."""
    return cast(F, jit(function))


routine = inner = inline = inline_uncached = kernel


def on_compile(notify: Callable[[str], None]) -> None:
    """Do nothing: the notice of the fall-back has already said that kernels will be compiled."""


def link(
    kernel: Callable[..., Any], arrays: tuple[types.Array, ...], constants: tuple[int, ...]
) -> tuple[Callable[..., Any], str] | None:
    """Return None: a kernel has no symbol here, so a graph must call it through Python."""
    return None


def named_address(name: str, address: int) -> int:
    """Return the address as it is. No cached code refers to it, so it needs no name."""
    return address


def c_function(function: Callable[..., None], arguments: tuple[types.Type, ...]) -> int:
    """Compile a function of integers and pointers to floats, and return an address for it."""
    if numba.config.DISABLE_JIT:
        _functions[id(function)] = function
        return id(function)
    compiled = numba.cfunc(types.void(*arguments), error_model="numpy")(function)
    _functions[compiled.address] = lambda *items: compiled.ctypes(*items)  # keeps the code alive
    return compiled.address


def _call_from_python(address: int, arguments: tuple[int | Array, ...]) -> None:
    pointer = ctypes.POINTER(ctypes.c_double)
    items = [x.ctypes.data_as(pointer) if isinstance(x, np.ndarray) else x for x in arguments]
    _functions[address](*items)


@numba.njit
def call_address(address: int, arguments: tuple[int | Array, ...]) -> None:
    """Call the function that `c_function` gave this address, with a pointer for each array."""
    with numba.objmode():
        _call_from_python(address, arguments)


def to_fixed_tuple(array: Array, length: int) -> tuple[float, ...]:
    """Return the first entries of a vector. In compiled code ``length`` must be a constant."""
    return tuple(array[:length])


@overload(to_fixed_tuple, prefer_literal=True)
def _to_fixed_tuple(array: types.Array, length: types.Integer) -> Callable[..., Any] | None:
    if not isinstance(length, types.IntegerLiteral):
        return None
    last = length.literal_value - 1

    # numba wants these to be annotated as the function around them is.
    def empty(array: types.Array, length: types.Integer) -> tuple[()]:
        return ()

    def one_more(array: types.Array, length: types.Integer) -> tuple[float, ...]:
        return (*to_fixed_tuple(array, last), array[last])

    return empty if last < 0 else one_more
