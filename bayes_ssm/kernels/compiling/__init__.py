"""How kernels are compiled. Only this folder uses the insides of numba and LLVM.

`private` is the fast way and `plain` the fall-back. They offer the same names, and `choice` picks
one for the process. docs/compiling.md says why each part is there.
"""

from typing import TYPE_CHECKING

from numba.extending import is_jitted, overload, register_jitable

from .choice import USES_PRIVATE_PARTS
from .plain import jit

if TYPE_CHECKING or not USES_PRIVATE_PARTS:
    from .plain import (
        c_function,
        call_address,
        inline,
        inline_uncached,
        inner,
        kernel,
        link,
        named_address,
        on_compile,
        routine,
        to_fixed_tuple,
    )
else:
    from .private import (
        c_function,
        call_address,
        inline,
        inline_uncached,
        inner,
        kernel,
        link,
        named_address,
        on_compile,
        routine,
        to_fixed_tuple,
    )

__all__ = [
    "c_function",
    "call_address",
    "inline",
    "inline_uncached",
    "inner",
    "is_jitted",
    "jit",
    "kernel",
    "link",
    "named_address",
    "on_compile",
    "overload",
    "register_jitable",
    "routine",
    "to_fixed_tuple",
]
