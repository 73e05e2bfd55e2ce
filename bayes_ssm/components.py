"""Parts of a series that add up to one system.

>>> with pm.Model():
...     sigma = pm.HalfNormal("sigma", 1, shape=3)
...     parts = trend(sigma[0]) + seasonal(12, sigma[1]) + regression(X)
...     bs.LinearGaussian("y", parts.system(sigma_obs=sigma[2]), observed=y)

Every ``sigma`` is a standard deviation: a number or a variable of the model.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from .aliases import Matrix, Record
from .core.labels import data_over_time
from .intake import read_count, read_regressors
from .intake.matrices import Tensor, block_diagonal, is_symbolic, read_matrix, shape_of
from .kernels.arrays import Array
from .runtime.memory import require_states
from .system.blocks import Block, diagonal_over_time, first_covariance, loadings
from .system.statespace import StateSpace

__all__ = ["Component", "arma", "cycle", "regression", "seasonal", "trend"]

type Scalar = float | Variable  # a number, or a variable of the model


@dataclass(frozen=True, eq=False)
class Component:
    """One part or a sum of parts, made by the functions of this module and by ``+``."""

    _blocks: tuple[Block, ...]

    def __add__(self, other: "Component") -> "Component":
        if not isinstance(other, Component):
            return NotImplemented
        for block in other._blocks:
            if any(block.name == mine.name for mine in self._blocks):
                raise ValueError(f"two components are called {block.name!r}: give one a name=")
            if shared := set(block.states) & set(self.state_names):
                raise ValueError(f"two components have a state called {sorted(shared)}")
        return Component(self._blocks + other._blocks)

    def __radd__(self, other: int) -> "Component":
        return self if other == 0 else NotImplemented  # for sum()

    def __repr__(self) -> str:
        return " + ".join(block.name for block in self._blocks)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names of the states, in order."""
        return tuple(state for block in self._blocks for state in block.states)

    def system(
        self,
        sigma_obs: Matrix = 0.0,
        *,
        output_offset: Matrix | None = None,
        initial_mean: Matrix | None = None,
        initial_cov: Matrix | None = None,
    ) -> StateSpace:
        """Return the system whose output is ``output_offset``, plus the parts, plus noise.

        Without ``initial_cov``, ARMA parts and damped states start stationary, the rest diffuse.
        """
        blocks, names = self._blocks, self.state_names
        diffuse = [flag for block in blocks for flag in block.diffuse]
        return StateSpace(
            A=diagonal_over_time([block.A for block in blocks]),
            C=loadings([block.C for block in blocks]),
            Q=diagonal_over_time([block.Q for block in blocks]),
            R=_read_sigma(sigma_obs, "sigma_obs") ** 2,
            output_offset=output_offset,
            initial_mean=initial_mean,
            initial_cov=first_covariance(blocks) if initial_cov is None else initial_cov,
            diffuse=diffuse if initial_cov is None else False,
            state_names=names,
            components={block.name: [*map(names.index, block.states)] for block in blocks},
        )


def _part(
    name: str, states: Sequence[str], A: Tensor, C: Tensor, Q: Tensor, diffuse: bool
) -> Component:
    return Component((Block(name, tuple(states), A, C, Q, (diffuse,) * len(states)),))


def _read_sigma(value: Matrix, argument: str = "sigma") -> Tensor:
    sigma = read_matrix(value, argument)
    if not is_symbolic(sigma) and (sigma < 0).any():
        raise ValueError(f"{argument} is a standard deviation and cannot be negative")
    return sigma


def _variances(sigma: Matrix, size: int) -> Tensor:
    """Return diag(σ²) for one σ, or for one a state."""
    sigma = _read_sigma(sigma)
    if shape_of(sigma, "sigma") not in ((), (size,)):
        raise ValueError(f"sigma must be one number or {size}, not {shape_of(sigma)}")
    return sigma**2 * np.eye(size)


