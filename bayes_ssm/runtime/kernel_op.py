"""PyTensor Ops that run a numba kernel: natively under numba, else through Python."""

import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Op, Variable
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)
from pytensor.tensor.rewriting.basic import register_specialize

from bayes_ssm.kernels.compiling import link

type Shape = tuple[Variable | int, ...]

# With numba switched off, PyTensor's default linker fails on every graph.
if numba.config.DISABLE_JIT and pytensor.config.linker == "auto":
    pytensor.config.linker = "vm"


class KernelOp(Op):
    """An Op for a kernel from arrays, of one dimension or more, to a tuple of new arrays."""

    __props__: tuple[str, ...] = ()
    kernel: ClassVar[Callable[..., Any]]

    @property
    def constants(self) -> tuple[int, ...]:
        """The integers that follow the arrays in the kernel's arguments."""
        return ()

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        """Return the types of the kernel's results."""
        raise NotImplementedError

    def make_node(self, *inputs: Variable | ArrayLike) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        tensors = [x.astype("float64") if x.dtype == "float32" else x for x in tensors]
        return Apply(self, tensors, [kind() for kind in self.output_types(tensors)])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[np.ndarray]]
    ) -> None:
        # Any other layout would compile the kernel again.
        arrays = [np.require(array, requirements=["C", "W"]) for array in inputs]
        for cell, result in zip(
            storage, type(self).kernel(*arrays, *map(int, self.constants)), strict=True
        ):
            cell[0] = result


class LogDensityOp(KernelOp):
    """An Op whose kernel returns a log-density, of shape (1,), and then its derivatives.

    The first ``differentiable`` inputs have one each. Bit i of ``wanted`` asks for input i's; the
    others must not be used, and have no rows if the kernel ``skips_unwanted``.
    """

    __props__: tuple[str, ...] = ("wanted",)
    differentiable: ClassVar[int]
    skips_unwanted: ClassVar[bool] = False

    def __init__(self, wanted: int = 0) -> None:
        self.wanted = wanted

    def wanting(self, wanted: int) -> "LogDensityOp":
        """Return the same Op for other derivatives."""
        return type(self)(**self._props_dict() | {"wanted": wanted})

    @property
    def constants(self) -> tuple[int, ...]:
        return (self.wanted,)

    def _shapes[T](self, shapes: Sequence[tuple[T, ...]]) -> list[tuple[T | int, ...]]:
        """Return the shapes of the kernel's results, from those of its arrays."""
        results: list[tuple[T | int, ...]] = [(1,)]
        for i, shape in enumerate(shapes[: self.differentiable]):
            is_empty = self.skips_unwanted and not self.wanted & 1 << i
            results.append((0, *shape[1:]) if is_empty else shape)
        return results

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.TensorType("float64", x) for x in self._shapes([x.type.shape for x in inputs])]

    def infer_shape(self, node: Apply, shapes: Sequence[Shape]) -> list[Shape]:
        return self._shapes(shapes)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < self.differentiable] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        free = inputs[: self.differentiable]
        rest = [disconnected_type() for _ in inputs[self.differentiable :]]
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            reason = "second derivatives of a compiled likelihood are not available"
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(free)] + rest
        _, *derivatives = self.wanting((1 << len(free)) - 1)(*inputs)
        return [cotangents[0][0] * derivative for derivative in derivatives] + rest

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return self.wanted == 0


@register_specialize
@node_rewriter([LogDensityOp])
def share_one_pass(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """Get the value and just the derivatives that the graph uses from a single call."""
    shared = next((x for x in node.inputs if not isinstance(x, Constant)), node.inputs[0])
    twins = {
        client: None
        for client, _ in fgraph.clients[shared]
        if type(client.op) is type(node.op)
        and client.inputs == node.inputs
        and client.op.wanting(0) == node.op.wanting(0)
    }
    used = [(i, out) for twin in twins for i, out in enumerate(twin.outputs) if fgraph.clients[out]]
    wanted = sum({1 << (i - 1) for i, _ in used if i})
    if len(twins) == 1 and wanted == node.op.wanted:
        return None
    outputs = node.op.wanting(wanted)(*node.inputs)
    return {old: outputs[i] for i, old in used}


@node_rewriter([KernelOp])
def _load_jax_ops(fgraph: FunctionGraph, node: Apply) -> None:
    """Change nothing, but tell JAX of our Ops now that it is wanted: it is slow to import."""
    import_module("bayes_ssm.runtime.jax_ops")


optdb.register("load_jax_ops", in2out(_load_jax_ops), "jax", position=100)


@register_funcify_and_cache_key(KernelOp)
def _for_numba(
    op: KernelOp, node: Apply, **kwargs: object
) -> tuple[Callable[..., Any], str | None]:
    arrays = tuple(
        numba.types.Array(numba.from_dtype(np.dtype(x.dtype)), x.ndim, "C") for x in node.inputs
    )
    linked = link(type(op).kernel, arrays, op.constants)
    if linked is None:
        with warnings.catch_warnings():  # the fall-back has given its own notice
            warnings.filterwarnings("ignore", "Numba will use object mode")
            return generate_fallback_impl(op, node), None
    call, key = linked

    @numba_njit
    def run_kernel(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return call(inputs)

    @numba_njit
    def run_for_one_output(*inputs: np.ndarray) -> np.ndarray:
        return call(inputs)[0]

    return run_kernel if len(node.outputs) > 1 else run_for_one_output, key
