"""``bs.Nonlinear``, its step and its verbs, against the Kalman filter."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
from arviz_stats import mcse
from dlm import DLM, TRUE, dlm_record, exact, normal
from fits import fixed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_ssm as bs
from bayes_ssm import models, particle
from bayes_ssm.models.stochastic_volatility import VOLATILITY

Y = dlm_record(25)
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def build(source=DLM, **options):
    with pm.Model() as model:
        free = {"alpha": pm.Normal("alpha", 0, 0.5), "W": pm.Gamma("W", 3, 4)}
        bs.Nonlinear("y", source, TRUE | free, observed=Y, **options)
    return model


def assert_mean(samples, expected):
    samples = np.asarray(samples)
    assert (abs(samples.mean(axis=0) - np.asarray(expected)) < 4.5 * stats.sem(samples)).all()


@pytest.fixture(scope="module")
def surface():
    """alpha, W, and the exact log-likelihood and log-prior at each pair."""
    alpha, W = np.meshgrid(np.linspace(-1, 1.2, 45), np.linspace(0.02, 3.5, 60))
    likelihood = np.vectorize(lambda a, w: exact(alpha=a, W=w).log_likelihood(Y))(alpha, W)
    return alpha, W, likelihood, stats.norm.logpdf(alpha, 0, 0.5) + stats.gamma.logpdf(4 * W, 3)


@pytest.mark.parametrize("method", ["bootstrap", "adapted"])
def test_the_compiled_loop_is_the_streaming_filter(method):
    record = bs.Nonlinear.dist(DLM, TRUE, steps=len(Y), particles=100, method=method)
    found = particle.filter(DLM, Y, particles=100, method=method, parameters=TRUE, random_seed=0)
    assert_allclose(pm.logp(record, Y).eval(), found.log_likelihood, rtol=1e-12)


def test_few_particles_give_the_exact_posterior(surface):
    idata = pm.sample(5000, tune=600, chains=2, model=build(particles=20), random_seed=0, **QUIET)
    alpha, W, likelihood, prior = surface
    for name, values in {"alpha": alpha, "W": W}.items():
        for power in (1, 2):
            draws = idata.posterior[name].values ** power
            truth = np.average(values**power, weights=np.exp(likelihood + prior))
            assert abs(draws.mean() - truth) < 4 * mcse(draws) < 0.3 * draws.std()
    found = idata.sample_stats
    assert (found.log_likelihood_sd > 0.5).all()
    assert_array_equal(found.log_likelihood_estimate.diff("draw") != 0, found.accepted[:, 1:])
    assert not found.scaling.diff("draw").any()


def test_a_seed_repeats_in_any_process():
    first, second = (
        pm.sample(20, tune=30, chains=2, model=build(), random_seed=1, **QUIET | {"cores": cores})
        for cores in (1, 2)
    )
    assert_array_equal(first.posterior.W, second.posterior.W)


def test_no_other_step_gets_the_parameters():
    with build() as model:
        pm.Normal("unrelated")
        _, chosen = pm.sampling.mcmc.assign_step_methods(model)
        assert [x.name for x in chosen[bs.ParticleStep]] == ["alpha", "W_log__"]
        with pytest.raises(NotImplementedError):
            pm.NUTS([model["W"]])
        with pytest.raises(ValueError, match=r"must move \['alpha'\] too"):
            bs.ParticleStep([model["W"]])


@pytest.mark.parametrize("method", ["map", "likelihood"])
def test_a_point_estimate_is_as_good_as_its_noise_allows(surface, method):
    found = bs.empirical_bayes(build(), method)
    assert found.status.startswith("within Monte Carlo noise")
    alpha, W = found.posterior.alpha.item(), found.posterior.W.item()
    prior = stats.norm.logpdf(alpha, 0, 0.5) + stats.gamma.logpdf(4 * W, 3)
    reached = exact(alpha=alpha, W=W).log_likelihood(Y) + (method == "map") * prior
    best = (surface[2] + (method == "map") * surface[3]).max()
    assert reached > best - 2 * float(found.status.split()[-1])


def test_the_verbs_meet_the_kalman_filter():
    model, draws = build(particles=2000), fixed(100, alpha=0.2, W=0.5)
    for verb, truth in (bs.filter_states, exact().filter(Y)), (bs.smooth_states, exact().smooth(Y)):
        found = verb(model, draws)
        assert_mean(found.state_mean[0], truth.state_mean)
        assert_mean(found.state_sd[0], truth.state_sd)
    paths = bs.sample_states(model, draws, random_seed=0)[0]
    assert_mean(paths, truth.state_mean)
    assert_mean(((paths - truth.state_mean) / truth.state_sd).mean("state") ** 2, 1)
    ahead = bs.forecast(model, draws, 3, random_seed=0)
    truth = exact().filter(np.r_[Y, [np.nan] * 3]).isel(time=slice(-3, None), state=0)
    assert_mean(ahead.y_mean[0], truth.state_mean)
    assert_mean(ahead.y_sd[0] ** 2, truth.state_sd**2 + 1)
    terms = bs.compute_log_likelihood(model, draws, "one-step").log_likelihood.y[0]
    assert_mean(np.exp(terms.sum("time") - exact().log_likelihood(Y)), 1)


def test_predictive_draws_follow_the_model():
    draws = fixed(300, alpha=0.2, W=0.5)
    found = pm.sample_posterior_predictive(draws, build(), random_seed=0, progressbar=False)
    y, truth = found.posterior_predictive.y[0], exact().filter(Y * np.nan).isel(state=0)
    assert_mean(y, truth.state_mean)
    assert_mean((y - truth.state_mean.values) ** 2, truth.state_sd**2 + 1)


def test_vectors_and_covariates_reach_the_forecast():
    pair = particle.Model(
        lambda rng, p: (0.0, rng.normal()),
        lambda rng, x, t, p: (p.push[t], x[1]),
        lambda y, x, t, p: normal(y[1], x[1], p.V),
        emit=lambda rng, x, t, p: (x[0], x[1] + rng.normal()),
    )
    with pm.Model() as model:
        given = {"push": np.zeros(4), "V": pm.HalfNormal("V")}
        bs.Nonlinear("y", pair, given, observed=np.ones((4, 2)), particles=2000)
    ahead = bs.forecast(model, fixed(30, V=1), push=[5, 7], random_seed=0)
    assert_array_equal(ahead.y[0, 0, :, 0], [5, 7])
    assert_mean(ahead.y_mean[0, :, 0, 1], 4 / 5)
    with pytest.raises(ValueError, match="needs push="):
        bs.forecast(model, fixed(V=1), 2)


def test_another_estimator_plugs_in():
    class Kalman:
        state_names = ("level",)
        simulate = states = sample_path = forecast = print

        def estimate(self, parameters, y, particles, rng):
            return exact(**parameters).log_likelihood(y)

    logp = build(Kalman()).point_logps({"alpha": np.array(0.2), "W_log__": np.log(0.5)}, 10)
    assert_allclose(logp["y"], exact().log_likelihood(Y))


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="Estimator"):
        build(exact())
    with pytest.raises(ValueError, match="particles must be"):
        build(particles=0)
    with pytest.raises(ValueError, match="needs the model's predictive"):
        build(replace(DLM, predictive=None), method="adapted")
    with pytest.raises(ValueError, match='takes "map" or "likelihood"'):
        bs.empirical_bayes(build(), "em")
    with pytest.raises(ValueError, match="stationary"):
        models.stochastic_volatility(Y, priors={"ar": 1})
    with pytest.raises(ValueError, match="must be positive"):
        models.nonlinear_benchmark(Y, priors={"sigma_obs": 0})


def test_stochastic_volatility_meets_quadrature():
    y, values = np.array([0.3, -2.0]), {"intercept": 0.1, "mu": -0.5, "ar": 0.9, "sigma_state": 0.4}
    grid = np.linspace(-8, 7, 150)
    h = np.dstack(np.meshgrid(grid, grid))
    cov = 0.4**2 / (1 - 0.9**2) * np.array([[1, 0.9], [0.9, 1]])
    joint = stats.multivariate_normal([-0.5] * 2, cov).pdf(h)
    joint *= stats.norm.pdf(y, 0.1, np.exp(h / 2)).prod(axis=-1) * (grid[1] - grid[0]) ** 2
    on_grid = particle.grid_filter(VOLATILITY, y, grid=grid, parameters=values)
    assert_allclose(on_grid.log_likelihood, np.log(joint.sum()))
    scored = bs.compute_log_likelihood(
        models.stochastic_volatility(y), fixed(300, **values), "one-step"
    )
    assert_mean(np.exp(scored.log_likelihood.y[0].sum("time")), joint.sum())
