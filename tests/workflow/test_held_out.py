"""Draws of each time given the others, against dense algebra, enumeration and the terms."""

from itertools import product

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ssm as bs
from bayes_ssm import models

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ
DRAWS = 1500
COPIES = xr.Dataset(coords={"chain": [0], "draw": range(DRAWS)})
KINDS = ["leave-one-out", "one-step"]


def drawn(model, kind, idata=COPIES, **options):
    return bs.sample_predictive(model, idata, kind, random_seed=1, progressbar=False, **options)


def assert_frequency(hits, probability):
    error = np.sqrt(probability * (1 - probability) / DRAWS)
    assert (abs(hits.mean(axis=0) - probability) <= 4.5 * error + 1e-12).all()


@pytest.mark.parametrize("kind", KINDS)
def test_gaussian_draws_follow_the_dense_conditional(kind):
    loading, R, steps = np.array([1.0, 300.0]), np.array([[1.0, 200], [200, 90_000]]), 6
    system = bs.StateSpace(A=0.8, C=loading[:, None], Q=1, R=R)
    y = system.simulate(steps, random_seed=0)["y"].values
    y[2, 0] = y[4] = np.nan
    with pm.Model() as model:
        bs.LinearGaussian("y", system, observed=y)
    found = drawn(model, kind).posterior_predictive["y"]
    assert found.time.values.tolist() == [0, 1, 2, 3, 5]
    lags = abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    cov = np.kron(0.8**lags / 0.36, np.outer(loading, loading)) + np.kron(np.eye(steps), R)
    time, flat = np.arange(steps).repeat(2), y.ravel()
    for t in found.time.values:
        own = (time == t) & ~np.isnan(flat)
        rest = (time < t if kind == "one-step" else time != t) & ~np.isnan(flat)
        gain = cov[own][:, rest] @ np.linalg.inv(cov[rest][:, rest])
        root = np.linalg.cholesky(cov[own][:, own] - gain @ cov[rest][:, own])
        draws = found.sel(time=t).values[0][:, ~np.isnan(y[t])]
        white = np.linalg.solve(root, (draws - gain @ flat[rest]).T)
        assert_allclose(white.mean(axis=1), 0, atol=4.5 / DRAWS**0.5)
        assert_allclose(white @ white.T / DRAWS, np.eye(own.sum()), atol=4.5 * (2 / DRAWS) ** 0.5)


