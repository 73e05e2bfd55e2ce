"""The log-likelihood and its gradient with respect to every array of the system."""

import numpy as np

from bayes_ssm.kernels.algebra.dense import add_cross, add_outer, add_product, padded, transpose
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import inner, kernel, routine

from .backward import (
    Backward,
    cross_curvature,
    expand,
    new_backward,
    smooth_mean,
    step_curvature,
    step_score,
)
from .derivatives import Gradient, add_drift, new_gradient
from .forward import run_filter
from .start import copy_proper_block, stationary_moments, sum_stationary
from .system import System, check_lengths, load_transition, transition_varies
from .trace import GAINS, NOTHING, STATES, Trace


@kernel
def kalman_log_density(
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
    wanted: int,
) -> tuple[Array, ...]:
    """Return the log-likelihood of a linear Gaussian state-space model, and its gradient.

        x[t+1] = A x[t] + B u[t] + c + v[t]
        y[t]   = C x[t] + D u[t] + d + e[t]

    The Kalman filter gives log p(y), with the states integrated out; for a diffuse start it is the
    limit that the module `diffuse` defines. One pass of the smoother gives every derivative, as in
    Koopman and Shephard (1992): `backward` has the formulas.

    A, Q        (T or 1, n, n)  the transition, and Cov v[t]
    B           (T or 1, n, m)  from the input to the next state
    C           (T or 1, p, n)  from the state to the output
    D           (T or 1, p, m)  from the input to the output
    S           (T or 1, n, p)  Cov(v[t], e[t])
    R           (T or 1, p, p)  Cov e[t]
    c           (T or 1, n)     added to the next state
    d           (T or 1, p)     added to the output
    mean, cov   (n,), (n, n)    of x[0]
    u           (T, m)          the inputs
    y           (T, p)          the record, with NaN in a gap
    diffuse     (n,)            flags for the states with a flat prior
    stationary  (2,)            flags for a stationary first mean and first covariance
    wanted                      bit i asks for the derivative by argument i, from A to y

    Return the value (1,), and then the thirteen derivatives. Each has its argument's shape, or no
    rows if it is not wanted. Those by Q, R and ``cov`` are symmetric, and that by S counts both of
    its places in Π.

    The value is -inf, and the derivatives zero, if a covariance is not positive semidefinite or
    overflows, a stationary start does not exist, or a cell with no variance differs from its
    prediction. Raise ValueError if a time axis has the wrong length.
    """
    system = System(A, B, C, D, Q, S, R, c, d, mean, cov, diffuse, stationary)
    check_lengths(system, u, len(y))
    out = new_gradient(system, u, y, wanted)
    value = np.empty(1)
    value[0] = add_gradient(out, system, u, y, wanted != 0)
    return (value, *out[:])


@routine
def add_gradient(out: Gradient, system: System, u: Array, y: Array, wanted: bool) -> float:
    """Return the log-likelihood and, if ``wanted`` and it is finite, add its derivatives to out.

    The filter keeps the states' means and covariances only for the derivatives by A and C.
    """
    states = len(out.A) > 0 or len(out.C) > 0
    value, start, trace = run_filter(
        system, u, y, STATES if states else GAINS if wanted else NOTHING
    )
    if wanted and value > -np.inf:
        n, size = len(system.mean), len(start.peak)
        back = new_backward(start, trace)
        noise, transition = padded(size, size), padded(size, n)
        split = trace.collapse[0]
        _sweep(out, noise, transition, back, trace, system, u, split, len(y))
        if 0 < split < len(y):
            expand(back, trace)
        _sweep(out, noise, transition, back, trace, system, u, 0, split)
        _add_constant_blocks(out, noise, transition, n)
        _add_start(out, back, system)
    return value


