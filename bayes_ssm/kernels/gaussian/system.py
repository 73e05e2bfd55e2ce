"""The system as the kernels see it: one joint step from x[t] to z[t] = (x[t+1], y[t]).

    x[t+1] = A x[t] + B u[t] + c + v[t]
    y[t]   = C x[t] + D u[t] + d + e[t]

Stacked, z[t] = Γ x[t] + drift + noise, with Γ = [A; C] and Cov(noise) = Π = [[Q, S], [Sᵀ, R]]. The
drift is (B u + c, D u + d), and the noise is Gaussian and independent over time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayes_ssm.kernels.algebra.dense import is_covariance, padded
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inline, inner, kernel, routine
from bayes_ssm.kernels.compiling.lanes import LANES, load, multiply_add, spread, store

Timed = tuple[Any, Any, Any, Any, Any, Any, Any, Any, Any]


class System(NamedTuple):
    """A linear Gaussian state-space model: arrays in kernels, PyTensor variables in graphs.

    ``A`` to ``d`` have a leading time axis, of length 1 where they are constant.

    A           (T or 1, n, n)  from the state to the next state
    B           (T or 1, n, m)  from the input to the next state
    C           (T or 1, p, n)  from the state to the output
    D           (T or 1, p, m)  from the input to the output
    Q           (T or 1, n, n)  Cov v[t]
    S           (T or 1, n, p)  Cov(v[t], e[t])
    R           (T or 1, p, p)  Cov e[t]
    c           (T or 1, n)     added to the next state
    d           (T or 1, p)     added to the output
    mean        (n,)            E x[0]
    cov         (n, n)          Cov x[0], of which the diffuse states' rows and columns are unused
    diffuse     (n,)            flags: the states whose first value has a flat prior
    stationary  (2,)            flags: whether the other states take their stationary mean, and
                                their stationary covariance, in place of ``mean`` and ``cov``
    """

    A: Any
    B: Any
    C: Any
    D: Any
    Q: Any
    S: Any
    R: Any
    c: Any
    d: Any
    mean: Any
    cov: Any
    diffuse: Any
    stationary: Any

    # Compiled code cannot call what follows.

    @property
    def timed(self) -> Timed:
        """A to d: the arrays that have a time axis."""
        return self.A, self.B, self.C, self.D, self.Q, self.S, self.R, self.c, self.d

    @property
    def numbers(self) -> tuple[*Timed, Any, Any]:
        """All but the flags: the arrays that may depend on parameters."""
        return *self.timed, self.mean, self.cov

    def around[*Ts](self, *arrays: *Ts) -> tuple[*Timed, Any, Any, *Ts, Any, Any]:
        """Return a kernel's arguments: the numbers, then these arrays, then the flags."""
        return *self.numbers, *arrays, self.diffuse, self.stationary

    def map_timed[T](self, function: Callable[[T], T]) -> "System":
        """Return the system with ``function`` applied to each array that has a time axis."""
        timed = map(function, self.timed)
        return self._replace(**dict(zip(self._fields, timed, strict=False)))

    def map_numbers[T](self, function: Callable[[T], T]) -> "System":
        """Return the system with ``function`` applied to each of its numbers."""
        return self.map_timed(function)._replace(mean=function(self.mean), cov=function(self.cov))


class Sparse(NamedTuple):
    """The entries of Γ, or of Γᵀ, that are ever non-zero, as compressed sparse rows.

    Row i has the ``values`` at the positions ``starts[i]:starts[i + 1]``, and ``columns`` says
    where each belongs.
    """

    starts: NDArray[np.uint32]
    columns: NDArray[np.uint32]
    values: Array
    transposed: bool


@inline
def at(length: int, t: int) -> int:
    """Return the position of time ``t`` on a time axis of this length."""
    return t if length > 1 else 0


@inline
def transition_varies(system: System) -> bool:
    """Say whether Γ changes with time."""
    return len(system.A) > 1 or len(system.C) > 1


@inline
def noise_varies(system: System) -> bool:
    """Say whether Π changes with time."""
    return len(system.Q) > 1 or len(system.S) > 1 or len(system.R) > 1


@inner
def check_lengths(system: System, u: Array, steps: int) -> None:
    """Refuse arrays that were resized after the model was built, before reading past their end."""
    for length in (
        len(system.A), len(system.B), len(system.C), len(system.D), len(system.Q),
        len(system.S), len(system.R), len(system.c), len(system.d),
    ):  # fmt: skip
        if length != 1 and length != steps:
            raise ValueError("a matrix that varies in time does not have the length of the series")
    if u.shape[1] > 0 and len(u) != steps:
        raise ValueError("the inputs do not have the length of the series")


@routine
def peak_transition(A: Array, C: Array) -> Array:
    """Return Γ (n + p, n) with each entry at its largest magnitude over time, or NaN if ever NaN.

    Signs are kept, so for a constant system this is Γ itself.
    """
    n = A.shape[1]
    peak = padded(n + C.shape[1], n)
    for block, top in ((A, 0), (C, n)):
        for t in range(len(block)):
            for i in range(block.shape[1]):
                for j in range(n):
                    if abs(block[t, i, j]) > abs(peak[top + i, j]) or np.isnan(block[t, i, j]):
                        peak[top + i, j] = block[t, i, j]
    return peak


