"""Epidemics in a closed population of N people (Kermack and McKendrick 1927).

    dS/dt = -β S I / N    dE/dt = β S I / N - α E    dI/dt = α E - γ I    dR/dt = γ I

SIR has no E: the infected are infective at once.

>>> model = sir(in_bed, population=763)
>>> bs.sample(model).posterior.dataset[["R0", "peak_size", "peak_time", "final_size"]]
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.intake import Series
from bayes_ssm.likelihoods.epidemic.distribution import QUANTITIES, Schedule, observe_epidemic
from bayes_ssm.likelihoods.epidemic.op import Landmarks

from ._building.declaration import Declaration, Priors, declare
from ._building.epidemic_record import read_counts

_FAMILIES = {
    "negative_binomial": "NegativeBinomial(mean, variance = mean + overdispersion mean²)",
    "poisson": "Poisson(mean)",
}
_SIR = "dI/dt = beta S I / N - gamma I"
_SEIR = "dE/dt = beta S I / N - alpha E\ndI/dt = alpha E - gamma I"


def sir(
    y: Any,
    population: float,
    *,
    observed_as: Any = None,
    family: str = "negative_binomial",
    times: Any = None,
    start: Any = None,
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
    return _epidemic(*read_counts(y, population, observed_as, times, start, False), family, priors)


def seir(
    y: Any,
    population: float,
    *,
    observed_as: Any = None,
    family: str = "negative_binomial",
    times: Any = None,
    start: Any = None,
    priors: Priors = None,
) -> pm.Model:
    """Model an epidemic in which the infected wait, exposed, before they are infective.

    It is as `sir`, with the further parameters ``alpha``, the rate of leaving E, and
    ``initial_exposed``. ``observed_as`` may be ``"exposed"``; incidence is the flow from E to I.
    """
    return _epidemic(*read_counts(y, population, observed_as, times, start, True), family, priors)


def _epidemic(y: Series, schedule: Schedule, family: str, priors: Priors) -> pm.Model:
    if family not in _FAMILIES:
        raise ValueError(f"family must be one of {list(_FAMILIES)}, not {family!r}")
    N, columns = schedule.population, np.ones(len(y.columns))
    counted = ", ".join(QUANTITIES[row] for row in schedule.rows)
    equations = (
        f"dS/dt = -beta S I / N\n{_SEIR if schedule.latent else _SIR}\ndR/dt = gamma I\n"
        f"N = {N:.10g}, from the time {schedule.start}\n"
        f"y[t] ~ {_FAMILIES[family]}, counting: {counted}"
    )
    coords = {} if y.is_vector else {"output": y.columns}
    with declare(priors, time=y.index, **coords) as zoo:
        rates, first = _rates(zoo, schedule), _first_state(zoo, y, schedule)
        theta = pt.stack([*rates, *(people / N for people in first)]).astype("float64")
        reporting = _parameter(zoo, "reporting", 1.0, most=1)
        scale = N * pt.where(schedule.rows == 0, columns, reporting * columns)
        k = None
        if family == "negative_binomial":
            dims = () if len(columns) == 1 else "output"
            k = columns * _parameter(zoo, "overdispersion", pm.Exponential.dist(5), dims)
        observe_epidemic("y", theta, scale, k, schedule, y, equations)
        landmarks = Landmarks()(theta)
        pm.Deterministic("peak_size", N * landmarks[0])
        pm.Deterministic("peak_time", landmarks[1])
        pm.Deterministic("final_size", N * landmarks[2])
    return zoo.model


def _parameter(
    zoo: Declaration, name: str, default: Any, dims: Any = (), most: float = np.inf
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


def _rates(zoo: Declaration, schedule: Schedule) -> list[Any]:
    # A whole outbreak lasts some ten infectious periods.
    rate = pm.LogNormal.dist(np.log(10 / schedule.times[-1]), 1)
    gamma = _parameter(zoo, "gamma", rate)
    if zoo.accepts("beta"):
        if zoo.accepts("R0"):
            raise ValueError("priors may name beta or R0 but not both, since R0 = beta / gamma")
        beta = _parameter(zoo, "beta", None)
        pm.Deterministic("R0", beta / gamma)
    else:
        R0 = _parameter(zoo, "R0", pm.LogNormal.dist(np.log(2), 0.75))
        beta = pm.Deterministic("beta", R0 * gamma)
    return [beta, _parameter(zoo, "alpha", rate) if schedule.latent else np.inf, gamma]


def _first_state(zoo: Declaration, y: Series, schedule: Schedule) -> list[Any]:
    """Return S, E, I and R at the start. The default priors share the room that is left."""
    names = ["initial_removed", "initial_infective", *["initial_exposed"] * schedule.latent]
    given = {"initial_removed": 0.0} | dict(zoo.given)
    fixed = [x for x in names if x in given and not isinstance(given[x], Variable)]
    people, room = {}, schedule.population
    for name in fixed:
        people[name] = _parameter(zoo, name, 0.0, most=room)
        room -= float(people[name].get_value())
    if len(fixed) == len(names) and not any(people[x].get_value() for x in names[1:]):
        raise ValueError("priors leave nobody infected at the start, so no epidemic can follow")
    if room <= 0:
        raise ValueError("priors leave nobody susceptible at the start")
    cases = y.values[:, schedule.rows > 0]
    first = np.append(cases[~np.isnan(cases)], 1)[0]
    centre, free = np.log(min(max(first, 1), room / 10)), [x for x in names if x not in fixed]
    for name in free:
        default = pm.Truncated.dist(pm.LogNormal.dist(centre, 1.5), 0, room / len(free))
        people[name] = _parameter(zoo, name, default)
    susceptible = schedule.population - sum(people.values())
    return [susceptible, people.get("initial_exposed", 0.0), *(people[x] for x in names[1::-1])]
