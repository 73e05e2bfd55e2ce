"""What `sample` checks in a free system, when it runs again, and that its defaults pass."""

import logging

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.workflow import sampling
from bayes_ssm.workflow.convergence import diagnose
from tests.logged_records import logged

RNG = np.random.default_rng(0)
U = RNG.normal(size=2000)
Y = signal.lfilter([0, 0.5], [1, -0.5], U) + 0.2 * RNG.normal(size=2000)


def drawn(model, systems):
    """A result with one chain about each system (A, B, C), and a little independent scatter."""
    rng, chains = np.random.default_rng(1), []
    for A, B, C in systems:
        coefficients = np.tile(np.block([[A, B], [C, np.zeros((1, 1))]]), (400, 1, 1))
        coefficients[:, -1, -1] += 0.01 * rng.normal(size=400)
        chains.append(coefficients)
    noise = np.diag([1e-12, 1e-12, 1]) * rng.lognormal(0, 0.1, (len(systems), 400, 1, 1))
    posterior = {
        "coefficients": (("chain", "draw", "response", "regressor"), np.array(chains)),
        "noise_cov": (("chain", "draw", "response", "response_aux"), noise),
    }
    return diagnose(model, xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)})).status


def plant(numerator, denominator):
    return signal.tf2ss(numerator, denominator)[:3]


@pytest.fixture(scope="module")
def second_order():
    return models.linear_system(Y, U, order=2, offset=False)


def test_chains_that_agree_pass(second_order):
    assert drawn(second_order, [plant([1, -0.5], [1, -0.9, 0.2])] * 2) == "converged"


def test_chains_that_differ_in_phase_alone_fail(second_order):
    """A zero and its mirror image give the same gain."""
    systems = [plant(numerator, [1, -0.9, 0.2]) for numerator in ([1, -0.5], [0.5, -1])]
    assert "R-hat of phase" in drawn(second_order, systems)


@pytest.mark.parametrize(("angle", "radius", "size"), [(0.004, 0.999, 1e-6), (1.73, 0.9999, 1e-5)])
def test_chains_that_differ_only_at_a_slow_or_narrow_resonance_fail(
    second_order, angle, radius, size
):
    denominator = [1, -2 * radius * np.cos(angle), radius**2]
    systems = [plant([size * factor], denominator) for factor in (1, 2)]
    assert "R-hat" in drawn(second_order, systems)


def test_a_chain_that_never_moves_has_not_converged():
    model = models.local_level(Y[:50])
    still = {name: (("chain", "draw"), np.ones((2, 500))) for name in ("sigma_obs", "sigma_level")}
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset(still)})
    assert diagnose(model, idata).status == "chain(s) [0, 1] never moved"


def test_a_near_miss_runs_once_more_unless_the_length_was_given(monkeypatch, caplog):
    model, lengths, run = models.linear_system(Y[:60], U[:60], order=1), [], sampling._run

    def shortened(model, in_pymc, options):
        lengths.append(options.get("draws", 50))
        return run(model, in_pymc, options | {"draws": lengths[-1], "tune": 20})

    monkeypatch.setattr(sampling, "_run", shortened)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with caplog.at_level(logging.INFO, "bayes_ssm"):
        idata = bs.sample(model, **options)
    assert lengths == [50, 200]
    assert "Sampling again, 4 times as long" in caplog.text
    assert idata.attrs["thinned"] == 4
    assert idata.attrs["status"] == diagnose(model, idata).status
    for group in ("posterior", "sample_stats"):
        assert idata[group]["draw"].values.tolist() == list(range(50))
    assert bs.control.poles(model, idata).sizes["draw"] == 50

    assert "thinned" not in bs.sample(model, draws=50, **options).attrs
    assert lengths == [50, 200, 50]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "order"), [("clean", 2), ("integrator", 2), ("resonant", 3)])
def test_the_defaults_converge_and_hold_the_true_margin(name, order):
    y, u, true_plant, controller = logged(name, 11)
    model = models.linear_system(y, u, order=order)
    idata = bs.sample(model, random_seed=1, quiet=True)
    assert idata.attrs["status"] == "converged"
    margin = bs.control.margins(model, idata, controller)["phase_margin"]
    truth = float(bs.control.loop_margins(true_plant * controller)["phase_margin"])
    assert abs(margin.mean() - truth) < 4 * margin.std() < 10


def test_an_integrator_is_not_taken_for_a_drifting_noise():
    """Sweeps alone stay near -3 for the log noise spectrum at a low frequency; the truth is -6.

    A separate sampler, of random walks, gives the posterior a mean of -5.17 ± 0.016.
    """
    model = models.linear_system(*logged("integrator", 1)[:2], order=2)
    idata = bs.sample(model, draws=150, tune=60, chains=1, random_seed=1, quiet=True).posterior
    seen = idata["C"].values @ np.linalg.inv(np.exp(0.05j) * np.eye(2) - idata["A"].values)
    weights = np.concatenate([seen, np.ones_like(seen[..., :1])], axis=-1)
    level = np.log((weights @ idata["noise_cov"].values @ weights.conj().mT).real[..., 0, 0])
    assert abs(level.mean() + 5.17) < 4 * np.hypot(az.mcse(level), 0.016)
    assert az.ess(level) > 30


def test_a_chain_started_in_a_minor_mode_finds_the_main_one(record):
    """The hair dryer's fourth pole is fast. A slow drift in its place has little mass."""
    data = record("hair_dryer")
    model = models.linear_system(data["y"], data["u"], order=4)
    third = models.linear_system(data["y"], data["u"], order=3)
    fit = bs.sample(third, draws=4, tune=20, chains=1, random_seed=1, quiet=True).posterior
    coefficients, noise = (fit[name].values[0, -1] for name in ("coefficients", "noise_cov"))
    coefficients, noise = (np.insert(np.insert(x, 3, 0, 0), 3, 0, 1) for x in (coefficients, noise))
    coefficients[3, 3], coefficients[4, 3], noise[3, 3] = 0.995, 0.02, 0.01
    start = {"coefficients": coefficients, "noise_cov": noise}

    def slowest_pole(**gibbs):
        options = {"draws": 20, "tune": 100, "chains": 1, "random_seed": 1, "quiet": True}
        A = bs.sample(model, initvals=start, gibbs=gibbs, **options).posterior["A"].values
        return np.median(abs(np.linalg.eigvals(A)).max(axis=-1))

    assert slowest_pole(moves=False, disperse=False, sweeps=4) > 0.9
    assert slowest_pole(disperse=False) < 0.85
