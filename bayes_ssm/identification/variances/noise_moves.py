"""Three ways to move a block of the noise. They differ in what they hold still.

The centred draw holds the states, and is slow when the block is small beside the other noises. The
non-centred one holds the block's standardised noise, and is slow when the block is large. Taking
turns is interweaving (Yu and Meng 2011). The marginal move holds neither.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.system import System

from .dynamic_model import Position, metropolis
from .noise_blocks import NoiseBlock
from .univariate import slice_step


def centred(
    block: NoiseBlock, position: Position, first: Array, noise: Array, rng: np.random.Generator
) -> tuple[Position, bool]:
    """Draw the block given the first state and the joint noise; say whether the draw was accepted.

    The conjugate posterior leaves out the first state and the model's other factors, so their ratio
    is the Metropolis correction.
    """

    def log_weight(at: Position) -> float:
        start = at.log_first_state(first) if block.sets_start else 0.0
        return start + at.log_prior(without=[block.name])

    proposal = block.moved(position, block.draw(position, noise, rng))
    return metropolis(position, proposal, log_weight(proposal) - log_weight(position), rng)


def non_centred(
    block: NoiseBlock, position: Position, first: Array, noise: Array, rng: np.random.Generator
) -> Position:
    """Move the block given L⁻¹ times its noise, with all the other noises integrated out.

    For a block of Q these are the scaled disturbances of Simpson, Niemi and Roy (2017), and for one
    of R their scaled errors. The block's noise becomes a known input of the rest of the system, so
    the record is a regression on the entries of L. The states are out of date afterwards.
    """
    rest, n = _without(block, position, first), len(first)

    def errors(offsets: Array) -> Array | None:
        driven = rest._replace(c=rest.c + offsets[:, :n], d=rest.d + offsets[:, n:])
        return position.standardised_errors(driven)

    shapes, root = block.shapes(position, noise, rng), block.root_entries(block.entries(position))
    own = np.tensordot(root, shapes, 1)
    now = errors(own)
    if now is None:  # no other noise can make up for a change in this one
        return position
    slopes = np.empty((len(root), len(now)))
    step = abs(root).max()
    for slope, shape in zip(slopes, shapes, strict=True):
        later = errors(own + step * shape)
        if later is None:
            return position
        slope[:] = (later - now) / step
    gradient, curvature = slopes @ now, slopes @ slopes.T

    def log_density(at: Position) -> float:
        change = block.root_entries(block.entries(at)) - root
        start = at.log_first_state(first) if block.sets_start else 0.0
        return at.log_prior() + start - float(change @ (gradient + curvature @ change / 2))

    return _slice_entries(block, position, log_density, range(len(root)), rng)


def marginal(
    block: NoiseBlock, position: Position, indices: Iterable[int], rng: np.random.Generator
) -> Position:
    """Move some entries of the block on the Kalman likelihood. The states are then out of date."""
    return _slice_entries(block, position, Position.log_posterior, indices, rng)


def _without(block: NoiseBlock, position: Position, first: Array) -> System:
    """Return the system without the block's noise, and with a start that does not depend on it."""
    n, cov = len(first), np.where(block.inside, 0.0, position.noise_cov)
    start = position.first_moments
    if block.sets_start or start is None:
        start = first, np.zeros((n, n))
    return position.system._replace(
        Q=cov[:, :n, :n].copy(),
        S=cov[:, :n, n:].copy(),
        R=cov[:, n:, n:].copy(),
        mean=start[0],
        cov=start[1],
        stationary=np.zeros(2, bool),
    )


def _slice_entries(
    block: NoiseBlock,
    position: Position,
    log_density: Callable[[Position], float],
    indices: Iterable[int],
    rng: np.random.Generator,
) -> Position:
    def shifted(start: Position, index: int, step: float) -> Position:
        entries = block.entries(start)
        entries[index] += step
        return block.moved(start, entries)

    density = log_density(position)
    for index in indices:
        move, width = partial(shifted, position, index), block.width(block.entries(position), index)
        position, density = slice_step(move, log_density, density, width, rng)
    return position
