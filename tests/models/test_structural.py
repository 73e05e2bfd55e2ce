"""Structural models against published values and statsmodels."""

import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from fits import fixed, only
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import components, models


def drivers():
    record = bs.datasets.seatbelts()
    X = pd.DataFrame({"petrol": np.log(record["PetrolPrice"]), "law": record["law"]})
    return np.log(record["drivers"]), X


def drivers_model():
    y, X = drivers()
    return models.structural(y, seasonal=12, seasonal_form="trigonometric", X=X)


def test_nile():
    """Durbin and Koopman (2012)."""
    fit = bs.empirical_bayes(models.local_level(bs.datasets.nile()), "likelihood")
    found = only(fit.posterior)
    assert_allclose([found.sigma_obs**2, found.sigma_level**2], [15099, 1469.1], rtol=1e-4)
    assert fit.attrs["log_likelihood"] == pytest.approx(-632.5456, abs=1e-4)


def test_alcoa(record):
    """Tsay (2005)."""
    model = models.local_level(np.log(record("alcoa_realized_volatility")["rv10"]))
    found = only(bs.empirical_bayes(model, "likelihood").posterior)
    assert_allclose([found.sigma_obs, found.sigma_level], [0.4803, 0.0735], atol=1e-4)


def test_uk_drivers():
    """The values that R's statespacer prints."""
    model = drivers_model()
    fit = bs.empirical_bayes(model, "likelihood")
    found = only(fit.posterior)
    variances = [found.sigma_obs**2, found.sigma_level**2, found.sigma_seasonal**2]
    assert_allclose(variances, [3.786183e-3, 2.676875e-4, 1.161438e-6], rtol=2e-3)
    last = only(bs.smooth_states(model, fit)).state_mean.isel(time=-1)
    assert_allclose(last.sel(state=["petrol", "law"]), [-0.2913944, -0.2377374], atol=2e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.local_level(bs.datasets.nile()),
        pytest.param(drivers_model, marks=pytest.mark.slow),
    ],
)
def test_default_sampling_converges(build):
    idata = bs.sample(build(), random_seed=1, progressbar=False)
    assert idata.attrs["status"] == "converged"
    assert az.rhat(idata).to_dataset().to_dataarray().max() <= 1.01


SIGMAS = {"sigma_obs": 0.05, "sigma_level": 0.02}
PAIRS = {
    "trend and dummy season": (
        {"trend": "linear", "seasonal": 12},
        SIGMAS | {"sigma_slope": 0.003, "sigma_seasonal": 0.01},
        {"level": "lltrend", "seasonal": 12},
        [0.05**2, 0.02**2, 0.003**2, 0.01**2],
    ),
    "two seasons, one fractional": (
        {"seasonal": [5, 12.4], "harmonics": [2, 3]},
        SIGMAS | {"sigma_seasonal_5": 0.01, "sigma_seasonal_12.4": 0.004},
        {"level": "llevel", "freq_seasonal": [{"period": 5}, {"period": 12.4, "harmonics": 3}]},
        [0.05**2, 0.02**2, 0.01**2, 0.004**2],
    ),
    "autoregression": (
        {"ar": 2},
        SIGMAS | {"ar_partial": [0.5, -0.2], "sigma_ar": 0.03},
        {"level": "llevel", "autoregressive": 2},
        [0.05**2, 0.02**2, 0.03**2, 0.6, -0.2],
    ),
}


@pytest.mark.parametrize(("ours", "values", "theirs", "parameters"), PAIRS.values(), ids=PAIRS)
def test_states_and_forecasts_match_statsmodels(ours, values, theirs, parameters):
    y, X = drivers()
    y = y[:185].copy()
    y.iloc[[0, 3, 50, 51, 52, 184]] = np.nan
    X = X[["law"]].assign(wave=np.sin(np.arange(len(X)) ** 2))
    options = {"exog": X.values[:185], "mle_regression": False, "use_exact_diffuse": True}
    peer = sm.tsa.UnobservedComponents(y.values, **theirs, **options).smooth(parameters)
    model, fit = models.structural(y, X=X[:185], **ours), fixed(**values)

    smoothed, filtered = only(bs.smooth_states(model, fit)), only(bs.filter_states(model, fit))
    same = [i for i, name in enumerate(smoothed.state.values) if "_aux" not in name]
    assert_allclose(smoothed.state_mean[:, same], peer.smoothed_state.T[:, same], atol=1e-7)
    assert_allclose(smoothed.state_sd[175:, 0] ** 2, peer.smoothed_state_cov[0, 0, 175:], rtol=1e-6)
    assert_allclose(filtered.state_mean[:, same], peer.filtered_state.T[:, same], atol=1e-6)
    parts = only(bs.decompose(model, fit)).component_mean
    assert_allclose(parts.sel(component="trend"), peer.level.smoothed, atol=1e-7)

    ahead = only(bs.forecast(model, fit, X=X[["wave", "law"]], steps=7))
    expected = peer.get_forecast(7, exog=X.values[185:])
    assert ahead.indexes["time"].equals(X.index[185:])
    assert_allclose(ahead.y_mean, expected.predicted_mean, rtol=1e-8)
    assert_allclose(ahead.y_sd, expected.se_mean, rtol=1e-6)


