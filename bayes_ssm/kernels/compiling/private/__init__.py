"""The fast way to compile, by private parts of numba and LLVM. `plain` has the same names."""

from numba.np.unsafe.ndarray import to_fixed_tuple

from .decorators import inline, inline_uncached, inner, kernel, on_compile, routine
from .linking import Address as named_address
from .linking import c_function, call_address, link

__all__ = [
    "c_function",
    "call_address",
    "inline",
    "inline_uncached",
    "inner",
    "kernel",
    "link",
    "named_address",
    "on_compile",
    "routine",
    "to_fixed_tuple",
]
