"""The draws of a plant from one input to one output, as matrices and in factors."""

from collections.abc import Hashable, Iterator

import numpy as np

from bayes_ssm.kernels.arrays import Indices
from bayes_ssm.runtime.progress import progress

from .factors import Factors, factorize
from .plant import Plant
from .realisation import Matrices

type Channel = Hashable | None  # a name or a position


def in_chunks(size: int, description: str, chunk: int = 1024) -> Iterator[slice]:
    """Yield slices that cover the draws, which bounds the memory, and show progress if slow."""
    starts = range(0, size, chunk)
    with progress(description, len(starts)) as advance:
        for start in starts:
            yield slice(start, min(start + chunk, size))
            advance()


def channel_matrices(plant: Plant, input: Channel, output: Channel) -> Matrices:
    """Return the stack of systems from one input to one output."""
    i, j = plant.position("output", output), plant.position("input", input)
    row, column = slice(i, i + 1), slice(j, j + 1)
    return Matrices(plant.A, plant.B[:, :, column], plant.C[:, row], plant.D[:, row, column])


def channel_factors(channel: Matrices) -> Factors:
    """Return the gains, zeros and poles of a stack of systems with one input and one output."""
    size, order = channel.A.shape[:2]
    short, delay = _without_dead_time(channel)
    kept = short.A.shape[1]
    gain, poles = np.empty(size), np.zeros((size, order), dtype=np.complex128)
    zeros = np.full_like(poles, np.nan)
    for rows in in_chunks(size, "Finding poles and zeros"):
        gain[rows], found, poles[rows, :kept] = factorize(short.take(rows).packed())
        zeros[rows, : found.shape[1]] = found
    # Each dropped state is a pole at 0. Those that are not dead time have a zero to cancel them.
    zeros[:, kept:][np.arange(order - kept) >= delay[:, None]] = 0
    return Factors(gain, np.ascontiguousarray(zeros[:, ~np.isnan(zeros).all(axis=0)]), poles)


def _without_dead_time(channel: Matrices) -> tuple[Matrices, Indices]:
    """Drop the states of an observer companion form that only hold dead time or padding.

    Return the shorter systems and the samples by which each is too early. Any other form comes
    back as it is. Finding roots takes a time in proportion to the cube of the number of states.
    """
    A, B, C, D = channel
    size, order = A.shape[:2]
    shift, first_state = np.eye(order, k=1)[:, 1:], np.eye(1, order)
    if not order or (A[:, :, 1:] != shift).any() or (first_state != C).any() or D.any():
        return channel, np.zeros(size, dtype=np.int64)
    lag = np.arange(order)
    first = np.where(B[:, :, 0] != 0, lag, order).min(axis=1)
    last = np.where(B[:, :, 0] != 0, lag, 0).max(axis=1)
    kept = 1 + max(np.where(A[:, :, 0] != 0, lag, 0).max(), (last - first).max())
    delay = np.minimum(first, order - kept)
    early = np.take_along_axis(B, (delay[:, None] + lag[:kept])[:, :, None], axis=1)
    return Matrices(A[:, :kept, :kept], early, C[:, :, :kept], D), delay
