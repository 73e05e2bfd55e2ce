"""The importance-sampling correction, against grids and NUTS on explicit states."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from dense_counts import count_case
from fits import fixed, only
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ssm as bs
from bayes_ssm.likelihoods.exponential.weights import pareto_k

Y = np.array([1, 1, 1, 1, 0, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1.0])
LONG = np.tile(Y, 8)  # the error of Laplace's method grows with the length


@pytest.fixture(autouse=True)
def no_compilation():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def walk(y, trials=1, mean=0.0, variance=1.0):
    with pm.Model() as model:
        q = pm.Gamma("q", 2, 2)
        system = bs.StateSpace(1, 1, q, 0, initial_mean=mean, initial_cov=variance + q)
        bs.ExponentialFamily("y", system, "binomial", trials=trials, observed=y)
    return model


def on_grid(y, trials, q, mean=0.0, variance=1.0, x=None):
    """The exact log-likelihood of ``walk``, and the mean of its last state."""
    x = np.linspace(-20, 20, 201) if x is None else x
    move, mass = (stats.norm.pdf(x, *at) * (x[1] - x[0]) for at in
                  [(x[:, None], q**0.5), (mean, (variance + q) ** 0.5)])  # fmt: skip
    total = 0.0
    for likelihood in stats.binom.pmf(np.c_[y], np.c_[trials], special.expit(x)):
        last = mass * likelihood
        total, mass = total + np.log(last.sum()), last @ move / last.sum()
    return total, last @ x / last.sum()


def test_tokyo_meets_the_exact_likelihood(record):
    table = record("tokyo_rainfall")
    y, n = table["y"], table["n"]
    exact, _ = on_grid(y, n, 0.032, -1.51, 0.0019, np.linspace(-7, 4, 400))
    assert exact == pytest.approx(-317.8561, abs=1e-4)
    found = bs.importance_sample(walk(y, n, -1.51, 0.0019), fixed(q=0.032), 10_000, random_seed=0)
    error = 4 * found.attrs["log_likelihood_se"]
    assert abs(found.attrs["log_likelihood"] - exact) < error
    assert abs(found.attrs["approximate_log_likelihood"] - exact) > error
    assert found.attrs["status"] == "converged"


def test_states_and_standard_errors_over_repeats():
    model, (exact, last) = walk(Y), on_grid(Y, 1, 0.5)
    found = bs.importance_sample(model, fixed(100, q=0.5), 1000, random_seed=0)
    values = found.importance.log_likelihood.values[0]
    assert abs(values.mean() - exact) < 4 * stats.sem(values)
    assert 0.5 < np.sqrt((found.importance.log_weight_se**2).mean()) / values.std() < 2
    for name in ("states", "state_mean"):
        values = found["states"][name].values[0, :, -1, 0]
        assert abs(values.mean() - last) < 4 * stats.sem(values)
    mode = only(bs.smooth_states(model, fixed(q=0.5))).state_mean[-1, 0]
    assert abs(mode - last) > 10 * stats.sem(values)


@pytest.fixture(scope="module")
def posteriors():
    """Independent draws of q from its approximate posterior, and their correction."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model, q = walk(LONG), np.linspace(0.01, 6, 300)
        density = np.exp(bs.criterion(model, "q", q).values) * stats.gamma.pdf(q, 2, scale=0.5)
        draws = np.random.default_rng(0).choice(q, (2, 1200), p=density / density.sum())
        plain = xr.Dataset(
            {"q": (("chain", "draw"), draws)}, {"chain": [0, 1], "draw": range(1200)}
        )
        return model, plain, bs.importance_sample(model, plain, 64, random_seed=0)


def check_posterior(posteriors, mean, error=0.0):
    _, plain, found = posteriors
    q = found.posterior.q
    # Resampling at most doubles the variance.
    error = np.hypot(error, q.std() * np.sqrt(2 / found.attrs["posterior_ess"]))
    assert abs(q.mean() - mean) < 4 * error < abs(plain.q.mean() - mean)


def test_the_posterior_meets_the_exact_one(posteriors):
    q = np.linspace(0.05, 6, 60)
    density = np.exp([on_grid(LONG, 1, x)[0] for x in q]) * stats.gamma.pdf(q, 2, scale=0.5)
    check_posterior(posteriors, density @ q / density.sum())


@pytest.mark.slow
def test_the_posterior_agrees_with_nuts_on_explicit_states(posteriors):
    with pytensor.config.change_flags(mode="NUMBA"), pm.Model():
        q, z = pm.Gamma("q", 2, 2), pm.Normal("z", shape=len(LONG) + 1)
        pm.Bernoulli("y", logit_p=z[0] + q**0.5 * z[1:].cumsum(), observed=LONG)
        nuts = pm.sample(2000, chains=2, cores=1, random_seed=0, compute_convergence_checks=False)
    check_posterior(posteriors, nuts.posterior.q.mean(), az.mcse(nuts, var_names="q").q)


def test_verbs_take_the_result_and_it_is_not_corrected_twice(posteriors):
    model, _, found = posteriors
    assert bs.forecast(model, found.isel(draw=slice(3)), 2).y.shape == (2, 3, 2)
    with pytest.raises(ValueError, match="already corrected"):
        bs.importance_sample(model, found)
    with pytest.raises(ValueError, match="particles"):
        bs.importance_sample(model, fixed(q=1), 4)


def test_the_gaussian_family_needs_no_correction():
    arguments, u, y = count_case("gaussian")
    with pm.Model() as model:
        system = bs.StateSpace(**arguments)
        bs.ExponentialFamily("y", system, "gaussian", sigma=0.7, inputs=u, observed=y)
    found = bs.importance_sample(model, fixed(), 100, random_seed=0)
    assert_allclose(found.importance.log_weight, 0, atol=1e-8)
    assert_allclose(found["states"].state_mean, bs.smooth_states(model, fixed()).state_mean)
    assert found.attrs["status"] == "converged"


def test_every_record_corrects_the_likelihood():
    with pm.Model() as model:
        system = bs.StateSpace(1, 1, 0.5, 0, initial_mean=0, initial_cov=1.5)
        for name in "ab":
            bs.ExponentialFamily(name, system, "bernoulli", observed=Y)
    attrs = bs.importance_sample(model, fixed(), random_seed=0, var_name="a").attrs
    assert abs(attrs["log_likelihood"] - 2 * on_grid(Y, 1, 0.5)[0]) < 4 * attrs["log_likelihood_se"]


def test_a_poor_approximation_is_reported(caplog):
    found = bs.importance_sample(walk(np.tile(Y, 20)), fixed(q=25), 1000, random_seed=0)
    assert "the state weights" in found.attrs["status"]
    assert "approximation of the states is poor" in caplog.text


def test_pareto_k_recovers_a_known_tail():
    log_weights = 0.8 * np.random.default_rng(0).exponential(size=100_000)
    assert pareto_k(log_weights) == pytest.approx(0.8, abs=4 * 1.8 / 948**0.5)
