"""Damping, holidays, scales, Student-t errors and uneven times, against dense algebra."""

import holidays
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.intake.timetable import Calendar
from bayes_ssm.likelihoods.transformed.errors import Prediction

RNG = np.random.default_rng(0)
AIR = bs.datasets.air_passengers().astype(float)
Y = pd.Series(np.exp(3 + 0.1 * RNG.normal(size=30).cumsum())).mask(np.arange(30) == 4)
LEVEL = {"sigma_obs": 0.1, "sigma_level": 0.08}


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def conditional(K, y, wanted, given):
    """The mean and the variance of some entries of a Normal(0, K) vector, given others."""
    given = [i for i in given if not np.isnan(y[i])]
    gain = np.linalg.solve(K[np.ix_(given, given)], K[np.ix_(given, wanted)])
    return gain.T @ y[given], np.diag(K[np.ix_(wanted, wanted)] - K[np.ix_(wanted, given)] @ gain)


def assert_forecast(model, K, y, tolerance=1e-7, **future):
    ahead = bs.forecast(model, bs.empirical_bayes(model), **future).squeeze(("chain", "draw"))
    mean, variance = conditional(K, np.asarray(y), range(len(y), len(K)), range(len(y)))
    assert_allclose(ahead.y_mean, mean, atol=tolerance)
    assert_allclose(ahead.y_sd**2, variance, rtol=tolerance)
    return ahead


def walk(times, sigma, first):
    return first + sigma**2 * np.minimum.outer(times, times)


def test_a_damped_trend_sums_a_stationary_autoregression():
    times, y = np.arange(36), np.log(Y)
    slopes = 0.05**2 / (1 - 0.8**2) * 0.8 ** abs(times[:, None] - times)
    sums = np.tri(36, k=-1)
    K = walk(times, 0.08, 1e5) + sums @ slopes @ sums.T + 0.01 * np.eye(36)
    model = models.structural(y, "damped", priors=LEVEL | {"sigma_slope": 0.05, "damping": 0.8})
    assert_forecast(model, K, y, 1e-5, steps=6)


def test_holidays_continue_by_themselves_and_share_what_is_learnt():
    days = pd.date_range("2023-10-01", "2024-01-20")
    y = pd.Series(RNG.normal(size=70), days[:70])
    names = [holidays.US().get(day) for day in days]
    # Christmas, New Year's Day and the next one are new, and so count as one other holiday.
    kinds = np.array([x if x in names[:70] else "other" for x in names])
    is_holiday, times = np.array([x is not None for x in names]), np.arange(len(days))
    K = walk(times, 0.08, 1e5) + 0.01 * np.eye(len(days))
    K += 0.3**2 / (1 - 0.5**2) * 0.5 ** abs(times[:, None] - times)
    K += 4 * np.outer(is_holiday, is_holiday) * (1 + (kinds[:, None] == kinds)) / 2
    priors = LEVEL | {"sigma_holiday": 2, "ar": 0.5, "sigma_ar": 0.3}
    model = models.structural(y, ar=1, holidays="US", priors=priors)
    ahead = assert_forecast(model, K, y, 1e-5, steps=len(days) - 70)
    assert ahead.y_sd.sel(time="2023-12-25") > 1.5 * ahead.y_sd.sel(time="2023-12-26")


def test_a_holiday_keeps_its_name_and_its_local_date():
    hours = pd.date_range("2023-12-24 22:00", periods=4, freq="h", tz="America/New_York")
    flags = Calendar("US", ("Christmas Day", "other")).indicators(hours)
    assert flags.tolist() == [[0, 0], [0, 0], [1, 0], [1, 0]]
    flags = Calendar("TR", ("Eid al-Fitr", "other")).indicators(pd.date_range("2050", "2050-12-31"))
    assert flags[:, 0].sum() == 3  # the package calls these estimated


