"""Rank models of one record by how well they predict values that they have not seen."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from bayes_ssm.core.draws import posterior_of
from bayes_ssm.core.record import find_record, one_series
from bayes_ssm.intake import read_count

from .held_out import compute_log_likelihood

_TERMS = {"leave-one-out": "leave-one-out", "leave-future-out": "one-step"}
_LEAST_DRAWS = 100


def compare(
    fits: Mapping[str, tuple[pm.Model, Any]],
    kind: str = "leave-one-out",
    *,
    min_observations: int | None = None,
    var_name: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank models by their expected log predictive density, on the times that all can score.

    Parameters
    ----------
    fits : dict
        ``{name: (model, idata)}``, for the same data, with posterior draws.
    kind : {"leave-one-out", "leave-future-out"}
        Predict each value from all the others, or from the earlier ones only. Both reweight the
        draws by Pareto-smoothed importance sampling, and warn where that fails. Neither refits.
    min_observations : int, optional
        For leave-future-out, the number of times before the first forecast that is scored. By
        default the last quarter of the terms is scored.
    var_name : str, optional
        The observed variable, if the models have several.
    **options
        For ``az.compare``, such as ``method`` and ``round_to``.

    Returns
    -------
    pandas.DataFrame
        The table of ``az.compare``, best first, with each model's largest ``pareto_k``.
    """
    import arviz as az

    if kind not in _TERMS:
        raise ValueError(f"kind must be one of {list(_TERMS)}, not {kind!r}")
    if min_observations is not None and kind == "leave-one-out":
        raise ValueError("min_observations goes with kind='leave-future-out' only")
    time = _shared_time(fits, var_name)
    terms, diffuse = {}, {}
    for name, (model, idata) in fits.items():
        tree = compute_log_likelihood(model, idata, kind=_TERMS[kind], var_name=var_name)
        group = tree["log_likelihood"].to_dataset()
        diffuse[name] = np.asarray(group.attrs["diffuse_states"]).tolist()
        terms[name] = group[find_record(model, var_name).name]
    if any(value != next(iter(diffuse.values())) for value in diffuse.values()):
        warnings.warn(
            f"the models have different diffuse states, {diffuse}, so their likelihoods are not "
            "comparable. This table scores only the times that every model can predict",
            stacklevel=2,
        )
    common = time
    for term in terms.values():
        common = common[common.isin(term.indexes["time"])]
    if min_observations is not None:
        common = common[common.isin(time[read_count(min_observations, "min_observations") :])]
    elif kind == "leave-future-out":
        common = common[3 * len(common) // 4 :]
    if len(common) < 2:
        raise ValueError("fewer than two times are left to score: check min_observations and gaps")

    scores = {}
    for name, term in terms.items():
        scored = term.indexes["time"].isin(common)
        if kind == "leave-one-out":
            kept = term.isel(time=scored)
            tree = xr.DataTree.from_dict({"log_likelihood": kept.to_dataset()})
            scores[name] = az.loo(tree, pointwise=True, reff=_efficiency(kept))
        else:
            scores[name] = leave_future_out(term, scored, int(np.argmax(time == common[0])))
            if scores[name].warning:
                failed = int((scores[name].pareto_k > scores[name].good_k).sum())
                warnings.warn(
                    f"the leave-future-out score of {name!r} is unreliable, and likely too high: "
                    f"Pareto k is above {scores[name].good_k:.2f} at {failed} of {len(common)} "
                    "times. Raise min_observations, or refit with az.lfo_cv",
                    stacklevel=2,
                )
    table = az.compare(scores, **{"round_to": 2} | options)
    table["pareto_k"] = [float(scores[name].pareto_k.max()) for name in table.index]
    table.attrs.update(kind=kind, times=len(common))
    return table


def _shared_time(
    fits: Mapping[str, tuple[pm.Model, xr.DataTree]], var_name: str | None
) -> pd.Index:
    """Check that the fits are posteriors for one record, and return its times."""
    if not isinstance(fits, Mapping) or not all(
        isinstance(fit, tuple | list) and len(fit) == 2 for fit in fits.values()
    ):
        raise TypeError("fits must be a dict {name: (model, idata)}")
    if len(fits) < 2:
        raise ValueError(f"fits must hold at least two models, not {len(fits)}")
    records = {}
    for name, (model, idata) in fits.items():
        labels, y = one_series(model, var_name)
        records[name] = labels.time, y
        sizes = posterior_of(idata).sizes
        if (draws := sizes["chain"] * sizes["draw"]) < _LEAST_DRAWS:
            raise ValueError(
                f"{name!r} has {draws} draw(s), and importance sampling needs at least "
                f"{_LEAST_DRAWS}: fit it with bs.sample"
            )
    first, (time, y) = next(iter(records.items()))
    for name, (other_time, other) in records.items():
        if not np.array_equal(y, other, equal_nan=True):
            raise ValueError(f"{first!r} and {name!r} are models of different data")
        if not time.equals(other_time):
            raise ValueError(f"{first!r} and {name!r} have different time indexes")
    return time


def _efficiency(terms: xr.DataArray) -> float:
    """The effective share of the draws, from the terms: the parameters may not be identified."""
    import arviz as az

    total = terms.sum("time").transpose("chain", "draw").values
    share = float(az.ess(total, method="mean")) / total.size
    return float(np.clip(share, 0.05, 1)) if np.isfinite(share) else 1.0


def leave_future_out(terms: xr.DataArray, scored: np.ndarray, min_observations: int) -> Any:
    """Estimate log p(y[t] | y before t) at the times ``scored``, as ArviZ's kind of result.

    Dividing the posterior by the one-step densities from t on gives the posterior before t.
    """
    from arviz_stats.base import array_stats
    from arviz_stats.utils import ELPDDataLFO

    values = terms.transpose("time", "chain", "draw").values.reshape(len(scored), -1)
    future = values[::-1].cumsum(0)[::-1][scored]
    values, draws, efficiency = values[scored], values.shape[1], _efficiency(terms)
    elpd, pareto_k = np.empty((2, len(values)))
    for t, log_density in enumerate(future):
        log_weights, pareto_k[t] = -log_density, 0.0
        if np.ptp(log_density) > 0:
            try:  # psislw negates its argument
                log_weights, pareto_k[t] = array_stats.psislw(log_density, r_eff=efficiency)
            except ValueError:  # a tail of ties
                pareto_k[t] = np.inf
        elpd[t] = logsumexp(log_weights + values[t]) - logsumexp(log_weights)
    pareto_k[np.isnan(pareto_k)] = np.inf
    good_k, coords = min(1 - 1 / np.log10(draws), 0.7), {"time": terms["time"][scored]}
    return ELPDDataLFO(
        elpd=elpd.sum(),
        se=np.sqrt(len(elpd) * elpd.var()),
        p=(logsumexp(values, 1) - np.log(draws) - elpd).sum(),
        n_samples=draws,
        n_data_points=len(elpd),
        scale="log",
        warning=bool((pareto_k > good_k).any()),
        good_k=good_k,
        elpd_i=xr.DataArray(elpd, coords, "time"),
        pareto_k=xr.DataArray(pareto_k, coords, "time"),
        forecast_horizon=1,
        min_observations=min_observations,
        refits=np.empty(0, int),
        n_refits=0,
    )
