"""Draws from a Markov-switching regression, with the symbols of `switching`."""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import kernel

from .chain import pick
from .switching import log_moves


@kernel
def follow_moves(chances: Array, state: int, uniforms: Array) -> Indices:
    """Draw the path (T,) that follows a state, with the transition matrices (T, n, n)."""
    path = np.empty(len(uniforms), np.int64)
    for t in range(len(path)):
        path[t] = pick(chances[t, path[t - 1] if t else state], uniforms[t])
    return path


@kernel
def simulate_states(
    transition: Array, initial: Array, delta: Array, Z: Array, spans: Indices, uniforms: Array
) -> tuple[Indices]:
    """Return, in a tuple of one, paths (S, T): 0 outside a span, and -1 for an invalid chain."""
    paths = np.zeros(uniforms.shape, np.int64)
    for s in range(len(spans)):
        start, stop = spans[s, 0], spans[s, 1]
        if start == stop:
            continue
        moves, _, valid = log_moves(transition, initial, delta, Z[s, start:stop])
        path = follow_moves(np.exp(moves), 0, uniforms[s, start:stop])
        for t in range(start, stop):
            paths[s, t] = path[t - start] if valid else -1
    return (paths,)


@kernel
def autoregress(
    ar: Array, paths: Indices, spans: Indices, shocks: Array, known: Array
) -> tuple[Array]:
    """Return, in a tuple of one, the deviations (S, T) of y from its level; NaN outside a span.

    The first p of each sequence are those ``known`` (S, T), or 0 where these are NaN.
    """
    p, out = ar.shape[1], np.full(shocks.shape, np.nan)
    for s in range(len(spans)):
        for t in range(spans[s, 0], spans[s, 1]):
            if t < spans[s, 0] + p:
                out[s, t] = 0.0 if math.isnan(known[s, t]) else known[s, t]
                continue
            out[s, t] = shocks[s, t]
            for i in range(1, p + 1):
                out[s, t] += ar[paths[s, t], i - 1] * out[s, t - i]
    return (out,)
