"""The options of the Gaussian models, through PyMC's transforms and every verb."""

import pickle
import re
from functools import cache

import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.model.transform import freeze_dims_and_data, freeze_model
from pytensor.graph import graph_replace

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.graph import NUMPY
from bayes_ssm.core.parameters import Parameters

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2023-11-18", periods=34)
Y = pd.Series(np.exp(3 + 0.1 * RNG.normal(size=34).cumsum()), DAYS).mask(np.arange(34) == 7)
STAMPS = DAYS + pd.to_timedelta(RNG.integers(0, 20, 34), "h")
LATER = {"times": pd.Timestamp("2023-12-23") + pd.to_timedelta([1, 9, 50, 51, 90, 200], "h")}

OPTIONS = {
    "lags": lambda y: models.arima(y, ([1, 3], 0, [2, 3])),
    "ets": lambda y: models.ets(y, "damped", seasonal=3),
    "holidays": lambda y: models.structural(y, "damped", holidays="US"),
    "uneven": lambda y: models.structural(y.set_axis(STAMPS), "linear", time_unit="D"),
    "log": lambda y: models.structural(y, transform="log"),
    "student": lambda y: models.structural(y, errors="student-t"),
    "all": lambda y: models.structural(
        y.set_axis(STAMPS), holidays="US", transform="box-cox", errors="student-t", time_unit="D"
    ),
}
# In the quick run, "all" stands for the options that it combines.
TRANSFORMED = [
    pytest.param(name, marks=[pytest.mark.slow] if name in ("uneven", "log", "student") else [])
    for name in OPTIONS
]


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@cache
def fitted(name):
    """The model, one draw near its initial point, and the arguments of a forecast."""
    model = OPTIONS[name](Y)
    parameters = Parameters(model)
    vector = parameters.start + 0.1 * np.cos(np.arange(len(parameters.start)))
    return model, parameters.result(vector[None, None]), LATER if "elapsed" in model else {}


def assert_same(model, other, fit, future):
    posterior = fit.posterior.to_dataset()

    def results(model):
        logp = pm.logp(model["y"], model.rvs_to_values[model["y"]], warn_rvs=False)
        point = {x: x.type.make_constant(posterior[x.name].values[0, 0]) for x in model.free_RVs}
        options = {"random_seed": 1, "progressbar": False, "return_inferencedata": False}
        return (
            graph_replace(logp, point, strict=False).eval(mode=NUMPY),
            pm.sample_posterior_predictive(fit, model, var_names=["y"], **options)["y"],
            bs.forecast(model, posterior, 6, random_seed=1, **future).to_dataarray(),
        )

    for found, expected in zip(results(model), results(other), strict=True):
        assert np.isfinite(expected).all()
        assert_allclose(found, expected)


@pytest.mark.parametrize("name", TRANSFORMED)
def test_a_frozen_and_pickled_copy(name):
    model, fit, future = fitted(name)
    copy = freeze_model(freeze_dims_and_data(pickle.loads(cloudpickle.dumps(model)).copy()))
    ours, theirs = (sorted(re.findall(r"\w+", bs.describe(x))) for x in (copy, model))
    assert ours == theirs
    assert_same(copy, model, fit, future)


@pytest.mark.parametrize("name", TRANSFORMED)
def test_observe(name):
    (model, fit, future), other = fitted(name), Y.copy()
    other.iloc[[0, 2, 9]] = Y.iloc[[9, 0, 2]].to_numpy()
    assert_same(pm.observe(model, {"y": other.to_numpy()}), OPTIONS[name](other), fit, future)


@pytest.mark.parametrize("name", OPTIONS)
def test_every_verb(name, tmp_path):
    model, fit, future = fitted(name)
    assert np.isfinite(
        pm.sample_prior_predictive(2, model=model, random_seed=0).prior_predictive.y
    ).all()
    assert np.isfinite(bs.sample_states(model, fit, random_seed=0)).all()
    for verb in (bs.filter_states, bs.smooth_states, bs.decompose, bs.check_residuals):
        assert verb(model, fit).to_dataarray().notnull().all()
    for kind in ("leave-one-out", "one-step"):
        assert np.isfinite(bs.compute_log_likelihood(model, fit, kind).log_likelihood.y).all()
        drawn = bs.sample_predictive(model, fit, kind, random_seed=0).posterior_predictive.y
        assert drawn.size >= 30 and 0.7 < drawn.median() / Y.median() < 1.4
    fit.to_netcdf(tmp_path / "fit.nc")
    ahead = bs.forecast(model, xr.load_datatree(tmp_path / "fit.nc"), 6, draws=100, **future)
    assert np.isfinite(bs.summary(ahead)).all(axis=None)
    if name in ("log", "student", "all"):
        for verb in (bs.viterbi, bs.importance_sample, bs.control.poles):
            with pytest.raises(
                (TypeError, ValueError), match=r"(Gaussian|StudentT) variable has no"
            ):
                verb(model, fit)
        with pytest.raises(ValueError, match="EM does not serve a"):
            bs.empirical_bayes(model, "em")


def test_weights_that_are_set_by_do():
    model, fit, _ = fitted("student")
    fixed = pm.do(model, {"weight": fit.posterior["weight"].values[0, 0]})
    xr.testing.assert_allclose(*(bs.forecast(x, fit, 2, random_seed=0) for x in (fixed, model)))


def test_plots_are_on_the_scale_of_y():
    model, fit, future = fitted("all")
    bs.plot_states(model, fit)
    bs.plot_residuals(model, fit)
    for axis in (bs.plot_components(model, fit)[0], bs.plot_forecast(model, fit, **future)[0]):
        for line in axis.lines:
            assert 0.7 < np.nanmedian(line.get_ydata()) / Y.median() < 1.4
    plt.close("all")


def test_a_fit_serves_a_longer_record_with_more_holidays_but_no_other_scale():
    def build(y, transform="box-cox"):
        return models.structural(y, holidays="US", transform=transform)

    model = build(Y)
    fit = Parameters(model).result(Parameters(model).start[None, None])
    longer = pd.concat([Y, 3 * Y.shift(34, "D")])
    filtered = (
        bs.filter_states(x, fit).state_mean.sel(state="level") for x in (model, build(longer))
    )
    assert_allclose(next(filtered), next(filtered)[..., :34])
    with pytest.raises(ValueError, match="another model"):
        bs.forecast(build(Y, None), fit, 1)


def test_data_that_a_scale_cannot_hold_are_no_gap():
    model, fit, _ = fitted("log")
    negative = pm.observe(model, {"y": Y.mask(np.arange(34) == 3, -1).to_numpy()})
    assert negative.compile_logp()(model.initial_point(0)) == -np.inf
    with pytest.raises(ValueError, match="must be positive"):
        bs.smooth_states(negative, fit)