def _scalar(value: Scalar, argument: str) -> Tensor:
    value = _read_sigma(value, argument) if argument == "sigma" else read_matrix(value, argument)
    if value.ndim:
        raise ValueError(f"{argument} must be one number, not an array of shape {shape_of(value)}")
    return value


def _first(size: int) -> Array:
    """Return the unit vector (1, 0, ..., 0)."""
    return np.eye(size)[0]


def _rotation(angle: float | Tensor) -> Tensor:
    xp = pt if is_symbolic(angle) else np
    return xp.cos(angle) * np.eye(2) + xp.sin(angle) * np.array([[0.0, 1], [-1, 0]])


def trend(*sigmas: Scalar, damping: Scalar | None = None, name: str = "trend") -> Component:
    """A polynomial trend with one state for each sigma: the level, its slope, and so on.

    ``trend(s)`` is a random walk, ``trend(s, t)`` a local linear trend, ``trend(0, t)`` a smooth
    trend, and ``trend(0)`` a constant. With ``damping``, below 1, the last state keeps only that
    share of itself at each step, and starts stationary.
    """
    if not sigmas:
        raise ValueError("trend needs a sigma for the level, and one for each further state")
    order = len(sigmas)
    states = ["level", "slope", *(f"difference_{k}" for k in range(2, order))][:order]
    states = [state if name == "trend" else f"{name}_{state}" for state in states]
    A = np.eye(order) + np.eye(order, k=1)
    Q = block_diagonal([_scalar(sigma, "sigma")[None, None] ** 2 for sigma in sigmas])
    if damping is None:
        return _part(name, states, A, _first(order), Q, diffuse=True)
    damping = _scalar(damping, "damping")
    if not is_symbolic(damping) and not 0 <= damping < 1:
        raise ValueError(f"damping must be at least 0 and below 1, not {damping}")
    A = A - (1 - damping) * np.diag(_first(order)[::-1])
    diffuse = (*[True] * (order - 1), False)
    return Component((Block(name, tuple(states), A, _first(order), Q, diffuse),))


