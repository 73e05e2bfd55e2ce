"""Read the counts of an epidemic: when they were made, and of what."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_ssm.intake import Series, read_series, refuse
from bayes_ssm.likelihoods.epidemic.distribution import QUANTITIES, Schedule, elapsed

from .declaration import require_observations


def read_counts(
    y: Any, population: Any, observed_as: Any, times: Any, start: Any, latent: bool
) -> tuple[Series, Schedule]:
    """Check the arguments that ``sir`` and ``seir`` share."""
    series = read_series(y, "y", "uneven", times)
    if not isinstance(population, Real) or not 1 < float(population) < np.inf:
        raise ValueError(f"population must be a number of people above 1, not {population!r}")
    if len(series) < 2:
        raise ValueError("y must have at least two times")
    require_observations(series, 1)
    refuse(series, series.values < 0, "y", "a negative count")
    refuse(series, series.values % 1 > 0, "y", "a fractional count")
    refuse(series, series.values > float(population), "y", "a count above the population")
    rows, index = _read_rows(series, observed_as, latent), series.index
    argument = "the index of y" if times is None else "times"
    elapsed(index, index[0], argument)
    start = _read_start(index, start)
    since = elapsed(index, start, argument)
    if since[0] < 0:
        raise ValueError(f"start must not come after the first time, {index[0]}")
    if since[0] == 0 and (series.values[0, rows >= QUANTITIES.index("incidence")] > 0).any():
        raise ValueError("start must come before the first time, which counts the events since")
    return series, Schedule(start, since, rows, float(population), latent)


def _read_start(index: pd.Index, start: Any) -> Any:
    if index.dtype.kind in "iuf":
        if start is not None and not isinstance(start, Real):
            raise ValueError(f"start must be a number, like the times, not {start!r}")
        return 2 * float(index[0]) - float(index[1]) if start is None else float(start)
    if start is None:
        return index[0] - (index[1] - index[0])
    try:
        if isinstance(start, Real) and not isinstance(start, np.timedelta64):
            raise TypeError
        return pd.Timestamp(start) if index.dtype.kind == "M" else pd.Timedelta(start)
    except (TypeError, ValueError):
        raise ValueError(f"start must be a time like {index[0]}, not {start!r}") from None


def _read_rows(series: Series, observed_as: Any, latent: bool) -> np.ndarray:
    valid = {name: i for i, name in enumerate(QUANTITIES) if latent or name != "exposed"}
    valid["prevalence"] = valid["infective"]
    if observed_as is None:
        named = len(series.columns) > 1 or series.columns[0] in valid
        observed_as = series.columns if named else "prevalence"
    if isinstance(observed_as, Mapping):
        observed_as = [observed_as.get(column) for column in series.columns]
    names = [observed_as] if np.ndim(observed_as) == 0 else list(observed_as)
    if len(names) != len(series.columns) or any(name not in valid for name in names):
        raise ValueError(
            f"observed_as must name one of {list(valid)} for each of the columns "
            f"{list(series.columns)}, not {names}"
        )
    return np.array([valid[name] for name in names], dtype=np.int64)
