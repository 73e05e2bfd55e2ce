"""The smoothers, and the three estimators of Wagenpfeil (1995)."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayes_ssm as bs
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.likelihoods.exponential.estimators import Criteria


@pytest.fixture(autouse=True)
def no_compilation():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def tokyo_model(table, link="logit"):
    """The prior is on the state one step before the first observation."""
    with pm.Model() as model:
        q = pm.HalfNormal("q", 0.1)
        system = bs.StateSpace(1, 1, q, 0, initial_mean=-1.51, initial_cov=0.0019 + q)
        bs.ExponentialFamily("y", system, "binomial", link, trials=table["n"], observed=table["y"])
    return model


@pytest.fixture
def tokyo(record):
    return tokyo_model(record("tokyo_rainfall"))


@pytest.mark.parametrize(
    ("method", "smoother", "q", "tolerance"),
    [
        ("em", "one-pass", 0.03189, 1e-5),
        ("em", "iterated", 0.03348, 1e-5),
        ("likelihood", "iterated", 0.03787, 1e-5),
        ("gcv", "one-pass", 0.403, 0.005),  # by a plain loop; at 0.43 GCV is only 3e-5 higher
    ],
)
def test_tokyo_estimates(tokyo, method, smoother, q, tolerance):
    fit = bs.empirical_bayes(tokyo, method, smoother=smoother, starts=2)
    assert fit.attrs["status"] == "converged"
    assert fit.posterior.q.item() == pytest.approx(q, abs=tolerance)


def test_tokyo_has_no_interior_minimum_of_iterated_gcv(tokyo):
    assert "no interior minimum" in bs.empirical_bayes(tokyo, "gcv", starts=1).attrs["status"]


def test_tokyo_curves(tokyo):
    assert_allclose(bs.criterion(tokyo, "q", [0.032, 0.03787]), [-318.0038, -317.9732], atol=1e-4)
    for smoother, expected in {"iterated": 0.9657, "one-pass": 0.9562}.items():
        found = bs.criterion(tokyo, "q", [0.032], "gcv", smoother=smoother)
        assert found.item() == pytest.approx(expected, abs=1e-4)
    below, above = bs.criterion(tokyo, "q", [0.033, 0.034], "em")
    assert below > 0 > above


def test_the_one_pass_filter_equals_the_recursion_by_hand(record):
    table = record("tokyo_rainfall")
    working = Criteria(Parameters(tokyo_model(table)), "one-pass").problem(np.log([0.5])).one_pass()
    a, V, predicted = -1.51, 0.0019, []
    for y, n in zip(table["y"], table["n"], strict=True):
        predicted.append(a)
        share = special.expit(a)
        V = 1 / (1 / (V + 0.5) + n * share * (1 - share))
        a += V * (y - n * share)
    assert_allclose(working.signal[:, 0], predicted, atol=1e-8)


def test_the_two_determinants_agree_for_a_non_natural_link(record):
    """(3.7) and (3.8), by the paper's own recursions, against the likelihood that we compute."""
    table, q, q0 = record("tokyo_rainfall")[:40], 0.05, 0.0019
    problem = Criteria(Parameters(tokyo_model(table, "probit")), "iterated").problem(np.log([q]))
    eta, n = problem.iterated().signal[:, 0], table["n"].values
    H = n * np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    Sigma = n * special.ndtr(eta) * special.ndtr(-eta)
    V, first, second = q0, np.log(q0), np.log(q0)
    for h, sigma in zip(H, Sigma, strict=True):
        ahead, kept = V + q, q / (V + q)
        V = ahead - (ahead * h) ** 2 / (h * ahead * h + sigma)
        first += np.log(V * kept)
        second += np.log(q * sigma / (h * ahead * h + sigma))
    assert first == pytest.approx(second)
    penalty = (eta[0] + 1.51) ** 2 / (q0 + q) + (np.diff(eta) ** 2).sum() / q
    expected = problem.terms(eta[:, None]).log_density.sum()
    expected += 0.5 * (first - np.log(q0) - 40 * np.log(q) - penalty)
    assert problem.log_likelihood() == pytest.approx(expected, abs=1e-8)


def test_em_estimates_the_start_and_several_variances():
    """With a Gaussian family the working model is exact, so EM must end at the maximum."""
    rng = np.random.default_rng(0)
    y = 3 + rng.normal(size=(60, 2)).cumsum(axis=0) * [1, 0.5] + rng.normal(size=(60, 2))
    with pm.Model() as model:
        start, sigma = pm.Normal("start", 0, 10), pm.HalfNormal("sigma", shape=3)
        system = bs.StateSpace(
            np.eye(2), np.eye(2), sigma[:2] ** 2, 0, initial_mean=start, initial_cov=1
        )
        bs.ExponentialFamily("y", system, "gaussian", sigma=sigma[2], observed=y)
    em, best = (bs.empirical_bayes(model, method, starts=1) for method in ("em", "likelihood"))
    assert em.attrs["status"] == "converged"
    assert_allclose(em.posterior.sigma, best.posterior.sigma, rtol=1e-3)
    assert_allclose(em.posterior.start, best.posterior.start, rtol=1e-3)
    with pytest.raises(ValueError, match="sigma must be fixed"):
        bs.empirical_bayes(model, "gcv")


def test_gcv_finds_a_minimum_over_two_variances():
    rng = np.random.default_rng(0)
    t = np.arange(150)[:, None]
    y = rng.poisson(np.exp(3 + np.sin(t / [10, 30]))).astype(float)
    y[::9, 0] = np.nan
    with pm.Model() as model:
        Q = [pm.HalfNormal("fast", 0.01), pm.HalfNormal("slow", 0.01)]
        bs.ExponentialFamily("y", bs.StateSpace(np.eye(2), np.eye(2), Q, 0), "poisson", observed=y)
    fit = bs.empirical_bayes(model, "gcv", starts=1)
    assert fit.attrs["status"] == "converged"
    assert fit.posterior.fast > fit.posterior.slow
    for name in ("fast", "slow"):
        values = fit.posterior[name].item() * np.array([0.95, 1, 1.05])
        assert bs.criterion(model, name, values, "gcv", at=fit).values.argmin() == 1
