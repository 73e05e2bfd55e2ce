"""Inputs and regressors meet the observations at the right times, in the past and the future."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from bayes_ssm.core.future import Future
from bayes_ssm.intake import read_regressors, read_series

DATES = pd.date_range("2020-01", periods=12, freq="MS")
ALL = pd.DataFrame({"price": np.arange(12.0), "rain": np.arange(12.0) ** 2}, DATES)
X, AHEAD = ALL[:9], ALL[9:]
Y = X.sum(axis=1)
ORDER = [4, 0, 8, 2, 6, 1, 7, 3, 5]

FORMS = {
    "shuffled": lambda x: x[::-1],
    "longer": lambda x: ALL,
    "longer, with gaps elsewhere": lambda x: x.reindex(DATES),
    "periods": lambda x: x.to_period("M")[::-1],
    "text": lambda x: x.set_axis(x.index.astype(str))[::-1].astype(str),
    "date column": lambda x: x[::-1].reset_index(),
    "polars": lambda x: pl.from_pandas(x[::-1].reset_index()),
    "xarray": lambda x: xr.DataArray(x[::-1], dims=("time", "column")).T,
    "array": lambda x: x.to_numpy(),
    "no times": lambda x: x.reset_index(drop=True),
    "polars with no times": pl.from_pandas,
    "dict": lambda x: x.to_dict("list"),
}


def aligned(data, y=Y):
    return read_regressors(data, "X", read_series(y, "y")).values


@pytest.mark.parametrize("form", FORMS)
def test_regressors_align(form):
    assert_array_equal(aligned(FORMS[form](X)), X)
    assert_array_equal(aligned(FORMS[form](X), Y.drop(DATES[3])), X)


@pytest.mark.parametrize("form", FORMS)
def test_future_regressors_align(form):
    future = Future(X.index, 3, {"X": FORMS[form](AHEAD)})
    assert_array_equal(future.read("X", X.columns), AHEAD)


def test_future_columns_match_by_name_and_set_the_horizon():
    table = ALL[["rain", "price"]].assign(note="text")
    for data in (table, pl.from_pandas(table[9:]), table[9:].to_dict("list")):
        assert_array_equal(Future(X.index, None, {"X": data}).read("X", X.columns), AHEAD)
    with pytest.raises(ValueError, match=r"lacks the column\(s\) \['rain'\]"):
        Future(X.index, 3, {"X": AHEAD[["price"]]}).read("X", X.columns)


@pytest.mark.parametrize("index", [DATES, pd.Index(range(1990, 2002)), pd.Index(np.arange(12) / 8)])
def test_future_rows_of_other_times_are_refused(index):
    with pytest.raises(ValueError, match="X has no row for the time"):
        Future(index[:8], 3, {"X": AHEAD.set_axis(index[9:])}).read("X", X.columns)


def test_rows_without_times_move_with_the_rows_of_y():
    assert_array_equal(aligned(X.to_numpy()[ORDER], Y.iloc[ORDER]), X)


def test_times_that_y_lacks_are_not_dropped_in_silence(caplog):
    assert_array_equal(aligned(X, Y.to_numpy()), X)
    assert not caplog.records
    assert_array_equal(aligned(X.iloc[ORDER], Y.to_numpy()[ORDER]), X.iloc[ORDER])
    assert "taken as consecutive" in caplog.text


def test_zones_and_rounding_do_not_matter():
    y, x = Y.tz_localize("Europe/Oslo"), X.tz_localize("Europe/Oslo").tz_convert("UTC")
    assert_array_equal(aligned(x[::-1], y), X)
    y, x = Y.set_axis(np.arange(9) / 10), ALL.set_axis(np.arange(12) * 0.1)
    assert_array_equal(aligned(x, y), X)


@pytest.mark.parametrize(
    ("data", "y", "message"),
    [
        (X[1:], Y, "X has no row for the time 2020-01-01.*runs from 2020-02-01"),
        (X.shift(freq="ME"), Y, "runs from 2020-01-31"),
        (X.to_numpy()[1:], Y, "X has 8 rows, but the series has 9"),
        (X.to_numpy().T, Y, "X has 2 rows"),
        (X.mask(X == 16), Y, "X has a gap.*2020-05-01.*'rain'"),
        (X.mask(X == 16, np.inf), Y, "X has an infinite value.*2020-05-01.*'rain'"),
        (pd.concat([X, X[2:3]]), Y, "X has repeated times: 2020-03-01 is in rows 2, 9"),
        (X.tz_localize("UTC"), Y, "time zone"),
        (X.drop(DATES[3]), Y.drop(DATES[3]), "2020-04-01, a missing period.*add the row"),
        (X.to_numpy()[1:], Y.drop(DATES[3]), "2020-04-01, a missing period"),
        (X.to_numpy(), Y.drop(DATES[3])[::-1], "cannot be paired"),
    ],
)
def test_what_cannot_align(data, y, message):
    with pytest.raises(ValueError, match=message):
        aligned(data, y)


def test_inputs_alone_may_not_skip_a_period():
    with pytest.raises(ValueError, match="u has no row for the time 2020-04-01, a missing period"):
        read_regressors(X.drop(DATES[3]), "u")