def test_a_cycle_has_the_autocovariance_of_a_damped_wave():
    lags = abs(np.subtract.outer(np.arange(8), np.arange(8)))
    cov = 0.3**2 / (1 - 0.8**2) * 0.8**lags * np.cos(2 * np.pi * lags / 5.5)
    y = np.random.default_rng(0).normal(size=8)
    expected = -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y))
    assert components.cycle(5.5, 0.8, 0.3).system().log_likelihood(y) == pytest.approx(expected)
    values = {"sigma_obs": 0, "cycle_period": 5.5, "cycle_damping": 0.8, "sigma_cycle": 0.3}
    model = models.structural(y, None, cycle=(3, 9), priors=values)
    assert bs.empirical_bayes(model).attrs["log_likelihood"] == pytest.approx(expected)


def test_fixed_parts_are_least_squares():
    rng = np.random.default_rng(0)
    t, X, y = np.arange(40), rng.normal(size=(40, 2)), rng.normal(size=40)
    design = np.c_[X, t, t**2, t[:, None] % 8 == np.arange(8)]
    names = ["level", "slope", "difference_2", "seasonal_4", "seasonal_8"]
    model = models.structural(y, 3, [8, 4], X, priors={f"sigma_{name}": 0 for name in names})
    parts = only(bs.decompose(model, fixed(sigma_obs=1)))
    assert_allclose(parts.signal_mean, design @ np.linalg.lstsq(design, y)[0], atol=1e-9)
    assert np.isfinite(parts.component_sd).all()


def test_drifting_coefficients_match_a_system_written_out():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame(rng.normal(size=(30, 2)), columns=["a", "b"]), rng.normal(size=30)
    C = np.c_[np.ones(30), X][:, None]
    for model, drift, Q in [
        (models.dynamic_regression(y, X), [0.2, 0.3], [0.01, 0.04, 0.09]),
        (models.structural(y, X=X, drifting=["b"]), [0.3], [0.01, 0, 0.09]),
    ]:
        found = only(bs.smooth_states(model, fixed(sigma_obs=1, sigma_level=0.1, sigma_beta=drift)))
        assert found.state.values.tolist() == ["level", "a", "b"]
        assert_allclose(found.state_mean, bs.StateSpace(np.eye(3), C, Q, 1).smooth(y).state_mean)


def test_default_priors_follow_the_units_and_a_given_prior_does_not():
    y, X = drivers()
    prior = pm.Exponential.dist(scale=0.5)

    def start(unit):
        model = models.structural(
            y * unit, "linear", 12, X / unit, drifting=True, priors={"sigma_obs": prior}
        )
        return {name: np.exp(value) for name, value in model.initial_point().items()}

    before, after = start(1.0), start(1e9)
    powers = {"sigma_obs_log__": 0, "sigma_beta_log__": 2}
    for name, value in before.items():
        assert_allclose(after[name], value * 1e9 ** powers.get(name, 1))
    assert prior.name is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"priors": {"sigma_lvl": 1}}, "sigma_lvl.*sigma_obs.*sigma_level"),
        ({"priors": {"sigma_obs": -1}}, "cannot be negative"),
        ({"priors": {"sigma_obs": pm.HalfNormal.dist(shape=2)}}, "has the shape"),
        ({"trend": "quadratic"}, "trend must be"),
        ({"initial_mean": 5}, "needs initial_cov"),
        ({"trend": None}, "no part"),
        ({"seasonal": 1}, "at least 2"),
        ({"seasonal": 12}, "needs at least 13"),
        ({"seasonal": 4, "harmonics": 3}, "harmonics must be"),
        ({"X": np.ones(8)}, "collinear"),
        ({"X": np.arange(8), "drifting": ["z"]}, "drifting must name"),
        ({"y": np.ones(8)}, "constant"),
        ({"y": np.eye(8)}, "one series"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        models.structural(**{"y": np.arange(8) ** 2} | arguments)


def test_states_of_many_draws_need_little_more_memory_than_the_result():
    y = np.random.default_rng(0).normal(size=500)
    model = models.structural(y, "linear", 12)
    fit = fixed(400, sigma_obs=1, sigma_level=0.1, sigma_slope=0.01, sigma_seasonal=0.1)
    bs.smooth_states(model, fit.isel(draw=[0]))
    tracemalloc.start()
    states = bs.smooth_states(model, fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * states.nbytes
