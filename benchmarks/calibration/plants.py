"""Does `models.plant`'s interval for the phase margin hold the truth, and how wide is it?

The yardstick is the same model told the whole structure: the order, the terms of B, the dead time,
any integrator, and the degrees of the noise model.
"""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.likelihoods.box_jenkins.search.chain import Chain
from bayes_ssm.likelihoods.box_jenkins.search.coordinates import roots_of, with_poles
from bayes_ssm.likelihoods.box_jenkins.search.findings import Findings
from bayes_ssm.likelihoods.box_jenkins.search.growth import grown
from bayes_ssm.likelihoods.box_jenkins.search.mixture import component_at
from bayes_ssm.likelihoods.box_jenkins.search.priors import default_prior
from bayes_ssm.likelihoods.box_jenkins.search.window import Search
from bayes_ssm.likelihoods.box_jenkins.searched import findings

from .random_plants import Case, random_case

# The length of the record, and whether it is logged in closed loop.
GROUPS = {
    "plant-open-200": (200, False),
    "plant-open-1000": (1000, False),
    "plant-closed-200": (200, True),
    "plant-closed-1000": (1000, True),
}
_DRAWS = 1000


def _told_the_structure(model: pm.Model, case: Case, rng: np.random.Generator) -> xr.Dataset:
    [found] = findings(model, model["y"], progressbar=False)
    record, structure = found.target.record, np.array(case.structure)
    prior = default_prior(record, None, [case.structure[-1]])
    poles = roots_of(case.plant[1][: structure[slots.ORDER] + 1])
    guesses = [with_poles(structure, theta, poles) for theta in (prior.mean, found.best.theta)]
    [mode] = Search(record, prior, lambda: None).fit([(structure, guesses)])
    mixture = grown(found.target, prior, [component_at(found.target, mode)], lambda: None)
    chain = Chain(Findings(found.target, mode, mixture), 200, rng)
    coefficients = np.zeros((200 + _DRAWS, model["coefficients"].type.shape[1]))
    for row in coefficients:
        _, used, row[used] = chain.advance()
    structures = np.tile(structure, (1, _DRAWS, 1, 1))
    dims = "chain", "draw", "output"
    variables = {
        "structure": ((*dims, "entry"), structures),
        "coefficients": ((*dims, "slot"), coefficients[None, 200:, None]),
    }
    return xr.Dataset(variables, {"chain": [0], "draw": range(_DRAWS)})


def one_plant(group: str, rng: np.random.Generator) -> dict[str, float]:
    """Return the ends of both 90% intervals, less the truth, and whether the default converged."""
    case = random_case(rng, *GROUPS[group])
    model = models.plant(case.y, case.u)
    idata = bs.sample(model, random_seed=rng, cores=1, quiet=True)
    fits = {
        "plant": idata.isel(draw=slice(None, None, 4)),
        "told": _told_the_structure(model, case, rng),
    }
    row = {"converged": float(idata.attrs["status"] == "converged")}
    for name, fit in fits.items():
        margins = bs.control.margins(model, fit, case.controller).phase_margin.values
        ends = np.quantile(margins, [0.05, 0.95], method="nearest") - case.phase_margin
        row[f"{name} low"], row[f"{name} high"] = ends
    return row


def summarise(table: pd.DataFrame) -> dict[str, float]:
    """Return the coverage of both, the median ratio of their widths, and the share converged."""
    covers, widths = {}, {}
    for name in ("plant", "told"):
        low, high = table[f"{name} low"], table[f"{name} high"]
        covers[name], widths[name] = (low <= 0) & (high >= 0), high - low
    return {
        "records": len(table),
        "covers": covers["plant"].mean(),
        "se": covers["plant"].sem(),
        "told covers": covers["told"].mean(),
        "width": widths["plant"].median(),
        "width ratio": (widths["plant"] / widths["told"]).median(),
        "converged": table["converged"].mean(),
    }
