"""The decorators that compile kernels. Use them on functions at the top level of a module."""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import event
from numba.core.compiler import Compiler, CompileResult, StateDict
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.types.misc import unliteral
from numba.core.untyped_passes import GenericRewrites

from .cache import KernelCache


@register_pass(mutates_CFG=False, analysis_only=False)
class _Squares(FunctionPass):
    """Turn ``x**2`` into ``x * x``. numba makes a power a loop, and counts on its unrolling."""

    _name = "bayes_ssm_squares"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: StateDict) -> bool:
        for block in state.func_ir.blocks.values():
            for power in block.find_exprs("binop"):
                if power.fn is operator.pow and repr(power.static_rhs) == "2":
                    power.fn, power.rhs = operator.mul, power.lhs
                    power.static_rhs = power.static_lhs
        return True


class _Pipeline(Compiler):
    """Optimise once and unroll no loop: ours are short, so it slows them and the compiler."""

    def define_pipelines(self) -> list[PassManager]:
        [passes] = super().define_pipelines()
        passes.add_pass_after(_Squares, GenericRewrites)
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Callable[..., Any]) -> CompileResult:
        codegen = self.state.targetctx.codegen()
        self.state.library = library = codegen.create_library(function.__qualname__)
        library.enable_object_caching()

        def optimise() -> None:
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            options.loop_unrolling = options.loop_interleaving = False
            options.loop_vectorization = True
            builder = llvm.create_pass_builder(codegen._tm, options)
            passes = builder.getModulePassManager()
            passes.add_refprune_pass()
            passes.run(library._final_module, builder)

        library._optimize_final_module = optimise
        return super().compile_extra(function)


def _compile[F: Callable[..., Any]](function: F, **options: bool) -> F:
    dispatcher = numba.njit(
        function,
        pipeline_class=_Pipeline,
        error_model="numpy",
        fastmath={"contract"},
        no_cfunc_wrapper=True,
        **options,
    )
    dispatcher._cache = KernelCache(function, inlined=options.get("forceinline", False))
    # numba would compile the function again for each constant that a caller passes.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return dispatcher


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that Python or another kernel calls. It releases the GIL."""
    return _compile(function, nogil=True, _nrt=True, forceinline=False)


def routine[F: Callable[..., Any]](function: F) -> F:
    """Compile a function for kernels alone. Calling it from Python would crash."""
    return _compile(function, _nrt=True, no_cpython_wrapper=True, forceinline=False)


def inner[F: Callable[..., Any]](function: F) -> F:
    """Compile a routine that neither allocates nor returns an array.

    It does no reference counting, which would otherwise cost more than a small filter step.
    """
    return _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=False)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile an inner routine into each of its callers, for the hottest loops."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


def inline_uncached[F: Callable[..., Any]](function: F) -> F:
    """Compile a closure, or a user's function, into each of its callers. It must not allocate."""
    return numba.njit(
        function, error_model="numpy", no_cpython_wrapper=True, forceinline=True, _nrt=False
    )


def on_compile(notify: Callable[[str], None]) -> None:
    """Call ``notify`` with the module of each function that numba starts to compile."""

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            notify(started.data["dispatcher"].py_func.__module__ or "")

        def on_end(self, ended: event.Event) -> None:
            pass

    event.register("numba:compile", Listener())
