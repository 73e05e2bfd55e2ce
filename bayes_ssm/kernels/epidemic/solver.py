"""The SIR and SEIR equations (Kermack and McKendrick 1927) and their sensitivities.

    S' = -β S I,      E' = β S I - α E,      I' = α E - γ I,      R' = γ I

``theta`` (7,) is (β, α, γ, S, E, I, R): the rates, and the state at time 0 as shares of the
population. α = inf makes it SIR, where the infected go straight to I.

The equations are quadratic, so their Taylor series follow from a recurrence. It conserves
S + E + I + R, and each step bounds the error *relative to each compartment*, which keeps even a
vanishing one positive. ``series`` (order + 1, row, lane) holds the coefficients, in powers of
time / ``unit``, so ``series[0]`` is the present state. Lane 0 of an array is the value, and lane
j + 1 its derivative by theta[j].
"""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, kernel

# The rows of a state. The last two count what has happened since the previous time.
SUSCEPTIBLE, EXPOSED, INFECTIVE, REMOVED, CASES, REMOVALS = range(6)
LANES = 8
MOST_STEPS = 200_000
_ORDER = 14
_TOLERANCE = 1e-10
_UNDERFLOW = 1e-200  # a smaller share is zero: its higher coefficients could not be stored


@inner
def _begin(theta: Array, series: Array) -> float:
    """Set the first state in a ``series`` of zeros, and return the time scale 1 / (β + α + γ).

    An infinite α is left out of that sum. The result is NaN if theta is not valid: no entry may be
    negative, only α may be infinite, and α and γ must be positive.
    """
    for j in range(7):
        if not (theta[j] >= 0 and (theta[j] < np.inf or j == 1)):
            return np.nan
    for i in range(4):
        series[0, i, 0] = theta[3 + i]
        if series.shape[2] > 1:
            series[0, i, 4 + i] = 1.0
    if theta[2] == 0 or theta[1] == 0:
        return np.nan
    return 1 / (theta[0] + theta[2] + (theta[1] if theta[1] < np.inf else 0.0))


@inner
def _expand(theta: Array, unit: float, series: Array) -> None:
    """Fill series[k], the coefficient of (t / unit)^k, from the state in series[0].

    For x' = f, x[k+1] = unit f[k] / (k + 1), and the product S I has the coefficients
    Σ S[j] I[k-j]. The other lanes follow by the product rule.
    """
    latent = theta[1] < np.inf
    for k in range(_ORDER):
        factor, contacts = unit / (k + 1), 0.0
        for lane in range(series.shape[2]):
            product = 0.0
            for j in range(k + 1):
                product += series[j, SUSCEPTIBLE, lane] * series[k - j, INFECTIVE, 0]
            if lane == 0:
                contacts = product
            else:
                for j in range(k + 1):
                    product += series[j, SUSCEPTIBLE, 0] * series[k - j, INFECTIVE, lane]
            infection = theta[0] * product + (contacts if lane == 1 else 0.0)
            onset, removal = infection, theta[2] * series[k, INFECTIVE, lane]
            if latent:
                onset = theta[1] * series[k, EXPOSED, lane]
                onset += series[k, EXPOSED, 0] if lane == 2 else 0.0
            removal += series[k, INFECTIVE, 0] if lane == 3 else 0.0
            series[k + 1, SUSCEPTIBLE, lane] = -factor * infection
            series[k + 1, EXPOSED, lane] = factor * (infection - onset)
            series[k + 1, INFECTIVE, lane] = factor * (onset - removal)
            series[k + 1, REMOVED, lane] = series[k + 1, REMOVALS, lane] = factor * removal
            series[k + 1, CASES, lane] = factor * onset


@inner
def _reach(series: Array) -> float:
    """Return the longest step, up to 4 units, whose last two terms are within the tolerance."""
    reach = 4.0
    for i in range(3):
        # A compartment that starts empty is measured against its first growth.
        lead = 0 if series[0, i, 0] > _TOLERANCE * abs(series[1, i, 0]) else 1
        size = abs(series[lead, i, 0])
        for k in range(_ORDER - 1, _ORDER + 1):
            if size > 0 and series[k, i, 0] != 0:
                reach = min(reach, (_TOLERANCE * size / abs(series[k, i, 0])) ** (1 / (k - lead)))
    return reach


