"""`models.plant` on records as engineers log them."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from logged_records import CLOSED_LOOP, LAGS, OPEN_LOOP, binary, held, logged, run
from numpy.testing import assert_allclose, assert_array_equal

import bayes_ssm as bs
from bayes_ssm import models

QUICK = {"draws": 400, "chains": 2, "cores": 1, "tune": 50, "random_seed": 0, "quiet": True}


@pytest.fixture(autouse=True)
def no_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def within(draws, truth, sds=4):
    return abs(draws.mean(("chain", "draw")) - truth) < sds * draws.std(("chain", "draw"))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] if name == "fast" else [])
        for name in (*OPEN_LOOP, *CLOSED_LOOP)
        if name != "routine"
    ],
)
def test_the_interval_holds_the_true_margin(name):
    y, u, plant, controller = logged(name, 2)
    model = models.plant(y, u)
    idata = bs.sample(model, **QUICK)
    margin = bs.control.margins(model, idata, controller)["phase_margin"]
    truth = float(bs.control.loop_margins(plant * controller)["phase_margin"])
    assert within(margin, truth) and margin.std() < 8
    found = idata.posterior.mean()
    assert (found["drift"] > 0.9) == (name == "drift")
    assert (found["unstable_poles"] > 0.9) == (name == "unstable")
    assert (found["integrators"] > 0.5) == (name == "integrator")
    assert (found["delay"] > 10) == (name == "deadtime")
    assert ("outliers" in model.named_vars) == (name == "outliers")


def test_a_loop_that_nothing_moves_is_refused():
    y, u, *_ = logged("routine", 2)
    with pytest.raises(ValueError, match="cannot be told from the controller's inverse"):
        models.plant(y, u)


def test_outliers_become_gaps_and_are_listed(caplog):
    y, u, *_ = logged("clean", 3)
    y, u, spikes = y[:200].copy(), u[:200], [9, 50, 51, 199]
    y[spikes] += [1, -3, 40, 0.3]
    given = y.copy()
    model = models.plant(y, u)
    assert_array_equal(y, given)
    assert np.flatnonzero(model["outliers"].get_value()).tolist() == spikes
    assert "4 outlier(s)" in caplog.text and "4, at 9, 50, 51, 199" in bs.describe(model)
    assert "0 missing" in bs.describe(models.plant(y, u, drop_outliers=False))


def test_a_rounded_or_an_exact_record_has_no_outliers():
    u = binary(np.random.default_rng(0), 200, 40)
    for y in (np.round(run(LAGS, u), 1), run(LAGS, u)):
        model = models.plant(y, u)
        assert "outliers" not in model.named_vars
        assert bs.control.dc_gain(model, bs.empirical_bayes(model))[
            "dc_gain"
        ].item() == pytest.approx(1, 0.05)


def test_two_experiments_with_two_inputs_two_outputs_and_gaps():
    rng, ys, us = np.random.default_rng(0), {}, {}
    plants = [[held([2], [5, 1], delay=6), held([-1], [5, 1])], [held([1], [9, 1]), None]]
    for day, steps in (("monday", 200), ("friday", 150)):
        u = np.array([binary(rng, steps + 50, 7), binary(rng, steps + 50, 4)])
        y = [sum(run(g, x) for g, x in zip(row, u, strict=True) if g) for row in plants]
        y = np.transpose(y)[50:] + rng.normal(0, 0.05, (steps, 2)) + rng.normal(0, 30, 2)
        y[rng.random(y.shape) < 0.1] = np.nan
        ys[day] = pd.DataFrame(y, columns=["level", "flow"])
        us[day] = pd.DataFrame(1e3 * u.T[50:] + 5e4, columns=["pump", "valve"])
    model = models.plant(ys, us, delay={"valve": 0})
    idata = bs.sample(model, **QUICK)
    gain = bs.control.dc_gain(model, idata)["dc_gain"] * 1e3
    assert (
        within(gain, np.array([[2, -1], [1, 0]])).all() and gain.std(("chain", "draw")).max() < 0.1
    )
    text = bs.describe(model)
    assert "delay of pump, in samples: 6 (" in text and "valve, in samples: it has no clear" in text
    few = idata.isel(draw=slice(5))
    assert bs.residuals(model, few).std() == pytest.approx(1, abs=0.15)
    ahead = bs.forecast(model, few, u=us["friday"][:3].to_numpy(), var_name="friday")
    assert abs(ahead.y_mean.isel(time=0) - ys["friday"][-3:].mean().to_numpy()).max() < 1.5
    check = bs.control.validate(model, few, ys["friday"], us["friday"])
    assert (check["fit_of_mean"] > 80).all() and (check["coverage"] > 0.88).all()


@pytest.fixture(scope="module")
def short():
    y, u, *_ = logged("clean", 4)
    return y[:120], u[:120]


def test_units_change_nothing(short):
    y, u = short
    gains = []
    for y_unit, u_unit in ((1, 1), (1e-7, 1e5)):
        model = models.plant(y_unit * (y + 300), u_unit * (u - 40), order=2, delay=0)
        gains.append(
            bs.control.dc_gain(model, bs.empirical_bayes(model))["dc_gain"].item() * u_unit / y_unit
        )
    assert_allclose(*gains, rtol=1e-4)


def test_a_known_order_and_delay_are_kept_and_a_copy_samples_alike(short):
    model = models.plant(*short, order=3, delay=1)
    draws = [bs.sample(x, **QUICK | {"draws": 20}).posterior for x in (model, model.copy())]
    assert (draws[0]["order"] == 3).all() and (draws[0]["delay"] == 1).all()
    assert_array_equal(draws[0]["coefficients"], draws[1]["coefficients"])
    plain = pm.sample(
        10, tune=5, model=model, chains=1, quiet=True, compute_convergence_checks=False
    )
    assert "moves" in plain.sample_stats


def test_fit_many_keeps_and_reuses_its_fits(short, tmp_path):
    for _ in range(2):
        fits = bs.fit_many(models.plant, {"a": short}, "map", folder=tmp_path, cores=1)
    assert fits["a"].posterior["order"].item() == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, u: {"u": None}, "u is needed"),
        (lambda y, u: {"u": 0 * u + 3}, "'u' is constant.*u_before"),
        (lambda y, u: {"u": np.c_[u, 2 * u]}, "move together"),
        (lambda y, u: {"y": 0 * y}, "y must vary"),
        (lambda y, u: {"y": y[:8], "u": u[:8]}, "8 value"),
        (lambda y, u: {"y": [y, np.nan * y], "u": [u, u]}, "no value of 'y' in an experiment"),
        (lambda y, u: {"order": 11}, "at most 10"),
        (lambda y, u: {"order": 0}, "order"),
        (lambda y, u: {"delay": 119}, "leaves no response"),
        (lambda y, u: {"delay": {"pump": 1}}, "delay names"),
        (lambda y, u: {"dt": 0}, "dt must be"),
    ],
)
def test_mistakes(short, change, message):
    with pytest.raises(ValueError, match=message):
        models.plant(**{"y": short[0], "u": short[1]} | change(*short))


def test_the_hair_dryer_has_the_margin_of_its_subspace_fit(record):
    table = record("hair_dryer")
    model = models.plant(table["y"], table["u"])
    controller = control.tf([1, -0.85], [1, -1], 1)
    margin = bs.control.margins(model, bs.sample(model, **QUICK), controller)["phase_margin"]
    assert margin.mean() == pytest.approx(67.3, abs=2)


def test_a_fit_knows_its_inputs_and_serves_the_checks():
    rng = np.random.default_rng(0)
    u = pd.DataFrame(rng.normal(size=(80, 2)), columns=["pump", "valve"])
    y = run(held([1], [2, 1]), (3 * u["pump"] - u["valve"]).to_numpy()) + rng.normal(0, 0.05, 80)
    model, swapped = (models.plant(y, x, order=1, delay=0) for x in (u, u[["valve", "pump"]]))
    idata = bs.sample(model, **QUICK | {"draws": 50})
    assert within(bs.control.dc_gain(model, idata)["dc_gain"], np.array([[3, -1]])).all()
    with pytest.raises(ValueError, match="columns in the order of the fit"):
        bs.control.dc_gain(swapped, idata)
    scored = bs.compute_log_likelihood(model, idata)
    assert scored.log_likelihood["y"].mean() == pytest.approx(-np.log(0.05 * 4.13), abs=0.3)
    for plot in (bs.plot_states, bs.plot_residuals, bs.plot_components):
        assert np.ravel(plot(model, idata.isel(draw=slice(5))))[0].has_data()
        plt.close("all")