def seasonal(
    period: float,
    sigma: Scalar = 0.0,
    *,
    form: str = "dummy",
    harmonics: int | Sequence[int] | None = None,
    name: str = "seasonal",
) -> Component:
    """A pattern that repeats every ``period`` steps, and drifts unless ``sigma`` is zero.

    In the ``"dummy"`` form the effects of one period sum to noise. The ``"trigonometric"`` form is
    a sum of waves, each disturbed by ``sigma``; it takes any period, and can be cut to the lowest
    ``harmonics``, or to a list of them.
    """
    if form not in ("dummy", "trigonometric"):
        raise ValueError(f"form must be 'dummy' or 'trigonometric', not {form!r}")
    if not isinstance(period, int | float | np.number) or not 2 <= period < np.inf:
        raise ValueError(f"a seasonal period must be a number of at least 2, not {period!r}")
    variance = _scalar(sigma, "sigma") ** 2
    if form == "dummy":
        if period != int(period) or harmonics is not None:
            raise ValueError("a fractional period, or harmonics, needs the 'trigonometric' form")
        size = int(period) - 1
        require_states(size)
        A = np.vstack([-np.ones(size), np.eye(size)[:-1]])
        states = (name, *(f"{name}_lag_{k}" for k in range(1, size)))
        Q = variance * np.diag(_first(size))
        return _part(name, states, A, _first(size), Q, diffuse=True)
    if not isinstance(harmonics, Iterable):
        count = int(period // 2) if harmonics is None else read_count(harmonics, "harmonics")
        require_states(min(2 * count, period - 1))
        harmonics = range(1, count + 1)
    numbers = sorted({read_count(k, "harmonics") for k in harmonics})
    if not numbers or numbers[-1] > period / 2:
        raise ValueError(f"harmonics must be from 1 to {int(period // 2)} for a period of {period}")
    size = 2 * len(numbers)
    if 2 * numbers[-1] == period:
        size -= 1  # the Nyquist sine is never seen
    A = block_diagonal([_rotation(2 * np.pi * k / period) for k in numbers])
    A = np.where(abs(A) < 1e-15, 0.0, A)[:size, :size]
    waves = tuple(f"{name}_{wave}_{k}" for k in numbers for wave in ("cos", "sin"))
    C = np.tile([1.0, 0.0], len(numbers))[:size]
    return _part(name, waves[:size], A, C, variance * np.eye(size), diffuse=True)


def cycle(period: Scalar, damping: Scalar, sigma: Scalar, *, name: str = "cycle") -> Component:
    """A wave whose amplitude and phase wander; stationary unless ``damping`` is the number 1."""
    period, damping = _scalar(period, "period"), _scalar(damping, "damping")
    if not is_symbolic(period) and period <= 2:
        raise ValueError(f"period must exceed 2 steps, not {period}")
    if not is_symbolic(damping) and not 0 <= damping <= 1:
        raise ValueError(f"damping must lie between 0 and 1, not {damping}")
    undamped = not is_symbolic(damping) and bool(damping == 1)
    A = damping * _rotation(2 * np.pi / period)
    Q = _scalar(sigma, "sigma") ** 2 * np.eye(2)
    return _part(name, (name, f"{name}_aux"), A, _first(2), Q, diffuse=undamped)


def _coefficients(values: Matrix, argument: str) -> tuple[Tensor, int]:
    values = read_matrix(values, argument)
    if values.ndim > 1:
        raise ValueError(f"{argument} must be a vector of coefficients, not {shape_of(values)}")
    values = values[None] if values.ndim == 0 else values
    return values, shape_of(values, argument)[0]


def arma(ar: Matrix = (), ma: Matrix = (), sigma: Scalar = 1.0, *, name: str = "arma") -> Component:
    """The stationary z[t] = Σ ar[i] z[t-1-i] + a[t] + Σ ma[j] a[t-1-j], with sd(a) = sigma."""
    ar, p = _coefficients(ar, "ar")
    ma, q = _coefficients(ma, "ma")
    size = max(p, q + 1)
    require_states(size)

    def column(values: Tensor, first: int, count: int) -> Tensor:
        if is_symbolic(values) and count:
            return pt.zeros(size)[first : first + count].set(values)
        return np.pad(values if count else [], (first, size - first - count))

    A = np.eye(size, k=1) + column(ar, 0, p)[:, None] * _first(size)
    shock = _scalar(sigma, "sigma") * (_first(size) + column(ma, 1, q))
    states = (name, *(f"{name}_aux_{k}" for k in range(1, size)))
    return _part(name, states, A, _first(size), shock[:, None] * shock, diffuse=False)


def regression(
    X: Record | Variable,
    sigma: Matrix = 0.0,
    *,
    name: str = "regression",
    columns: Sequence[str] | None = None,
) -> Component:
    """Regression on the columns of ``X``. The coefficients are states, named after the columns.

    They are constant if ``sigma`` is zero, else random walks; give one sigma or one a column. In a
    model, ``X`` becomes data that ``bs.forecast(..., X=)`` extends; with another ``name``, that is
    the keyword. ``columns`` names the coefficients otherwise.
    """
    if isinstance(X, Variable):
        values = X[:, None] if X.ndim == 1 else X
        found = tuple(f"{name}_{k}" for k in range(shape_of(values, "X")[1]))
    else:
        series = read_regressors(X, "X")
        values, found = series.values, series.columns
        if pm.Model.get_context(error_if_none=False) is not None:
            values = data_over_time("X" if name == "regression" else name, series)
    columns = found if columns is None else tuple(columns)
    size = len(found)
    if len(columns) != size:
        raise ValueError(f"columns has {len(columns)} names, but X has {size} columns")
    return _part(name, columns, np.eye(size), values, _variances(sigma, size), diffuse=True)
