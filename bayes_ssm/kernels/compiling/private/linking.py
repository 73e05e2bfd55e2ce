"""Call a compiled kernel from a PyTensor graph by name, the way a program calls a shared library.

numba would otherwise copy the kernel into every model's function and optimise it again, which
takes many seconds. And since PyTensor's cache then holds only the name, it cannot hold old code.
"""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder as Builder
from llvmlite.ir import Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext as Target
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from .cache import publish
from .lanes import Typed, Values


class Address(int):
    """The address of a C function. It differs in each run, so cached code uses a name."""

    name: str

    def __new__(cls, name: str, address: int) -> "Address":
        self = super().__new__(cls, address)
        # Two functions may share a name, as when a notebook's cell is run again.
        known = _addresses.setdefault(name, [])
        if address not in known:
            known.append(address)
        self.name = f"bayes_ssm_{sha256(name.encode()).hexdigest()[:16]}_{known.index(address)}"
        llvmlite.binding.add_symbol(self.name, address)
        return self

    def __repr__(self) -> str:
        return self.name


_addresses: dict[str, list[int]] = {}
_c_functions: list[CFunc] = []  # kept alive, since kernels hold only their addresses


def c_function(function: Callable[..., None], arguments: tuple[types.Type, ...]) -> int:
    """Compile a function of integers and pointers to floats, and return its address."""
    compiled = numba.cfunc(types.void(*arguments), error_model="numpy")(function)
    _c_functions.append(compiled)
    return compiled.address


@intrinsic
def call_address(typing: Context, address: types.Integer, arguments: types.BaseTuple) -> Typed:
    """Call the function that `c_function` gave this address, with a pointer for each array."""

    def emit(context: Target, builder: Builder, signature: Signature, values: Values) -> Value:
        items = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        for i, kind in enumerate(arguments):
            if isinstance(kind, types.Array):
                items[i] = context.make_array(kind)(context, builder, items[i]).data
        function = ir.FunctionType(ir.VoidType(), [item.type for item in items])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), items)
        return context.get_dummy_value()

    return types.none(address, arguments), emit


def _constant(context: Target, builder: Builder, value: int) -> Value:
    if not isinstance(value, Address):
        return context.get_constant(types.int64, value)
    kind = ir.FunctionType(ir.VoidType(), [])
    function = cgutils.get_or_insert_function(builder.module, kind, value.name)
    return builder.ptrtoint(function, ir.IntType(64))


def _contiguous(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array)


def link(
    kernel: Dispatcher, arrays: tuple[types.Array, ...], constants: tuple[int, ...]
) -> tuple[Callable[..., object], str]:
    """Return a numba intrinsic for ``kernel(*inputs, *constants)``, and its cache key.

    The intrinsic takes the tuple of inputs, in any layout. ``arrays`` are their contiguous types.
    """
    argument_types = (*arrays, *(types.int64 for _ in constants))
    symbol = f"{kernel.__module__}.{kernel.py_func.__name__}".replace(".", "_")
    compiled = publish(symbol, kernel, argument_types)
    result_type = compiled.signature.return_type

    def emit(context: Target, builder: Builder, signature: Signature, arguments: Values) -> Value:
        values, copies = cgutils.unpack_tuple(builder, arguments[0]), []
        for i, given in enumerate(signature.args[0]):
            if given.layout != "C":
                wanted = arrays[i](given)
                values[i] = context.compile_internal(builder, _contiguous, wanted, [values[i]])
                copies.append(i)
        values += [_constant(context, builder, constant) for constant in constants]
        convention = context.call_conv
        function_type = convention.get_function_type(result_type, argument_types)
        function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        status, result = convention.call_function(
            builder, function, result_type, argument_types, values
        )
        for i in copies:
            context.nrt.decref(builder, arrays[i], values[i])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    @intrinsic
    def call(typing: Context, inputs: types.BaseTuple) -> Typed:
        return result_type(inputs), emit

    interface = f"{symbol} {compiled.signature} {constants}".encode()
    return call, sha256(interface + Path(__file__).read_bytes()).hexdigest()
