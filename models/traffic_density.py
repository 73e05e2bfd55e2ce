"""Densities along a road from a few sensors, by the LWR model (Sokolov 2025).

    y[t] = x[t, sensors] + sigma_obs e[t]
    x[t] = godunov(x[t-1]; capacity, critical_density) + sigma_state v[t]

>>> road = bs.traffic.Road(8, [1, 6], dx=0.5, dt=1 / 60, jam_density=320, upstream=a, downstream=b)
>>> model = traffic_density(y, road, free_speed=40)
>>> bs.smooth_states(model, bs.sample(model))
"""

import math
from numbers import Real

import pymc as pm

import bayes_ssm as bs
from bayes_ssm.models.building import Priors, Record, declare, read_series, require_observations

_EQUATIONS = (
    "y[t] = x[t, sensors] + sigma_obs e[t]\n"
    "x[t] = godunov(x[t-1]; capacity, critical_density) + sigma_state v[t]"
)


def traffic_density(
    y: Record,
    road: bs.traffic.Road,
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
    if not isinstance(road, bs.traffic.Road):
        raise TypeError(f"road must be a bs.traffic.Road, not {type(road).__name__}")
    series, jam = read_series(y, "y"), road.jam_density
    require_observations(series, 2)
    if free_speed is not None and not (isinstance(free_speed, Real) and 0 < free_speed < math.inf):
        raise ValueError(f"free_speed must be a positive number, not {free_speed!r}")
    with declare(priors, time=series.index) as zoo:
        if zoo.accepts("capacity"):
            capacity, typical = zoo.parameter("capacity", None), None
        elif free_speed is None:
            raise ValueError("give free_speed, such as the speed limit, or priors['capacity']")
        else:
            typical = float(free_speed) * jam / 6
            capacity = zoo.parameter("capacity", pm.Gamma.dist(mu=typical, sigma=typical / 3))
        critical = zoo.parameter("critical_density", pm.Uniform.dist(jam / 20, jam / 2))
        if typical is not None:  # the units may be wrong
            bs.traffic.Densities.check(road, typical, critical)
        bs.traffic.Densities(
            "y",
            road,
            capacity=capacity,
            critical_density=critical,
            sigma_state=zoo.sigma("sigma_state", jam / 100),
            sigma_obs=zoo.sigma("sigma_obs", jam / 40),
            observed=series,
            particles=particles,
            equations=_EQUATIONS,
        )
    return zoo.model
