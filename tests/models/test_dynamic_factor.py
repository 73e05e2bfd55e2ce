"""`dynamic_factor` against statsmodels' DynamicFactor, on quarterly US growth rates."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import statsmodels.api as sm
from fits import only
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters

_table = sm.datasets.macrodata.load_pandas().data
_logs = 100 * np.log(_table[["realcons", "realinv", "realdpi", "cpi"]])
Y = _logs.assign(unemp=_table.unemp).diff().iloc[1:]
Y.index = pd.date_range("1959-04", periods=len(Y), freq="QS")
Y.iloc[-2:, 1] = Y.iloc[-1, 0] = Y.iloc[:20, 2] = Y.iloc[50] = np.nan


@pytest.fixture(autouse=True)
def _no_compiler(request):
    is_slow = request.node.get_closest_marker("slow")
    with pytensor.config.change_flags(mode="NUMBA" if is_slow else "FAST_COMPILE"):
        yield


def near_the_start(model):
    parameters = Parameters(model)
    vector = parameters.start + 0.3 * np.cos(np.arange(len(parameters.start)))
    [log_likelihood] = parameters.function([model.observedlogp])(vector)
    return parameters.result(vector[None, None]), log_likelihood


def in_their_order(x, factors, order):
    ar = np.hstack(x.ar.values.reshape(order, factors, factors)) if order else []
    return np.concatenate([x.loadings, x.sigma_obs**2, ar], axis=None)


@pytest.mark.parametrize(("factors", "order"), [(1, 0), (1, 2), (2, 2)])
def test_likelihood_factors_nowcast_and_forecast(factors, order):
    model = models.dynamic_factor(Y, factors, ar=order)
    fit, log_likelihood = near_the_start(model)
    x = only(fit.posterior.to_dataset())
    theirs = sm.tsa.DynamicFactor(Y - x.intercept.values, factors, order, tolerance=0)
    theirs = theirs.smooth(in_their_order(x, factors, order), cov_type="none")
    assert log_likelihood == pytest.approx(theirs.llf, abs=1e-7)
    states = only(bs.smooth_states(model.copy(), fit)).isel(state=slice(factors))
    assert_allclose(states.state_mean.T, theirs.smoothed_state[:factors], atol=1e-8)

    signal = only(bs.decompose(model, fit)).isel(time=-1, output=[0, 1])
    now = theirs.get_prediction(Y.index[-1], information_set="smoothed")
    assert_allclose(signal.signal_mean - x.intercept, now.predicted_mean.values[0, :2], atol=1e-8)
    assert_allclose(signal.signal_sd**2 + x.sigma_obs**2, np.diag(now.var_pred_mean[0])[:2])
    ahead = only(bs.forecast(model, fit, 3))
    assert_allclose(ahead.y_mean - x.intercept, theirs.forecast(3), atol=1e-8)


def test_the_estimates_are_those_of_statsmodels():
    model = models.dynamic_factor(Y, anchors="realcons", priors={"intercept": Y.mean()})
    fit = bs.empirical_bayes(model, "likelihood", starts=1, progressbar=False)
    theirs = sm.tsa.DynamicFactor(Y - Y.mean(), 1, 1).fit(disp=False, maxiter=500, cov_type="none")
    assert fit.attrs["status"] == "converged"
    assert fit.attrs["log_likelihood"] == pytest.approx(theirs.llf, abs=1e-4)
    expected = theirs.params.to_numpy(copy=True)
    expected[:5] *= np.sign(expected[0])
    assert_allclose(in_their_order(only(fit.posterior.to_dataset()), 1, 1), expected, 1e-3, 1e-4)


def test_anchors_fix_signs_and_rotation():
    model = models.dynamic_factor(Y, 2, anchors=["unemp", "cpi"])
    loadings = pm.sample_prior_predictive(50, model, ["loadings"], random_seed=0).prior.loadings
    first, second = (loadings.sel(output=name).values[0] for name in ("unemp", "cpi"))
    assert (first[:, 0] > 0).all() and (first[:, 1] == 0).all() and (second[:, 1] > 0).all()
    assert (loadings == 0).sum() == 50


def test_a_column_of_noise_is_no_anchor():
    noise = pd.Series(np.random.default_rng(0).normal(size=len(Y)), Y.index, name="noise")
    assert "noise rises" not in bs.describe(models.dynamic_factor(pd.concat([noise, Y], axis=1)))


def test_the_defaults_follow_the_units():
    units = np.array([1e-6, 1, 1e5, 30, 0.1])
    both = [models.dynamic_factor(y, 2) for y in (Y, (Y + 7) * units)]
    (plain, _), (scaled, _) = map(near_the_start, both)
    assert_allclose(scaled.posterior.loadings, plain.posterior.loadings * units[:, None], 1e-7)
    priors = [x.compile_fn(x.varlogp, mode="FAST_COMPILE")(x.initial_point()) for x in both]
    assert_allclose(*priors)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"factors": 0}, "factors must be a whole number"),
        ({"factors": 5}, "need at least 6"),
        ({"y": Y.cpi}, "y has 1 column"),
        ({"y": Y.assign(flat=1)}, "'flat' is constant"),
        ({"y": Y[30:33]}, "needs 4"),
        ({"anchors": "gdp"}, "anchors must name 1 different"),
        ({"factors": 2, "anchors": ["cpi", "cpi"]}, "anchors must name 2 different"),
        ({"anchors": "cpi", "priors": {"loadings": 1}}, "not both"),
        ({"priors": {"ar": 1}}, "not stationary"),
        ({"factors": 2, "priors": {"ar": 0.6}}, "not stationary"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        models.dynamic_factor(**{"y": Y} | change)


@pytest.mark.slow
def test_the_defaults_recover_two_factors_behind_a_column_of_noise():
    rng = np.random.default_rng(0)
    loadings = np.vstack([[0, 0], rng.normal(size=(7, 2))])
    system = bs.StateSpace(A=[[0.7, 0.2], [0, 0.4]], C=loadings, Q=1, R=0.5)
    idata = bs.sample(
        models.dynamic_factor(system.simulate(150, None, rng).y.values, 2),
        random_seed=0,
        progressbar=False,
    )
    assert idata.attrs["status"] == "converged"
    draws = idata.posterior.loadings.values.reshape(-1, 8, 2)
    common = draws @ draws.transpose(0, 2, 1)  # which no rotation changes
    assert (abs(common.mean(axis=0) - loadings @ loadings.T) < 4 * common.std(axis=0)).all()
