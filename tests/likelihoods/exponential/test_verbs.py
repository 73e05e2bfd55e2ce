"""The verbs on exponential-family records."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from dense_counts import CUTS, FAMILIES, count_case, dense_laplace, derivatives, log_density
from fits import fixed, only
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayes_ssm as bs
from bayes_ssm.likelihoods.exponential.feedback import Feedback

POINT = fixed()


@pytest.fixture(autouse=True, scope="module")
def no_compilation():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def build(system, y, family="poisson", **options):
    with pm.Model() as model:
        bs.ExponentialFamily("y", system, family, observed=y, **options)
    return model


def terms(model, kind):
    return only(bs.compute_log_likelihood(model, POINT, kind).log_likelihood.y)


def independent(mean=0.3, variance=0.8):
    return bs.StateSpace(
        0, 1, variance, 0, output_offset=mean, initial_mean=0, initial_cov=variance
    )


@pytest.mark.parametrize("name", ["poisson", "multinomial"])
def test_the_signal_is_the_dense_mode_with_its_curvature(name):
    arguments, u, y = count_case(name, steps=7)
    model = build(bs.StateSpace(**arguments), y, inputs=u, **FAMILIES[name][0])
    found, exact = only(bs.decompose(model, POINT)), dense_laplace(name, arguments, u, y)
    assert_allclose(found.signal_mean[:, :2], exact.signal, atol=1e-6)
    assert_allclose(found.signal_sd[:, :2].values.ravel() ** 2, exact.cov.diagonal(), rtol=1e-5)
    assert_allclose(found.component_mean.sum("component"), found.signal_mean, atol=1e-9)
    if name == "poisson":
        law = stats.lognorm(found.signal_sd, scale=2.5 * np.exp(found.signal_mean))
        assert_allclose([found.response_mean, found.response_sd], [law.mean(), law.std()])
    else:
        rng = np.random.default_rng(0)
        eta = rng.multivariate_normal(exact.signal[0], exact.cov[:2, :2], 100_000)
        shares = special.softmax(np.c_[eta, np.zeros(len(eta))], axis=1)
        assert (abs(found.rate_mean[0] - shares.mean(0)) < 4 * stats.sem(shares)).all()


def test_the_gaussian_family_equals_the_kalman_verbs():
    arguments, u, y = count_case("gaussian")
    model = build(bs.StateSpace(**arguments), y, "gaussian", sigma=0.7, inputs=u)
    with pm.Model() as exact:
        system = bs.StateSpace(**arguments | {"R": 0.49 * np.eye(2)})
        bs.LinearGaussian("y", system, inputs=u, observed=y)
    for verb in (bs.smooth_states, bs.filter_states, bs.decompose):
        found = verb(model, POINT)
        for name, expected in verb(exact, POINT).items():
            assert_allclose(found[name], expected, atol=1e-8)
    for kind in ("one-step", "leave-one-out"):
        assert_allclose(terms(model, kind), terms(exact, kind), atol=1e-8)
    assert_allclose(*(only(bs.residuals(x, POINT))[:, 0] for x in (model, exact)), atol=1e-8)
    assert_allclose(*(bs.sample_states(x, POINT, random_seed=1) for x in (model, exact)), atol=1e-8)
    found, expected = (bs.forecast(x, POINT, u=u[:3]) for x in (model, exact))
    assert_allclose([found.y_mean, found.y_sd], [expected.y_mean, expected.y_sd], atol=1e-8)


@pytest.mark.parametrize("name", ["poisson", "ordinal"])
def test_independent_signals_give_plain_integrals(name):
    y, law = np.array([0.0, 3, np.nan, 1]), FAMILIES[name][1]
    model = build(independent(), y, **FAMILIES[name][0])

    def mean(function):
        density = stats.norm(0.3, 0.8**0.5).pdf
        return integrate.fixed_quad(lambda x: [function([z]) for z in x] * density(x), -7, 9, n=60)[
            0
        ]

    expected = [np.log(mean(lambda x, k=k: law(x).pmf(k))) for k in (0, 3, 1)]
    for kind in ("one-step", "leave-one-out"):
        assert_allclose(terms(model, kind), expected, atol=1e-5)
    first, second = mean(lambda x: law(x).mean()), mean(lambda x: law(x).moment(2))
    residuals = (y - first) / np.sqrt(second - first**2)
    assert_allclose(only(bs.residuals(model, POINT)), residuals, atol=1e-5)
    ahead = bs.forecast(model, POINT, 2000, random_seed=0)
    assert_allclose(ahead.y_mean, first, rtol=1e-5)
    assert abs(ahead.y.mean() - first) < 4 * ahead.y_sd.mean() / 2000**0.5


def test_multinomial_terms_integrate_the_whole_row():
    cov, y = np.array([[1, 0.6], [0.6, 0.8]]), np.array([[1.0, 6, 2], [9, 0, 0]])
    system = bs.StateSpace(0 * cov, np.eye(2), cov, 0 * cov, initial_mean=[0, 0], initial_cov=cov)
    eta = np.random.default_rng(0).multivariate_normal([0, 0], cov, 200_000)
    shares = special.softmax(np.c_[eta, np.zeros(len(eta))], axis=1)
    each = stats.multinomial.pmf(y[:, None], 9, shares)
    found = np.exp(terms(build(system, y, "multinomial"), "leave-one-out"))
    assert (abs(found - each.mean(1)) < 4 * stats.sem(each, axis=1)).all()


def test_ordinal_probabilities():
    found = only(bs.decompose(build(independent(0.3, 0), [0, 2], "ordinal", cutpoints=CUTS), POINT))
    assert_allclose(found.probability_mean[0], FAMILIES["ordinal"][1]([0.3]).pmf(range(4)))


def test_the_filter_uses_no_later_data():
    y, system = np.array([2.0, 0, 5, 1, 40]), bs.StateSpace(1, 1, 0.2, 0, diffuse=True)
    whole, part = build(system, y), build(system, y[:4])
    filtered = only(bs.filter_states(whole, POINT))
    assert_allclose(filtered.state_mean[:4], only(bs.filter_states(part, POINT)).state_mean)
    assert_allclose(terms(whole, "one-step")[:3], terms(part, "one-step"))
    prior = stats.norm(filtered.state_mean[2, 0], (filtered.state_sd[2, 0] ** 2 + 0.2) ** 0.5)
    slope, _ = derivatives(
        lambda x: log_density("poisson", 1, x - np.log(2.5)) + prior.logpdf(x[0]),
        filtered.state_mean[3].values,
    )
    assert abs(slope) < 1e-6


@settings(max_examples=10)
@given(st.lists(st.sampled_from([0, 0, 0, 1, 100_000]), min_size=2, max_size=20))
def test_terms_are_finite_and_never_positive(y):
    model = build(bs.StateSpace(1, 1, 2, 0, initial_mean=-5, initial_cov=9), y)
    for kind in ("one-step", "leave-one-out"):
        found = terms(model, kind)
        assert len(found) == len(y)
        assert (np.isfinite(found) & (found <= 0)).all()


@pytest.mark.parametrize("past", [2, [2, 3, 2]])
def test_future_exposure(past):
    model = build(independent(), [1, 0, 4], exposure=past)
    assert_allclose(only(bs.forecast(model, POINT, exposure=[1, 5])).y_mean / np.exp(0.7), [1, 5])
    with pytest.raises(ValueError, match="exposure is negative at future step 2"):
        bs.forecast(model, POINT, exposure=[1, -5])


def test_the_design_is_lag_major_and_fills_gaps():
    design = Feedback((1, 2), lambda y, known: np.hstack([y / known, y > 3])).design
    expected = [[2, 0.5, 2, 0.5], [1, 0, 2, 0.5], [2, 0.5, 1, 0]]
    assert_allclose(design(np.array([[2], [np.nan], [6]]), np.array([[2]])), expected)


def test_each_path_feeds_its_own_values_back():
    y, feedback = np.array([0.0, 1, 1]), Feedback((1, 2), lambda y, known: y)
    with pm.Model(coords={"time": range(3), "lag": [1, 2]}) as model:
        past = pm.Data("past", feedback.design(y, 1), dims=("time", "lag"))
        system = bs.StateSpace(
            np.eye(2), past[:, None], np.zeros((2, 2)), 0,
            output_offset=-1, initial_mean=[3, -2], initial_cov=np.zeros((2, 2)),
        )  # fmt: skip
        bs.ExponentialFamily("y", system, "bernoulli", observed=y, feedback=feedback)
    ahead = bs.forecast(model, fixed(200), 2, random_seed=0)
    assert_allclose(ahead.y_mean[..., 0], 0.5)
    chances, means = special.expit([-3, 0]), ahead.y_mean[0, :, 1]
    assert abs(means.mean() - chances.mean()) < 4 * stats.sem(means)
    for value, chance in enumerate(chances):
        second = ahead.y[0, ahead.y[0, :, 0].values == value, 1]
        assert abs(second.mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / len(second))
    with pytest.raises(ValueError, match="takes no past="):
        bs.forecast(model, POINT, past=np.ones((2, 2)))


def test_plots_are_on_the_scale_of_the_data():
    y = pd.Series([1.0, 0, 4, 2], pd.date_range("2020", periods=4, freq="MS"))
    model = build(independent(), y, exposure=[1, 2, 2, 4])
    median, data = bs.plot_components(model, POINT)[0].lines
    assert_allclose(data.get_ydata(), [1, 0, 2, 0.5])
    signal = only(bs.decompose(model, POINT)).signal_mean
    assert_allclose(median.get_ydata(), np.exp(signal), rtol=0.01)
    [axis] = bs.plot_forecast(model, POINT, exposure=[1, 3], random_seed=0)
    assert_allclose(axis.lines[1].get_ydata() / np.exp(0.7), [1, 3])
    plt.close("all")
