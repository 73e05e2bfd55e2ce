"""The importance-sampling correction of an exponential-family fit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from bayes_ssm.aliases import Posterior, RandomSeed
from bayes_ssm.core.record import find_record
from bayes_ssm.intake import read_count
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import CONVERGED, log, stamped

from . import weights
from .distribution import ExponentialFamilyRV
from .fit import ExponentialFamilyFit
from .signals import mean_and_sd

_HEAVY_TAIL = 0.7  # Vehtari et al. (2024)
_SMALL_SHARE = 0.1
_SUMMARIES = ("log_weight", "log_weight_se", "state_ess", "state_pareto_k")


def importance_sample(
    model: pm.Model,
    idata: Posterior,
    particles: int | None = None,
    *,
    random_seed: RandomSeed = None,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Correct the likelihood, the states and the posterior of a ``bs.ExponentialFamily`` model.

    Paths of the states are drawn from their normal approximation and weighted by the exact
    density. Their mean weight corrects that draw's likelihood, and so reweights the posterior.

    Parameters
    ----------
    model, idata
        A model, and the result of ``bs.sample`` or ``bs.empirical_bayes``.
    particles : int, optional
        The paths for each draw, in antithetic pairs; at least 32. By default 200,000 are shared
        among the draws, with 100 to 4,000 for each.
    var_name : str, optional
        Whose states to keep, if the model has several such records. All correct the posterior.

    Returns
    -------
    DataTree
        ``posterior`` is resampled, and every verb takes it. ``states`` holds for each of its draws
        the corrected moments of the states and of the mean response, and one path. ``importance``
        holds the weights and diagnostics of the original draws. ``attrs`` has ``status``,
        ``state_ess`` and ``state_pareto_k`` (medians over the draws); then ``posterior_ess`` and
        ``posterior_pareto_k``, or for a point estimate ``log_likelihood``, ``log_likelihood_se``
        and ``approximate_log_likelihood``.
    """
    variable, is_tree = (
        find_record(model, var_name, ExponentialFamilyRV, "approximation to correct"),
        hasattr(idata, "groups"),
    )
    if is_tree and "importance" in idata.children:
        raise ValueError("idata is already corrected: give the result of the fit itself")
    fit = ExponentialFamilyFit(model, variable, idata, progressbar)
    total = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    count = int(np.clip(200_000 // total, 100, 4000)) if particles is None else particles
    count = read_count(count, "particles", weights.LEAST_WEIGHTS)
    count += count % 2

    rng = np.random.default_rng(random_seed)
    table, states = _weigh(fit, count, rng)
    for other in model.observed_RVs:
        if other is not variable and isinstance(other.owner.op, ExponentialFamilyRV):
            more, _ = _weigh(ExponentialFamilyFit(model, other, idata, progressbar), count, rng)
            for name, join in zip(table, (np.add, np.hypot, np.fmin, np.fmax, np.add), strict=True):
                table[name] = join(table[name], more[name])
    table["log_likelihood"] = table["approximate_log_likelihood"] + table["log_weight"]

    log_weights = table["log_weight"].values.ravel()
    chosen = weights.resample(log_weights, rng)
    groups = {name: x.to_dataset() for name, x in idata.children.items()} if is_tree else {}
    # Whatever else was computed from the old draws no longer matches.
    groups = {
        name: _take(group, chosen) if name == "sample_stats" else group
        for name, group in groups.items()
        if name in ("sample_stats", "observed_data", "constant_data", "prior", "prior_predictive")
    }
    groups |= {"posterior": _take(fit.posterior, chosen), "states": _take(states, chosen)}
    result = xr.DataTree.from_dict(groups | {"importance": table})

    attrs: dict[Hashable, Any] = dict(idata.attrs) | {"particles": count}
    attrs |= {name: float(np.median(table[name])) for name in ("state_ess", "state_pareto_k")}
    if total > 1:
        attrs["posterior_ess"] = weights.effective_size(log_weights)
        attrs["posterior_pareto_k"] = weights.pareto_k(log_weights)
    else:  # the fit's value also covers the model's other observed variables
        before = attrs.get("log_likelihood", table["approximate_log_likelihood"].item())
        attrs["approximate_log_likelihood"] = before
        attrs["log_likelihood"] = before + float(log_weights[0])
        attrs["log_likelihood_se"] = table["log_weight_se"].item()
    troubles = _troubles(attrs, "state", count) + _troubles(attrs, "posterior", total)
    if troubles:
        log.warning("The normal approximation of the states is poor: %s.", "; ".join(troubles))
    earlier = [attrs["status"]] if attrs.get("status", CONVERGED) != CONVERGED else []
    result.attrs.update(attrs)
    result.attrs["status"] = "; ".join(earlier + troubles) or CONVERGED
    return stamped(result)


def _weigh(
    fit: ExponentialFamilyFit, count: int, rng: np.random.Generator
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return each draw's summary of its weights, and its corrected states."""

    def work(values: list[Array], rng: np.random.Generator) -> list[Any]:
        problem = fit.problem(values)
        found = weights.draw_particles(problem, count, rng)
        if not np.isfinite(found.log_ratio):
            raise ValueError("no particle has any weight: the normal approximation is too poor")
        shares = special.softmax(found.log_weights)
        kept = shares > 0  # a path with no weight may have overflowed
        return [
            found.log_ratio,
            found.standard_error,
            weights.effective_size(found.log_weights),
            weights.pareto_k(found.log_weights),
            problem.log_likelihood(),
            found.states[rng.choice(count, p=shares)],
            *mean_and_sd(found.states, shares),
            *fit.responses(problem, found.signals[kept], shares[kept]),
        ]

    arrays = iter(fit.collect("Weighing paths", fit.outputs, work, rng=rng))
    table = {name: ((), next(arrays)) for name in (*_SUMMARIES, "approximate_log_likelihood")}
    states = {x: (("time", "state"), next(arrays)) for x in ("states", "state_mean", "state_sd")}
    return fit.dataset(table), fit.dataset(states).assign(fit.label_responses(list(arrays)))


def _take(group: xr.Dataset, chosen: NDArray[np.intp]) -> xr.Dataset:
    """Put the draws at these flat positions in the place of the group's own."""
    shape, dims = (group.sizes["chain"], group.sizes["draw"]), ("chain", "draw")
    places = np.unravel_index(chosen.reshape(shape), shape)
    taken = group.drop_vars(dims, errors="ignore").isel(
        {dim: xr.Variable(dims, place) for dim, place in zip(dims, places, strict=True)},
        missing_dims="ignore",  # a model may have no parameters
    )
    return taken.assign_coords({dim: group[dim] for dim in dims})


def _troubles(attrs: dict[Hashable, Any], level: str, count: int) -> list[str]:
    k, ess = attrs.get(f"{level}_pareto_k", np.nan), attrs.get(f"{level}_ess", np.nan)
    if k > _HEAVY_TAIL:
        return [f"the {level} weights have Pareto k = {k:.2f}, so the correction is unreliable"]
    if ess < _SMALL_SHARE * count:
        return [f"the {level} weights have an effective size of only {ess:.0f} in {count}"]
    return []
