"""The recursions of a chain whose moves vary in time, and whose y[t] depends on earlier states too.

They run on the history k = s[t] + n s[t-1] + ... + nᵈ s[t-d], as Hamilton (1989) does, for some
depth d of at least 1. There are K = nᵈ⁺¹ histories. The next time needs only the recent part
h = k % H of one, where H = nᵈ, and its histories are j + n h. States before the record count as 0.

moves    (T, n, n)  log P(s[t] = j | s[t-1] = i) at [t, i, j]; each row of moves[0] is log P(s[0])
density  (T, K)     log p(y[t] | history k, earlier y), which is 0 where y[t] is not modelled
recent   (T, H)     log P(h | y up to t)
oldest   (T, K)     P(s[t-d] | h, y up to t), at the history k that the two make up

Most histories cannot follow one another, so a probability that underflows would not be refilled.
The forward pass is therefore in logarithms. A result means nothing if log p(y) is -inf.
"""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel

from .chain import pick


@inner
def _normalise(values: Array) -> float:
    """Turn logarithms of weights into probabilities, and return the logarithm of their sum."""
    top, total = -np.inf, 0.0
    for i in range(len(values)):
        top = max(top, values[i])
    if top == -np.inf:
        for i in range(len(values)):
            values[i] = 0.0
        return top
    for i in range(len(values)):
        values[i] = 1.0 if values[i] == top else math.exp(values[i] - top)
        total += values[i]
    for i in range(len(values)):
        values[i] /= total
    return top + math.log(total)


@inner
def _extend(before: Array, move: Array, out: Array) -> None:
    """Fill ``out`` (K,) with the score ``before`` (H,) of each history's past, plus its move."""
    n = len(move)
    for h in range(len(before)):
        i = h % n
        for j in range(n):
            out[j + n * h] = before[h] + move[i, j]


@inner
def _begin(before: Array) -> None:
    """Fill in the logarithms (H,) before the record, where every state is 0."""
    for h in range(len(before)):
        before[h] = -np.inf if h else 0.0


@kernel
def filter_histories(moves: Array, density: Array) -> tuple[float, Array, Array, Array]:
    """Return log p(y); each log p(y[t] | earlier y), as (T,); ``recent``; and ``oldest``."""
    (steps, K), n = density.shape, moves.shape[1]
    H, total = K // n, 0.0
    terms, recent, oldest = np.zeros(steps), np.zeros((steps, H)), np.zeros((steps, K))
    before, joint, group = np.empty(H), np.empty(K), np.empty(n)
    _begin(before)
    for t in range(steps):
        _extend(before, moves[t], joint)
        for h in range(H):
            for i in range(n):
                group[i] = joint[h + H * i] + density[t, h + H * i]
            recent[t, h] = before[h] = _normalise(group)
            for i in range(n):
                oldest[t, h + H * i] = group[i]
        terms[t] = _normalise(before)
        total += terms[t]
        if not total > -np.inf:
            return -np.inf, terms, recent, oldest
        for h in range(H):
            recent[t, h] -= terms[t]
            before[h] = recent[t, h]
    return total, terms, recent, oldest


@kernel
def smooth_histories(recent: Array, oldest: Array) -> Array:
    """Return P(history k | y) as (T, K). Given h, later y say nothing more of the oldest state."""
    (steps, K), H = oldest.shape, recent.shape[1]
    n, out = K // H, np.empty((steps, K))
    for t in range(steps - 1, -1, -1):
        for h in range(H):
            chance = 0.0 if t + 1 < steps else math.exp(recent[t, h])
            for j in range(n if t + 1 < steps else 0):
                chance += out[t + 1, j + n * h]
            for i in range(n):
                out[t, h + H * i] = chance * oldest[t, h + H * i]
    return out


@kernel
def draw_states(recent: Array, oldest: Array, uniforms: Array) -> Indices:
    """Draw a path (T,) of the states given y, backwards, from T + 1 uniform numbers."""
    (steps, K), H = oldest.shape, recent.shape[1]
    n, path, last = K // H, np.empty(steps, np.int64), np.empty(H)
    group = np.empty(n)
    for h in range(H):
        last[h] = math.exp(recent[steps - 1, h])
    h = pick(last, float(uniforms[steps]))
    for t in range(steps - 1, -1, -1):
        path[t] = h % n
        for i in range(n):
            group[i] = oldest[t, h + H * i]
        h = (h + H * pick(group, uniforms[t])) // n
    return path


@kernel
def predict_histories(moves: Array, density: Array, recent: Array, with_later: bool) -> Array:
    """Return log P(history k | earlier y) as (T, K), or also given the densities of later y."""
    (steps, K), H = density.shape, recent.shape[1]
    n, out, first = K // H, np.empty((steps, K)), np.empty(H)
    later, joint, group = np.zeros(H), np.empty(K), np.empty(n)
    _begin(first)
    for t in range(steps - 1, -1, -1):
        _extend(recent[t - 1] if t else first, moves[t], out[t])
        if not with_later:
            continue
        for k in range(K):
            out[t, k] += later[k % H]
            joint[k] = out[t, k]
        total = _normalise(joint)
        for k in range(K):
            out[t, k] -= total
            joint[k] = density[t, k] + later[k % H] - total
        for h in range(H):
            for j in range(n):
                group[j] = moves[t, h % n, j] + joint[j + n * h]
            later[h] = _normalise(group)
    return out


@kernel
def best_states(moves: Array, density: Array) -> Indices:
    """Return the most probable path (T,) of the states, by the algorithm of Viterbi (1967)."""
    (steps, K), n = density.shape, moves.shape[1]
    H = K // n
    score, joint, best = np.empty(H), np.empty(K), np.zeros((steps, H), np.int32)
    _begin(score)
    for t in range(steps):
        _extend(score, moves[t], joint)
        for h in range(H):
            score[h] = -np.inf
            for k in range(h, K, H):
                if joint[k] + density[t, k] > score[h]:
                    score[h], best[t, h] = joint[k] + density[t, k], k
    path, end = np.empty(steps, np.int64), 0
    for h in range(H):
        if score[h] > score[end]:
            end = h
    for t in range(steps - 1, -1, -1):
        path[t], end = end % n, best[t, end] // n
    return path
