"""The Box-Jenkins density and its draws, against one dense Gaussian built from the equations."""

import numpy as np
import pymc as pm
import pytest
from fits import fixed, only
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import norm

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.graph import NUMPY
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.kernels.box_jenkins.record import log_density, simulate
from bayes_ssm.likelihoods.box_jenkins.realisation import numerators
from bayes_ssm.likelihoods.box_jenkins.search.coordinates import partials, roots_of, with_poles


def gaussian(structure, theta, settings, u):
    """The mean and the covariance of one experiment, less its level."""
    model, steps = slots.dynamics(structure, theta, settings[0]), len(u)
    mean, delays = np.zeros(steps), structure[slots.DELAYS :]
    for terms, delay, drive in zip(
        numerators(structure, theta, model.scales), delays, u.T, strict=True
    ):
        mean += lfilter(np.r_[np.zeros(delay + 1), terms], model.F, drive - drive[0])
    through_F = lfilter([1], model.F, np.eye(steps), axis=0)
    through_N = lfilter(model.N, model.F, np.eye(steps), axis=0)
    impulse = lfilter(model.C, model.D, np.eye(1, 5000)[0])
    noise = toeplitz([impulse[k:] @ impulse[: len(impulse) - k] for k in range(steps)])
    states = max(structure[slots.ORDER], delays.max() + structure[slots.TERMS])
    start = np.c_[through_F[:, :states], through_F[:, 1:].sum(axis=1)]
    ramp = np.arange(steps) * settings[1] * structure[slots.DRIFT]
    cov = model.sigma**2 * through_N @ noise @ through_N.T + model.tau**2 * start @ start.T
    return mean, cov + np.outer(ramp, ramp)


def dense_log_density(mean, cov, y):
    """With a flat prior on a constant level."""
    seen = ~np.isnan(y)
    error, cov, ones = (y - mean)[seen], cov[np.ix_(seen, seen)], np.ones(seen.sum())
    weights = np.linalg.solve(cov, ones)
    squares = error @ np.linalg.solve(cov, error) - (weights @ error) ** 2 / weights.sum()
    logs = np.linalg.slogdet(2 * np.pi * cov)[1] + np.log(weights.sum())
    return -(squares + logs) / 2


def random_parameters(rng, inputs):
    order = rng.integers(2, 5)
    form = [order, rng.integers(1, 5), rng.integers(5), *rng.integers([2, 3, 3, 2])]
    theta = 0.5 * rng.normal(size=slots.SCALE_SLOTS + inputs * (1 + slots.MOST_TERMS))
    theta[slots.LOG_GROWTH] -= 3
    return np.r_[form, rng.integers(0, 5, inputs)], theta


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([0, 0.25]))
def test_the_density_of_two_experiments(seed, inputs, gaps):
    rng = np.random.default_rng(seed)
    structure, theta = random_parameters(rng, inputs)
    u, y, scales = rng.normal(size=(2, 25, inputs)), rng.normal(size=(2, 25, 1)), [1e-3, 0.1]
    y[rng.random(y.shape) < gaps] = np.nan
    spans = np.array([[0, 25], [4, 20]])
    expected = sum(
        dense_log_density(*gaussian(structure, theta, scales, u[i, a:b]), y[i, a:b, 0])
        for i, (a, b) in enumerate(spans)
    )
    [found] = log_density(structure[None], theta[None], np.array([scales]), u, spans, y)
    assert found[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_draws_have_the_same_mean_and_covariance(seed):
    """A draw is linear in its normals, so unit vectors give its covariance exactly."""
    rng = np.random.default_rng(seed)
    (structure, theta), u = random_parameters(rng, 2), rng.normal(size=(1, 15, 2))
    scales, count = np.array([[1e-3, 0.1]]), 2 * 15 + slots.MOST_NOISE_TERMS + 2
    arguments = structure[None], theta[None], scales, u, np.array([[0, 15]])
    unseen, normals = np.full((1, 15, 1), np.nan), np.eye(count + 1, count, -1)
    centre, *moved = (simulate(*arguments, unseen, x[None, None])[0].ravel() for x in normals)
    mean, cov = gaussian(structure, theta, scales[0], u[0])
    assert_allclose(centre, mean, atol=1e-10)
    assert_allclose((moved - centre).T @ (moved - centre), cov, rtol=1e-7, atol=1e-9)


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(40, 2))
    y = lfilter([0, 1], [1, -0.6], u.sum(axis=1)) + 0.3 * rng.normal(size=40)
    y[[3, 17]] = np.nan
    return models.plant(y, u, drop_outliers=False), y, u


