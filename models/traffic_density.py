"""Densities along a road from a few sensors, by the LWR model (Sokolov 2025).

    y[t] = x[t, sensors] + sigma_obs e[t]
    x[t] = godunov(x[t-1]; capacity, critical_density) + sigma_state v[t]

>>> road = bs.traffic.Road(8, [1, 6], dx=0.5, dt=1 / 60, jam_density=320, upstream=a, downstream=b)
>>> model = traffic_density(y, road, free_speed=40)
>>> bs.smooth_states(model, bs.sample(model))
"""

from typing import Any

import pymc as pm
from pytensor.graph import Variable

from bayes_ssm.likelihoods.nonlinear.distribution import Nonlinear
from bayes_ssm.traffic.densities import DENSITIES
from bayes_ssm.traffic.flow import read_positive
from bayes_ssm.traffic.road import Road

from ._building.declaration import Priors, declare, require_observations

_EQUATIONS = (
    "y[t] = x[t, sensors] + sigma_obs e[t]\n"
    "x[t] = godunov(x[t-1]; capacity, critical_density) + sigma_state v[t]"
)


def traffic_density(
    y: Any,
    road: Road,
    *,
    free_speed: float | None = None,
    particles: int = 200,
    priors: Priors = None,
) -> pm.Model:
    """Model a road's sensor readings, to learn its capacity and its critical density.

    Parameters
    ----------
    y : array or DataFrame
        Densities, with a column for each of the road's sensors. NaN is a gap.
    road : bs.traffic.Road
        If its boundaries vary, ``bs.forecast`` takes ``upstream=`` and ``downstream=``.
    free_speed : float
        A guess, such as the speed limit, in the road's units. It centres the default prior of the
        capacity, and is not needed if ``priors`` has one.
    particles : int
        Of the adapted filter that estimates the likelihood.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for any of ``capacity``,
        ``critical_density``, ``sigma_state`` and ``sigma_obs``.
    """
    if not isinstance(road, Road):
        raise TypeError(f"road must be a bs.traffic.Road, not {type(road).__name__}")
    series, jam = road._read(y), road.jam_density
    require_observations(series, 2)
    with declare(priors, time=series.index) as zoo:
        if free_speed is None and "capacity" not in zoo.given:
            raise ValueError("give free_speed, such as the speed limit, or priors['capacity']")
        typical = read_positive(1 if free_speed is None else free_speed, "free_speed") * jam / 6
        fixed = {
            name: read_positive(value, f"priors[{name!r}]")
            for name in ("capacity", "critical_density", "sigma_state", "sigma_obs")
            if not isinstance(value := zoo.given.get(name), Variable | None)
        }
        guess = None if "capacity" in zoo.given else typical
        road._require_diagram(fixed.get("capacity", guess), fixed.get("critical_density"))
        default = pm.Gamma.dist(mu=typical, sigma=typical / 3)
        values = {
            "capacity": zoo.parameter("capacity", default),
            "critical_density": zoo.parameter(
                "critical_density", pm.Uniform.dist(jam / 20, jam / 2)
            ),
            "sigma_state": zoo.sigma("sigma_state", jam / 100),
            "sigma_obs": zoo.sigma("sigma_obs", jam / 40),
        }
        for name, value in road._known().items():
            if name in ("upstream", "downstream") and len(value) > 1:
                values[name] = pm.Data(name, value[: len(series)], dims="time")
            else:  # as constants, bs.forecast would take arrays of the record's length for inputs
                values[name] = value if isinstance(value, float) else pm.Data(name, value)
        Nonlinear(
            "y",
            DENSITIES,
            values,
            observed=series,
            equations=_EQUATIONS,
            particles=particles,
            method="adapted",
        )
    return zoo.model
