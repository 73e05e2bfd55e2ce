"""What an intervention did: the later record against a forecast from the earlier one.

The method is that of Brodersen et al. (2015), for any model that forecasts.
"""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import Posterior, RandomSeed, Record, Records
from bayes_ssm.core.draws import posterior_of
from bayes_ssm.core.record import one_series
from bayes_ssm.intake import read_count
from bayes_ssm.intake.times import show
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.canvas import read_levels
from bayes_ssm.runtime.results import stamped

from .amounts import LEAST_PATHS, BackTransform, transformed_back, with_outputs
from .impact_report import report
from .later_record import read_later
from .verbs import forecast

_FEWEST_PATHS = 100


def impact(
    model: pm.Model,
    idata: Posterior,
    y: Record,
    *,
    prob: float = 0.95,
    back_transform: BackTransform = None,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    var_name: str | None = None,
    progressbar: bool = True,
    **future: Records | None,
) -> xr.Dataset:
    """Compare the record after an intervention with what the model expected without it.

    Parameters
    ----------
    model, idata
        A model of the record before the intervention, and its fit.
    y : array, Series or DataFrame
        The record after it. Rows with times are matched by them, and must all follow the model's
        record. NaN or a skipped time is a gap, which the totals leave out.
    prob : float
        The probability of the intervals in the report.
    back_transform : function, optional
        Applied to ``y`` and to the forecast before they are compared: ``np.exp`` if the model and
        ``y`` are of logarithms.
    draws : int, optional
        The number of paths. By default each draw has one, or as many as make 1,000 in all.
    **future
        The later values of the control series, ``X=``, or of other data, as for `forecast`. The
        intervention must not have affected them.

    Returns
    -------
    xarray.Dataset
        For each path, over ``time``: the ``counterfactual``; the ``effect``, which is ``observed``
        less that; and its running sum, ``cumulative_effect``. ``relative_effect`` is the total
        effect as a share of the counterfactual's total. ``attrs["report"]`` says it in words, and
        `summary` and `plot_impact` take the result.
    """
    if len(read_levels(prob)) != 1:
        raise ValueError(f"prob must be one probability, not {prob!r}")
    if "steps" in future:
        raise TypeError("impact takes no steps, since y sets the horizon")
    labels, record = one_series(model, var_name)
    observed = transformed_back(read_later(y, labels, record, future), back_transform)
    record = transformed_back(record, back_transform)
    ahead = forecast(
        model,
        idata,
        len(observed),
        draws=_count_paths(idata, draws),
        random_seed=random_seed,
        var_name=var_name,
        progressbar=progressbar,
        **future,
    )
    paths, time = with_outputs(ahead["y"]), ahead.indexes["time"]
    _require_finite(paths, observed, time)

    result = _effects(observed, transformed_back(paths, back_transform))
    result["record"] = ("record_time", "output"), record
    result = result.assign_coords(
        chain=ahead["chain"].values,
        draw=ahead["draw"].values,
        time=time,
        record_time=labels.time.rename("record_time"),
        output=list(labels.output),
    )
    if "output" not in ahead.dims:
        result = result.squeeze("output", drop=True)
    result.attrs["name"] = str(labels.output[0] if var_name not in labels.series else var_name)
    result.attrs["report"] = report(result, float(read_levels(prob)[0]), idata)
    return stamped(result)


def _count_paths(idata: Posterior, draws: int | None) -> int | None:
    """Return the ``draws`` to forecast with, which is None if the posterior has enough."""
    if draws is not None:
        return read_count(draws, "draws", _FEWEST_PATHS)
    sizes = posterior_of(idata).sizes
    count = sizes["chain"] * sizes["draw"]
    return None if count >= LEAST_PATHS else count * -(-LEAST_PATHS // count)


def _require_finite(paths: Array, observed: Array, time: pd.Index) -> None:
    unknown = ~np.isfinite(paths).all(axis=(0, 1)) & ~np.isnan(observed)
    if unknown.any():
        raise ValueError(
            f"the forecast for {show(time[unknown.any(axis=1)][0])} is not finite, so there is "
            "nothing to compare y with. The record may be too short for the model, or a regressor "
            "may not have varied in it. The intervention itself must not be a regressor"
        )


def _effects(observed: Array, paths: Array) -> xr.Dataset:
    """Compare the observations (time, output) with paths (chain, draw, time, output)."""
    seen, effect = ~np.isnan(observed), observed - paths
    cumulative = np.where(seen, effect, 0.0).cumsum(axis=2)
    total, expected = cumulative[:, :, -1], np.where(seen, paths, 0.0).sum(axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):  # a path of counts may be all zeros
        relative = np.where(total == 0, 0.0, total / abs(expected))
    dims = "chain", "draw", "time", "output"
    return xr.Dataset(
        {
            "observed": (("time", "output"), observed),
            "counterfactual": (dims, paths),
            "effect": (dims, effect),
            "cumulative_effect": (dims, cumulative),
            "relative_effect": (("chain", "draw", "output"), relative),
        }
    )
