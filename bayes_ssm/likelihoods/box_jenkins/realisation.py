"""A Box-Jenkins model as a state-space system in innovation form, for the Kalman recursions.

Each output has a block of states: those of the plant in observer form, its dead time included;
those of the noise; and a constant load on the plant, a level and a slope.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.kernels.box_jenkins.likelihood import first_states
from bayes_ssm.kernels.box_jenkins.polynomials import dynamics
from bayes_ssm.kernels.box_jenkins.record import is_valid, term_slots
from bayes_ssm.kernels.box_jenkins.whitening import noise_covariance


class Block(NamedTuple):
    """The positions of one output's states."""

    plant: range
    noise: range
    load: int
    level: int
    slope: int


class Realisation(NamedTuple):
    """x[t+1] = A x[t] + B (u[t] - u[0]) + K e[t] and y[t] = C x[t] + e[t], with Cov(e) = R."""

    A: Array
    B: Array
    K: Array
    R: Array
    first_cov: Array


def blocks_for(structures: Indices) -> tuple[Block, ...]:
    """Return blocks that have room for all of these structures (..., output, entry)."""
    blocks, first = [], 0
    for own in np.moveaxis(structures, -2, 0):
        distinct = np.unique(own.reshape(-1, own.shape[-1]), axis=0)
        if not all(map(is_valid, distinct)):
            raise ValueError("idata has a structure with an entry outside its range")
        noise = first + max(map(first_states, distinct))
        load = noise + int(distinct[:, [slots.NOISE_ZEROS, slots.NOISE_POLES]].max())
        blocks.append(Block(range(first, noise), range(noise, load), load, load + 1, load + 2))
        first = load + 3
    return tuple(blocks)


def readout(blocks: tuple[Block, ...]) -> Array:
    """Return C."""
    C = np.zeros((len(blocks), blocks[-1].slope + 1))
    for row, block in zip(C, blocks, strict=True):
        row[[block.plant[0], *block.noise[:1], block.level]] = 1.0
    return C


def numerators(structure: Indices, coefficients: Array, scales: Array) -> Array:
    """Return the terms of B as (input, term). Term i of an input has the lag 1 + delay + i."""
    return scales[:, None] * coefficients[term_slots(structure)].reshape(len(scales), -1)


def realise(
    blocks: tuple[Block, ...], structures: Indices, coefficients: Array, settings: Array
) -> Realisation:
    """Return the matrices of one draw. The states that it does not use stay at 0."""
    n, outputs, inputs = blocks[-1].slope + 1, len(blocks), structures.shape[1] - slots.DELAYS
    A, first_cov, R = np.zeros((n, n)), np.zeros((n, n)), np.zeros((outputs, outputs))
    B, K = np.zeros((n, inputs)), np.zeros((n, outputs))
    for i, (block, structure, theta) in enumerate(
        zip(blocks, structures, coefficients, strict=True)
    ):
        floor, slope_scale = settings[i]
        model, x, s = dynamics(structure, theta, floor), block.plant.start, block.noise.start
        plant = np.arange(x, x + first_states(structure))
        noise = np.arange(s, s + max(len(model.C), len(model.D)) - 1)
        A[plant[:-1], plant[1:]] = A[noise[:-1], noise[1:]] = 1.0
        poles = plant[: len(model.F) - 1]
        A[poles, x], K[poles, i] = -model.F[1:], (model.N - model.F)[1:]
        for j, terms in enumerate(numerators(structure, theta, model.scales)):
            B[x + structure[slots.DELAYS + j] + np.arange(len(terms)), j] = terms
        if len(noise):
            poles = noise[: len(model.D) - 1]
            A[plant, s], A[poles, s], K[poles, i] = K[plant, i], -model.D[1:], -model.D[1:]
            K[noise[: len(model.C) - 1], i] += model.C[1:]
            stationary = noise_covariance(model.C, model.D)[0][: len(noise), : len(noise)]
            first_cov[np.ix_(noise, noise)] = model.sigma**2 * stationary
        constants = [block.load, block.level, block.slope]
        A[constants, constants] = A[x, block.load] = A[block.level, block.slope] = 1.0
        first_cov[plant, plant] = first_cov[block.load, block.load] = model.tau**2
        first_cov[block.slope, block.slope] = structure[slots.DRIFT] * slope_scale**2
        R[i, i] = model.sigma**2
    return Realisation(A, B, K, R, first_cov)
