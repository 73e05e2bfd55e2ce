"""The likelihood and the simulator over many independent records.

The arrays A to ``cov``, ``u`` and ``y`` have a leading series axis, of length 1 where all share an
array. All records lie on one axis of T times, and record s takes up the times from ``spans[s, 0]``
to just before ``spans[s, 1]``. Each starts afresh from its first state.
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.kernels.compiling import kernel, routine

from .derivatives import Gradient, zeros_if
from .draws import simulate
from .gradient import kalman_log_density
from .scalar import scalar_log_density
from .system import at


@routine
def _cut(array: Array, s: int, spans: Indices) -> Array:
    """Return record s's own times of ``array`` (series or 1, T or 1, ...), or its one row."""
    own = array[at(len(array), s)]
    if len(own) > 1 and len(own) < spans[s, 1]:
        raise ValueError("a matrix that varies in time does not have the length of the series")
    return own[spans[s, 0] : spans[s, 1]] if len(own) > 1 else own


@routine
def _add(total: Array, part: Array, s: int, start: int) -> None:
    """Add the derivative ``part`` of record s to ``total``, from row ``start`` of its series.

    What the records or the times share gets the sum. An empty ``total`` is skipped.
    """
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
    """Return the sum of `kalman_log_density` over the records, and its gradient.

    A to cov             the fields of `System`, each after a leading axis (series or 1)
    diffuse, stationary  as in `System`, and shared by all the records
    u       (series or 1, T, m)  the inputs
    y       (series, T, p)       the records, with NaN in a gap
    spans   (series, 2)          the start and the stop of each record
    wanted                       bit i asks for the derivative by argument i, from A to y

    Return the value (1,), and then the thirteen derivatives. Each has its argument's shape, or no
    rows if it is not wanted. A record with no density makes the value -inf, and adds nothing to
    them. One state and one output, with constant A and C, take the scalar recursion.
    """
    if len(y) != len(spans):
        raise ValueError("the value does not have a row for each series")
    value, is_scalar = np.zeros(1), A[0].size == 1 and C[0].size == 1
    out = Gradient(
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
        part, start = Gradient(*found[1:]), spans[s, 0]
        _add(out.A, part.A, s, start)
        _add(out.B, part.B, s, start)
        _add(out.C, part.C, s, start)
        _add(out.D, part.D, s, start)
        _add(out.Q, part.Q, s, start)
        _add(out.S, part.S, s, start)
        _add(out.R, part.R, s, start)
        _add(out.c, part.c, s, start)
        _add(out.d, part.d, s, start)
        _add(out.mean, part.mean, s, 0)
        _add(out.cov, part.cov, s, 0)
        _add(out.u, part.u, s, start)
        _add(out.y, part.y, s, start)
    return (value, *out[:])  # numba joins only plain tuples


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
    """Draw each record from its model, by `simulate`.

    A to spans  as in `batch_log_density`; ``y`` gives the shape, and anchors the diffuse states
    normals     (series, T + 1, n + p) standard normal numbers

    Return, in a tuple of one, the outputs (series, T, p), with NaN outside each record's span.
    """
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
