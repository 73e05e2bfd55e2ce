"""What `impact` and `backtest` share: values and forecasts as amounts that can be compared."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ssm.aliases import Record
from bayes_ssm.intake import Series, Steps, as_pandas, read_series
from bayes_ssm.kernels.arrays import Array

# From the scale of the model to the one to report, such as `np.exp` for a model of logarithms.
type BackTransform = Callable[[Array], Array] | None

# Intervals that come from simulated paths are made of at least this many.
LEAST_PATHS = 1000


def read_amounts(y: Record, steps: Steps) -> Series:
    """Read observations as `read_series` does, but refuse categories, which models recode."""
    table = y if isinstance(y, Series) else as_pandas(y, "y")
    is_table = isinstance(table, pd.Series | pd.DataFrame)
    if is_table and any(isinstance(x, pd.CategoricalDtype) for x in pd.DataFrame(table).dtypes):
        raise ValueError("y must hold amounts or counts: categories cannot be subtracted")
    return read_series(y, "y", steps)


def transformed_back(values: Array, back_transform: BackTransform) -> Array:
    """Return a copy of the values, on the scale to report."""
    if back_transform is None:
        return np.array(values, float)
    if not callable(back_transform):
        raise TypeError(f"back_transform must be a function like np.exp, not {back_transform!r}")
    with np.errstate(all="ignore"):
        result = np.asarray(back_transform(np.array(values, float)), float)
    if result.shape != values.shape:
        raise ValueError("back_transform must return an array of the shape that it is given")
    if (bad := np.isfinite(values) & ~np.isfinite(result)).any():
        raise ValueError(
            f"back_transform has no finite value at {values[bad][0]:g}. Give y on the scale of "
            "the model, since it is transformed back too"
        )
    return result


def with_outputs(forecast: xr.DataArray) -> Array:
    """Return a variable of one series' forecast as (chain, draw, time, output)."""
    if "series" in forecast.dims:
        forecast = forecast.squeeze("series")
    values = forecast.transpose("chain", "draw", "time", ...).values
    return values.reshape(*values.shape[:3], -1)


def by_output(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return the part of a result for each output, by its name."""
    if "output" not in result.dims:
        name = result["output"].item() if "output" in result.coords else result.attrs["name"]
        return {str(name): result}
    return {str(name): result.sel(output=name) for name in result.indexes["output"]}
