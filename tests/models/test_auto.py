"""`auto` on series that played no part in choosing its priors."""

import numpy as np
import pandas as pd
import pytensor
import pytest
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.intake.seasons import season_of

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2010-01", periods=108, freq="MS")
PATTERN = np.resize(RNG.normal(size=12), 108)
GROWING = pd.Series(
    np.exp(5 + 0.015 * np.arange(108) + 0.1 * PATTERN + 0.02 * RNG.normal(size=108)), MONTHS
)


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def ahead(y, steps=12, **options):
    future = {"X": options.pop("later")} if "later" in options else {}
    model = models.auto(y, **options)
    fit = bs.empirical_bayes(model, starts=1)
    return fit.posterior, bs.forecast(model, fit, steps, random_seed=0, **future).y_mean.values[
        0, 0
    ]


@pytest.mark.parametrize(
    ("freq", "period"),
    [
        ("YS", 1),
        ("QE", 4),
        ("MS", 12),
        ("W", 52),
        ("D", 7),
        ("B", 5),
        ("h", 24),
        ("15min", 96),
        ("3D", 1),
    ],
)
def test_the_season_of_dates(freq, period):
    assert season_of(pd.date_range("2001-01-01", periods=200, freq=freq)) == period


def test_a_clock_change_does_not_lengthen_the_day():
    assert season_of(pd.date_range("2021-10-25", periods=400, freq="h", tz="Europe/Paris")) == 24


def test_it_says_what_it_chose():
    assert "Season: 12 (read from the dates)" in bs.describe(models.auto(GROWING))
    assert "the dates suggest 12, but" in bs.describe(models.auto(GROWING[:20]))
    assert "give seasonal=" in bs.describe(models.auto(GROWING.values))
    assert "all is additive" in bs.describe(models.auto(GROWING - 200))


def test_it_tells_a_multiplicative_season_from_an_additive_one():
    additive = 100 + 4 * np.arange(108) + 20 * PATTERN + RNG.normal(size=108)
    assert ahead(GROWING)[0].season_power > 0.85
    assert ahead(additive, seasonal=12)[0].season_power < 0.15


@pytest.mark.parametrize("typo", [None, 0, 40, 90, 95])
def test_a_tenfold_typo_and_gaps_leave_the_forecast(typo):
    y = GROWING[:96].copy()
    y.iloc[[20, 21, 22, 70]] = np.nan
    if typo is not None:
        y.iloc[typo] *= 10
    assert np.mean(abs(ahead(y)[1] / GROWING[96:] - 1)) < 0.05


@pytest.mark.parametrize("unit", [1e-9])
def test_units_change_nothing(unit):
    assert_allclose(ahead(unit * GROWING)[1], unit * ahead(GROWING)[1], rtol=1e-3)


def test_a_regressor_far_from_zero():
    X = pd.DataFrame({"price": 1000 + RNG.normal(size=108)}, MONTHS)
    y = GROWING - 30 * (X.price - 1000)
    posterior, found = ahead(y[:96], X=X[:96], later=X[96:])
    assert posterior.beta.item() == pytest.approx(-30, abs=3)
    assert np.mean(abs(found / y[96:] - 1)) < 0.05


def test_a_fit_serves_a_longer_record_with_the_same_start():
    model = models.auto(GROWING[:96])
    fit = bs.empirical_bayes(model, starts=1)
    longer = bs.filter_states(models.auto(GROWING), fit).state_mean
    assert_allclose(longer[:, :, :96], bs.filter_states(model, fit).state_mean)
    with pytest.raises(ValueError, match="first time is 2010-01-01"):
        bs.filter_states(models.auto(GROWING[5:]), fit)


def test_the_terms_sum_to_the_likelihood_and_the_moments_are_those_of_the_paths():
    model = models.auto(GROWING.where(GROWING.index < "2018-11"), priors={"nu_above_2": 8})
    fit = bs.empirical_bayes(model, starts=1)
    terms = bs.compute_log_likelihood(model, fit, "one-step").log_likelihood.y
    assert terms.sum() == pytest.approx(fit.attrs["log_likelihood"])
    moments = bs.forecast(model, fit, 9, random_seed=0).squeeze()
    paths = bs.forecast(model, fit, 9, draws=2000, random_seed=1).y[0]
    assert (abs(paths.mean("draw") - moments.y_mean) < 4 * moments.y_sd / 2000**0.5).all()
    assert_allclose(paths.std("draw"), moments.y_sd, rtol=4 / 2000**0.5)  # the kurtosis is below 5


@pytest.mark.slow
def test_a_point_estimate_in_the_spike_of_the_first_season_says_so():
    noise = np.random.default_rng(3).normal(size=160)
    weekly = models.auto(50 + 10 * np.sin(np.arange(160) * 2 * np.pi / 52.18) + noise, 52)
    fit = bs.empirical_bayes(weekly, starts=1)
    assert fit.posterior.sigma < 0.1 and "use bs.sample" in fit.attrs["collapsed_noise"]
    assert bs.empirical_bayes(models.auto(GROWING), starts=1).attrs["collapsed_noise"] == ""


def test_gaps_before_the_first_value_do_not_bend_the_trend():
    y = np.append(
        np.full(15, np.nan), 100 + np.arange(40) + np.random.default_rng(0).normal(size=40)
    )
    assert_allclose(ahead(y, 5)[1], 140 + np.arange(5), atol=1.5)


def test_mistakes():
    with pytest.raises(ValueError, match="seasonal=12 needs 24 values"):
        models.auto(GROWING[:20], 12)
    with pytest.raises(ValueError, match="seasonal must be a whole number"):
        models.auto(GROWING, "monthly")
    with pytest.raises(ValueError, match="constant"):
        models.auto(np.ones(20))
    with pytest.warns(UserWarning, match="mostly zeros"):
        models.auto([0, 0, 0, 2, 0, 0, 1, 0])


def test_it_converges_on_the_nile():
    model = models.auto(bs.datasets.nile())
    with pytensor.config.change_flags(mode="NUMBA"):
        idata = bs.sample(model, random_seed=1, progressbar=False)
    assert idata.attrs["status"] == "converged"
    # The local level of Durbin and Koopman (2012) forecasts 798, with an sd of 144.
    row = bs.summary(bs.forecast(model, idata, 1, random_seed=1)).iloc[0]
    assert abs(row["median"] - 798) < 50 and 110 < row["sd"] < 180
