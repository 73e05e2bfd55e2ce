"""A disk cache for kernels that cannot go stale, and that compiles each function only once.

numba checks a cached function against its own file only, so an edit to a callee elsewhere would
leave old machine code in use. Here the key covers every kernel file that a file imports.

numba also copies each callee into each caller and optimises it again, at every level of nesting.
Here a large callee is left as a symbol, as in a C program, and is loaded before its callers.
"""

import os
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from uuid import uuid4

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

type Arguments = tuple[types.Type, ...]

# The module and the names of `from module import names`, or the names of `import names`.
_IMPORT = re.compile(r"^\s*(?:from\s+([\w.]+)\s+)?import\s+(\([^)]*\)|.*)", re.MULTILINE)

# LLVM would not inline a function of more instructions than this anyway.
_SMALL = 300

# For each symbol that callers refer to: the module, name and argument types of its function.
_separate: dict[str, tuple[str, str, Arguments]] = {}


@cache
def _source(path: Path) -> str:
    return path.read_text(encoding="utf-8")


@cache
def _imported_files(path: Path, root: Path) -> set[Path]:
    """Return the files of the package at ``root`` that a file imports, in any form."""
    places = []
    for module, names in _IMPORT.findall(_source(path)):
        dots = len(module) - len(module.lstrip("."))
        folder = path.parents[dots - 1] if dots else root.parent
        place = folder.joinpath(*module.split("."))
        places.append(place)
        for name in re.findall(r"[\w.]+", names):  # each may be a module too
            places.append(place.joinpath(*name.split(".")))
    inside = [place for place in places if place.is_relative_to(root)]
    files = [file for x in inside for file in (x.with_suffix(".py"), x / "__init__.py")]
    return {file for file in files if file.is_file()}


@cache
def source_digest(path: Path, root: Path) -> str:
    """Hash a file together with those that it imports from its package, directly or not."""
    reached, pending = set(), [path]
    while pending:
        if (file := pending.pop()) not in reached:
            reached.add(file)
            pending.extend(_imported_files(file, root))
    return sha256("".join(_source(file) for file in sorted(reached)).encode()).hexdigest()


def publish(symbol: str, dispatcher: Dispatcher, arguments: Arguments) -> CompileResult:
    """Compile or load a function, let machine code call it as ``symbol``, and return it."""
    dispatcher.compile(arguments)
    compiled = dispatcher.overloads[arguments]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvm.add_symbol(symbol, address)
    return compiled


class KernelCache(FunctionCache):
    """One file for each compiled signature, so that processes can fill the cache side by side."""

    def __init__(self, function: Callable[..., object], *, inlined: bool) -> None:
        super().__init__(function)
        self._function, self._inlined = function, inlined
        # Read now: after an upgrade in mid-run, the files would hold other code than is compiled.
        path = Path(function.__code__.co_filename)
        root = path.parents[max(function.__module__.count(".") - 1, 0)]
        self._digest = source_digest(path, root)[:16]

    def _path(self, signature: Arguments, codegen: Codegen) -> Path:
        key = repr((signature, codegen.magic_tuple(), numba.__version__))
        name = f"{self._impl.filename_base}.{self._digest}.{sha256(key.encode()).hexdigest()[:16]}"
        return Path(self.cache_path, f"{name}.nbc")

    def _load_overload(self, signature: Arguments, context: BaseContext) -> CompileResult | None:
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
            callees, small, payload = pickle.loads(stored)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        for symbol, (module, name, arguments) in callees.items():
            publish(symbol, getattr(import_module(module), name), arguments)
        _separate.update(callees)
        compiled = self._impl.rebuild(context, payload)
        if not small:
            self._keep_separate(compiled)
        return compiled

    def _save_overload(self, signature: Arguments, compiled: CompileResult) -> None:
        if not self._impl.check_cachable(compiled):
            return
        module = compiled.library._final_module
        declared = {function.name for function in module.functions if function.is_declaration}
        callees = {symbol: _separate[symbol] for symbol in declared & _separate.keys()}
        blocks = module.get_function(compiled.fndesc.llvm_func_name).blocks
        small = self._inlined or sum(1 for block in blocks for _ in block.instructions) <= _SMALL
        stored = dumps((callees, small, self._impl.reduce(compiled)))
        with suppress(OSError):  # a full disk only costs the next run its time
            self._write(self._path(signature, compiled.codegen), stored)
        if not small:
            self._keep_separate(compiled)

    def _write(self, path: Path, stored: bytes) -> None:
        self._impl.locator.ensure_cache_path()
        for other in path.parent.glob(f"{self._impl.filename_base}.*.nbc"):
            if self._digest not in other.name:
                other.unlink(missing_ok=True)
        partial = path.with_suffix(f".{uuid4().hex}")
        partial.write_bytes(stored)
        os.replace(partial, path)

    def _keep_separate(self, compiled: CompileResult) -> None:
        function, library = self._function, compiled.library
        arguments = tuple(compiled.signature.args)
        _separate[compiled.fndesc.llvm_func_name] = (
            function.__module__,
            function.__name__,
            arguments,
        )
        nothing = llvm.parse_assembly(str(compiled.codegen._create_empty_module("separate")))
        library._get_module_for_linking = lambda: nothing
