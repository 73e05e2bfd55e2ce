"""A small model of each family, and the questions that are put to its fit.

`record.py` runs this under a release and the tests run it under the present code, so it uses
released names only. To edit a case is to part it from its stored fit: add another instead.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import bayes_ssm as bs
from bayes_ssm import models

# NumPy promises that this generator's stream never changes.
_rng = np.random.RandomState(0)
STEPS, REPEATS = 3, 40

_dates = pd.date_range("2015-01", periods=24 + STEPS, freq="MS")
_regressors = pd.DataFrame(_rng.normal(size=(len(_dates), 2)).round(2), _dates, ["price", "rain"])
X, X_FUTURE = _regressors[:-STEPS], _regressors[-STEPS:]
U, U_FUTURE = X.price, X_FUTURE.price
NOISE = pd.DataFrame(_rng.normal(size=(len(X), 2)).round(2), X.index, ["north", "south"])
NOISE.iloc[7, 0] = np.nan
WALK = (NOISE.north + NOISE.south.cumsum()).round(2)
PANEL = NOISE.add(WALK.ffill(), axis=0).round(2)
RESPONSE = (0.2 * NOISE.north + U.shift(fill_value=0) + 0.5 * U.shift(2, fill_value=0)).round(2)
COUNTS = np.floor(8 * np.exp(WALK / 8))
GRADES = WALK.rank() // 8
OUTBREAK = pd.Series([2, 9, 21, 70, 190, np.nan, 270, 210, 160, 95, 70, 33], X.index[:12])


class Case(NamedTuple):
    build: Callable
    other: Callable  # a model of another structure, for the same record
    future: dict = {}  # noqa: RUF012  (whatever the model takes over time)
    is_plant: bool = False
    simulated: tuple = ()  # the verbs whose moments are averages over random paths
    logp_error: float = 0.0  # the standard error of a logp that a particle filter estimates


CASES = {
    "structural": Case(
        partial(models.structural, WALK, "level", 6, X, seasonal_form="trigonometric", harmonics=1),
        partial(models.structural, WALK, "level", 5, X, seasonal_form="trigonometric", harmonics=1),
        {"X": X_FUTURE},
    ),
    "arima": Case(partial(models.arima, WALK, (1, 1, 1)), partial(models.arima, WALK, (1, 2, 1))),
    "varmax": Case(
        partial(models.varmax, NOISE, (1, 0), X),
        partial(models.varmax, NOISE, (2, 0), X),
        {"X": X_FUTURE},
    ),
    "pooled_structural": Case(
        partial(models.pooled_structural, PANEL, X=X),
        partial(models.pooled_structural, PANEL, "linear", X=X),
        {"X": X_FUTURE},
    ),
    "linear_system-full": Case(
        partial(models.linear_system, RESPONSE, U, 2, dt=0.5),
        partial(models.linear_system, RESPONSE, U, 1, dt=0.5),
        {"u": U_FUTURE},
        is_plant=True,
    ),
    "linear_system-innovation": Case(
        partial(models.linear_system, RESPONSE, U, 1, "innovation"),
        partial(models.linear_system, RESPONSE, U, 2, "innovation"),
        {"u": U_FUTURE},
        is_plant=True,
    ),
    "arx-fixed": Case(
        partial(models.arx, RESPONSE, U, 2, 2),
        partial(models.arx, RESPONSE, U, 2, 2, delay=0),
        {"u": U_FUTURE},
        is_plant=True,
    ),
    "arx-drifting": Case(
        partial(models.arx, RESPONSE, U, 1, 1, drifting=True),
        partial(models.arx, RESPONSE, U, 1, 1, delay=2, drifting=True),
        {"u": U_FUTURE},
        simulated=("forecast",),
    ),
    "dynamic_glm": Case(
        partial(models.dynamic_glm, COUNTS, "poisson", X=X),
        partial(models.dynamic_glm, COUNTS, "binomial", trials=100, X=X),
        {"X": X_FUTURE},
    ),
    "dynamic_glm-lags": Case(
        partial(models.dynamic_glm, COUNTS, "negative_binomial", lags=1),
        partial(models.dynamic_glm, COUNTS, "negative_binomial", lags=[2]),
        simulated=("forecast",),
    ),
    "hmm-gaussian": Case(
        partial(models.hmm, COUNTS, 2, "gaussian"), partial(models.hmm, COUNTS, 2, "poisson")
    ),
    "hmm-categorical": Case(
        partial(models.hmm, GRADES, 2, "categorical"), partial(models.hmm, GRADES, 2, "gaussian")
    ),
    "sir": Case(partial(models.sir, OUTBREAK, 800), partial(models.seir, OUTBREAK, 800)),
    "stochastic_volatility": Case(
        partial(models.stochastic_volatility, NOISE.north, particles=500),
        partial(models.nonlinear_benchmark, NOISE.north),
        simulated=("filter_states", "smooth_states", "forecast", "one-step"),
        logp_error=0.16,  # from the spread of the one-step terms
    ),
}


def initial_logp(model):
    return float(model.compile_logp()(model.initial_point(random_seed=0)))


def _pointwise(model, idata, kind):
    return bs.compute_log_likelihood(model, idata, kind)["log_likelihood"].to_dataset()


def verbs(case):
    """Return the functions of (model, idata) that are tried on a case, by name."""
    forecast = partial(bs.forecast, steps=STEPS, random_seed=1, **case.future)
    found = {
        "filter_states": bs.filter_states,
        "smooth_states": bs.smooth_states,
        "sample_states": partial(bs.sample_states, random_seed=1),
        "decompose": bs.decompose,
        "residuals": bs.residuals,
        "forecast": lambda model, idata: forecast(model, idata).drop_vars("y"),
        "forecast_paths": lambda model, idata: forecast(model, idata).y,
        "leave-one-out": partial(_pointwise, kind="leave-one-out"),
        "one-step": partial(_pointwise, kind="one-step"),
        "viterbi": bs.viterbi,
        "poles": bs.control.poles,
    }
    if case.is_plant:
        found["frequency_response"] = partial(bs.control.frequency_response, omega=[0.1, 1, 3])
        found["margins"] = partial(bs.control.margins, controller=1.5)
    return found


def answer(case, verb, model, idata):
    """Return what a verb gives, as a Dataset, and its standard errors, or None if it is exact.

    An exact answer is kept for the last draw of each chain. A random one is the mean over
    `REPEATS` copies of one draw, so that it does not depend on the seed's stream.
    """
    is_random = verb in ("sample_states", "forecast_paths", *case.simulated)
    if is_random:
        copies = idata["posterior"].to_dataset().isel(chain=[0], draw=[-1] * REPEATS)
        idata = xr.DataTree.from_dict({"posterior": copies.assign_coords(draw=range(REPEATS))})
    result = verbs(case)[verb](model, idata)
    if isinstance(result, xr.DataArray):
        result = result.to_dataset()
    if not is_random:
        return result.isel(draw=[-1]), None
    return result.mean("draw", skipna=False), result.std("draw", ddof=1) / np.sqrt(REPEATS)


def labels(result):
    """Return a result's coordinates as text, with dates to the second whatever their unit."""
    found = {}
    for name, coordinate in result.coords.items():
        values = coordinate.values
        if values.dtype.kind == "M":
            values = values.astype("datetime64[s]")
        found[name] = values.astype(str).tolist()
    return found


def fit_many(folder):
    """Fit two series into a folder, or resume from it."""
    options = {"random_seed": 1, "cores": 1, "starts": 1, "progressbar": False}
    return bs.fit_many(models.local_level, PANEL, "map", folder=folder, **options)
