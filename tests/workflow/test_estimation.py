"""Point estimates and NUTS, on models written by hand."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_ssm as bs

NILE = bs.datasets.nile()


def local_level(y, scale=100.0, **options):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", pm.Data("scale", scale), shape=2, **options)
        system = bs.StateSpace(A=1, C=1, Q=sigma[0] ** 2, R=sigma[1] ** 2)
        bs.LinearGaussian("y", system, observed=pm.Data("data", np.asarray(y, float)))
    return model


def log_posterior(level, noise):
    likelihood = bs.StateSpace(A=1, C=1, Q=level**2, R=noise**2).log_likelihood(NILE.values)
    return likelihood + stats.halfnorm(scale=100).logpdf([level, noise]).sum()


@pytest.mark.parametrize("method", ["likelihood", "em"])
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_nile_in_any_units(method, unit):
    """Durbin and Koopman (2012)."""
    fit = bs.empirical_bayes(local_level(NILE * unit, 100 * unit), method)
    assert (fit.attrs["status"], fit.attrs["at_limit"]) == ("converged", "")
    assert_allclose((fit.posterior.sigma[0, 0] / unit) ** 2, [1469.1, 15099], rtol=2e-4)
    assert fit.attrs["log_likelihood"] + 99 * np.log(unit) == pytest.approx(-632.5456, abs=1e-4)


def test_map_is_the_mode_of_the_declared_variables(tmp_path):
    fit = bs.empirical_bayes(local_level(NILE))
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-6, "fatol": 1e-10}}
    mode = optimize.minimize(lambda sigma: -log_posterior(*sigma), [40, 120], **options).x
    assert_allclose(fit.posterior.sigma[0, 0], mode, rtol=1e-5)
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(xr.load_datatree(tmp_path / "fit.nc"), fit)


def test_a_variance_at_zero_is_an_optimum():
    y = np.tile([1.0, -1.0], 25)
    fit = bs.empirical_bayes(local_level(y, 1.0), "likelihood")
    assert (fit.attrs["status"], fit.attrs["at_limit"]) == ("converged", "sigma")
    assert_allclose(fit.posterior.sigma[0, 0], [0, y.std(ddof=1)], atol=1e-4)


def test_a_start_on_the_plateau_near_zero_is_left():
    fit = bs.empirical_bayes(local_level(NILE, initval=[1e-3, 100]), "likelihood", starts=1)
    assert fit.attrs["log_likelihood"] == pytest.approx(-632.5456, abs=1e-4)


def test_an_unbounded_likelihood_is_not_called_converged(caplog):
    with caplog.at_level(logging.WARNING, "bayes_ssm"):
        fit = bs.empirical_bayes(local_level(np.ones(20), 1.0), "likelihood")
    assert fit.attrs["status"] != "converged"
    assert fit.attrs["status"] in caplog.text


def noisy_autoregression():
    rng = np.random.default_rng(0)
    u = rng.normal(size=200)
    y = bs.StateSpace(A=0.8, C=1, D=2, Q=1, R=1).simulate(u=u, random_seed=rng).y.values
    y[50:60] = np.nan
    with pm.Model() as model:
        a, d, sigma = (
            pm.Uniform("a", -1, 1, initval=0.3),
            pm.Normal("d"),
            pm.HalfNormal("sigma", shape=2),
        )
        system = bs.StateSpace(A=a, C=1, D=d, Q=sigma[0] ** 2, R=sigma[1] ** 2, diffuse=False)
        bs.LinearGaussian("y", system, u, observed=y)
    return model, y, u


@pytest.mark.parametrize("method", ["likelihood", "em"])
def test_estimates_agree_with_statsmodels(method):
    model, y, u = noisy_autoregression()
    peer = sm.tsa.UnobservedComponents(y, irregular=True, autoregressive=1, exog=u)
    peer = peer.fit([1, 1, 0.5, 1], disp=False, method="nm", maxiter=5000, xtol=1e-8, ftol=1e-12)
    fit = bs.empirical_bayes(model, method)
    found = fit.posterior.isel(chain=0, draw=0)
    assert fit.attrs["status"] == "converged"
    assert fit.attrs["log_likelihood"] == pytest.approx(peer.llf, abs=1e-6)
    assert_allclose([*found.sigma.values[::-1] ** 2, found.a, found.d], peer.params, rtol=1e-3)


def test_em_refuses_a_model_that_it_cannot_move():
    with pm.Model() as model:
        system = bs.StateSpace(A=0.5, C=1, Q=1, R=0, output_offset=pm.Normal("mean"))
        bs.LinearGaussian("y", system, observed=[1, 2, 3])
    with pytest.raises(ValueError, match="has no noise"):
        bs.empirical_bayes(model, "em")
    with pytest.raises(ValueError, match="method must be one of"):
        bs.empirical_bayes(model, "mle")


def test_nuts_agrees_with_quadrature():
    idata = bs.sample(local_level(NILE), random_seed=1, progressbar=False)
    assert idata.attrs["status"] == "converged"
    grid = np.stack(np.meshgrid(np.linspace(1, 130, 45), np.linspace(60, 190, 35)), -1).reshape(
        -1, 2
    )
    weights = np.exp([log_posterior(*point) + 640 for point in grid])
    error = idata.posterior.sigma.mean(("chain", "draw")) - weights @ grid / weights.sum()
    assert (abs(error) < 4 * az.mcse(idata).sigma).all()


def test_a_short_run_says_that_it_did_not_converge(caplog):
    with caplog.at_level(logging.WARNING, "bayes_ssm"):
        idata = bs.sample(local_level(NILE), draws=30, tune=100, random_seed=1, progressbar=False)
    assert "ESS of sigma" in idata.attrs["status"]
    assert idata.attrs["status"].endswith(f"below {100 * idata.posterior.sizes['chain']}")
    assert idata.attrs["status"] in caplog.text
