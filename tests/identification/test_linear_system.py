"""models.linear_system from raw records to posteriors."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tsa.arima.model import ARIMA

from bayes_ssm import control
from bayes_ssm.identification.mniw import MNIW
from bayes_ssm.identification.square_root_em import estimate_full_system
from bayes_ssm.models import benchmark_plant
from bayes_ssm.models.linear_system import linear_system
from bayes_ssm.system.statespace import StateSpace

NUMERATOR, DENOMINATOR = [0, 0.5, 0.3], [1, -1.2, 0.6]
RNG = np.random.default_rng(0)
U = RNG.normal(size=150)
Y = signal.lfilter(NUMERATOR, DENOMINATOR, U) + 0.2 * RNG.normal(size=150)
OMEGA = np.array([0.05, 0.3, 0.7, 1.2])


def sample(model, draws=200, sweeps=10, **options):
    options = {"tune": 30, "chains": 2, "gibbs": {"sweeps": sweeps}} | options
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(draws, model=model, cores=1, random_seed=1, **quiet, **options)


def magnitude(model, idata, omega=OMEGA):
    return control.frequency_response(model, idata, omega)["magnitude"]


def assert_covers(draws, truth):
    mean, sd = draws.mean(("chain", "draw")), draws.std(("chain", "draw"))
    assert (abs(mean - truth) < 4 * sd).all()
    assert (sd < 0.2 * abs(truth)).all()


def test_a_raw_labelled_record_with_gaps():
    index = pd.date_range("2020-01-01", periods=150, freq="s")
    y, u = pd.Series(300 + 20 * Y, index, name="kelvin"), pd.Series(5 + U, index, name="volts")
    y.iloc[[0, 40, 41, 42, 90, 149]] = np.nan
    model = linear_system(y, u, order=2)
    idata = sample(model)
    posterior = idata.posterior
    assert posterior["D"].sel(output="kelvin", input="volts").dims == ("chain", "draw")
    assert_covers(magnitude(model, idata), 20 * abs(signal.freqz(NUMERATOR, DENOMINATOR, OMEGA)[1]))
    A, B, C, D, c, d = (posterior[x].values for x in [*"ABCD", "state_offset", "output_offset"])
    rest = C @ np.linalg.solve(np.eye(2) - A, 5 * B + c[..., None]) + 5 * D + d[..., None]
    assert abs(rest.mean() - 300) < 4 * rest.std() < 4
    assert y.isna().sum() == 6


def test_a_copy_of_the_model_starts_near_the_truth_and_has_a_log_likelihood():
    model = linear_system(Y, U, order=2).copy()
    poles = np.linalg.eigvals(model.initial_point()["coefficients"][:2, :2])
    assert_allclose(np.poly(poles), DENOMINATOR, atol=0.05)
    with model:
        idata = sample(model, draws=20)
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    expected = -150 / 2 * np.log(2 * np.pi * np.e * 0.2**2)
    assert abs(idata.log_likelihood["y"].mean() - expected) < 4 * np.sqrt(150 / 2)


def test_units_change_nothing_else():
    def response(y_unit, u_unit):
        model = linear_system((Y + 3) * y_unit, (U - 2) * u_unit, order=2)
        return (
            magnitude(model, sample(model, draws=10, gibbs={"sweeps": 10, "moves": False}))
            * u_unit
            / y_unit
        )

    reference = response(1, 1)
    assert_allclose(response(1e9, 1e-9), reference, rtol=1e-6)
    assert_allclose(response(1e-9, 1e9), reference, rtol=1e-6)


def test_the_moves_mix_in_any_units():
    found = []
    for y_unit, u_unit in ((1, 1), (1e9, 1e-9), (1e-9, 1e9)):
        model = linear_system((Y + 1e4) * y_unit, (U - 1e4) * u_unit, order=2)
        draws = magnitude(model, sample(model, draws=150, sweeps=1)) * u_unit / y_unit
        found.append(draws.to_dataset(name="gain"))
        assert az.ess(found[-1])["gain"].min() > 100
    for other in found[1:]:
        difference = (other - found[0]).mean(("chain", "draw"))
        assert (abs(difference) < 4 * np.hypot(az.mcse(other), az.mcse(found[0])))["gain"].all()


def test_stable_rules_out_the_unstable_draws_of_a_random_walk():
    walk = np.random.default_rng(3).normal(0.3, size=60).cumsum()
    free, bound = (sample(linear_system(walk, order=1, stable=each)) for each in (False, True))
    pole, bound_pole = (each.posterior["A"].squeeze(drop=True) for each in (free, bound))
    assert (pole >= 1).mean() > 0.05
    assert (abs(bound_pole) < 1).all()
    assert 0.2 < bound.sample_stats["acceptance_rate"].mean() < 0.95
    kept = pole.values[pole < 1]
    error = np.hypot(az.mcse(bound_pole.values), kept.std() / np.sqrt(az.ess(pole.values) / 2))
    assert abs(bound_pole.mean() - kept.mean()) < 4 * error


@pytest.mark.parametrize("offset", [False, True])
def test_the_papers_improper_prior(offset):
    y, u = benchmark_plant.simulate_record(random_seed=1)
    prior = MNIW(np.zeros((7, 7)), np.eye(7), np.eye(7), ell=1)
    idata = sample(linear_system(y, u, order=6, prior=prior, offset=offset), draws=50)
    # Λ = I outweighs the true R of 1e-4.
    assert 0.01 < idata.posterior["noise_cov"][..., 6, 6].mean() < 0.05


def test_em_reaches_the_likelihood_of_the_equivalent_arma_model():
    y = signal.lfilter([1, 0.4], [1, -0.7], np.random.default_rng(4).normal(size=400))
    values, status = estimate_full_system(linear_system(y, order=1, offset=False))
    (A,), (C,) = values["coefficients"]
    (Q, S), (_, R) = values["noise_cov"]
    fitted = StateSpace(A, C, Q, R, S=S, initial_mean=[0.0], initial_cov=[[4.0]])
    arma = ARIMA(y, order=(1, 0, 1), trend="n").fit()
    assert status == "converged"
    assert_allclose(A, arma.arparams[0], atol=0.01)
    # The two differ only in the first observation's variance, so compare given the first few.
    ours = fitted.log_likelihood(y) - fitted.log_likelihood(y[:10])
    assert_allclose(ours, arma.llf_obs[10:].sum(), atol=0.1)


def test_em_leaves_other_models_alone():
    with linear_system(Y, U, order=1) as model:
        pm.Normal("other")
    assert estimate_full_system(model) is None


@pytest.mark.parametrize("u", [np.sin(0.3 * np.arange(150)), np.full(150, 0.1), np.c_[U, 2 * U]])
def test_a_poor_input_warns_and_still_gives_a_model(u):
    with pytest.warns(UserWarning, match="excites too little"):
        model = linear_system(Y, u, order=2)
    assert all(np.isfinite(value).all() for value in model.initial_point().values())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"order": 0}, "order must be"),
        ({"order": 1.5}, "order must be"),
        ({"order": 80}, "needs at least 162"),
        ({"form": "modal"}, "form must be"),
        ({"y": np.ones(150)}, "y must vary"),
        ({"u": U[1:]}, "u "),
        ({"dt": 0}, "dt must be"),
        ({"prior": MNIW(0, np.eye(9), 1, 5)}, r"V has shape \(9, 9\)"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        linear_system(**{"y": Y, "u": U, "order": 2} | changes)


def test_hair_dryer_with_default_settings(record):
    data = record("hair_dryer")
    model = linear_system(data["y"], data["u"], order=4)
    idata = sample(model, draws=1000, tune=None, gibbs={})
    margin = control.margins(model, idata, ([1, -0.85], [1, -1]))["phase_margin"].values
    assert abs(margin.mean() - 67.3) < 1
    assert 0.5 < margin.std() < 0.75
    assert az.rhat(margin) <= 1.01
    assert az.ess(margin) >= 400


def test_gas_furnace_has_the_gain_of_box_and_jenkins(record):
    data = record("gas_furnace")
    model = linear_system(data["co2"], data["gas_rate"], order=5)
    gain = control.dc_gain(model, sample(model, sweeps=20))["dc_gain"]
    low, high = gain.quantile([0.005, 0.995])
    assert -5 < low < -(0.53 + 0.37 + 0.51) / (1 - 0.57) < high < -2


def test_glass_furnace_predicts_as_well_as_a_regression_on_its_past(record):
    data = record("glass_furnace")
    y, u = data.filter(like="y"), data.filter(like="u")
    posterior = sample(linear_system(y, u, order=6), draws=20, sweeps=4).posterior
    assert posterior["D"].shape == (2, 20, 6, 3)
    draw = posterior.isel(chain=0, draw=-1)
    noise = draw["noise_cov"].values
    system = StateSpace(
        **{name: draw[name].values for name in [*"ABCD", "state_offset", "output_offset"]},
        **{"Q": noise[:6, :6], "S": noise[:6, 6:], "R": noise[6:, 6:]},
        initial_mean=np.zeros(6),
        initial_cov=4 * np.eye(6),
    )
    past = np.c_[y[:-1], u[:-1], u[1:], np.ones(len(y) - 1)]
    errors = y[1:].values - past @ np.linalg.lstsq(past, y[1:])[0]
    regression = -len(y) / 2 * np.linalg.slogdet(2 * np.pi * np.e * np.cov(errors.T))[1]
    assert system.log_likelihood(y, u) > regression
