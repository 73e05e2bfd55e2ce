"""Particle filters against the Kalman filter, and online learning against quadrature."""

import math
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from dense import CASES, random_case
from dlm import DLM, TRUE, dlm_record, exact
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_ssm as bs
from bayes_ssm import particle
from bayes_ssm.kernels.particle.weights import resample, reweight

Y = dlm_record(8)
collapsing = pytest.mark.filterwarnings("ignore::bayes_ssm.particle.CollapseWarning")


def assert_mean(samples, expected, errors=4):
    samples = np.asarray(samples)
    assert (abs(samples.mean(axis=0) - expected) <= errors * stats.sem(samples) + 1e-9).all()


def streamed(model, y, u=None, **options):
    running = particle.Filter(model, **options)
    for t, value in enumerate(y):
        running.update(value, None if u is None else u[t])
    return running


@collapsing
@pytest.mark.parametrize("method", ["bootstrap", "adapted"])
@pytest.mark.parametrize(
    ("threshold", "resampling"),
    [(0, "systematic"), (0.5, "systematic"), (0.5, "stratified"), (1, "multinomial")],
)
def test_the_likelihood_is_unbiased(method, threshold, resampling):
    """So few particles would show a bias of order 1 / N."""
    options = {
        "method": method,
        "threshold": threshold,
        "resampling": resampling,
        "parameters": TRUE,
    }
    runs = [streamed(DLM, Y, particles=8, random_seed=seed, **options) for seed in range(1500)]
    assert_mean(np.exp([run.log_likelihood - exact().log_likelihood(Y) for run in runs]), 1)


@collapsing
@pytest.mark.parametrize(
    ("name", "method"),
    [("known", "bootstrap"), ("varying", "adapted"), ("singular Q, stationary", "adapted")],
)
def test_a_state_space_is_taken_as_it_is(name, method):
    arguments, u, gaps = random_case(0, **CASES[name], steps=6)
    system = bs.StateSpace(**arguments)
    y = system.simulate(u=u, random_seed=1).y.values + 0 * gaps
    runs = [streamed(system, y, u, method=method, particles=2000, random_seed=k) for k in range(60)]
    assert_mean(np.exp([run.log_likelihood - system.log_likelihood(y, u) for run in runs]), 1)
    assert_mean([run.mean() for run in runs], system.filter(y, u).state_mean[-1].values)


def test_the_batch_call_equals_streaming_and_summarises():
    options = {"particles": 20_000, "parameters": TRUE, "random_seed": 0}
    found = particle.filter(DLM, Y, quantiles=[0.1, 0.9], modes=True, **options)
    running = streamed(DLM, Y, **options)
    assert found.attrs["log_likelihood"] == running.log_likelihood
    assert_array_equal(found.state_mean[-1], running.mean())
    truth = exact().filter(Y)
    error = truth.state_sd / np.sqrt(found.ess / 2)  # resampling at most doubles the variance here
    assert (abs(found.state_mean - truth.state_mean) < 4 * error).all()
    assert (abs(found.state_sd - truth.state_sd) < 4 * error).all()
    upper = truth.state_mean + stats.norm.ppf(0.9) * truth.state_sd
    assert (abs(found.state_quantile.sel(quantile=0.9) - upper) < 4 * 1.71 * error).all()


def test_the_map_and_the_robust_mean_stay_in_the_larger_mode():
    two = particle.Model(
        lambda rng, p: (rng.normal() + (10.0 if rng.random() < 0.6 else -10.0), 0.0),
        lambda rng, x, t, p: x,
        lambda y, x, t, p: -0.5 * (y[0] - x[1]) ** 2,
        state_names=["side", "zero"],
    )
    found = particle.filter(two, [[0, np.nan]], modes=True, random_seed=0).sel(state="side", time=0)
    assert abs(found.state_map - 10) < 1
    assert abs(found.state_robust_mean - 10) < 4 / np.sqrt(600)
    assert abs(found.state_mean - 2) < 4 * 10 / np.sqrt(1000)


