"""The Gibbs sweep and the M-step of a freely parametrised system whose D is zero.

With the outputs' noise e first, Π is R, the slope G = S R⁻¹ and the rest Q - G Sᵀ, and the model is

    y[t]   = C x[t] + d + e[t]
    x[t+1] = (A - G C) x[t] + B u[t] + (c - G d) + G y[t] + (v[t] - G e[t])

These two regressions have independent noises. An MNIW prior makes them independent too, each with
an MNIW prior of its own, and D = 0 only takes u out of the first. So each is drawn, or maximised,
as the whole of a system with a free D is, and together they give an exact joint draw of Γ and Π.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.householder import triangularise
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel

from .gibbs import Random, update_parameters, update_states
from .mniw import factor_posterior, solve_coefficients
from .square_root import SweepRecord, Workspace


class Regression(NamedTuple):
    """Some rows of the stack (x[t], u[t], x[t+1], y[t]), regressors first, and their parameters."""

    rows: Indices
    stack: Array
    coefficients: Array
    noise_root: Array
    factor: Array  # scratch, of the shape of the root


class Halves(NamedTuple):
    """The two regressions, and room for a root of Π."""

    outputs: Regression
    states: Regression
    root: Array


def allocate_halves(n: int, m: int, p: int, strict: int) -> Halves:
    """Make the arrays for n states, p outputs and m inputs, the first ``strict`` with no D."""
    x, u, following, y = np.split(np.arange(2 * n + m + p), np.cumsum([n, m, n]))

    def regression(regressors: Indices, targets: Indices) -> Regression:
        d, k = len(targets), len(regressors)
        shapes = (k + d, 2 * n + m + p), (d, k), (d, d), (d, d)
        return Regression(np.r_[regressors, targets], *map(np.zeros, shapes))

    outputs, states = regression(np.r_[x, u[strict:]], y), regression(np.r_[x, u, y], following)
    return Halves(outputs, states, np.zeros((n + p, n + p)))


@inner
def _factor(triangle: Array, half: Regression) -> None:
    """Find a regression's factored posterior from that of the whole.

    ``triangle`` has the whole's factor in its first 2n + m + p columns. The regression's own rows
    of it are copied to ``half.stack`` and triangularised again.
    """
    for i in range(len(half.rows)):
        for j in range(half.stack.shape[1]):
            half.stack[i, j] = triangle[half.rows[i], j]
    triangularise(half.stack)


@inner
def _split(coefficients: Array, noise_root: Array, halves: Halves) -> None:
    """Write Γ and the root of Π as the parameters of the two regressions.

    The outputs get C, the free columns of D, and a root of R. The states get [A - G C, B - G D, G]
    and a root of Q - G Sᵀ.
    """
    outputs, states, root = halves
    p, n, k = len(outputs.noise_root), len(states.noise_root), coefficients.shape[1]
    for i in range(n + p):
        for j in range(n + p):
            root[(i + p) % (n + p), j] = noise_root[i, j]
    triangularise(root)
    for i in range(p):
        for j in range(p):
            outputs.noise_root[i, j] = root[i, j]
        for j in range(outputs.coefficients.shape[1]):
            outputs.coefficients[i, j] = coefficients[n + i, outputs.rows[j]]
    for i in range(n):
        for j in range(n):
            states.noise_root[i, j] = root[p + i, p + j]
        for j in range(p - 1, -1, -1):  # G times the root of R is the root's lower left block
            total = root[p + i, j]
            for s in range(j + 1, p):
                total -= states.coefficients[i, k + s] * root[s, j]
            states.coefficients[i, k + j] = total / root[j, j]
        for j in range(k):
            total = coefficients[i, j]
            for s in range(p):
                total -= states.coefficients[i, k + s] * coefficients[n + s, j]
            states.coefficients[i, j] = total


@inner
def _join(halves: Halves, coefficients: Array, noise_root: Array) -> None:
    """Undo ``_split``: overwrite Γ (d, k) and the lower Cholesky factor (d, d) of Π."""
    outputs, states, _ = halves
    p, n, k = len(outputs.noise_root), len(states.noise_root), coefficients.shape[1]
    for i in range(p):
        for j in range(k):
            coefficients[n + i, j] = 0.0
        for j in range(outputs.coefficients.shape[1]):
            coefficients[n + i, outputs.rows[j]] = outputs.coefficients[i, j]
        for j in range(n + p):
            noise_root[n + i, j] = outputs.noise_root[i, j] if j < p else 0.0
    for i in range(n):
        for j in range(k):
            coefficients[i, j] = states.coefficients[i, j]
        for j in range(n + p):
            noise_root[i, j] = 0.0 if j < p else states.noise_root[i, j - p]
        for s in range(p):
            slope = states.coefficients[i, k + s]
            for j in range(k):
                coefficients[i, j] += slope * coefficients[n + s, j]
            for j in range(p):
                noise_root[i, j] += slope * outputs.noise_root[s, j]
    triangularise(noise_root)


@inner
def _draw(triangle: Array, half: Regression, relaxation: float, random: Random, sweep: int) -> None:
    """Overrelax one regression's parameters, given the factored posterior of the whole."""
    _factor(triangle, half)
    _, stack, coefficients, noise_root, factor = half
    update_parameters(stack, coefficients, noise_root, relaxation, random, sweep, factor)


