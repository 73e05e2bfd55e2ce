"""Epidemics in a closed population of N people (Kermack and McKendrick 1927).

    dS/dt = -β S I / N    dE/dt = β S I / N - α E    dI/dt = α E - γ I    dR/dt = γ I

SIR has no E: the infected are infective at once.

>>> model = sir(in_bed, population=763)
>>> bs.sample(model).posterior.dataset[["R0", "peak_size", "peak_time", "final_size"]]
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Declaration,
    Matrix,
    Priors,
    Record,
    declare,
    read_outbreak,
)

type ObservedAs = str | Sequence[str] | Mapping[str, str] | None
type Instant = float | str | pd.Timestamp | pd.Timedelta
type Times = Sequence[Instant] | np.ndarray | pd.Index | pd.Series | None

_FAMILIES = {
    "negative_binomial": "NegativeBinomial(mean, variance = mean + overdispersion mean²)",
    "poisson": "Poisson(mean)",
}
_SIR = "dI/dt = beta S I / N - gamma I"
_SEIR = "dE/dt = beta S I / N - alpha E\ndI/dt = alpha E - gamma I"


def sir(
    y: Record,
    population: float,
    *,
    observed_as: ObservedAs = None,
    family: str = "negative_binomial",
    times: Times = None,
    start: Instant | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model the counts of a susceptible-infective-removed epidemic.

    Parameters
    ----------
    y : array, Series or DataFrame
        Counts, with NaN for a gap.
    population : number
    observed_as : str, or a sequence or dict with one for each column, optional
        ``"prevalence"`` (or ``"infective"``), ``"susceptible"`` or ``"removed"`` count people at a
        time. ``"incidence"`` and ``"removals"`` count those who entered and left I since the row
        before. By default the columns' names, or prevalence for one series with another name.
    family : {"negative_binomial", "poisson"}
    times : sequence, optional
        Increasing numbers, dates or durations, at any spacing; by default the index of ``y``.
        With dates or durations, rates are per day.
    start : time, optional
        When the initial numbers hold. By default as far before the first time as the second is
        after it.
    priors : dict, optional
        For ``R0`` or ``beta``, ``gamma``, ``initial_infective``, ``initial_removed`` (0 by
        default), ``reporting`` (the share of cases counted, 1 by default) and ``overdispersion``.

    Returns
    -------
    pymc.Model
        It also holds ``peak_size``, the largest I; ``peak_time``, since the start; and
        ``final_size``, the number ever infected. All three look beyond the end of the record.
    """
    return _epidemic(y, population, observed_as, family, times, start, priors, latent=False)


def seir(
    y: Record,
    population: float,
    *,
    observed_as: ObservedAs = None,
    family: str = "negative_binomial",
    times: Times = None,
    start: Instant | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model an epidemic in which the infected wait, exposed, before they are infective.

    It is as `sir`, with the further parameters ``alpha``, the rate of leaving E, and
    ``initial_exposed``. ``observed_as`` may be ``"exposed"``; incidence is the flow from E to I.
    """
    return _epidemic(y, population, observed_as, family, times, start, priors, latent=True)


def _epidemic(
    y: Record,
    population: float,
    observed_as: ObservedAs,
    family: str,
    times: Times,
    start: Instant | None,
    priors: Priors,
    latent: bool,
) -> pm.Model:
    series, counted, start, duration = read_outbreak(
        y, population, observed_as, times, start, latent
    )
    if family not in _FAMILIES:
        raise ValueError(f"family must be one of {list(_FAMILIES)}, not {family!r}")
    N = float(population)
    equations = (
        f"dS/dt = -beta S I / N\n{_SEIR if latent else _SIR}\ndR/dt = gamma I\n"
        f"N = {N:.10g}, from the time {start}\n"
        f"y[t] ~ {_FAMILIES[family]}, counting: {', '.join(counted)}"
    )
    coords = {} if series.is_vector else {"output": series.columns}
    with declare(priors, time=series.index, **coords) as zoo:
        # A whole outbreak lasts some ten infectious periods.
        rate = pm.LogNormal.dist(np.log(10 / duration), 1)
        gamma = _parameter(zoo, "gamma", rate)
        beta = _infection_rate(zoo, gamma)
        alpha = _parameter(zoo, "alpha", rate) if latent else None
        cases = series.values[:, np.array(counted) != "susceptible"]
        people = _first_state(zoo, N, cases, latent)
        reporting = _parameter(zoo, "reporting", 1.0, most=1)
        overdispersion = None
        if family == "negative_binomial":
            dims = () if len(counted) == 1 else ("output",)
            overdispersion = _parameter(zoo, "overdispersion", pm.Exponential.dist(5), dims)
        epidemic = bs.epidemics.Epidemic(
            "y",
            beta,
            gamma,
            N,
            alpha=alpha,
            **people,
            reporting=reporting,
            overdispersion=overdispersion,
            observed=series,
            observed_as=counted,
            start=start,
            equations=equations,
        )
        peak_size, peak_time, final_size = bs.epidemics.landmarks(epidemic)
        pm.Deterministic("peak_size", peak_size)
        pm.Deterministic("peak_time", peak_time)
        pm.Deterministic("final_size", final_size)
    return zoo.model


def _parameter(
    zoo: Declaration,
    name: str,
    default: Matrix | None,
    dims: tuple[str, ...] = (),
    most: float = np.inf,
) -> Variable:
    """Declare a parameter, and check its range if it is fixed."""
    variable = zoo.parameter(name, default, dims)
    if variable.owner is None:
        value, zero = variable.get_value(), name.startswith("initial")
        if not np.all((value >= 0 if zero else value > 0) & (value <= most)):
            bound = "" if most == np.inf else f" and at most {most:.10g}"
            need = "at least 0" if zero else "positive"
            raise ValueError(f"priors[{name!r}] must be {need}{bound}, not {value}")
    return variable


def _infection_rate(zoo: Declaration, gamma: Variable) -> Variable:
    """Declare beta or R0, and derive the other. Return beta."""
    if not zoo.accepts("beta"):
        R0 = _parameter(zoo, "R0", pm.LogNormal.dist(np.log(2), 0.75))
        return pm.Deterministic("beta", R0 * gamma)
    if zoo.accepts("R0"):
        raise ValueError("priors may name beta or R0 but not both, since R0 = beta / gamma")
    beta = _parameter(zoo, "beta", None)
    pm.Deterministic("R0", beta / gamma)
    return beta


def _first_state(
    zoo: Declaration, population: float, cases: np.ndarray, latent: bool
) -> dict[str, Variable]:
    """Declare the people in R, I and E at the start. The default priors share the room left."""
    names = ["initial_removed", "initial_infective"]
    if latent:
        names.append("initial_exposed")
    given = {"initial_removed": 0.0} | dict(zoo.given)
    fixed = [x for x in names if x in given and not isinstance(given[x], Variable)]
    free = [x for x in names if x not in fixed]
    people, room = {}, population
    for name in fixed:
        people[name] = _parameter(zoo, name, 0.0, most=room)
        room -= float(people[name].get_value())
    if not free and not any(people[x].get_value() for x in names[1:]):
        raise ValueError("priors leave nobody infected at the start, so no epidemic can follow")
    if room <= 0:
        raise ValueError("priors leave nobody susceptible at the start")
    first = np.append(cases[~np.isnan(cases)], 1)[0]
    centre = np.log(min(max(first, 1), room / 10))
    for name in free:
        default = pm.Truncated.dist(pm.LogNormal.dist(centre, 1.5), 0, room / len(free))
        people[name] = _parameter(zoo, name, default)
    return people
