"""Times as offices and agencies write them are read right in any order, or the cause is named."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayes_ssm.core.future import Future, continue_index
from bayes_ssm.intake import read_series

MONTHS = pd.date_range("1998-03", periods=40, freq="MS")
QUARTERS = pd.date_range("1997-07", periods=22, freq="QS")
HALVES = pd.date_range("1997-07", periods=11, freq="6MS")
WEEKS = pd.date_range("2019-11-04", periods=120, freq="W-MON")  # 2020 has a week 53
DAYS = pd.date_range("1999-11-20", periods=70)
YEARS = pd.Index(range(1995, 2015))
NAMES = {
    "de": "Jan Feb Mrz Apr Mai Jun Jul Aug Sep Okt Nov Dez",
    "fr": "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
    "es": "ene feb mar abr may jun jul ago sept oct nov dic",
    "it": "gen feb mar apr mag giu lug ago set ott nov dic",
    "pt": "jan fev mar abr mai jun jul ago set out nov dez",
    "nl": "jan feb mrt apr mei jun jul aug sep okt nov dec",
    "pl": "sty lut mar kwi maj cze lip sie wrz paź lis gru",
    "tr": "Oca Şub Mar Nis May Haz Tem Ağu Eyl Eki Kas Ara",
    "roman": "I II III IV V VI VII VIII IX X XI XII",
}


def written(times, layout):
    """Fill a layout with each time's parts, and then with those that strftime knows."""

    def write(time):
        time = pd.Timestamp(time, 1, 1) if isinstance(time, int) else time
        names = {key: words.split()[time.month - 1] for key, words in NAMES.items()}
        parts = {"q": time.quarter, "h": (time.quarter + 1) // 2, "m": time.month}
        parts |= {"rq": NAMES["roman"].split()[time.quarter - 1], "w": time.week}
        later = {"next": time + pd.DateOffset(years=1), "end": time + pd.DateOffset(months=2)}
        return time.strftime(layout.format(**names, **parts, **later))

    return pd.Index([write(time) for time in times])


def check(labels, times):
    """Shuffled and without one row, the record must come back in order and with one gap."""
    y = pd.Series(np.arange(len(times), dtype=float), labels)
    given = y.drop(y.index[3]).sample(frac=1, random_state=0)
    for data in (given, given.reset_index()) if labels.dtype.kind == "O" else (given,):
        series = read_series(data, "y")
        assert list(series.index) == list(times)
        assert_array_equal(series.values[:, 0], y.where(y != 3))


LAYOUTS = [
    (MONTHS, "%b-%y|%b %y|%b '%y|%b%y|%y-%b|%m/%Y|{m}/%Y|%m-%Y|%m/%y|%YM%m|%Y-M%m|%Ym{m}|%Y %b"),
    (MONTHS, "%YMM%m|%Y:%m|%Y_%m|%B, %Y|%Y年{m}月|%Y년 {m}월|{roman} %Y|%b %Y (p)|%Y-%m*"),
    (MONTHS, "{de} %y|{fr}-%y|{es}-%y|{it}-%y|{pt}/%y|{nl}-%y|{pl}.%y|{tr}.%y|{es} de %Y"),
    (MONTHS, "%b-{end:%b %Y}|%b %Y to {end:%b %Y}|%d/%m/%Y|%m/%d/%Y|%d-%b-%y"),
    (QUARTERS, "%Y-Q{q}|%Y Q{q}|Q{q} %Y|Q{q}-%y|Q{q}'%y|{q}Q%y|{q}Q%Y|%yQ{q}|%Y:Q{q}|%Y-T{q}"),
    (QUARTERS, "%YK{q}|%YKW0{q}|{q}. Quartal %Y|{q}. Vj. %Y|{q}e trimestre %Y|Quarter {q}, %Y"),
    (QUARTERS, "{rq}/%Y|%Y {rq}|{rq} kw. %Y|{q}/%Y|%Y-{q}|{end:%b} Qtr %Y|{q}º trimestre %Y"),
    (QUARTERS, "FY%y Q{q}|Q{q} FY%Y|%Y/{next:%y} Q{q}|Q{q} %Y-{next:%y}|Q{q} FY%y/{next:%y}"),
    (HALVES, "%YH{h}|H{h} %Y|{h}H%y|%Y-S{h}|{h}. Halbjahr %Y"),
    (WEEKS, "%G-W%V|%GW%V|W{w} %G|Week {w}, %G|KW %V/%G|%G-KW%V|%GU%V|%GV%V|S%V %G|%G-%V|%V/%G"),
    (WEEKS, "%gW%V|KW%V %g|w/c %d %b %Y|Week ending %d/%m/%Y|%Y-%m-%d/{next:%Y-%m-%d}"),
    (DAYS, "%d-%b-%y|%d%b%Y|%d. {de} %Y|%d {fr} %Y|%d de {es} de %Y|%Y %b %d|%a %d %b %y"),
    (DAYS, "%YM%mD%d|%Y年{m}月%d日|%Y. %m. %d.|%d. {m}. %Y|%a %d/%m/%Y"),
    (YEARS, "FY%Y|FY%y|FY %Y/{next:%y}|%Y/{next:%y}|%Y-{next:%y}|%Y\u2013{next:%Y}|%y/{next:%y}"),
    (YEARS, "FY%y-{next:%y}|CY%Y|%Y年"),
]


@pytest.mark.parametrize(
    ("times", "layout"),
    [pytest.param(times, x, id=x) for times, layouts in LAYOUTS for x in layouts.split("|")],
)
def test_text(times, layout):
    check(written(times, layout), times)


@pytest.mark.parametrize(
    ("times", "layout", "kind"),
    [
        *[(WEEKS, "%G%V", kind) for kind in (int, float)],
        *[(MONTHS, layout, float) for layout in ("%Y%m", "%Y.%m", "%m.%Y", "%Y%m%d")],
        (QUARTERS, "%Y{q}", int),
        (QUARTERS, "%Y0{q}", int),
        (QUARTERS, "%Y.{q}", float),
    ],
)
def test_numbers_that_are_periods(times, layout, kind):
    check(written(times, layout).astype(kind), times)


@pytest.mark.parametrize(
    "index",
    [
        1990 + np.arange(30) / 4,
        1990 + np.arange(30) / 10,
        1990 + np.arange(130) / 100,
        1990.5 + np.arange(30),
        1.2 + np.arange(12),
        np.arange(199_990, 200_120),
        np.arange(200_000, 200_030),
        np.arange(20_001, 20_040),
    ],
)
def test_numbers_that_are_numbers(index):
    assert_array_equal(read_series(pd.Series(1.0, index), "y").index, index)


@given(st.integers(1950, 2020), st.integers(1, 12), st.integers(14, 290), st.booleans())
def test_months_with_two_digits_are_never_days(year, month, length, newest_first):
    times = pd.date_range(f"{year}-{month}", periods=length, freq="MS")
    y = pd.Series(np.arange(length), times.strftime("%b-%y"))
    assert list(read_series(y[::-1] if newest_first else y, "y").index) == list(times)


def test_fiscal_years_that_look_like_months():
    years = pd.Index(range(2001, 2012))
    check(written(years, "%Y-{next:%y}"), years)


def test_provisional_years():
    assert list(read_series(pd.Series(1, ["2021", "2022r", "2023 (p)"]), "y").index)[-1] == 2023


def test_weeks_of_us_health_data():
    weeks = [*range(201450, 201454), *range(201501, 201504)]  # ISO's 2014 has no week 53
    times = read_series(pd.Series(1, weeks), "y").index
    assert list(times) == list(pd.date_range("2014-12-07", periods=7, freq="W-SUN"))


def test_the_first_weeks_of_a_year_continue_weeks():
    past = read_series(pd.Series(1, np.arange(202340, 202353)), "y").index
    future = Future(past, None, {"X": pd.Series([3, 2, 1], [202403, 202402, 202401])})
    assert_array_equal(future.read("X", 1)[:, 0], [1, 2, 3])


@pytest.mark.parametrize(
    ("labels", "notice"),
    [
        (DAYS.strftime("%b %d"), "cannot be put in order"),
        (DAYS.strftime("%d/%m"), "cannot be put in order"),
        (pd.date_range("2023", periods=365).strftime("%d-%b"), "cannot be put in order"),
        (pd.bdate_range("2023", periods=250).strftime("%b-%d"), "cannot be put in order"),
        (written(DAYS, "%b {m}")[::31], "cannot be put in order"),
        (MONTHS[6:15].strftime("%d-%b"), "cannot be put in order"),
        (pd.date_range("2023", periods=24, freq="SMS").strftime("%b %d"), "cannot be put in order"),
        (pd.date_range("2023", periods=12, freq="ME").strftime("%d-%b"), "cannot be put in order"),
        (WEEKS[:40].strftime("%b %d"), "cannot be put in order"),
        (sorted(MONTHS[:12].strftime("%B")), "from 'April' to 'September'"),
        ([2211, 2212, *range(2301, 2313)], "spell months or weeks"),
        (["Week 1", "Week 10", "Week 2"], "cannot be put in order"),
        (["Spring 2020", "Autumn 2020", "Spring 2021"], "cannot be put in order"),
        (["2023-W52", "2024-W00", "2024-W01"], "cannot be put in order"),
        (written(QUARTERS, "Q{q} FY%y"), "as if each year began in January"),
        (written(QUARTERS, "{q}/%Y"), "read as quarters"),
        (written(QUARTERS, "%Y-0{q}"), "read as months. If they are quarters"),
    ],
)
def test_a_doubt_is_announced(labels, notice, caplog):
    read_series(pd.Series(1.0, labels), "y")
    assert notice in caplog.text


@pytest.mark.parametrize("labels", [["north", "south", "east"], ["Day 9", "Day 10", "Day 11"]])
def test_other_labels_pass_quietly(labels, caplog):
    assert list(read_series(pd.Series(1.0, labels), "y").index) == labels
    assert not caplog.records


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["2022", "2023", "2023 Q1", "2023 Q2", "2023 JAN"], "mix years.*quarters.*months"),
        (["Jan-23", "Feb-23", "Total"], "'Total' in row 2.*total"),
        (["01/23", "02/23", "03/23", "Summe"], "'Summe' in row 3"),
        (["a", "b", "Grand Total"], "'Grand Total' in row 2.*not data"),
        (["2023M11", "2023M12", "2023M13"], "no month 13"),
        (["2023Q3", "2023Q4", "2023Q5"], "no quarter 5"),
        ([202351, 202352, 202400, 202401], "split at the new year"),
        ([202312, 202313, 202401, 202402], "a year may have 13"),
        ([112023, 122023, 12024, 22024], "spell months or weeks"),
        ([45292, 45323, 45352, 45383, 45413], "Excel's day numbers"),
    ],
)
def test_a_fault_is_named(labels, message):
    with pytest.raises(ValueError, match=message):
        read_series(pd.Series(1.0, labels), "y")


