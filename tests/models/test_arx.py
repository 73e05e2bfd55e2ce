import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytest
from fits import fixed, only
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.intake.lags import lag_matrix
from bayes_ssm.kernels.arx.marginal import marginal_log_density

A, B = np.array([1.5, -0.7]), np.array([1.0, 0.5])
MEAN, COV = np.array([1.0, -0.3, 0.2, 0.0]), 0.3 * np.eye(4) + 0.1
PAPER = {"na": 2, "nb": 2, "offset": False, "prior_mean": MEAN, "prior_cov": COV}


@pytest.fixture(autouse=True)
def _without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def simulate(steps, seed=0):
    u, e = np.random.default_rng(seed).normal(size=(2, steps))
    return signal.lfilter([0, *B], [1, *-A], u) + signal.lfilter([0.5], [1, *-A], e), u


def complete_rows(y, u):
    rows, target = lag_matrix(y, u[:, None], 2, 2, 1)
    kept = np.isfinite(rows.sum(axis=1) + target)
    return rows[kept], target[kept]


def log_likelihood(model):
    return model.compile_fn(model.observedlogp, inputs=[], point_fn=False)()


def test_marginal_likelihood_is_dense_and_kalman_with_gaps_and_two_records():
    records = [simulate(40), simulate(25, 1)]
    records[0][0][[0, 17]] = np.nan
    model = models.arx(*zip(*records, strict=True), **PAPER, priors={"sigma": 0.6})
    rows, target = map(np.concatenate, zip(*(complete_rows(*x) for x in records), strict=True))
    cov = 0.36 * (np.eye(len(rows)) + rows @ COV @ rows.T)
    dense = stats.multivariate_normal(rows @ MEAN, cov).logpdf(target)
    system = bs.StateSpace(
        np.eye(4), rows[:, None], 0, 0.36, initial_mean=MEAN, initial_cov=0.36 * COV
    )
    assert_allclose(log_likelihood(model), dense)
    assert_allclose(pm.logp(bs.LinearGaussian.dist(system), target).eval(), dense)
    terms = bs.compute_log_likelihood(model, fixed(z=np.zeros(4)), "one-step")
    assert_allclose(terms.log_likelihood.y.sum(), dense)


