"""A fit serves its own model on any data, and no other model with the same parameters."""

import logging
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from zoo_table import TALLIES, WALK, X

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters

Y = TALLIES.south
QUICK = {"draws": 2, "tune": 2, "chains": 1, "cores": 1, "progressbar": False}
level, glm, arima = models.structural, models.dynamic_glm, models.arima
season = partial(models.structural, seasonal=12)
waves = partial(models.structural, harmonics=2)


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def fit_of(model):
    """The result of an estimator that stops where it starts."""
    parameters = Parameters(model)
    return parameters.result(parameters.start[None, None])


def arx(y, **options):
    return models.arx(y, X.price, **{"na": 1, "nb": 2} | options)


PAIRS = {
    "periods": (season, partial(level, seasonal=4), "number of states"),
    "forms": (season, partial(season, seasonal_form="trigonometric"), "seasonal waves"),
    "periods of waves": (partial(waves, seasonal=7), partial(waves, seasonal=12), "trace of A"),
    "regressors": (level, partial(level, X=X), "number of states"),
    "differences": (partial(arima, order=(0, 1, 1)), partial(arima, order=(0, 2, 1)), "states"),
    "seasonal lags": (
        partial(arima, order=(0, 0, 0), seasonal_order=(1, 0, 0, 4)),
        partial(arima, order=(0, 0, 0), seasonal_order=(1, 0, 0, 12)),
        "number of states",
    ),
    "families": (
        partial(level, priors={"sigma_obs": 1}),
        partial(glm, family="poisson"),
        "family",
    ),
    "links": (
        partial(glm, family="binomial", trials=99),
        partial(glm, family="binomial", trials=99, link="probit"),
        "family",
    ),
    "lags": (
        partial(glm, family="poisson", lags=[1]),
        partial(glm, family="poisson", lags=[12]),
        "lagged responses",
    ),
    "delays": (arx, partial(arx, delay=3), "delay"),
    "orders": (arx, partial(arx, na=2, nb=1), "na, nb"),
}


@pytest.mark.parametrize("difference", PAIRS)
def test_the_same_parameters_in_another_structure(difference):
    *builders, named = PAIRS[difference]
    for fitted, other in (builders, builders[::-1]):
        idata = fit_of(fitted(Y[:40]))
        assert bs.filter_states(fitted(Y), idata).sizes["time"] == len(Y)
        with pytest.raises(ValueError, match=f"another model.*{named}"):
            bs.filter_states(other(Y), idata)


FITTERS = {
    "sample": lambda y: bs.sample(season(y), nuts_sampler="pymc", random_seed=0, **QUICK),
    "empirical_bayes": lambda y: bs.empirical_bayes(season(y), starts=1),
    "fit_many": lambda y: bs.fit_many(season, [y], "map", cores=1, starts=1)[0],
}


@pytest.mark.parametrize("fitter", FITTERS)
def test_a_saved_fit_knows_its_structure(fitter, tmp_path):
    FITTERS[fitter](WALK).to_netcdf(tmp_path / "fit.nc")
    idata, other = xr.load_datatree(tmp_path / "fit.nc"), level(WALK, seasonal=4)
    for draws in (idata, idata.isel(draw=[0]), idata.posterior, idata.posterior.to_dataset()):
        bs.forecast(season(WALK), draws, 2)
        with pytest.raises(ValueError, match="number of states is 12 there and 4 here"):
            bs.forecast(other, draws, 2)
    del idata.posterior.attrs["bayes_ssm_structure"]
    bs.forecast(other, idata, 2)


def test_corrected_draws_keep_the_structure():
    model = glm(Y, "poisson")
    corrected = bs.importance_sample(model, fit_of(model), particles=100, random_seed=0)
    with pytest.raises(ValueError, match="another model"):
        bs.smooth_states(glm(Y, "poisson", X=X), corrected)


def test_other_spellings_of_one_model_share_a_fit():
    idata = fit_of(level(WALK))
    with pm.Model() as mine:
        Q, R = (pm.HalfNormal(name) ** 2 for name in ("sigma_level", "sigma_obs"))
        bs.LinearGaussian("y", bs.StateSpace(A=1, C=1, Q=Q, R=R), observed=WALK)
    expected = bs.smooth_states(level(WALK), idata).state_mean
    for model in (
        mine,
        glm(WALK, "gaussian"),
        level(WALK, priors={"sigma_obs": pm.HalfFlat.dist()}),
    ):
        np.testing.assert_allclose(bs.smooth_states(model, idata).state_mean, expected, atol=1e-8)


def test_plain_pymc_draws_are_taken():
    options = QUICK | {"nuts_sampler": "pymc", "compute_convergence_checks": False}
    idata = pm.sample(model=level(WALK), random_seed=0, **options)
    assert bs.forecast(level(WALK), idata, 3).y.shape == (1, 2, 3)


INDEXES = {
    "dates": (Y.index, True),
    "zoned": (pd.date_range("2021-10-30", periods=60, freq="h", tz="Europe/Paris"), True),
    "years": (pd.Index(range(1900, 1960)), True),
    "positions": (pd.RangeIndex(60), False),
    "seconds": (pd.Index(np.arange(60) / 2), False),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_another_series_on_the_same_dates_is_noticed(kind, caplog, tmp_path):
    index, is_calendar = INDEXES[kind]
    y = WALK.set_axis(index)
    bs.empirical_bayes(level(y.iloc[:40]), starts=1).to_netcdf(tmp_path / "fit.nc")
    idata, revised = xr.load_datatree(tmp_path / "fit.nc"), y + (np.arange(60) > 35)
    with caplog.at_level(logging.WARNING, "bayes_ssm"):
        caplog.clear()
        for same in (y, y.iloc[20:], y.iloc[40:], revised):
            bs.filter_states(level(same), idata)
        assert "another series" not in caplog.text
        bs.filter_states(level(Y.set_axis(index)), idata)
    assert ("another series: y differs at 38 of the 38 times" in caplog.text) == is_calendar
