"""linear_system with dead time and no direct term, and what it says of closed-loop records."""

import control
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from logged_records import logged, run
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.identification.gibbs import GibbsStep

FORMS = ("full", "innovation")
FEW = {
    "chains": 1,
    "cores": 1,
    "quiet": True,
    "random_seed": 0,
    "compute_convergence_checks": False,
}
RNG = np.random.default_rng(0)
TIME = pd.date_range("2024", periods=126, freq="min")
U = pd.DataFrame(RNG.normal(size=(126, 3)), TIME, ["steam", "feed", "air"])
DELAYS = [4, 0, 2]
SHIFTED = pd.concat([U[name].shift(lag) for name, lag in zip(U, DELAYS, strict=True)], axis=1)
DRIVE = SHIFTED.fillna(0).to_numpy() @ [1, -0.5, 2]
Y = pd.Series(run(control.tf(1, [1, -0.7], 1), DRIVE) + RNG.normal(3, 0.2, 126), TIME)[:120]


def at_the_start(model):
    """The point at which the samplers begin, as a posterior of one draw."""
    parameters = Parameters(model)
    return parameters.result(parameters.start[None, None])


def log_density(model):
    point = model.initial_point()
    return model.compile_logp(mode="FAST_COMPILE")(point)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("feedthrough", [True, False])
def test_a_delay_is_a_shift_by_hand_which_the_plant_includes(form, feedthrough):
    options = {"order": 1, "form": form, "feedthrough": feedthrough}
    model = models.linear_system(Y, U, delay={"steam": 4, "air": 2}, **options)
    by_hand = models.linear_system(Y[4:], SHIFTED[4:], **options)
    ours, theirs = (model, at_the_start(model)), (by_hand, at_the_start(by_hand))
    xr.testing.assert_allclose(bs.residuals(*ours), bs.residuals(*theirs))
    ahead = bs.forecast(*ours, u=U[120:], random_seed=1)
    xr.testing.assert_allclose(ahead, bs.forecast(*theirs, u=SHIFTED[120:], random_seed=1))

    draw = ours[1].posterior.dataset.isel(chain=0, draw=0)
    assert draw["D"].any() == feedthrough
    plain = control.ss(*(draw[name].values for name in "ABCD"), 1)
    omega = np.array([0.1, 0.7, 2.0])
    lag = np.exp(-1j * np.outer(DELAYS, omega))
    [delayed] = np.ravel(np.array(bs.control.to_control(*ours), object))
    assert_allclose(delayed(np.exp(1j * omega)), plain(np.exp(1j * omega)) * lag)


@pytest.mark.parametrize("form", FORMS)
def test_each_experiment_is_shifted_within_itself(form):
    parts = {"first": slice(0, 50), "second": slice(55, 120)}
    y, u = ({name: x[rows] for name, rows in parts.items()} for x in (Y, U))
    options = {"order": 1, "form": form, "feedthrough": False}
    model = models.linear_system(y, u, delay=np.array(DELAYS), **options)
    by_hand = models.linear_system({k: x[4:] for k, x in y.items()}, [SHIFTED] * 2, **options)
    assert_allclose(log_density(model), log_density(by_hand))

    def forecast(model, inputs):
        later = {"first": inputs[50:56], "second": inputs[120:]}
        return bs.forecast(model, at_the_start(model), 6, u=later, random_seed=1)

    xr.testing.assert_allclose(forecast(model, U), forecast(by_hand, SHIFTED))
    response = bs.control.impulse_response(model, at_the_start(model), 8)
    [values] = response.data_vars.values() if isinstance(response, xr.Dataset) else [response]
    assert_array_equal((values != 0).argmax("time").squeeze(), np.add(DELAYS, 1))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("copy", [clone_model, freeze_dims_and_data])
def test_a_copy_of_the_model_keeps_its_meaning(form, copy):
    model = models.linear_system(Y, U, 1, form, delay=DELAYS, feedthrough=False)
    other, idata = copy(model), at_the_start(model)
    assert_allclose(log_density(other), log_density(model))
    xr.testing.assert_allclose(bs.control.poles(other, idata), bs.control.poles(model, idata))
    text = bs.describe(other)
    assert "delay of each input, in samples: 4, 0, 2" in text and "D = 0" in text


def test_the_draws_of_another_delay_are_refused():
    model, other = (models.linear_system(Y, U, 1, delay=delay) for delay in (0, 2))
    with pytest.raises(ValueError, match=r"the delay is 0 there and \[2, 2, 2\] here"):
        bs.control.poles(other, at_the_start(model))


