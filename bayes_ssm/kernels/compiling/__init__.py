"""The decorators that compile kernels. Only this folder uses private parts of numba and LLVM."""

from .decorators import inline, inner, kernel, routine

__all__ = ["inline", "inner", "kernel", "routine"]
