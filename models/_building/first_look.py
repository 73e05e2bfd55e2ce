"""A rough decomposition of a series, from which `auto` takes the scales of its priors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import ndimage

from bayes_ssm.intake import Series
from bayes_ssm.kernels.arrays import Array

_MOST_HARMONICS = 26
# A value this many robust sds from its neighbours and its season is left out of the look.
_OUTLYING = 8.0


@dataclass(frozen=True)
class FirstLook:
    """What a moving average and a regression on the season's harmonics show of a series.

    Attributes
    ----------
    reference : float or None
        The mean, if no value is negative.
    step : float
        The size of a typical step, without the season.
    first : float
        The first value, without the season.
    waves : array (period, wave)
        The season's harmonics at the reference level. Each has the size that it shows beyond the
        noise, averaged with that of them all, so a standard normal weight shrinks the weak ones.
    weights, weight_sds : array (wave,)
        About where the posterior of those weights lies.
    """

    reference: float | None
    step: float
    first: float
    waves: Array
    weights: Array
    weight_sds: Array

    @classmethod
    def of(cls, series: Series, period: int, X: Series | None = None) -> "FirstLook":
        """Look at a series with this season, less a regression on the steps of ``X``."""
        y = series.values[:, 0]
        is_positive = bool(np.nanmin(y) >= 0)
        if X is not None:
            seen = ~np.isnan(y)
            steps = np.diff(X.values[seen], axis=0), np.diff(y[seen])
            y = y - (X.values - X.values.mean(axis=0)) @ np.linalg.lstsq(*steps)[0]
        y = np.where(_is_outlier(y, period, is_positive), np.nan, y)
        seen = ~np.isnan(y)
        reference = float(np.nanmean(abs(y))) if is_positive else None
        waves, weights, sds = np.zeros((period, 0)), np.zeros(0), np.zeros(0)
        if period > 1:
            trend = _moving_average(y, period)
            size = np.ones(len(y)) if reference is None else (trend / reference).clip(0.02)
            waves, weights, sds = _harmonics((y - trend) / size, period)
            y = y - size * np.resize(waves @ weights, len(y))
        step = np.sqrt(np.pi / 2) * np.mean(abs(np.diff(y[seen])))  # the sd, if they are normal
        step = max(step, 1e-6 * np.nanmax(abs(series.values)))
        return cls(reference, float(step), float(y[seen][0]), waves, weights, sds)


def _filled(y: Array) -> Array:
    time, seen = np.arange(len(y)), ~np.isnan(y)
    return np.interp(time, time[seen], y[seen])


def _moving_average(y: Array, period: int) -> Array:
    """Average over one centred season, and continue the first and last averages to the ends."""
    weights = np.ones(period) if period % 2 else np.convolve(np.ones(period), [0.5, 0.5])
    return np.pad(np.convolve(_filled(y), weights / period, "valid"), period // 2, "edge")


def _is_outlier(y: Array, period: int, is_positive: bool) -> Array:
    """Mark values far from a running median and from the usual departure in their season."""
    x = np.log(y) if is_positive and np.nanmin(y) > 0 else y
    departure = x - ndimage.median_filter(_filled(x), max(5, period | 1), mode="mirror")
    if period > 1 and len(y) >= 3 * period:
        departure -= pd.Series(departure).groupby(np.arange(len(y)) % period).transform("median")
    sd = 1.48 * max(np.nanmedian(abs(departure)), np.median(abs(np.diff(x[~np.isnan(x)]))))
    return np.asarray((abs(departure) > _OUTLYING * sd) & (sd > 0))


def _harmonics(departures: Array, period: int) -> tuple[Array, Array, Array]:
    """Return the ``waves``, ``weights`` and ``weight_sds`` of `FirstLook`."""
    numbers = np.arange(2, min(period, 2 * _MOST_HARMONICS + 1) + 1) // 2  # 1, 1, 2, 2, ...
    angles = 2 * np.pi * np.outer(np.arange(period), numbers) / period
    waves = np.where(np.arange(len(numbers)) % 2, np.sin(angles), np.cos(angles))
    waves /= np.sqrt(np.mean(waves**2, axis=0))
    seen = np.flatnonzero(~np.isnan(departures))
    design = waves[seen % period]
    found = np.linalg.lstsq(design, departures[seen])[0]
    noise = np.var(departures[seen] - design @ found) / max(len(seen) - len(found) - 1, 1)
    noise = max(noise, 1e-12 * np.mean(found**2), np.finfo(float).tiny)
    own = np.array([np.mean(found[numbers == k] ** 2) for k in numbers])
    variances = ((own - noise).clip(0) + max(np.mean(found**2) - noise, 0)) / 2 + noise / 20
    sizes = np.sqrt(variances)
    return waves * sizes, found * sizes / (variances + noise), np.sqrt(noise / (variances + noise))
