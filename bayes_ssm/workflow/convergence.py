"""Convergence checks on the quantities that the data can identify."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm.core.draws import posterior_of
from bayes_ssm.core.fit import Fit
from bayes_ssm.core.priors import basis_dependent
from bayes_ssm.core.record import records_of
from bayes_ssm.runtime.results import CONVERGED, log

# The thresholds of Vehtari et al. (2021).
_R_HAT, _ESS_PER_CHAIN = 1.01, 100


def identified_draws(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Return the free variables, or what each record has in place of those that are arbitrary."""
    found = [Fit.kind_of(x).identified(model, x, posterior) for x in records_of(model)]
    arbitrary = {*basis_dependent(model), *(x for each in found for x in each.replaced)}
    draws = posterior[
        [x.name for x in model.free_RVs if x not in arbitrary and x.name in posterior]
    ]
    for each in found:
        draws = draws.assign(each.draws.data_vars)
    return draws


def add_remarks(model: pm.Model, idata: xr.DataTree, quiet: bool = False) -> None:
    """Put what the records have to say of a new fit in its ``attrs``, and log any trouble."""
    remarks: dict[str, list[str]] = {}
    for record in records_of(model):
        for name, text in Fit.kind_of(record).remarks(model, record, posterior_of(idata)).items():
            remarks.setdefault(name, []).append(text)
    for name, texts in remarks.items():
        idata.attrs[name] = report = "; ".join(text for text in texts if text)
        if report and not quiet:
            log.warning("%s: %s.", name.replace("_", " ").capitalize(), report)


class Verdict(NamedTuple):
    """What is wrong with the draws, or "converged"; and their largest R-hat."""

    status: str
    r_hat: float = np.inf


def diagnose(model: pm.Model, idata: xr.DataTree) -> Verdict:
    """Check the draws of all that the data can identify."""
    import arviz as az  # which imports matplotlib

    draws = identified_draws(model, idata["posterior"].to_dataset())
    kept = idata.attrs.get("interrupted")
    problems = [f"interrupted after {kept}"] if kept else []
    stats = idata.children.get("sample_stats", xr.DataTree())
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(f"{count} divergent transition(s); try a higher target_accept")
    if not draws.data_vars or draws.sizes["draw"] < 4:
        return Verdict("; ".join([*problems, "too few draws to check"]))
    chains = draws.sizes["chain"]
    if still := [chain for chain in range(chains) if _is_still(draws.isel(chain=chain))]:
        return Verdict("; ".join([*problems, f"chain(s) {still} never moved"]))
    with np.errstate(divide="ignore", invalid="ignore"):  # a constant has no R-hat
        r_hat = _extreme(az.rhat(draws), 1) if chains > 1 else (1.0, "")
        ess = _extreme(az.ess(draws), -1)
    if r_hat[0] > _R_HAT:
        problems.append(f"R-hat of {r_hat[1]} is {r_hat[0]:.3f}, above {_R_HAT}")
    if ess[0] < (least := _ESS_PER_CHAIN * chains):
        problems.append(f"ESS of {ess[1]} is {ess[0]:.0f}, below {least}")
    return Verdict("; ".join(problems) or CONVERGED, r_hat[0])


def _is_still(chain: xr.Dataset) -> bool:
    return all(bool((values == values.isel(draw=0)).all()) for values in chain.data_vars.values())


def _extreme(statistics: xr.Dataset, sign: int) -> tuple[float, str]:
    signed = {
        str(name): np.fmax.reduce(sign * values.values, axis=None, initial=-np.inf)
        for name, values in statistics.data_vars.items()
    }
    worst = max(signed, key=signed.__getitem__)
    return sign * float(signed[worst]), worst
