"""Plots of states, components, forecasts and residuals.

Bands are pointwise and equal-tailed, and include the uncertainty of the parameters.
"""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import ndtri

from bayes_ssm.aliases import Posterior, RandomSeed, Records
from bayes_ssm.core.draws import posterior_of, with_draws
from bayes_ssm.core.fit import Fit
from bayes_ssm.core.labels import Labels
from bayes_ssm.core.record import find_record, one_series
from bayes_ssm.intake import read_count
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.canvas import (
    Probabilities,
    as_text,
    fill_bands,
    finish,
    read_axes,
    read_levels,
)
from bayes_ssm.workflow import verbs
from bayes_ssm.workflow.checks import autocorrelations, default_lags

from . import counts, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STATES = 8
_AUXILIARY = re.compile(r"_lag_\d+$|_aux(_\d+)?$")

_LEAST_PATHS = 1000


def _record(model: pm.Model, var_name: str | None) -> tuple[Labels, dict[Hashable, Array]]:
    labels, y = one_series(model, var_name)
    return labels, dict(zip(labels.output, y.T, strict=True))


def plot_states(
    model: pm.Model,
    idata: Posterior,
    states: panels.Choice = None,
    *,
    kind: str = "smoothed",
    prob: Probabilities = (0.5, 0.95),
    var_name: str | None = None,
    ax: panels.Panels = None,
) -> np.ndarray:
    """Plot the median of each state with credible bands, blank while it is diffuse.

    For a hidden Markov model, plot each state's probability, with bands over the draws.

    Parameters
    ----------
    model, idata
        A model and its draws.
    states : label or sequence of labels, optional
        By default the first eight that are not lagged copies or auxiliary.
    kind : {"smoothed", "filtered"}
        Given all the data, or those up to each time. The parameters are given all the data.
    prob : float or sequence of float
        The probability in each band.
    var_name : str, optional
        The observed variable, if the model has several.
    ax : matplotlib Axes or sequence of them, optional
        One for each state.

    Returns
    -------
    numpy.ndarray
        The axes.
    """
    levels, (labels, _) = read_levels(prob), _record(model, var_name)
    if kind not in ("smoothed", "filtered"):
        raise ValueError(f"`kind` must be 'smoothed' or 'filtered'; got {kind!r}")
    if not labels.state:  # a plant has as many states as its draws need
        labels = Fit.of(model, panels.thinned(idata), var_name).labels
    main = [state for state in labels.state if not _AUXILIARY.search(str(state))]
    wanted = (main or labels.state)[:_MOST_STATES] if states is None else states
    chosen = panels.choose(wanted, labels.state, "states")
    verb = verbs.smooth_states if kind == "smoothed" else verbs.filter_states
    result = verb(model, panels.thinned(idata), var_name=var_name)
    axes = panels.stacked_axes(ax, len(chosen))
    discrete = Fit.kind_of(find_record(model, var_name)).has_discrete_states
    for axis, state in zip(axes, chosen, strict=True):
        if discrete:
            draws = panels.by_draw(result["state_mean"].sel(state=state))
            panels.draw_probability(axis, labels.time, draws, levels, kind.capitalize())
        else:
            quantiles = panels.normal_quantiles(result, "state", levels, state=state)
            panels.draw_bands(axis, labels.time, quantiles, levels, f"{kind.capitalize()} median")
        axis.set_ylabel(as_text(state) if isinstance(state, str) else f"state {state}")
    if states is None and len(chosen) < len(labels.state):
        axes[0].set_title(f"{len(chosen)} of {len(labels.state)} states")
    return finish(axes, labels.time)


def plot_components(
    model: pm.Model,
    idata: Posterior,
    components: panels.Choice = None,
    *,
    output: panels.Choice = None,
    prob: Probabilities = (0.5, 0.95),
    var_name: str | None = None,
    ax: panels.Panels = None,
) -> np.ndarray:
    """Plot the data with the signal, and below it each component of the signal.

    ``components`` and ``output`` choose by label, by default all. Each output has a column of
    panels; ``ax`` holds them row by row. The rest is as in `plot_states`. For an exponential family
    the first row shows the mean response, and the components are on the scale of the link.
    """
    levels, (labels, data) = read_levels(prob), _record(model, var_name)
    outputs = panels.choose(output, labels.output, "output")
    fit = Fit.of(model, panels.thinned(idata), var_name)
    result = fit.decompose()
    chosen = panels.choose(components, result.indexes["component"], "components")
    rows, columns = 1 + len(chosen), len(outputs)
    size = 4 + 5 * columns, 1.8 + 1.7 * rows
    axes = read_axes(ax, rows * columns, nrows=rows, ncols=columns, sharex=True, figsize=size)
    response = fit.response(panels.probabilities(levels))
    scale = "" if response is None else f"\n({response.link} scale)"
    for column, name in zip(axes.reshape(rows, columns).T, outputs, strict=True):
        if response is None:
            quantiles = panels.normal_quantiles(result, "signal", levels, output=name)
            panels.draw_bands(column[0], labels.time, quantiles, levels, "Signal")
            panels.draw_data(column[0], labels.time, data[name])
            column[0].set_ylabel(as_text(name))
        else:
            counts.draw_response(column[0], labels, response, name, levels)
        for axis, part in zip(column[1:], chosen, strict=True):
            quantiles = panels.normal_quantiles(
                result, "component", levels, component=part, output=name
            )
            panels.draw_bands(axis, labels.time, quantiles, levels, "Component")
            axis.set_ylabel(as_text(part) + scale)
        finish(column, labels.time)
    return axes