@pytest.mark.parametrize("trend", ["level", "linear", 3, "damped"])
def test_uneven_times_against_matrix_exponentials(trend):
    times = np.r_[0, np.cumsum([1e-4, *RNG.exponential(0.5, 22)])]
    order = {"level": 1, 3: 3}.get(trend, 2)
    sigmas = dict(zip(["level", "slope", "difference_2"], [0.3, 0.2, 0.1][:order], strict=False))
    priors = {f"sigma_{name}": x for name, x in sigmas.items()}
    F = np.eye(order, k=1)
    if trend == "damped":
        priors["damping"], F[1, 1] = 0.7, np.log(0.7)
    turn, fading = np.array([[0, 2 * np.pi], [-2 * np.pi, 0]]), np.log(0.8)
    F = linalg.block_diag(F, turn / 3.5, turn / 5 + fading * np.eye(2), 0)
    rates = np.diag(np.r_[[*sigmas.values()], 0.1, 0.1, 0, 0, 0.05] ** 2)
    rates[-3:-1, -3:-1] = 0.2**2 * -2 * fading / (1 - 0.8**2) * np.eye(2)
    X, n = RNG.normal(size=24), len(F)
    C = np.tile(np.r_[np.eye(order)[0], 1, 0, 1, 0, 0], (24, 1)) + np.outer(X, np.eye(n)[-1])
    K, P = 0.01 * np.eye(24), np.eye(n)
    for i in range(24):
        for j in range(i, 24):
            K[i, j] += C[j] @ linalg.expm(F * (times[j] - times[i])) @ P @ C[i]
            K[j, i] = K[i, j]
        gap = np.diff(times, append=times[-1])[i]
        joint = linalg.expm(gap * np.block([[-F, rates], [0 * F, F.T]]))  # Van Loan (1978)
        P = joint[n:, n:].T @ P @ joint[n:, n:] + joint[n:, n:].T @ joint[:n, n:]
    priors |= {"sigma_obs": 0.1, "sigma_seasonal": 0.1, "sigma_beta": 0.05, "sigma_cycle": 0.2}
    priors |= {"cycle_period": 5, "cycle_damping": 0.8}
    y = pd.Series(RNG.normal(size=20), 10 + 2 * times[:20])
    options = {"cycle": (3, 9), "drifting": True, "time_unit": 2, "initial_cov": 1}
    model = models.structural(y, trend, 3.5, X[:20], priors=priors, **options)
    ahead = assert_forecast(model, K, y, times=10 + 2 * times[20:], X=X[20:])
    assert_allclose(ahead.time, 10 + 2 * times[20:])


def test_uneven_dates_at_whole_steps_are_a_record_with_gaps():
    y = np.log(Y).set_axis(pd.date_range("2024-03-01", periods=30))
    y = y.mask(np.isin(np.arange(30), [1, 9, 10, 11, 20]))
    options = {"seasonal": 4, "seasonal_form": "trigonometric", "cycle": (3, 9)}
    priors = LEVEL | {
        "sigma_seasonal": 0.1,
        "sigma_cycle": 0.1,
        "cycle_period": 7,
        "cycle_damping": 0.8,
    }
    even = models.structural(y, priors=priors, **options)
    uneven = models.structural(y.dropna(), time_unit="D", priors=priors, **options)
    expected = bs.forecast(even, bs.empirical_bayes(even), 6)[["y_mean", "y_sd"]]
    fit = bs.empirical_bayes(uneven)
    xr.testing.assert_allclose(bs.forecast(uneven, fit, 6)[["y_mean", "y_sd"]], expected)
    some = bs.forecast(uneven, fit, times=["2024-04-01", "2024-04-05"])
    assert_allclose(some.y_sd, expected.y_sd.isel(time=[1, 5]))
    for times, message in (
        (["2024-03-05"], "follow the record's last"),
        ([1, 2], "like those of y"),
    ):
        with pytest.raises(ValueError, match=message):
            bs.forecast(uneven, fit, times=times)


