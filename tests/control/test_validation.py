"""validate against dense Gaussian algebra, python-control and records from a known plant."""

import control
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from fits import fixed
from hypothesis import given, settings
from hypothesis import strategies as st
from logged_records import binary, logged, run
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.control import plot_validation, validate
from bayes_ssm.control.validation_predictions import predict, rescaled, simulate
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.core.plants import NoisySystem, in_innovation_form


def dense(system, u):
    """The stacked outputs are mean + H x[0] + noise; return mean, H and the noise's covariance."""
    A, B, C, D, Q, S, R, c, d = system
    (p, n), steps = C.shape, len(u)
    state, rows = np.eye(n, 1 + n + steps * (n + p), 1), []
    for t in range(steps):
        both = np.r_[A, C] @ state
        both[:, 0] += np.r_[B @ u[t] + c, D @ u[t] + d]
        both[:, 1 + n + t * (n + p) :][:, : n + p] += np.eye(n + p)
        state = both[:n]
        rows.append(both[n:])
    mean, H, G = np.hsplit(np.vstack(rows), [1, 1 + n])
    return mean[:, 0], H, G @ np.kron(np.eye(steps), np.block([[Q, S], [S.T, R]])) @ G.T


def random_case(seed, radius, p, gaps, steps=24):
    """Two modes with noise, a level and a ramp with none, a copy of the level, and a zero state."""
    rng = np.random.default_rng(seed)
    turn = rng.normal(size=(2, 2))
    modes = turn @ np.diag([radius, rng.uniform(-0.8, 0.8)]) @ np.linalg.inv(turn)
    A = block_diag(modes, [[1, 1], [0, 1]], 1, 0)
    C = rng.normal(size=(p, 6))
    C[:, 4], C[:, 5] = 2 * C[:, 2], 0
    root = rng.normal(size=(6 + p, 3 + p))
    root[2:6] = 0
    Pi, B, D = root @ root.T, rng.normal(size=(6, 2)), rng.normal(size=(p, 2))
    noise = Pi[:6, :6], Pi[:6, 6:], Pi[6:, 6:]
    y = rng.normal(size=(steps, p))
    y[4:][rng.random((steps - 4, p)) < gaps] = np.nan
    system = NoisySystem(A, B, C, D, *noise, rng.normal(size=6), rng.normal(size=p))
    return system, rng.normal(size=(steps, 2)), y


CASES = {"seed": st.integers(0, 10**6), "p": st.integers(1, 3), "gaps": st.sampled_from([0, 0.2])}


@settings(max_examples=30)
@given(radius=st.sampled_from([0.5, -1.0, 1.2, 1.4]), **CASES)
def test_a_simulation_is_least_squares_in_the_first_state(seed, radius, p, gaps):
    system, u, y = random_case(seed, radius, p, gaps)
    mean, H, cov = dense(system, u)
    seen, hat = ~np.isnan(y.ravel()), np.zeros((y.size, y.size))
    hat[:, seen] = H @ np.linalg.pinv(H[seen], rtol=1e-11)
    leaves = np.eye(y.size) - hat
    found = simulate(rescaled(system, np.ones(p)), u, y)
    expected = mean + hat @ np.nan_to_num(y.ravel() - mean)
    assert found.rank == 4
    assert_allclose(found.mean.ravel(), expected, atol=1e-7 * abs(expected).max())
    variance = np.diag(leaves @ cov @ leaves.T)
    assert_allclose(found.sd.ravel() ** 2, variance, atol=1e-5 * variance.max())


@settings(max_examples=30)
@given(radius=st.sampled_from([0.5, -1.0, 1.2]), horizon=st.sampled_from([1, 2, 7, 99]), **CASES)
def test_a_prediction_is_the_conditional_normal(seed, radius, horizon, p, gaps):
    system, u, y = random_case(seed, radius, p, gaps)
    system = system._replace(S=system.S / 1000)  # so that the filter is stable from a known state
    mean, H, cov = dense(system, u)
    values, time = y.ravel(), np.arange(y.size) // p
    seen = ~np.isnan(values)
    whiten = np.linalg.inv(np.linalg.cholesky(cov[np.ix_(seen, seen)]))
    mean += H @ np.linalg.lstsq(whiten @ H[seen], whiten @ (values - mean)[seen], rcond=1e-11)[0]
    found, residuals = predict(rescaled(system, np.ones(p)), u, y, horizon)
    assert_allclose(residuals.ravel()[seen], whiten @ (values - mean)[seen], atol=1e-6)
    for cell in range(y.size):
        past = seen & (time <= time[cell] - horizon)
        weights = np.linalg.solve(cov[np.ix_(past, past)], cov[past, cell])
        sd = np.sqrt(cov[cell, cell] - weights @ cov[past, cell])
        expected = mean[cell] + weights @ (values - mean)[past]
        assert abs(found.mean.flat[cell] - expected) < 1e-6 * sd
        assert_allclose(found.sd.flat[cell], sd, rtol=1e-7)


