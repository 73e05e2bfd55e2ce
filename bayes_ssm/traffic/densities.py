"""A road's densities as a particle model: x[t] = godunov(x[t-1]) + noise, seen at a few cells."""

import math
from typing import Protocol

import numpy as np
from numba import njit
from numpy.random import Generator

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.particle.godunov import godunov_step
from bayes_ssm.likelihoods.nonlinear.filtering.model import Model

MOST_STEPS = 1000  # between two readings; without a bound, one wild parameter stalls a filter


class _RoadParameters(Protocol):
    """What the functions find in ``p``: the four parameters, and the fields of a ``Road``."""

    capacity: float
    critical_density: float
    sigma_state: float
    sigma_obs: float
    sensors: Array
    dx: float
    dt: float
    jam_density: float
    upstream: Array
    downstream: Array
    initial_mean: Array
    initial_sd: float


@njit
def _possible(p: _RoadParameters) -> bool:
    room = min(p.critical_density, p.jam_density - p.critical_density)
    return 0 < p.capacity * p.dt <= MOST_STEPS * room * p.dx


@njit
def _boundary(densities: Array, t: int) -> float:
    if 1 < len(densities) <= t:
        raise ValueError("the record is longer than upstream or downstream")
    return densities[min(t, len(densities) - 1)]


@njit(error_model="numpy")
def _expected(x: Array, t: int, p: _RoadParameters) -> Array:
    """Take the longest steps that the CFL condition allows, and then the remainder.

    A whole number of equal steps would make the likelihood jump with the parameters.
    """
    density = np.empty(len(x))
    for i in range(len(x)):
        density[i] = min(max(x[i], 0.0), p.jam_density)
    if _possible(p):
        before, after = _boundary(p.upstream, t), _boundary(p.downstream, t)
        critical, jam, left = p.critical_density, p.jam_density, p.dt / p.dx
        longest = min(critical, jam - critical) / p.capacity
        for _ in range(math.ceil(left / longest)):
            godunov_step(density, before, after, min(left, longest), p.capacity, critical, jam)
            left -= longest
    return density


@njit(error_model="numpy")
def _sensed(y: float | Array, density: Array, variance: float, p: _RoadParameters) -> float:
    readings, squares, count = np.asarray(y).ravel(), 0.0, 0
    if len(readings) != len(p.sensors):
        raise ValueError("y must have a column for each sensor")
    for j in range(len(readings)):
        if not math.isnan(readings[j]):
            squares += (readings[j] - density[int(p.sensors[j])]) ** 2
            count += 1
    value = -0.5 * (squares / variance + count * math.log(2 * math.pi * variance))
    return value if _possible(p) else -math.inf


def _initial(rng: Generator, p: _RoadParameters) -> Array:
    density = p.initial_mean.copy()
    for i in range(len(density)):
        density[i] += p.initial_sd * rng.standard_normal()
    return density


def _transition(rng: Generator, x: Array, t: int, p: _RoadParameters) -> Array:
    density = _expected(x, t, p)
    for i in range(len(density)):
        density[i] += p.sigma_state * rng.standard_normal()
    return density


def _observation(y: float | Array, x: Array, t: int, p: _RoadParameters) -> float:
    return _sensed(y, x, p.sigma_obs**2, p)


def _predictive(y: float | Array, x: Array, t: int, p: _RoadParameters) -> float:
    return _sensed(y, _expected(x, t, p), p.sigma_state**2 + p.sigma_obs**2, p)


def _conditional(rng: Generator, y: float | Array, x: Array, t: int, p: _RoadParameters) -> Array:
    """Draw blindly, then move each sensed cell by the gain times a perturbed error."""
    density, readings = _expected(x, t, p), np.asarray(y).ravel()
    for i in range(len(density)):
        density[i] += p.sigma_state * rng.standard_normal()
    gain = p.sigma_state**2 / (p.sigma_state**2 + p.sigma_obs**2)
    for j in range(len(readings)):
        if not math.isnan(readings[j]):
            i = int(p.sensors[j])
            density[i] += gain * (readings[j] + p.sigma_obs * rng.standard_normal() - density[i])
    return density


def _transition_density(x: Array, before: Array, t: int, p: _RoadParameters) -> float:
    density, variance, squares = _expected(before, t, p), p.sigma_state**2, 0.0
    for i in range(len(x)):
        squares += (x[i] - density[i]) ** 2
    return -0.5 * (squares / variance + len(x) * math.log(2 * math.pi * variance))


def _emit(rng: Generator, x: Array, t: int, p: _RoadParameters) -> Array:
    readings = np.empty(len(p.sensors))
    for j in range(len(readings)):
        readings[j] = x[int(p.sensors[j])] + p.sigma_obs * rng.standard_normal()
    return readings


DENSITIES = Model(
    _initial,
    _transition,
    _observation,
    predictive=_predictive,
    conditional=_conditional,
    transition_density=_transition_density,
    emit=_emit,
)
