import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import bayes_ssm as bs
from bayes_ssm import arma

Y = np.random.default_rng(0).normal(size=25)


def polynomials(choices):
    return st.lists(st.sampled_from(choices), max_size=3).map(
        lambda roots: np.atleast_1d(np.poly(roots))[1:]
    )


@settings(max_examples=30)
@given(polynomials([-0.8, 0.3, 0.7]), polynomials([-0.5, 0.1, 0.6]))
def test_every_form_has_the_dense_likelihood_and_leads_back(minus_ar, ma):
    ar, y = -minus_ar, np.where(np.arange(25) == 4, np.nan, Y)
    seen = ~np.isnan(y)
    cov = linalg.toeplitz(arma.autocovariance(ar, ma, 1.3, lags=24))[seen][:, seen]
    expected = stats.multivariate_normal(cov=cov).logpdf(y[seen])
    for form in ["companion", "akaike", "aoki"] + ["ma_shocks", "ma_forecasts"] * (not len(ar)):
        system = arma.state_space(ar, ma, 1.3, form=form)
        assert_allclose(system.log_likelihood(y), expected, rtol=1e-8)
        back = arma.from_state_space(system)
        assert back.order == (len(ar), 0, len(ma))
        assert_allclose(np.r_[back.ar, back.ma, back.sigma], np.r_[ar, ma, 1.3], atol=1e-8)


def test_the_way_back_is_invertible():
    back = arma.from_state_space(arma.state_space(ma=[2.0], sigma=1e-9))
    assert_allclose([*back.ma, back.sigma], [0.5, 2e-9])


def test_alcoa_local_level_is_arima_011(record):
    y = np.log(record("alcoa_realized_volatility")["rv10"])
    level = bs.StateSpace(A=1, C=1, Q=0.0735**2, R=0.4803**2)
    back = arma.from_state_space(level)
    assert back.order == (0, 1, 1)
    assert_allclose(back.ma, [-0.858], atol=5e-4)
    assert_allclose(back.sigma, 0.5185, atol=1e-4)
    differenced = arma.state_space(back.ar, back.ma, back.sigma).log_likelihood(arma.difference(y))
    assert_allclose(differenced, level.log_likelihood(y))


def test_structural_models_reduce_to_their_differences():
    system = (bs.components.trend(0.5, 0.2) + bs.components.seasonal(4, 0.3)).system(1.0)
    back = arma.from_state_space(system)
    assert back.order == (3, 2, 5)
    assert_allclose(back.ar, -1)
    z = arma.difference(arma.difference(Y), period=4)
    reduced = arma.state_space(ma=back.ma, sigma=back.sigma)
    # The diffuse start adds a constant, which a difference of log-likelihoods removes.
    assert_allclose(
        system.log_likelihood(Y) - system.log_likelihood(0 * Y),
        reduced.log_likelihood(z) - reduced.log_likelihood(0 * z),
    )


def test_unseen_states_offsets_and_unit_ma_roots():
    walks = bs.StateSpace(A=np.eye(2), C=[1, 1], Q=0.5, R=2, state_offset=[1, 2], output_offset=9)
    back = arma.from_state_space(walks)
    assert back.order == (0, 1, 1)
    assert_allclose([*back.ma, back.sigma, back.constant], [-0.5, 2, 3])
    fixed = arma.from_state_space(bs.components.seasonal(12).system(2.0))
    assert_allclose([*fixed.ma, fixed.sigma], [*[1] * 11, 2], rtol=1e-5)


def test_roots_and_psi_weights():
    assert_allclose(arma.roots([0.7, -0.1]), [0.5, 0.2])
    assert_allclose(arma.psi_weights([0.7, -0.1], lags=2), [1, 0.7, 0.39])
    k = np.arange(11)
    assert_allclose(arma.psi_weights([1, -0.25], lags=10), (k + 1) * 0.5**k)
    assert not any(map(arma.is_stationary, [1, [1.3, -0.3], [2, -1], [0, 0, 0, 1]]))


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_stationarity_agrees_with_the_roots(seed, order):
    ar = np.random.default_rng(seed).normal(0, 0.5, order)
    assert arma.is_stationary(ar) == (abs(arma.roots(ar)[0]) < 1)


def test_circulant_equals_the_permutation_solution_and_its_error_vanishes():
    ar, shift = [1.5, -0.7], np.roll(np.eye(9), 1, axis=1)
    solution = np.linalg.solve(np.eye(9) - 1.5 * shift + 0.7 * shift @ shift, np.eye(9) + shift / 2)
    assert_allclose(arma.circulant_autocovariance(ar, 0.5, size=9), (solution @ solution.T)[0])
    exact = arma.autocovariance(ar, lags=3)
    for size in (20, 60, 120):
        error = abs(arma.circulant_autocovariance(ar, size=size)[:4] - exact).max()
        assert 0 < error < 3 * exact[0] * 0.7 ** ((size - 3) / 2)


def test_yule_walker_solves_its_equations(caplog):
    y = bs.datasets.lh().to_numpy()
    fit, centred = arma.yule_walker(y, 3), y - y.mean()
    sample = np.correlate(centred, centred, "full")[len(y) - 1 :][:4] / len(y)
    assert_allclose(arma.autocovariance(fit.ar, sigma=fit.sigma, lags=3), sample)
    assert_allclose(fit.constant / (1 - fit.ar.sum()), y.mean())
    arch = [1, 2, 2, 2, 1]
    assert arma.is_stationary(arma.yule_walker(arch, 1, demean=False).ar)
    assert_allclose(arma.yule_walker(arch, 1, demean=False, adjusted=True).ar, 3 / 2.8)
    assert "not stationary" in caplog.text


def test_difference_keeps_labels_and_gaps():
    y = pd.Series(Y, pd.date_range("2000", periods=25, freq="QS"), name="y").mask(Y > 1.2)
    pd.testing.assert_series_equal(arma.difference(y, 2, period=4), y.diff(4).diff(4)[8:])
    array = xr.DataArray([Y, 2 * Y], {"time": np.arange(25)}, ("output", "time"))
    xr.testing.assert_allclose(arma.difference(array), array.diff("time"))


def test_dickey_fuller_is_the_t_ratio_of_the_lagged_level():
    y = np.random.default_rng(1).normal(size=300).cumsum()
    ratio = sm.OLS(np.diff(y), sm.add_constant(y[:-1])).fit().tvalues[1]
    assert_allclose(arma.dickey_fuller(1e-9 * y, 0).statistic, ratio)
    assert arma.dickey_fuller(y).p_value > 0.05 > arma.dickey_fuller(np.diff(y)).p_value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: arma.state_space([1.1]), "ar is not stationary"),
        (lambda: arma.state_space([0.5], form="ma_shocks"), "takes no ar"),
        (lambda: arma.state_space(form="other"), "form must be"),
        (lambda: arma.autocovariance(sigma=-1, lags=2), "sigma must be"),
        (lambda: arma.from_state_space(bs.StateSpace(1, 1, [1, 2], 1)), "vary in time"),
        (lambda: arma.from_state_space(bs.StateSpace(1, 1, 0, 0)), "no noise"),
        (lambda: arma.from_state_space(bs.StateSpace(1, 1, 1, 1, B=1)), "no input"),
        (lambda: arma.yule_walker([1, np.nan, 2], 1), "gap at time 1"),
        (lambda: arma.dickey_fuller(Y, 20), "needs at least"),
        (lambda: arma.difference(Y, period=25), "needs 26"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
