"""A batch against its series taken one at a time."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters

RNG = np.random.default_rng(0)
DATES = pd.date_range("2020-01", periods=34, freq="MS")
SPANS = {"a": slice(0, 30), "b": slice(4, 22), "c": slice(11, 30)}
Y = {name: pd.Series(RNG.normal(size=34).cumsum(), DATES)[rows] for name, rows in SPANS.items()}
Y["b"].iloc[[3, 9]] = np.nan
U = {name: pd.Series(RNG.normal(size=34), DATES) for name in SPANS}
X = pd.DataFrame({"price": RNG.normal(size=34)}, DATES)
THETA = np.array([0.3, 0.8, -0.5, 0.6])


@pytest.fixture(autouse=True)
def no_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def scalar(own, shared, rows):
    return bs.StateSpace(own, 1 + shared, 1, shared**2, B=own, initial_mean=own, initial_cov=shared)


def general(own, shared, rows):
    varying = (1 + (own * X.price.values[:30]) ** 2)[rows]
    A, Q = [[1, 1], [0, own]], [shared**2, 0.1]
    return bs.StateSpace(A, [1, 0], Q, varying, D=shared, state_offset=[0, own], diffuse=[1, 0])


def batch_model(system):
    with pm.Model() as model:
        theta = pm.Normal("theta", shape=4)
        bs.LinearGaussian("y", lambda s: system(theta[s], theta[3], slice(None)), U, observed=Y)
    return model


def single_model(system, name):
    with pm.Model() as model:
        theta = pm.Normal("theta", shape=4)
        own = system(theta[list(Y).index(name)], theta[3], SPANS[name])
        bs.LinearGaussian("y", own, U[name], observed=Y[name])
    return model


def draw(**values):
    data = {k: (("chain", "draw", *[f"{k}_dim"] * np.ndim(x)), [[x]]) for k, x in values.items()}
    return xr.Dataset(data, {"chain": [0], "draw": [0]})


@pytest.mark.parametrize(("system", "mode"), [(scalar, "FAST_COMPILE"), (general, "NUMBA")])
def test_the_likelihood_is_the_sum_and_the_gradient_its_slope(system, mode):
    def total(theta):
        systems = {name: system(theta[s], theta[3], SPANS[name]) for s, name in enumerate(Y)}
        return sum(systems[name].log_likelihood(Y[name], U[name]) for name in Y)

    with pytensor.config.change_flags(mode=mode):
        value, gradient = Parameters(batch_model(system)).objective(with_prior=False)(THETA)
    assert_allclose(value, total(THETA))
    slopes = [(total(THETA + h) - total(THETA - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert_allclose(gradient, slopes, rtol=1e-6)


@pytest.mark.parametrize("verb", [bs.filter_states, bs.smooth_states, bs.decompose, bs.residuals])
def test_verbs(verb):
    model, idata = batch_model(general), draw(theta=THETA)
    together = verb(model, idata)
    assert together.sel(series="c", time=DATES[:11]).isnull().all()
    for name in Y:
        alone = verb(single_model(general, name), idata)
        xr.testing.assert_allclose(together.sel(series=name, time=alone.time, drop=True), alone)
        xr.testing.assert_allclose(verb(model, idata, var_name=name), alone)


def test_each_series_is_forecast_from_its_own_end():
    idata = draw(theta=THETA)
    together = bs.forecast(batch_model(scalar), idata, 4, u=U)
    for name in Y:
        alone = bs.forecast(single_model(scalar, name), idata, 4, u=U[name]).drop_vars("y")
        own = together.sel(series=name, drop=True).dropna("time")
        xr.testing.assert_allclose(own.drop_vars("y"), alone)


def test_pointwise_terms_sum_to_the_likelihood():
    model = batch_model(scalar)
    terms = bs.compute_log_likelihood(model, draw(theta=THETA), "one-step")["log_likelihood"]["y"]
    assert terms.sizes["observation"] == sum(y.count() for y in Y.values())
    assert_allclose(terms.sum(), Parameters(model).objective(with_prior=False)(THETA)[0])


def test_draws_have_each_series_own_variance():
    sd, lengths = np.array([1.0, 3.0]), (5, 9)
    with pm.Model():
        system = lambda s: bs.StateSpace(0, 1, pm.math.constant(sd)[s] ** 2, 0)  # noqa: E731
        y = bs.LinearGaussian("y", system, observed=[np.zeros(n) for n in lengths])
    draws = pm.draw(y, 400, random_seed=0)
    assert np.isnan(draws[:, 0, 5:]).all()
    for s, n in enumerate(lengths):
        assert abs(draws[:, s, :n].std() / sd[s] - 1) < 4 / np.sqrt(2 * 400 * n)


def test_the_pooled_model_is_structural_for_each_series():
    model = models.pooled_structural(Y, seasonal=4, X=X[:30])
    point = {x.name: abs(RNG.normal(size=x.eval().shape)) for x in model.free_RVs}
    idata = draw(**point)
    together = bs.forecast(model, idata, 4, X=X[30:])
    for s, name in enumerate(Y):
        sigmas = {
            k: point[f"{k}_typical"] * np.exp(point[f"{k}_spread"] * point[f"{k}_z"][s])
            for k in ("sigma_obs", "sigma_level", "sigma_seasonal")
        }
        alone = bs.forecast(models.structural(Y[name], seasonal=4, X=X), draw(**sigmas), 4, X=X)
        own = together.sel(series=name, drop=True).dropna("time")
        xr.testing.assert_allclose(own.drop_vars("y"), alone.drop_vars("y"))
    assert len(bs.plot_forecast(model, idata, 4, var_name="b", X=X[30:])[0].lines) > 1
    assert "3 series within" in bs.describe(model)
    with pytest.raises(ValueError, match="choose one, as var_name='a'"):
        bs.plot_states(model, idata)


@pytest.mark.slow
def test_pooling_beats_separate_fits_of_short_series():
    rng = np.random.default_rng(1)
    truth = np.exp(0.2 * rng.normal(size=30))
    y = [0.3 * rng.normal(size=15).cumsum() + sd * rng.normal(size=15) for sd in truth]
    with pytensor.config.change_flags(mode="NUMBA"):
        pooled = bs.sample(models.pooled_structural(y), random_seed=1)["posterior"]["sigma_obs"]
        fits = bs.fit_many(models.local_level, y, random_seed=1, cores=1)
    apart = np.array([fit["posterior"]["sigma_obs"].mean() for fit in fits.values()])
    assert np.mean((pooled.mean(("chain", "draw")) - truth) ** 2) < np.mean((apart - truth) ** 2)


@pytest.mark.parametrize(
    ("observed", "inputs", "message"),
    [
        ({"a": [1, 2], "b": [1, np.inf]}, None, "in the series 'b', y has an infinite"),
        ({"a": [1, 2], "b": np.ones((3, 2))}, None, r"y\['b'\] has the columns"),
        ({}, None, "y holds no series"),
        (Y, {"a": U["a"]}, r"u lacks the series \['b', 'c'\]"),
        (Y, U["a"], "u must be one for each"),
    ],
)
def test_bad_batches(observed, inputs, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        bs.LinearGaussian("y", scalar(0.5, 1, None), inputs, observed=observed)
