"""`models.process`: its response against a fine simulation, and its fits."""

import control
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from fits import fixed, only
from hypothesis import given, settings
from hypothesis import strategies as st
from logged_records import binary
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.started import Softplus
from bayes_ssm.intake.jitter import steadied
from bayes_ssm.kernels.gaussian.lag_response import lag_response
from bayes_ssm.models.studies import step_test


def finely(gain, denominator, tenths, u, dt=1.0):
    """Simulate at a tenth of the step, where the dead time is a whole number of steps."""
    plant = control.sample_system(control.ss(control.tf(gain, denominator)), dt / 10)
    drive = np.r_[np.zeros(tenths), np.repeat(u, 10)][: 10 * len(u)]
    return control.forced_response(plant, inputs=drive).outputs[::10]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([(1, 0), (2, 0), (0, 1), (1, 1), (2, 1)]))
def test_the_response_and_its_derivatives(seed, form):
    rng, (lags, integrators) = np.random.default_rng(seed), form
    u, tenths = rng.normal(size=30), 10 * rng.integers(6) + rng.integers(1, 10)
    parameters = np.r_[rng.normal(), np.exp(rng.uniform(-3, 5, 2)), tenths / 10]
    denominator = np.r_[parameters[lags:0:-1], 1, np.zeros(integrators)]
    response, slopes = lag_response(parameters, u, *form)
    size = abs(response).max()
    assert_allclose(response, finely(parameters[0], denominator, tenths, u), atol=1e-9 * size)
    for slope, step in zip(slopes.T, np.diag(1e-6 * parameters), strict=True):
        up, down = (lag_response(parameters + x, u, *form)[0] for x in (step, -step))
        assert_allclose(slope * step.sum(), (up - down) / 2, atol=1e-11 * size)


def test_a_lag_far_below_the_step_leaves_the_other_exact():
    u = np.ones(50)
    stiff = lag_response(np.array([1, 20 + 1e-9, 20e-9, 0]), u, 2, 0)[0]
    assert_allclose(stiff, 1 - np.exp(-np.arange(50) / 20), atol=1e-8)


def test_the_transform_descends_and_has_its_jacobian():
    transform, z = Softplus(np.array([2.0, 0.1])), pytensor.tensor.dvector()
    x = transform.backward(z)
    outputs = [x, transform.forward(x), transform.log_jac_det(z).sum(), pytensor.grad(x[0], z)]
    outputs.append(pytensor.grad(x[1], z))
    x, back, log_det, *rows = pytensor.function([z], outputs, mode="FAST_COMPILE")([-1.0, 30.0])
    assert x[0] > x[1] > 0 and back == pytest.approx([-1, 30])
    assert log_det == pytest.approx(np.linalg.slogdet(rows)[1])


DT = 0.5
KINDS = {
    "one lag": ({}, [8, 1], {"time_constant": [8]}),
    "two lags": ({"lags": 2}, [36, 15, 1], {"time_constant": [12, 3]}),
    "pair": ({"underdamped": True}, [16, 2.4, 1], {"time_constant": [4], "damping": 0.3}),
    "integrator": ({"integrating": True, "lags": 0}, [1, 0], {}),
    "integrator and lag": ({"integrating": True}, [4, 1, 0], {"time_constant": [4]}),
}


