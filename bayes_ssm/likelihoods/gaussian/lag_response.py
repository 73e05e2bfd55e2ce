"""The response of a process with lags and a dead time, as a PyTensor Op."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import applys_between

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.lag_response import DEAD_TIME, lag_response, sampled_process
from bayes_ssm.runtime.kernel_op import KernelOp
from bayes_ssm.runtime.memory import FEWER_DRAWS, require_memory


class LagResponse(KernelOp):
    """From (gain, a₁, a₂, dead time) and u to the output, and its derivatives."""

    __props__ = ("lags", "integrators")
    gufunc_signature = "(k),(t)->(t),(t,k)"
    kernel = lag_response

    def __init__(self, lags: int, integrators: int) -> None:
        self.lags, self.integrators = lags, integrators

    @property
    def constants(self) -> tuple[int, ...]:
        return self.lags, self.integrators

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.dvector, pt.TensorType("float64", (None, 4))]

    def infer_shape(self, node: Apply, shapes: Sequence[tuple[Variable, ...]]) -> list[object]:
        return [shapes[1], (*shapes[1], 4)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False], [False, False]]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return [(cotangents[0][:, None] * outputs[1]).sum(axis=0), disconnected_type()]

    def realise(self, parameters: Array) -> list[Array]:
        """Return A, B, C and D for parameters (..., 4). The last states hold past inputs."""
        leading, n = parameters.shape[:-1], self.lags + self.integrators
        if not (np.isfinite(parameters).all() and (parameters[..., DEAD_TIME] >= 0).all()):
            raise ValueError("idata has draws with a negative dead time, or that are not finite")
        size = n + int(parameters[..., DEAD_TIME].max()) + 1
        require_memory(int(np.prod(leading)) * size**2, f"plants of {size} states", FEWER_DRAWS)
        A, B = np.zeros((*leading, size, size)), np.zeros((*leading, size, 1))
        for at in np.ndindex(leading):
            sampled = sampled_process(parameters[at].astype(complex), *self.constants).real
            wait = int(parameters[at][DEAD_TIME])
            # State n + i is u[t - 1 - i], so u[t - wait] is in column n + wait - 1, or else in B.
            queue = n + np.arange(wait)
            A[at][queue + 1, queue] = B[at][n] = 1.0
            A[at][:n, :n], A[at][:n, n + wait] = sampled[:, :n], sampled[:, n + 1]
            (A[at][:n, n + wait - 1] if wait else B[at][:n, 0])[:] = sampled[:, n]
        C = np.broadcast_to(np.eye(1, size), (*leading, 1, size))
        return [A, B, C, np.zeros((*leading, 1, 1))]


def lag_node(record: Variable) -> Apply | None:
    """Return the node of the process that drives a record, if exactly one does."""
    nodes = [node for node in applys_between([], [record]) if isinstance(node.op, LagResponse)]
    return nodes[0] if len(nodes) == 1 else None
