"""The models, their verbs and the two studies."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from fits import fixed, only
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import odeint

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.graph import NUMPY
from bayes_ssm.models.studies import boarding_school, eyam

DAYS = np.array([1, 2, 4, 5, 8, 10, 12])
START = pd.Timestamp("2020-03-01")
Y = pd.DataFrame(
    {"ill": [4, 14, np.nan, 200, 150, np.nan, 30], "new": [1, 6, 70, 80, 90, np.nan, 2]},
    START + pd.to_timedelta(DAYS, "D"),
)
VALUES = {"R0": 3.0, "gamma": 0.5, "initial_infective": 2.0, "overdispersion": [0.1, 0.3]}


@pytest.fixture(scope="module")
def model():
    observed_as = {"new": "incidence", "ill": "prevalence"}
    return models.sir(Y, 800, observed_as=observed_as, priors={"reporting": 0.7})


def moments(days):
    def rates(x, t):
        return -1.5 * x[0] * x[1] / 800, (1.5 * x[0] / 800 - 0.5) * x[1]

    path = odeint(rates, [798, 2], [0, *days], rtol=1e-11, atol=1e-11)
    mean = 0.7 * np.column_stack([path[1:, 1], -np.diff(path[:, 0])])
    return path[1:], mean, np.sqrt(mean + mean**2 * VALUES["overdispersion"])


def test_states_residuals_and_pointwise_terms(model):
    fit, (path, mean, sd) = fixed(**VALUES), moments(DAYS)
    states = only(bs.smooth_states(model, fit, covariances=True))
    assert_allclose(states.state_mean, np.column_stack([path, 800 - path.sum(axis=1)]), 1e-7)
    assert not states.state_sd.any()
    assert_allclose(only(bs.decompose(model, fit)).signal_mean, mean, 1e-7)
    assert_allclose(only(bs.residuals(model, fit)), (Y - mean) / sd, 1e-6)
    terms = bs.compute_log_likelihood(model, fit).log_likelihood["y"]
    point = {model[name]: value for name, value in VALUES.items()}
    assert terms.sizes["time"] == 6
    assert_allclose(terms.sum(), pm.logp(model["y"], Y.to_numpy()).eval(point, mode=NUMPY))


def test_forecasts_and_predictive_draws_have_the_right_moments(model):
    fit, (_, mean, sd) = fixed(1000, **VALUES), moments([*DAYS, 13, 16])
    ahead = bs.forecast(model, fit, times=["2020-03-14", "2020-03-17"], random_seed=0)
    assert_allclose(only(ahead).y_mean, mean[-2:], 1e-6)
    assert_allclose(only(ahead).y_sd, sd[-2:], 1e-6)
    options = {"random_seed": 0, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    fit = fit.posterior.to_dataset().rename(overdispersion_dim_0="output")
    past = pm.sample_posterior_predictive(fit, model, **options).posterior_predictive["y"]
    z = (np.concatenate([past[0], ahead.y[0]], axis=1) - mean) / sd
    for error in (z, z**2 - 1):
        assert (abs(error.mean(axis=0)) < 4 * error.std(axis=0) / np.sqrt(1000)).all()


def test_an_uneven_record_continues_by_its_median_step(model):
    ahead = bs.forecast(model, fixed(**VALUES), 2)
    assert list(ahead.indexes["time"].day) == [15, 17]
    with pytest.raises(ValueError, match="after the record's last"):
        bs.forecast(model, fixed(**VALUES), times=["2020-03-05"])


def test_plots_and_description(model):
    fit = fixed(2, **VALUES)
    assert bs.plot_states(model, fit)[1].get_ylabel() == "infective"
    assert bs.plot_components(model, fit).size == 4
    assert bs.plot_forecast(model, fit, 3, random_seed=0).size == 2
    assert bs.plot_residuals(model, fit, 2).size == 6
    plt.close("all")
    assert "counting: infective, incidence" in bs.describe(model)


def test_prior_draws_are_populations():
    model = models.seir([3, 9, 30, 12], 50, family="poisson")
    options = {"random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    prior = pm.sample_prior_predictive(200, model, **options).prior
    paths = bs.sample_states(model, prior)
    assert (paths >= 0).all()
    assert_allclose(paths.sum("state"), 50)
    assert (paths.sel(state="infective").max("time") <= prior.peak_size * (1 + 1e-9)).all()
    assert (prior.peak_size <= prior.final_size).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [1, -2, 3]}, "negative count"),
        ({"y": [1, 2.5, 3]}, "fractional"),
        ({"y": [1, 200, 3]}, "above the population"),
        ({"population": np.nan}, "population must"),
        ({"times": [1, 3, 3]}, "repeated"),
        ({"times": list("abc")}, "numbers, dates"),
        ({"start": 1}, "start must not"),
        ({"start": "2020"}, "start must be a number"),
        ({"start": 0, "observed_as": "incidence"}, "start must come before"),
        ({"observed_as": "exposed"}, "observed_as must"),
        ({"family": "normal"}, "family must"),
        ({"priors": {"beta": 1, "R0": 2}}, "not both"),
        ({"priors": {"gamma": 0}}, "positive"),
        ({"priors": {"reporting": 2}}, "at most 1"),
        ({"priors": {"initial_infective": 0}}, "nobody infected"),
        ({"priors": {"initial_infective": 60, "initial_removed": 50}}, "at most 50"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        models.sir(**{"y": [1, 2, 3], "population": 100} | changes)


def test_eyam_formulas():
    table = eyam.by_formula()
    assert_allclose(1 / table.threshold.iloc[0], 6.541e-3, atol=5e-7)
    assert_allclose(table.threshold.iloc[1], 159.1, atol=0.05)
    assert_allclose(table.peak, [30.5, 27.5], atol=0.05)


def test_boarding_school_posterior(filled_cache):
    idata = bs.sample(boarding_school.build(), random_seed=0, cores=1, progressbar=False)
    assert idata.attrs["status"] == "converged"
    table = az.summary(idata, round_to="none").loc[["beta", "gamma", "R0"]]
    # The other run is rounded to 0.01, and has about our own Monte Carlo error.
    for name, values in {"mean": [1.74, 0.54, 3.22], "sd": [0.05, 0.05, 0.28]}.items():
        assert (abs(table[name] - values) < 0.005 + 3 * 2**0.5 * table[f"mcse_{name}"]).all()


@pytest.mark.slow
def test_the_eyam_study_meets_quadrature(tmp_path):
    eyam.run(tmp_path)
    R0, gamma = (x.ravel() for x in np.meshgrid(np.linspace(1.4, 1.8, 25), np.linspace(2.2, 4, 25)))

    def rates(x, t):
        S, I = x.reshape(2, -1)  # noqa: E741
        return np.r_[-R0 * gamma * S * I / 261, (R0 * S / 261 - 1) * gamma * I]

    counts = bs.datasets.eyam()[["susceptible", "infective"]].dropna().astype(float)
    path = odeint(rates, np.repeat([254.0, 7], len(R0)), counts.index).reshape(len(counts), 2, -1)
    weights = stats.poisson.pmf(counts.to_numpy()[1:, :, None], path[1:]).prod(axis=(0, 1))
    weights *= stats.lognorm.pdf(R0, 0.75, scale=2) * stats.lognorm.pdf(gamma, 1, scale=10 / 4)
    table = az.summary(xr.load_datatree(tmp_path / "sir.nc"), round_to="none")
    for name, values in {"R0": R0, "gamma": gamma}.items():
        error = table["mean"][name] - np.average(values, weights=weights)
        assert abs(error) < 4 * table["mcse_mean"][name]


@pytest.mark.slow
def test_the_boarding_school_study_runs(filled_cache, tmp_path, capsys):
    boarding_school.run(tmp_path)
    assert capsys.readouterr().out.count(": converged") == 2
    assert {path.name for path in tmp_path.glob("*.png")} == {"sir.png", "seir.png"}
