"""Records that cannot determine a part get a warning, and those that priors complete are taken."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.workflow.convergence import add_remarks

RNG = np.random.default_rng(0)
WALK = 100 + RNG.normal(size=400).cumsum()
MONTH = np.arange(60) % 12
SEVENS = np.full(20, 7.0)
COMING = np.eye(43)[:, [41]]


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def remark(model):
    parameters = Parameters(model)
    fit = parameters.result(parameters.start[None, None])
    add_remarks(model, fit, quiet=True)
    return fit.attrs["undetermined_parts"]


def yearly(days, waves, **options):
    return models.structural(WALK[:days], "linear", [7, 365.25], harmonics=[None, waves], **options)


def test_half_a_year_cannot_determine_a_yearly_season(caplog):
    names = "obs", "level", "slope", "seasonal_7", "seasonal_365.25"
    fit = bs.empirical_bayes(yearly(200, 10, priors={f"sigma_{name}": 1 for name in names}))
    assert "determine trend and seasonal_365.25," in fit.attrs["undetermined_parts"]
    assert fit.attrs["undetermined_parts"] in caplog.text


@pytest.mark.parametrize(
    ("build", "part"),
    [
        (lambda: yearly(180, 4, ar=1), "seasonal_365.25"),
        (lambda: yearly(200, 4, transform="log"), "seasonal_365.25"),
        (lambda: yearly(200, 4, time_unit=1), "seasonal_365.25"),
        (lambda: models.structural(WALK[:60], "level", 12, MONTH == 11), "regression"),
        (lambda: models.ets(np.where(MONTH == 7, np.nan, WALK[:60]), seasonal=12), "seasonal"),
        (
            lambda: models.arima(np.where(MONTH == 7, np.nan, WALK[:60]), (0, 0, 0), (0, 1, 0, 12)),
            "arima",
        ),
    ],
)
def test_other_parts_that_are_not_determined(build, part):
    assert part in remark(build()).partition(",")[0]


@pytest.mark.parametrize(
    "build",
    [
        lambda: yearly(400, 10),
        lambda: yearly(200, 4, initial_cov=100),
        lambda: models.local_linear_trend(WALK[:3]),
        lambda: models.structural(WALK[:14], "linear", 12),
        lambda: models.structural(WALK[:60], "linear", 12, 1e6 + WALK[100:160]),
        lambda: models.structural(WALK[:60], X=np.arange(60) == 59),
        lambda: models.arima(WALK[:24], (0, 1, 1), (0, 1, 1, 12)),
    ],
)
def test_ordinary_records_get_no_warning(build):
    assert remark(build()) == ""


def test_a_coming_holiday_under_a_proper_start():
    y, times = WALK[:40] - 100, np.arange(43)
    K = 100 + np.minimum.outer(times, times) + 4 * COMING @ COMING.T + np.eye(43)
    gain = np.linalg.solve(K[:40, :40], K[:40, 40:])
    priors = {"sigma_level": 1, "sigma_obs": 1}
    model = models.structural(y, X=COMING[:40], initial_cov=[100, 4], priors=priors)
    ahead = bs.forecast(model, bs.empirical_bayes(model), X=COMING[40:]).squeeze()
    assert_allclose(ahead.y_mean, gain.T @ y)
    assert_allclose(ahead.y_sd**2, np.diag(K[40:, 40:] - K[40:, :40] @ gain))
    assert remark(models.dynamic_regression(y, COMING[:40], initial_cov=4)) == ""


@pytest.mark.parametrize(
    "build",
    [
        lambda y, X, **k: models.structural(y, X=X, **k),
        lambda y, X, **k: models.arima(y, (0, 1, 0), X=X, **k),
        lambda y, X, **k: models.varmax(y, (0, 0), X, **k),
        models.linear_regression,
    ],
)
def test_a_coming_holiday_under_a_prior_for_beta(build):
    with pytest.raises(ValueError, match=r"priors\['beta'\]"):
        build(WALK[:40], COMING[:40])
    model = build(WALK[:40], COMING[:40], priors={"beta": pm.Normal.dist(5, 1)})
    mean = bs.forecast(model, bs.empirical_bayes(model, starts=1), X=COMING[40:]).y_mean.squeeze()
    assert_allclose(mean - mean[0], [0, 5, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("build", "priors"),
    [
        (models.local_level, {"sigma_obs": 1, "sigma_level": pm.LogNormal.dist(0, 1)}),
        (models.local_linear_trend, {"sigma_obs": 1, "sigma_level": 1, "sigma_slope": 1}),
        (models.structural, {"sigma_obs": 1, "sigma_level": 1}),
        (models.ets, {"sigma": 1}),
        (models.noisy_ar1, {"sigma_obs": 1, "sigma_state": 1, "mu": 7}),
        (lambda y, **k: models.arima(y, (0, 1, 0), **k), {"sigma": 1}),
        (lambda y, **k: models.arima(y, (0, 0, 0), **k), {"sigma": 1, "intercept": 7}),
        (lambda y, **k: models.varmax(y, (0, 0), **k), {"sigma": 1, "intercept": 7}),
        (
            lambda y, **k: models.linear_regression(y, WALK[:20], **k),
            {"sigma": 1, "mu": 7, "beta": 0},
        ),
    ],
)
def test_a_constant_series_needs_just_the_priors_that_have_a_scale(build, priors):
    model = build(pd.Series(SEVENS), priors=priors)
    parameters, future = Parameters(model), {"X": [1, 2]} if "beta" in priors else {}
    ahead = bs.forecast(model, parameters.result(parameters.start[None, None]), 2, **future)
    assert_allclose(ahead.y_mean, 7)
    for name in priors:
        with pytest.raises(ValueError, match="is constant"):
            build(SEVENS, priors={key: x for key, x in priors.items() if key != name})
