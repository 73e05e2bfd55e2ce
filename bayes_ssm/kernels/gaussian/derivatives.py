"""The arrays that a likelihood's derivatives go into."""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inline, routine

from .system import System, at


class Gradient(NamedTuple):
    """The derivative with respect to each array, in its shape; one not wanted has no rows."""

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    S: Array
    R: Array
    c: Array
    d: Array
    mean: Array
    cov: Array
    u: Array
    y: Array


@routine
def zeros_if(wanted: int, like: Array) -> Array:
    """Return zeros of this shape, or no rows of it if they are not wanted."""
    return np.zeros((len(like) if wanted else 0, *like.shape[1:]))


@routine
def new_gradient(system: System, u: Array, y: Array, wanted: int) -> Gradient:
    """Allocate zeros for field i of `Gradient` if bit i of ``wanted`` is set."""
    return Gradient(
        zeros_if(wanted & 1 << 0, system.A),
        zeros_if(wanted & 1 << 1, system.B),
        zeros_if(wanted & 1 << 2, system.C),
        zeros_if(wanted & 1 << 3, system.D),
        zeros_if(wanted & 1 << 4, system.Q),
        zeros_if(wanted & 1 << 5, system.S),
        zeros_if(wanted & 1 << 6, system.R),
        zeros_if(wanted & 1 << 7, system.c),
        zeros_if(wanted & 1 << 8, system.d),
        zeros_if(wanted & 1 << 9, system.mean),
        zeros_if(wanted & 1 << 10, system.cov),
        zeros_if(wanted & 1 << 11, u),
        zeros_if(wanted & 1 << 12, y),
    )


@inline
def add_drift(
    out_gain: Array,
    out_offset: Array,
    out_u: Array,
    gain: Array,
    u: Array,
    t: int,
    i: int,
    r: float,
) -> None:
    """Pass ``r``, the derivative for entry ``i`` of B u + c or D u + d, on to its parts.

    At time ``t``, add r u to row i of ``out_gain``, r to entry i of ``out_offset``, and r times row
    i of ``gain`` to ``out_u``. An empty one is skipped.
    """
    now = at(len(gain), t)
    if len(out_offset):
        out_offset[at(len(out_offset), t), i] += r
    for j in range(u.shape[1]):
        if len(out_gain):
            out_gain[now, i, j] += r * u[t, j]
        if len(out_u):
            out_u[t, j] += r * gain[now, i, j]
