"""How well a fitted plant predicts another record (Ljung 1999, sections 16.4 to 16.6)."""

import warnings
from numbers import Real

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from bayes_ssm.core.draws import posterior_of
from bayes_ssm.core.plants import NoisySystem, find_plant
from bayes_ssm.intake import Series, as_pandas, read_count, read_regressors, read_series
from bayes_ssm.intake.batches import is_batch
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.memory import FEWER_DRAWS, require_memory
from bayes_ssm.runtime.parallel import for_each
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import stamped

from .fitted_record import warn_if_unexcited
from .validation_predictions import predict, rescaled, simulate

type Record = ArrayLike | pd.Series | pd.DataFrame | xr.DataArray

_LAGS = 25
# A first state with more degrees of freedom than this share of the values flatters the fit.
_MOST_FITTED = 1 / 3


def validate(
    model: pm.Model,
    idata: xr.DataTree | xr.Dataset,
    y: Record,
    u: Record | None = None,
    horizon: int | None = None,
    *,
    prob: float = 0.95,
    lags: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Run every posterior draw on another record, as MATLAB's ``compare`` and ``resid`` do.

    Each draw's first state, with any inputs from before the record, is fitted to that record.

    Parameters
    ----------
    model, idata
        A model with a time-invariant linear system, and its draws.
    y, u : (time,) or (time, column) array, Series or DataFrame
        The other record, in the units and at the sample time of the fitted one. Columns are matched
        by name if they have names. NaN in ``y`` is a gap.
    horizon : int, optional
        Predict y[t] from the outputs up to t - horizon, and all inputs. By default the outputs
        are simulated from the inputs alone.
    prob : float
        The probability of the band that ``coverage`` and ``correlation_limit`` refer to.
    lags : int, optional
        The longest lag of the correlations: by default 25, or twice the number of states and
        samples of dead time if that is more, and at most a quarter of the record.

    Returns
    -------
    xarray.Dataset
        For each draw: the prediction ``y_mean`` and the sd ``y_sd`` of its error; ``fit``, which
        is 100 (1 - ‖y - y_mean‖ / ‖y - mean y‖); the standardised one-step ``residuals``; their
        ``input_correlation`` with u[t - lag], and their ``autocorrelation``. For all draws
        together: ``observed``, ``fit_of_mean``, ``coverage``, which is the share of y inside the
        predictive band, and ``correlation_limit``, the bound for the correlations of a right model.
    """
    horizon = None if horizon is None else read_count(horizon, "horizon")
    if not (isinstance(prob, Real) and 0 < prob < 1):
        raise ValueError(f"`prob` must be one number strictly between 0 and 1; got {prob!r}")
    posterior = posterior_of(idata)
    if not posterior.sizes["chain"] * posterior.sizes["draw"]:
        raise ValueError("`idata` holds no draws")
    record = find_plant(model)
    op = record.owner.op
    systems = op.noisy_plant(model, record, posterior)
    labels = op.labels._replace(input=op.input_names(record))
    outputs, inputs = _read_record(y, u, labels.output, labels.input)
    observed = outputs.values
    if lags is None:
        lags = min(max(_LAGS, 2 * systems.A.shape[-1]), len(observed) // 4)
    else:
        lags = read_count(lags, "lags")
    if lags >= len(observed):
        raise ValueError(f"lags must be below the {len(observed)} rows of y, not {lags}")
    warn_if_unexcited(model)

    found = _run_draws(systems, inputs, observed, horizon, lags, progressbar)
    mean, sd, residuals, with_inputs, with_own_past = found
    draws, series = ("chain", "draw"), ("time", "output")
    count = (~np.isnan(observed)).sum(axis=0)
    result = xr.Dataset(
        {
            "fit": ((*draws, "output"), _fit(observed, mean)),
            "fit_of_mean": ("output", _fit(observed, mean.mean(axis=(0, 1)))),
            "coverage": ("output", _coverage(observed, mean, sd, prob)),
            "observed": (series, observed),
            "y_mean": ((*draws, *series), mean),
            "y_sd": ((*draws, *series), sd),
            "residuals": ((*draws, *series), residuals),
            "input_correlation": ((*draws, "lag", "output", "input"), with_inputs),
            "autocorrelation": ((*draws, "lag", "output"), with_own_past),
            "correlation_limit": ("output", ndtri((1 + prob) / 2) / np.sqrt(count)),
        },
        {dim: posterior[dim].values for dim in draws}
        | labels.at(outputs.index).coords("time", "output", "input")
        | {"lag": np.arange(lags + 1)},
        {"horizon": horizon or "simulation", "prob": float(prob), "dt": labels.dt},
    )
    if not labels.input:
        result = result.drop_dims("input")
    single = [dim for dim in ("output", "input") if result.sizes.get(dim) == 1]
    return stamped(result.squeeze(single))


def _read_record(
    y: Record, u: Record | None, outputs: tuple[str, ...], inputs: tuple[str, ...]
) -> tuple[Series, Array]:
    """Return y, and the values of u at its times, with the columns in the model's order."""
    if is_batch(y, len(outputs)):
        raise ValueError("y holds several experiments: validate on one at a time")
    if (u is None) != (not inputs):
        raise ValueError(
            f"u is needed: the model has the input(s) {list(inputs)}"
            if inputs
            else "u is given, but the model has no input"
        )
    series = read_series(_named_columns(y, outputs, "y"), "y")
    values = _in_order(series, outputs, "y")
    for name, column in zip(outputs, values.T, strict=True):
        if len(np.unique(column[~np.isnan(column)])) < 2:
            raise ValueError(f"y must vary to have a fit, but {name!r} is constant or missing")
    drive = np.empty((len(series), 0))
    if u is not None:
        given = read_regressors(_named_columns(u, inputs, "u"), "u", series)
        drive = _in_order(given, inputs, "u")
    return Series(values, series.index, outputs, series.is_vector), drive


def _named_columns(data: Record, names: tuple[str, ...], argument: str) -> Record:
    """Drop a table's other columns, which may hold anything, if it has all of these."""
    table = as_pandas(data, argument)
    if isinstance(table, pd.DataFrame) and set(names) < set(map(str, table.columns)):
        return table.loc[:, [str(column) in names for column in table.columns]]
    return data


def _in_order(series: Series, names: tuple[str, ...], argument: str) -> Array:
    """Pick the columns by name. Go by position if there is just one, or a side has no names."""
    given = series.columns
    if set(names) == set(given):
        return series.values[:, [given.index(name) for name in names]]
    unnamed = len(names) == 1 or _are_unnamed(given, argument) or _are_unnamed(names, argument)
    if len(given) != len(names) or not unnamed:
        raise ValueError(f"{argument} has the columns {list(given)}, but the model {list(names)}")
    return series.values


def _are_unnamed(names: tuple[str, ...], argument: str) -> bool:
    return all(name.removeprefix(argument) == str(i) for i, name in enumerate(names))


def _run_draws(
    systems: NoisySystem, u: Array, y: Array, horizon: int | None, lags: int, progressbar: bool
) -> list[Array]:
    """Return the mean, the sd, the residuals and their two correlations, by (chain, draw)."""
    leading, (steps, p), m = systems.A.shape[:2], y.shape, u.shape[1]
    total = leading[0] * leading[1]
    require_memory(5 * total * y.size, f"the validation of {total:,} draw(s)", FEWER_DRAWS)
    _check_systems(systems)
    shapes = (steps, p), (steps, p), (steps, p), (lags + 1, p, m), (lags + 1, p)
    stacks = [np.empty((*leading, *shape)) for shape in shapes]
    scale, ranks = np.nanstd(y, axis=0), np.empty(leading, int)
    centred_u = np.where(np.ptp(u, axis=0) > 0, u - u.mean(axis=0), 0.0)
    unit_y, count = y / scale, int((~np.isnan(y)).sum())

    def run(*draw: int) -> None:
        system = rescaled(NoisySystem._make(x[draw] for x in systems), scale)
        prediction, residuals = predict(system, u, unit_y, horizon or 1)
        if horizon is None:
            prediction = simulate(system, u, unit_y)
        if prediction.rank >= count:
            raise ValueError(
                f"y is too short: the first state alone can match all its {count} observed values"
            )
        ranks[draw] = prediction.rank
        both = _correlation(residuals, np.column_stack([centred_u, residuals]), lags)
        correlations = both[..., :m], both[..., m:].diagonal(axis1=1, axis2=2)
        results = scale * prediction.mean, scale * prediction.sd, residuals, *correlations
        for stack, values in zip(stacks, results, strict=True):
            stack[draw] = values

    with progress("Validating", total, progressbar) as advance:
        for_each(run, np.ndindex(leading), advance)
    if np.isinf(stacks[1]).any():
        raise ValueError(f"horizon={horizon} is too long: an unstable draw's prediction overflows")
    if ranks.max() > _MOST_FITTED * count:
        warnings.warn(
            f"y is short: {ranks.max()} numbers of the first state were fitted to its {count} "
            "observed values, so `fit` and `coverage` flatter the model.",
            UserWarning,
            stacklevel=3,
        )
    return stacks


def _check_systems(systems: NoisySystem) -> None:
    for name, values in systems._asdict().items():
        if not np.isfinite(values).all():
            raise ValueError(f"`idata` has draws in which {name} is not finite")
    try:
        np.linalg.cholesky(systems.R)
    except np.linalg.LinAlgError:
        raise ValueError("`model` must have noise on every output, but its R is singular") from None


def _correlation(residuals: Array, signals: Array, lags: int) -> Array:
    """Return Corr(residuals[t], signals[t - lag]) as (lag, output, signal); NaN for no signal.

    Both are taken to have the mean zero, as the residuals of a right model do.
    """
    seen, known = ~np.isnan(residuals), ~np.isnan(signals)
    errors, signals = np.where(seen, residuals, 0.0), np.where(known, signals, 0.0)
    sums = np.array([errors[lag:].T @ signals[: len(errors) - lag] for lag in range(lags + 1)])
    mean_squares = np.square(signals).sum(axis=0) / known.sum(axis=0)
    sizes = np.sqrt(np.outer(seen.sum(axis=0) * np.square(errors).sum(axis=0), mean_squares))
    return np.divide(sums, sizes, out=np.full_like(sums, np.nan), where=sizes > 0)


def _fit(y: Array, prediction: Array) -> Array:
    """Return 100 (1 - the root mean square error over the sd of y) for each output."""
    scale, seen = np.nanstd(y, axis=0), ~np.isnan(y)
    with np.errstate(over="ignore"):
        squares = np.square((y - prediction) / scale).sum(axis=-2, where=seen)
    return 100 * (1 - np.sqrt(squares / seen.sum(axis=0)))


def _coverage(y: Array, mean: Array, sd: Array, prob: float) -> Array:
    """Return the share of y in the central interval of the mixture of the draws' normals.

    Values that the first state was fitted to match exactly do not count.
    """
    counted = ~np.isnan(y) & (sd > 0).all(axis=(0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        below = ndtr((y - mean) / sd).mean(axis=(0, 1))
        return (counted & (abs(below - 0.5) <= prob / 2)).sum(axis=0) / counted.sum(axis=0)