@pytest.mark.parametrize("power", [None, 0, 0.4])
def test_a_scale_has_its_jacobian_and_forecasts_y(power):
    y, g = Y.to_numpy(), stats.gmean(Y.dropna())
    own = {} if power is None else {"power": power}
    transform, power = "box-cox" if own else "log", power or 0
    model = models.structural(Y, transform=transform, initial_cov=9, priors=LEVEL | own)
    fit, seen = bs.empirical_bayes(model), ~np.isnan(y)
    z, K = (
        np.log(g) + special.boxcox(y / g, power),
        walk(np.arange(33), 0.08, 9) + 0.01 * np.eye(33),
    )
    log_slopes = (power - 1) * np.log(y) - power * np.log(g)
    density = stats.multivariate_normal(cov=K[:30, :30][seen][:, seen]).logpdf(z[seen])
    assert fit.attrs["log_likelihood"] == pytest.approx(density + log_slopes[seen].sum())
    terms = bs.compute_log_likelihood(model, fit, "one-step").log_likelihood.y
    assert terms.sum() == pytest.approx(fit.attrs["log_likelihood"])
    [mean], [variance] = conditional(K, z, [9], set(range(30)) - {9})
    term = bs.compute_log_likelihood(model, fit).log_likelihood.y.sel(time=9).item()
    assert term == pytest.approx(stats.norm(mean, variance**0.5).logpdf(z[9]) + log_slopes[9])

    [mean], [variance] = conditional(K, z, [32], range(30))
    last = stats.norm(mean - np.log(g), variance**0.5)
    moments = [
        last.expect(lambda x, k=k: (g * special.inv_boxcox(x, power)) ** k, lb=-2.4, ub=3)
        for k in (1, 2)
    ]
    ahead = bs.forecast(model, fit, 3, draws=400, random_seed=0).isel(chain=0, time=-1)
    assert_allclose([ahead.y_mean[0], ahead.y_sd[0] ** 2 + ahead.y_mean[0] ** 2], moments)
    assert stats.kstest(special.boxcox(ahead.y / g, power), last.cdf).pvalue > 0.001
    assert not ahead.attrs["is_normal"]


@pytest.mark.parametrize("nu", [0.8, 2.5, 4, 200])
def test_the_density_of_a_normal_plus_a_student_t(nu):
    z = np.array([0, 1.5, 40, 3000.0])
    exact = Prediction(0 * z, 0 * z, 0.5, nu).log_density(z)
    assert_allclose(exact, stats.t(nu, scale=0.5).logpdf(z), atol=1e-4)
    error = stats.t(nu, scale=0.5)
    expected = [
        integrate.quad(lambda x, z=z: stats.norm.pdf(x) * error.pdf(z - x), -9, 9)[0] for z in z[:2]
    ]
    assert_allclose(
        Prediction(0 * z, 1 + 0 * z, 0.5, nu).log_density(z)[:2], np.log(expected), atol=1e-4
    )


def test_student_errors_given_the_weights():
    z, weights = np.log(Y.to_numpy()), RNG.gamma(2, 0.5, 30)
    model = models.structural(z, errors="student-t", initial_cov=9, priors=LEVEL)
    draws = xr.Dataset({"weight": (("chain", "draw", "time"), weights[None, None])})
    K = walk(np.arange(31), 0.08, 9) + np.diag(np.r_[0.01 / weights, 0])
    error = stats.t(4, scale=0.1)
    for kind, given in (("leave-one-out", set(range(30)) - {9}), ("one-step", range(9))):
        [mean], [variance] = conditional(K, z, [9], given)
        signal = stats.norm(mean, np.sqrt(variance - 0.01 / weights[9]))
        term = bs.compute_log_likelihood(model, draws, kind).log_likelihood.y.sel(time=9).item()
        expected = signal.expect(lambda x: error.pdf(z[9] - x), lb=mean - 2, ub=mean + 2)
        assert term == pytest.approx(np.log(expected), abs=1e-4)
    [mean], [variance] = conditional(K, z, [30], range(30))
    ahead = bs.forecast(model, draws, 1)
    assert_allclose([ahead.y_mean.item(), ahead.y_sd.item() ** 2], [mean, variance + error.var()])
    later = models.structural(np.log(Y).set_axis(Y.index + 1), errors="student-t", priors=LEVEL)
    with pytest.raises(ValueError, match="no weights for other times"):
        bs.forecast(later, draws.assign_coords(time=Y.index), 1)


