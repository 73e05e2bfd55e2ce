"""A key for everything that a graph or a function computes with, the same in every process."""

import dataclasses
import sys
from collections.abc import Mapping, Set
from functools import partial
from hashlib import sha256
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
import pandas as pd
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Op, Variable
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp
from pytensor.tensor.type import TensorType

# The functions of these packages change only with their version, and are known by name.
_LIBRARIES = ("bayes_ssm", "numba", "numpy", "pandas", "pymc", "pytensor", "scipy", "xarray")


def digest(*things: object) -> str:
    """Hash numbers, containers, graphs, and functions with the global values that they read."""
    writer = _Writer()
    writer.write(things)
    return writer.hash.hexdigest()


def _names_in(code: CodeType) -> list[str]:
    """Return the globals and the attributes that code may read, with those of its inner code."""
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, CodeType))
    return sorted(set(code.co_names).union(*inner))


def _is_of_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


class _Writer:
    def __init__(self) -> None:
        self.hash = sha256()
        self._open: list[object] = []  # what is being written, in case it holds itself
        self._places: dict[Variable, int] = {}

    def _text(self, *parts: object) -> None:
        self.hash.update(repr(parts).encode())

    def write(self, thing: object) -> None:
        if thing is None or isinstance(thing, str | bytes | int | float | complex | np.generic):
            self._text(thing)
        elif any(thing is other for other in self._open):
            self._text("again")
        else:
            self._open.append(thing)
            self._text(type(thing).__qualname__)
            self._write_parts(thing)
            self._open.pop()

    def _write_parts(self, thing: object) -> None:
        if isinstance(thing, np.ndarray) and thing.dtype != object:
            self._text(thing.dtype.str, thing.shape)
            self.hash.update(thing.tobytes())
        elif isinstance(thing, tuple | list | np.ndarray):
            self._text(np.shape(thing) if isinstance(thing, np.ndarray) else len(thing))
            for item in thing.flat if isinstance(thing, np.ndarray) else thing:
                self.write(item)
        elif isinstance(thing, Mapping):
            self.write(list(thing.items()))
        elif isinstance(thing, Set):
            self._text(sorted(map(digest, thing)))
        elif isinstance(thing, pd.Index):
            self._text(str(thing.dtype), thing.tolist())
        elif isinstance(thing, pd.Series | pd.DataFrame):
            self.write([thing.axes, thing.to_numpy()])
        elif isinstance(thing, Variable):
            self._write_graph(thing)
        elif isinstance(thing, ScalarOp) and not isinstance(thing, HasInnerGraph):
            self._text(str(thing))
        elif isinstance(thing, Op):
            self._write_op(thing)
        elif isinstance(thing, FunctionType):
            self._write_function(thing)
        elif isinstance(thing, MethodType):
            self.write([thing.__func__, thing.__self__])
        elif isinstance(thing, partial):
            self.write([thing.func, thing.args, thing.keywords])
        elif isinstance(thing, CodeType):
            self.write([thing.co_code, thing.co_consts, thing.co_names])
        elif hasattr(thing, "py_func"):  # compiled by numba
            self.write(thing.py_func)
        elif isinstance(thing, type | ModuleType | np.ufunc):
            self._text(thing.__name__)
        else:
            self._write_object(thing)

    def _write_object(self, thing: object) -> None:
        if not _is_of_library(type(thing).__module__):
            for kind in type(thing).__mro__:
                self.write([x for x in vars(kind).values() if isinstance(x, FunctionType)])
        if dataclasses.is_dataclass(thing):
            self.write([getattr(thing, field.name) for field in dataclasses.fields(thing)])
        elif isinstance(thing, pd.Timestamp | pd.Timedelta | TensorType):
            self._text(thing)
        elif hasattr(thing, "__dict__"):
            self.write(vars(thing))
        elif " at 0x" not in repr(thing):  # an address differs between processes
            self._text(thing)

    def _write_function(self, function: FunctionType) -> None:
        cells = []
        for cell in function.__closure__ or ():
            try:
                cells.append(cell.cell_contents)
            except ValueError:  # not assigned yet
                cells.append(None)
        self.write([cells, function.__defaults__, function.__kwdefaults__])
        if _is_of_library(function.__module__):
            self._text(function.__qualname__)
            return
        names = _names_in(function.__code__)
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        self.write([function.__code__, read])
        for module in (*read.values(), *cells):  # such as settings.SD
            if isinstance(module, ModuleType) and not _is_of_library(module.__name__):
                self.write({name: vars(module)[name] for name in names if name in vars(module)})

    def _write_op(self, op: Op) -> None:
        if hasattr(op, "__props__"):
            self.write([getattr(op, name) for name in op.__props__])
        elif not isinstance(op, HasInnerGraph):
            self.write({name: x for name, x in vars(op).items() if not name.startswith("_")})
        if isinstance(op, HasInnerGraph):
            self._text(digest(list(op.inner_inputs), list(op.inner_outputs)))
            self.write(getattr(op, "info", None))  # a scan's taps

    def _write_graph(self, output: Variable) -> None:
        for node in toposort([output], blockers=self._places):
            self.write(node.op)
            self._text([self._place(x) for x in node.inputs])
            for variable in node.outputs:
                self._places[variable] = len(self._places)
        self._text(self._place(output), output.name)

    def _place(self, variable: Variable) -> int:
        """Return a variable's number. One that has none yet is a root, and is written out."""
        if variable not in self._places:
            self._places[variable] = len(self._places)
            if isinstance(variable.type, TensorType):  # and so is no generator
                self.write(variable.type)
                if isinstance(variable, SharedVariable):
                    self.write(variable.get_value(borrow=True))
            if isinstance(variable, Constant):
                self.write(variable.data)
        return self._places[variable]