@inner
def _advance(series: Array, step: float) -> None:
    """Move the state ``series[0]`` on by ``step`` units, summing the series by Horner's rule."""
    for i in range(6):
        for lane in range(series.shape[2]):
            total = 0.0
            for k in range(_ORDER, -1, -1):
                total = total * step + series[k, i, lane]
            series[0, i, lane] = total
    for i in range(6):
        if series[0, i, 0] < _UNDERFLOW:
            series[0, i, 0] = 0.0
            for lane in range(series.shape[2]):
                series[0, i, lane] = 0.0


@kernel
def solve(theta: Array, times: Array, lanes: int) -> Array:
    """Solve the equations by the Taylor series method, with steps of adaptive length.

    theta  (7,)  (β, α, γ, S, E, I, R)
    times  (T,)  increasing, from 0 or later
    lanes        1 for the values alone, or ``LANES`` for their derivatives by ``theta`` too

    Return (T, 6, lanes). Its rows are S, E, I and R, and then the shares that entered I and that
    entered R since the previous time, or since time 0. It is NaN if theta is not valid, and at the
    times that ``MOST_STEPS`` steps do not reach.
    """
    series, out = np.zeros((_ORDER + 1, 6, lanes)), np.empty((len(times), 6, lanes))
    unit, now, steps = _begin(theta, series), 0.0, 0
    for t in range(len(times)):
        while now < times[t] and unit > 0 and steps < MOST_STEPS:
            if series[0, EXPOSED, 0] == 0 and series[0, INFECTIVE, 0] == 0:
                now = times[t]
                break
            _expand(theta, unit, series)
            reach, left = _reach(series), (times[t] - now) / unit
            _advance(series, min(reach, left))
            if left <= reach:
                now, unit = times[t], unit * min(reach, 1.0)
            else:
                now, unit, steps = now + unit * reach, unit * reach, steps + 1
        solved = unit > 0 and now >= times[t]
        for lane in range(lanes):
            for i in range(6):
                out[t, i, lane] = series[0, i, lane] if solved else np.nan
            series[0, CASES, lane] = series[0, REMOVALS, lane] = 0.0
    return out


@inner
def _slope(series: Array, step: float) -> float:
    """Return the derivative of I by time / unit, ``step`` units ahead."""
    total = 0.0
    for k in range(_ORDER, 0, -1):
        total = total * step + k * series[k, INFECTIVE, 0]
    return total


@inner
def _ever_infected(theta: Array) -> float:
    """Return the final size z + E + I, where z = S (1 - exp(-R0 (z + E + I))) and R0 = β / γ.

    S, E and I are those at time 0, and z is the share that is infected later. From z = S, Newton's
    method falls to the root.
    """
    ratio, seed, z = theta[0] / theta[2], theta[4] + theta[5], theta[3]
    if seed == 0:
        return 0.0
    for _ in range(200):
        fall = math.expm1(-ratio * (z + seed))
        step = (z + theta[3] * fall) / (1 - ratio * theta[3] * (1 + fall))
        if not step > 1e-15 * (z + seed):
            break
        z -= step
    return max(z, 0.0) + seed


@kernel
def landmarks(theta: Array) -> tuple[Array]:
    """Find the peak of the epidemic and its final size.

    theta  (7,)  (β, α, γ, S, E, I, R)

    Return, in a tuple of one, an array (3,): the largest I from time 0 on, its time, and the share
    that is infected at time 0 or later. A peak within a step is found by bisection on I'. All are
    NaN if theta is not valid, and the first two if ``MOST_STEPS`` steps do not settle the peak.
    """
    series, out = np.zeros((_ORDER + 1, 6, 1)), np.full(3, np.nan)
    unit, now, peak, when = _begin(theta, series), 0.0, theta[5], 0.0
    if not unit > 0:
        return (out,)
    out[2] = _ever_infected(theta)
    for _ in range(MOST_STEPS):
        _expand(theta, unit, series)
        # Once E + I has turned down, it bounds every later I.
        active = series[0, EXPOSED, 0] + series[0, INFECTIVE, 0]
        turned = theta[0] * series[0, SUSCEPTIBLE, 0] <= theta[2]
        if active == 0 or (turned and active <= peak):
            out[0], out[1] = peak, when
            break
        reach = step = _reach(series)
        if _slope(series, 0.0) > 0 and _slope(series, step) < 0:
            low = 0.0
            for _ in range(40):
                middle = (low + step) / 2
                low, step = (middle, step) if _slope(series, middle) > 0 else (low, middle)
        _advance(series, step)
        now, unit = now + unit * step, unit * reach
        if series[0, INFECTIVE, 0] > peak:
            peak, when = series[0, INFECTIVE, 0], now
    return (out,)
