"""The likelihood and its gradient for one state and one output, with constant A and C.

It is here for speed. At this size the general filter spends its time on loops and padded rows; this
is the same filter with every matrix in a register: ten times as fast, and quick to compile.

    F = C² P + R,        K = (A P C + S) / F,        L = A - K C,        w = 1 / F
    next mean = A mean + B u + c + K · innovation,        next P = A² P + Q - K² F

A step that resolves a diffuse state is the limit P → ∞, where w = 0, K = A / C and L = 0: the exact
initial filter of Koopman (1997). So no δ is carried.
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import inner, kernel

from .derivatives import Gradient, add_drift, new_gradient
from .diffuse import LOG_TWO_PI
from .system import System, at, check_lengths, drift

# What the backward pass needs of each step.
MEAN, INNOVATION, WEIGHT, GAIN, LOOP_COV, SEEN_COV, COLUMNS = range(7)


@kernel
def scalar_log_density(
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
    """Return the Kalman log-likelihood and its gradient, for one state and one output.

    The arguments and the results are those of `kalman_log_density`, with n = p = 1:

    A, C     (1, 1, 1)       constant; these shapes are not checked here
    B, D     (T or 1, 1, m)
    Q, S, R  (T or 1, 1, 1)
    c, d     (T or 1, 1)
    y        (T, 1)          with NaN in a gap
    """
    system = System(A, B, C, D, Q, S, R, c, d, mean, cov, diffuse, stationary)
    check_lengths(system, u, len(y))
    out = new_gradient(system, u, y, wanted)
    steps, value = np.empty((len(y) if wanted else 0, COLUMNS)), np.empty(1)
    value[0], first = scalar_forward(steps, system, u, y)
    if wanted and value[0] > -np.inf:
        scalar_backward(out, steps, first, system, u)
    return (value, *out[:])


@inner
def _first_state(system: System) -> tuple[float, float]:
    """Return the first mean and variance: a variance of 0 if diffuse, or NaN if there is none."""
    A, mean, P = system.A[0, 0, 0], system.mean[0], system.cov[0, 0]
    if system.diffuse[0]:
        return mean, 0.0
    if system.stationary[0]:
        mean = system.c[0, 0] / (1 - A)
    if system.stationary[1]:
        P = system.Q[0, 0, 0] / ((1 - A) * (1 + A)) if abs(A) < 1 else np.nan
    return mean, P if P >= 0 else np.nan


@inner
def scalar_forward(steps: Array, system: System, u: Array, y: Array) -> tuple[float, int]:
    """Return the log-likelihood, and the number of steps before a diffuse state was first seen.

    Unless it is empty, fill ``steps`` (T, COLUMNS) with each time's predicted mean, innovation, w,
    K, L P and C P w. The last two stay finite as P → ∞. In a gap the innovation, w and K are zero.
    """
    A, C = system.A[0, 0, 0], system.C[0, 0, 0]
    varies = max(len(system.Q), len(system.S), len(system.R)) > 1
    mean, P = _first_state(system)
    flat, first = system.diffuse[0] and C != 0, 0
    total = normaliser = weight = K = loop_cov = seen_cov = 0.0
    steady, factor, product = False, 1.0, 1.0  # of the latest weights, to save logarithms
    for t in range(len(y)):
        seen = not np.isnan(y[t, 0])
        predicted = C * mean + drift(system.D, system.d, u, t, 0)
        innovation = y[t, 0] - predicted if seen else 0.0
        if not (steady and seen):
            Q, R = system.Q[at(len(system.Q), t), 0, 0], system.R[at(len(system.R), t), 0, 0]
            S, F = system.S[at(len(system.S), t), 0, 0], C * C * P + R
            if not (Q >= 0 and R >= 0 and S * S <= Q * R * (1 + 2e-7) and np.inf > F + Q):
                return -np.inf, 0
            if seen and flat:
                flat, weight, K, L, share = False, 0.0, A / C, 0.0, 1 / (C * C)
                normaliser = -np.log(abs(C)) - (first * np.log(abs(A)) if first else 0.0)
            elif seen and F > 0:
                weight = 1 / F
                K, L, share = (A * P * C + S) * weight, (A * R - S * C) * weight, P * weight
                normaliser = -0.5 * LOG_TWO_PI
            elif abs(innovation) > 1e-8 * (abs(y[t, 0]) + abs(C * mean)):
                return -np.inf, 0
            else:
                weight, K, L, share, normaliser = 0.0, 0.0, A, 0.0, 0.0
                flat = flat and A != 0
                first += flat
            loop_cov, seen_cov = (A * R - S * C) * share if share else L * P, C * share
            # L² P + Q - 2 K S + K² R, in a form that waits for little but the division.
            kept = A * (A * R - 2 * S * C) * share if share else A * A * P
            following = max(Q - S * S * weight + kept, 0.0)
            steady = weight > 0 and not varies and abs(following - P) <= 1e-15 * P
            P, factor = following, weight if weight else 1.0
        if 1e-300 < product * factor < 1e300:
            product *= factor
        else:
            total, product = total + 0.5 * (np.log(product) + np.log(factor)), 1.0
        if len(steps):
            steps[t, MEAN], steps[t, INNOVATION], steps[t, WEIGHT] = mean, innovation, weight
            steps[t, GAIN], steps[t, LOOP_COV], steps[t, SEEN_COV] = K, loop_cov, seen_cov
        total += normaliser - 0.5 * weight * innovation**2
        mean = A * mean + drift(system.B, system.c, u, t, 0) + K * innovation
    total += 0.5 * np.log(product)
    return total if total < np.inf else -np.inf, 0 if flat else first


@inner
def scalar_backward(out: Gradient, steps: Array, first: int, system: System, u: Array) -> None:
    """Fill ``out``, which holds zeros, with the derivatives, from what `scalar_forward` gave.

    r is the derivative of the log-likelihood by the mean of x[t+1], -N the second derivative, and
    ``r_y`` the derivative by the mean of y[t]. ``A_bar`` is the derivative by A, and so on. With
    the smoothed state x = mean + L P r + C P w · innovation, the formulas are those of `backward`:

        r ← L r + C w · innovation,        N ← L² N + C² w
    """
    A, C = system.A[0, 0, 0], system.C[0, 0, 0]
    linear = len(out.B) + len(out.D) + len(out.c) + len(out.d) + len(out.u) > 0
    r, N, A_bar, C_bar = 0.0, 0.0, -first / A if first else 0.0, 0.0
    for t in range(len(steps) - 1, first - 1, -1):
        K, weight, innovation = steps[t, GAIN], steps[t, WEIGHT], steps[t, INNOVATION]
        loop_cov, seen_cov = steps[t, LOOP_COV], steps[t, SEEN_COV]
        r_y = weight * innovation - K * r
        x = steps[t, MEAN] + loop_cov * r + seen_cov * innovation
        A_bar += r * x - N * loop_cov
        C_bar += r_y * x + K * N * loop_cov - seen_cov
        if len(out.Q):
            out.Q[at(len(out.Q), t), 0, 0] += 0.5 * (r * r - N)
        if len(out.S):
            out.S[at(len(out.S), t), 0, 0] += r * r_y + K * N
        if len(out.R):
            out.R[at(len(out.R), t), 0, 0] += 0.5 * (r_y * r_y - weight - K * K * N)
        if len(out.y):
            out.y[t, 0] = -r_y
        if linear:
            add_drift(out.B, out.c, out.u, system.B, u, t, 0, r)
            add_drift(out.D, out.d, out.u, system.D, u, t, 0, r_y)
        L = A - K * C
        r, N = L * r + C * weight * innovation, L * L * N + C * C * weight
    if not system.diffuse[0]:
        mean, P = _first_state(system)
        P_bar = 0.5 * (r * r - N)
        if system.stationary[0]:
            A_bar += r * mean / (1 - A)
            if len(out.c):
                out.c[0, 0] += r / (1 - A)
        elif len(out.mean):
            out.mean[0] = r
        if system.stationary[1]:
            A_bar += 2 * P_bar * A * P / (1 - A * A)
            if len(out.Q):
                out.Q[0, 0, 0] += P_bar / (1 - A * A)
        elif len(out.cov):
            out.cov[0, 0] = P_bar
    if len(out.A):
        out.A[0, 0, 0] = A_bar
    if len(out.C):
        out.C[0, 0, 0] = C_bar
