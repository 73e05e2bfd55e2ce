"""Join independent blocks of states, each of which adds to one output, into a system's matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_ssm.intake.matrices import Tensor, block_diagonal, is_symbolic, shape_of


class Block(NamedTuple):
    """A, C and Q may have a leading time axis. C has no axis for the one output.

    The states flagged ``diffuse`` start with a flat prior. The others have the mean zero, and the
    covariance ``cov`` or, without that, their stationary one.
    """

    name: str
    states: tuple[str, ...]
    A: Tensor
    C: Tensor
    Q: Tensor
    diffuse: tuple[bool, ...]
    cov: Tensor | None = None


def loadings(rows: Sequence[Tensor]) -> Tensor:
    """Join the blocks' rows of C, over time if any of them varies."""
    lengths = {shape_of(row)[0] for row in rows if row.ndim == 2}
    if not lengths:
        return np.concatenate(rows)[None]
    if len(lengths) > 1:
        raise ValueError(f"the regressors of the components differ in length: {sorted(lengths)}")
    xp = pt if any(map(is_symbolic, rows)) else np
    steps = next(row.shape[0] for row in rows if row.ndim == 2)
    rows = [row if row.ndim == 2 else xp.broadcast_to(row, (steps, len(row))) for row in rows]
    return xp.concatenate(rows, axis=1)[:, None, :]


def diagonal_over_time(blocks: Sequence[Tensor]) -> Tensor:
    """Do as `block_diagonal` for blocks of which some may be variables (time, row, column)."""
    timed = [block for block in blocks if block.ndim == 3]
    if not timed:
        return block_diagonal(blocks)
    sizes = [shape_of(block)[-1] for block in blocks]
    matrix, first = pt.zeros((timed[0].shape[0], sum(sizes), sum(sizes))), 0
    for block, size in zip(blocks, sizes, strict=True):
        matrix = matrix[:, first : first + size, first : first + size].set(block)
        first += size
    return matrix


def first_covariance(blocks: Sequence[Block]) -> Tensor | None:
    """Return Cov x[0], or None if no block has its own, and the filter can work it out."""
    if all(block.cov is None for block in blocks):
        return None
    return block_diagonal([_stationary(x) if x.cov is None else x.cov for x in blocks])


def _stationary(block: Block) -> Tensor:
    """Solve P = A P Aᵀ + Q on the states that are not diffuse, which come last in a block."""
    size, first = len(block.states), sum(block.diffuse)
    if first == size:
        return np.zeros((size, size))
    A, Q = (pt.as_tensor(x if x.ndim == 2 else x[0])[first:, first:] for x in (block.A, block.Q))
    A, Q = (pt.specify_shape(x, (size - first,) * 2) for x in (A, Q))
    cov = pt.linalg.solve_discrete_lyapunov(A, Q, method="direct")  # the other needs BLAS linked
    return pt.zeros((size, size))[first:, first:].set(cov)
