"""The kernels of exponential smoothing, against plain Python, statsmodels and differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

from bayes_ssm.kernels.smoothing import recursion as r
from bayes_ssm.kernels.smoothing.gradient import log_density
from bayes_ssm.likelihoods.smoothing.left_out import left_out

THETA = np.array([0.5, 0.2, 0.3, 0.2, 0.8, 0.1, 0.4, 0.7, 0.6, 0.8, 5, 9, 0.2])
SEASONS, REFERENCE = np.array([1.0, -2, 0.5]), np.array([10.0])


def record(seed, steps=15):
    rng = np.random.default_rng(seed)
    return 10 + rng.normal(size=steps).cumsum() + np.resize(SEASONS, steps), rng.normal(size=steps)


def by_hand(theta, seasons, offset, reference, y):
    """The equations of the module's docstring, with SciPy's density."""
    alpha, beta, gamma, omega, phi, drift, rho, kappa, tau, sigma, nu, level, slope = theta

    def w(x):
        return (x / reference + np.hypot(x / reference, 0.04)) / 2 if reference else 1.0

    seasons, volatility, gaps, total = list(seasons), 0.0, 0, 0.0
    for value, shift in zip(y, np.broadcast_to(offset, len(y)), strict=True):
        trend, swing = level + drift * w(level) ** rho + phi * slope, w(level) ** kappa
        season = seasons.pop(0)
        mean, f = trend + swing * season + shift, 1 + gaps * alpha**2
        scale = sigma * w(mean) ** tau * np.exp(volatility) * np.sqrt(f)
        e, volatility = 0.0, 0.9 * volatility
        if not np.isnan(value):
            total += stats.t.logpdf(value, nu, mean, scale) - stats.t.logpdf(0, nu)
            z = (value - mean) / scale
            e = scale * z / np.hypot(1, z / 4.5)
            volatility += omega * ((nu + 1) * z**2 / (nu + z**2) - 1) / 2
        level, slope = trend + (gaps * alpha**2 + alpha) / f * e, phi * slope + alpha * beta * e
        seasons.append(season + gamma * (1 - alpha) * e / swing)
        gaps = gaps + 1 if np.isnan(value) else 0
    return total


@settings(max_examples=25)
@given(st.integers(0, 999), st.sets(st.integers(0, 14), max_size=6), st.booleans(), st.booleans())
def test_the_density_and_its_gradient(seed, gaps, is_additive, has_offset):
    y, offset = record(seed)
    y[list(gaps)], y[seed % 15] = np.nan, 60.0
    arrays = [THETA, SEASONS, offset if has_offset else offset[:1]]
    reference = REFERENCE * (not is_additive)
    value, *slopes = log_density(*arrays, reference, y, 1)
    assert_allclose(value, by_hand(*arrays, reference[0], y))
    for i, array in enumerate(arrays):
        for j, h in enumerate(1e-6 * np.eye(len(array))):
            ends = [[*arrays[:i], array + x, *arrays[i + 1 :], reference, y, 0] for x in (h, -h)]
            difference = (log_density(*ends[0])[0] - log_density(*ends[1])[0]) / 2e-6
            assert_allclose(slopes[i][j], difference, rtol=1e-5, atol=1e-6)


def test_with_a_wide_scale_and_no_powers_it_is_holt_winters():
    y, theta = record(0, 30)[0], THETA.copy()
    theta[[r.VOLATILITY_GAIN, r.DRIFT, r.SIGMA]] = 0, 0, 1e6
    first = {"initial_level": 9, "initial_trend": 0.2, "initial_seasonal": SEASONS}
    peer = ETSModel(pd.Series(y), "add", "add", True, "add", 3, "known", **first)
    expected = peer.smooth([0.5, 0.5 * 0.2, 0.3 * 0.5, 0.8])
    arrays = theta, SEASONS, np.zeros(1), np.zeros(1), y
    assert_allclose(r.filter_record(*arrays)[:-1, r.MEAN], expected.fittedvalues)
    assert_allclose(r.continue_record(*arrays, np.zeros((1, 2)))[0][0], expected.forecast(2))


def test_a_path_has_the_errors_that_made_it():
    (y, _), noise = record(1), np.random.default_rng(0).standard_t(5, (2, 7))
    arrays = THETA, SEASONS, np.linspace(0, 1, 22), REFERENCE
    means, scales = r.continue_record(*arrays, y, noise)
    whole = np.append(y, (means + scales * noise)[1])
    assert_allclose(r.filter_record(*arrays, whole)[15:-1, r.Z], noise[1])


@pytest.mark.parametrize("t", [0, 6, 14])
def test_leaving_one_out_against_adaptive_quadrature(t):
    y, arrays = record(2)[0], [THETA, SEASONS, np.zeros(1), REFERENCE]
    y[5] = np.nan

    def density(value):
        changed = np.where(np.arange(15) == t, value, y)
        return np.exp(log_density(*arrays, changed, 0)[0][0] - log_density(*arrays, y, 0)[0][0])

    whole = integrate.quad(density, y[t] - 99, y[t] + 99, points=[y[t]], limit=200)[0]
    grid, rng = left_out(arrays, y), np.random.default_rng(0)
    assert grid.terms[t] == pytest.approx(-np.log(whole), abs=1e-3)
    below = integrate.quad(density, y[t] - 99, y[t], limit=200)[0] / whole
    found = np.mean([grid.draw(rng)[t] < y[t] for _ in range(2000)])
    assert abs(found - below) < 4 * np.sqrt(below * (1 - below) / 2000)


def test_bad_numbers_and_shapes():
    y, _ = record(0)
    for entry, value in ((r.SIGMA, 0), (r.DAMPING, 1e200), (r.DRIFT, np.nan)):
        theta = np.where(np.arange(13) == entry, value, THETA)
        assert log_density(theta, SEASONS, np.zeros(1), REFERENCE, y, 1)[0] == -np.inf
    with pytest.raises(ValueError, match="length of the series"):
        log_density(THETA, SEASONS, np.zeros(7), REFERENCE, y, 0)