def test_an_outlier_hurts_the_adapted_filter_less_and_a_collapse_is_named():
    y = pd.Series(np.r_[Y, 9.0], pd.date_range("2020-01-01", periods=9))
    options = {"parameters": TRUE | {"W": 4.0, "V": 0.1}, "random_seed": 0}
    with pytest.warns(particle.CollapseWarning, match=r"step 8 \(2020-01-09"):
        blind = particle.filter(DLM, y, **options)
    adapted = particle.filter(DLM, y, method="adapted", **options)
    assert adapted.ess[-1] > 100 * blind.ess[-1]
    assert (adapted.attrs["status"], blind.attrs["status"]) == (
        "ok",
        "the weights collapsed at step 8",
    )


def test_an_impossible_observation_gives_minus_infinity():
    box = particle.Model(
        DLM.initial, DLM.transition, lambda y, x, t, p: 0.0 if abs(y - x) < 9 else -math.inf
    )
    with pytest.warns(particle.CollapseWarning, match="step 1"):
        found = particle.filter(box, [0, 100, 0], parameters=TRUE, random_seed=0)
    assert found.attrs["log_likelihood"] == -np.inf
    assert np.isfinite(found.state_mean).all()


@pytest.mark.parametrize("model", [DLM, exact()], ids=["functions", "StateSpace"])
def test_backward_paths_follow_the_smoother(model):
    options = {"parameters": TRUE} if model is DLM else {}
    paths = [particle.sample_paths(model, Y, draws=20, random_seed=k, **options) for k in range(50)]
    smoothed = exact().smooth(Y, covariances=True)
    errors = np.array(paths)[..., 0] - smoothed.state_mean.values[:, 0]
    assert_mean(errors.mean(axis=1), 0)
    assert_mean((errors**2).mean(axis=1), smoothed.state_sd.values[:, 0] ** 2)
    assert_mean(
        (errors[..., 1:] * errors[..., :-1]).mean(axis=1), smoothed.state_lag_cov.values[:-1, 0, 0]
    )


def test_ancestral_paths_follow_the_smoother():
    model = particle.Model(DLM.initial, DLM.transition, DLM.observation)
    paths = [
        particle.sample_paths(model, Y, draws=1, parameters=TRUE, random_seed=k) for k in range(200)
    ]
    assert_mean(np.array(paths)[:, 0], exact().smooth(Y).state_mean.values)


def update(s, before, x, y, t):
    """Statistics for beta ~ N(0.5, 0.25) and V ~ inverse gamma(3, 2)."""
    step, seen = (1.0 if t else 0.0), not math.isnan(y)
    slope = s[0] + step * before**2 / 0.5, s[1] + step * before * (x - 0.2) / 0.5
    return (slope[0], slope[1], s[2] + 0.5 * seen, s[3] + (0.5 * (y - x) ** 2 if seen else 0.0))


LEARNERS = {
    "statistics": particle.SufficientStatistics(
        ["beta", "V"],
        [4, 2, 3, 2],
        update,
        lambda rng, s: (s[1] / s[0] + rng.normal() / math.sqrt(s[0]), s[3] / rng.gamma(s[2], 1.0)),
    ),
    "kernel": particle.LiuWest(
        {"beta": pm.Normal.dist(0.5, 0.5), "V": pm.InverseGamma.dist(3, 2)}, 0.999
    ),
}


@collapsing
@pytest.mark.parametrize("name", LEARNERS)
def test_learning_meets_the_exact_posterior(name):
    y = dlm_record(30)
    grid = np.stack(np.meshgrid(np.linspace(-1, 1.5, 50), np.geomspace(0.08, 8, 30)), -1).reshape(
        -1, 2
    )
    weights = np.exp([exact(beta=beta, V=V).log_likelihood(y) for beta, V in grid]) * grid[:, 1]
    weights *= stats.norm(0.5, 0.5).pdf(grid[:, 0]) * stats.invgamma(3, scale=2).pdf(grid[:, 1])
    mean = np.average(grid, 0, weights)
    options = {"method": "adapted", "learn": LEARNERS[name], "parameters": {"alpha": 0.2, "W": 0.5}}
    runs = [
        particle.filter(DLM, y, particles=5000, random_seed=k, **options).isel(time=-1)
        for k in range(12)
    ]
    assert_mean([run.parameter_mean for run in runs], mean, 4.5)
    assert_mean(
        [run.parameter_sd for run in runs], np.average((grid - mean) ** 2, 0, weights) ** 0.5, 4.5
    )