def simulated(kind):
    options, denominator, truth = KINDS[kind]
    rng = np.random.default_rng(0)
    u = binary(rng, 300, 20)
    y = 7 + finely(-2e-3, denominator, 273, u, DT) + rng.normal(0, 2e-5, 300)
    y[[0, 40, 41]] = np.nan
    return (
        y,
        3 + u,
        options | {"dt": DT, "u_before": 3},
        truth | {"gain": -2e-3, "dead_time": 13.65},
    )


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_recovered_and_gives_its_plant(kind):
    y, u, options, truth = simulated(kind)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model = models.process(y, u, **options)
        fit = bs.empirical_bayes(model.copy(), starts=1)
    assert fit.attrs["status"] == "converged"
    for name, value in truth.items():
        assert_allclose(only(fit.posterior[name]), value, rtol=0.05)

    exact = fixed(**truth, sigma_obs=2e-5, sigma_disturbance=1e-7, disturbance_time=1)
    expected = finely(-2e-3, KINDS[kind][1], 273, np.ones(80), DT)
    assert_allclose(
        only(bs.control.step_response(model, exact, steps=80))["response"], expected, atol=1e-10
    )
    later = np.full(30, 5.0)
    expected = 7 + finely(-2e-3, KINDS[kind][1], 273, np.r_[u, later] - 3, DT)[300:]
    assert_allclose(only(bs.forecast(model, exact, u=later)).y_mean, expected, atol=6e-6)
    assert bs.control.validate(model, exact, y[100:], u[100:])["fit_of_mean"] > 97


def test_priors_replace_the_defaults():
    y, u, options, _ = simulated("two lags")
    priors = {"dead_time": 13.65, "gain": pm.Uniform.dist(-1, 0)}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model = models.process(y, u, **options, priors=priors)
        fit = bs.empirical_bayes(model, starts=1)
    assert "gain ~ Uniform(lower=-1, upper=0)" in bs.describe(model)
    assert_allclose(only(fit.posterior["time_constant"]), [12, 3], rtol=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": np.full(300, 3.0)}, "u stays at 3.*u_before="),
        ({"lags": 3}, "at most 2"),
        ({"lags": 0}, "lags"),
        ({"u_before": np.nan}, "u_before must be"),
        ({"y": np.arange(600.0).reshape(300, 2) ** 0.5}, "one output and one input"),
        ({"priors": {"tau": 1}}, "time_constant"),
    ],
)
def test_mistakes(change, message):
    y, u, options, _ = simulated("one lag")
    with pytest.raises(ValueError, match=message):
        models.process(**{"y": y, "u": u} | options | change)


@pytest.mark.parametrize("dated", [False, True])
def test_a_clock_that_jitters_is_put_on_its_grid(dated):
    even = 2.0 * np.arange(50)
    times = even + np.r_[0, np.random.default_rng(0).uniform(-0.1, 0.1, 49)]

    def index(x):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(x, "s") if dated else pd.Index(x)

    u = pd.Series(even, index(times))
    y, steady = steadied(u.drop(u.index[7]), u)
    assert list(steady.index) == list(index(even)) and list(y.index) == list(index(y.to_numpy()))
    wild = pd.Series(even, index(even + 8 * (times - even)))
    assert steadied(wild, wild)[0] is wild


def test_the_step_and_the_sine_test_agree(record):
    found = []
    for name in ("tclab_step", "tclab_sine"):
        table = record(name, index_col="seconds")
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            model = models.process(table["temperature"], table["heater"], lags=2, u_before=0)
            found.append(only(bs.empirical_bayes(model, starts=1).posterior))
    for fit in found:
        assert fit["gain"] == pytest.approx(0.76, abs=0.02)  # as least squares on the step
    assert_allclose(*(fit["time_constant"][0] for fit in found), rtol=0.1)


@pytest.mark.slow
def test_the_study(tmp_path, filled_cache, capsys):
    step_test.run(tmp_path)
    saved = xr.load_datatree(tmp_path / "posterior.nc")
    assert saved.attrs["status"] == "converged" and saved["margins"]["stable"].all()
    assert (saved["margins"]["phase_margin"] >= 45).mean() >= 0.95
    assert "probability of instability" in capsys.readouterr().out


def test_the_fit_of_another_form_is_refused_and_an_unused_clock_is_noticed(caplog):
    y, u, options, _ = simulated("one lag")
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        fit = bs.empirical_bayes(models.process(y, u, **options), starts=1)
    other = models.process(pd.Series(y, 0.5 * np.arange(300)), u, integrating=True)
    assert "step of 0.5, but dt is 1" in caplog.text
    with pytest.raises(ValueError, match="result of another model"):
        bs.control.dc_gain(other, fit)
