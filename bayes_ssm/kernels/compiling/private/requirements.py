"""What this folder needs of numba and llvmlite, beyond the names that it imports.

Setting an attribute that numba no longer reads would fail in silence, and reading one that has gone
would fail in mid-run. So each is looked for beforehand, on objects that cost no compiling.
"""

import inspect
from collections.abc import Callable

import llvmlite.binding as llvm
import numba
from numba.core.caching import FunctionCache
from numba.core.callconv import CPUCallConv
from numba.core.compiler import Compiler, CompileResult


def _require(owner: object, *names: str) -> None:
    for name in names:
        getattr(owner, name)


def _require_arguments(method: Callable[..., object], count: int) -> None:
    """Check a method that we override or call. ``count`` leaves out ``self``."""
    if len(inspect.signature(method).parameters.keys() - {"self"}) != count:
        raise TypeError(f"{method.__qualname__} takes other arguments")


def check_requirements() -> None:
    """Raise if a private part is missing or takes other arguments."""
    dispatcher = numba.njit(lambda: None)
    _require(dispatcher, "_cache", "overloads", "py_func")
    _require(dispatcher.targetdescr.options, "_nrt", "forceinline")
    _require(dispatcher.targetdescr.options, "no_cpython_wrapper", "no_cfunc_wrapper")
    _require_arguments(dispatcher.get_call_template, 2)
    _require_arguments(Compiler.compile_extra, 1)
    _require_arguments(Compiler.define_pipelines, 0)
    _require(CompileResult, "fndesc", "library", "signature", "codegen")

    _require_arguments(FunctionCache._load_overload, 2)
    _require_arguments(FunctionCache._save_overload, 2)
    _require(FunctionCache._impl_class, "filename_base", "locator")
    _require(FunctionCache._impl_class, "check_cachable", "reduce", "rebuild")

    # Ask the class: the shared context would remember these, and pass them on to all its copies.
    _require(type(dispatcher.targetctx), "compile_internal", "make_array", "nrt", "call_conv")
    _require(CPUCallConv, "get_function_type", "call_function", "return_status_propagate")
    codegen = dispatcher.targetctx.codegen()
    _require(codegen, "_tm", "_create_empty_module", "magic_tuple")
    library = codegen.create_library("requirements")
    _require(library, "_final_module", "enable_object_caching", "get_pointer_to_function")
    _require_arguments(library._optimize_final_module, 0)
    _require_arguments(library._get_module_for_linking, 0)

    _require(llvm, "add_symbol", "create_pass_builder")
    _require(llvm.ModulePassManager, "add_refprune_pass")
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    _require(options, "loop_unrolling", "loop_interleaving", "loop_vectorization")