def test_a_total_without_its_label(caplog):
    sales = [12.5, 14, 11, 13, 15]
    read_series(sales, "y")
    assert not caplog.records
    read_series([*sales, sum(sales)], "y")
    assert "sum of the others" in caplog.text


@pytest.mark.parametrize("steps", ["even", "any"])
@pytest.mark.parametrize(
    "text",
    [
        "date;sales\n2024-03-13;1250,50\n2024-03-14;1310\n2024-03-15;980,75\n",
        "date\tsales\n13.03.2024\t1.250,50\n14.03.2024\t-310,25\n15.03.2024\t980,75\n",
        "n;a;b\n1;1,5;2,5\n2;1,7;2,1\n3;1,1;2,9\n",
        "date;sales, net\n2024-03-13;1250,50\n2024-03-14;1310,25\n",
    ],
)
def test_a_file_split_at_its_decimal_commas(text, steps):
    with pytest.raises(ValueError, match=r"sep=.*decimal="):
        read_series(pd.read_csv(io.StringIO(text)), "y", steps)


def test_one_column_split_at_its_decimal_commas():
    with pytest.raises(ValueError, match="decimal=','"):
        read_series(pd.read_csv(io.StringIO("sales\n1250,50\n1310,25\n980,75\n")), "y")


@pytest.mark.parametrize("zone", ["America/Santiago", "America/Havana", "Africa/Cairo"])
@pytest.mark.parametrize("freq", ["D", "W-SUN", "B"])
def test_days_where_the_clock_changes_at_midnight(zone, freq, caplog):
    wall = pd.date_range("2024-02-01", "2024-12-01", freq=freq)
    times = wall.tz_localize(zone, ambiguous=[True] * len(wall), nonexistent="shift_forward")
    declared = pd.date_range(times[0], periods=4, freq=freq)
    assert list(continue_index(declared, len(times) - 4)) == list(times[4:])
    for end in (len(times) - 3, *(np.flatnonzero(times.hour) + 1)):
        series = read_series(pd.Series(1.0, times[:end]), "y")
        assert list(continue_index(series.index, 3)) == list(times[end : end + 3])
    assert list(read_series(pd.Series(1.0, times.astype(str)), "y").index) == list(wall)
    assert not caplog.records


@pytest.mark.parametrize("zone", ["UTC", None])
@pytest.mark.parametrize(("start", "freq"), [("00:00", "D"), ("01:00", "D"), ("16:00", "B")])
def test_local_days_stored_in_utc(start, freq, zone):
    local = pd.date_range(f"2024-03-01 {start}", periods=260, freq=freq, tz="Europe/Berlin")
    times = pd.DatetimeIndex(local.tz_convert(zone), freq=None)
    check(times[:-3], times[:-3])
    assert list(continue_index(times[:-3], 3)) == list(times[-3:])