@routine
def compress(peak: Array, n: int, transposed: bool) -> Sparse:
    """List the non-zero entries of ``peak``, a matrix of n columns, or those of its transpose."""
    size = len(peak)
    rows, columns = (n, size) if transposed else (size, n)
    starts, where = np.empty(rows + 1, np.uint32), np.empty(size * n, np.uint32)
    values = np.empty(size * n)
    count = 0
    for i in range(rows):
        starts[i] = count
        for j in range(columns):
            value = peak[j, i] if transposed else peak[i, j]
            if value != 0.0:
                where[count], values[count] = j, value
                count += 1
    starts[rows] = count
    return Sparse(starts, where, values, transposed)


@inner
def load_transition(sparse: Sparse, A: Array, C: Array, t: int) -> None:
    """Give ``sparse`` its values at time ``t``."""
    n, t_A, t_C = A.shape[1], at(len(A), t), at(len(C), t)
    for row in range(len(sparse.starts) - 1):
        for entry in range(sparse.starts[row], sparse.starts[row + 1]):
            column = np.int64(sparse.columns[entry])
            i, j = (column, row) if sparse.transposed else (row, column)
            sparse.values[entry] = A[t_A, i, j] if i < n else C[t_C, i - n, j]


@inner
def load_noise(noise: Array, Q: Array, S: Array, R: Array, t: int, fresh: bool) -> None:
    """Set ``noise`` to Π at time ``t``, with the symmetric parts of Q and R.

    Unless it is ``fresh``, the constant blocks are taken to be in place already.
    """
    n = Q.shape[1]
    for block, top in ((Q, 0), (R, n)):
        if fresh or len(block) > 1:
            now = at(len(block), t)
            for i in range(block.shape[1]):
                for j in range(block.shape[1]):
                    noise[top + i, top + j] = 0.5 * (block[now, i, j] + block[now, j, i])
    if fresh or len(S) > 1:
        for i in range(n):
            for j in range(R.shape[1]):
                noise[i, n + j] = noise[n + j, i] = S[at(len(S), t), i, j]


@kernel
def find_invalid_noise(Q: Array, S: Array, R: Array) -> int:
    """Check that the noise's covariance Π = [[Q, S], [Sᵀ, R]] is positive semidefinite.

    Q  (T or 1, n, n)  the covariance of the state's noise
    S  (T or 1, n, p)  its covariance with the output's noise
    R  (T or 1, p, p)  the covariance of the output's noise

    Return a time at which it is not, or -1 if there is none. That need not be the first such time:
    if S is zero, all of Q is checked before R.
    """
    correlated = False
    for value in S.flat:
        correlated |= value != 0.0
    if correlated:
        size = Q.shape[1] + R.shape[1]
        noise, root = padded(size, size), padded(size, size)
        for t in range(max(len(Q), len(S), len(R))):
            load_noise(noise, Q, S, R, t, t == 0)
            if not is_covariance(noise, root):
                return t
        return -1
    for block in (Q, R):
        root = padded(block.shape[1], block.shape[1])
        for t in range(len(block)):
            if not is_covariance(block[t], root):
                return t
    return -1


@inline
def multiply_rows(out: Array, sparse: Sparse, right: Array) -> None:
    """Set ``out = sparse @ right`` for padded matrices."""
    wide = out.shape[1] - out.shape[1] % (2 * LANES)
    for lane in range(0, wide, 2 * LANES):
        for i in range(out.shape[0]):
            total = other = spread(0.0)
            for entry in range(sparse.starts[i], sparse.starts[i + 1]):
                value, row = spread(sparse.values[entry]), sparse.columns[entry]
                total = multiply_add(value, load(right, row, lane), total)
                other = multiply_add(value, load(right, row, lane + LANES), other)
            store(out, i, lane, total)
            store(out, i, lane + LANES, other)
    for i in range(out.shape[0] if wide < out.shape[1] else 0):
        total = spread(0.0)
        for entry in range(sparse.starts[i], sparse.starts[i + 1]):
            value, row = spread(sparse.values[entry]), sparse.columns[entry]
            total = multiply_add(value, load(right, row, wide), total)
        store(out, i, wide, total)


@inline
def multiply_row(sparse: Sparse, i: int, vectors: Array, j: int) -> float:
    """Return ``sparse[i] @ vectors[j]``."""
    total = 0.0
    for entry in range(sparse.starts[i], sparse.starts[i + 1]):
        total += sparse.values[entry] * vectors[j, sparse.columns[entry]]
    return total


@inline
def drift(gain: Array, offset: Array, u: Array, t: int, i: int) -> float:
    """Return entry ``i`` of B u + c, or of D u + d, at time ``t``."""
    total = offset[at(len(offset), t), i]
    for j in range(u.shape[1]):
        total += gain[at(len(gain), t), i, j] * u[t, j]
    return total