@pytest.mark.parametrize("seed", range(6))
def test_the_verbs_and_the_plant_follow_the_same_equations(small, seed):
    model, y, u = small
    rng = np.random.default_rng(seed)
    structure, theta = random_parameters(rng, 2)
    fit, later = fixed(structure=[structure], coefficients=[theta]), rng.normal(size=(4, 2))
    scales = model["y"].owner.inputs[3].data[0]
    mean, cov = gaussian(structure, theta, scales, np.r_[u, later])
    point = {"structure": structure[None], "coefficients": theta[None]}
    expected = dense_log_density(mean[:40], cov[:40, :40], y)
    assert model.observedlogp.eval(point, mode=NUMPY) == pytest.approx(expected, rel=1e-6)

    ahead = only(bs.forecast(model, fit, u=later))
    last = np.r_[y, np.nan, np.nan, np.nan, 1.0]
    expected = dense_log_density(mean, cov, last) - expected
    assert norm.logpdf(1.0, ahead.y_mean[-1], ahead.y_sd[-1]) == pytest.approx(expected, rel=1e-5)

    first_input = np.c_[np.arange(12) > 0, np.zeros(12)]
    step = only(bs.control.step_response(model, fit, steps=11))["response"].isel(input=0, output=0)
    assert_allclose(step, gaussian(structure, theta, scales, first_input)[0][1:], atol=1e-10)


def test_the_prior_of_the_structure_has_the_density_of_its_draws(small):
    structure = small[0]["structure"]
    draws = pm.draw(structure, 3000, random_seed=0, mode=NUMPY)[:, 0]
    form, noise, delays = (x.data[0] for x in structure.owner.inputs[1:])
    for values, expected in (
        (draws[:, slots.ORDER] == 2, form[2].sum()),
        (draws[:, slots.EDGE] == slots.INTEGRATOR, form[..., slots.INTEGRATOR].sum()),
        (draws[:, slots.NOISE_POLES] == 1, noise[:, :, 1].sum()),
        (draws[:, -1] == 0, delays[1, 0]),
    ):
        assert abs(values.mean() - expected) < 4 * np.sqrt(expected * (1 - expected) / 3000)
    one = draws[0]
    expected = form[*one[:3]] * noise[*one[3:7]] * delays[0, one[7]] * delays[1, one[8]]
    assert pm.logp(structure, one[None]).eval(mode=NUMPY) == pytest.approx(np.log(expected))
    assert pm.logp(structure, one[None] + 50).eval(mode=NUMPY) == -np.inf


@pytest.mark.parametrize(
    ("edge", "poles"),
    [
        (slots.STABLE, [0.9, 0.5 + 0.6j, 0.5 - 0.6j, -0.3]),
        (slots.INTEGRATOR, [1, 0.7]),
        (slots.TWO_INTEGRATORS, [1, 0.2, 1]),
        (slots.UNSTABLE, [0.5, 1.2]),
        (slots.TWO_UNSTABLE, [1 + 0.4j, 0.3, 1 - 0.4j]),
        (slots.TWO_UNSTABLE, [1.1, 1.3]),
    ],
)
def test_coordinates_give_back_their_poles(edge, poles):
    structure, poles = np.array([len(poles), 1, edge, 0, 0, 0, 0, 0]), np.array(poles, complex)
    theta = with_poles(structure, np.zeros(slots.SCALE_SLOTS + 1), poles)
    model = slots.dynamics(structure, theta, 0.0)
    assert_allclose(model.F, np.poly(poles).real, atol=1e-9)
    assert abs(roots_of(model.N)).max() < 1 + 1e-6
    assert np.isfinite(partials(poles)).all()