@inner
def _sweep(
    out: Gradient,
    noise: Array,
    transition: Array,
    back: Backward,
    trace: Trace,
    system: System,
    u: Array,
    first: int,
    last: int,
) -> None:
    """Go back from time ``last - 1`` to ``first``, summing the terms of the gradient.

    r rᵀ - N is added to ``noise`` (n + p, n + p) and, if A or C is wanted, r x̂ᵀ - N Γ P to
    ``transition`` (n + p, n). These sums serve the constant blocks of Π and Γ. The derivatives by
    blocks that vary in time, by the drift's parts and by y go straight into ``out``.
    """
    r, x, N, cross = (
        back.score.joint,
        back.score.smoothed,
        back.curvature.joint,
        back.curvature.cross,
    )
    n, size = len(system.mean), len(noise)
    states = len(out.A) > 0 or len(out.C) > 0
    by_time = max(len(out.A), len(out.C), len(out.Q), len(out.S), len(out.R)) > 1
    linear = len(out.B) + len(out.D) + len(out.c) + len(out.d) + len(out.u) + len(out.y) > 0
    steady = False
    for t in range(last - 1, first - 1, -1):
        if transition_varies(system):
            load_transition(back.transition, system.A, system.C, t)
        step_score(back, trace, t)
        if not (steady and trace.slot[t] == trace.slot[t + 1]):
            steady = step_curvature(back, trace, t)
            if states:
                cross_curvature(back, trace, t)
        add_outer(noise, r, r, N)
        if states:
            smooth_mean(back, trace, t)
            add_outer(transition, r, x, cross)
        if by_time:
            _add_at_time(out.A, t, 1.0, r, x, cross, 0, 0)
            _add_at_time(out.C, t, 1.0, r, x, cross, n, 0)
            _add_at_time(out.Q, t, 0.5, r, r, N, 0, 0)
            _add_at_time(out.S, t, 1.0, r, r, N, 0, n)
            _add_at_time(out.R, t, 0.5, r, r, N, n, n)
        if linear:
            for i in range(n):
                add_drift(out.B, out.c, out.u, system.B, u, t, i, r[0, i])
            for i in range(size - n):
                add_drift(out.D, out.d, out.u, system.D, u, t, i, r[0, n + i])
                if len(out.y):
                    out.y[t, i] -= r[0, n + i]


@inner
def _add_at_time(
    out: Array, t: int, scale: float, r: Array, right: Array, less: Array, top: int, left: int
) -> None:
    """If a block varies in time, add to ``out[t]`` its part of ``scale * (r rightᵀ - less)``.

    That part has its corner at (top, left).
    """
    if len(out) > 1:
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[t, i, j] += scale * (
                    r[0, top + i] * right[0, left + j] - less[top + i, left + j]
                )


@inner
def _add_constant_blocks(out: Gradient, noise: Array, transition: Array, n: int) -> None:
    """Give each of A, C, Q, S and R that is constant its block of the sums from `_sweep`."""
    for block, scale, total, top, left in (
        (out.A, 1.0, transition, np.int64(0), np.int64(0)),
        (out.C, 1.0, transition, n, np.int64(0)),
        (out.Q, 0.5, noise, np.int64(0), np.int64(0)),
        (out.S, 1.0, noise, np.int64(0), n),
        (out.R, 0.5, noise, n, n),
    ):
        if len(block) == 1:
            for i in range(block.shape[1]):
                for j in range(block.shape[2]):
                    block[0, i, j] += scale * total[top + i, left + j]


@routine
def _add_start(out: Gradient, back: Backward, system: System) -> None:
    """Pass the derivatives of the first state on to whatever set it.

    With r and N for Γᵀ r and Γᵀ N Γ at time 0, they are r for its mean and (r rᵀ - N) / 2 for its
    covariance. They go to ``mean`` and ``cov`` or, for a stationary start, to A, Q and c at time 0.
    """
    diffuse, (stationary_mean, stationary_cov) = system.diffuse, system.stationary
    n, r, N = len(diffuse), back.score.state, back.curvature.state
    add_cross(N, -1.0, back.columns.state, back.columns.state)
    mean, cov = padded(1, n), padded(n, n)
    for i in range(n):
        if not diffuse[i]:
            if stationary_mean:
                mean[0, i] = r[0, i]
            elif len(out.mean):
                out.mean[i] += r[0, i]
            for j in range(n):
                entry = 0.0 if diffuse[j] else 0.5 * (r[0, i] * r[0, j] - N[i, j])
                if stationary_cov:
                    cov[i, j] = entry
                elif len(out.cov):
                    out.cov[i, j] += entry
    if not (stationary_mean or stationary_cov):
        return
    # The adjoint of the stationary sums is the same sums, with Aᵀ.
    m, P, _ = stationary_moments(system.A[0], system.Q[0], system.c[0], diffuse)
    A, A_T, AP, pulled = padded(n, n), padded(n, n), padded(n, n), padded(n, n)
    copy_proper_block(A, system.A[0], diffuse)
    transpose(A_T, A)
    sum_stationary(A_T, mean, cov)
    add_product(AP, 1.0, A, P)
    add_product(pulled, 2.0, cov, AP)
    for i in range(n):
        if len(out.c):
            out.c[0, i] += mean[0, i]
        for j in range(n):
            if len(out.Q):
                out.Q[0, i, j] += cov[i, j]
            if len(out.A):
                out.A[0, i, j] += pulled[i, j] + mean[0, i] * m[0, j]
