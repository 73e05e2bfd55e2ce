"""The log-density of exponential smoothing, and its gradient by one pass backwards."""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, kernel

from . import recursion as r


@inner
def _step_back(
    by_theta: Array, by_state: Array, row: Array, theta: Array, reference: float
) -> float:
    """Undo `recursion.step`, line by line from its last. Return the derivative by the mean.

    ``by_state`` holds the derivatives by the state after the step, and is left with those by the
    state before it. Each local ``by_x`` is the derivative by x.
    """
    by_level, by_slope, by_season = by_state[r.LEVEL], by_state[r.SLOPE], by_state[r.SEASON]
    by_volatility, by_mean, by_swing, by_log_scale = by_state[r.VOLATILITY], 0.0, 0.0, 0.0
    z, error, swing, gaps = row[r.Z], row[r.ERROR], row[r.SWING], row[r.GAPS]
    if not math.isnan(z):
        gain, nu = theta[r.LEVEL_GAIN], theta[r.NU]
        spread = 1 + gaps * gain * gain
        gain_now = (gaps * gain * gain + gain) / spread
        season_gain = theta[r.SEASON_GAIN] * (1 - gain) / swing
        by_error = by_level * gain_now + by_slope * gain * theta[r.SLOPE_GAIN]
        by_error += by_season * season_gain
        by_theta[r.LEVEL_GAIN] += error * (
            by_level * (1 + 2 * gaps * gain * (1 - gain_now)) / spread
            + by_slope * theta[r.SLOPE_GAIN]
            - by_season * theta[r.SEASON_GAIN] / swing
        )
        by_theta[r.SLOPE_GAIN] += by_slope * gain * error
        by_theta[r.SEASON_GAIN] += by_season * (1 - gain) * error / swing
        by_swing = -by_season * season_gain * error / swing

        total = nu + z * z
        score, by_score = (nu + 1) * z * z / total, by_volatility * theta[r.VOLATILITY_GAIN] / 2
        by_theta[r.VOLATILITY_GAIN] += by_volatility * (score - 1) / 2
        by_theta[r.NU] += by_score * z * z * (z * z - 1) / total**2
        by_theta[r.NU] += (score / nu - math.log(total / nu)) / 2
        bend = 1 + z * z / r.LIMIT**2
        by_z = by_error * row[r.SCALE] / (bend * math.sqrt(bend))
        by_z += (nu + 1) * z / total * (2 * by_score * nu / total - 1)

        by_log_scale = by_error * error - by_z * z - 1
        by_theta[r.SIGMA] += by_log_scale / theta[r.SIGMA]
        by_theta[r.NOISE_POWER] += by_log_scale * row[r.LOG_W_MEAN]
        by_theta[r.LEVEL_GAIN] += by_log_scale * gaps * gain / spread
        by_mean = by_log_scale * theta[r.NOISE_POWER] * r.log_size_slope(row[r.MEAN], reference)
        by_mean -= by_z / row[r.SCALE]

    by_trend = by_level + by_mean
    by_log_swing = (by_swing + by_mean * row[r.SEASON]) * swing
    by_log_growth = by_trend * theta[r.DRIFT] * row[r.GROWTH]
    by_theta[r.SEASON_POWER] += by_log_swing * row[r.LOG_W]
    by_theta[r.DRIFT_POWER] += by_log_growth * row[r.LOG_W]
    by_theta[r.DRIFT] += by_trend * row[r.GROWTH]
    by_theta[r.DAMPING] += (by_trend + by_slope) * row[r.SLOPE]
    by_log_w = by_log_swing * theta[r.SEASON_POWER] + by_log_growth * theta[r.DRIFT_POWER]
    by_state[r.LEVEL] = by_trend + by_log_w * r.log_size_slope(row[r.LEVEL], reference)
    by_state[r.SLOPE] = (by_trend + by_slope) * theta[r.DAMPING]
    by_state[r.SEASON] = by_season + by_mean * swing
    by_state[r.VOLATILITY] = r.MEMORY * by_volatility + by_log_scale
    return by_mean


@kernel
def log_density(
    theta: Array, seasons: Array, offset: Array, reference: Array, y: Array, wanted: int
) -> tuple[Array, Array, Array, Array]:
    """Return log p(y) without the t distribution's constant, and its derivatives.

    theta to y  as in `recursion.filter_record`
    wanted      0 for the value alone; anything else asks for all the derivatives

    Return the value (1,), and the derivatives by the first three arguments. They are zero if they
    are not wanted, or if the value is -inf.
    """
    state, value = r.first_state(theta, seasons, offset, len(y)), np.full(1, -np.inf)
    by_theta, by_seasons = np.zeros(len(theta)), np.zeros(len(seasons))
    by_offset, trace = np.zeros(len(offset)), np.empty((max(len(y), 1) if wanted else 1, r.COLUMNS))
    if not (theta[r.SIGMA] > 0 and theta[r.NU] > 0):
        return value, by_theta, by_seasons, by_offset
    total = r.run(
        trace, state, seasons.copy(), theta, reference[0], y, offset, np.full(1, np.nan), 0
    )
    # Once a state has overflowed, every later time looks like a gap.
    if not math.isfinite(total + state[r.LEVEL] + trace[len(trace) - 1, r.SCALE]):
        return value, by_theta, by_seasons, by_offset
    for t in range(len(y)):
        total -= 0.0 if math.isnan(y[t]) else math.log(theta[r.SIGMA])
    value[0], by_state = total, np.zeros(len(state))
    for t in range(len(y) - 1 if wanted else -1, -1, -1):
        by_state[r.SEASON] = by_seasons[t % len(seasons)]
        by_offset[min(t, len(offset) - 1)] += _step_back(
            by_theta, by_state, trace[t], theta, reference[0]
        )
        by_seasons[t % len(seasons)] = by_state[r.SEASON]
    by_theta[r.FIRST_LEVEL], by_theta[r.FIRST_SLOPE] = by_state[r.LEVEL], by_state[r.SLOPE]
    return value, by_theta, by_seasons, by_offset
