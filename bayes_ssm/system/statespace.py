"""A linear Gaussian state-space system, and what it can do once it holds numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import Matrix, RandomSeed, Record
from bayes_ssm.intake import Series, read_count, read_regressors, read_series
from bayes_ssm.intake.matrices import (
    Tensor,
    assemble,
    is_random,
    is_symbolic,
    read_matrix,
    shape_of,
    time_lengths,
)
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.draws import simulate
from bayes_ssm.kernels.gaussian.moments import FILTERED, SMOOTHED
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.runtime.memory import require_memory
from bayes_ssm.runtime.results import stamped

from . import kalman

_REQUIRED = ("A", "C", "Q", "R")
_OPTIONAL = ("B", "D", "S", "state_offset", "output_offset", "initial_mean", "initial_cov")


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A linear Gaussian system, with Cov(v, e) = [[Q, S], [Sᵀ, R]]::

        x[t+1] = A x[t] + B u[t] + state_offset + v[t]
        y[t]   = C x[t] + D u[t] + output_offset + e[t]

    Parameters
    ----------
    A, C, Q, R, B, D, S, state_offset, output_offset
        Numbers, arrays or PyTensor variables; those left out are zero. A leading axis makes any
        of them vary in time. A number given for Q or R multiplies the identity, and a vector is
        the diagonal. A vector given for a 1 x 1 matrix other than B or D is its value at each time.
    initial_mean, initial_cov
        The state at the first observation. Left out, the states that are not diffuse start from
        their stationary distribution, with the inputs at zero before the record.
    diffuse
        True, False, or a flag for each state that starts with an exactly flat prior. Without
        ``initial_cov`` it defaults to the states that a root on or outside the unit circle drives,
        and it must then be given if A is symbolic.
    state_names
        Labels for the ``state`` dimension.
    components
        The positions of the states in each named part of the output, for ``bs.decompose``.

    Examples
    --------
    >>> level = StateSpace(A=1, C=1, Q=1, R=1)
    >>> round(level.log_likelihood([1, 2, 4, 3, 5]), 4)
    -7.5976
    """

    A: Tensor
    C: Tensor
    Q: Tensor
    R: Tensor
    B: Tensor | None = None
    D: Tensor | None = None
    S: Tensor | None = None
    initial_mean: Tensor | None = None
    initial_cov: Tensor | None = None
    diffuse: Any = None  # as it was given
    _: KW_ONLY
    state_offset: Tensor | None = None
    output_offset: Tensor | None = None
    state_names: Sequence[str] | None = None
    components: Mapping[str, Sequence[int]] | None = None
    _system: System = field(init=False, repr=False)

    if TYPE_CHECKING:  # the arguments may be numbers and lists, which the fields hold as arrays

        def __init__(
            self,
            A: Matrix,
            C: Matrix,
            Q: Matrix,
            R: Matrix,
            B: Matrix | None = None,
            D: Matrix | None = None,
            S: Matrix | None = None,
            initial_mean: Matrix | None = None,
            initial_cov: Matrix | None = None,
            diffuse: ArrayLike | None = None,
            *,
            state_offset: Matrix | None = None,
            output_offset: Matrix | None = None,
            state_names: Sequence[str] | None = None,
            components: Mapping[str, Sequence[int]] | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        given: dict[str, Tensor | None] = {}
        for name in (*_REQUIRED, *_OPTIONAL):
            value = getattr(self, name)
            given[name] = None if value is None and name in _OPTIONAL else read_matrix(value, name)
        system = assemble(given, self.diffuse)
        for name, value in given.items():
            if isinstance(value, np.ndarray):
                value = value.copy()
                value.flags.writeable = False
            object.__setattr__(self, name, value)
        object.__setattr__(self, "_system", system)
        if self.state_names is not None:
            names, n = tuple(self.state_names), len(system.diffuse)
            if len(names) != n or len(set(names)) != n:
                raise ValueError(f"state_names must be {n} different names, not {names}")
            object.__setattr__(self, "state_names", names)
        if self.components is not None:
            parts = {name: tuple(states) for name, states in self.components.items()}
            used = [state for states in parts.values() for state in states]
            if len(set(used)) < len(used) or not set(used) <= set(range(len(system.diffuse))):
                raise ValueError(
                    f"components must hold each state's position at most once: {parts}"
                )
            object.__setattr__(self, "components", parts)

    def log_likelihood(self, y: Record, u: Record | None = None) -> float:
        """Return log p(y), with NaN as a gap; -inf if the system gives ``y`` no density.

        A step that resolves a diffuse state adds no log 2π, so a local level has the likelihood
        of its differences.
        """
        series, inputs = self._read(y, u)
        return kalman.log_likelihood(self._system, inputs, series.values)

    def filter(
        self, y: Record, u: Record | None = None, *, covariances: bool = False
    ) -> xr.Dataset:
        """Return ``state_mean`` and ``state_sd`` of x[t] given y up to and including time t.

        The sd is infinite while a state is still diffuse. ``covariances`` adds ``state_cov``.
        """
        return self._moments(y, u, FILTERED, covariances)

    def smooth(
        self, y: Record, u: Record | None = None, *, covariances: bool = False
    ) -> xr.Dataset:
        """Return ``state_mean`` and ``state_sd`` of x[t] given all of ``y``.

        ``covariances`` adds ``state_cov``, and ``state_lag_cov``: Cov(x[t+1], x[t]), with x[t+1]
        along ``state``.
        """
        return self._moments(y, u, SMOOTHED, covariances)

    def sample_states(
        self, y: Record, u: Record | None = None, draws: int = 1, random_seed: RandomSeed = None
    ) -> xr.DataArray:
        """Return paths (draw, time, state) drawn from p(x | y)."""
        series, inputs = self._read(y, u)
        rng, draws = np.random.default_rng(random_seed), read_count(draws, "draws")
        paths = kalman.state_draws(self._system, inputs, series.values, draws, rng)
        coords = {"draw": np.arange(draws), **self._coords(series.index)}
        return stamped(xr.DataArray(paths, coords, ("draw", "time", "state"), name="states"))

    def simulate(
        self, steps: int | None = None, u: Record | None = None, random_seed: RandomSeed = None
    ) -> xr.Dataset:
        """Return one draw of the outputs ``y`` and the ``states``.

        ``steps`` may be left out if ``u`` or a matrix that varies sets the length. With one
        output, ``y`` has no ``output`` dimension.
        """
        system = self._numeric()
        if system.diffuse.any():
            raise ValueError(
                "a diffuse state cannot be simulated: give initial_mean and initial_cov"
            )
        inputs = None if u is None else read_regressors(u, "u")
        steps = count_steps(system, steps, None if inputs is None else len(inputs))
        n, p = len(system.mean), system.C.shape[1]
        check_record(system, (steps, p), None if inputs is None else inputs.values.shape, "u")
        require_memory(3 * steps * (n + p), f"simulating {steps:,} steps", "take fewer steps")
        normals = np.random.default_rng(random_seed).standard_normal((steps + 1, n + p))
        values = np.empty((steps, 0)) if inputs is None else inputs.values
        y, states = simulate(*system.around(values, np.empty((0, p))), normals)
        if np.isnan(states[0, 0]):
            kalman.require_density(-np.inf, system)
        result = xr.Dataset(
            {
                "y": ("time", y[:, 0]) if p == 1 else (("time", "output"), y),
                "states": (("time", "state"), states),
            },
            self._coords(pd.RangeIndex(steps) if inputs is None else inputs.index),
        )
        return stamped(result)

    def _numeric(self) -> System:
        for name in (*_REQUIRED, *_OPTIONAL):
            if is_symbolic(getattr(self, name)):
                raise TypeError(
                    f"{name} is symbolic. Give numbers, or put the system in bs.LinearGaussian "
                    "and use the functions of (model, idata)"
                )
        return self._system

    def _read(self, y: Record, u: Record | None) -> tuple[Series, Array]:
        system, series = self._numeric(), read_series(y, "y")
        inputs = None if u is None else read_regressors(u, "u", like=series).values
        check_record(system, series.values.shape, None if inputs is None else inputs.shape, "u")
        return series, np.empty((len(series), 0)) if inputs is None else inputs

    def _coords(self, time: pd.Index) -> dict[str, pd.Index | list[str | int]]:
        states = self.state_names or range(len(self._system.diffuse))
        return {"time": time.rename("time"), "state": list(states)}

    def _moments(self, y: Record, u: Record | None, given: int, covariances: bool) -> xr.Dataset:
        series, inputs = self._read(y, u)
        lagged = covariances and given == SMOOTHED
        out = kalman.moments(
            self._system, inputs, series.values, given, covariances=covariances, lagged=lagged
        )
        vector, matrix = ("time", "state"), ("time", "state", "state_aux")
        coords = self._coords(series.index)
        data = {"state_mean": (vector, out.mean), "state_sd": (vector, np.sqrt(out.variance))}
        result = xr.Dataset(data, coords)
        if covariances:
            result = result.assign(state_cov=(matrix, out.cov))
            result = result.assign_coords(state_aux=coords["state"])
        if lagged:
            result = result.assign(state_lag_cov=(matrix, out.lag_cov))
        return stamped(result)


def count_steps(system: System, steps: int | None, inputs: int | None) -> int:
    """Return the length of a record without observations."""
    if steps is not None:
        return read_count(steps, "steps")
    length = inputs or max(time_lengths(system).values(), default=None)
    if length is None:
        raise ValueError("steps is needed, since no data, input or matrix sets the length")
    return length


def check_record(
    system: System, y: tuple[int, ...], u: tuple[int, ...] | None, u_argument: str
) -> None:
    """Check the shapes (time, column) of the outputs and inputs against a system."""
    (_, p, _), (_, _, m) = shape_of(system.C), shape_of(system.B)
    if y[1] != p:
        raise ValueError(
            f"the series has {y[1]} column(s), but C has {p} row(s). Time runs along the first "
            "axis, and a C that varies has the shape (time, outputs, states)"
        )
    if u is None and m:
        raise ValueError(f"{u_argument} is needed, since the system has B or D")
    if u is not None and u[1] != m:
        raise ValueError(f"{u_argument} has {u[1]} column(s), but B and D take {m} input(s)")
    if u is not None and u[0] != y[0]:
        raise ValueError(f"{u_argument} has {u[0]} rows, but the series has {y[0]}")
    if any(map(is_symbolic, system)):  # a model, whose fit will want the gradient
        kalman.require_trace("the gradient", system, y, is_random(system.A, system.C))
    for name, length in time_lengths(system).items():
        if length != y[0]:
            raise ValueError(f"{name} varies over {length} times, but the series has {y[0]}")