def plot_forecast(
    model: pm.Model,
    idata: Posterior,
    steps: int | None = None,
    *,
    history: int | None = None,
    output: panels.Choice = None,
    prob: Probabilities = (0.5, 0.95),
    random_seed: RandomSeed = None,
    var_name: str | None = None,
    ax: panels.Panels = None,
    **future: Records | None,
) -> np.ndarray:
    """Plot the data and the forecast of new observations, one panel for each output.

    ``steps``, ``random_seed`` and ``**future`` go to `forecast`. ``history`` is how many of the
    last times to show, and ``output`` chooses by label; by default all. The rest is as in
    `plot_states`.
    """
    levels, (labels, data) = read_levels(prob), _record(model, var_name)
    outputs = panels.choose(output, labels.output, "output")
    shown = len(labels.time) if history is None else read_count(history, "history", 0)
    past = slice(max(0, len(labels.time) - shown), None)
    gaussian = Fit.kind_of(find_record(model, var_name)).has_normal_forecast
    draws = panels.thinned(idata) if gaussian else posterior_of(idata)
    # Other bands come from simulated paths, so a point estimate needs many.
    count = draws.sizes["chain"] * draws.sizes["draw"]
    if not gaussian and count < _LEAST_PATHS:
        draws = with_draws(draws, count * -(-_LEAST_PATHS // count))
    shows_progress = bool(future.pop("progressbar", True))
    result = verbs.forecast(
        model,
        draws,
        steps,
        draws=cast(int | None, future.pop("draws", None)),
        random_seed=random_seed,
        var_name=var_name,
        progressbar=shows_progress,
        **future,
    )
    time, ahead = labels.time, result.indexes["time"]
    if ahead.equals(pd.RangeIndex(len(time), len(time) + len(ahead))) and not time.equals(
        pd.RangeIndex(len(time))
    ):
        time = pd.RangeIndex(len(time))  # labels that cannot be continued give way to positions
    axes = panels.stacked_axes(ax, len(outputs))
    for axis, name in zip(axes, outputs, strict=True):
        panels.draw_data(axis, time[past], data[name][past], joined=True)
        whole = False
        if gaussian:
            quantiles = panels.normal_quantiles(result, "y", levels, output=name)
        else:
            paths = panels.by_draw(panels.select(result["y"], output=name))
            quantiles = np.quantile(paths, panels.probabilities(levels), 0, method="inverted_cdf")
            whole = np.array_equal(paths, paths.round())
        if whole:
            mean = panels.by_draw(panels.select(result["y_mean"], output=name)).mean(axis=0)
            counts.draw_count_forecast(axis, ahead, quantiles, mean, levels)
        else:
            panels.draw_bands(axis, ahead, quantiles, levels, "Forecast median")
        axis.set_ylabel(as_text(name))
    return finish(axes, time)


def plot_residuals(
    model: pm.Model,
    idata: Posterior,
    lags: int | None = None,
    *,
    output: panels.Choice = None,
    prob: Probabilities = (0.5, 0.95),
    var_name: str | None = None,
    ax: panels.Panels = None,
) -> np.ndarray:
    """Plot the standardised residuals over time, against normal quantiles, and their correlogram.

    Bands show the spread over draws, and dashed lines what a right model gives (95% limits). Each
    output has a row of three panels; with one Axes for each output, only the first is drawn. The
    rest is as in `plot_states` and `check_residuals`.
    """
    levels, (labels, _) = read_levels(prob), _record(model, var_name)
    outputs = panels.choose(output, labels.output, "output")
    result = verbs.residuals(model, panels.thinned(idata), var_name=var_name)
    count = int(result.count("time").max())
    lags = 2 * default_lags(count) if lags is None else read_count(lags, "lags")
    if lags >= count:
        raise ValueError(f"`lags` must be less than the number of residuals, {count}; got {lags}")
    rows = len(outputs)
    columns = 1 if ax is not None and np.asarray(ax).size == rows else 3
    layout = {"figsize": (13, 3.3 * rows), "width_ratios": (2, 1, 1)}
    axes = read_axes(ax, rows * columns, nrows=rows, ncols=3, **layout)
    guide, limit = {"color": "0.4", "linestyle": "--", "linewidth": 0.8}, ndtri(0.975)

    def spread(axis: "Axes", x: Array | pd.Index, draws: Array) -> None:
        quantiles = np.quantile(draws, panels.probabilities(levels), axis=0)
        (line,) = axis.plot(x, quantiles[0], ".", markersize=4, label="Median")
        if len(draws) > 1:
            bands = quantiles[1:].reshape(len(levels), 2, len(x))
            fill_bands(axis, x, levels, bands, line.get_color())

    for row, name in zip(axes.reshape(rows, columns), outputs, strict=True):
        errors = panels.by_draw(panels.select(result, output=name))
        spread(row[0], panels.positions(labels.time), errors)
        for height in (-limit, limit):
            row[0].axhline(height, **guide)
        row[0].set_ylabel(f"Residual of {as_text(name)}")
        finish(row[:1], labels.time)
        if columns == 1:
            continue
        ordered = np.sort(errors[:, np.isfinite(errors).all(0)])
        normal = ndtri((np.arange(ordered.shape[1]) + 0.5) / max(1, ordered.shape[1]))
        spread(row[1], normal, ordered)
        row[1].axline((0, 0), slope=1, **guide)
        row[1].set(xlabel="Normal quantile", ylabel="Ordered residual")
        lag, (correlation, variance) = np.arange(1, lags + 1), autocorrelations(errors, lags)
        spread(row[2], lag, correlation)
        row[2].plot(lag, np.outer(np.sqrt(variance[0]), [-limit, limit]), **guide)
        row[2].set(xlabel="Lag", ylabel="Autocorrelation")
        row[2].locator_params(axis="x", integer=True)
    return axes
