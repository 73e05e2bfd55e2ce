"""Steps are inferred, missing periods become gaps, and times that fit no grid are refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bayes_ssm.core.future import continue_index
from bayes_ssm.intake import read_series

N = 40


def dates(start, freq, **options):
    return pd.date_range(start, periods=N + 3, freq=freq, **options)


GRIDS = {
    **{x: dates("2019-11-01", x) for x in ("MS", "ME", "BMS", "BME", "2MS", "QS", "QE", "BQE")},
    **{x: dates("1901-01-01", x) for x in ("YS", "YE", "YS-JUL", "5YS")},
    **{x: dates("2020-02-20", x) for x in ("D", "B", "W", "28D", "30D", "h", "5min", "80ms")},
    "mid-month": dates("2020-01-15 12:00", pd.DateOffset(months=1)),
    "business closes": dates("2020-01-01 16:00", "B"),
    "seconds as the unit": dates("2020-01-01", "D", unit="s"),
    "days over spring": dates("2021-03-20", "D", tz="Europe/Oslo"),
    "days over autumn": dates("2021-10-22", "D", tz="Europe/Oslo"),
    "weeks over spring": dates("2021-02-01", "W", tz="Europe/Oslo"),
    "months in a zone": dates("2021-01-01", "MS", tz="America/New_York"),
    "hours over spring": dates("2021-03-27 18:00", "h", tz="Europe/Oslo"),
    "hours over autumn": dates("2021-10-30 18:00", "h", tz="Europe/Oslo"),
    "24 hours over spring": dates("2021-03-20", "24h", tz="Europe/Oslo"),
    "durations": pd.timedelta_range(0, periods=N + 3, freq="90s"),
    "years": pd.Index(np.arange(N + 3) + 1871),
    "named steps": pd.Index(np.arange(N + 3) * 10, name="minute"),
    "quarters as floats": pd.Index(1990 + np.arange(N + 3) / 4),
}


def record(index):
    """A series whose index has forgotten its frequency."""
    bare = index._with_freq(None) if index.dtype.kind in "mM" else index
    return pd.Series(np.arange(len(index), dtype=float), bare)


def check(series, index, missing=()):
    expected = np.arange(len(index), dtype=float)
    expected[list(missing)] = np.nan
    assert list(series.index) == list(index)
    assert_array_equal(series.values[:, 0], expected)


@pytest.mark.parametrize("grid", GRIDS)
def test_a_complete_record_is_left_alone_and_continues(grid, caplog):
    series = read_series(record(GRIDS[grid][:N]), "y")
    check(series, GRIDS[grid][:N])
    assert list(continue_index(series.index, 3)) == list(GRIDS[grid][N:])
    assert not caplog.records


@pytest.mark.parametrize("missing", [[1], [8], [9], [5, 6, 7, 20, 38]])
@pytest.mark.parametrize("grid", GRIDS)
def test_missing_periods_become_gaps(grid, missing, caplog):
    index = GRIDS[grid][:N]
    series = read_series(record(index).drop(index[missing]), "y")
    check(series, index, missing)
    assert list(continue_index(series.index, 3)) == list(GRIDS[grid][N:])
    [notice] = caplog.messages
    assert f"{len(missing)} period(s)" in notice and str(index[missing[0]])[:10] in notice


@given(st.sampled_from(list(GRIDS)), st.sets(st.integers(1, N - 2), max_size=6), st.randoms())
def test_any_order_and_any_few_missing(grid, missing, random):
    rows = [row for row in range(N) if row not in missing]
    random.shuffle(rows)
    check(read_series(record(GRIDS[grid][:N]).iloc[rows], "y"), GRIDS[grid][:N], missing)


def test_sorting_is_announced(caplog):
    check(read_series(record(GRIDS["MS"])[::-1], "y"), GRIDS["MS"])
    assert "sorted" in caplog.text


@pytest.mark.parametrize("freq", ["Y", "Q", "Q-MAR", "M", "W", "D", "h"])
def test_periods(freq):
    index = pd.period_range("2001-01-01", periods=12, freq=freq)
    for missing in ([], [4], [1, 2, 4, 6, 7, 9]):
        check(read_series(record(index).drop(index[missing]), "y"), index.to_timestamp(), missing)


@pytest.mark.parametrize("freq", ["SMS", "WOM-3FRI", "bh"])
def test_other_calendars_are_taken_only_when_complete(freq):
    index = dates("2020-01-01", freq)
    series = read_series(record(index[:N]), "y")
    check(series, index[:N])
    assert list(continue_index(series.index, 3)) == list(index[N:])
    if freq != "bh":
        with pytest.raises(ValueError, match="not evenly spaced"):
            read_series(record(index.delete(7)), "y")


@pytest.mark.parametrize(
    ("grid", "layout"),
    [
        *[("D", x) for x in ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%m/%d/%Y", "%Y%m%d")],
        *[("D", x) for x in ("%d %b %Y", "%B %d, %Y", "%d-%b-%Y", " %Y-%m-%d ")],
        *[("MS", x) for x in ("%Y-%m", "%b %Y", "%Y%m")],
        *[("h", x) for x in ("%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p")],
        ("hours over autumn", "%Y-%m-%d %H:%M:%S%z"),
    ],
)
def test_dates_as_text(grid, layout):
    y = record(GRIDS[grid].strftime(layout))
    check(read_series(y.drop(y.index[3]), "y"), GRIDS[grid], [3])


def test_other_spellings_of_times():
    quarters, days = GRIDS["QS"], GRIDS["days over spring"]
    for labels, index in [
        (quarters.to_period("Q").astype(str), quarters),
        (days.astype(str), days.tz_localize(None)),
        (GRIDS["years"].astype(str), GRIDS["years"]),
        (GRIDS["years"].astype("Int64"), GRIDS["years"]),
        (GRIDS["MS"].strftime("%Y%m").astype(int), GRIDS["MS"]),
        (pd.CategoricalIndex(GRIDS["D"]), GRIDS["D"]),
        (pd.Index(["9:00", "9:30", "10:00", "10:30", "11:00"]), pd.timedelta_range("9h", "11h", 5)),
    ]:
        check(read_series(record(labels).drop(labels[3]), "y"), index, [3])


def test_rounded_times_and_jitter():
    exact = 1949 + np.arange(144) / 12
    series = read_series(record(pd.Index(exact.round(3))).drop(exact.round(3)[20:50]), "y")
    assert_allclose(series.index, exact, rtol=0, atol=1e-3)
    assert np.isnan(series.values[20:50]).all()
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 10, N + 3), "s")
    check(read_series(record(GRIDS["h"] + late), "y"), GRIDS["h"] + late)


def test_row_numbers():
    y = pd.Series([0, 1, np.nan, 3, 4])
    check(read_series(y.dropna(), "y"), y.index, [2])
    with pytest.raises(ValueError, match=r"sort_index.*reset_index"):
        read_series(y[::-1], "y")
    with pytest.raises(ValueError, match=r"0 is in rows 0, 5.*reset_index"):
        read_series(pd.concat([y, y]), "y")


def test_labels_keep_their_order():
    check(read_series(record(pd.Index(list("cab"))), "y"), list("cab"))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (GRIDS["MS"].insert(9, GRIDS["MS"][2]), "repeated times: 2020-01-01 is in rows 2, 9"),
        (GRIDS["hours over autumn"].tz_localize(None), "clocks went back"),
        (GRIDS["MS"].insert(3, pd.Timestamp("2020-01-15")), r"1 month.*rows 2 and 3 \(2020-01-01"),
        (GRIDS["D"].insert(1, pd.Timestamp("2020-02-20 07:00")), "rows 0 and 1.*rows 1 and 2"),
        (pd.Index([0, 1, 2, 3.5, 4.5]), r"not evenly spaced.*rows 2 and 3 \(2.0 and 3.5\)"),
        (pd.Timestamp("2020") + pd.to_timedelta([0, 1, 4, 9, 11, 18, 22], "D"), "not evenly"),
        (GRIDS["D"].insert(N + 3, pd.Timestamp("2202-04-03")), "rows 42 and 43.*mistyped"),
        (GRIDS["D"].insert(2, pd.NaT), "no time in row 2"),
        (pd.Index([0, 1, np.inf]), "infinite time in row 2"),
        (pd.Index(["01/02/2020", "01/03/2020"]), "'01/02/2020', which is ambiguous"),
        (pd.Index(["13/02/2020", "02/14/2020"]), "day first.*month first"),
        (pd.Index(["13/02/20", "14/02/20"]), "year is ambiguous"),
        (pd.Index(["2021-02-28", "2021-02-29"]), "'2021-02-29' in row 1, which is not a date"),
        (pd.Index(["1990", "1991", "Total"]), "'Total' in row 2"),
        (pd.MultiIndex.from_product([["a", "b"], [1, 2]]), "several levels"),
    ],
)
def test_bad_times_are_named(index, message):
    with pytest.raises(ValueError, match=message):
        read_series(record(index), "y")
