"""Our Ops under JAX, for numpyro and blackjax: each calls back to its kernel on the host.

This module imports JAX, so it is loaded only when a graph is compiled for JAX.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
import pytensor
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.jax.dispatch import jax_funcify

from .kernel_op import KernelOp, LogDensityOp

type Arrays = Sequence[jax.Array]


def _on_host(op: Op, node: Apply, inputs: Arrays) -> list[jax.Array]:
    """Return the outputs of an Op, which JAX must know the shapes of beforehand."""

    def run(*arrays: jax.Array | np.ndarray) -> list[np.ndarray]:
        cells: list[list[np.ndarray | None]] = [[None] for _ in node.outputs]
        op.perform(node, [np.asarray(array) for array in arrays], cells)
        return [np.asarray(cell[0]) for cell in cells]

    shapes = [output.type.shape for output in node.outputs]
    if hasattr(op, "infer_shape"):
        shapes = op.infer_shape(node, [np.shape(x) for x in inputs])
    if any(None in shape for shape in shapes):
        raise NotImplementedError(f"{op} cannot run under JAX: compile this with PyMC's default")
    results = [jax.ShapeDtypeStruct(s, x.dtype) for s, x in zip(shapes, node.outputs, strict=True)]
    return jax.pure_callback(run, results, *inputs, vmap_method="sequential")


def _with_gradient(op: Op, node: Apply) -> Callable[..., Arrays]:
    """Give JAX the Op's own rule for its derivatives, which is a graph too."""
    inputs = [x.type() for x in node.inputs]
    outputs = op.make_node(*inputs).outputs
    cotangent = outputs[0].type()  # the other outputs are derivatives themselves
    unused = [DisconnectedType()() for _ in outputs[1:]]
    slopes = op.pullback(inputs, outputs, [cotangent, *unused])
    free = [i for i, x in enumerate(slopes) if not isinstance(x.type, DisconnectedType)]
    graph = pytensor.graph.FunctionGraph([cotangent, *inputs], [slopes[i] for i in free])
    pull = None

    @jax.custom_vjp
    def call(*arrays: jax.Array) -> Arrays:
        return _on_host(op, node, arrays)

    def forward(*arrays: jax.Array) -> tuple[Arrays, Arrays]:
        return call(*arrays), arrays

    def backward(arrays: Arrays, cotangents: Arrays) -> tuple[jax.Array | None, ...]:
        nonlocal pull
        pull = pull or jax_funcify(graph)  # not sooner, since it holds an Op of this kind
        found = dict(zip(free, pull(cotangents[0], *arrays), strict=True))
        return tuple(found.get(i) for i in range(len(arrays)))

    call.defvjp(forward, backward)
    return call


@jax_funcify.register(KernelOp)
def _kernel(op: KernelOp, node: Apply, **_: object) -> Callable[..., Arrays | jax.Array]:
    has_gradient = type(op).pullback is not Op.pullback
    call = _with_gradient(op, node) if has_gradient else lambda *x: _on_host(op, node, x)
    return call if len(node.outputs) > 1 else lambda *x: call(*x)[0]


@jax_funcify.register(LogDensityOp)
def _log_density(op: LogDensityOp, node: Apply, **_: object) -> Callable[..., Arrays]:
    """One pass gives the value, and the derivatives by just the inputs that JAX has perturbed."""

    @jax.custom_jvp
    def call(*arrays: jax.Array) -> Arrays:
        return _on_host(op, node, arrays)

    def with_tangents(arrays: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        if op.wanted:
            raise NotImplementedError(
                "second derivatives of a compiled likelihood are not available"
            )
        zero = jax.custom_derivatives.SymbolicZero
        moved = [i for i in range(op.differentiable) if not isinstance(tangents[i], zero)]
        twin = op.wanting(sum(1 << i for i in moved))
        value, *slopes = _on_host(twin, twin.make_node(*node.inputs), arrays)
        change = sum((slopes[i] * tangents[i]).sum() for i in moved) + jax.numpy.zeros(1)
        shapes = op.infer_shape(node, [np.shape(x) for x in arrays])
        rest = [jax.numpy.zeros(shape) for shape in shapes[1:]]
        return [value, *rest], [change, *rest]

    call.defjvp(with_tangents, symbolic_zeros=True)
    return call
