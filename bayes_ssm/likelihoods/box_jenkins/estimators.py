"""The point estimate of a plant: the likeliest structure, at the mode of its coefficients."""

import numpy as np
import pymc as pm
import xarray as xr
from arviz_base import from_dict
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations
from pytensor.graph import Variable

from bayes_ssm.core.draws import stack_draws
from bayes_ssm.core.graph import NUMPY
from bayes_ssm.core.structure import with_structure
from bayes_ssm.kernels.box_jenkins.likelihood import regress, solve_terms
from bayes_ssm.kernels.box_jenkins.record import term_slots
from bayes_ssm.runtime.results import CONVERGED, stamped

from .inputs import PlantInputs
from .searched import findings


def likeliest_plant(
    model: pm.Model, record: Variable, method: str, progressbar: bool
) -> xr.DataTree:
    """Return the estimate as a posterior of one draw."""
    if method != "map":
        raise ValueError(
            f'evidence chooses a plant\'s structure, so method must be "map", not {method!r}'
        )
    if len(model.basic_RVs) > 3 or model.potentials:
        raise ValueError("a plant with further variables or potentials needs bs.sample")
    free = PlantInputs.of(record).free
    found = findings(model, record, progressbar)
    structures = np.array([each.best.structure for each in found])
    coefficients = np.zeros((len(found), free[1].type.shape[1]))
    for row, (target, best, _) in zip(coefficients, found, strict=True):
        triangle = regress(target.record, best.structure, best.theta).triangle
        row[: len(best.theta)] = best.theta
        row[term_slots(best.structure)] = solve_terms(triangle, np.zeros(len(triangle)))
    point = dict(zip((x.name for x in free), (structures, coefficients), strict=True))
    coords, dims = coords_and_dims_for_inferencedata(model)
    draws = {name: value[None, None] for name, value in point.items()}
    posterior = from_dict({"posterior": draws}, coords=coords, dims=dims)["posterior"].to_dataset()
    derived = stack_draws(model, posterior, model.deterministics)
    draws |= dict(zip((x.name for x in model.deterministics), derived, strict=True))
    groups = {"posterior": draws, "observed_data": find_observations(model)}
    result = from_dict(groups, coords=coords, dims=dims)
    log_likelihood = float(model.observedlogp.eval(point, mode=NUMPY))
    result.attrs.update(log_likelihood=log_likelihood, method=method, status=CONVERGED, at_limit="")
    return stamped(with_structure(model, result))