@settings(max_examples=15)
@given(st.integers(1, 5), st.integers(0, 1000))
def test_gradient_matches_differences(p, seed):
    rng = np.random.default_rng(seed)
    data = np.ascontiguousarray(np.linalg.qr(rng.normal(size=(20, p + 1)), "r")), np.array([20.0])
    point = [rng.normal(size=p), rng.normal(size=(p, p)), np.array([0.8])]
    for i, derivative in enumerate(marginal_log_density(*point, *data, 7)[1:]):
        move = 1e-6 * rng.normal(size=derivative.shape)
        up, down = (
            marginal_log_density(*point[:i], point[i] + x, *point[i + 1 :], *data, 0)[0]
            for x in (move, -move)
        )
        assert_allclose((up - down) / 2, (derivative * move).sum(), rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("method", ["map", "likelihood"])
def test_estimate_holds_the_posterior_mean(method):
    y, u = simulate(60)
    model = models.arx(y, u, **PAPER)
    estimate = bs.empirical_bayes(model, method, starts=3)
    found, (rows, target) = only(estimate.posterior), complete_rows(y, u)
    cov = np.linalg.inv(rows.T @ rows + np.linalg.inv(COV))
    mean = MEAN + cov @ rows.T @ (target - rows @ MEAN)
    assert estimate.attrs["status"] == "converged"
    assert_allclose(np.append(found.a, found.b), mean, rtol=1e-6)
    assert_allclose(only(bs.smooth_states(model, estimate)).state_mean[0], mean, rtol=1e-6)
    theta = pytensor.function([model["z"], model["sigma"]], [model["a"], model["b"]])
    root = np.array([np.concatenate(theta(z, 0.5)) - mean for z in np.eye(4)])
    assert_allclose(root.T @ root, 0.25 * cov, rtol=1e-6)


@pytest.mark.parametrize("structure", ["identity", "diagonal", "tc"])
def test_units_and_offsets_change_nothing(structure):
    y, u = simulate(80)
    u = np.column_stack([u, simulate(80, 1)[1]])
    found = []
    for data in ((y, u), (1e4 * y + 1e6, u / 50 - 3)):
        model = models.arx(*data, na=2, nb=2, prior_cov=structure)
        found.append(only(bs.empirical_bayes(model, starts=1).posterior))
    assert_allclose(found[1].a, found[0].a, rtol=1e-3)
    assert_allclose(found[1].b / 5e5, found[0].b, atol=1e-3)
    rows, target = lag_matrix(*data, 2, 2, 1)
    errors = target - rows @ np.append(found[1].a, found[1].b) - float(found[1].intercept)
    assert abs(errors.mean()) < 0.01 * errors.std()


def test_tc_beats_least_squares_on_held_out_data():
    rng = np.random.default_rng(0)
    u = signal.lfilter([1], [1, -0.7], rng.normal(size=2100))
    y = signal.lfilter([0, 1], [1, -0.8], u) + rng.normal(size=2100)
    model = models.arx(y[:100], u[:100], na=0, nb=30, prior_cov="tc", offset=False)
    tc = only(bs.empirical_bayes(model, "likelihood", starts=1).posterior).b.values
    rows, target = lag_matrix(y, u[:, None], 0, 30, 1)
    plain = np.linalg.lstsq(rows[:70], target[:70])[0]
    gain = (target - rows @ plain)[70:] ** 2 - (target - rows @ tc)[70:] ** 2
    assert gain.mean() > 3 * gain.std() / np.sqrt(len(gain))


def test_forecast_after_a_gap_is_dense_conditioning():
    y, u = simulate(45)
    y[38] = np.nan
    pinned = {"prior_mean": [*A, *B], "prior_cov": 1e-20, "priors": {"sigma": 0.5}}
    model = models.arx(y[:40], u[:40], **PAPER | pinned)
    ahead = bs.forecast(model, fixed(400, z=np.zeros(4)), u=u[40:], random_seed=0)
    start = signal.lfiltic([0, *B], [1, *-A], y[37::-1], u[37::-1])
    mean = signal.lfilter([0, *B], [1, *-A], u[38:], zi=start)[0]
    root = signal.lfilter([0.5], [1, *-A], np.eye(7), axis=0)
    cov = root @ root.T
    mean = (mean + cov[1] / cov[1, 1] * (y[39] - mean[1]))[2:]
    sd = np.sqrt(cov.diagonal() - cov[1] ** 2 / cov[1, 1])[2:]
    assert_allclose(only(ahead).y_mean, mean, rtol=1e-6)
    assert_allclose(only(ahead).y_sd, sd, rtol=1e-6)
    assert (abs(ahead.y[0].mean("draw") - mean) < 4 * sd / 20).all()
    assert_allclose(ahead.y[0].std("draw"), sd, rtol=4 / np.sqrt(800))


@pytest.mark.parametrize("drift", [False, True])
def test_a_draw_feeds_back_its_own_outputs(drift):
    priors = {"sigma": 0.5} | ({"sigma_drift": 0, "persistence": 0.5} if drift else {})
    y, u = simulate(500)
    pinned = {"prior_mean": [*A, *B], "prior_cov": 1e-20, "priors": priors, "drifting": drift}
    draw = pm.draw(models.arx(y, u, **PAPER | pinned)["y"], random_seed=3)
    rows, target = complete_rows(draw, u)
    assert_allclose(draw[:2], y[:2])
    assert_allclose((target - rows @ [*A, *B]).std(), 0.5, rtol=4 / np.sqrt(1000))


def test_drift_has_the_dense_density_and_forecast():
    y, u = simulate(41)
    priors = {"sigma": 0.5, "sigma_drift": 0.05, "persistence": [0.98, 0.97]}
    model = models.arx(y, na=2, offset=False, prior_mean=A, drifting=True, priors=priors)
    rows = np.vstack([complete_rows(y, u)[0][:, :2], y[:-3:-1]])
    apart = abs(np.subtract.outer(range(40), range(40)))
    cov = 0.25 * np.eye(40) + sum(
        np.outer(x, x) * 0.05**2 * rho**apart / (1 - rho**2)
        for x, rho in zip(rows.T, priors["persistence"], strict=True)
    )
    errors = y[2:] - rows[:-1] @ A
    dense = stats.multivariate_normal(cov=cov[:-1, :-1]).logpdf(errors)
    assert_allclose(model.compile_fn(model.observedlogp)({"z": np.zeros(2)}), dense)
    weights = np.linalg.solve(cov[:-1, :-1], cov[-1, :-1])
    sd = np.sqrt(cov[-1, -1] - weights @ cov[-1, :-1])
    ahead = only(bs.forecast(model, fixed(z=np.zeros(2)), 1, random_seed=0))
    assert_allclose(ahead.y_mean, rows[-1] @ A + weights @ errors, atol=4 * sd / np.sqrt(500))
    assert_allclose(ahead.y_sd, sd, rtol=4 / np.sqrt(1000))


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_the_plant_is_b_over_a(delay):
    pinned = {"prior_mean": [*A, *B], "prior_cov": 1e-20, "priors": {"sigma": 0.5}}
    model = models.arx(*simulate(40), **PAPER | pinned, delay=delay, dt=0.1)
    omega = np.array([1.0, 5.0, 20.0])
    found = only(bs.control.frequency_response(model, fixed(z=np.zeros(4)), omega))
    expected = signal.freqz([*[0] * delay, *B], [1, *-A], omega * 0.1)[1]
    assert_allclose(found.magnitude, abs(expected), rtol=1e-6)
    assert_allclose(np.exp(1j * np.radians(found.phase)), expected / abs(expected), rtol=1e-6)


def test_a_million_samples():
    y, u = simulate(1_000_000)
    tracemalloc.start()
    model = models.arx(y, u, na=2, nb=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    found = only(bs.empirical_bayes(model, starts=1).posterior)
    assert peak < 50 * y.nbytes
    assert_allclose([*found.a, *found.b, found.sigma], [*A, *B, 0.5], atol=4 * 7e-4)


Y, U = simulate(30)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": np.column_stack([U, 2 * U])}, r"collinear.*b\[u1, 1\]"),
        ({"u": np.ones(30)}, "collinear"),
        ({"nb": 14}, "too few data"),
        ({"na": None}, "na must be a whole number"),
        ({"na": 40}, "too few data"),
        ({"y": np.roll(U, 1), "na": 0}, "no noise"),
        ({"nb": 0}, "nb must be at least 1"),
        ({"u": None}, "needs an input"),
        ({"y": [Y, Y]}, "there are 2 series"),
        ({"prior_cov": "full"}, "prior_cov must be"),
        ({"prior_cov": -1}, "positive definite"),
        ({"prior_mean": [1, 2]}, "prior_mean must be"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        models.arx(**{"y": Y, "u": U, "na": 2, "nb": 2} | change)