def test_an_unstable_plant_with_no_noise_of_its_own_does_not_overflow():
    plant = control.ss(1.5, 1, 1, 0, 1)
    rng = np.random.default_rng(0)
    noise, set_point = rng.normal(0, 0.1, 3000), rng.normal(size=3000)
    u = run(control.feedback(1.2, control.tf(plant)), set_point - noise)
    y = set_point - u / 1.2
    matrices, zero = [plant.A, plant.B, plant.C, plant.D], np.zeros(1)
    system = in_innovation_form(matrices, np.zeros((1, 1)), np.full((1, 1), 0.01), zero, zero)
    simulated = simulate(system, u[:, None], y[:, None])
    assert_allclose(simulated.mean[:-60, 0], (y - noise)[:-60], atol=1e-9)
    predicted, residuals = predict(system, u[:, None], y[:, None], 1)
    assert_allclose(predicted.sd, 0.15)  # mirroring the pole costs its modulus
    assert abs(residuals.var() - 1) < 4.5 * np.sqrt(2 / 3000)


def test_a_gap_that_the_record_leaves_open_has_no_prediction():
    shift = [np.eye(2, k=1), np.ones((2, 1)), np.eye(1, 2), np.zeros((1, 1))]
    system = in_innovation_form(shift, np.zeros((2, 1)), np.eye(1), np.zeros(2), np.zeros(1))
    u, y = np.random.default_rng(0).normal(size=(2, 20, 1))
    y[[0, 9]] = np.nan
    for found in (simulate(system, u, y), predict(system, u, y, 1)[0]):
        assert np.flatnonzero(np.isnan(found.mean)).tolist() == [0]
        assert np.flatnonzero(found.sd == 0).tolist() == [1]


def at_the_start(model):
    parameters = Parameters(model)
    return model, parameters.result(parameters.start[None, None])


@pytest.fixture(scope="module")
def delayed_fit():
    y, u, *_ = logged("deadtime", 1)
    model = models.linear_system(y + 40, u + 7, 1, delay=12, feedthrough=False)
    few = {"draws": 25, "tune": 5, "chains": 2, "cores": 1, "gibbs": {"sweeps": 20}}
    return model, bs.sample(model, quiet=True, random_seed=0, **few)


@pytest.mark.parametrize("horizon", [None, 1, 10])
def test_a_right_model_covers_a_record_that_starts_in_motion(delayed_fit, horizon):
    y, u, plant, _ = logged("deadtime", 2)
    result = validate(*delayed_fit, y[105:] + 40, u[105:] + 7, horizon, prob=0.9)
    best = 100 * (1 - np.std((y - run(plant, u))[105:]) / np.std(y[105:]))
    assert result["fit"].dims == ("chain", "draw") and abs(result["fit_of_mean"] - best) < 1
    assert abs(result["coverage"] - 0.9) < 4 * np.sqrt(2 * 0.09 / 495)  # both records' errors
    assert abs(result["input_correlation"].mean(("chain", "draw"))).max() < 4.5 * np.sqrt(2 / 495)


def test_a_missed_dead_time_shows_in_the_correlation():
    model = models.linear_system(*logged("deadtime", 1)[:2], 1, feedthrough=False)
    y, u, *_ = logged("deadtime", 2)
    result = validate(*at_the_start(model), y, u).isel(chain=0, draw=0)
    errors = result["residuals"].values
    expected = np.correlate(errors, u - u.mean(), "full")[599:625] / 600 / u.std()
    assert_allclose(result["input_correlation"], expected / np.sqrt(np.mean(errors**2)))
    assert_allclose(result["autocorrelation"][3], errors[3:] @ errors[:-3] / (errors @ errors))
    assert abs(result["input_correlation"]).max() > 3 * result["correlation_limit"]


@pytest.mark.parametrize("delay", [0, 2])
def test_an_arx_model_predicts_by_its_regression(delay):
    y, u, *_ = logged("clean", 1)
    model, idata = at_the_start(models.arx(y + 5, u - 2, 2, 2, delay=delay))
    draw = idata.posterior.dataset.isel(chain=0, draw=0)
    y, u = np.array(logged("clean", 2)[:2]) + np.array([[5], [-2]])
    result = validate(model, idata, y, u, 1).isel(chain=0, draw=0)
    expected = np.convolve(y, [0, *draw["a"]])[:400] + float(draw["intercept"])
    expected += np.convolve(u, [0] * delay + [*draw["b"].values])[:400]
    assert_allclose(result["y_mean"][3:], expected[3:])
    assert_allclose(result["y_sd"][3:], draw["sigma"])
    error = np.linalg.norm(y - result["y_mean"].values)
    assert_allclose(result["fit"], 100 * (1 - error / np.linalg.norm(y - y.mean())))


