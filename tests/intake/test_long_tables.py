"""A long table gives the series of its wide form, and neither is taken for the other."""

import numpy as np
import pandas as pd
import polars as pl
import pytensor
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bayes_ssm as bs
from bayes_ssm.intake import read_series
from bayes_ssm.intake.batches import by_name, read_batch

MONTHS = pd.date_range("2022-01", periods=14, freq="MS")
WIDE = pd.DataFrame(np.random.default_rng(0).poisson(40, (14, 3)), MONTHS, ["b", "a", "c"])
WIDE = WIDE.astype(float).mask(np.arange(14)[:, None] < [0, 4, 0])
LONG = WIDE.rename_axis("when").reset_index().melt("when", var_name="who", value_name="sold")
LONG = LONG.dropna()[["who", "when", "sold"]].reset_index(drop=True)
CODES, STEPS = LONG.who.map({"b": 7, "a": 3, "c": 5}), LONG.when.map(MONTHS.get_loc)

LAYOUTS = {
    "as it is": LONG,
    "nixtla": LONG.set_axis(["unique_id", "ds", "y"], axis=1),
    "nixtla, all numbers": pd.DataFrame({"unique_id": CODES, "ds": STEPS, "y": LONG.sold}),
    "nixtla, id as index": LONG.set_axis(["unique_id", "ds", "y"], axis=1).set_index("unique_id"),
    "by time": LONG.sort_values(["when", "who"], key=lambda x: pd.factorize(x)[0]),
    "newest first": LONG.sort_values("when", ascending=False, kind="stable"),
    "other order": LONG[["sold", "when", "who"]],
    "numbered series": LONG.assign(who=CODES, sold=LONG.sold.astype(int)),
    "padded codes": LONG.assign(who=CODES.map("{:03}".format)),
    "stray spaces": LONG.assign(who=LONG.who.mask(LONG.index == 2, " b\u00a0")),
    "categories": LONG.astype({"who": "category"}),
    "text months": LONG.assign(when=LONG.when.dt.strftime("%b-%y")),
    "periods": LONG.assign(when=LONG.when.dt.to_period("M")),
    "digits": LONG.assign(when=LONG.when.dt.strftime("%Y%m").astype(int)),
    "years": LONG.assign(when=STEPS + 1990),
    "steps": LONG.assign(when=STEPS),
    "all numbers": pd.DataFrame({"store": CODES, "t": STEPS, "sold": LONG.sold}),
    "dates as index": LONG.set_index("when"),
    "two levels": LONG.set_index(["who", "when"]),
    "stacked": WIDE.stack().dropna(),
    "blank rows": LONG.reindex(range(len(LONG) + 2)),
    "polars": pl.from_pandas(LONG),
}


def rows(batch):
    return sorted(np.nan_to_num(batch.padded()[..., 0]).tolist())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_long_table_is_its_wide_form(layout, caplog):
    assert rows(read_batch(LAYOUTS[layout], "y")) == rows(read_batch(WIDE, "y"))
    assert not caplog.records


def test_named_columns():
    table = LONG.assign(region="north", price=1.5)
    before = table.copy()
    series = by_name(table, "data", (["region", "who"], "when", ["sold", "price"]))
    assert list(series) == [("north", "b"), ("north", "a"), ("north", "c")]
    assert_array_equal(series["north", "a"], WIDE[["a"]][4:].assign(price=1.5))
    assert table.equals(before)


def test_columns_beside_nixtlas_are_announced(caplog):
    assert list(by_name(LAYOUTS["nixtla"].assign(price=1), "data")) == ["b", "a", "c"]
    assert "['price'] are left out" in caplog.text


def test_one_series_and_series_that_share_no_time():
    assert list(by_name(LONG[:14], "data")) == ["b"]
    apart = pd.DataFrame({"store": [1] * 7 + [2] * 7, "date": MONTHS, "y": WIDE.b.to_numpy()})
    assert list(by_name(apart, "data")) == [1, 2]


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        (LONG.assign(price=1.5), None, "long table.*columns="),
        (LONG.assign(price=1.5, when=STEPS), None, "long table"),
        (LONG.assign(who=CODES, when=STEPS), None, "long table"),
        (LONG.assign(who=CODES, when=STEPS).to_numpy(), None, "long table"),
        (LONG.assign(who=CODES, when=STEPS + 1990, price=1.5), None, "long table"),
        (LONG[["who", "sold"]], None, "long table"),
        (pd.DataFrame({"store": CODES, "sold": LONG.sold}), None, "long table"),
        (LONG[["when", "sold"]], None, "long table"),
        (pd.concat([LONG, LONG[3:4]]), None, "rows for the series 'b' at the time 2022-04-01"),
        (LONG.assign(who=LONG.who.mask(LONG.index == 5)), None, "no 'who' in row 5"),
        (LONG, ("who", "date", "sold"), r"names \['date'\], but y has the columns"),
        (LONG, ("who", "when"), "the id, the time and the value"),
        (LONG, ("who", "who", "sold"), "three different"),
        ([[1, 2], [3, 4]], ("who", "when", "sold"), "no table"),
    ],
)
def test_refusals(table, columns, message):
    with pytest.raises(ValueError, match=message):
        read_batch(table, "y", columns=columns)


@given(st.integers(0, 1000), st.integers(8, 40), st.integers(2, 6), st.sampled_from([0.3, 3, 30]))
def test_a_wide_table_of_counts_stays_wide(seed, length, width, rate):
    table = pd.DataFrame(np.random.default_rng(seed).poisson(rate, (length, width)))
    for wide in (table, table.add_prefix("store "), table.set_axis(range(1990, 1990 + length))):
        assert list(by_name(wide, "data")) == list(wide)


def test_a_series_may_be_called_shop():
    table = pd.DataFrame({"shop": [3, 5, 3, 4], "web": [1, 1, 2, 8]}, range(2020, 2024))
    assert list(by_name(table, "data")) == ["shop", "web"]


def test_a_column_of_numbered_times_is_announced(caplog):
    table = WIDE.reset_index(drop=True).assign(date=np.arange(45292, 45306))
    by_name(table, "data")
    read_series(table, "y")
    assert caplog.text.count("column 'date' is taken as data") == 2


def test_times_along_the_rows_are_announced(caplog):
    by_name(WIDE.T, "data")
    assert "transpose" in caplog.text


def test_the_models_take_long_tables(caplog):
    table = LONG.assign(price=1.5).drop(index=6)
    wide = WIDE.mask((np.arange(14)[:, None] == 6) & (WIDE.columns == "b"))
    named = {"columns": ("who", "when", "sold")}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        ours, theirs = (
            bs.fit_many(bs.models.local_level, data, "map", cores=1, random_seed=1, **options)
            for data, options in ((table, named), (wide, {}))
        )
        assert "1 of 3 fits" in caplog.text and "2022-07-01" in ours["b"].attrs["notices"]
        for name in WIDE:
            assert ours[name].posterior.equals(theirs[name].posterior)
        models = bs.models.pooled_structural(table, **named), bs.models.pooled_structural(wide)
        first, second = (x.compile_logp()(x.initial_point()) for x in models)
    assert first == second
