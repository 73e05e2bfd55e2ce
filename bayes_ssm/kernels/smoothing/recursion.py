"""Exponential smoothing whose drift, season and noise grow as powers of the level.

With w(x) = x / reference, kept just above zero, one step is

    trend = level + drift w(level)^drift_power + damping slope
    mean  = trend + season w(level)^season_power + offset
    y     = mean + scale z,   z ~ Student-t(nu),   scale = sigma w(mean)^noise_power exp(volatility)

    e          = scale z / sqrt(1 + z² / LIMIT²)
    level      = trend + level_gain e
    slope      = damping slope + level_gain slope_gain e
    season     = season + season_gain (1 - level_gain) e / w(level)^season_power
    volatility = MEMORY volatility + volatility_gain ((nu + 1) z² / (nu + z²) - 1) / 2

The powers and the t errors follow Smyl et al. (2025), and the volatility Harvey and Chakravarty
(2008). No error moves the states by more than LIMIT scales, so an outlier does little harm. With no
reference, w = 1 and all is additive.

In a gap e = 0. After k of them the level is less sure: with f = 1 + k level_gain², the next scale
is √f times as large, and the next gain of the level is (k level_gain² + level_gain) / f. Those are
the Kalman filter's values for a level alone.
"""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inline, inner, kernel, routine

LIMIT, MEMORY = 4.5, 0.9
# w(0) is half the root of this.
_FLOOR = 0.0016

# The entries of theta. The last two are the first states.
PARAMETERS = (
    *("level_gain", "slope_gain", "season_gain", "volatility_gain", "damping", "drift"),
    *("drift_power", "season_power", "noise_power", "sigma", "nu", "first_level", "first_slope"),
)
LEVEL_GAIN, SLOPE_GAIN, SEASON_GAIN, VOLATILITY_GAIN, DAMPING, DRIFT = range(6)
DRIFT_POWER, SEASON_POWER, NOISE_POWER, SIGMA, NU, FIRST_LEVEL, FIRST_SLOPE = range(6, 13)

# The entries of a state, which begin a row of the trace too. The trace has them before the step.
LEVEL, SLOPE, VOLATILITY, GAPS, SEASON = range(5)
LOG_W, GROWTH, SWING, TREND, MEAN, LOG_W_MEAN, SCALE, Z, ERROR, COLUMNS = range(5, 15)


@inline
def log_size(x: float, reference: float) -> float:
    """Return log w(x)."""
    if reference <= 0:
        return 0.0
    r = x / reference
    root = math.sqrt(r * r + _FLOOR)
    return math.log((r + root) / 2 if r > 0 else _FLOOR / 2 / (root - r))


@inline
def log_size_slope(x: float, reference: float) -> float:
    """Return the derivative of log w(x)."""
    return 1 / math.sqrt(x * x + _FLOOR * reference * reference) if reference > 0 else 0.0


@inner
def step(
    row: Array, state: Array, theta: Array, reference: float, y: float, offset: float, z: float
) -> float:
    """Take ``state`` through one time, fill its ``row`` of the trace, and return its log-density.

    If ``y`` is NaN, ``z`` is the standardised error; if that is NaN too, the time is a gap. The
    density lacks the constant of the t distribution.
    """
    level, slope, gaps, gain = state[LEVEL], state[SLOPE], state[GAPS], theta[LEVEL_GAIN]
    for i in range(SEASON + 1):
        row[i] = state[i]
    row[LOG_W] = log_w = log_size(level, reference)
    row[GROWTH] = math.exp(theta[DRIFT_POWER] * log_w)
    row[SWING] = math.exp(theta[SEASON_POWER] * log_w) if theta[SEASON_POWER] else 1.0
    row[TREND] = level + theta[DRIFT] * row[GROWTH] + theta[DAMPING] * slope
    row[MEAN] = row[TREND] + row[SWING] * state[SEASON] + offset
    row[LOG_W_MEAN] = log_size(row[MEAN], reference)
    spread = 1 + gaps * gain * gain
    log_factor = theta[NOISE_POWER] * row[LOG_W_MEAN] + state[VOLATILITY]
    if gaps:
        log_factor += math.log(spread) / 2
    row[SCALE] = scale = theta[SIGMA] * math.exp(log_factor)
    row[Z] = z = z if math.isnan(y) else (y - row[MEAN]) / scale

    state[LEVEL], state[SLOPE] = row[TREND], theta[DAMPING] * slope
    state[VOLATILITY] *= MEMORY
    if math.isnan(z):
        row[ERROR], state[GAPS] = 0.0, gaps + 1
        return 0.0
    nu = theta[NU]
    row[ERROR] = error = scale * z / math.sqrt(1 + z * z / LIMIT**2)
    state[LEVEL] += (gaps * gain * gain + gain) / spread * error
    state[SLOPE] += gain * theta[SLOPE_GAIN] * error
    state[SEASON] += theta[SEASON_GAIN] * (1 - gain) * error / row[SWING]
    state[VOLATILITY] += theta[VOLATILITY_GAIN] * ((nu + 1) * z * z / (nu + z * z) - 1) / 2
    state[GAPS] = 0.0
    return -log_factor - (nu + 1) / 2 * math.log(1 + z * z / nu)


