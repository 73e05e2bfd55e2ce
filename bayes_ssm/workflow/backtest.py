"""Forecasts from rolling origins, scored against what followed."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import RandomSeed, Record
from bayes_ssm.core.draws import posterior_of
from bayes_ssm.core.fit import Fit
from bayes_ssm.core.record import find_record
from bayes_ssm.intake import as_pandas, read_count
from bayes_ssm.intake.times import show
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.canvas import Probabilities, probabilities, read_levels
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import CONVERGED, WITHIN_NOISE, log, stamped

from .amounts import LEAST_PATHS, BackTransform, read_amounts, transformed_back, with_outputs
from .backtest_result import label_scores, rows_after
from .many import Fits, fit_many
from .origins import Origins, Rolling, read_origins, read_season
from .scores import Scored, score_normals, score_paths
from .verbs import forecast

_FIT_OPTIONS = ("draws", "tune", "chains", "target_accept", "gibbs", "starts", "smoother")
# The CRPS of a mixture of normals has a term for each pair of them.
_MOST_NORMALS = 500


def backtest(
    build: Callable[..., pm.Model],
    y: Record,
    steps: int,
    origins: Origins = 5,
    *,
    method: str = "sample",
    refit: bool = True,
    season: int | None = None,
    prob: Probabilities = (0.8, 0.95),
    back_transform: BackTransform = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    progressbar: bool = True,
    **data: Record | None,
) -> xr.Dataset:
    """Forecast from several past times, and score that beside a seasonal naive forecast.

    Parameters
    ----------
    build : function
        From the rows of ``y`` up to an origin, and those of ``data`` by keyword, to their model.
    y : array, Series or DataFrame
        The whole record, evenly spaced. NaN is a gap, which is not scored.
    steps : int
        The horizon.
    origins : int, or sequence of times
        The last time that each fit sees; or how many to place, ``steps`` apart up to the end of
        ``y``, and closer if the first would see less than half of it.
    method : {"sample", "map", "likelihood", "em", "gcv"}
        As for `fit_many`.
    refit : bool
        If False, the parameters are fitted at the first origin only. The states still follow the
        data up to each origin.
    season : int, optional
        The period of the naive forecast and of MASE. By default the dates give it, or it is 1.
    prob : float, or several
        The probability of each interval.
    back_transform : function, optional
        Applied to ``y`` and to the forecasts before they are scored: ``np.exp`` for logarithms.
    cores : int, optional
        The processes that fit. By default sampling has one a core, and estimates stay in this one.
    **data
        Regressors ``X=``, inputs ``u=`` or other data, with a row for each time of ``y``. A
        forecast is given their true later values. The options of `fit_many`, such as ``draws`` or
        ``starts``, go to it instead.

    Returns
    -------
    xarray.Dataset
        Over ``origin`` and ``step``: ``observed``, ``y_median``, ``y_lower`` and ``y_upper``, and
        the scores ``mase``, ``crps`` and ``coverage``; the same with ``naive_`` in front. An origin
        that fails has NaN, and its ``status`` says why. `summary` and `plot_backtest` take it.
    """
    options = {name: data.pop(name) for name in _FIT_OPTIONS if name in data}
    steps, levels = read_count(steps, "steps"), np.unique(read_levels(prob))
    is_labelled = isinstance(as_pandas(y, "y"), pd.Series | pd.DataFrame)
    series = replace(read_amounts(y, "even"), is_indexed=is_labelled)
    rolling, stops = Rolling.read(build, series, data), read_origins(origins, series.index, steps)
    season = read_season(season, series.index, stops[-1])
    values = transformed_back(series.values, back_transform)
    if np.isnan([rows_after(values, stop, steps) for stop in stops]).all():
        raise ValueError("y has no observed value in the steps after the origins")
    seed = int(np.random.default_rng(random_seed).integers(2**63))

    cores = 1 if cores is None and method != "sample" else cores
    fit_each: Callable[..., Fits] = partial(
        fit_many,
        rolling.model,
        method=method,
        random_seed=seed,
        cores=cores,
        progressbar=progressbar,
    )
    fits, status = _fit(partial(fit_each, **options), stops, refit)
    scored: dict[int, Scored] = {}
    with progress("Forecasting from each origin", len(fits), progressbar) as advance:
        for stop, fit in fits.items():
            later, rng = values[stop : stop + steps], np.random.default_rng([seed, stop])
            try:
                scored[stop] = _score(rolling, stop, fit, later, levels, back_transform, rng)
            except Exception as error:  # the other origins are still worth having
                status[stop] = f"{type(error).__name__}: {error}"
            advance()
    _report(status, scored, series.index)

    result = label_scores(replace(series, values=values), stops, steps, scored, season, levels)
    result["status"] = "origin", [status[stop] for stop in stops]
    return stamped(result.assign_attrs(method=method, refit=bool(refit)))


def _fit(
    fit_each: Callable[[dict[int, int]], Fits], stops: Sequence[int], refit: bool
) -> tuple[dict[int, xr.DataTree], dict[int, str]]:
    """Return the fit that serves each origin that has one, and the status of them all."""
    with _without_report_of_fit_many():
        if refit:
            fits = fit_each({stop: stop for stop in stops})
            return dict(fits), {stop: fits.status[stop] for stop in stops}
        status: dict[int, str] = {}
        for i, stop in enumerate(stops):  # the first that can be fitted serves all after it
            fits = fit_each({stop: stop})
            status |= dict.fromkeys(stops[i:], fits.status[stop])
            if stop in fits:
                return dict.fromkeys(stops[i:], fits[stop]), status
            if status[stop].startswith("KeyboardInterrupt"):
                raise KeyboardInterrupt
        return {}, status


@contextmanager
def _without_report_of_fit_many() -> Iterator[None]:
    """Drop its log, which speaks of series and of attributes that a backtest lacks."""

    def is_kept(entry: logging.LogRecord) -> bool:
        return entry.pathname != fit_many.__code__.co_filename

    log.addFilter(is_kept)
    try:
        yield
    finally:
        log.removeFilter(is_kept)


def _score(
    rolling: Rolling,
    stop: int,
    fit: xr.DataTree,
    later: Array,
    levels: Array,
    back_transform: BackTransform,
    rng: np.random.Generator,
) -> Scored:
    """Forecast from the first ``stop`` rows, and score that against the ``later`` ones."""
    model, sizes = rolling.model(stop), posterior_of(fit).sizes
    is_normal = Fit.kind_of(find_record(model)).has_normal_forecast and back_transform is None
    ahead = forecast(
        model,
        fit,
        len(later),
        draws=min(sizes["chain"] * sizes["draw"], _MOST_NORMALS) if is_normal else LEAST_PATHS,
        random_seed=rng,
        var_name=None,
        progressbar=False,
        **rolling.future(stop, len(later)),
    )
    arrays = [with_outputs(ahead[x])[0] for x in (("y_mean", "y_sd") if is_normal else ("y",))]
    if not np.isfinite(arrays).all():
        raise ValueError(
            "the forecast is not finite. The record may be too short for the model, or a "
            "regressor may not have varied in it"
        )
    if is_normal:
        return score_normals(arrays[0], arrays[1], later, probabilities(levels))
    return score_paths(transformed_back(arrays[0], back_transform), later, probabilities(levels))


def _report(status: dict[int, str], scored: dict[int, Scored], time: pd.Index) -> None:
    """Log the origins that failed or are doubtful. If none is left, raise."""
    failed = [stop for stop in status if stop not in scored]
    if not scored:
        raise ValueError(
            f"no origin could be forecast. At {show(time[failed[-1] - 1])}: {status[failed[-1]]}"
        )
    if failed:
        message = "%d of %d origins failed, and are not scored: see .status. At %s: %s"
        log.warning(message, len(failed), len(status), show(time[failed[0] - 1]), status[failed[0]])
    if doubtful := sum(not status[x].startswith((CONVERGED, WITHIN_NOISE)) for x in scored):
        log.warning("At %d of %d origins the fit is doubtful: see .status.", doubtful, len(status))