@pytest.mark.parametrize("name", ["known", "varying mixed", "zero R, diffuse", "singular Q"])
def test_the_kalman_filter_streams(name):
    arguments, u, y = random_case(0, **CASES[name])
    system = bs.StateSpace(**arguments)
    running, batch, sizes = particle.KalmanFilter(system), system.filter(y, u), []
    for t in range(len(y)):
        running.update(y[t], u[t])
        assert_allclose(running.mean(), batch.state_mean[t], atol=1e-8)
        assert_allclose(running.sd() ** 2, batch.state_sd[t] ** 2, atol=1e-8)
        sizes.append(len(pickle.dumps(running)))
    assert running.log_likelihood == pytest.approx(system.log_likelihood(y, u))
    assert sizes[-1] == sizes[-4]


@given(
    st.lists(st.sampled_from([0, 1e-9, 1, 7]), min_size=1, max_size=20).filter(any),
    st.integers(0, 99),
)
def test_resampling_picks_only_particles_with_weight(weights, seed):
    weights, ancestors = np.divide(weights, sum(weights)), np.empty(30, np.int64)
    for scheme in range(3):
        resample(ancestors, weights, np.random.default_rng(seed).random(31), scheme)
        assert weights[ancestors].all()
    assert (abs(np.bincount(ancestors, minlength=len(weights)) - 30 * weights) < 1 + 1e-9).all()


@given(st.lists(st.floats(-690, 0), min_size=1, max_size=40))
def test_weights_are_exact_to_rounding(increments):
    increments = np.array([0.0, *increments])
    weights = np.empty(len(increments))
    total, ess = reweight(np.zeros(len(weights)), weights, increments)
    assert_allclose(weights, np.exp(increments) / np.exp(increments).sum(), rtol=2e-15)
    assert_allclose([np.exp(total), ess], [np.exp(increments).sum(), 1 / (weights @ weights)])


def test_simulation_has_the_models_variance():
    ends = [
        particle.simulate(DLM, 2, parameters=TRUE, random_seed=k).y.values[1] for k in range(500)
    ]
    assert_mean((np.array(ends) - 0.2) ** 2, 0.64 + 0.5 + 1)


def test_errors_name_their_cause():
    plain = particle.Model(DLM.initial, DLM.transition, DLM.observation)
    with pytest.raises(ValueError, match="predictive and conditional"):
        particle.Filter(plain, method="adapted")
    with pytest.raises(TypeError, match="cannot compile the model's observation"):
        particle.filter(plain, Y, parameters={"W": 1})
    with pytest.raises(ValueError, match="cannot start diffuse"):
        particle.Filter(bs.StateSpace(1, 1, 1, 1))
    with pytest.raises(ValueError, match="resampling must be"):
        particle.Filter(plain, resampling="residual")
    with pytest.raises(ValueError, match="quantiles must be"):
        particle.filter(plain, Y, quantiles=[5, 95])
    with pytest.raises(ValueError, match=r"parameters\['W'\] must be a number"):
        particle.Filter(plain, parameters={"W": np.nan})


def test_a_covariate_that_ends_early_is_not_read_past_its_end():
    pushed = particle.Model(DLM.initial, lambda rng, x, t, p: x + p.push[t], DLM.observation)
    running = streamed(pushed, Y[:3], parameters={"push": np.zeros(3), "V": 1}, random_seed=0)
    with pytest.raises(IndexError):
        running.update(0.0)