@pytest.mark.parametrize("kind", KINDS)
def test_markov_draws_follow_enumeration(kind):
    transition = np.array([[0.9, 0.1], [0.4, 0.6]])
    emission, y = np.array([[0.8, 0.2, 0], [0, 0.3, 0.7]]), np.array([0, 1, 2, 2, 1])
    with pm.Model() as model:
        bs.HiddenMarkov("y", transition, probability=emission, initial=[0.5, 0.5], observed=y)
    found = drawn(model, kind).posterior_predictive["y"].values[0]
    paths = np.array(list(product(range(2), repeat=5)))
    prior = transition[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    for t in range(5):
        given = np.arange(5) < t if kind == "one-step" else np.arange(5) != t
        weights = prior * emission[paths, y][:, given].prod(axis=1)
        expected = weights @ emission[paths[:, t]] / weights.sum()
        assert_frequency(found[:, t, None] == np.arange(3), expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "build",
    [
        lambda y: models.dynamic_glm(y, "poisson", priors={"sigma_level": 0.3}),
        lambda y: models.sir(y, 50),
    ],
)
def test_a_count_is_drawn_as_often_as_its_term_says(kind, build):
    y = np.array([2, 3, 7, np.nan, 5, 6, 2, 1])
    model = build(y)
    fit = bs.empirical_bayes(model, starts=1).posterior.to_dataset()
    terms = bs.compute_log_likelihood(model, fit, kind).log_likelihood["y"][0, 0]
    found = drawn(model, kind, fit.isel(draw=[0] * DRAWS).assign_coords(draw=range(DRAWS)))
    hits = found.posterior_predictive["y"] == found.observed_data["y"]
    assert (hits.time == terms.time).all()
    assert_frequency(hits.values[0], np.exp(terms.values))


def test_particle_draws_follow_the_kalman_filter():
    walk = bs.particle.Model(
        lambda rng, p: rng.normal(),
        lambda rng, x, t, p: x + rng.normal(),
        lambda y, x, t, p: -0.5 * (y - x) ** 2,
        emit=lambda rng, x, t, p: x + rng.normal(),
    )
    y, system = np.array([1.0, 2, np.nan, 0]), bs.StateSpace(1, 1, 1, 1, initial_cov=1)
    with pm.Model() as model:
        bs.Nonlinear("y", walk, observed=y, particles=400)
    with pm.Model() as exact:
        bs.LinearGaussian("y", system, observed=y)
    found, expected = (drawn(x, "one-step").posterior_predictive["y"][0].T for x in (model, exact))
    assert min(stats.ks_2samp(a, b).pvalue for a, b in zip(found, expected, strict=True)) > 1e-3


@pytest.fixture(scope="module")
def level():
    rng = np.random.default_rng(0)
    y = rng.normal(size=100).cumsum() + rng.normal(size=100)
    y[[5, 50]] = np.nan
    model = models.local_level(y)
    return model, bs.sample(model, chains=2, cores=1, random_seed=1, progressbar=False)


def test_loo_pit_of_a_right_model_is_uniform_and_the_fit_is_unchanged(level):
    model, idata = level
    pit = az.loo_pit(drawn(model, "leave-one-out", idata))["y"].values
    assert len(pit) == 98 and stats.kstest(pit, stats.uniform.cdf).pvalue > 0.01
    assert idata.observed_data.sizes["time"] == 100 and "log_likelihood" not in idata.children


def test_one_step_terms_give_psense_the_whole_likelihood(level):
    model, idata = level
    idata = idata.copy()
    pm.stats.compute_log_prior(idata, model=model, progressbar=False)
    whole = pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False)
    terms = bs.compute_log_likelihood(model, idata, "one-step")
    assert_allclose(*(az.psense_summary(x)["likelihood"] for x in (terms, whole)), atol=2e-3)


def test_other_terms_are_noticed(level, caplog):
    model, idata = level
    drawn(model, "leave-one-out", bs.compute_log_likelihood(model, idata, "one-step"))
    assert "does not hold leave-one-out terms" in caplog.text


def test_one_output_of_several():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["a", "b"])
    y.iloc[3, 1] = np.nan
    with pm.Model() as model:
        bs.LinearGaussian("y", bs.StateSpace(A=0.5, C=[[1], [1]], Q=1, R=np.eye(2)), observed=y)
    found = drawn(model, "leave-one-out", output="b")
    assert_allclose(found.observed_data["y"], y["b"].dropna())
    assert found.log_likelihood["y"].shape == found.posterior_predictive["y"].shape
    with pytest.raises(ValueError, match=r"output must be one of \['a', 'b'\]"):
        drawn(model, "leave-one-out", output="c")


def test_two_records_keep_their_terms_and_their_draws(tmp_path):
    system, y = bs.StateSpace(A=1, C=1, Q=1, R=1), np.arange(8.0)
    with pm.Model() as model:
        bs.LinearGaussian("a", system, observed=y)
        bs.LinearGaussian("b", system, observed=np.where(y == 3, np.nan, y))
    first = drawn(model, "leave-one-out", COPIES.isel(draw=[0, 1]), var_name="a")
    both = drawn(model, "leave-one-out", first, var_name="b")
    both = bs.compute_log_likelihood(model, both, var_name="b")
    for group in ("log_likelihood", "posterior_predictive", "observed_data"):
        xr.testing.assert_equal(both[group]["a"], first[group]["a"])
        assert both[group]["b"].sizes["b_time"] == 7
    both.to_netcdf(tmp_path / "both.nc")
