"""The shrinkage prior for many regressors, against dense algebra and a known truth."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from shrunk import shrunk, with_controls

import bayes_ssm as bs


@pytest.mark.parametrize("ar", [0, 1])
def test_the_forecast_is_that_of_dense_algebra_with_more_controls_than_rows(ar):
    y, X = with_controls(np.random.default_rng(0), 15, 20)
    priors = {"sigma_obs": 0.7, "sigma_level": 0.2, "shrinkage_scale": 0.1}
    priors |= {"ar": [0.6], "sigma_ar": 0.5} if ar else {}
    model = shrunk(y[:12], X[:12], ar=ar, priors=priors)
    own = np.linspace(2, -2, 20)
    point = xr.Dataset({"shrinkage_log_lambda": (("chain", "draw", "regressor"), own[None, None])})
    ahead = bs.forecast(model, point.assign_coords(chain=[0], draw=[0]), X=X[12:])

    sigmas = 0.1 * np.exp(own) * np.diff(y[:12]).std() / np.diff(X[:12], axis=0).std(axis=0)
    t = np.arange(15)
    cov = (X * sigmas**2) @ X.T + 0.2**2 * np.minimum.outer(t, t) + 0.7**2 * np.eye(15)
    cov += ar * 0.5**2 / (1 - 0.6**2) * 0.6 ** abs(t[:, None] - t)
    # Differences from the first value are free of the diffuse level.
    contrast = np.eye(15)[1:] - np.eye(15)[0]
    cov = contrast @ cov @ contrast.T
    gain = cov[11:, :11] @ np.linalg.inv(cov[:11, :11])
    assert_allclose(ahead.y_mean[0, 0], y[0] + gain @ (y[1:12] - y[0]), rtol=1e-7)
    assert_allclose(ahead.y_sd[0, 0] ** 2, np.diag(cov[11:, 11:] - gain @ cov[:11, 11:]), rtol=1e-6)


def test_units_do_not_matter_and_a_fit_serves_a_longer_record():
    y, X = with_controls(np.random.default_rng(1), 30, 6)
    units = 10.0 ** np.arange(-3, 3)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        fit = bs.empirical_bayes(shrunk(y[:20], X[:20]), starts=1)
        other = bs.empirical_bayes(shrunk(100 * y[:20], X[:20] * units), starts=1)
    sigmas = fit.posterior.sigma_coefficient
    assert_allclose(other.posterior.sigma_coefficient, 100 * sigmas / units, rtol=1e-3)
    # Before any observation, a coefficient has the prior of the fit, and not one scaled anew.
    longer = shrunk(np.append(np.nan, y[1:]), X)
    assert_allclose(bs.filter_states(longer, fit).state_sd[0, 0, 0, 1:], sigmas[0, 0])


def test_the_overall_scale_takes_a_prior_and_regressors_are_needed():
    y, X = with_controls(np.random.default_rng(2), 10, 12)
    X[:, 3], X[:, 4] = 0, 7
    model = shrunk(y, X, priors={"shrinkage_scale": pm.HalfNormal.dist(0.1)})
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
    with pytest.raises(ValueError, match="shrink needs regressors"):
        shrunk(y, None)


@pytest.mark.slow
def test_the_defaults_converge_and_find_two_controls_among_fifty():
    y, X = with_controls(np.random.default_rng(3), 40, 50)
    model = shrunk(y, X)
    idata = bs.sample(model, random_seed=1)
    assert idata.attrs["status"] == "converged"
    few = idata.isel(draw=slice(None, None, 20))
    beta = bs.sample_states(model, few, random_seed=1).values[:, :, -1, 1:].reshape(-1, 50)
    assert set(np.argsort(abs(beta.mean(axis=0)))[-2:]) == {0, 1}
    assert (abs(beta.mean(axis=0)[:2] - [1, 0.6]) < 3 * beta.std(axis=0)[:2]).all()
