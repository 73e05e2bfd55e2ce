"""The innovation form of a linear system in echelon coordinates (Hannan and Deistler 1988).

    x[t+1] = shift x[t] - ar y[t] + b u[t] + ma e[t]        y[t] = C x[t] + D u[t] + d + e[t]

With p outputs, state i belongs to output i mod p, and the shift moves state i + p to state i. So
``ar``, ``b`` and ``ma`` stack the coefficients of an ARMAX model, lag by lag, and the one-step
errors are linear in ``ar`` and ``b``. That keeps the posterior close to a normal one.

If p does not divide the order, the later outputs have one lag fewer. They then depend on the
present values of the earlier ones, through C, and the earlier ones skip their first lag.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_are
from scipy.special import comb

from bayes_ssm.intake.matrices import Tensor, is_symbolic
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.system.statespace import StateSpace

# With this sd, the tanh of a normal variable is nearly uniform on (-1, 1).
_PARTIAL_SD = 0.85
# The prior sd of the log of an innovation's sd, about that of an ARX fit.
_LOG_SD = 2.0


class InnovationSystem(NamedTuple):
    """x[t+1] = A x + B u + c + K e and y = C x + D u + d + e, where Cov(e) = root rootᵀ."""

    A: Any
    B: Any
    C: Any
    D: Any
    c: Any
    d: Any
    K: Any
    root: Any


class Echelon:
    """Where each coefficient sits in one vector, for a record with columns of unit scale."""

    def __init__(
        self, n: int, m: int, p: int, offset: bool = True, feedthrough: bool = True
    ) -> None:
        self.n, self.m, self.p = n, m, p
        longer = np.arange(p) < n % p
        coupled = np.outer(~longer, np.arange(n) < n % p)
        ar = np.ones((n, p), bool)
        ar[: n % p] = longer
        self.free = {
            "ar": ar,
            "C": coupled,
            "b": np.ones((n, m), bool),
            "D": np.full((p, m), feedthrough),
            "d": np.full((p, 1), offset),
            "ma": np.ones((n, p), bool),
            "log_sd": np.ones((p, 1), bool),
            "coupling": np.tri(p, k=-1, dtype=bool),
        }
        # No coefficient of a stable polynomial exceeds the binomial one.
        self.bound = comb(-(-n // p), np.arange(n) // p + 1)

    def names(self) -> list[str]:
        """Return a label for each entry of the vector."""
        renamed = {"ma": "ma_partial"} if self.p == 1 else {}
        return [
            f"{renamed.get(name, name)}[{i}, {j}]"
            for name, free in self.free.items()
            for i, j in np.argwhere(free)
        ]

    def pack(self, **blocks: ArrayLike) -> Array:
        """Return the vector of these blocks' free entries. Blocks broadcast; the rest are zero."""
        return np.concatenate(
            [np.broadcast_to(blocks.get(name, 0.0), x.shape)[x] for name, x in self.free.items()]
        )

    def prior(self, noise: Array) -> tuple[Array, Array]:
        """Return the mean and sd of a weak normal prior, given a rough innovation covariance."""
        bound, sd = self.bound[:, None], np.sqrt(noise.diagonal())[:, None]
        ma = _PARTIAL_SD if self.p == 1 else bound**0.5 * sd[np.arange(self.n) % self.p] / sd.T
        spread = self.pack(
            ar=bound, C=2, b=2 * bound, D=2, d=1, ma=ma, log_sd=_LOG_SD, coupling=2 * sd / sd.T
        )
        return self.pack(log_sd=np.log(sd)), spread

    def first_cov(self) -> Array:
        """Return a covariance of the first state that is wide enough for any stable system."""
        return np.diag((2 * self.bound) ** 2)

    def matrices(self, vector: Tensor) -> InnovationSystem:
        """Return the system of a vector, numeric or symbolic."""
        xp, n, p = pt if is_symbolic(vector) else np, self.n, self.p
        blocks, first = {}, 0
        for name, free in self.free.items():
            entries, first = vector[first : first + int(free.sum())], first + int(free.sum())
            if not free.any():
                blocks[name] = np.zeros(free.shape)
            elif free.all():
                blocks[name] = entries.reshape(free.shape)
            else:
                blocks[name] = entries[(free.cumsum() - 1).clip(0).reshape(free.shape)] * free
        ar, D, d = blocks["ar"], blocks["D"], blocks["d"]
        ma = _invertible(xp.tanh(blocks["ma"]), n) if p == 1 else blocks["ma"]
        C = np.eye(p, n) + blocks["C"]
        return InnovationSystem(
            np.eye(n, k=p) - _product(ar, C),
            blocks["b"] - _product(ar, D),
            C,
            D,
            -_product(ar, d)[:, 0],
            d[:, 0],
            ma - ar,
            (np.eye(p) + blocks["coupling"]) * xp.exp(blocks["log_sd"]).T,
        )

    def convert(self, system: StateSpace) -> Array:
        """Return the vector of a system with the same response and noise spectrum, and d = 0."""
        n, p = self.n, self.p
        A, B, C, D, Q, S, R = (getattr(system._system, name)[0] for name in "ABCDQSR")
        P = solve_discrete_are(A.T, C.T, Q, R, s=S)
        noise = C @ P @ C.T + R
        K = np.linalg.solve(noise, (A @ P @ C.T + S).T).T
        rows = np.concatenate([C @ np.linalg.matrix_power(A, k) for k in range(n // p + 2)])
        # Each output's first row beyond the n of the basis is a combination of those n.
        weights = np.linalg.lstsq(rows[:n].T, rows[n : n + p].T)[0].T
        ar, coupling = np.zeros((n, p)), np.zeros((p, n))
        for row, weight in enumerate(weights, n):
            for known, value in enumerate(weight):
                output, lag = row % p, row // p - known // p
                if lag:
                    ar[(lag - 1) * p + output, known % p] = -value
                else:
                    coupling[output, known % p] = value
        basis = rows[:n].copy()
        basis[:p] -= (coupling @ rows[:n])[:n]
        for i in range(p, n):
            basis[i] = basis[i - p] @ A + ar[i - p] @ C
        ma, root = basis @ K + ar, np.linalg.cholesky(noise)
        return self.pack(
            ar=ar,
            C=coupling,
            b=basis @ B + ar @ D,
            D=D,
            ma=np.arctanh(_partials(ma)) if p == 1 else ma,
            log_sd=np.log(root.diagonal())[:, None],
            coupling=root / root.diagonal(),
        )


def _product(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices. An outer product is cheaper to compile and to run than a call of BLAS."""
    if not (is_symbolic(left) or is_symbolic(right)):
        return left @ right
    left, right = pt.as_tensor(left), pt.as_tensor(right)
    return left * right if left.type.shape[1] == 1 else left @ right


def _invertible(partials: Tensor, n: int) -> Tensor:
    """Map partial autocorrelations to the coefficients of an invertible moving average."""
    column: list[Any] = []
    for partial in (partials[k, 0] for k in range(n)):
        column = [*(c + partial * r for c, r in zip(column, column[::-1], strict=True)), partial]
    return (pt.stack(column) if is_symbolic(partials) else np.array(column))[:, None]


def _partials(column: Array) -> Array:
    """Invert ``_invertible``, keeping away from the edge."""
    partials = column.copy()
    for k in range(len(column) - 1, -1, -1):
        partials[k] = last = partials[k].clip(-0.99, 0.99)
        partials[:k] = (partials[:k] - last * partials[:k][::-1]) / (1 - last**2)
    return partials