def two_by_two(seed, units=(1.0, 1.0)):
    rng, time = np.random.default_rng(seed), pd.date_range("2024", periods=200, freq="s")
    u = pd.DataFrame({name: binary(rng, 200, 3) for name in ("steam", "feed")}, time)
    plant = control.ss([[0.8, 0.1], [0, 0.5]], np.eye(2), [[1, 0.5], [-1, 2]], 0, 1)
    y = run(plant, u.to_numpy().T).T + rng.normal(0, 0.1, (200, 2))
    y[rng.random(y.shape) < 0.05] = np.nan
    return pd.DataFrame(y * units, time, ["top $a$", "bottom"]), u / np.array(units)


@pytest.fixture(scope="module")
def wide_fit():
    return at_the_start(models.linear_system(*two_by_two(0), 2, "innovation"))


def test_columns_match_by_name_and_units_do_not_matter(wide_fit):
    y, u = two_by_two(1)
    before = y.copy(), u.copy()
    result = validate(*wide_fit, y, u)
    assert (result["fit"] > 90).all() and result.indexes["time"].equals(y.index)
    xr.testing.assert_equal(
        result, validate(*wide_fit, y.iloc[:, ::-1], u.join(y).iloc[::-1, ::-1])
    )
    assert_allclose(validate(*wide_fit, y.to_numpy(), u.to_numpy())["fit"], result["fit"])
    assert y.equals(before[0]) and u.equals(before[1])
    units = 1e-9, 1e8
    other = at_the_start(models.linear_system(*two_by_two(0, units), 2, "innovation"))
    assert_allclose(validate(*other, *two_by_two(1, units))["fit"], result["fit"], rtol=1e-5)


def test_the_plot_has_a_panel_for_each_output_and_input(wide_fit):
    result = validate(*wide_fit, *two_by_two(1), 5)
    axes = plot_validation(result, prob=(0.5, 0.9))
    axes[0].figure.canvas.draw()
    assert len(axes) == 8 and axes[3].get_title() == "Residuals and past feed"
    assert f"{float(result['fit_of_mean'][1]):.1f}%" in axes[4].get_title()
    assert plot_validation(result, output="bottom", ax=axes[:4])[0].get_ylabel() == "bottom"
    with pytest.raises(ValueError, match="`output='side'` is neither"):
        plot_validation(result, output="side")
    with pytest.raises(TypeError, match="must be a result of"):
        plot_validation(wide_fit[1])


@pytest.mark.parametrize(
    "time",
    [pd.period_range("2001", periods=200, freq="M"), pd.to_timedelta(np.arange(200), "s")],
)
def test_the_plot_places_any_kind_of_time(wide_fit, time):
    y, u = (x.set_axis(time) for x in two_by_two(1))
    plot_validation(validate(*wide_fit, y, u), output=0)[0].figure.canvas.draw()


def own_model(**changes):
    with pm.Model() as model:
        matrices = {"A": pm.Uniform("a", -1, 1), "C": 1, "Q": 1, "R": 1, "initial_cov": 1}
        bs.LinearGaussian("y", bs.StateSpace(**matrices | changes), observed=np.arange(9.0))
    return model, fixed(2, a=0.5)


def test_a_series_with_no_input_is_validated_too():
    result = validate(*own_model(), np.sin(np.arange(40)), horizon=2)
    assert "input_correlation" not in result and len(plot_validation(result)) == 2


def test_what_cannot_be_validated_is_refused(wide_fit, delayed_fit):
    y, u = two_by_two(1)
    for change, message in [
        ({"u": None}, "u is needed"),
        ({"u": u.rename(columns={"feed": "air"})}, r"u has the columns \['steam', 'air'\]"),
        ({"y": y["bottom"]}, r"y has the columns \['bottom'\]"),
        ({"u": u.to_numpy()[1:]}, "u has 199 rows"),
        ({"y": y.assign(bottom=1.0)}, "'bottom' is constant"),
        ({"y": [y, y], "u": [u, u]}, "one at a time"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"prob": 95}, "`prob` must be one number"),
        ({"lags": 200}, "lags must be below"),
    ]:
        with pytest.raises(ValueError, match=message):
            validate(*wide_fit, **{"y": y, "u": u} | change)
    y, u, *_ = logged("deadtime", 2)
    with pytest.raises(ValueError, match="y is too short"):
        validate(*delayed_fit, y[:12], u[:12])
    with pytest.warns(UserWarning, match="13 numbers of the first state"):
        validate(*delayed_fit, y[:30], u[:30])
    with pytest.raises(ValueError, match="R is singular"):
        validate(*own_model(R=0), y)
    with pytest.raises(ValueError, match="C varies in time"):
        validate(*own_model(C=np.arange(9.0).reshape(9, 1, 1)), y)
