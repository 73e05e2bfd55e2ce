"""Turn cells into floats. Text is read where it can mean only one number."""

import re
from datetime import date, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from bayes_ssm.aliases import Record
from bayes_ssm.kernels.arrays import Array

_GAPS = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none"}
_FLAGS = {"true": 1.0, "false": 0.0}
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)")
_SPACED = re.compile(r"[+-]?\d{1,3}([ ']\d{3})+(\.\d*)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_SPELLINGS = str.maketrans("\u2212\u00a0\u2009\u202f\u2019\uff0d\uff0e", "-   '-.", "\ufeff\u200b")
_CAUSES = {
    r"[+-]?[1-9]\d{0,2},\d{3}": (
        "Its comma may be a decimal comma or a thousands separator: read the file with "
        "decimal=',' or thousands=','"
    ),
    r"[+-]?[\d. ]*,\d+(e[+-]?\d+)?": "It seems to have a decimal comma: read it with decimal=','",
    r"[+-]?\d{1,3}(\.\d{3}){2,}": "It seems to have thousands separators: use thousands='.'",
    r"\([\d.,]+\)|[\d.,]+-": "It seems to be a negative number: put the minus sign in front",
    r"[<>≤≥]=? ?[+-]?[\d.,]+": "It is a bound, such as a detection limit, and not a value",
    r"#.*[!?]": "It is a spreadsheet's error: correct it, or leave the cell empty for a gap",
    r"[-–—?*]+": "If it marks a gap, read the file with na_values=",
    r".*[;\t|].*": "It seems to hold several columns: check the file's sep= and decimal=",
    r"\d+[-/.]\d+[-/.]\d+.*|\d{4}-\d\d|\d+:\d\d.*": "It seems to be a time: make times the index",
    r"[+-]?[\d.,]*\d ?[^\d.,].*|[+-]?([^\w\s]|usd|eur|gbp|chf) ?[+-]?[\d.,]+": (
        "It seems to carry a unit or a mark: remove that, and keep the number"
    ),
}


def tidy(text: str | bytes) -> str:
    """Strip a cell, and spell its signs and spaces in ASCII."""
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return text.translate(_SPELLINGS).strip()


def is_gap(cell: object) -> bool:
    """Say whether a cell is one of the marks for a missing value."""
    if isinstance(cell, str | bytes):
        return tidy(cell).lower() in _GAPS
    return cell is np.ma.masked or pd.isna(cell) is True


def is_plain_number(text: str) -> bool:
    """Say whether tidy text is a number with no separators."""
    return _PLAIN.fullmatch(text.lower()) is not None


def stray_row(row: int, good: np.ndarray) -> str | None:
    """Explain a bad cell that lies above or below all the ``good`` ones."""
    if good.any() and not good[:row].any():
        return "It seems to be a title row or a header: skip it with skiprows= or header="
    if good.any() and not good[row:].any():
        return "It seems to be a total or a footnote: drop that row"
    return None


def as_floats(data: Record, argument: str) -> Array:
    """Return a copy of an array, a list or a pandas object as floats, with NaN for each gap."""
    if isinstance(data, pd.DataFrame):
        values = np.empty(data.shape)
        for i in range(data.shape[1]):
            values[:, i] = as_floats(data.iloc[:, i], argument)
        return values
    if isinstance(data, pd.Series):
        if data.dtype.kind in "biuf":
            return data.to_numpy(dtype=float, na_value=np.nan, copy=True)
        name = argument if data.name is None else f"{argument}'s column {str(data.name)!r}"
        return _read_column(data.to_numpy(dtype=object), name, data.index)
    array = _as_array(data, argument)
    if array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(float), np.nan)
    if array.dtype.kind in "cmM":
        what = "complex numbers" if array.dtype.kind == "c" else "dates or durations"
        raise ValueError(f"{argument} must hold real numbers, not {what}")
    cells = np.where(np.ma.getmaskarray(array), np.array(None), np.asarray(array, dtype=object))
    if cells.ndim != 2:
        return _read_column(cells.ravel(), argument).reshape(cells.shape)
    columns = [_read_column(x, f"{argument}'s column {i}") for i, x in enumerate(cells.T)]
    return np.array(columns).T.reshape(cells.shape)


def _as_array(data: Record, argument: str) -> np.ndarray:
    if isinstance(data, np.ma.MaskedArray):
        return data
    if isinstance(data, list | tuple) and any(isinstance(x, np.ma.MaskedArray) for x in data):
        data = [as_floats(x, argument) for x in data]
    try:
        return np.asarray(data)
    except (TypeError, ValueError) as error:
        cause = "its rows differ in length" if "inhomogeneous" in str(error) else error
        raise ValueError(f"{argument} must hold real numbers, but {cause}") from None


def _read_column(cells: np.ndarray, name: str, index: pd.Index | None = None) -> Array:
    cells = np.fromiter(
        (tidy(x) if isinstance(x, str | bytes) else x for x in cells), object, len(cells)
    )
    # 1,234 alone could be either; 1,234.5 or 1,234,567 shows what a comma means in this column.
    thousands = any(
        isinstance(x, str) and _GROUPED.fullmatch(x) and ("." in x or x.count(",") > 1)
        for x in cells
    )
    numbers = [_read_cell(cell, thousands) for cell in cells]
    values = np.array(numbers, dtype=float)
    if None not in numbers:
        return values
    row = numbers.index(None)
    when = "" if index is None or isinstance(index, pd.RangeIndex) else f" (time {index[row]})"
    raise ValueError(
        f"{name} must hold real numbers, but has {cells[row]!r} in row {row}{when}. "
        f"{_likely_cause(cells[row], row, ~np.isnan(values))}"
    )


def _read_cell(cell: Any, thousands: bool) -> float | None:
    if is_gap(cell):
        return np.nan
    if isinstance(cell, str):
        if _SPACED.fullmatch(cell) or (thousands and _GROUPED.fullmatch(cell)):
            cell = re.sub("[ ',]", "", cell)
        return float(cell) if is_plain_number(cell) else _FLAGS.get(cell.lower())
    if isinstance(cell, np.complexfloating | np.datetime64 | np.timedelta64) or np.ndim(cell):
        return None
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


def _likely_cause(cell: object, row: int, good: np.ndarray) -> str:
    if isinstance(cell, date | time | timedelta | pd.Period | np.datetime64 | np.timedelta64):
        return "Times belong in the index, or in a table's only column of dates"
    if not isinstance(cell, str):
        return f"That is a {type(cell).__name__}"
    for pattern, cause in _CAUSES.items():
        if re.fullmatch(pattern, cell.lower()):
            return cause
    if not good.any():
        return "The column seems to hold labels: drop it, or code it as numbers"
    return stray_row(row, good) or "If it marks a gap, replace it with NaN"
