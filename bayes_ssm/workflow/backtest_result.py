"""A backtest's scores as a data set, and their means as a table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ssm.intake import Series
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.canvas import Probabilities, probabilities, read_levels
from bayes_ssm.runtime.results import log

from .scores import Scored, naive_error, score_normals, seasonal_naive

_CELL = ("origin", "step", "output")
_INTERVAL = ("origin", "prob", "step", "output")


def rows_after(values: Array, stop: int, steps: int) -> Array:
    """Return the ``steps`` rows after the first ``stop``, with NaN beyond the end."""
    rows = values[stop : stop + steps]
    return np.pad(rows, ((0, steps - len(rows)), (0, 0)), constant_values=np.nan)


def label_scores(
    y: Series,
    stops: Sequence[int],
    steps: int,
    scored: Mapping[int, Scored],
    season: int,
    levels: Array,
) -> xr.Dataset:
    """Return the model's forecasts and scores beside those of the naive forecast."""
    observed = np.array([rows_after(y.values, stop, steps) for stop in stops])
    scale = np.array([naive_error(y.values[:stop], season) for stop in stops])
    if unscaled := int((~(scale > 0)).any(axis=1).sum()):
        message = "%d of %d origins have no MASE: no earlier value differs from that %d before it."
        log.warning(message, unscaled, len(stops), season)
    naive = {}
    for stop, later in zip(stops, observed, strict=True):
        mean, sd = seasonal_naive(y.values[:stop], steps, season)
        naive[stop] = score_normals(mean[None], sd[None], later, probabilities(levels))

    result = xr.Dataset(
        {
            "record": (("time", "output"), y.values),
            "observed": (_CELL, observed),
            "mase_scale": (("origin", "output"), scale),
        },
        {
            "time": y.index.rename("time"),
            "origin": y.index[np.array(stops) - 1].rename("origin"),
            "step": np.arange(1, steps + 1),
            "prob": levels,
            "output": list(y.columns),
        },
        {"season": season, "name": y.columns[0]},
    )
    for prefix, forecasts in (("", scored), ("naive_", naive)):
        found = _scores(result, [forecasts.get(stop) for stop in stops])
        result = result.assign({prefix + name: values for name, values in found.items()})
    return result.squeeze("output", drop=True) if y.is_vector else result


def _scores(result: xr.Dataset, forecasts: Sequence[Scored | None]) -> dict[str, xr.Variable]:
    """Stack one forecaster's origins, with NaN where it failed or the record had ended."""
    observed, scale = result["observed"].variable, result["mase_scale"].variable
    crps = np.full(observed.shape, np.nan)
    quantiles = np.full((len(forecasts), 1 + 2 * result.sizes["prob"], *crps.shape[1:]), np.nan)
    for i, scored in enumerate(forecasts):
        if scored is not None:
            crps[i, : len(scored.crps)] = scored.crps
            quantiles[i, :, : len(scored.crps)] = scored.quantiles
    median = xr.Variable(_CELL, quantiles[:, 0])
    lower, upper = (xr.Variable(_INTERVAL, quantiles[:, first::2]) for first in (1, 2))
    inside = (lower <= observed) & (upper >= observed)
    return {
        "y_median": median,
        "y_lower": lower,
        "y_upper": upper,
        "mase": abs(observed - median) / scale.where(scale > 0),
        "crps": xr.Variable(_CELL, crps),
        "coverage": inside.where((lower + observed).notnull()),
    }


def stored_levels(result: xr.Dataset, prob: Probabilities | None) -> Array:
    """Return those of a backtest's probabilities that are asked for, by default all."""
    stored = result["prob"].values
    if prob is None:
        return stored
    matches = np.isclose(stored[:, None], read_levels(prob))
    if not matches.any(axis=0).all():
        raise ValueError(
            f"prob must be among {stored.tolist()}, not {prob!r}: give others to backtest"
        )
    return stored[matches.any(axis=1)]


def paired_means(result: xr.Dataset, score: str, dims: Sequence[str]) -> dict[str, xr.DataArray]:
    """Return each forecaster's mean score, over the forecasts for which both have one."""
    ours, naive = result[score], result[f"naive_{score}"]
    both = ours.notnull() & naive.notnull()
    name = "seasonal naive" if result.attrs["season"] > 1 else "naive"
    return {"model": ours.where(both).mean(dims), name: naive.where(both).mean(dims)}


def backtest_table(result: xr.Dataset, prob: Probabilities | None) -> pd.DataFrame:
    """Return a row of mean scores for the model, and one for the naive forecast."""
    if "output" in result.dims:
        tables = {x: backtest_table(result.sel(output=x), prob) for x in result.indexes["output"]}
        return pd.concat(tables, names=["output", None])
    dims = [dim for dim in ("origin", "step") if dim in result.dims]
    columns = {
        "MASE": paired_means(result, "mase", dims),
        "CRPS": paired_means(result, "crps", dims),
    }
    for level in stored_levels(result, prob):
        columns[f"{100 * level:g}% coverage"] = paired_means(
            result.sel(prob=level), "coverage", dims
        )
    table = pd.DataFrame(
        {title: {name: float(x) for name, x in means.items()} for title, means in columns.items()}
    )
    table["forecasts"] = int((result["crps"] + result["naive_crps"]).count())
    return table
