"""Run a function in Python with the arithmetic of compiled code, for NUMBA_DISABLE_JIT=1.

Compiled code gives inf or NaN, in silence, for 1 / 0, log(-1) or an overflow, and the kernels count
on that. Python's floats and `math` raise, and NumPy warns. So a function runs here on NumPy's
floats, with NumPy's functions in place of those of `math`, and with the warnings off.
"""

import math
from collections.abc import Callable
from functools import cache, wraps
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

_SAME_IN_NUMPY = (
    *("acos", "asin", "atan", "atan2", "atanh", "copysign", "cos", "cosh", "exp", "expm1"),
    *("hypot", "log", "log10", "log1p", "log2", "pow", "sin", "sinh", "sqrt", "tan", "tanh"),
)
_QUIET_MATH = SimpleNamespace(
    **vars(math)
    | {name: getattr(np, name) for name in _SAME_IN_NUMPY}
    | {"erf": special.erf, "erfc": special.erfc, "gamma": special.gamma, "lgamma": special.gammaln}
)


def _quiet(value: object) -> object:
    """Return NumPy's stand-in for `math`, for a float, or for the floats in a tuple."""
    if value is math:
        return _QUIET_MATH
    if type(value) is float:
        return np.float64(value)
    if type(value) is tuple:
        return tuple(map(_quiet, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):  # a named tuple
        return value._make(map(_quiet, value))
    return value


def interpret(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of a function that gives inf and NaN where compiled code does."""

    @cache
    def copy() -> FunctionType:
        # As in numba, the globals are read at the first call, when all of them are defined.
        names = {name: _quiet(value) for name, value in function.__globals__.items()}
        constants = tuple(map(_quiet, function.__code__.co_consts))
        code = function.__code__.replace(co_consts=constants)
        return FunctionType(code, names, None, function.__defaults__, function.__closure__)

    @wraps(function)
    def run(*arguments: object, **keywords: object) -> object:
        with np.errstate(all="ignore"):
            return copy()(*map(_quiet, arguments), **keywords)

    return run
