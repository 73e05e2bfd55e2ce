"""Epidemics: the distribution of counts, and two consequences of the SIR invariant.

The invariant is that S + I - ρ log S is constant, where ρ = N γ / β.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import Distribution
from pytensor.compile import SharedVariable
from pytensor.graph import Variable

from .aliases import Dims, Matrix, Record
from .core.record import register_record
from .intake import Series, read_series
from .intake.matrices import Tensor, is_random, read_matrix, shape_of
from .intake.series import Times
from .likelihoods.epidemic.distribution import (
    EpidemicRV,
    Instant,
    ObservedAs,
    epidemic_rv,
    read_schedule,
)
from .likelihoods.epidemic.op import Landmarks

__all__ = ["Epidemic", "landmarks", "peak_prevalence", "threshold_from_final_size"]


class Epidemic(Distribution):
    """Counts of an SIR or SEIR epidemic in a closed population of N people::

        dS/dt = -β S I / N    dE/dt = β S I / N - α E    dI/dt = α E - γ I    dR/dt = γ I

    The path is certain given the parameters, and the counts are independent given the path. Every
    parameter but the population may be a number or a variable of the model.

    Parameters
    ----------
    name : str
    beta, gamma : number or variable
        The rates of infection and of removal; per day if the times are dates or durations.
    population : number
    alpha : number or variable, optional
        The rate of leaving E. Without it there is no E: the infected are infective at once.
    initial_infective, initial_exposed, initial_removed : number or variable
        The people in I, E and R at the start. All others are susceptible.
    reporting : number or variable
        The share that is counted, in every column but the susceptibles: one, or one a column.
    overdispersion : number or variable, optional
        One, or one a column. A count is negative binomial, with the variance
        mean + overdispersion mean². Without it the counts are Poisson.
    observed : array, pandas or xarray object, optional
        The counts, with the shape (time,) or (time, columns). NaN is a gap.
    observed_as, times, start
        As in `models.sir`. If nothing is observed, ``times`` is needed.
    equations : str, optional
        The model in your own words, for ``bs.describe``.

    Examples
    --------
    >>> with pm.Model():
    ...     beta, gamma = pm.HalfNormal("beta", 0.1), pm.HalfNormal("gamma", 0.05)
    ...     y = Epidemic("y", beta, gamma, 800, initial_infective=1, observed=in_bed)
    ...     pm.Deterministic("peak_size", landmarks(y).peak_size)
    """

    def __new__(
        cls,
        name: str,
        beta: Matrix,
        gamma: Matrix,
        population: float,
        *,
        initial_infective: Matrix,
        alpha: Matrix | None = None,
        initial_exposed: Matrix | None = None,
        initial_removed: Matrix = 0.0,
        reporting: Matrix = 1.0,
        overdispersion: Matrix | None = None,
        observed: Record | None = None,
        observed_as: ObservedAs = None,
        times: Times | None = None,
        start: Instant | str | None = None,
        dims: Dims = None,
        equations: str | None = None,
    ) -> Variable:
        y = _read_counts(observed, observed_as, times)
        argument = "the index of y" if times is None else "times"
        schedule = read_schedule(y, population, observed_as, start, alpha is not None, argument)
        N, columns = schedule.population, np.ones(len(y.columns))
        if alpha is None and initial_exposed is not None:
            raise ValueError("initial_exposed needs alpha: without it nobody is exposed")
        rates = [
            _read_parameter(beta, "beta"),
            np.inf if alpha is None else _read_parameter(alpha, "alpha"),
            _read_parameter(gamma, "gamma"),
        ]
        first = _first_state(N, initial_exposed, initial_infective, initial_removed)
        theta = pt.stack([*rates, *(people / N for people in first)]).astype("float64")
        reporting = _read_parameter(reporting, "reporting", len(columns), most=1)
        scale = N * pt.where(schedule.rows == 0, columns, reporting * columns)
        k = None
        if overdispersion is not None:
            k = pt.as_tensor(
                columns * _read_parameter(overdispersion, "overdispersion", len(columns))
            )
        rv = epidemic_rv(theta, scale, k, schedule, y)
        return register_record(rv, name, observed is not None, dims, equations)

    @classmethod
    def dist(
        cls, beta: Matrix, gamma: Matrix, population: float, *, times: Times, **arguments: Any
    ) -> Variable:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``."""
        with pm.Model(model=None):
            return cls("y", beta, gamma, population, times=times, **arguments)


class _Landmarks(NamedTuple):
    peak_size: Variable
    peak_time: Variable
    final_size: Variable


def landmarks(epidemic: Variable) -> _Landmarks:
    """Return the peak and the final size of an `Epidemic`, as variables for ``pm.Deterministic``.

    All three look beyond the end of the record.

    Returns
    -------
    peak_size
        The largest number that are infective at once.
    peak_time
        The time from the start to that peak.
    final_size
        The number ever infected, with the first cases.
    """
    node = getattr(epidemic, "owner", None)
    if node is None or not isinstance(node.op, EpidemicRV):
        raise TypeError("epidemic must be the variable that bs.epidemics.Epidemic returns")
    found, N = Landmarks()(node.inputs[1]), node.op.schedule.population
    return _Landmarks(N * found[0], found[1], N * found[2])


