"""Whatever holds the numbers, and however they are spelled, they are read alike or refused."""

import io
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import bayes_ssm as bs
from bayes_ssm.intake import read_row, read_series

CELLS = [3, 1, None, 4, 12, 5]
CLEAN = np.array(CELLS, dtype=float)
FILLED, GAP = np.nan_to_num(CLEAN), np.isnan(CLEAN)
DATES = pd.date_range("2020-01", periods=6, freq="MS")
TEXT = ["3", "1", "", "4", "12", "5"]
SYSTEM = bs.StateSpace(A=1, C=1, Q=1, R=2)

PLAIN = {
    "list": CELLS,
    "tuple": tuple(CLEAN),
    "list with pd.NA": [3, 1, pd.NA, 4, 12, 5],
    "list from a masked array": list(np.ma.array(FILLED, mask=GAP)),
    "decimals and fractions": [Decimal(3), Fraction(1), Decimal("nan"), 4, 12, 5],
    "column": CLEAN[:, None],
    "rows": [[cell] for cell in CELLS],
    "strided": np.repeat(CLEAN, 2)[::2],
    **{kind: CLEAN.astype(kind) for kind in ("f2", "f4", ">f8", "longdouble", "O", "U", "S")},
    **{f"masked {x}": np.ma.array(FILLED.astype(x), mask=GAP) for x in ("u1", "i8", "f4", "O")},
    "masked infinity": np.ma.masked_invalid(np.where(GAP, np.inf, CLEAN)),
    "structured": np.rec.fromarrays([CLEAN], names="y"),
    **{x: pd.Series(CELLS, dtype=x) for x in ("Int64", "UInt8", "Float32", "int64[pyarrow]")},
    **{f"pandas {x}": pd.Series(CELLS, dtype=x) for x in ("object", "category")},
    "sparse": pd.Series(CLEAN, dtype="Sparse[float]"),
    **{f"text {x}": pd.Series(TEXT, dtype=x) for x in ("object", "string", "category")},
    "pandas array": pd.array(CELLS),
    "pandas index": pd.Index(CLEAN),
    "dict": {"y": CELLS},
    "polars": pl.Series(CELLS),
    "polars NaN": pl.Series(CLEAN),
    "polars text": pl.Series(TEXT),
    "polars decimal": pl.Series(CELLS).cast(pl.Decimal(10, 2)),
    "polars table": pl.DataFrame({"y": CELLS}),
    "arrow": pa.array(CELLS),
    "xarray": xr.DataArray(CLEAN),
}
DATED = {
    "series": pd.Series(CLEAN, DATES),
    "date column": pd.DataFrame({"y": CELLS, "month": DATES}),
    "date column and index": pd.DataFrame({"y": CLEAN, "month": DATES}, DATES),
    "date objects": pd.DataFrame({"month": DATES.date, "y": CELLS}),
    "period column": pd.DataFrame({"month": DATES.to_period("M"), "y": CELLS}),
    "arrow dates": pd.DataFrame({"month": pd.array(DATES.date, "date32[pyarrow]"), "y": CELLS}),
    "text": pd.DataFrame({"month": DATES.strftime("%Y-%m-%d"), "y": TEXT}),
    "one of a panel": pd.Series(CLEAN, pd.MultiIndex.from_product([["shop"], DATES])),
    "dict": {"month": DATES, "y": CELLS},
    "polars": pl.DataFrame({"month": list(DATES.date), "y": CELLS}),
    "polars datetime": pl.DataFrame({"month": DATES.to_numpy(), "y": CELLS}),
    "polars text": pl.DataFrame({"month": list(DATES.strftime("%Y-%m")), "y": CELLS}),
    "polars lazy": pl.LazyFrame({"month": list(DATES.date), "y": CELLS}),
    "arrow": pa.table({"month": list(DATES.date), "y": CELLS}),
    "xarray": xr.DataArray(CLEAN, {"time": DATES}),
    "xarray, time last": xr.DataArray([CLEAN], {"site": ["a"], "month": DATES}),
    "xarray, dates beside": xr.DataArray(CLEAN, {"month": ("row", DATES)}, "row"),
    "dataset": xr.Dataset({"y": ("time", CLEAN)}, {"time": DATES}),
}


@pytest.mark.parametrize("form", PLAIN)
def test_containers(form):
    assert_array_equal(read_series(PLAIN[form], "y").values[:, 0], CLEAN)
    assert SYSTEM.log_likelihood(PLAIN[form]) == SYSTEM.log_likelihood(CLEAN)


@pytest.mark.parametrize("form", DATED)
def test_containers_with_dates(form):
    found, expected = (SYSTEM.smooth(y) for y in (DATED[form], pd.Series(CLEAN, DATES)))
    assert list(found.indexes["time"]) == list(DATES)  # in whichever unit
    xr.testing.assert_equal(found.drop_vars("time"), expected.drop_vars("time"))


@pytest.mark.parametrize(
    "make", [pd.DataFrame, pl.DataFrame, lambda x: xr.Dataset({k: ("t", v) for k, v in x.items()})]
)
def test_tables_keep_their_names(make):
    series = read_series(make({"b": [1, 2], "a": [True, False], "c": ["0.5", "NA"]}), "y")
    assert series.columns == ("b", "a", "c")
    assert_array_equal(series.values, [[1, 1, 0.5], [2, 0, np.nan]])


