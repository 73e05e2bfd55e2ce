"""What an estimator optimises, as a curve over one parameter."""

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import Posterior
from bayes_ssm.core.draws import posterior_of
from bayes_ssm.core.estimation import Estimation
from bayes_ssm.core.record import records_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import stamped

_LABELS = {
    "map": "log posterior",
    "likelihood": "log-likelihood",
    "gcv": "GCV",
    "em": "change in one EM step",
}


def criterion(
    model: pm.Model,
    name: str,
    values: ArrayLike,
    method: str = "likelihood",
    *,
    smoother: str = "iterated",
    at: Posterior | None = None,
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
    request = Estimation(model, method, smoother)
    parameters = request.parameters
    if request.needs_smoothers or method == "em":
        request.require_smoothers()
    free = {rv.name: rv for rv in model.free_RVs}
    if name not in free or parameters.names.count(name) != 1:
        scalars = [other for other in free if parameters.names.count(other) == 1]
        raise ValueError(f"name must be one of the scalar parameters {scalars}, not {name!r}")
    if at is None and len(free) > 1:
        raise ValueError(f"at= is needed: a fit that sets the parameters other than {name}")
    fitted = xr.Dataset() if at is None or len(free) == 1 else posterior_of(at)
    others = {x: fitted[x].mean(("chain", "draw")).values for x in free if x != name}
    value_of = parameters.function([free[name]])
    logp = parameters.function(
        [model.logp(jacobian=False) if method == "map" else model.observedlogp]
    )
    offered = (record.owner.op.criterion(request) for record in records_of(model))
    own = next((function for function in offered if function is not None), None)

    def measure(vector: Array) -> Array | float:
        if own is None:
            return logp(vector)[0]
        if method == "em":
            return value_of(own(vector))[0] - value_of(vector)[0]
        return own(vector)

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
