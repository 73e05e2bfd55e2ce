"""The kernels against SciPy, finite differences and the invariant."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp

from bayes_ssm.epidemics import peak_prevalence, threshold_from_final_size
from bayes_ssm.kernels.epidemic.counts import log_density
from bayes_ssm.kernels.epidemic.solver import landmarks, solve

TIMES = np.array([0.3, 1, 2.5, 2.6, 7, 12, 30])
THETAS = [
    np.array([1.7, np.inf, 0.5, 0.89, 0, 0.01, 0.1]),
    np.array([2.5, 0.8, 0.5, 0.999, 0, 0.001, 0]),
    np.array([2.5, 0.1, 1.0, 0.99, 0.01, 0, 0]),
    np.array([3.0, 300, 0.5, 0.98, 0.01, 0.01, 0]),
    np.array([0.2, 2.0, 0.5, 0.89, 0.1, 0.01, 0]),
]


def by_scipy(theta, times):
    beta, alpha, gamma = theta[:3]

    def rates(t, x):
        infection, removal = beta * x[0] * x[2], gamma * x[2]
        onset = infection if alpha == np.inf else alpha * x[1]
        return [-infection, infection - onset, onset - removal, removal, onset, removal]

    options = {"rtol": 1e-12, "atol": 1e-20, "events": lambda t, x: rates(t, x)[2]}
    return solve_ivp(rates, (0, times[-1]), [*theta[3:], 0, 0], "LSODA", times, **options)


@pytest.mark.parametrize("theta", THETAS)
def test_path_and_landmarks_equal_scipy(theta):
    path = solve(theta, TIMES, 1)[..., 0]
    path[:, 4:] = path[:, 4:].cumsum(axis=0)
    exact = by_scipy(theta, np.append(TIMES, 400))
    assert_allclose(path, exact.y.T[:-1], rtol=1e-8)
    top = exact.y_events[0][:, 2].argmax()
    expected = exact.y_events[0][top, 2], exact.t_events[0][top], exact.y[3, -1] - theta[6]
    assert_allclose(landmarks(theta)[0], expected, rtol=1e-7)


@given(st.floats(-8, 12), st.floats(-8, 12), st.floats(-12, -0.01))
def test_sir_keeps_its_invariant_at_any_rates(log_beta, log_gamma, log_seed):
    beta, gamma, seed = 10.0 ** np.array([log_beta, log_gamma, log_seed])
    theta = np.array([beta, np.inf, gamma, 1 - seed, 0, seed, 0])
    path = solve(theta, TIMES, 1)[..., 0]
    assert (path >= 0).all()
    assert_allclose(path[:, :4].sum(axis=1), 1, rtol=1e-11)
    invariant = (1 - seed) * np.exp(-beta / gamma * path[:, 3])
    assert_allclose(path[:, 0], invariant, rtol=1e-6, atol=1e-190)
    assert_allclose(landmarks(theta)[0][0], peak_prevalence(1 - seed, seed, gamma / beta), 1e-6)


@given(st.floats(-4, 4), st.floats(-4, 4), st.floats(-4, 4), st.floats(-10, -0.01))
def test_seir_stays_a_population(log_beta, log_alpha, log_gamma, log_seed):
    *rates, seed = 10.0 ** np.array([log_beta, log_alpha, log_gamma, log_seed])
    path = solve(np.array([*rates, 1 - seed, seed, 0, 0]), TIMES, 1)[..., 0]
    assert (path >= 0).all()
    assert_allclose(path[:, :4].sum(axis=1), 1, rtol=1e-10)
    invariant = (1 - seed) * np.exp(-rates[0] / rates[2] * path[:, 3])
    assert_allclose(path[:, 0], invariant, rtol=1e-5, atol=1e-190)


@pytest.mark.parametrize("theta", THETAS)
def test_density_equals_scipy_and_its_gradient_differences(theta):
    rows, scale, k = np.array([0, 2, 3, 4, 5]), np.full(5, 700.0), np.array([0, 3, 0.2, 0.01, 1])
    mean = scale * solve(theta, TIMES, 1)[:, rows, 0]
    y = np.random.default_rng(0).poisson(mean + 1).astype(float)
    y[2, 1] = y[4] = np.nan
    arguments = [theta, scale, k]
    value, *gradient = log_density(*arguments, TIMES, rows, y, 7)
    spread = stats.nbinom.logpmf(y[:, 1:], 1 / k[1:], 1 / (1 + k[1:] * mean[:, 1:]))
    assert_allclose(value, np.nansum(spread) + np.nansum(stats.poisson.logpmf(y[:, 0], mean[:, 0])))
    for i, x in enumerate(arguments):
        for j in np.flatnonzero((x > 0) & (x < np.inf)):
            ends = []
            for factor in (1 + 1e-5, 1 - 1e-5):
                moved = [a.copy() for a in arguments]
                moved[i][j] *= factor
                ends.append(log_density(*moved, TIMES, rows, y, 0)[0][0])
            assert_allclose(gradient[i][j] * x[j], (ends[0] - ends[1]) / 2e-5, 1e-5, 1e-5)


@pytest.mark.parametrize(("j", "value"), [(0, -1), (0, np.nan), (2, np.inf), (3, -0.1), (1, 1e12)])
def test_failure_is_minus_infinity(j, value):
    theta, one = THETAS[1].copy(), np.ones(1)
    theta[j] = value
    found = log_density(theta, one, one, TIMES, np.array([2]), np.ones((7, 1)), 7)
    assert found[0] == -np.inf
    assert not found[1].any()


def test_the_final_size_gives_back_the_threshold():
    theta = THETAS[0]
    survivors = theta[3] + theta[5] - landmarks(theta)[0][2]
    assert_allclose(threshold_from_final_size(theta[3], survivors, theta[5]), 0.5 / 1.7)
    with pytest.raises(ValueError, match="fewer"):
        threshold_from_final_size(10, 10)
    with pytest.raises(ValueError, match="threshold must"):
        peak_prevalence(10, 1, -1)
