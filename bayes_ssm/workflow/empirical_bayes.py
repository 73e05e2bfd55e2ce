"""Point estimates of a model's parameters, with the states integrated out."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.graph import observation
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.identification.square_root_em import estimate_full_system
from bayes_ssm.intake import read_count
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.box_jenkins.estimators import likeliest_plant
from bayes_ssm.likelihoods.box_jenkins.searched import searched_record
from bayes_ssm.likelihoods.exponential.distribution import ExponentialFamilyRV
from bayes_ssm.likelihoods.exponential.estimators import SMOOTHERS, Criteria
from bayes_ssm.likelihoods.gaussian.batch_distribution import BatchRV
from bayes_ssm.likelihoods.gaussian.em import check_applicable, em_step
from bayes_ssm.likelihoods.markov.estimators import baum_welch, is_hidden_markov
from bayes_ssm.likelihoods.markov.fit import report_empty_states
from bayes_ssm.likelihoods.nonlinear.estimators import WITHIN_NOISE, is_noisy, search
from bayes_ssm.optimise.optimiser import Optimum, by_differences, judge, maximise, natural_steps
from bayes_ssm.optimise.squarem import accelerate
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import CONVERGED, log, stamped
from bayes_ssm.runtime.templates import repeatable

METHODS = ("map", "likelihood", "em", "gcv")
_EM_CYCLES = 300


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
    model = pm.modelcontext(model)
    if (record := searched_record(model)) is not None:
        return likeliest_plant(model, record, method, progressbar)
    parameters, starts = Parameters(model), read_count(starts, "starts")
    criteria, rng = (
        smoothing_criteria(parameters, method, smoother),
        np.random.default_rng(random_seed),
    )
    with progress(
        f"Estimating by {method}",
        None if method == "em" or is_noisy(model) else starts,
        progressbar,
    ) as advance:
        if not parameters.names:
            optimum = Optimum(parameters.start, np.nan, CONVERGED, parameters.transformed)
        elif is_noisy(model):
            optimum = search(parameters, method, rng, advance)
        elif method == "em" and is_hidden_markov(model):
            optimum = baum_welch(parameters, starts, rng, advance)
        elif method == "em":
            optimum = _by_em(parameters, advance) if criteria is None else criteria.by_em(advance)
        elif criteria is not None and method == "gcv":
            optimum = criteria.by_gcv(starts, rng, advance)
        else:
            objective = (
                parameters.objective(method == "map")
                if criteria is None
                else by_differences(criteria.log_likelihood)
            )
            optimum = maximise(
                objective,
                parameters.start,
                parameters.transformed,
                parameters.names,
                starts,
                rng,
                advance,
            )
    if optimum.status != CONVERGED and not optimum.status.startswith(WITHIN_NOISE):
        log.warning("The %s estimate is not an optimum: %s.", method, optimum.status)
    result = _as_result(parameters, optimum, method)
    report_empty_states(model, result)
    return result


def smoothing_criteria(
    parameters: Parameters, method: str, smoother: str, always: bool = False
) -> Criteria | None:
    """Check the method, and return the exponential family's criteria if it needs them."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}, not {method!r}")
    if smoother not in SMOOTHERS:
        raise ValueError(f"smoother must be one of {list(SMOOTHERS)}, not {smoother!r}")
    if (method, smoother) == ("map", "one-pass"):
        raise ValueError('smoother="one-pass" serves the methods "likelihood", "em" and "gcv"')
    special = always or method == "gcv" or smoother != "iterated"
    if any(isinstance(rv.owner.op, ExponentialFamilyRV) for rv in parameters.model.observed_RVs):
        return Criteria(parameters, smoother) if special or method == "em" else None
    if special:
        raise ValueError(
            f"{method} with the {smoother} smoother needs a bs.ExponentialFamily model"
        )
    return None


def _by_em(parameters: Parameters, advance: Callable[[], None]) -> Optimum:
    if (found := estimate_full_system(parameters.model)) is not None:
        vector = parameters.pack(found[0])
        return Optimum(vector, np.nan, found[1], np.zeros(len(vector), bool))
    if len(parameters.model.observed_RVs) > 1:
        raise ValueError('EM needs a model with one observed variable: use method="likelihood"')
    if isinstance(parameters.model.observed_RVs[0].owner.op, BatchRV):
        raise ValueError('EM does not serve this model of many series: use method="likelihood"')
    data = observation(parameters.model)
    evaluate = parameters.function([*data.system, data.u])

    def matrices(vector: Array) -> tuple[System, Array]:
        *arrays, u = (np.require(array, requirements=["C", "W"]) for array in evaluate(vector))
        return System(*arrays), u

    objective, transformed = parameters.objective(with_prior=False), parameters.transformed
    steps = natural_steps(objective, parameters.start, transformed)
    check_applicable(matrices, parameters.start, steps)
    vector, _ = accelerate(
        lambda vector: em_step(matrices, data.y, vector, steps),
        lambda vector: objective(vector)[0],
        parameters.start,
        steps,
        _EM_CYCLES,
        advance,
    )
    return judge(objective, vector, transformed, parameters.names)


def _as_result(parameters: Parameters, optimum: Optimum, method: str) -> xr.DataTree:
    [log_likelihood] = parameters.function([parameters.model.observedlogp])(optimum.vector)
    result = parameters.result(optimum.vector[None, None])
    at_limit = dict.fromkeys(np.array(parameters.names)[optimum.at_limit])
    result.attrs.update(
        log_likelihood=float(log_likelihood),
        method=method,
        status=optimum.status,
        at_limit=", ".join(at_limit),
    )
    return stamped(result)