@inner
def run(
    trace: Array,
    state: Array,
    seasons: Array,
    theta: Array,
    reference: float,
    y: Array,
    offset: Array,
    noise: Array,
    first: int,
) -> float:
    """Take ``state`` and ``seasons`` from time ``first`` to the end of ``y``, by `step`.

    Return the sum of its results. ``trace``, ``offset`` and ``noise`` have a row for each time, or
    one row for all.
    """
    total, season = 0.0, first % len(seasons)
    for t in range(first, len(y)):
        state[SEASON] = seasons[season]
        row, z = trace[min(t, len(trace) - 1)], noise[min(t, len(noise) - 1)]
        total += step(row, state, theta, reference, y[t], offset[min(t, len(offset) - 1)], z)
        seasons[season] = state[SEASON]
        season = season + 1 if season + 1 < len(seasons) else 0
    return total


@routine
def first_state(theta: Array, seasons: Array, offset: Array, steps: int) -> Array:
    """Check the shapes, and return the state before the first time."""
    if len(theta) != FIRST_SLOPE + 1 or not len(seasons):
        raise ValueError("the parameters do not have the model's shapes")
    if len(offset) != 1 and len(offset) != steps:
        raise ValueError("the regressors do not have the length of the series")
    state = np.zeros(SEASON + 1)
    state[LEVEL], state[SLOPE] = theta[FIRST_LEVEL], theta[FIRST_SLOPE]
    return state


@kernel
def filter_record(theta: Array, seasons: Array, offset: Array, reference: Array, y: Array) -> Array:
    """Return the trace (T + 1, COLUMNS), whose last row holds just the state after the record.

    theta      (13,)      the `PARAMETERS`
    seasons    (m,)       the first m seasonal values, at the reference level
    offset     (T or 1,)  added to the mean
    reference  (1,)       the level at which w = 1, or 0 for an additive model
    y          (T,)       the record, with NaN in a gap
    """
    state, trace = first_state(theta, seasons, offset, len(y)), np.zeros((len(y) + 1, COLUMNS))
    run(trace, state, seasons.copy(), theta, reference[0], y, offset, np.full(1, np.nan), 0)
    for i in range(SEASON):
        trace[len(y), i] = state[i]
    return trace


@kernel
def continue_record(
    theta: Array, seasons: Array, offset: Array, reference: Array, y: Array, noise: Array
) -> tuple[Array, Array]:
    """Simulate paths after ``y``, which may be empty, and return each step's mean and scale.

    theta to y  as in `filter_record`; ``offset`` covers the later times too
    noise       (paths, H) Student-t numbers

    Both results are (paths, H). A path's values are its mean plus its scale times its noise.
    """
    (paths, horizon), past = noise.shape, len(y)
    state, now = first_state(theta, seasons, offset, past + horizon), seasons.copy()
    trace, z = np.empty((past + horizon, COLUMNS)), np.full(past + horizon, np.nan)
    run(trace, state, now, theta, reference[0], y, offset, z, 0)
    unseen = np.full(past + horizon, np.nan)
    means, scales = np.empty(noise.shape), np.empty(noise.shape)
    for path in range(paths):
        for h in range(horizon):
            z[past + h] = noise[path, h]
        run(trace, state.copy(), now.copy(), theta, reference[0], unseen, offset, z, past)
        for h in range(horizon):
            means[path, h], scales[path, h] = trace[past + h, MEAN], trace[past + h, SCALE]
    return means, scales


@kernel
def with_other_values(
    theta: Array, seasons: Array, offset: Array, reference: Array, y: Array, values: Array
) -> Array:
    """Return log p(y[t] = value, later y | earlier y), but for a constant, as (T, K).

    theta to y  as in `filter_record`
    values      (T, K) what to put in the place of each y[t]. The cost is K T² / 2 steps.
    """
    state, now = first_state(theta, seasons, offset, len(y)), seasons.copy()
    trace, no_noise = np.empty((1, COLUMNS)), np.full(1, np.nan)
    changed, totals = y.copy(), np.zeros(values.shape)
    for t in range(len(y)):
        for k in range(0 if math.isnan(y[t]) else values.shape[1]):
            changed[t] = values[t, k]
            totals[t, k] = run(
                trace, state.copy(), now.copy(), theta, reference[0], changed, offset, no_noise, t
            )
        run(trace, state, now, theta, reference[0], y[: t + 1], offset, no_noise, t)
    return totals
