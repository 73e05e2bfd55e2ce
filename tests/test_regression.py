import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayes_ssm import datasets
from bayes_ssm.regression import condition, least_squares, recursive_least_squares

NIST = [
    *(-3482258.63459582, 15.0618722713733, -0.0358191792925910, -2.02022980381683),
    *(-1.03322686717359, -0.0511041056535807, 1829.15146461355),
]


def problem(seed, n=30):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3)) + np.array([0, 5, -20])
    return 1 + X @ [1, -2, 0.1] + rng.normal(size=n), X


def test_longley_by_both_routes():
    X = datasets.longley()
    y = X.pop("TOTEMP")
    fit, path = least_squares(y, X), recursive_least_squares(y, X)
    assert list(fit.regressor.values) == ["intercept", *X]
    assert_allclose(fit.estimate, NIST, rtol=1e-12)
    assert_allclose(fit.sd[0], 890420.383607373, rtol=1e-12)
    assert_allclose(
        [fit.noise_variance, fit.r_squared], [92936.0061673238, 0.995479004577296], 1e-12
    )
    assert_allclose(path.estimate[-1], NIST, rtol=1e-9)
    assert_allclose(path.sd[-1], fit.sd, rtol=1e-9)
    assert_allclose(path.noise_variance, 92936.0061673238, rtol=1e-9)


@pytest.mark.parametrize("intercept", [True, False])
def test_least_squares_equals_statsmodels_with_gaps(intercept):
    y, X = problem(0)
    y[[0, 7]] = np.nan
    design = sm.add_constant(X) if intercept else X
    fit = least_squares(y, X, intercept=intercept, prob=0.8)
    peer = sm.OLS(y, design, missing="drop").fit()
    assert_allclose(np.c_[fit.lower, fit.upper], peer.conf_int(0.2))
    assert_allclose(fit.p_value, peer.pvalues)
    assert_allclose(fit["cov"], peer.cov_params())
    assert_allclose(fit.fitted, design @ peer.params)
    assert_allclose(fit.residual, y - design @ peer.params)
    assert_allclose([fit.noise_variance_ml, fit.r_squared], [peer.ssr / 28, peer.rsquared])


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(-8, 8), st.booleans())
def test_recursion_equals_a_fit_to_each_prefix(seed, power, intercept):
    y, X = problem(seed)
    X[:, 0] *= 10.0**power
    y[[1, 12]] = np.nan
    path = recursive_least_squares(y, X, intercept=intercept)
    for t in (8, 12, 29):
        fit = least_squares(y[: t + 1], X[: t + 1], intercept=intercept)
        assert (abs(path.estimate[t] - fit.estimate) < 1e-7 * fit.sd).all()
        assert_allclose(np.nansum(path.residual[: t + 1] ** 2), np.nansum(fit.residual**2), 1e-6)
    assert np.isnan(path.residual).sum() == 2 + 3 + intercept


def test_a_late_dummy_leaves_only_its_own_coefficient_unknown():
    y, X = problem(1)
    path = recursive_least_squares(y, np.c_[X, np.arange(30) >= 20])
    assert np.isnan(path.estimate[:20, -1]).all() and np.isinf(path.sd[19, -1])
    assert_allclose(path.estimate[19, :-1], least_squares(y[:20], X[:20]).estimate)
    assert list(np.flatnonzero(np.isnan(path.residual))) == [0, 1, 2, 3, 20]


def test_recursion_survives_a_long_quadratic_trend():
    t = np.arange(2000.0)
    y, X = np.random.default_rng(0).normal(size=2000) + 1e-4 * t**2, np.c_[t, t**2]
    fit, path = least_squares(y, X), recursive_least_squares(y, X)
    assert (abs(path.estimate[-1] - fit.estimate) < 1e-4 * fit.sd).all()


@given(st.integers(0, 10**6))
def test_conditioning_equals_the_precision_form(seed):
    rng = np.random.default_rng(seed)
    root, mean, units = rng.normal(size=(4, 9)), rng.normal(size=4), np.array([1, 1e-9, 1e5, 1e9])
    precision = np.linalg.inv(root @ root.T)
    cov = np.linalg.inv(precision[::2, ::2])
    centre = mean[::2] - cov @ precision[::2, 1::2] @ ([1, 2] - mean[1::2])
    found = condition(mean * units, root @ root.T * np.outer(units, units), {3: 2e9, 1: 1e-9})
    assert_allclose(found[0], centre * units[::2])
    assert_allclose(found[1], cov * np.outer(units[::2], units[::2]))


def test_conditioning_on_a_duplicate():
    cov = [[2, 1, 1], [1, 1, 1], [1, 1, 1]]
    mean, variance = condition([0, 0, 0], cov, {1: 3, 2: 3})
    assert_allclose([mean[0], variance[0, 0]], [3, 1])
    assert_allclose(condition([0, 0, 0], cov, {})[1], cov)
    with pytest.raises(ValueError, match="impossible"):
        condition([0, 0, 0], cov, {1: 3, 2: 4})
    with pytest.raises(ValueError, match="semidefinite"):
        condition([0, 0], [[1, 2], [2, 1]], {1: 0})


@pytest.mark.parametrize("fit", [least_squares, recursive_least_squares])
def test_bad_designs_are_named(fit):
    y, X = problem(2)
    for extra in (X[:, 0] - X[:, 1], np.full(30, 0.1)):
        with pytest.raises(ValueError, match="'X3' is a linear combination"):
            fit(y, np.c_[X, extra])
    with pytest.raises(ValueError, match="too few"):
        fit(y[:4], X[:4])
