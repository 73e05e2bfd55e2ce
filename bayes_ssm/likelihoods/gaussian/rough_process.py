"""A least-squares fit of a process, at which its sampler starts.

Every whole dead time is tried with lags of many speeds, since the likelihood has a mode for each
cycle of a periodic input. The best few are refined under ARMA(1, 1) noise.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow submodules on first use
from scipy.optimize import least_squares
from scipy.special import expit

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.gaussian.lag_response import lag_response


class Form(NamedTuple):
    """The kind of process. A damped pair counts as two lags."""

    lags: int
    integrators: int
    underdamped: bool


class RoughProcess(NamedTuple):
    """Estimates, in samples, and the sd of each given the others, by variable."""

    values: dict[str, Array]
    widths: dict[str, Array]
    sigma: float  # of the innovations


def _named(form: Form, point: Array) -> dict[str, Array]:
    """Read a point of the search: a dead time, two logits for the noise, and a log for each lag."""
    if form.underdamped:
        shape = {"time_constant": np.exp(point[3:4]), "damping": expit(point[4])}
    else:
        shape = {"time_constant": np.sort(np.exp(point[3:]))[::-1]}
    return shape | {"dead_time": np.abs(point[0])}


def _unit_response(form: Form, values: dict[str, Array], u: Array) -> Array:
    times = values["time_constant"]
    a1, a2 = times.sum(), times.prod()
    if form.underdamped:
        a1, a2 = 2 * values["damping"] * times[0], times[0] ** 2
    parameters = np.array([1.0, a1, a2, values["dead_time"]])
    return lag_response(parameters, u, form.lags, form.integrators)[0]


def _whitened(columns: Array, seen: Indices, point: Array) -> Array:
    """Filter by the inverse of the noise, bridging the gaps, and take out a level."""
    ar, time = expit(point[1]), np.arange(columns.shape[1])
    bridged = [np.interp(time, seen, column[seen]) for column in columns]
    level, *white = scipy.signal.lfilter(
        [1, -ar], [1, -ar * expit(point[2])], [np.ones(len(time)), *bridged]
    )
    white, level = np.array(white)[:, seen], level[seen]
    return white - np.outer(white @ level / (level @ level), level)


def _gain_and_errors(form: Form, point: Array, y: Array, u: Array) -> tuple[float, Array]:
    response = _unit_response(form, _named(form, point), u)
    target, regressor = _whitened(np.array([y, response]), np.flatnonzero(~np.isnan(y)), point)
    gain = regressor @ target / (regressor @ regressor) if regressor.any() else 0.0
    return gain, target - gain * regressor


def _scan(form: Form, y: Array, u: Array) -> list[Array]:
    """Return the best point for each of several speeds, under white and under wandering noise."""
    steps, points = len(y), []
    seen = np.flatnonzero(~np.isnan(y))
    bridged = np.interp(np.arange(steps), seen, y[seen])
    for lag in np.geomspace(0.7, steps, 12 if form.lags else 1):
        for second in (-1.5, 0.5) if form.underdamped else (np.log(lag / 4),):
            shape = [np.log(lag), second][: form.lags]
            response = _unit_response(form, _named(form, np.r_[0, 0, 0, shape]), u)
            for logit in (-3.0, 3.0):
                target, x = (z[1:] - expit(logit) * z[:-1] for z in (bridged, response))
                products = scipy.signal.correlate(target - target.mean(), x)[len(x) - 1 :][
                    : steps // 2
                ]
                sums, squares = (np.cumsum(z)[::-1][: steps // 2] for z in (x, x**2))
                spread = squares - sums**2 / len(x)
                explained = products**2 / np.where(spread > 1e-9 * spread[0], spread, np.inf)
                points.append(np.r_[explained.argmax() + 0.5, logit, -1.0, shape])
    return points


def rough_process(form: Form, y: Array, u: Array) -> RoughProcess:
    """Fit the process to y, which may have gaps. ``u`` is less its value before the record."""
    y, steps = y - np.nanmean(y), len(y)
    floor = 1e-5 * np.nanstd(y)
    # A weak pull towards ordinary values keeps what the record leaves open from running away.
    centre = np.r_[0, 1, 0, [np.log(steps / 10), 0 if form.underdamped else np.log(steps / 30)]]
    centre, width = centre[: 3 + form.lags], np.array([steps / 4, 2, 2, 2, 2])[: 3 + form.lags]

    def size(point: Array) -> float:
        return float(np.hypot(floor, np.std(_gain_and_errors(form, point, y, u)[1])))

    def refined(point: Array) -> Array:
        for _ in range(2):
            sigma = size(point)

            def errors(point: Array, sigma: float = sigma) -> Array:
                fitted = _gain_and_errors(form, np.clip(point, -25, np.inf), y, u)[1]
                return np.r_[fitted / sigma, (point - centre) / width]

            limits = (
                np.r_[0, np.full(len(point) - 1, -20.0)],
                np.r_[steps, [20.0] * (len(point) - 1)],
            )
            point = least_squares(errors, point, bounds=limits, max_nfev=40, ftol=1e-6).x
        return point

    points = _scan(form, y, u)
    starts = [*sorted(points[::2], key=size)[:2], *sorted(points[1::2], key=size)[:2]]
    best = min(map(refined, starts), key=size)
    gain, sigma = _gain_and_errors(form, best, y, u)[0], size(best)
    values = _named(form, best) | {"gain": np.array(gain)}
    widths = _widths(form, values, best, y, u, sigma)
    # The white noise and the AR(1) disturbance that add up to this ARMA(1, 1).
    ar, share = expit(best[1:3])
    shares = {"sigma_obs": share, "sigma_disturbance": (1 - share) * (1 - ar**2 * share)}
    for name, part in shares.items():
        values[name], widths[name] = sigma * np.sqrt(part), np.array(sigma / np.sqrt(steps) / 2)
    return RoughProcess(values, widths, sigma)


def _widths(
    form: Form, values: dict[str, Array], point: Array, y: Array, u: Array, sigma: float
) -> dict[str, Array]:
    """Return how far each parameter can move alone before the fit worsens by one sd."""
    seen, response = np.flatnonzero(~np.isnan(y)), _unit_response(form, values, u)

    def width(slope: Array, most: float) -> float:
        size = np.linalg.norm(_whitened(slope[None], seen, point)) / sigma
        return 1 / np.hypot(size, 1 / most)

    widths = {
        "gain": np.array(width(response, np.nanstd(y) / abs(response).max(initial=1e-9) * 10))
    }
    for name in values.keys() - {"gain"}:
        found = []
        for direction in np.eye(values[name].size):
            moved = values | {name: values[name] + 1e-4 * direction.reshape(values[name].shape)}
            slope = values["gain"] * (_unit_response(form, moved, u) - response) / 1e-4
            found.append(width(slope, len(y) / 10))
        widths[name] = np.reshape(found, values[name].shape)
    return widths
