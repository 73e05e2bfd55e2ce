"""The noises that a path of the states implies, and their whitening. NaN marks an unknown one."""

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import kernel

from .system import (
    System,
    at,
    compress,
    drift,
    load_transition,
    multiply_row,
    peak_transition,
    transition_varies,
)

# A noise that the earlier ones explain but for this share of its variance is a copy of them.
_EXPLAINED = 1e-11


@kernel
def joint_noise(system: System, u: Array, y: Array, states: Array) -> Array:
    """Return the disturbances (v[t], e[t]) = (x[t+1], y[t]) - Γ x[t] - drift, as (T, n + p).

    system          the model
    u       (T, m)  the inputs
    y       (T, p)  the record, with NaN in a gap
    states  (T, n)  a path x

    The last v is unknown, and so is e in a gap: they are NaN.
    """
    (steps, p), n = y.shape, states.shape[1]
    noise = np.empty((steps, n + p))
    transition = compress(peak_transition(system.A, system.C), n, False)
    for t in range(steps):
        if transition_varies(system):
            load_transition(transition, system.A, system.C, t)
        for i in range(n):
            noise[t, i] = states[t + 1, i] if t + 1 < steps else np.nan
            noise[t, i] -= multiply_row(transition, i, states, t)
            noise[t, i] -= drift(system.B, system.c, u, t, i)
        for i in range(p):
            noise[t, n + i] = y[t, i] - multiply_row(transition, n + i, states, t)
            noise[t, n + i] -= drift(system.D, system.d, u, t, i)
    return noise


@kernel
def whiten(noise: Array, cov: Array) -> tuple[Array, float]:
    """Turn Gaussian noises into independent standard normal ones: L⁻¹ noise[t] for each time.

    noise  (T, size)             NaN where it is unknown
    cov    (T or 1, size, size)  the covariance of noise[t]

    L is the Cholesky factor of ``cov`` for the known entries of noise[t]. An entry with no variance
    of its own, given those before it, is left out too.

    Return the whitened noise (T, size), with NaN for what is unknown or left out, and the sum over
    time of log det L.
    """
    steps, size = noise.shape
    white, root = np.full((steps, size), np.nan), np.zeros((size, size))
    kept = np.empty(size, np.int64)
    count, log_determinant, total = 0, 0.0, 0.0
    for t in range(steps):
        is_new = t == 0 or len(cov) > 1
        for i in range(size if t else 0):
            is_new |= np.isnan(noise[t, i]) != np.isnan(noise[t - 1, i])
        if is_new:
            now, count, log_determinant = at(len(cov), t), 0, 0.0
            for i in range(size):
                if np.isnan(noise[t, i]):
                    continue
                left = cov[now, i, i]
                for a in range(count):
                    entry = cov[now, i, kept[a]]
                    for b in range(a):
                        entry -= root[count, b] * root[a, b]
                    root[count, a] = entry / root[a, a]
                    left -= root[count, a] ** 2
                if left > _EXPLAINED * cov[now, i, i]:
                    kept[count], root[count, count] = i, np.sqrt(left)
                    log_determinant += 0.5 * np.log(left)
                    count += 1
        total += log_determinant
        for a in range(count):
            entry = noise[t, kept[a]]
            for b in range(a):
                entry -= root[a, b] * white[t, kept[b]]
            white[t, kept[a]] = entry / root[a, a]
    return white, total
