"""Sparse counts get a proper start and a bounded forecast; other counts keep their model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import bayes_ssm as bs
from bayes_ssm.likelihoods.exponential.tails import tail_share
from bayes_ssm.models import dynamic_glm

RNG = np.random.default_rng(0)
ORDERS = np.zeros(39)
ORDERS[[28, 30]] = 5, 10
EMPTY_MONTHS = np.tile([1, 0, 2, 1, 0, 1, 3, 1, 0, 2, 1, 1], 3)


@pytest.fixture(autouse=True, scope="module")
def no_compilation():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def mean_forecast(model, **future):
    fit = bs.empirical_bayes(model, starts=1)
    assert fit.attrs["status"] == "converged"
    return bs.forecast(model, fit, 120, random_seed=0, **future).y_mean.values[0, 0]


def is_sparse(*arguments, **options):
    return "sigma_deviation" in dynamic_glm(*arguments, **options).named_vars


@pytest.mark.parametrize(
    ("family", "seasonal"), [("poisson", None), ("poisson", 12), ("negative_binomial", None)]
)
def test_two_orders_forecast_about_their_rate(family, seasonal, caplog):
    mean = mean_forecast(dynamic_glm(ORDERS, family, seasonal=seasonal))
    assert ORDERS.mean() / 4 < mean.min() and mean.max() < 4 * ORDERS.mean()
    assert not caplog.records


def test_a_walking_level_is_warned_of(caplog):
    assert mean_forecast(dynamic_glm(ORDERS, "poisson", sparse=False))[11] > 100
    assert "far tail" in caplog.text


@pytest.mark.parametrize("form", ["dummy", "trigonometric"])
def test_a_month_without_a_sale_is_low_but_possible(form, caplog):
    mean = mean_forecast(dynamic_glm(EMPTY_MONTHS, "poisson", seasonal=12, seasonal_form=form))
    assert mean[[1, 4, 8]].min() > 0.1 and mean[[1, 4, 8]].max() < mean[0] < mean[6] < 3
    assert not caplog.records


@pytest.mark.parametrize("form", ["dummy", "trigonometric"])
def test_the_likelihood_is_laplaces_for_the_dense_prior(form):
    n, exposure, x = 39, np.linspace(1, 3, 39), 100 + RNG.normal(size=39)
    priors = {"sigma_deviation": 1.2, "deviation_damping": 0.7, "ar": 0.4, "sigma_ar": 0.3}
    options = {"seasonal": 5, "seasonal_form": form, "X": x, "ar": 1, "exposure": exposure}
    model = dynamic_glm(ORDERS, "poisson", priors=priors, **options)

    lags, z = linalg.toeplitz(np.arange(n)), (x - x.mean()) / x.std()
    season = np.where(lags % 5 == 0, 1, -1 / 4)
    cov = 2**2 + 0.5**2 * (season + np.outer(z, z)) + 1.2**2 * 0.7**lags
    cov += 0.3**2 / (1 - 0.4**2) * 0.4**lags
    prior = stats.multivariate_normal(np.full(n, np.log(15 / exposure.sum())), cov)

    def score(eta):
        return ORDERS - exposure * np.exp(eta) - np.linalg.solve(cov, eta - prior.mean)

    mode = optimize.root(score, np.log((ORDERS + 0.1) / exposure), tol=1e-12).x
    rate = exposure * np.exp(mode)
    expected = stats.poisson.logpmf(ORDERS, rate).sum() + prior.logpdf(mode)
    expected -= np.linalg.slogdet((np.linalg.inv(cov) + np.diag(rate)) / (2 * np.pi))[1] / 2
    assert model.compile_logp()({}) == pytest.approx(expected, abs=1e-6)


def test_several_series_are_separate_models():
    y = pd.DataFrame({"north": ORDERS, "south": ORDERS[::-1] // 5})

    def log_posterior(y):
        model = dynamic_glm(y, "poisson", seasonal=3, ar=2, X=np.arange(39.0))
        return model.compile_logp()(model.initial_point())

    assert log_posterior(y) == pytest.approx(log_posterior(y.north) + log_posterior(y.south))


def test_which_counts_are_sparse(record):
    rng, t = np.random.default_rng(1), np.arange(300)
    assert is_sparse((rng.random(300) < 0.2) * rng.integers(1, 9, 300), "poisson")
    assert is_sparse((rng.random(60) < 0.6) * rng.integers(1, 20, 60), "poisson")
    assert is_sparse([0] * 26 + [2, 3, 1, 2] * 3, "poisson")  # a new product
    assert not is_sparse([0, 1, 0, 0, 2, 0, 1, 0] * 5, "poisson")
    assert is_sparse(np.zeros(20), "poisson", sparse=True)
    assert is_sparse(ORDERS, "poisson", lags=1)
    assert not is_sparse(record("polio")["cases"], "poisson")
    assert not is_sparse(record("polio")["cases"], "poisson", seasonal=12)
    assert not is_sparse(rng.poisson(0.2, 300), "poisson")
    assert not is_sparse(rng.poisson(200 * np.exp(-(((t - 150) / 15) ** 2))), "poisson")
    assert not is_sparse(rng.poisson(np.where(t % 7, 0.2, 9)), "poisson", seasonal=7)
    assert not is_sparse(ORDERS, "poisson", priors={"sigma_level": pm.HalfNormal.dist(0.1)})
    assert not is_sparse(ORDERS, "poisson", initial_cov=4)
    assert not is_sparse(ORDERS > 0, "bernoulli")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparse": "yes"}, "True, False or None"),
        ({"sparse": True, "trend": "linear"}, "needs trend='level'"),
        ({"sparse": True, "initial_cov": 1}, "leave out initial_cov"),
        ({"priors": {"deviation_damping": 1}}, "between -1 and 1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        dynamic_glm(ORDERS, "poisson", **options)


def test_the_share_of_the_tail():
    sd = np.array([[0.1, 1, 3]])
    assert_allclose(tail_share(0 * sd, sd), stats.norm.sf(stats.norm.isf(0.01) - sd[0]), rtol=1e-4)
    mean, sd = np.array([0, 1.0]), np.array([2, 0.5])
    grid = np.linspace(-15, 25, 400_001)
    density = stats.norm.pdf(grid[:, None], mean, sd).sum(axis=1)
    parts = density * np.exp(grid)
    expected = parts[density.cumsum() > 0.99 * density.sum()].sum() / parts.sum()
    assert tail_share(mean, sd) == pytest.approx(expected, rel=1e-3)


def test_a_fit_of_the_first_release_is_told_how_to_get_its_model():
    y = np.r_[np.zeros(20), 3, np.zeros(10), 2, np.zeros(7)]
    fit = bs.empirical_bayes(bs.models.dynamic_glm(y, "poisson", sparse=False), starts=1)
    fit["posterior"].attrs["bayes_ssm_version"] = "0.1.0"
    with pytest.raises(ValueError, match="build it with sparse=False"):
        bs.smooth_states(bs.models.dynamic_glm(y, "poisson"), fit)
