"""Forecast distributions, reduced to their quantiles and their score; and the naive forecast.

The continuous ranked probability score of a forecast F for the value y is E|X - y| - E|X - X'| / 2,
with X and X' drawn independently from F (Gneiting and Raftery 2007). Arrays here are (step,
output), or (draw, step, output).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erf

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.canvas import mixture_quantiles


class Scored(NamedTuple):
    """A forecast's quantiles (target, step, output), and its CRPS, which is NaN at a gap."""

    quantiles: Array
    crps: Array


def score_paths(paths: Array, y: Array, targets: Array) -> Scored:
    """Score a sample. E|X - X'| is the mean over distinct pairs, so its size adds no bias."""
    count = len(paths)
    # The k-th smallest of n values is the larger in k - 1 pairs, and the smaller in n - k.
    weights = 2 * np.arange(1, count + 1) - count - 1
    apart = 2 * np.tensordot(weights, np.sort(paths, axis=0), 1) / (count * (count - 1))
    crps = abs(paths - y).mean(axis=0) - apart / 2
    return Scored(np.quantile(paths, targets, axis=0, method="inverted_cdf"), crps)


def score_normals(mean: Array, sd: Array, y: Array, targets: Array) -> Scored:
    """Score an equal mixture of normals, in closed form."""
    pairs = (_mean_size(mean - m, np.hypot(sd, s)) for m, s in zip(mean, sd, strict=True))
    apart = sum(pair.mean(axis=0) for pair in pairs) / len(mean)
    crps = _mean_size(mean - y, sd).mean(axis=0) - apart / 2
    quantiles = mixture_quantiles(mean.reshape(len(mean), -1), sd.reshape(len(sd), -1), targets)
    return Scored(quantiles.reshape(-1, *y.shape), crps)


def _mean_size(mean: Array, sd: Array) -> Array:
    """Return E|Z| for a normal Z."""
    with np.errstate(all="ignore"):
        z = mean / sd / np.sqrt(2)
        size = mean * erf(z) + sd * np.sqrt(2 / np.pi) * np.exp(-(z**2))
    return np.where(sd == 0, abs(mean), size)


def naive_error(past: Array, season: int, power: int = 1) -> Array:
    """Return the mean of |y[t] - y[t - season]| ** power for each output, or NaN without a pair."""
    errors = abs(past[season:] - past[:-season]) ** power
    with np.errstate(invalid="ignore"):
        return np.nansum(errors, axis=0) / np.isfinite(errors).sum(axis=0)


def seasonal_naive(past: Array, steps: int, season: int) -> tuple[Array, Array]:
    """Return the mean and the sd of the forecast that repeats each season's last observed value.

    It is that of a random walk from season to season, so its variance is the mean square of the
    past changes, times the number of seasons since that value.
    """
    mean, seasons = np.full((2, steps, past.shape[1]), np.nan)
    for step, output in np.ndindex(mean.shape):
        time = len(past) + step
        alike = np.arange(time % season, len(past), season)
        seen = alike[~np.isnan(past[alike, output])]
        if len(seen):
            mean[step, output] = past[seen[-1], output]
            seasons[step, output] = (time - seen[-1]) // season
    return mean, np.sqrt(seasons * naive_error(past, season, 2))
