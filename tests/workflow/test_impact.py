"""Impacts against dense algebra and the seat-belt law, and how the later record is placed."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_ssm as bs
from bayes_ssm import models

POINT = xr.Dataset(coords={"chain": [0], "draw": [0]})
FIXED = {"sigma_obs": 1.0, "sigma_level": 0.3}
QUICK = {"draws": 100, "random_seed": 0}

_rng = np.random.default_rng(0)
DATES = pd.date_range("2020-01", periods=48, freq="MS")
X = pd.Series(50 + 3 * _rng.normal(size=48), DATES, name="control")
Y = (2 * X + 0.3 * _rng.normal(size=48).cumsum() + _rng.normal(size=48)).rename("sales")
Y.iloc[40:] += 5
BEFORE, AFTER = Y[:40], Y[40:]


@pytest.fixture(autouse=True)
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return models.structural(BEFORE, X=X[:40], priors=FIXED)


def dense_counterfactual():
    """Kriging: a random walk and noise, with a flat prior on the level and the coefficient."""
    t, design = np.arange(48), np.column_stack([np.ones(48), X])
    cov = 0.3**2 * np.minimum.outer(t, t) + np.eye(48)
    inverse = np.linalg.inv(cov[:40, :40])
    gain, information = cov[40:, :40] @ inverse, design[:40].T @ inverse @ design[:40]
    beta = np.linalg.solve(information, design[:40].T @ inverse @ BEFORE.to_numpy())
    left = design[40:] - gain @ design[:40]
    spread = cov[40:, 40:] - gain @ cov[:40, 40:] + left @ np.linalg.solve(information, left.T)
    return gain @ BEFORE.to_numpy() + left @ beta, spread


def test_the_effects_have_the_moments_of_dense_algebra(model):
    later = AFTER.mask(np.arange(8) == 2)
    result = bs.impact(model, POINT, later, X=X, draws=3000, random_seed=1)
    mean, cov = dense_counterfactual()
    sums = np.tril(np.ones((8, 8))) * later.notna().to_numpy()
    centre, sd = sums @ (AFTER.to_numpy() - mean), np.sqrt(np.diag(sums @ cov @ sums.T))
    paths = result.cumulative_effect.values[0]
    assert (abs(paths.mean(axis=0) - centre) < 4 * sd / 3000**0.5).all()
    assert_allclose(paths.std(axis=0), sd, rtol=4 / 6000**0.5)
    assert_array_equal(result.effect.isnull().any(["chain", "draw"]), later.isna())
    assert_allclose(result.relative_effect[0], paths[:, -1] / (later.sum() - paths[:, -1]))

    table = bs.summary(result, 0.9)
    assert list(table) == ["median", "5%", "95%", "P(>0)"]
    exact = stats.norm(centre[-1], sd[-1]).ppf([0.5, 0.05, 0.95])
    error = 4 * 2.2 * sd[-1] / 3000**0.5  # a 5% quantile errs 2.1 times as much as a mean
    assert_allclose(table.loc["cumulative_effect"][:3], exact, atol=error)
    assert_allclose(table.loc["average_effect"][:3], exact / 7, atol=error / 7)
    assert_allclose(table.loc["average_observed"][:3], later.mean())
    counterfactual = later.mean() - exact[[0, 2, 1]] / 7
    assert_allclose(table.loc["average_counterfactual"][:3], counterfactual, atol=error / 7)
    assert f"total of sales was {later.sum():.1f}" in result.report
    assert "leaving out 1 time " in result.report and "rise is over 99%" in result.report


def test_the_seat_belt_law():
    """Harvey and Durbin (1986) found -23% for drivers, -30% in front seats and +3% in the rear."""
    roads = bs.datasets.seatbelts()
    controls = np.log(roads[["kms", "PetrolPrice"]])
    for name, published in {"drivers": -0.23, "front": -0.30, "rear": 0.03}.items():
        y = np.log(roads[name])
        model = models.structural(y[:"1983-01"], seasonal=12, X=controls)
        fit = bs.empirical_bayes(model, "likelihood", starts=1)
        result = bs.impact(
            model, fit, y["1983-02":], X=controls, back_transform=np.exp, draws=400, random_seed=1
        )
        low, high = bs.summary(result).loc["relative_effect", ["2.5%", "97.5%"]]
        assert low < published < high and (high < 0) == (name != "rear")
        assert ("do not establish an effect" in result.report) == (name == "rear")
        assert f"{roads[name]['1983-02':].sum():,}" in result.report
        assert "point estimate" in result.report


@settings(max_examples=10)
@given(st.lists(st.integers(0, 7), min_size=1, unique=True))
def test_rows_are_matched_by_date_whatever_their_order_and_gaps(model, rows):
    whole = bs.impact(model, POINT, AFTER[: max(rows) + 1], X=X, **QUICK)
    some = bs.impact(model, POINT, AFTER.iloc[rows], X=X[::-1], **QUICK)
    assert_array_equal(some.effect.isel(time=rows), whole.effect.isel(time=rows))
    assert int(some.observed.count()) == len(rows)
    assert_allclose(some.cumulative_effect[..., -1], whole.effect.isel(time=rows).sum("time"))


@pytest.mark.parametrize(
    "later",
    [AFTER.to_numpy(), AFTER.to_period(), AFTER.set_axis(range(40, 48)), AFTER.reset_index()],
    ids=["array", "periods", "rest of a table", "column of dates"],
)
def test_other_containers_give_the_same_effects(model, later):
    expected = bs.impact(model, POINT, AFTER, X=X, **QUICK)
    xr.testing.assert_equal(bs.impact(model, POINT, later, X=X, **QUICK), expected)


@pytest.mark.parametrize(
    ("later", "options", "message"),
    [
        (Y[39:], {}, "y begins at 2023-04-01, but the model's record runs to 2023-04-01"),
        (Y, {}, "y begins at 2020-01-01"),
        (Y.to_numpy(), {}, "y begins with the 40 values"),
        (AFTER.shift(14, freq="D"), {}, "2023-05-15, which is not one of those that follow"),
        (AFTER.shift(600, freq="MS"), {}, "more than 120 steps after"),
        (AFTER.tz_localize("UTC"), {}, "time zone"),
        (AFTER.set_axis(range(2001, 2009)), {}, "cannot be placed after"),
        (AFTER[::-1], {"X": X[40:].to_numpy()}, "cannot be paired"),
        (AFTER * np.nan, {}, "no observed value"),
        (AFTER.astype("category"), {}, "categories"),
        (pd.DataFrame({"a": AFTER, "b": AFTER}), {}, "must have the columns"),
        (AFTER, {"X": None}, "needs X="),
        (AFTER, {"draws": 5}, "draws"),
        (AFTER, {"prob": 95}, "prob"),
        (AFTER * 10, {"back_transform": np.exp}, "scale of the model"),
    ],
)
def test_what_is_refused(model, later, options, message):
    with pytest.raises(ValueError, match=message):
        bs.impact(model, POINT, later, **{"X": X} | options)


def test_dates_cannot_follow_a_record_without_any():
    with pytest.raises(ValueError, match=r"give y\.to_numpy"):
        bs.impact(models.local_level(BEFORE.to_numpy(), priors=FIXED), POINT, AFTER)


def test_counts_have_whole_effects_and_no_share_of_nothing():
    orders = pd.Series([0, 1, 0, 0, 0] * 8, DATES[:40])
    model = models.dynamic_glm(orders, "poisson", priors={"sigma_level": 0})
    result = bs.impact(model, POINT, [4, 5], random_seed=1)
    assert result.sizes["draw"] == 1000 and not (result.effect % 1).any()
    # The log rate is about normal, with the mode log(8 / 40) and the variance 1 / 8.
    mean = 2 * 0.2 * np.exp(1 / 16)
    assert abs(9 - result.cumulative_effect[..., -1].mean() - mean) < 4 * (0.45 / 1000) ** 0.5
    assert np.isnan(bs.summary(result).loc["relative_effect", "median"])
    assert "a difference of +9 (" in result.report and ", or " not in result.report


def test_several_outputs_are_matched_by_name():
    table = pd.DataFrame({"sales": Y, "control": X})
    model = models.varmax(table[:40], (1, 0))
    fit = bs.empirical_bayes(model, starts=1)
    result = bs.impact(model, fit, table[40:][["control", "sales"]], **QUICK)
    assert_array_equal(result.observed.sel(output="sales"), AFTER)
    assert bs.summary(result).loc[("control", "average_observed"), "median"] == X[40:].mean()
    assert bs.plot_impact(result, output="control")[0].get_ylabel() == "control"
    with pytest.raises(ValueError, match="`output` must be one of"):
        bs.plot_impact(result)


def test_a_stored_result_gives_the_same_table_and_plot(tmp_path):
    y = Y.tz_localize("Asia/Tokyo")
    result = bs.impact(models.local_level(y[:40], priors=FIXED), POINT, y[41:], **QUICK)
    result.to_netcdf(tmp_path / "impact.nc")
    loaded = xr.load_dataset(tmp_path / "impact.nc")
    assert loaded.report == result.report
    pd.testing.assert_frame_equal(bs.summary(loaded), bs.summary(result))
    for each in (result, loaded):
        top, _, bottom = bs.plot_impact(each, history=5)
        assert_array_equal(top.lines[0].get_ydata(), Y.mask(np.arange(48) == 40)[35:])
        total = bs.summary(result).loc["cumulative_effect", "median"]
        assert bottom.lines[0].get_ydata()[-1] == pytest.approx(total)
