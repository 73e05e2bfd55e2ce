"""Inputs that act after a whole number of samples: the system is driven by u[t - delay].

The inputs before a record are not known, so its first max(delay) outputs are left out. The
inputs as they were logged stay in the graph, below a ``DeadTime`` node that holds the delays.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable

from bayes_ssm.kernels.arrays import Array

type Delays = tuple[int, ...]


def delayed(u: Array, delays: Delays) -> Array:
    """Return u[t - delay] for each t from max(delays) on. ``u`` is (..., time, input)."""
    longest, steps = max(delays, default=0), u.shape[-2]
    shifted = np.empty_like(u[..., longest:, :])
    for j, delay in enumerate(delays):
        shifted[..., j] = u[..., longest - delay : steps - delay, j]
    return shifted


class DeadTime(Op):
    """``delayed`` as a node. Its input is a constant, so a compiler folds it away."""

    __props__ = ("delays",)

    def __init__(self, delays: Delays) -> None:
        self.delays = delays

    def make_node(self, u: Array | Variable) -> Apply:
        logged = pt.as_tensor(u)
        *series, steps, inputs = logged.type.shape
        shape = *series, steps - max(self.delays), inputs
        return Apply(self, [logged], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = delayed(inputs[0], self.delays)


def logged_inputs(u: Variable) -> Variable:
    """Return the inputs as they were logged, given those that drive the system."""
    return u.owner.inputs[0] if u.owner is not None and isinstance(u.owner.op, DeadTime) else u


def dead_times(record: Variable) -> Delays:
    """Return the dead time of each input of a state-space variable."""
    nodes = (x.owner for x in record.owner.inputs if x.owner is not None)
    found = (node.op.delays for node in nodes if isinstance(node.op, DeadTime))
    return next(found, (0,) * len(record.owner.op.labels.input))


def with_dead_time(matrices: Sequence[Array], delays: Delays) -> list[Array]:
    """Return A, B, C and D for the logged inputs. They may have leading axes.

    After the system's own states come u[t - 1], ..., u[t - delay] of each input in turn.
    """
    A, B, C, D = matrices
    n, m, waiting = A.shape[-1], len(delays), sum(delays)
    # The queue is a system too, from u[t] to u[t - delay].
    shift, enter = np.zeros((waiting, waiting)), np.zeros((waiting, m))
    leave, at_once = np.zeros((m, waiting)), np.diag(np.equal(delays, 0))
    first = 0
    for j, delay in enumerate(delays):
        if delay:
            queue = slice(first, first + delay)
            shift[queue, queue] = np.eye(delay, k=-1)
            enter[first, j] = leave[j, first + delay - 1] = 1.0
        first += delay
    leading = A.shape[:-2]
    long_A = np.zeros((*leading, n + waiting, n + waiting))
    long_A[..., :n, :n], long_A[..., :n, n:], long_A[..., n:, n:] = A, B @ leave, shift
    long_B = np.concatenate([B @ at_once, np.broadcast_to(enter, (*leading, waiting, m))], axis=-2)
    return [long_A, long_B, np.concatenate([C, D @ leave], axis=-1), D @ at_once]