@kernel
def run_strict_sweeps(
    coefficients: Array,
    noise_root: Array,
    record: SweepRecord,
    work: Workspace,
    prior: Array,
    halves: Halves,
    for_outputs: Random,
    for_states: Random,
    relaxation: float,
    previous: Array,
    resume: bool,
) -> None:
    """Run the blocked Gibbs sampler of `gibbs.run_sweeps` with D = 0.

    A sweep draws the states and the gaps given Γ and Π, and then each of the two regressions from
    its own MNIW posterior (Wills et al. 2012, Algorithm 3).

        coefficients    (d, k)          Γ; overwritten by the last draw
        noise_root      (d, d)          a root of Π; overwritten by a lower triangular one
        record, work                    as in `complete_record`
        prior           (k + d, k + d)  the prior's square of `mniw`, for the whole system
        halves                          from `allocate_halves`; scratch
        for_outputs                     the random numbers of the outputs' regression, by sweep
        for_states                      those of the states' regression, and of the states
        relaxation, previous, resume    as in `run_sweeps`
    """
    for sweep in range(len(for_states.state_normals)):
        reflection = relaxation if resume or sweep > 0 else 0.0
        normals = for_states.state_normals[sweep]
        update_states(coefficients, noise_root, record, work, normals, reflection, previous)
        factor_posterior(work.stack, prior)
        _split(coefficients, noise_root, halves)
        _draw(work.stack, halves.outputs, relaxation, for_outputs, sweep)
        _draw(work.stack, halves.states, relaxation, for_states, sweep)
        _join(halves, coefficients, noise_root)


@inner
def _maximise(triangle: Array, half: Regression, count: float) -> None:
    """Set a regression's coefficients to L21 L11⁻¹, and its noise's root to L22 / √count."""
    _factor(triangle, half)
    solve_coefficients(half.stack, half.coefficients)
    d, k = half.coefficients.shape
    for i in range(d):
        for j in range(d):
            half.noise_root[i, j] = half.stack[k + i, k + j] / np.sqrt(count)


@kernel
def maximise_strict(
    triangle: Array, halves: Halves, count: float, coefficients: Array, noise_root: Array
) -> None:
    """Take the M-step of EM under the constraint D = 0, by least squares in each regression.

    triangle        (k + d, ≥ k + d)    the factored sums that `square_root_em.improve` leaves
    halves                              from `allocate_halves`; scratch
    count                               divides the residual sums of squares
    coefficients    (d, k)              overwritten by Γ
    noise_root      (d, d)              overwritten by the lower Cholesky factor of Π
    """
    _maximise(triangle, halves.outputs, count)
    _maximise(triangle, halves.states, count)
    _join(halves, coefficients, noise_root)
