"""What an estimator optimises, as a curve over one parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm.core.graph import posterior_of
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import stamped

from .empirical_bayes import smoothing_criteria

_LABELS = {
    "map": "log posterior",
    "likelihood": "log-likelihood",
    "gcv": "GCV",
    "em": "change in one EM step",
}


def criterion(
    model: pm.Model,
    name: str,
    values: Any,
    method: str = "likelihood",
    *,
    smoother: str = "iterated",
    at: Any = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the criterion of ``bs.empirical_bayes`` over values of one scalar parameter.

    Parameters
    ----------
    name, values
        The parameter and its values. Draw the result with ``.plot(xscale="log")``.
    method, smoother
        As in ``bs.empirical_bayes``. EM, for an exponential family, has no criterion of its own:
        its curve is the change of the parameter in one step, which is zero at the estimate.
    at : DataTree, optional
        A fit, whose mean sets the other parameters. It is needed if there are any.
    """
    parameters = Parameters(model)
    criteria = smoothing_criteria(parameters, method, smoother, always=method == "em")
    free = {rv.name: rv for rv in model.free_RVs}
    if name not in free or parameters.names.count(name) != 1:
        scalars = [other for other in free if parameters.names.count(other) == 1]
        raise ValueError(f"name must be one of the scalar parameters {scalars}, not {name!r}")
    if at is None and len(free) > 1:
        raise ValueError(f"at= is needed: a fit that sets the parameters other than {name}")
    others = {x: posterior_of(at)[x].mean(("chain", "draw")).values for x in free if x != name}
    value_of, logp = (
        parameters.function([free[name]]),
        parameters.function(
            [model.logp(jacobian=False) if method == "map" else model.observedlogp]
        ),
    )

    def one_step(vector: Array) -> Any:
        assert criteria is not None
        return value_of(criteria.em_step(vector, criteria.steps(vector)))[0] - value_of(vector)[0]

    measure: Callable[[Array], Any] = lambda vector: logp(vector)[0]  # noqa: E731
    if criteria is not None:
        measure = {"gcv": criteria.gcv, "em": one_step}.get(method, criteria.log_likelihood)
    values, curve = np.asarray(values, float).ravel(), []
    with progress(f"Evaluating {_LABELS[method]}", len(values), progressbar) as advance:
        for value in values:
            with np.errstate(all="ignore"):
                vector = parameters.pack(others | {name: value.reshape((1,) * free[name].ndim)})
            if not np.isfinite(vector).all():
                raise ValueError(f"values holds {value}, which is outside the range of {name}")
            curve.append(float(np.squeeze(measure(vector))))
            advance()
    return stamped(
        xr.DataArray(curve, {name: values}, name=method, attrs={"long_name": _LABELS[method]})
    )
