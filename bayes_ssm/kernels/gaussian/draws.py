"""Draws of the states and outputs, from the model or given a record.

The caller supplies standard normal numbers, (T + 1, n + p) for each draw: the first n of the first
row move the first state, and row t + 1 moves z[t].
"""

import numpy as np

from bayes_ssm.kernels.algebra.dense import clear, copy, factor_covariance, padded
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import inner, kernel, routine

from .backward import Backward, expand_mean, new_backward, smooth_mean, step_score
from .forward import filter_pass, new_filter, run_filter
from .start import first_state
from .system import (
    System,
    check_lengths,
    compress,
    drift,
    find_invalid_noise,
    load_noise,
    load_transition,
    multiply_row,
    noise_varies,
    peak_transition,
    transition_varies,
)
from .trace import GAINS, STATES, Trace


@routine
def scale_normals(shocks: Array, normals: Array, system: System, cov: Array) -> None:
    """Fill ``shocks`` from ``normals``, both (draws, T + 1, n + p), by roots of the covariances.

    The first n entries of row 0 get the covariance ``cov`` (n, n), and row t + 1 gets Π at time t.
    """
    n, size = len(cov), normals.shape[2]
    first, noise, root = padded(n, n), padded(size, size), padded(size, size)
    factor_covariance(first, cov)
    sparse = compress(first, n, False)
    for t in range(normals.shape[1]):
        if t == 1 or (t > 1 and noise_varies(system)):
            load_noise(noise, system.Q, system.S, system.R, t - 1, t == 1)
            factor_covariance(root, noise)
            sparse = compress(root, size, False)
        for draw in range(len(normals)):
            for i in range(size if t else n):
                shocks[draw, t, i] = multiply_row(sparse, i, normals[draw], t)


@inner
def smooth_means(out: Array, back: Backward, trace: Trace, system: System, steps: int) -> None:
    """Fill ``out`` (times, n) with E[x[t] | y] for the first times of a filtered record.

    ``trace`` must hold the STATES of all its ``steps``. N is not needed, so no matrices are
    multiplied.
    """
    clear(back.score.state)
    copy(back.estimate.mean, trace.estimate.mean)
    for t in range(steps - 1, -1, -1):
        if t == trace.collapse[0] - 1 and t < steps - 1:
            expand_mean(back, trace)
        if transition_varies(system):
            load_transition(back.transition, system.A, system.C, t)
        step_score(back, trace, t)
        if t < len(out):
            smooth_mean(back, trace, t)
            for i in range(out.shape[1]):
                out[t, i] = back.score.smoothed[0, i]


@kernel
def draw_states(
    out: Array, system: System, u: Array, y: Array, normals: Array
) -> tuple[float, bool]:
    """Draw paths of the states given the record: a simulation smoother (Durbin and Koopman 2002).

    Each is the smoothed mean of a system whose first state and noises have been given random means,
    drawn from their own distributions. The covariances are filtered once for all the draws. No path
    is simulated open-loop, so an unstable A costs no digits.

    out      (draws, T, n)          filled with the paths, unless the log-likelihood is -inf
    system                          the model
    u        (T, m)                 the inputs
    y        (T, p)                 the record, with NaN in a gap
    normals  (draws, T + 1, n + p)  standard normal numbers

    Return the log-likelihood, and whether the data resolve the diffuse start. The directions left
    open stay at zero.
    """
    value, start, trace = run_filter(system, u, y, STATES)
    if value == -np.inf:
        return value, False
    shocks = np.empty(normals.shape)
    scale_normals(shocks, normals, system, first_state(system)[1])
    work, back = new_filter(start), new_backward(start, trace)
    for draw in range(len(out)):
        filter_pass(work, system, u, y, start, trace, shocks[draw])
        smooth_means(out[draw], back, trace, system, len(y))
    resolved = True
    for j in range(len(trace.estimate.null)):
        resolved &= trace.estimate.null[j, j] == 0.0
    return value, resolved


@routine
def _anchor(mean: Array, system: System, u: Array, y: Array) -> bool:
    """Put the diffuse states of ``mean`` (1, n) at their estimate from the first observations.

    That is their smoothed mean given the data before the collapse. Say whether ``y`` has a density.
    """
    value, start, trace = run_filter(system, u, y, GAINS)
    steps = trace.collapse[0]
    if value == -np.inf:
        return False
    _, start, trace = run_filter(system, u, y[:steps], STATES)
    first = np.empty((1, len(system.mean)))
    smooth_means(first, new_backward(start, trace), trace, system, steps)
    for i in range(len(system.mean)):
        if system.diffuse[i]:
            mean[0, i] = first[0, i]
    return True


@kernel
def simulate(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    Q: Array,
    S: Array,
    R: Array,
    c: Array,
    d: Array,
    mean: Array,
    cov: Array,
    u: Array,
    y: Array,
    diffuse: Mask,
    stationary: Mask,
    normals: Array,
) -> tuple[Array, Array]:
    """Draw the outputs and the states from the model, by running its equations forwards.

    A to cov, diffuse, stationary  the model: the fields of `System`
    u        (T, m)          the inputs
    y        (T, p)          a record, used only if some states are diffuse
    normals  (T + 1, n + p)  standard normal numbers

    A flat prior cannot be drawn from, so the diffuse states start at their estimate from the first
    observations of ``y``.

    Return the outputs (T, p) and the states (T, n). Both are NaN if the system has no distribution,
    or if ``y`` is used and has no density.
    """
    system = System(A, B, C, D, Q, S, R, c, d, mean, cov, diffuse, stationary)
    steps, n, p = len(normals) - 1, len(mean), C.shape[1]
    check_lengths(system, u, steps)
    outputs, states = np.full((steps, p), np.nan), np.full((steps, n), np.nan)
    x, first_cov, valid = first_state(system)
    anchored = False
    for flag in diffuse:
        anchored |= flag
    if not valid or find_invalid_noise(Q, S, R) >= 0 or (anchored and not _anchor(x, system, u, y)):
        return outputs, states
    shocks = np.empty((1, steps + 1, n + p))
    scale_normals(shocks, normals.reshape(shocks.shape), system, first_cov)
    transition = compress(peak_transition(A, C), n, False)
    for i in range(n):
        x[0, i] += shocks[0, 0, i]
    for t in range(steps):
        if transition_varies(system):
            load_transition(transition, A, C, t)
        for i in range(n):
            states[t, i] = x[0, i]
        for i in range(n):
            x[0, i] = multiply_row(transition, i, states, t) + drift(B, c, u, t, i)
            x[0, i] += shocks[0, t + 1, i]
        for i in range(p):
            outputs[t, i] = multiply_row(transition, n + i, states, t) + drift(D, d, u, t, i)
            outputs[t, i] += shocks[0, t + 1, n + i]
    return outputs, states
