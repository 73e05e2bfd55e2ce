"""Backtests against closed forms, and what each origin is allowed to see."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.workflow.origins import read_origins, read_season
from bayes_ssm.workflow.scores import score_normals, score_paths, seasonal_naive

_rng = np.random.default_rng(0)
DATES = pd.date_range("2010-01", periods=40, freq="QS")
X = pd.DataFrame({"price": _rng.normal(size=40)}, DATES)
Y = (20 + 2 * X.price + _rng.normal(size=40).cumsum() + _rng.normal(size=40)).rename("sales")
ESTIMATE = {"method": "map", "starts": 1, "random_seed": 0}
# A random walk: its forecast is the last value, with the variance 4 a step.
WALK = partial(models.local_level, priors={"sigma_obs": 0, "sigma_level": 2})


@pytest.fixture(autouse=True)
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
    plt.close("all")


def crps_by_quadrature(cdf, y):
    below = integrate.quad(lambda x: cdf(x) ** 2, y - 60, y)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, y, y + 60)[0]


def test_the_scores_of_a_random_walk_and_of_the_naive_forecast():
    result = bs.backtest(WALK, Y, 6, origins=[pd.Period("2016Q4"), DATES[35]], **ESTIMATE)
    assert result.season == 4 and list(result.indexes["origin"]) == [DATES[27], DATES[35]]
    y, rows = Y.to_numpy(), {"": [], "naive_": []}
    for stop, origin in zip((28, 36), result.origin.values, strict=True):
        changes = y[4:stop] - y[: stop - 4]
        for h in range(1, min(6, 40 - stop) + 1):
            years, value = (h + 3) // 4, y[stop + h - 1]
            laws = {
                "": stats.norm(y[stop - 1], 2 * h**0.5),
                "naive_": stats.norm(
                    y[stop + h - 1 - 4 * years], np.sqrt(years * (changes**2).mean())
                ),
            }
            cell = result.sel(origin=origin, step=h)
            for prefix, law in laws.items():
                mase = abs(value - law.mean()) / abs(changes).mean()
                crps, inside = crps_by_quadrature(law.cdf, value), abs(2 * law.cdf(value) - 1)
                rows[prefix].append([mase, crps, inside < 0.8, inside < 0.95])
                found = [cell[f"{prefix}mase"], cell[f"{prefix}crps"], *cell[f"{prefix}coverage"]]
                assert_allclose(found, rows[prefix][-1], rtol=1e-6)
                assert_allclose(cell[f"{prefix}y_upper"], law.ppf([0.9, 0.975]))
    table = bs.summary(result)
    assert list(table) == ["MASE", "CRPS", "80% coverage", "95% coverage", "forecasts"]
    assert_allclose(table.loc["model"], [*np.mean(rows[""], axis=0), 10], rtol=1e-6)
    assert_allclose(table.loc["seasonal naive"], [*np.mean(rows["naive_"], axis=0), 10], rtol=1e-6)
    with pytest.raises(ValueError, match="prob must be among"):
        bs.summary(result, 0.5)


@settings(max_examples=10)
@given(st.lists(st.tuples(st.floats(-5, 5), st.floats(0.3, 4)), min_size=1, max_size=4))
def test_the_crps_of_a_mixture_is_its_integral(normals):
    mean, sd = np.array(normals).T
    found = score_normals(mean[:, None, None], sd[:, None, None], np.ones((1, 1)), np.array([0.5]))
    expected = crps_by_quadrature(lambda x: stats.norm.cdf(x, mean, sd).mean(), 1.0)
    assert found.crps.item() == pytest.approx(expected, rel=1e-6)


def test_the_crps_of_a_few_counts_is_unbiased():
    paths = np.random.default_rng(1).poisson(3, (5, 20_000, 1))
    found = score_paths(paths, np.full((20_000, 1), 5), np.array([0.5])).crps
    k = np.arange(60)
    exact = ((stats.poisson.cdf(k, 3) - (k >= 5)) ** 2).sum()
    assert abs(found.mean() - exact) < 4 * found.std() / 20_000**0.5


def test_logarithms_are_scored_on_the_scale_of_the_data():
    build = partial(models.local_level, priors={"sigma_obs": 0, "sigma_level": 0.2})
    result = bs.backtest(build, np.log(Y), 1, origins=1, back_transform=np.exp, **ESTIMATE)
    law = stats.lognorm(0.2, scale=Y.iloc[-2])
    error = 4 * 1.26 * law.std() / 1000**0.5  # for a median; the CRPS errs less
    assert result.y_median.item() == pytest.approx(law.median(), abs=error)
    assert result.crps.item() == pytest.approx(crps_by_quadrature(law.cdf, Y.iloc[-1]), abs=error)
    assert result.mase_scale.item() == pytest.approx(Y[:-1].diff(4).abs().mean())
    with pytest.raises(ValueError, match=r"back_transform=np\.exp"):
        bs.backtest(lambda y: build(np.log(y)), Y, 1, **ESTIMATE)


def test_the_naive_forecast_reaches_back_over_a_gap():
    mean, sd = seasonal_naive(np.array([[1.0], [5], [2], [7], [np.nan]]), 2, 2)
    assert_allclose([mean[:, 0], sd[:, 0] ** 2], [[7, 2], [2.5, 5]])


@pytest.mark.parametrize("refit", [True, False])
def test_nothing_after_an_origin_reaches_its_forecast(refit):
    def build(y, X):
        model = models.structural(y, X=X)
        y.iloc[:], X.iloc[:] = 0.0, 0.0  # which must spoil no other origin
        return model

    run = partial(bs.backtest, build, steps=3, origins=[23, 29], refit=refit, **ESTIMATE)
    result = run(Y, X=X[::-1])
    wild = run(Y.where(np.arange(40) < 30, 1e4), X=X.mask(DATES.to_series() > DATES[32], 1e3))
    for name in ("y_median", "y_upper", "naive_y_upper", "mase_scale"):
        assert_array_equal(wild[name], result[name])
    fit = bs.empirical_bayes(models.structural(Y[: 30 if refit else 24], X=X), starts=1)
    ahead = bs.forecast(models.structural(Y[:30], X=X), fit, 3, X=X)
    assert_allclose(result.y_upper[1, 1], bs.summary(ahead)["97.5%"], rtol=1e-6)


@pytest.mark.parametrize("refit", [True, False])
def test_an_origin_that_fails_leaves_the_others(refit, caplog):
    def build(y):
        if len(y) in (20, 30):
            raise RuntimeError("no luck")
        return WALK(y)

    result = bs.backtest(build, Y, 2, origins=[19, 24, 29, 34], refit=refit, **ESTIMATE)
    assert list(result.status) == ["RuntimeError: no luck", "converged"] * 2
    assert [x.message[:21] for x in caplog.records] == ["2 of 4 origins failed"]
    others = bs.backtest(WALK, Y, 2, origins=[24, 34], **ESTIMATE)
    pd.testing.assert_frame_equal(bs.summary(result), bs.summary(others))


def test_counts_with_an_exposure_and_a_gap():
    counts, exposure = np.tile([3.0, 8], 15), np.tile([1.0, 3], 15)
    counts[-2] = np.nan
    build = partial(models.dynamic_glm, family="poisson", priors={"sigma_level": 0})
    result = bs.backtest(build, counts, 2, origins=1, exposure=exposure, **ESTIMATE)
    assert_allclose(result.y_median[0], stats.poisson.median([2.75, 8.25]), atol=1)
    assert result.season == 1 and bs.summary(result).loc["naive", "forecasts"] == 1


@pytest.mark.parametrize(
    ("frequency", "season"),
    {
        "15min": 96,
        "h": 24,
        "D": 7,
        "B": 5,
        "W": 52,
        "SMS": 24,
        "ME": 12,
        "QS": 4,
        "YS": 1,
        "3D": 1,
    }.items(),
)
def test_the_dates_give_the_season(frequency, season):
    dates = pd.date_range("2001", periods=200, freq=frequency, tz="Europe/Paris")
    assert read_season(None, dates, 190) == season
    assert read_season(None, dates, season) == 1


def test_origins_are_a_horizon_apart_unless_that_leaves_too_little():
    assert read_origins(3, DATES, 4) == [28, 32, 36]
    assert read_origins(5, DATES, 8) == [20, 23, 26, 29, 32]
    assert read_origins([1905, 1903], pd.RangeIndex(1900, 1910), 1) == [4, 6]
    assert read_origins("2015", DATES, 1) == [24]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 40}, "too few for 40 origin"),
        ({"origins": []}, "origins is empty"),
        ({"origins": ["2030-01-01"]}, "not a time of y"),
        ({"origins": [39]}, "nothing is left"),
        ({"steps": 0}, "steps"),
        ({"season": 50}, "season must be less"),
        ({"seasonal": 4}, "functools.partial"),
        ({"X": X[:30]}, "X has no row"),
        ({"draws": 10}, "takes the options"),
        ({"build": lambda y: WALK(Y)}, "data after the origin would reach the fit"),
        ({"build": WALK(Y)}, "build must be a function"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bs.backtest(**{"build": WALK, "y": Y, "steps": 2, "origins": 1} | ESTIMATE | options)


def test_a_stored_result_gives_the_same_table_and_plot(tmp_path):
    result = bs.backtest(WALK, Y.tz_localize("Asia/Tokyo"), 3, origins=2, **ESTIMATE)
    result.to_netcdf(tmp_path / "backtest.nc")
    loaded = xr.load_dataset(tmp_path / "backtest.nc")
    pd.testing.assert_frame_equal(bs.summary(loaded), bs.summary(result))
    for each in (result, loaded):
        top, mase, *_ = bs.plot_backtest(each)
        assert_allclose(top.lines[1].get_ydata(), Y.iloc[33])
        assert_allclose(mase.lines[1].get_ydata(), result.naive_mase.mean("origin"))


@pytest.mark.slow
def test_sampling_scores_the_mixture_over_the_posterior():
    with pytensor.config.change_flags(mode="NUMBA"):
        result = bs.backtest(models.local_level, Y, 2, origins=[29, 34], cores=1, random_seed=1)
        model = models.local_level(Y[:35])
        table = bs.summary(bs.forecast(model, bs.sample(model, cores=1, random_seed=2), 2))
    assert list(result.status) == ["converged"] * 2
    # The draws' own limits differ by under half the forecast's sd, and 500 of them are mixed.
    error = 4 * 0.5 * table["sd"].max() / 500**0.5
    assert_allclose(result.y_upper[1, 1], table["97.5%"], atol=error)
