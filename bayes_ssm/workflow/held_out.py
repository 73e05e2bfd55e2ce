"""Each y[t] given the other times, or the earlier ones: its log-density, and draws of it.

To PyMC a record is one value. ArviZ's pointwise tools need it taken apart by time.
"""

from collections.abc import Hashable

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.fit import Fit
from bayes_ssm.kernels.arrays import Mask
from bayes_ssm.runtime.results import log, stamped

_GIVEN = {"leave-one-out": "all other y", "one-step": "earlier y"}


def compute_log_likelihood(
    model: pm.Model,
    idata: xr.DataTree,
    kind: str = "leave-one-out",
    *,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Return a copy of ``idata`` with a log-density for each time in its ``log_likelihood`` group.

    Parameters
    ----------
    kind : {"leave-one-out", "one-step"}
        log p(y[t] | all other y), which is what ``az.loo`` and ``az.compare`` need; or
        log p(y[t] | earlier y), whose sum is the likelihood, as ``az.psense`` and a
        leave-future-out score need. The group's ``attrs`` say which.

    Notes
    -----
    Gaps are left out, and so are times whose prediction is diffuse. The terms of the model's other
    variables stay.
    """
    fit = Fit.of(model, idata, var_name, progressbar)
    terms = _terms(fit, _read_kind(kind))
    return stamped(_with_variables(_copy_of(idata, fit), log_likelihood=terms))


def sample_predictive(
    model: pm.Model,
    idata: xr.DataTree,
    kind: str = "leave-one-out",
    *,
    output: Hashable = None,
    random_seed: RandomSeed = None,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Return a copy of ``idata`` whose ``posterior_predictive`` holds draws of each y[t].

    ``pm.sample_posterior_predictive`` draws a whole new record, which soon leaves the observed
    one. These draws are of each time by itself, as ``az.loo_pit`` and ``az.plot_ppc_pit`` assume.

    Parameters
    ----------
    kind : {"leave-one-out", "one-step"}
        Given all other y, or given the earlier y. The first also adds the terms that
        ``az.loo_pit`` needs, if ``idata`` has none for the record.
    output : label, optional
        Keep one of several outputs, since ``az.loo_pit`` takes one at a time.

    Notes
    -----
    Gaps are left out, and so are times whose prediction is diffuse. ArviZ needs its groups to
    agree, so the copy's ``observed_data`` leaves them out too.
    """
    fit, kind = Fit.of(model, idata, var_name, progressbar), _read_kind(kind)
    if output is not None and str(output) not in fit.labels.output:
        raise ValueError(f"output must be one of {list(fit.labels.output)}, not {output!r}")
    fit.require_room(fit.y.size)
    draws = fit.predictive(kind == "leave-one-out", np.random.default_rng(random_seed))
    first = draws.isel(chain=0, draw=0, drop=True)
    observed = first.copy(data=fit.y.reshape(first.shape))
    if output is not None and "output" in draws.dims:
        draws, observed = (x.sel(output=str(output), drop=True) for x in (draws, observed))
    (draws, dim), (observed, _) = _by_observation(draws), _by_observation(observed)
    has_draws = draws.notnull().all(("chain", "draw"))
    kept = {dim: has_draws.any([x for x in has_draws.dims if x != dim]).values}
    definition = f"y[t] given {_GIVEN[kind]} and the parameters"
    groups = {
        "posterior_predictive": draws.isel(kept).assign_attrs(kind=kind, definition=definition),
        "observed_data": observed.isel(kept),
    }
    result, name = _copy_of(idata, fit), fit.variable.name
    if kind == "leave-one-out":
        terms = result["log_likelihood"].get(name) if "log_likelihood" in result.children else None
        if terms is None or output is not None:
            groups["log_likelihood"] = _terms(fit, kind, kept[dim])
        elif terms.attrs.get("kind") != kind:
            log.warning(
                "The log_likelihood of %s does not hold leave-one-out terms. Before az.loo_pit, "
                "call bs.compute_log_likelihood(model, idata).",
                name,
            )
    return stamped(_with_variables(result, **groups))


def _read_kind(kind: str) -> str:
    if not isinstance(kind, str) or kind not in _GIVEN:
        raise ValueError(f"kind must be one of {list(_GIVEN)}, not {kind!r}")
    return kind


def _by_observation(values: xr.DataArray) -> tuple[xr.DataArray, str]:
    """Put the series of a batch end to end. Return the values and their dimension."""
    if "series" not in values.dims:
        return values, "time"
    stacked = values.stack(observation=("series", "time")).reset_index("observation")
    return stacked.transpose(..., "observation", "output", missing_dims="ignore"), "observation"


def _terms(fit: Fit, kind: str, wanted: Mask | bool = True) -> xr.DataArray:
    terms, dim = _by_observation(fit.pointwise(kind == "leave-one-out"))
    kept = terms.notnull().all(("chain", "draw"))
    observed = (~np.isnan(fit.y)).any(axis=1).sum()
    if kind == "leave-one-out" and kept.sum() < observed:
        message = "%d time(s) have no leave-one-out term: they alone determine a diffuse state."
        log.warning(message, observed - int(kept.sum()))
    definition = f"log p(y[t] | {_GIVEN[kind]}, parameters)"
    return terms.isel({dim: kept.values & wanted}).assign_attrs(kind=kind, definition=definition)


def _copy_of(idata: xr.DataTree, fit: Fit) -> xr.DataTree:
    if isinstance(idata, xr.DataTree) and "posterior" in idata.children:
        return idata.copy()
    return xr.DataTree.from_dict({"posterior": fit.posterior})


def _with_variables(tree: xr.DataTree, **variables: xr.DataArray) -> xr.DataTree:
    """Put one record's arrays in these groups, beside the other variables there.

    If another variable has other labels along a dimension, the record's name goes in front of it.
    """
    others, renamed = {}, dict[Hashable, str]()
    for group, values in variables.items():
        found = tree[group].to_dataset() if group in tree.children else xr.Dataset()
        others[group] = found[[name for name in found.data_vars if name != values.name]]
        for dim in (set(values.dims) & set(others[group].dims)) - {"chain", "draw"}:
            if not values[dim].equals(others[group][dim]):
                labels = [name for name, x in values.coords.items() if dim in x.dims]
                renamed |= {name: f"{values.name}_{name}" for name in (dim, *labels)}
    for group, values in variables.items():
        names = {old: new for old, new in renamed.items() if old in (*values.dims, *values.coords)}
        tree[group] = others[group].assign({values.name: values.rename(names)})
        tree[group].attrs.update(values.attrs)
    return tree