def test_polars_keeps_its_time_zone():
    times = pd.date_range("2021-03-26", periods=6, tz="Europe/Oslo")
    index = read_series(pl.from_pandas(pd.DataFrame({"t": times, "y": CLEAN})), "y").index
    assert str(index.tz) == "Europe/Oslo" and list(index) == list(times)


@pytest.mark.slow
def test_polars_is_imported_only_for_polars_data():
    code = (
        "import sys; from bayes_ssm import models; import pandas as pd;"
        "models.local_level(pd.Series([1., 3, 2])); sys.exit('polars' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_data_are_copied_and_left_alone():
    table = pd.DataFrame({"day": ["2020-01-02", "2020-01-01"], "y": [1.0, 2.0]})
    for data in (table, CLEAN.copy(), np.ma.array(FILLED), pd.Series(CLEAN)):
        before = data.copy()
        read_series(data, "y").values[:] = -1
        assert pd.DataFrame(data).equals(pd.DataFrame(before))


def test_a_fill_value_is_a_number():
    assert_array_equal(read_series([-9999, "-9999", 1e20], "y").values[:, 0], [-9999, -9999, 1e20])


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ([" 1.5 ", "\u00a02\t", "\ufeff3"], [1.5, 2, 3]),
        (["1E3", "+.5", "5.", "\u22122", "１２．５"], [1000, 0.5, 5, -2, 12.5]),
        (["1,234", "1,234.5", "12"], [1234, 1234.5, 12]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1 234", "1\u202f234.5", "1'234"], [1234, 1234.5, 1234]),
        (["NA", "n/a", "#N/A", "NULL", "nan", " ", ".", "1"], [np.nan] * 7 + [1]),
        (["TRUE", "false"], [1, 0]),
    ],
)
def test_text_numbers(cells, numbers):
    assert_array_equal(read_series(pd.Series(cells), "y").values[:, 0], numbers)
    assert_array_equal(read_row(cells, "y"), numbers)


@pytest.mark.parametrize(
    ("cells", "row", "cause"),
    [
        (["1", "2,5", "3,5"], 1, "decimal comma"),
        (["1.234,5", "2"], 0, "decimal comma"),
        (["1,234.5", "2,5"], 1, "decimal comma"),
        (["12", "1,234"], 1, "decimal comma or a thousands separator"),
        (["1.234.567"], 0, "thousands"),
        (["12 kg", "13 kg"], 0, "unit"),
        (["1", "5%"], 1, "unit"),
        (["$1.50", "$2"], 0, "unit"),
        (["10²"], 0, "unit"),
        (["Sales 2020", "", "1", "2"], 0, "title row"),
        (["", "flow", "1", "2"], 1, "title row"),
        (["1", "2", "Total"], 2, "total"),
        (["1", "(2.5)"], 1, "negative"),
        (["1", "2.5-"], 1, "negative"),
        (["1", "<0.5", "2"], 1, "detection limit"),
        (["1", "#DIV/0!", "2"], 1, "spreadsheet"),
        (["1", "-", "2"], 1, "gap"),
        (["1", "broken", "2"], 1, "gap"),
        (["1;2", "3;4"], 0, "sep="),
        (["north", "south"], 0, "labels"),
        ([1, 2j], 1, "complex"),
    ],
)
def test_a_bad_cell_is_named_with_its_cause(cells, row, cause):
    with pytest.raises(ValueError, match=cause) as error:
        read_series(pd.DataFrame({"good": 1, "flow": pd.Series(cells, dtype=object)}), "y")
    assert "column 'flow'" in str(error.value)
    assert f"{cells[row]!r} in row {row}" in str(error.value)


def test_files_as_spreadsheets_save_them():
    def read(text):
        return read_series(pd.read_csv(io.StringIO(text)), "y")

    body = "date,flow\n2020-01-01,1\n2020-01-02,2\n2020-01-03,3\n"
    assert_array_equal(read(body + ",\n,\n").values, read(body).values)
    assert read(body.replace("\n", ",\n")).columns == ("flow",)
    with pytest.raises(ValueError, match=r"'date' in row 0.*title row"):
        read("River,\n" + body)
    with pytest.raises(ValueError, match=r"'Total' in row 3.*total"):
        read(body + "Total,6\n")
    with pytest.raises(ValueError, match="no time in row 3"):
        read(body + ",6\n")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "y is empty"),
        (pl.DataFrame({"y": []}), "y is empty"),
        (pd.Series([], pd.DatetimeIndex([])), "y is empty"),
        (3.0, "must have the shape"),
        (np.ones((2, 2, 2)), "must have the shape"),
        ([[1, 2], [3]], "rows differ in length"),
        ([1, np.inf], "infinite value at time 1"),
        (["1", "-Infinity"], "infinite value at time 1"),
        (np.array([1j]), "complex"),
        (DATES.to_numpy(), "not dates"),
        (pd.Series(DATES), "Times belong in the index"),
        (pd.DataFrame({"a": DATES, "b": DATES, "y": 1}), r"columns of dates, \['a', 'b'\]"),
        (pd.DataFrame({"a": DATES[::-1], "y": 1}, DATES), "dates in its index and others"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "same name"),
        ("sales.csv", "names a file"),
        (None, "must be a list"),
        ({1, 2}, "must be a list"),
    ],
)
def test_what_is_no_record(data, message):
    with pytest.raises(ValueError, match=message):
        read_series(data, "y")
