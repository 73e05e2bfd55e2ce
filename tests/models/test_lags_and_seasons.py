"""Lists of lags in `arima`, and seasonal and damped `ets`, against statsmodels."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.kernels.algebra.roots import persistence

AIR = np.log(bs.datasets.air_passengers().to_numpy(float))
SHOCKS = np.random.default_rng(0).normal(size=150)
Y = lfilter([1, 0, 0.4], [1, -0.5, 0, 0, 0.3], SHOCKS)


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def radius(lags, coefficients):
    return abs(np.roots(np.r_[1, -np.bincount(lags, coefficients)[1:]])).max()


@pytest.mark.parametrize(
    ("order", "seasonal_order", "values"),
    [
        (([1, 4], 0, [2]), (0, 0, 0, 0), {"ar": [0.5, -0.3], "ma": [0.4]}),
        (([1, 0, 0, 1], 0, (3, 1)), (0, 0, 0, 0), {"ar": [0.5, -0.3], "ma": [0.4, 0.2]}),
        (
            ([2], 0, 0),
            ([1, 3], 0, [2], 4),
            {"ar": [0.3], "seasonal_ar": [0.2, -0.3], "seasonal_ma": [0.5]},
        ),
    ],
)
def test_lags_mean_what_they_do_in_statsmodels(order, seasonal_order, values):
    model = models.arima(Y, order, seasonal_order, priors=values | {"sigma": 1.1, "intercept": 0})
    peer = SARIMAX(Y, order=order, seasonal_order=seasonal_order, tolerance=0)
    peer = peer.filter(np.r_[*values.values(), 1.1**2])
    fit = bs.empirical_bayes(model)
    assert fit.attrs["log_likelihood"] == pytest.approx(peer.llf, abs=1e-6)
    assert_allclose(bs.forecast(model, fit, 15).y_mean.squeeze(), peer.forecast(15), atol=1e-7)


def test_the_estimate_is_that_of_statsmodels():
    order = [1, 4], 0, [2, 3]
    fit = bs.empirical_bayes(
        models.arima(Y, order, priors={"intercept": 0}), "likelihood", starts=1
    )
    peer = SARIMAX(Y, order=order).fit(disp=False)
    assert fit.attrs["status"] == "converged"
    assert fit.posterior["ar_lag"].values.tolist() == [1, 4]
    assert fit.attrs["log_likelihood"] == pytest.approx(peer.llf, abs=1e-4)
    found = np.r_[fit.posterior["ar"].squeeze(), fit.posterior["ma"].squeeze()]
    assert_allclose(found, peer.params[:4], atol=1e-3)
    with pytest.raises(ValueError, match=r"ar_lag is \[1, 4\] there and \[3, 4\] here"):
        bs.forecast(models.arima(Y, ([3, 4], 0, [2, 3]), priors={"intercept": 0}), fit, 1)


@settings(max_examples=40)
@given(st.sets(st.integers(1, 30), min_size=1, max_size=5), st.integers(0, 1000))
def test_persistence_against_numpy(lags, seed):
    lags, rng = np.array(sorted(lags)), np.random.default_rng(seed)
    c = rng.normal(size=len(lags)) * 10 ** rng.uniform(-3, 0.5)
    found = persistence(c, lags.astype(float), 0)[0][0]
    assert found == pytest.approx(radius(lags, c) ** lags[-1], rel=1e-8)


@pytest.mark.parametrize(("name", "sign"), [("ar", 1), ("ma", -1)])
def test_the_transform_is_onto_stable_polynomials_with_its_jacobian(name, sign):
    lags = [1, 3, 4]
    model = models.arima(Y, (lags, 0, lags))
    transform, inputs, u = (
        model.rvs_to_transforms[model[name]],
        model[name].owner.inputs,
        pt.dvector(),
    )
    c, log_det = transform.backward(u, *inputs), transform.log_jac_det(u, *inputs)
    outputs = [c, transform.forward(c, *inputs), log_det, pt.grad(log_det, u)]
    evaluate = pytensor.function([u], outputs)
    for point in 0.6 * np.random.default_rng(1).normal(size=(6, 3)):
        c, back, log_det, slope = evaluate(point)
        assert radius(lags, sign * c) < 1
        assert_allclose(back, point, rtol=1e-6)
        sides = [(evaluate(point + h), evaluate(point - h)) for h in 1e-6 * np.eye(3)]
        jacobian, change = ([(a[i] - b[i]) / 2e-6 for a, b in sides] for i in (0, 2))
        assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)
        assert_allclose(slope, change, atol=1e-5)
    assert all(radius(lags, sign * x) < 1 for x in pm.draw(model[name], 20, random_seed=0))


@pytest.mark.parametrize(
    ("order", "priors", "message"),
    [
        (([0, 4], 0, 0), None, "each lag of p in order"),
        ((0, 0, [2, 2]), None, "q in order lists a lag twice"),
        ((0, [1], 0), None, "d in order"),
        (([1, 4], 0, 0), {"ar": [0.5, 0.6]}, "not stationary"),
        ((2, 0, 0), {"ar": [pm.Normal.dist(), 0]}, "list the others"),
    ],
)
def test_bad_lags(order, priors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        models.arima(Y, order, priors=priors)


@pytest.mark.parametrize(
    ("trend", "period"), [("damped", None), ("level", 2), ("linear", 4), ("damped", 12)]
)
def test_ets_from_a_known_start_is_that_of_statsmodels(trend, period):
    has_slope, effects = trend != "level", 0.1 * SHOCKS[: period or 1]
    effects = effects - effects.mean()
    weights = {"alpha": 0.5, "beta": 0.05, "gamma": 0.3, "damping": 0.9}
    used = True, has_slope, period, trend == "damped"
    weights = {name: x for (name, x), is_used in zip(weights.items(), used, strict=True) if is_used}
    peer = ETSModel(
        pd.Series(AIR),
        trend="add" if has_slope else None,
        damped_trend=trend == "damped",
        seasonal="add" if period else None,
        seasonal_periods=period,
        initialization_method="known",
        initial_level=4.7,
        initial_trend=0.02 if has_slope else None,
        initial_seasonal=effects if period else None,
    ).smooth(list(weights.values()))
    start = np.r_[4.7, [0.02] if has_slope else [], effects[:-1]]
    priors = weights | {"sigma": np.sqrt(peer.mse)}
    model = models.ets(AIR, trend, seasonal=period, initial_mean=start, priors=priors)
    fit = bs.empirical_bayes(model)
    assert fit.attrs["log_likelihood"] == pytest.approx(peer.llf)
    ahead, theirs = bs.forecast(model, fit, 30).squeeze(), peer.get_prediction(144, 173)
    assert_allclose(ahead.y_mean, theirs.predicted_mean)
    assert_allclose(ahead.y_sd**2, theirs.forecast_variance)


def test_ets_from_its_default_start_is_an_arima_model():
    def log_likelihood(model):
        return bs.empirical_bayes(model).attrs["log_likelihood"]

    alpha, beta, gamma, damping = 0.5, 0.1, 0.3, 0.9
    priors = {"alpha": alpha, "beta": beta, "damping": damping, "sigma": 0.1}
    ma = alpha + damping * beta - 1 - damping, damping * (1 - alpha)
    peer = SARIMAX(np.diff(AIR), order=(1, 0, 2), tolerance=0).loglike([damping, *ma, 0.01])
    assert log_likelihood(models.ets(AIR, "damped", priors=priors)) == pytest.approx(peer)

    # The flat prior is on other coordinates here, which moves the likelihood by a constant.
    offsets = []
    for weight in (alpha, 0.2):
        model = models.ets(AIR, seasonal=4, priors={"alpha": weight, "gamma": gamma, "sigma": 0.1})
        peer = SARIMAX(AIR[4:] - AIR[:-4], order=(0, 0, 4), tolerance=0)
        offsets.append(
            log_likelihood(model) - peer.loglike([*[weight] * 3, weight + gamma - 1, 0.01])
        )
    assert offsets[0] == pytest.approx(offsets[1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: models.arima(AIR[12:] - AIR[:-12], ([1, 12, 13], 0, 0)),
        lambda: models.arima(AIR, (0, 1, [1, 3]), (0, 1, 1, 12)),
        lambda: models.ets(AIR, "damped", seasonal=12),
    ],
)
def test_default_sampling_converges(build):
    with pytensor.config.change_flags(mode="NUMBA"):
        assert bs.sample(build(), random_seed=1, progressbar=False).attrs["status"] == "converged"