@pytest.mark.parametrize("method", ["map", "likelihood"])
def test_with_a_known_state_the_estimate_is_that_of_the_student_t(method):
    y = 2 * RNG.standard_t(4, 40)
    priors = {"sigma_level": 0, "sigma_obs": pm.Uniform.dist(0, 6)}
    model = models.structural(y, errors="student-t", initial_cov=0, priors=priors)
    fit, scale = bs.empirical_bayes(model, method, starts=1), stats.t.fit(y, f0=4, floc=0)[2]
    assert fit.posterior["sigma_obs"].item() == pytest.approx(scale, rel=1e-3)
    assert fit.attrs["log_likelihood"] == pytest.approx(stats.t(4, 0, scale).logpdf(y).sum())


@pytest.mark.slow
def test_no_chain_takes_a_last_typo_for_a_change_of_level():
    y = AIR[:-12].copy()
    y.iloc[-1] *= 10
    with pytensor.config.change_flags(mode="NUMBA"):
        model = models.structural(y, "linear", 12, transform="log", errors="student-t")
        idata = bs.sample(model, random_seed=1, progressbar=False)
    assert idata.attrs["status"] == "converged"
    assert idata.posterior["weight"].isel(time=-1).max() < 0.01


@pytest.mark.slow
def test_a_tenfold_typo_leaves_the_airline_forecast_alone():
    y = AIR[:-12].copy()
    y.iloc[-9] *= 10
    errors = {}
    with pytensor.config.change_flags(mode="NUMBA"):
        for kind in ("normal", "student-t"):
            model = models.structural(y, "linear", 12, transform="log", errors=kind)
            idata = bs.sample(model, random_seed=1, progressbar=False)
            median = bs.summary(bs.forecast(model, idata, 12, random_seed=1))["median"]
            errors[kind] = abs(median.to_numpy() / AIR[-12:].to_numpy() - 1).mean()
    assert idata.attrs["status"] == "converged"
    assert errors["student-t"] < 0.04 < 0.1 < errors["normal"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transform": "sqrt"}, "transform must be"),
        ({"y": AIR - 104, "transform": "log"}, "not positive.*1949-11-01"),
        ({"transform": "box-cox", "priors": {"power": -1}}, "cannot be negative"),
        ({"errors": "cauchy"}, "errors must be"),
        ({"errors": "student-t", "priors": {"nu": 2}}, "must exceed 2"),
        ({"errors": "student-t", "priors": {"sigma_obs": 0}}, "needs errors"),
        ({"trend": "damped", "priors": {"damping": 1}}, "use trend='linear'"),
        ({"holidays": "US"}, "a day or less"),
        ({"y": Y, "holidays": "US"}, "needs the dates"),
        ({"holidays": "Atlantis", "time_unit": "D"}, "ISO code"),
        ({"holidays": "US", "initial_cov": 1}, "takes no initial_mean"),
        ({"time_unit": 1}, "fixed length of time"),
        ({"time_unit": "MS "}, "fixed length of time"),
        ({"y": Y, "time_unit": "D"}, "must be a positive number"),
        ({"time_unit": "D", "ar": 1}, "whole steps"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        models.structural(**{"y": AIR} | arguments)
