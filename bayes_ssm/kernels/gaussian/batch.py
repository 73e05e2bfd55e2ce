"""The likelihood and the simulator over many records.

Every array of the system has a leading series axis, of length 1 where all share it. Record s takes
up the times ``spans[s]`` of the padded arrays.
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.kernels.compiling import kernel, routine

from .derivatives import zeros_if
from .draws import simulate
from .gradient import kalman_log_density
from .scalar import scalar_log_density
from .system import at


@routine
def _cut(array: Array, s: int, spans: Indices) -> Array:
    """Return a series' own stretch of an array with a time axis."""
    own = array[at(len(array), s)]
    if len(own) > 1 and len(own) < spans[s, 1]:
        raise ValueError("a matrix that varies in time does not have the length of the series")
    return own[spans[s, 0] : spans[s, 1]] if len(own) > 1 else own


@routine
def _add(total: Array, part: Array, s: int, start: int) -> None:
    if len(total):
        own = total[at(len(total), s)]
        first = start * (own.size // len(own)) if len(own) > 1 else 0
        target, source = own.reshape(own.size), part.reshape(part.size)
        for i in range(len(source)):
            target[first + i] += source[i]


@kernel
def batch_log_density(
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
    spans: Indices,
    wanted: int,
) -> tuple[Array, ...]:
    """Return the sum of ``kalman_log_density`` over the records, with its derivatives."""
    if len(y) != len(spans):
        raise ValueError("the value does not have a row for each series")
    value, is_scalar = np.zeros(1), A[0].size == 1 and C[0].size == 1
    out = (
        zeros_if(wanted & 1 << 0, A), zeros_if(wanted & 1 << 1, B),
        zeros_if(wanted & 1 << 2, C), zeros_if(wanted & 1 << 3, D),
        zeros_if(wanted & 1 << 4, Q), zeros_if(wanted & 1 << 5, S),
        zeros_if(wanted & 1 << 6, R), zeros_if(wanted & 1 << 7, c),
        zeros_if(wanted & 1 << 8, d), zeros_if(wanted & 1 << 9, mean),
        zeros_if(wanted & 1 << 10, cov), zeros_if(wanted & 1 << 11, u),
        zeros_if(wanted & 1 << 12, y),
    )  # fmt: skip
    for s in range(len(spans)):
        own = (
            _cut(A, s, spans), _cut(B, s, spans), _cut(C, s, spans), _cut(D, s, spans),
            _cut(Q, s, spans), _cut(S, s, spans), _cut(R, s, spans), _cut(c, s, spans),
            _cut(d, s, spans), mean[at(len(mean), s)], cov[at(len(cov), s)], _cut(u, s, spans),
            _cut(y, s, spans), diffuse, stationary, wanted,
        )  # fmt: skip
        found = scalar_log_density(*own) if is_scalar else kalman_log_density(*own)
        value[0] += found[0][0]
        for matrix in range(7):
            _add(out[:7][matrix], found[1:8][matrix], s, spans[s, 0])
        for total, part in ((out[7], found[8]), (out[8], found[9]), (out[11], found[12])):
            _add(total, part, s, spans[s, 0])
        _add(out[9], found[10], s, 0)
        _add(out[10], found[11], s, 0)
        _add(out[12], found[13], s, spans[s, 0])
    return (value, *out)


@kernel
def batch_simulate(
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
    spans: Indices,
    normals: Array,
) -> tuple[Array]:
    """Return a draw of each record, with NaN around it. ``y`` only anchors the diffuse states."""
    outputs = np.full(y.shape, np.nan)
    for s in range(len(spans)):
        start, stop = spans[s, 0], spans[s, 1]
        draw, _ = simulate(
            _cut(A, s, spans), _cut(B, s, spans), _cut(C, s, spans), _cut(D, s, spans),
            _cut(Q, s, spans), _cut(S, s, spans), _cut(R, s, spans), _cut(c, s, spans),
            _cut(d, s, spans), mean[at(len(mean), s)], cov[at(len(cov), s)], _cut(u, s, spans),
            _cut(y, s, spans), diffuse, stationary, normals[s][start : stop + 1],
        )  # fmt: skip
        for t in range(len(draw)):
            for i in range(draw.shape[1]):
                outputs[s, start + t, i] = draw[t, i]
    return (outputs,)
