"""For mixture Kalman filters: regimes, their probabilities, and quantiles of a Gaussian mixture."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from bayes_ssm.intake.matrices import read_matrix
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.start import first_state
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.system import kalman
from bayes_ssm.system.statespace import StateSpace


def read_probabilities(value: ArrayLike, argument: str, shape: tuple[int, ...]) -> Array:
    """Read an array of this shape whose last axis holds probabilities."""
    array = np.array(read_matrix(value, argument), float, order="C")
    if array.shape != shape:
        raise ValueError(f"{argument} must have the shape {shape}, not {array.shape}")
    sums = array.sum(axis=-1, keepdims=True)
    if (array < 0).any() or not np.allclose(sums, 1, rtol=1e-6, atol=0):
        raise ValueError(f"{argument} must hold probabilities that sum to 1 along each row")
    return array / sums


def read_transition(value: ArrayLike, count: int) -> Array:
    """Read a transition matrix, which may vary in time, as (time, regime, regime)."""
    given = np.shape(value)
    shape = (given[0], count, count) if len(given) > 2 else (count, count)
    return read_probabilities(value, "transition", shape).reshape(-1, count, count)


def _sizes(system: System) -> tuple[int, int, int]:
    outputs, inputs = system.D.shape[1:]
    return len(system.mean), outputs, inputs


class Regimes:
    """Linear Gaussian systems of the same sizes, each matrix stacked as (time, regime, ...)."""

    def __init__(self, regimes: Sequence[StateSpace] | Mapping[str, StateSpace]) -> None:
        if not isinstance(regimes, Mapping | Sequence) or not regimes:
            raise TypeError("regimes must be a list or a dict of at least one bs.StateSpace")
        named: dict[Hashable, StateSpace] = dict(
            regimes.items() if isinstance(regimes, Mapping) else enumerate(regimes)
        )
        systems, means, covs = [], [], []
        for name, regime in named.items():
            which = f"regimes[{name!r}]"
            if not isinstance(regime, StateSpace):
                raise TypeError(f"{which} must be a bs.StateSpace, not {type(regime).__name__}")
            system = regime._numeric()
            systems.append(system)
            sizes, first = _sizes(system), _sizes(systems[0])
            if sizes != first:
                raise ValueError(
                    f"{which} has {sizes} states, outputs and inputs, but the first has {first}"
                )
            if system.diffuse.any():
                raise ValueError(f"{which} starts diffuse: give initial_mean and initial_cov")
            if system.S.any():
                raise ValueError(f"{which} has S, but a switch may fall between e[t] and v[t]")
            mean, cov, valid = first_state(system)
            kalman.require_density(0.0 if valid else -np.inf, system)
            n = len(system.mean)
            means.append(mean[0, :n])
            covs.append(cov[:, :n])
        lengths = {len(matrix) for system in systems for matrix in system.timed} - {1}
        if len(lengths) > 1:
            raise ValueError(f"regimes vary over different numbers of times: {sorted(lengths)}")
        self.names, self._length = list(named), min(lengths, default=np.inf)
        self.state_names = list(named[self.names[0]].state_names or range(n))
        _, self._outputs, self._inputs = first
        self._first_means, self._first_covs = np.array(means), np.array(covs)
        self._stacks = {
            key: np.stack(np.broadcast_arrays(*(getattr(s, key) for s in systems)), axis=1)
            for key in "ABCDQRcd"
        }

    def at(self, t: int, y: Array, u: Array, last_u: Array) -> tuple[Array, ...]:
        """Return A, c and Q of the step into time t, then C, R and y less its offsets."""
        p, m = self._outputs, self._inputs
        if (len(y), len(u)) != (p, m):
            raise ValueError(
                f"the regimes have {p} output(s) and {m} input(s), not {len(y)} and {len(u)}"
            )
        if t >= self._length:
            raise ValueError(f"the matrices that vary in time end before step {t}")
        C, D, R, d = self._get("CDRd", t)
        if t == 0:
            A = np.zeros_like(self._first_covs)
            return A, self._first_means, self._first_covs, C, R, y - D @ u - d
        A, B, Q, c = self._get("ABQc", t - 1)
        return A, c + B @ last_u, Q, C, R, y - D @ u - d

    def _get(self, keys: str, t: int) -> list[Array]:
        stacks = (self._stacks[key] for key in keys)
        return [np.ascontiguousarray(stack[t if len(stack) > 1 else 0]) for stack in stacks]


def mixture_quantile(q: ArrayLike, weights: Array, means: Array, variances: Array) -> Array:
    """Return quantiles of each column of a Gaussian mixture (particle, column), by bisection."""
    levels = np.asarray(q, float)[..., None]
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles must lie strictly between 0 and 1, not {q!r}")
    sds = np.sqrt(variances)
    own = means + ndtri(levels)[..., None] * sds
    low, high = own.min(axis=-2), own.max(axis=-2)
    for _ in range(30):
        middle = (low + high) / 2
        distance = middle[..., None, :] - means
        scores = np.divide(distance, sds, np.where(distance < 0, -np.inf, np.inf), where=sds > 0)
        below = weights @ ndtr(scores) < levels
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
