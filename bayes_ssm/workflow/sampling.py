"""Posterior sampling with the settings that suit a state-space model."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.sampling.mcmc import assign_step_methods
from pytensor.compile.mode import get_mode
from pytensor.graph.traversal import applys_between
from pytensor.link.numba import NumbaLinker
from pytensor.scan.op import Scan

from bayes_ssm.core.graph import NUMPY, require_model
from bayes_ssm.core.record import records_of
from bayes_ssm.core.steps import own_steps
from bayes_ssm.core.structure import with_structure
from bayes_ssm.identification.gibbs import GibbsStep
from bayes_ssm.runtime.interruption import keeping_draws
from bayes_ssm.runtime.parallel import shared_blas, usable_cores
from bayes_ssm.runtime.progress import compile_notice
from bayes_ssm.runtime.results import CONVERGED, log, stamped
from bayes_ssm.runtime.turns import in_double_precision, repeatable, turn

from .convergence import add_remarks, diagnose
from .nuts import Prepared, prepare, target_accept

# A free system that narrowly fails its checks is sampled once more, with this many times the draws
# and the tuning. Above this R-hat the chains are in different modes, and that would not help.
_LONGER, _LONGER_TUNING, _HOPELESS_R_HAT = 4, 2, 1.2
# So is a run of NUTS, with this many times fewer rejections, unless this share of it diverged.
_LONGER_NUTS, _SMALLER_STEPS, _HOPELESS_DIVERGENCES = 2, 5, 0.02
# Any of these options leaves the run to the user.
_CHOICES = {
    *("draws", "tune", "step", "target_accept", "nuts"),
    *("trace", "callback", "discard_tuned_samples"),
}
# With no other options than these, NUTS runs on a density that is compiled once for a structure.
_COUNTS = ("draws", "tune", "chains", "cores")
_PLAIN_OPTIONS = {
    *_COUNTS,
    *("target_accept", "nuts", "nuts_sampler", "random_seed", "progressbar", "quiet"),
}


@turn()
def sample(model: pm.Model | None = None, **kwargs: Any) -> xr.DataTree:
    """Draw from the posterior: ``pm.sample``, with convergence checks that mean something here.

    The matrices of a freely parametrised system differ between chains by a change of the state
    basis, so its frequency response and noise spectrum are checked in their place.

    Parameters
    ----------
    model : pm.Model
    **kwargs
        Passed to ``pm.sample``. The defaults differ in ``chains=4`` on all cores; for NUTS in
        ``target_accept=0.9``, or 0.95 beside a ``GibbsStep`` and 0.97 for ``auto``; and for
        ``ParticleStep`` in ``draws=4000``. Unless its length or its sampler was given, a run that
        narrowly fails its checks is made once more, longer, and thinned by ``attrs["thinned"]`` to
        the same size: four times for a free system, and twice with smaller steps for NUTS.

    Returns
    -------
    DataTree
        ``attrs["status"]`` is ``"converged"``, or says which check failed; a failure is logged too.
        So is ``attrs["empty_states"]``, for a hidden Markov model.
    """
    model = pm.modelcontext(model)
    require_model(model)
    if kwargs.get("step") is not None:
        kwargs["step"] = _for_model(kwargs["step"], model)
    check = kwargs.pop("compute_convergence_checks", True)
    is_default = not _CHOICES & kwargs.keys() and kwargs.get("gibbs", {}).get("moves", True)
    kwargs.setdefault("chains", 4)
    kwargs.setdefault("cores", usable_cores())  # PyMC would use half of them
    if (
        "step" not in kwargs
        and "target_accept" not in kwargs.get("nuts", {})
        and is_all_nuts(model)
    ):
        kwargs.setdefault("target_accept", target_accept(model))
    if "target_accept" not in kwargs.get("nuts", {}) and _nuts_beside_gibbs(model, kwargs):
        kwargs.setdefault("target_accept", 0.95)
    steps = own_steps(model)
    for step in steps:
        if step is not None and step.default_draws is not None:
            kwargs.setdefault("draws", step.default_draws)
    by_steps = kwargs.get("step") or kwargs.get("callback") or not is_all_nuts(model)
    in_pymc = (kwargs.get("nuts_sampler") or ("pymc" if by_steps else "nutpie")) == "pymc"
    if not in_pymc and _is_for_nutpie(kwargs):
        for record in records_of(model):
            if options := record.owner.op.nuts_options(record):
                kwargs["nuts"] = options | kwargs.get("nuts", {})
    idata = _run(model, in_pymc, kwargs)
    if not isinstance(idata, xr.DataTree):
        return idata
    if not check or "posterior" not in idata.children:
        return stamped(idata)
    quiet, (status, r_hat) = bool(kwargs.get("quiet")), diagnose(model, idata)
    is_near_miss = status != CONVERGED and r_hat < _HOPELESS_R_HAT
    if is_near_miss and is_default and "interrupted" not in idata.attrs:
        longer, kwargs["draws"] = None, idata["posterior"].sizes["draw"]
        if GibbsStep in steps:
            tune = _LONGER_TUNING * GibbsStep.default_tune_steps
            longer = _run_longer(model, True, kwargs | {"tune": tune}, _LONGER, status)
        elif not in_pymc and _divergent_share(idata) < _HOPELESS_DIVERGENCES:
            careful = {"target_accept": 1 - (1 - kwargs["target_accept"]) / _SMALLER_STEPS}
            longer = _run_longer(model, False, kwargs | careful, _LONGER_NUTS, status)
        if longer is not None:
            return checked(model, longer, quiet)
    return _reported(model, idata, status, quiet)


def _prepared(model: pm.Model, options: dict[str, Any]) -> Prepared | None:
    """Return the model on the compiled density of its structure, if that can serve the call."""
    is_plain = (
        options.keys() <= _PLAIN_OPTIONS
        and options.get("nuts", {}).keys() <= {"adaptation"}
        and 0 < options.get("target_accept", 0) < 1
        and all(isinstance(n := options.get(x, 1), int) and n > 0 for x in _COUNTS)
        and isinstance(options.get("random_seed"), int | np.integer | np.random.Generator | None)
    )
    if not (is_plain and _is_for_nutpie(options) and model.free_RVs and records_of(model)):
        return None
    try:
        return prepare(model)
    except Exception:  # an Op may need fixed lengths. Any fault of the model, PyMC finds again
        return None


def _run(model: pm.Model, in_pymc: bool, kwargs: dict[str, Any]) -> xr.DataTree:
    with _settings(model, kwargs) as options:
        if not in_pymc and (prepared := _prepared(model, options)) is not None:
            given = {x: options[x] for x in options.keys() - {"nuts", "nuts_sampler", "quiet"}}
            given["progressbar"] = not options.get("quiet") and options.get("progressbar", True)
            return keeping_draws(prepared.sample, False, **given, **options.get("nuts", {}))
        idata = keeping_draws(
            pm.sample, in_pymc, model=model, compute_convergence_checks=False, **options
        )
    return with_structure(model, idata) if isinstance(idata, xr.DataTree) else idata


def _divergent_share(idata: xr.DataTree) -> float:
    return float(idata["sample_stats"]["diverging"].mean())


def _run_longer(
    model: pm.Model, in_pymc: bool, options: dict[str, Any], times: int, status: str
) -> xr.DataTree | None:
    """Return a longer run thinned to the first one's size, or None if it was interrupted."""
    if not options.get("quiet"):
        log.info("%s. Sampling again, %d times as long.", status, times)
    try:
        idata = _run(model, in_pymc, options | {"draws": times * options["draws"]})
    except KeyboardInterrupt:
        return None
    if "interrupted" in idata.attrs:
        return None
    for name, group in list(idata.children.items()):
        if "draw" in group.dims:
            whole = group.to_dataset()
            kept = whole.isel(draw=slice(times - 1, None, times))
            if "diverging" in whole:  # thinning must hide none
                marks = whole["diverging"].coarsen(draw=times, boundary="trim").any()
                kept["diverging"] = marks.dims, marks.values
            idata[name] = kept.assign_coords(draw=range(kept.sizes["draw"])).copy(deep=True)
    idata.attrs["thinned"] = times
    return idata


