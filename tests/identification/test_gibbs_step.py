"""GibbsStep inside pm.sample: when it is chosen, and that it then finds the right posterior."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_array_equal
from pymc.sampling.mcmc import assign_step_methods

from bayes_ssm.identification.conjugacy import conjugate_system
from bayes_ssm.identification.gibbs import GibbsStep
from bayes_ssm.identification.inverse_wishart import InverseWishart
from bayes_ssm.identification.mniw import MNIW
from bayes_ssm.likelihoods.gaussian.distribution import LinearGaussian
from bayes_ssm.system.statespace import StateSpace
from bayes_ssm.workflow.sampling import sample

# A prior firm enough to pin the state's basis, so that single entries can be compared.
PRIOR = MNIW([[0.6, 1.0], [1.0, 0.0]], 12.0, [[3.0, 1.5], [1.5, 3.0]], 12)
RNG = np.random.default_rng(0)
U = RNG.normal(size=25)
Y = np.convolve(U, [0, 1, 0.6, 0.36])[:25] + 0.7 * RNG.normal(size=25)
Y[[3, 10, 11]] = np.nan
QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1, "chains": 2}


def observe(Gamma, Pi, **changes):
    parts = {
        "A": Gamma[:1, :1],
        "B": Gamma[:1, 1:],
        "C": Gamma[1:, :1],
        "D": Gamma[1:, 1:],
        "Q": Pi[:1, :1],
        "S": Pi[:1, 1:],
        "R": Pi[1:, 1:],
        "initial_mean": np.zeros(1),
        "initial_cov": np.eye(1),
    }
    LinearGaussian("y", StateSpace(**parts | changes), inputs=U, observed=Y)


def small_model(changes=lambda Gamma, Pi: {}):
    with pm.Model() as model:
        pair = PRIOR.declare()
        observe(*pair, **changes(*pair))
    return model


def assigned(model):
    return {
        value.name: method
        for method, values in assign_step_methods(model)[1].items()
        for value in values
    }


def assert_same_posterior(first, second):
    for name in first.data_vars:
        for power in (1, 2):
            pair = [each[[name]] ** power for each in (first, second)]
            error = np.hypot(*(az.mcse(each)[name] for each in pair))
            difference = (pair[0].mean(("chain", "draw")) - pair[1].mean(("chain", "draw")))[name]
            assert (abs(difference) < 4.5 * error).all(), (name, power)


@pytest.mark.slow
def test_gibbs_agrees_with_nuts_under_a_potential_other_data_and_a_hyperprior():
    with pm.Model() as model:
        spread = pm.LogNormal("spread", 0, 0.3)
        Pi = InverseWishart("noise_cov", nu=12, scale=spread * PRIOR.Lambda)
        Gamma = pm.MatrixNormal("coefficients", mu=PRIOR.M, rowcov=Pi, colcov=np.eye(2) / 12)
        observe(Gamma, Pi)
        pm.Potential("slow_pole", -0.5 * ((Gamma[0, 0] - 0.8) / 0.1) ** 2)
        pm.Normal("feedthrough", Gamma[1, 1], 0.1, observed=0.4)
        gibbs = pm.sample(1500, tune=200, gibbs={"sweeps": 4}, random_seed=1, **QUIET)
        nuts = pm.sample(1000, tune=300, step=pm.NUTS(), random_seed=2, **QUIET)
    assert assigned(model)["coefficients"] is GibbsStep
    assert 0.1 < gibbs.sample_stats["acceptance_rate"].mean() < 0.9
    assert_same_posterior(gibbs.posterior.dataset, nuts.posterior.dataset)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"sweeps": 1}, {"moves": False}])
def test_gibbs_agrees_with_nuts(options):
    with small_model():
        gibbs = pm.sample(4000, gibbs=options, random_seed=1, **QUIET)
        nuts = pm.sample(4000, step=pm.NUTS(), random_seed=2, **QUIET)
    assert_same_posterior(gibbs.posterior.dataset, nuts.posterior.dataset)


def test_a_seed_repeats_on_one_core_or_two_and_under_spawn():
    model = small_model()
    with model:
        pm.Potential("bound", pt.switch(model["coefficients"][0, 0] < 0.65, 0.0, -np.inf))

    def draws(**options):
        idata = pm.sample(20, tune=2, model=model, **QUIET | {"random_seed": 3} | options)
        assert 0 < idata.sample_stats["acceptance_rate"].mean() < 1
        return idata.posterior["coefficients"].to_numpy()

    first = draws()
    assert (first[..., 0, 0] < 0.65).all()
    assert (first[0] != first[1]).all()
    assert (first != draws(random_seed=4)).all()
    assert_array_equal(first, draws(cores=2, mp_ctx="spawn"))


def test_a_conjugate_model_is_recognised_outside_its_context():
    assert set(assigned(small_model()).values()) == {GibbsStep}


NOT_CONJUGATE = {
    "squashed": (lambda G, P: {"A": pt.tanh(G[:1, :1])}, "A is not its block"),
    "clipped": (lambda G, P: {"B": pt.clip(G[:1, 1:], -1e4, 1e4)}, "B is not its block"),
    "no feedthrough": (lambda G, P: {"D": None}, "D is not its block"),
    "uncorrelated": (lambda G, P: {"S": None}, "S is not its block"),
    "fixed offset": (lambda G, P: {"output_offset": [0.1]}, "output_offset is not"),
    "scaled": (lambda G, P: {"R": P[1:, 1:] * pm.LogNormal("z")}, "alone"),
    "tied start": (lambda G, P: {"initial_cov": P[:1, :1]}, "must not depend on the system"),
    "stationary": (
        lambda G, P: {"initial_mean": None, "initial_cov": None, "diffuse": [False]},
        "first state",
    ),
    "diffuse": (
        lambda G, P: {"initial_mean": None, "initial_cov": None, "diffuse": [True]},
        "first state",
    ),
}


@pytest.mark.parametrize(("changes", "message"), NOT_CONJUGATE.values(), ids=NOT_CONJUGATE)
def test_a_model_that_is_not_conjugate_goes_to_nuts_or_is_refused(changes, message):
    model = small_model(changes)
    assert set(assigned(model).values()) == {pm.NUTS}
    with pytest.raises(ValueError, match=message):
        GibbsStep(model=model)


def test_coefficients_that_ignore_the_noise_covariance_are_no_mniw_pair():
    with pm.Model() as model:
        Pi = InverseWishart("noise_cov", nu=12, scale=PRIOR.Lambda)
        observe(pm.MatrixNormal("coefficients", mu=PRIOR.M, rowcov=np.eye(2), colcov=np.eye(2)), Pi)
    assert set(assigned(model).values()) == {pm.NUTS}
    with pytest.raises(ValueError, match="row covariance"):
        conjugate_system(model)


def test_a_step_made_outside_a_model_waits_for_one():
    step, model = cloudpickle.loads(cloudpickle.dumps(GibbsStep(sweeps=3))), small_model()
    with pytest.raises(TypeError, match=r"Give it to bs\.sample"):
        pm.sample(model=model, step=step, **QUIET)
    for given in (step, [step]):
        idata = sample(model, step=given, draws=5, tune=5, **QUIET)
        assert (idata.sample_stats["sweeps"] == 3).all()


def test_bad_options_are_named():
    with small_model() as model:
        with pytest.raises(ValueError, match="sweeps must be"):
            GibbsStep(sweeps=0)
        with pytest.raises(TypeError, match="moves must be"):
            GibbsStep(moves="no")
        with pytest.raises(ValueError, match="draws together"):
            GibbsStep([model["coefficients"]])
