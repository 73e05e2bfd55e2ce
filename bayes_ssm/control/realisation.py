"""State-space forms of a controller: from polynomials, without spare states, and sampled."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_ssm.kernels.arrays import Array, Indices

# A direction that is this small beside the others is taken for rounding error.
_RANK = 1e-12


class Matrices(NamedTuple):
    """The system with state matrix A, input matrix B, output matrix C and feedthrough D.

    A stack of systems has the draws along a first axis.
    """

    A: Array
    B: Array
    C: Array
    D: Array

    def packed(self) -> Array:
        """Return [[D, C], [B, A]]."""
        return np.block([[self.D, self.C], [self.B, self.A]])

    def take(self, rows: int | slice | Indices) -> "Matrices":
        """Return some systems of a stack."""
        return Matrices(*(matrix[rows] for matrix in self))


def companion_form(numerator: Array, denominator: Array) -> Matrices:
    """Realise a proper ratio of polynomials, in falling powers, in controller companion form."""
    order = len(denominator) - 1
    top = np.pad(numerator, (order + 1 - len(numerator), 0)) / denominator[0]
    bottom = denominator / denominator[0]
    A = np.eye(order, k=-1)
    A[:1] = -bottom[1:]
    return Matrices(A, np.eye(order, 1), (top - top[0] * bottom)[None, 1:], top[None, :1])


def from_entries(entries: list[list[Matrices]]) -> Matrices:
    """Realise a transfer matrix from its entries' companion forms, with no spare states.

    Four PI entries have four integrators, of which a loop with two outputs can move only two.
    The others would count as unstable poles.
    """
    outputs, inputs = len(entries), len(entries[0])
    flat = [entry for row in entries for entry in row]
    speeds = [np.abs(np.linalg.eigvals(entry.A)).max(initial=0) for entry in flat]
    flat = [
        _rescaled(entry, speed or max(speeds) or 1.0)
        for entry, speed in zip(flat, speeds, strict=True)
    ]
    A, B, C, D = (block_diag(*parts) for parts in zip(*flat, strict=True))
    spread = np.tile(np.eye(inputs), (outputs, 1))
    gather = np.repeat(np.eye(outputs), inputs, axis=1)
    B, C, D = B @ spread, gather @ C, gather @ D @ spread
    basis = _reachable(A, B)
    if basis.shape[1] < len(A):
        A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
    basis = _reachable(A.T, C.T)
    if basis.shape[1] < len(A):
        A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
    return Matrices(A, B, C, D)


def _rescaled(companion: Matrices, speed: float) -> Matrices:
    """Give the states of a companion form one size, whatever the unit of time."""
    A, B, C, D = companion
    scale = speed ** np.arange(len(A))
    return Matrices(scale[:, None] * A / scale, scale[:, None] * B, C / scale, D)


def _reachable(A: Array, B: Array) -> Array:
    """Return an orthonormal basis of the span of B, AB, A²B, ..., by Arnoldi's method."""
    basis = np.empty((len(A), 0))
    waiting = [(column, np.linalg.norm(column)) for column in B.T]
    while waiting and basis.shape[1] < len(A):
        vector, size = waiting.pop(0)
        for _ in range(2):  # the second pass removes the rounding error of the first
            vector = vector - basis @ (basis.T @ vector)
        if np.linalg.norm(vector) > _RANK * size:
            vector = vector / np.linalg.norm(vector)
            basis = np.column_stack([basis, vector])
            waiting.append((A @ vector, np.linalg.norm(A)))
    return basis


def tustin(system: Matrices, dt: float, name: str) -> Matrices:
    """Discretise the argument called ``name`` by Tustin's rule, s = (2/dt) (z - 1)/(z + 1)."""
    A, B, C, D = system
    identity = np.eye(len(A))
    if np.isclose(np.linalg.eigvals(A), 2 / dt, rtol=_RANK, atol=0).any():
        raise ValueError(
            f"`{name}` has a pole at s = 2/dt = {2 / dt:g}, which Tustin's rule sends to infinity"
        )
    inverse = np.linalg.inv(identity - A * dt / 2)
    return Matrices(
        identity + inverse @ A * dt, inverse @ B * dt, C @ inverse, D + C @ inverse @ B * dt / 2
    )
