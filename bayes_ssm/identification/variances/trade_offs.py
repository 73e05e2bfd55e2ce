"""Moves of all the variances at once, along the lines on which they trade off.

A record's autocovariances are linear in the variances. Where it tells a sum of them better than its
terms, the posterior is a ridge: straight in the variances, though bent in their logarithms.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy  # which loads its slow submodules on first use

from bayes_ssm.kernels.arrays import Array

from .dynamic_model import Position
from .noise_blocks import WIDTH, NoiseBlock
from .univariate import slice_step


def variances(blocks: Sequence[NoiseBlock], position: Position) -> Array:
    """Return the variances and covariances of the blocks, as one vector."""
    return np.concatenate([block.variances(block.entries(position)) for block in blocks])


def principal_axes(draws: Array) -> Array:
    """Return uncorrelated directions, one a row and each one sd long, from draws of `variances`."""
    deviations = draws - draws.mean(axis=0)
    sd = deviations.std(axis=0)
    standardised = np.divide(deviations, sd, out=np.zeros(draws.shape), where=sd > 0)
    _, lengths, axes = np.linalg.svd(standardised / np.sqrt(len(draws)), full_matrices=False)
    return lengths[:, None] * axes * sd


def autocorrelation_time(draws: Array) -> float:
    """Return the draws for one effective draw of the slowest column, were its ranks an AR(1)."""
    ranks = scipy.stats.rankdata(draws, axis=0)
    jumps = (np.diff(ranks, axis=0) ** 2).mean(axis=0).min()
    return float(len(draws) ** 2 / 3 / max(jumps, 1.0) - 1)


def along_axes(
    blocks: Sequence[NoiseBlock], position: Position, axes: Array, rng: np.random.Generator
) -> Position:
    """Move along each axis on the Kalman likelihood. The states are then out of date."""

    def log_density(at: Position | None) -> float:
        if at is None:
            return -np.inf
        return at.log_posterior() - sum(block.log_jacobian(block.entries(at)) for block in blocks)

    density = log_density(position)
    for axis in axes:
        move = partial(_shifted, blocks, position, variances(blocks, position), axis)
        found, density = slice_step(move, log_density, density, WIDTH, rng)
        if found is None:
            break
        position = found
    return position


def _shifted(
    blocks: Sequence[NoiseBlock], position: Position, start: Array, axis: Array, step: float
) -> Position | None:
    """Return the position a step along the axis, or None if a variance is not positive there."""
    values = {block.name: position.point[block.name].copy() for block in blocks}
    rest = start + step * axis
    for block in blocks:
        entries, rest = block.from_variances(rest[: block.size]), rest[block.size :]
        if entries is None:
            return None
        values[block.name].flat[block.where] = entries
    return position.moved(values)
