"""`hmm` with several sequences, regressors, lags and covariates, mostly against statsmodels."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from fits import fixed, only
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters

with warnings.catch_warnings(action="ignore"):  # of their own pytest marks
    from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as published

GNP = np.array(published.rgnp)
_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.normal([5, 0], [1, 30], (len(GNP), 2)), columns=["price", "rain"])


@pytest.fixture(autouse=True)
def _no_compiler(request):
    is_slow = request.node.get_closest_marker("slow")
    with pytensor.config.change_flags(mode="NUMBA" if is_slow else "FAST_COMPILE"):
        yield


def estimate(model):
    fit = bs.empirical_bayes(model, "likelihood", starts=2, progressbar=False)
    assert fit.attrs["status"] == "converged"
    return fit, only(fit.posterior.to_dataset())


def test_hamiltons_model_of_gnp():
    """The estimates are those of EViews, which statsmodels' tests hold."""
    model = models.hmm(GNP, 2, ar=4, switching="mu")
    fit, found = estimate(model)
    assert fit.attrs["log_likelihood"] == pytest.approx(-181.26339, abs=1e-4)
    ours = np.r_[found.transition[:, 0], found.mu, found.sigma**2, found.ar]
    chain, ar = [0.754673, 0.095915], [0.013486, -0.057521, -0.246983, -0.212923]
    assert_allclose(ours, [*chain, -0.358811, 1.163516, np.exp(-2 * 0.262658), *ar], atol=1e-4)
    theirs = sm.tsa.MarkovAutoregression(GNP, 2, 4, switching_ar=False).smooth(ours)
    smoothed = only(bs.smooth_states(model, fit)).state_mean[4:]
    assert_allclose(smoothed, theirs.smoothed_marginal_probabilities, atol=1e-10)


def test_filardos_model_whose_moves_follow_a_leading_indicator():
    table = pd.read_csv(Path(published.__file__).parent / "results" / "mar_filardo.csv")
    y, Z = table.dlip.to_numpy()[1:], table.dmdlleading.to_numpy()[:-1]
    theirs = sm.tsa.MarkovAutoregression(y, 2, 4, switching_ar=False, exog_tvtp=sm.add_constant(Z))
    ar, sigma = [0.189474, 0.079344, 0.110944, 0.122251], np.exp(-0.362469)
    odds, slopes, mu = [4.35941747, -1.6493936], [1.7702123, 0.9945672], [0.517298, -0.865888]
    theirs = theirs.smooth(np.r_[odds, slopes, mu, sigma**2, ar])
    values = {
        "transition": np.c_[expit(odds), 1 - expit(odds)],
        "delta": [[-slopes[0]], slopes[1:]],
    }
    values |= {"mu": mu, "sigma": sigma, "ar": ar}
    model = models.hmm(y, 2, ar=4, Z=Z, switching="mu", priors=values)
    assert model.compile_logp()({}) == pytest.approx(theirs.llf, abs=1e-8)
    assert theirs.llf == pytest.approx(-586.5718, abs=1e-4)
    filtered = only(bs.filter_states(model, fixed())).state_mean[4:]
    assert_allclose(filtered, theirs.filtered_marginal_probabilities, atol=1e-10)


