"""Point estimates of a model's parameters, with the states integrated out."""

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.estimation import Estimation, Optimum
from bayes_ssm.core.record import records_of
from bayes_ssm.identification.square_root_em import estimate_full_system
from bayes_ssm.intake import read_count
from bayes_ssm.optimise.optimiser import maximise
from bayes_ssm.runtime.results import CONVERGED, WITHIN_NOISE, log
from bayes_ssm.runtime.turns import repeatable

from .convergence import add_remarks


@repeatable()
def empirical_bayes(
    model: pm.Model | None = None,
    method: str = "map",
    *,
    smoother: str = "iterated",
    starts: int = 5,
    random_seed: RandomSeed = 0,
    progressbar: bool = True,
) -> xr.DataTree:
    """Estimate the parameters, and return them as a posterior of one draw that every verb takes.

    Parameters
    ----------
    model : pm.Model
    method : {"map", "likelihood", "em", "gcv"}
        ``"map"`` maximises the posterior density of the variables as they are declared.
        ``"likelihood"`` maximises the marginal likelihood: priors only set each variable's range,
        and potentials are left out. ``"em"`` climbs the same likelihood by EM. For an
        exponential family the likelihood is approximate, EM ends near its maximum, and ``"gcv"``
        minimises the generalised cross-validation score.
    smoother : {"iterated", "one-pass"}
        For an exponential family: the posterior mode of the states, or one extended Kalman pass.
    starts : int
        The number of starting points, of which the first is the model's initial point. EM uses
        that one alone, except for a hidden Markov model.
    random_seed
        Places the other starts. It is fixed by default, so an estimate repeats.

    Returns
    -------
    DataTree
        Its ``attrs`` hold ``log_likelihood``, ``method``, ``status`` (``"converged"``, or why not)
        and ``at_limit``: the variables, if any, that ended at the edge of their range, such as a
        scale at zero. A ``Nonlinear`` model is searched from one start without derivatives, and at
        best its status begins ``"within Monte Carlo noise"``. A ``HiddenMarkov`` model adds
        ``empty_states``.
    """
    model, starts = pm.modelcontext(model), read_count(starts, "starts")
    if not getattr(model, "observed_RVs", None):
        raise ValueError("model must be a pm.Model with an observed variable")
    request = Estimation(model, method, smoother, starts, random_seed, progressbar)
    if request.needs_smoothers:
        request.require_smoothers()
    result = _estimate(request)
    status = result.attrs["status"]
    if status != CONVERGED and not status.startswith(WITHIN_NOISE):
        log.warning("The %s estimate is not an optimum: %s.", method, status)
    add_remarks(model, result)
    return result


def _estimate(request: Estimation) -> xr.DataTree:
    model = request.model
    if not model.free_RVs:
        return request.result(Optimum(np.empty(0), np.nan, CONVERGED, np.empty(0, bool)))
    if request.method == "em" and (found := estimate_full_system(model)) is not None:
        values, status = found
        vector = request.parameters.pack(values)
        return request.result(Optimum(vector, np.nan, status, np.zeros(len(vector), bool)))
    for record in records_of(model):
        if (result := record.owner.op.estimate(record, request)) is not None:
            return result
    if request.method == "em":
        kinds = [f"a {record.owner.op.family_name} variable" for record in records_of(model)]
        what = kinds[0] if kinds else "a model with no state-space variable"
        raise ValueError(f'EM does not serve {what}: use method="likelihood"')
    parameters = request.parameters
    with request.progress(request.starts) as advance:
        optimum = maximise(
            parameters.objective(request.method == "map"),
            parameters.start,
            parameters.transformed,
            parameters.names,
            request.starts,
            request.rng,
            advance,
        )
    return request.result(optimum)
