"""Tell a long table from a wide one, and find its id, time and value."""

import re
from collections.abc import Hashable
from itertools import permutations, product

import numpy as np
import pandas as pd

from .cells import is_gap, tidy
from .dates import are_years, holds_dates
from .suspects import TIME_NAME

NIXTLA = ("unique_id", "ds", "y")
_ID = re.compile(
    r"(.*[ _.])?(id|key|code)"
    r"|(series|sku|store|shop|item|product|site|station|group)[ _.]?(id|no|nbr|number)?"
)
# A table of more columns of whole numbers than this is searched only by their names.
_MOST_SEARCHED = 8


def find_layout(table: pd.DataFrame, argument: str) -> tuple[Hashable, Hashable, Hashable] | None:
    """Return the id, the time and the value, or None for a wide table.

    A table that is long, but not plainly in one way, is refused.
    """
    if all(name in table for name in NIXTLA):
        return NIXTLA
    table = table.dropna(how="all")
    if table.shape[1] < 2 or len(table) < 2:
        return None
    dated = [x for x, kind in table.dtypes.items() if kind.kind in "OM" and holds_dates(table[x])]
    others = [name for name in table if name not in dated]
    texts = [name for name in others if _holds_labels(table[name])]
    pairs = _with_dates(table, dated, others, texts) if dated else _without_dates(table, texts)
    if pairs is None:
        return None
    if len(pairs) == 1 and table.shape[1] == 3:
        [value] = [name for name in table if name not in pairs[0]]
        return *pairs[0], value
    raise ValueError(
        f"{argument} seems to be a long table, with its series one below another, but the parts "
        f"of its columns {list(table.columns)} are not plain. Give columns=(id, time, value) or, "
        f"if each column is a series, give dict({argument})"
    )


def _with_dates(
    table: pd.DataFrame, dated: list[Hashable], others: list[Hashable], texts: list[Hashable]
) -> list[tuple[Hashable, Hashable]] | None:
    """Return the pairs (id, time) that may be meant, or None if the table is wide."""
    time = dated[0]
    named = [x for x in others if _is_named(x, _ID) and _is_whole(table[x])]
    depth = table[time].value_counts().max()
    if depth == 1:  # one series, or several that share no time
        ids = [x for x in texts + named if _comes_in_runs(table[x])]
        return [(ids[0], time)] if ids and len(others) == 2 else None
    # A few repeated times in a table of numbers are a fault of a wide table, and named there.
    whole = [x for x in others if _is_whole(table[x]) and table[x].nunique() <= 2 * depth]
    ids = texts or named or [x for x in whole if not table.duplicated([x, time]).any()]
    if ids or 2 * table[time].nunique() <= len(table):
        return [(name, time) for name in ids]
    return None


def _without_dates(
    table: pd.DataFrame, texts: list[Hashable]
) -> list[tuple[Hashable, Hashable]] | None:
    """Do as `_with_dates` where the times can only be numbers or labels."""
    repeating = [x for x in table if not table[x].is_unique]
    times = [x for x in table if _is_named(x, TIME_NAME) or _holds_years(table[x])]
    ids = [x for x in repeating if x in texts or (_is_named(x, _ID) and _is_whole(table[x]))]
    ids = [x for x in ids if not _is_named(x, TIME_NAME)]
    named = [
        (a, b)
        for a, b in product(ids, times)
        if a != b and (b in repeating or _comes_in_runs(table[a]))
        if not table.duplicated([a, b]).any()
    ]
    if named:
        return [pair for pair in named if _is_named(pair[1], TIME_NAME)] or named
    numbers = [x for x in repeating if table[x].dtype.kind in "iuf"]
    if table.shape[1] <= _MOST_SEARCHED:
        keys = [*(x for x in ids if x not in numbers), *numbers]
        found = [(a, b) for a, b in permutations(keys, 2) if _counts_within(table[a], table[b])]
        if found:
            return [(a, b) for a, b in found if a in ids or b in times]
    is_stacked = any(_comes_in_runs(table[x]) and table[x].nunique() > 1 for x in ids)
    return [] if is_stacked or (ids and any(x in repeating for x in times)) else None


def _is_named(name: Hashable, pattern: re.Pattern[str]) -> bool:
    return pattern.fullmatch(str(name).strip().lower()) is not None


def _holds_labels(column: pd.Series) -> bool:
    """Say whether most of a column's first cells are text that is no number, like A7 or 007."""
    if column.dtype.kind != "O":
        return False
    cells = [tidy(str(x)) for x in column.dropna().array[:50] if not is_gap(x)]
    labels = [x for x in cells if not re.fullmatch(r"[-+]?(?!0\d)[\d.,' ]+(e[-+]?\d+)?", x.lower())]
    return isinstance(column.dtype, pd.CategoricalDtype) or 2 * len(labels) > len(cells)


def _is_whole(column: pd.Series) -> bool:
    if column.dtype.kind not in "biufO":
        return False
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return bool(np.isfinite(numbers).all() and (numbers % 1 == 0).all())


def _holds_years(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and are_years(pd.Index(column))


def _comes_in_runs(column: pd.Series) -> bool:
    """Say whether each value fills one stretch of rows, of three or more on average."""
    codes = pd.factorize(column)[0]
    return bool(
        codes.min() == 0 and (np.diff(codes) >= 0).all() and 3 * codes[-1] + 3 <= len(codes)
    )


def _counts_within(key: pd.Series, time: pd.Series) -> bool:
    """Say whether ``time`` mostly moves by one step within each key, as chance would not."""
    if time.dtype.kind not in "iuf" or key.isna().any() or time.isna().any():
        return False
    codes, places = pd.factorize(key)[0], time.to_numpy(float)
    order = np.lexsort((places, codes))
    steps = np.diff(places[order])[np.diff(codes[order]) == 0]
    if codes.max() == 0 or 2 * len(steps) < len(key) or not (steps > 0).all():
        return False
    is_sorted = (np.diff(codes) >= 0).all() or (np.diff(places) >= 0).all()
    if len(steps) < (6 if is_sorted else 16):
        return False
    return bool(np.isclose(steps, steps.min(), rtol=0.01, atol=0).mean() >= 0.8)