# With two lags or more, statsmodels takes a switching variance from an earlier state than s[t].
@pytest.mark.parametrize(("order", "switching"), [(1, None), (2, ["mu", "beta", "ar"])])
def test_the_reported_parameters_are_those_at_zero(order, switching):
    """Samplers move those at the mean of X and Z, and partial autocorrelations."""
    model = models.hmm(GNP, 2, X=X, ar=order, Z=X.price, switching=switching)
    parameters = Parameters(model)
    vector = parameters.start + 0.3 * np.cos(np.arange(len(parameters.start)))
    x = only(parameters.result(vector[None, None]).posterior.to_dataset())
    options = {"switching_exog": True, "switching_variance": switching is None}
    theirs = sm.tsa.MarkovAutoregression(
        GNP, 2, order, exog=X.values, exog_tvtp=sm.add_constant(X.price.values), **options
    )
    odds = np.log(x.transition.values[:, 0] / x.transition.values[:, 1])
    values = odds, x.delta[:, 0] * [-1, 1], x.mu, x.beta.T, x.sigma**2, x.ar.T
    [ours] = parameters.function([model.observedlogp])(vector)
    assert ours == pytest.approx(theirs.loglike(np.concatenate(values, axis=None)), abs=1e-8)
    assert_allclose(x.mu + x.beta.values @ X.mean().values, x.mu_centred)
    centred = x.transition_centred.values
    assert_allclose(odds + values[1] * X.price.mean(), np.log(centred[:, 0] / centred[:, 1]))
    if order == 2:
        assert_allclose(x.ar[:, 0] / (1 - x.ar[:, 1]), x.ar_partial[:, 0])


def test_one_state_is_a_poisson_regression():
    y = np.random.default_rng(1).poisson(np.exp(0.4 * X.price - 0.01 * X.rain))
    _, found = estimate(models.hmm(y, 1, "poisson", X=X))
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit()
    assert_allclose(np.r_[np.log(found.rate), found.beta[0]], theirs.params, atol=1e-4)


def test_states_that_differ_in_a_slope_are_numbered_by_it():
    rng, state = np.random.default_rng(2), np.arange(len(X)) // 15 % 2
    y = np.where(state, -0.1, 0.1) * X.rain + rng.normal(size=len(X))
    model = models.hmm(y, 2, X=X.rain, switching="beta")
    fit, found = estimate(model)
    assert found.mu.ndim == found.sigma.ndim == 0
    assert_allclose(found.beta[:, 0], [-0.1, 0.1], atol=0.02)  # five standard errors
    assert (only(bs.viterbi(model, fit)) == 1 - state).mean() > 0.9


@pytest.mark.parametrize(
    ("priors", "is_ordered"),
    [
        ({"delta": pm.Normal.dist(0, 1), "beta": 0.1, "ar": pm.Normal.dist(0, 0.3)}, True),
        ({"delta": pm.Normal.dist([[1], [-1]], 1)}, False),
        ({"delta": [[1], [0]]}, False),
        ({"beta": [[0], [1]]}, False),
    ],
)
def test_priors_that_tell_the_states_apart_number_them(priors, is_ordered):
    model = models.hmm(GNP, 2, X=X.price, ar=2, Z=X.rain, priors=priors)
    assert ("numbered by increasing" in bs.describe(model)) == is_ordered


def test_sorting_categorical_states_keeps_the_likelihood():
    y = np.digitize(GNP, [0, 1])
    model = models.hmm(y, 3, "categorical", Z=X)
    parameters = Parameters(model)
    vector = parameters.start + 2 * np.random.default_rng(1).normal(size=len(parameters.start))
    x = only(parameters.result(vector[None, None]).posterior.to_dataset())
    assert not np.allclose(x.probability, x.probability_unordered)
    unsorted = bs.HiddenMarkov.dist(
        x.transition_centred_unordered.values,
        probability=x.probability_unordered.values,
        Z=X - X.mean(),
        delta=x.delta_unordered.values,
        steps=len(y),
    )
    assert_allclose(parameters.function([model.observedlogp])(vector), pm.logp(unsorted, y).eval())


def test_sequences_share_their_categories():
    model = models.hmm({"a": ["wet", "wet", None, "windy"], "b": ["dry", "wet"]}, 2, "categorical")
    assert model.coords["category"] == ("dry", "wet", "windy")
    codes = model.rvs_to_values[model["y"]].data
    assert_array_equal(codes, [[1, 1, np.nan, 2], [0, 1, np.nan, np.nan]])


def test_a_dict_of_one_column_is_one_series():
    dates = pd.date_range("1951-04", periods=len(GNP), freq="QS")
    for y in ({"growth": GNP}, {"date": dates, "growth": GNP}):
        assert models.hmm(y, 2)["y"].ndim == 1