def checked(model: pm.Model, idata: xr.DataTree, quiet: bool) -> xr.DataTree:
    """Return the draws with their ``status``, and log any trouble unless ``quiet``."""
    return _reported(model, idata, diagnose(model, idata).status, quiet)


def _reported(model: pm.Model, idata: xr.DataTree, status: str, quiet: bool) -> xr.DataTree:
    idata.attrs["status"] = status
    if status != CONVERGED and not quiet:
        log.warning("Sampling may not have converged: %s.", status)
    add_remarks(model, idata, quiet)
    return stamped(idata)


def is_all_nuts(model: pm.Model) -> bool:
    """Say whether PyMC would give every variable to NUTS."""
    return not model.discrete_value_vars and not any(own_steps(model))


def _for_model(step: object, model: pm.Model) -> object:
    """Give the model to each `GibbsStep` that was made without one."""
    if isinstance(step, list | tuple):
        return [_for_model(each, model) for each in step]
    return step.for_model(model) if isinstance(step, GibbsStep) else step


def _nuts_beside_gibbs(model: pm.Model, options: dict[str, Any]) -> bool:
    """Say whether a `GibbsStep` was given, and leaves some variables to NUTS."""
    given = options.get("step")
    steps = given if isinstance(given, list) else [given]
    has_gibbs = any(isinstance(step, GibbsStep) for step in steps)
    return has_gibbs and pm.NUTS in assign_step_methods(model, steps)[1]


def _is_for_nutpie(options: dict[str, Any]) -> bool:
    """Say whether PyMC will hand a model that is all for NUTS to nutpie."""
    mode = get_mode((options.get("compile_kwargs") or {}).get("mode"))
    for_pymc = {"init", "trace", "backend", "return_inferencedata", "initvals"} & options.keys()
    by_default = "nutpie" if isinstance(mode.linker, NumbaLinker) and not for_pymc else "pymc"
    return (options.get("nuts_sampler") or by_default) == "nutpie"


@contextmanager
def _settings(model: pm.Model, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Set the process up for sampling, and yield the options that go with that."""
    with repeatable(), ExitStack() as stack:
        if any(x.dtype == "float64" for x in model.value_vars):  # NUTS wants them in floatX
            stack.enter_context(in_double_precision())
        stack.enter_context(compile_notice.hidden(bool(options.get("quiet"))))
        if options.get("blas_cores", "auto") == "auto":
            workers = options["cores"] or usable_cores()
            stack.enter_context(shared_blas(min(options["chains"] or workers, workers)))
        # To compile the function that stores a draw takes longer than all the calls to it, unless
        # it has a loop. What the steps evaluate is still compiled.
        stored = applys_between(model.free_RVs, model.deterministics)
        if all(own_steps(model)) and not any(isinstance(node.op, Scan) for node in stored):
            if options.get("backend") is None:
                for_steps = {"mode": get_mode(None), **(options.get("compile_kwargs") or {})}
                options = options | {"compile_kwargs": for_steps}
            stack.enter_context(pytensor.config.change_flags(mode=NUMPY.including("stabilize")))
        yield options
