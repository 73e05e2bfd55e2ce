"""The zoo model: its estimates, the order of its states, and its reports."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from fits import fixed, only

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.likelihoods.markov.estimators import BaumWelch
from bayes_ssm.workflow.convergence import add_remarks

_rng = np.random.default_rng(0)
STATES = np.cumsum(_rng.random(300) < 0.08) % 2
RECORDS = {
    "gaussian": _rng.normal(3.0 * STATES, 1 + STATES / 2),
    "poisson": _rng.poisson(2 + 5 * STATES).astype(float),
    "categorical": _rng.binomial(2, 0.2 + 0.6 * STATES).astype(float),
}
for _y in RECORDS.values():
    _y[[5, 40, 41]] = np.nan
STICKY = [[0.9, 0.1], [0.1, 0.9]]


@pytest.fixture(autouse=True)
def _no_compiler(request):
    mode = "NUMBA" if request.node.get_closest_marker("slow") else "FAST_COMPILE"
    with pytensor.config.change_flags(mode=mode):
        yield


@pytest.fixture
def earthquakes(record):
    return record("earthquakes", index_col="year")["count"]


@pytest.mark.parametrize("method", ["em", "likelihood"])
def test_earthquakes_meet_zucchini_and_macdonald(earthquakes, method):
    fit = bs.empirical_bayes(models.hmm(earthquakes, 3, "poisson"), method, starts=2)
    assert (fit.attrs["status"], fit.attrs["empty_states"]) == ("converged", "")
    assert fit.attrs["log_likelihood"] == pytest.approx(-329.4603, abs=1e-4)
    np.testing.assert_allclose(only(fit.posterior.rate), [13.146, 19.721, 29.714], atol=1e-3)


@pytest.mark.parametrize(
    ("emission", "priors"),
    [
        ("gaussian", {}),
        ("categorical", {}),
        ("gaussian", {"mu": 0.0}),
        ("poisson", {"initial": [1, 0]}),
        ("poisson", {"transition": STICKY, "initial": pm.Dirichlet.dist([1, 1])}),
    ],
)
def test_baum_welch_climbs_to_the_maximum(emission, priors):
    model = models.hmm(RECORDS[emission], 2, emission, priors=priors)
    parameters = Parameters(model)
    em, totals = BaumWelch(parameters), []
    values = em.values(parameters.start)
    assert em.closed
    for _ in range(20):
        total, values = em.step(values)
        totals.append(total)
    assert np.diff(totals).min() > -1e-10
    found, direct = (bs.empirical_bayes(model, x, starts=1) for x in ("em", "likelihood"))
    assert found.attrs["status"] == "converged"
    assert found.attrs["log_likelihood"] == pytest.approx(direct.attrs["log_likelihood"], abs=1e-5)


def test_em_with_tied_parameters():
    with pm.Model() as model:
        stay, mu = pm.Beta("stay", 5, 1), pm.Normal("mu", [0, 2], 3)
        transition = [[stay, 1 - stay], [1 - stay, stay]]
        sigma = pm.HalfNormal("sigma", 2)
        bs.HiddenMarkov("y", transition, mu=mu, sigma=sigma, observed=RECORDS["gaussian"])
    found, direct = (bs.empirical_bayes(model, x, starts=1) for x in ("em", "likelihood"))
    assert found.attrs["status"] == "converged"
    assert found.attrs["log_likelihood"] == pytest.approx(direct.attrs["log_likelihood"], abs=1e-5)
    assert "y[t] ~ Normal(mu[s[t]], sigma[s[t]])" in bs.describe(model)


def test_a_collapse_is_reported():
    y = np.r_[np.zeros(30), RECORDS["gaussian"][:30] + 9]
    assert "collapsed" in bs.empirical_bayes(models.hmm(y, 2), "em", starts=2).attrs["status"]


def test_units_change_nothing():
    y = RECORDS["gaussian"]
    plain, scaled = (bs.empirical_bayes(models.hmm(x, 2), starts=1) for x in (y, 1e-6 * (y + 50)))
    np.testing.assert_allclose(1e6 * scaled.posterior.mu - 50, plain.posterior.mu, atol=1e-5)
    np.testing.assert_allclose(scaled.posterior.transition, plain.posterior.transition, atol=1e-5)


@pytest.mark.parametrize(
    ("emission", "priors", "key"),
    [
        ("gaussian", {}, "mu"),
        ("gaussian", {"mu": pm.Uniform.dist(20, 30)}, "mu"),
        ("gaussian", {"mu": pm.TruncatedNormal.dist(0, 5, upper=9)}, "mu"),
        ("gaussian", {"mu": 0}, "sigma"),
        ("poisson", {"rate": pm.Gamma.dist(2, 0.1, shape=3)}, "rate"),
        ("poisson", {"transition": pm.Dirichlet.dist(1 + 9 * np.eye(3))}, "rate"),
        ("categorical", {}, "probability"),
        ("gaussian", {"mu": pm.Normal.dist([3, 1, 0])}, None),
        ("gaussian", {"sigma": [1, 1, 2]}, None),
        ("poisson", {"transition": pm.Dirichlet.dist([1, 1, 2])}, None),
    ],
)
def test_states_are_ordered_unless_the_priors_number_them(emission, priors, key):
    model = models.hmm(RECORDS[emission], 3, emission, priors=priors)
    assert ("numbered by increasing" in bs.describe(model)) == (key is not None)
    parameters, rng = Parameters(model), np.random.default_rng(0)
    function = parameters.function([model[key or "transition"], model.logp()])
    for _ in range(10):
        value, logp = function(parameters.start + rng.normal(size=len(parameters.start)))
        assert np.isfinite(logp)
        assert key is None or (np.diff(value @ [0, 1, 2] if value.ndim == 2 else value) > 0).all()


def test_sorting_the_states_keeps_the_likelihood():
    y, rng = RECORDS["categorical"], np.random.default_rng(1)
    model = models.hmm(y, 3, "categorical")
    parameters = Parameters(model)
    outputs = [model["transition_unordered"], model["probability_unordered"], model.observedlogp]
    for _ in range(3):
        transition, p, logp = parameters.function(outputs)(rng.normal(size=12))
        rv = bs.HiddenMarkov.dist(transition, probability=p, steps=len(y))
        assert logp == pytest.approx(pm.logp(rv, y).eval())


# PyMC's own NUTS lets the energy of a divergent step overflow.
@pytest.mark.filterwarnings("ignore:overflow encountered in dot:RuntimeWarning")
def test_an_empty_state_is_reported(caplog):
    model = models.hmm(RECORDS["poisson"], 3, "poisson", priors={"rate": [2, 7, 500]})
    for method in ("map", "em"):
        assert "in state 2," in bs.empirical_bayes(model, method, starts=1).attrs["empty_states"]
    options = {"draws": 5, "tune": 5, "chains": 1, "nuts_sampler": "pymc", "progressbar": False}
    idata = bs.sample(model, random_seed=0, **options)
    assert "state 2 in 100% of the draws" in idata.attrs["empty_states"]
    assert caplog.text.count("Empty states") == 3
    fit = fixed(3, transition=STICKY, rate=[2, 7])
    add_remarks(models.hmm(RECORDS["poisson"], 2, "poisson"), fit)
    assert fit.attrs["empty_states"] == ""


def test_one_state_is_an_independent_sample():
    y = RECORDS["gaussian"]
    fit = only(bs.empirical_bayes(models.hmm(y, 1), "em", starts=1).posterior)
    np.testing.assert_allclose([fit.mu[0], fit.sigma[0]], [np.nanmean(y), np.nanstd(y)])


def test_labels_become_categories():
    y = pd.Series(["wet", "dry", None, "dry", "wet"], range(2000, 2005))
    model = models.hmm(y, 2, "categorical")
    assert model.coords["category"] == ("dry", "wet")
    assert model.coords["time"][0] == 2000
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data, [1, 0, np.nan, 0, 1])


def test_the_plot_shows_probabilities():
    model, fit = models.hmm(RECORDS["poisson"], 2, "poisson"), fixed(transition=STICKY, rate=[2, 7])
    axes = bs.plot_states(model, fit)
    expected = only(bs.smooth_states(model, fit)).state_mean.T
    np.testing.assert_allclose([axis.lines[0].get_ydata() for axis in axes], expected)
    for plot in (bs.plot_components, bs.plot_residuals):
        plot(model, fit)
    bs.plot_forecast(model, fit, 5, random_seed=0)
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "priors", "message"),
    [
        (([1, 2, 3], 0), None, "n_states"),
        (([1, 2, 3], 2, "normal"), None, "emission must be one of"),
        (([1, 2, 3], 4), None, "at least 4"),
        (([1, -2, 3], 2, "poisson"), None, "negative"),
        (([0, 0, 0], 2, "categorical"), None, "one category"),
        (([1, 2, 3], 2), {"rate": 1}, "the parameters are"),
        (([1, 2, 3], 2), {"transition": 0.3}, "must sum to 1"),
        (([1, 2, 3], 2), {"transition": pm.Beta.dist(1, 1)}, "Dirichlet"),
    ],
)
def test_bad_arguments(arguments, priors, message):
    with pytest.raises(ValueError, match=message):
        models.hmm(*arguments, priors=priors)


@pytest.mark.slow
@pytest.mark.parametrize("emission", RECORDS)
def test_nuts_recovers_the_regimes(emission):
    model = models.hmm(RECORDS[emission], 2, emission)
    idata = bs.sample(model, random_seed=0, cores=1, progressbar=False)
    assert (idata.attrs["status"], idata.attrs["empty_states"]) == ("converged", "")
    assert az.rhat(idata, var_names="transition")["transition"].max() < 1.01
    name, truth = {
        "gaussian": ("mu", [0, 3]),
        "poisson": ("rate", [2, 7]),
        "categorical": ("probability", [[0.64, 0.32, 0.04], [0.04, 0.32, 0.64]]),
    }[emission]
    draws = idata.posterior[name].values
    assert (abs(draws.mean(axis=(0, 1)) - truth) < 4 * draws.std(axis=(0, 1))).all()