def _read_counts(observed: Record | None, observed_as: ObservedAs, times: Times | None) -> Series:
    """Return the record, which is all gaps if nothing is observed."""
    if isinstance(observed, Variable):
        raise TypeError("observed must be data, not a variable: the times of an epidemic are fixed")
    if observed is None:
        if times is None or np.ndim(times) != 1:
            raise ValueError("times must be a sequence, since nothing is observed")
        observed = np.full(len(times), np.nan)
        if observed_as is not None and not isinstance(observed_as, str):
            observed = pd.DataFrame(np.nan, range(len(times)), list(observed_as))
    return read_series(observed, "y", "uneven", times)


def _read_parameter(
    value: Matrix, argument: str, columns: int | None = None, most: float = np.inf
) -> Tensor:
    """Check a parameter's shape, and its range if it is known. Only people may number zero."""
    value = read_matrix(value, argument)
    shape = shape_of(value, argument)
    if shape not in ((), (columns,)):
        each = "" if columns is None else f", or one for each of the {columns} column(s)"
        raise ValueError(f"{argument} must be one number{each}, but has the shape {shape}")
    known, is_people = _known(value), argument.startswith("initial")
    if known is not None and not np.all((known >= 0 if is_people else known > 0) & (known <= most)):
        bound = "" if most == np.inf else f" and at most {most:.10g}"
        need = "at least 0" if is_people else "positive"
        raise ValueError(f"{argument} must be {need}{bound}, not {known}")
    return value


def _first_state(
    population: float, exposed: Matrix | None, infective: Matrix, removed: Matrix
) -> list[Tensor | float]:
    """Return S, E, I and R at the start."""
    given = {"initial_removed": removed, "initial_infective": infective}
    if exposed is not None:
        given["initial_exposed"] = exposed
    people = {name: _read_parameter(x, name, most=population) for name, x in given.items()}
    known = {name: _known(x) for name, x in people.items()}
    if known["initial_infective"] == 0 and known.get("initial_exposed", 0) == 0:
        raise ValueError("nobody is infected at the start, so no epidemic can follow")
    if sum(float(x) for x in known.values() if x is not None) >= population:
        raise ValueError("nobody is susceptible at the start")
    susceptible = population - sum(sorted(people.values(), key=is_random))  # the fixed ones first
    return [
        susceptible,
        people.get("initial_exposed", 0.0),
        people["initial_infective"],
        people["initial_removed"],
    ]


def _known(value: Tensor) -> np.ndarray | None:
    """Return the numbers of an array or of ``pm.Data``, or None."""
    if isinstance(value, SharedVariable):
        return value.get_value()
    return None if isinstance(value, Variable) else value


def _check(**arguments: ArrayLike) -> None:
    for name, value in arguments.items():
        values = np.asarray(value, dtype=float)
        if name == "infective":
            need, in_range = "not negative", values >= 0
        else:
            need, in_range = "positive", values > 0
        if not (np.isfinite(values) & in_range).all():
            raise ValueError(f"{name} must be finite and {need}, not {value!r}")


def threshold_from_final_size(
    susceptible: ArrayLike, survivors: ArrayLike, infective: ArrayLike = 0
) -> ArrayLike:
    """Estimate ρ = N / R₀, the number of susceptibles below which an epidemic declines.

    Parameters
    ----------
    susceptible, survivors : number or array
        S₀ and S∞: the susceptibles at the start, and those who were never infected.
    infective : number or array
        I₀. Leaving it at 0 gives the textbook estimate, which neglects the first cases.

    Returns
    -------
    number or array
        (S₀ + I₀ - S∞) / log(S₀ / S∞).
    """
    _check(susceptible=susceptible, survivors=survivors, infective=infective)
    fall = np.subtract(susceptible, survivors, dtype=float)
    if np.any(fall <= 0):
        raise ValueError("survivors must be fewer than susceptible")
    return (fall + infective) / np.log1p(fall / survivors)


def peak_prevalence(
    susceptible: ArrayLike, infective: ArrayLike, threshold: ArrayLike
) -> ArrayLike:
    """Return the largest number that are infective at once in an SIR epidemic.

    Parameters
    ----------
    susceptible, infective : number or array
        S₀ and I₀.
    threshold : number or array
        ρ = N / R₀.

    Returns
    -------
    number or array
        I₀ + S₀ - ρ - ρ log(S₀ / ρ); or I₀, if S₀ ≤ ρ or nobody is infective.
    """
    _check(susceptible=susceptible, infective=infective, threshold=threshold)
    excess = np.maximum(np.divide(susceptible, threshold) - 1, 0) * np.greater(infective, 0)
    return (excess - np.log1p(excess)) * threshold + infective
