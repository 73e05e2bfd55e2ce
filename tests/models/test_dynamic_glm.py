"""The dynamic GLM against published values, static GLMs and the Gaussian structural model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import bayes_ssm as bs
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.likelihoods.exponential.estimators import Criteria
from bayes_ssm.models import dynamic_glm, structural
from bayes_ssm.models.studies import advertising, phone_calls, tokyo_rainfall

STATIC = {"sigma_level": 0}
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(80, 2)), columns=["price", "rain"])
DESIGN, ETA = sm.add_constant(X), 0.3 + X.values @ [0.5, -0.3]
COUNTS, SUCCESSES = RNG.poisson(3 * np.exp(ETA)), RNG.binomial(5, 1 / (1 + np.exp(-ETA)))
POSITIVE, CODES = RNG.gamma(3, np.exp(ETA)), np.digitize(ETA + RNG.logistic(size=80), [-1, 0, 1])


@pytest.fixture(autouse=True, scope="module")
def no_compilation():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def problem(model):
    parameters = Parameters(model)
    return Criteria(parameters, "iterated").problem(parameters.start)


def last_states(model):
    fit = bs.empirical_bayes(model, "likelihood", starts=1)
    return bs.smooth_states(model, fit).isel(chain=0, draw=0, time=-1), fit


@pytest.mark.parametrize(
    ("method", "smoother", "q"),
    [("em", "one-pass", 0.03189), ("em", "iterated", 0.03348), ("likelihood", "iterated", 0.03787)],
)
def test_tokyo(record, method, smoother, q):
    table = record("tokyo_rainfall")
    start = {"initial_mean": -1.51, "initial_cov": 0.0019, "presample": True}
    model = dynamic_glm(table["y"], "binomial", trials=table["n"], **start)
    fit = bs.empirical_bayes(model, method, smoother=smoother, starts=1)
    assert fit.posterior.sigma_level.item() ** 2 == pytest.approx(q, abs=1e-5)
    if method == "likelihood":
        assert fit.attrs["log_likelihood"] == pytest.approx(-317.9732, abs=1e-4)


def test_polio(record):
    t = np.arange(1, 169)
    waves = [wave(2 * np.pi * t / period) for period in (12, 6) for wave in (np.cos, np.sin)]
    beta = [0.241572, -3.81430, 0.162091, -0.481715, 0.413095, -0.0109086]
    priors = {"beta": beta, "ar": 0.627366125, "sigma_ar": np.exp(-0.619824345)}
    design = np.column_stack([np.ones(168), t / 1000, *waves])
    cases = record("polio")["cases"]
    found = problem(dynamic_glm(cases, "poisson", trend=None, X=design, ar=1, priors=priors))
    assert found.log_likelihood() == pytest.approx(-248.1398, abs=1e-4)
    modes = found.iterated().signal[:3, 0] - design[:3] @ beta
    assert_allclose(modes, [-0.399087, -0.203615, -0.240803], atol=1e-4)


def test_van_drivers(record):
    table = record("seatbelts")
    priors = {"sigma_seasonal": 0}
    model = dynamic_glm(table["VanKilled"], "poisson", seasonal=12, X=table["law"], priors=priors)
    states, fit = last_states(model)
    assert fit.posterior.sigma_level.item() ** 2 == pytest.approx(0.000595, abs=1e-6)
    law = states.sel(state="law")
    assert_allclose([law.state_mean, law.state_sd], [-0.276, 0.148], atol=1e-3)


def test_twenty_zeros():
    model = dynamic_glm(np.zeros(20), "poisson", initial_cov=10, priors={"sigma_level": 0.1**0.5})
    assert problem(model).log_likelihood() == pytest.approx(-1.983801, abs=1e-6)


links, families = sm.families.links, sm.families
PAIRS, EXPOSURE = np.column_stack([SUCCESSES, 5 - SUCCESSES]), np.linspace(1, 4, 80)
GLMS = {
    "logit": (SUCCESSES, "binomial", {"trials": 5}, {}, families.Binomial()),
    "probit": (
        SUCCESSES,
        "binomial",
        {"trials": 5, "link": "probit"},
        {},
        families.Binomial(links.Probit()),
    ),
    "cloglog": (
        SUCCESSES,
        "binomial",
        {"trials": 5, "link": "cloglog"},
        {},
        families.Binomial(links.CLogLog()),
    ),
    "bernoulli": (1.0 * (SUCCESSES > 2), "bernoulli", {}, {}, families.Binomial()),
    "poisson": (COUNTS, "poisson", {"exposure": EXPOSURE}, {}, families.Poisson()),
    "negative": (
        COUNTS,
        "negative_binomial",
        {},
        {"alpha": 4},
        families.NegativeBinomial(alpha=0.25),
    ),
    "gamma": (POSITIVE, "gamma", {}, {"alpha": 1}, families.Gamma(links.Log())),
    "gaussian": (POSITIVE, "gaussian", {}, {"sigma_obs": 1}, families.Gaussian()),
}


@pytest.mark.parametrize("name", GLMS)
def test_without_state_noise_it_is_a_static_glm(name):
    y, family, options, priors, peer = GLMS[name]
    states, _ = last_states(dynamic_glm(y, family, X=X, priors=STATIC | priors, **options))
    glm = sm.GLM(
        PAIRS if "trials" in options else y, DESIGN, peer, exposure=options.get("exposure")
    )
    expected = glm.fit(scale=1.0, tol=1e-13)
    assert_allclose(states.state_mean, expected.params, atol=1e-5)
    assert_allclose(states.state_sd, expected.bse, rtol=1e-4)


def test_a_static_multinomial_is_a_multinomial_logit():
    y = pd.DataFrame(np.eye(4)[CODES][:, [1, 2, 3, 0]], columns=list("bcda"))
    states, _ = last_states(dynamic_glm(y, "multinomial", X=X, priors=STATIC))
    expected = sm.MNLogit(CODES, DESIGN).fit(disp=False)
    assert list(states.state.values[:4]) == ["level_b", "price_b", "rain_b", "level_c"]
    assert_allclose(states.state_mean, expected.params.values.T.ravel(), atol=1e-6)
    assert_allclose(states.state_sd, expected.bse.values.T.ravel(), rtol=1e-5)


def test_a_static_ordinal_is_an_ordered_logit():
    peer = OrderedModel(CODES, X, distr="logit")
    expected = peer.fit(method="newton", disp=False).params.values
    cuts = peer.transform_threshold_params(expected)[1:-1]
    priors = STATIC | {"cutpoints": cuts - cuts[0]}
    states, _ = last_states(dynamic_glm(CODES, "ordinal", X=X, priors=priors))
    assert_allclose(states.state_mean, [-cuts[0], *expected[:2]], atol=1e-4)


def test_lags_are_regressors():
    model = dynamic_glm(COUNTS, "poisson", lags=[1, 3], priors=STATIC)
    past = model["past"].get_value()
    assert_allclose(past[3:], np.log1p(np.column_stack([COUNTS[2:-1], COUNTS[:-3]])))
    states, fit = last_states(model)
    expected = sm.GLM(COUNTS, sm.add_constant(past), families.Poisson()).fit()
    assert_allclose(states.state_mean, expected.params, atol=1e-6)
    assert np.isfinite(bs.forecast(model, fit, 4, random_seed=0).y).all()


def log_posterior(model):
    return model.compile_logp()(model.initial_point())


def test_the_gaussian_family_is_the_structural_model():
    y = np.where(np.arange(80) % 11 == 5, np.nan, POSITIVE.cumsum())
    options = {"trend": "linear", "seasonal": 4, "X": X, "ar": 2, "drifting": "rain"}
    ours, theirs = dynamic_glm(y, "gaussian", **options), structural(y, **options)
    assert log_posterior(ours) == pytest.approx(log_posterior(theirs), rel=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "negative_binomial", "ordinal"])
def test_several_series_are_separate_models(family):
    y = pd.DataFrame({"north": CODES, "south": CODES[::-1] * (1 if family == "ordinal" else 3)})
    options = {"seasonal": 3, "X": X, "ar": 2, "drifting": True}
    apart = sum(log_posterior(dynamic_glm(y[column], family, **options)) for column in y)
    assert log_posterior(dynamic_glm(y, family, **options)) == pytest.approx(apart, rel=1e-8)


def test_em_estimates_the_start():
    start = {"initial_mean": pm.Normal.dist(0, 5), "initial_cov": pm.HalfNormal.dist(1)}
    model = dynamic_glm(COUNTS, "poisson", presample=True, **start)
    em, best = (bs.empirical_bayes(model, method, starts=1) for method in ("em", "likelihood"))
    assert_allclose(em.posterior.initial_mean, best.posterior.initial_mean, atol=0.1)
    assert em.posterior.initial_cov.item() < 0.01  # one path has no spread about its own start


def test_the_sleep_record_fits(record):
    state = pd.Categorical(record("infant_sleep")["state"], [4, 1, 2, 3], ordered=True)
    fit = bs.empirical_bayes(dynamic_glm(state, "ordinal"), starts=1)
    assert fit.attrs["status"] == "converged"
    assert list(fit.posterior.cutpoint.values) == ["4|1", "1|2", "2|3"]
    assert fit.posterior.cutpoints[0, 0, 0] == 0
    counts = state.value_counts().values
    assert fit.attrs["log_likelihood"] > counts @ np.log(counts / counts.sum()) + 100


def test_a_prior_on_the_cutpoints_keeps_them_in_order():
    model = dynamic_glm(CODES, "ordinal", priors={"cutpoints": pm.Normal.dist(0, 3)})
    fit = bs.empirical_bayes(model, starts=1)
    assert fit.attrs["status"] == "converged"
    assert (np.diff(fit.posterior.cutpoints) > 0.3).all()


def test_the_chickenpox_record_fits(record):
    table = record("chickenpox_brazil", index_col="date", parse_dates=True)
    fit = bs.empirical_bayes(dynamic_glm(table, "multinomial"), starts=1)
    assert fit.attrs["status"] == "converged"
    assert list(fit.posterior.signal.values) == list(table.columns[:-1])
    static = problem(dynamic_glm(table, "multinomial", priors=STATIC)).log_likelihood()
    assert static + 100 < fit.attrs["log_likelihood"] < 0


@pytest.mark.parametrize(
    ("y", "family", "options", "message"),
    [
        (np.zeros(20), "poisson", {}, "no posterior mode.*always 0"),
        (np.full(20, 3), "binomial", {"trials": 3}, "no posterior mode.*always 3"),
        (np.ones(20), "bernoulli", {"link": "probit"}, "no posterior mode"),
        (np.zeros(20), "poisson", {"seasonal": 4}, "no posterior mode.*sparse=True"),
        (X.price > 0, "bernoulli", {"X": X}, "no posterior mode"),
        (np.eye(3)[CODES % 2], "multinomial", {}, "no posterior mode"),
        ([1, 2, -1, 4], "poisson", {"lags": 1}, "a negative count at time 2"),
        ([1, 2.5, 1], "poisson", {}, "a fractional count at time 1"),
        ([1, 2, 4], "binomial", {"trials": 3}, "more successes than trials at time 2"),
        (COUNTS, "poisson", {"trials": 3}, "takes \\['exposure'\\]"),
        (COUNTS, "multinomial", {}, "at least two categories"),
        (COUNTS, "poisson", {"initial_mean": 1}, "needs initial_cov"),
        (COUNTS, "poisson", {"presample": True}, "needs initial_cov"),
        (COUNTS, "poisson", {"priors": {"sigma_obs": 1}}, "the parameters are"),
        (POSITIVE, "gamma", {"priors": {"alpha": 0}}, "must be positive"),
        (pd.Categorical(list("abab")), "ordinal", {}, "must be ordered"),
        (CODES, "ordinal", {"priors": {"cutpoints": [0, 2, 1]}}, "must increase"),
    ],
)
def test_refusals(y, family, options, message):
    with pytest.raises(ValueError, match=message):
        dynamic_glm(y, family, **options)


@settings(max_examples=12)
@given(st.integers(0, 299), st.sampled_from([1, 100_000]), st.sampled_from([0, 0.01, 1, 10]))
def test_one_count_among_zeros(position, count, sigma):
    y = count * (np.arange(300) == position)
    found = problem(dynamic_glm(y, "poisson", priors={"sigma_level": sigma}))
    assert -np.inf < found.log_likelihood() < 0
    # The score of a diffuse level is zero at the mode.
    assert np.exp(found.iterated().signal).sum() == pytest.approx(count, rel=1e-6)


def test_all_successes_fit_from_a_proper_start():
    model = dynamic_glm(np.full(200, 5), "binomial", trials=5, initial_cov=4)
    assert -20 < bs.empirical_bayes(model, starts=1).attrs["log_likelihood"] < 0


def test_describe():
    text = bs.describe(dynamic_glm(COUNTS, "poisson", ar=1))
    assert "poisson (log link)" in text
    assert "level: diffuse" in text
    with pm.Model() as model:
        bs.ExponentialFamily("y", bs.StateSpace(1, 1, 0.1, 0), "poisson", observed=COUNTS)
    assert "y[t] ~ poisson (log link) with the signal C x[t]" in bs.describe(model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "table", "variances", "figures"),
    [
        (tokyo_rainfall, "estimates", {"q": 0.032}, 6),
        (advertising, "simulated_estimates", {"q1": 0.0016, "q2": 0.00031}, 1),
        (phone_calls, "simulated_estimates", {"q": 0.0077}, 4),
    ],
)
def test_studies(study, table, variances, figures, filled_cache, tmp_path):
    study.run(tmp_path)
    estimates = pd.read_csv(tmp_path / f"{table}.csv", index_col=0)
    for name, variance in variances.items():
        assert variance / 4 < estimates.loc["likelihood", name] < 4 * variance
    assert (estimates[name].isna() == estimates.status.str.contains("no interior", na=False)).all()
    assert len(list(tmp_path.glob("*.png"))) == figures