@pytest.mark.parametrize(("name", "order", "delay"), [("closed", 3, 0), ("deadtime", 1, 12)])
def test_the_gibbs_step_finds_the_true_margin(name, order, delay):
    y, u, plant, controller = logged(name, 3)
    model = models.linear_system(y, u, order, delay=delay, feedthrough=False)
    assert GibbsStep.claims(model, model["coefficients"])
    idata = bs.sample(model, draws=200, tune=20, gibbs={"sweeps": 30}, **FEW)
    assert not idata.posterior["D"].any()
    margin = bs.control.margins(model, idata, controller)["phase_margin"]
    truth = float(bs.control.loop_margins(plant * controller)["phase_margin"])
    assert abs(margin.mean() - truth) < 3.5 * margin.std() < 25


def test_em_reaches_a_maximum_at_which_d_is_zero():
    model = models.linear_system(Y, U, 1, delay=DELAYS, feedthrough=False)
    free = models.linear_system(Y, U, 1, delay=DELAYS)
    strict, loose = (bs.empirical_bayes(x, "em", progressbar=False) for x in (model, free))
    assert strict.attrs["status"] == "converged" and not strict.posterior["D"].any()
    # Twice the gain from freeing D is chi-square on 3 degrees of freedom.
    assert 0 < 2 * (loose.attrs["log_likelihood"] - strict.attrs["log_likelihood"]) < 16


@pytest.mark.slow
def test_gibbs_agrees_with_nuts():
    import arviz as az

    prior = bs.MNIW([[0.6, 1.0], [1.0, 0.0]], [[12, 6], [6, 12]], [[3.0, 1.5], [1.5, 3.0]], 12)
    y, u = Y[:25] - 3, U["air"][:25]
    options = {"prior": prior, "offset": False, "stable": True, "delay": 2, "feedthrough": False}
    with models.linear_system(y, u, 1, **options):
        fits = [
            bs.sample(draws=3000, step=step(), **FEW).posterior for step in (GibbsStep, pm.NUTS)
        ]
    for name in ("A", "B", "C", "noise_cov"):
        error = np.hypot(*(az.mcse(fit, var_names=name)[name] for fit in fits))
        assert (abs((fits[0][name] - fits[1][name]).mean(("chain", "draw"))) < 4.5 * error).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": -1}, "delay, in samples, must be a whole number"),
        ({"delay": 1.5}, "delay, in samples, must be a whole number"),
        ({"delay": [1, 2, None]}, "delay, in samples, must be a whole number"),
        ({"delay": [1, 2]}, r"delay has 2 value\(s\), but there are 3"),
        ({"delay": {"stem": 1}}, r"delay names \['stem'\], but the inputs are \['steam'"),
        ({"delay": 120}, "leaves nothing of a record of 120 rows"),
        ({"delay": 118}, "2 rows after a delay of 118"),
        ({"delay": 1, "u": None}, "delay needs an input"),
        ({"feedthrough": "no"}, "feedthrough must be True or False"),
        ({"feedthrough": False, "prior": bs.MNIW(1, 1, 1, 5)}, "prior's M must be 0"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.linear_system(**{"y": Y, "u": U, "order": 1} | options)


def test_a_direct_term_under_feedback_draws_a_warning_at_the_users_line():
    y, u, *_ = logged("closed", 1)
    with pytest.warns(UserWarning, match="shows feedback.*feedthrough=False") as caught:
        models.linear_system(y, u, 1)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="shows feedback.*delay=1"):
        models.arx(y, u, 2, 2, delay=0)
    models.linear_system(y, u, 1, delay=1)
    models.arx(y, u, 2, 2)


@pytest.mark.parametrize(
    "build",
    [
        lambda y, u: models.linear_system(y, u, 1),
        lambda y, u: models.linear_system(y, u, 1, "innovation", delay=2, feedthrough=False),
        lambda y, u: models.linear_system([y[:200], y[230:]], [u[:200], u[230:]], 1, delay=1),
        lambda y, u: models.arx(y, u, 1, 1),
    ],
)
def test_a_held_set_point_never_yields_a_margin_without_a_word(build):
    y, u, _, controller = logged("routine", 1)
    with pytest.warns(UserWarning, match="controller's inverse"):
        model = build(y, u)
    with pytest.warns(UserWarning, match="controller's inverse") as caught:
        bs.control.margins(model, at_the_start(model), controller)
    assert caught[0].filename == __file__