def test_a_fit_without_lags_is_refused_by_a_model_with_them():
    plain = models.hmm(GNP, 2)
    parameters = Parameters(plain)
    with pytest.raises(ValueError, match="another model"):
        model = models.hmm(GNP, 2, ar=1, priors={"ar": 0.5})
        bs.smooth_states(model, parameters.result(parameters.start[None, None]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"switching": "beta"}, r"switching must name some of \['mu', 'sigma'\]"),
        ({"switching": []}, "switching must name"),
        ({"ar": -1}, "ar must be a whole number"),
        ({"ar": 12}, "fewer states or lags"),
        ({"ar": 1, "y": np.where(np.arange(135) % 2, GNP, np.nan)}, "without a gap"),
        ({"ar": 1, "y": [1, 2, 3, 4], "emission": "poisson"}, "ar needs Gaussian"),
        ({"X": X, "y": GNP > 0, "emission": "categorical"}, "X needs Gaussian or Poisson"),
        ({"X": X.assign(one=1)}, "'one' is constant or collinear"),
        ({"Z": X.assign(both=X.price + X.rain)}, "'both' is constant or collinear"),
        ({"Z": X + 2000}, "'price' lies over 50 sds from zero"),
        ({"Z": X, "n_states": 1}, "at least 2"),
        ({"X": GNP}, "explains y exactly"),
        ({"y": [[1, 2], [1, -1]], "emission": "poisson"}, "in the series 1, y has a negative"),
        ({"y": [["a", "b"], [0, 1]], "emission": "categorical"}, "holds numbers"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        models.hmm(**{"y": GNP, "n_states": 2} | change)


def test_em_is_refused():
    with pytest.raises(ValueError, match=r'several sequences, X, ar or Z: use method="likelihood"'):
        bs.empirical_bayes(models.hmm(GNP, 2, ar=1), "em")


@pytest.mark.slow
def test_the_defaults_recover_a_model_of_several_sequences():
    truth = {"transition": [[0.9, 0.1], [0.15, 0.85]], "mu": [0, 450], "sigma": [60, 90]}
    truth |= {"beta": [[20], [-10]], "ar": [[0.6], [0.1]], "delta": [[0.03], [-0.02]]}
    data = {"X": X.price, "Z": X.rain}
    y = pm.draw(bs.HiddenMarkov.dist(**truth, **data, steps=len(X)), 3, random_seed=0)
    model = models.hmm([y[0], y[1, :90], y[2, :60]], 2, ar=1, **data)
    idata = bs.sample(model, random_seed=0, progressbar=False)
    assert idata.attrs["status"] == "converged"
    for name, value in truth.items():
        draws = idata.posterior[name]
        assert (abs(draws.mean(("chain", "draw")) - value) < 4 * draws.std(("chain", "draw"))).all()


@pytest.mark.parametrize("switching", ["mu", "beta", "ar"])
def test_an_order_keeps_the_prior(switching):
    """The density of the sampler's coordinates is the prior's times their numerical Jacobian."""
    model = models.hmm(GNP, 3, X=X, ar=2, switching=switching)
    [rv] = [x for x in model.free_RVs if x.name.startswith(switching)]
    z = model.rvs_to_values[rv]
    [value] = model.replace_rvs_by_values([rv])
    densities = [model.logp(rv, jacobian=has) for has in (True, False)]
    function = pytensor.function([z], [value, densities[0] - densities[1]])
    start = model.initial_point()[z.name]
    point = np.random.default_rng(0).normal(size=start.shape)
    x, log_jacobian = function(point)
    assert (np.diff(x.reshape(3, -1)[:, 0]) > 0).all()
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [(function(point + h)[0] - function(point - h)[0]).ravel() / 2e-6 for h in steps]
    assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)
    back = model.rvs_to_transforms[rv].forward(pt.as_tensor(x), *rv.owner.inputs)
    assert_allclose(back.eval(), point)
