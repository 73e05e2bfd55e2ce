"""A point estimate under Student-t errors, with the logarithms of the weights at their mode.

Were the states known, that would leave exactly the Student-t likelihood, times a constant. They are
not, so it is an approximation. It takes the weights' prior whether or not it takes the others.
"""

import numpy as np
import xarray as xr
from pytensor.graph import Variable
from scipy.special import gammaln

from bayes_ssm.core.estimation import Estimation, Optimum
from bayes_ssm.core.graph import observed_values, value_of
from bayes_ssm.core.parameters import Objective
from bayes_ssm.intake.matrices import is_random
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.optimise.optimiser import maximise
from bayes_ssm.runtime.results import CONVERGED

_MOST_SWEEPS, _SETTLED = 500, 1e-8


class _Profile:
    """An objective of the other parameters, which finds the best log-weights for each value."""

    def __init__(self, joint: Objective, start: Array, is_weight: Mask, nu: float) -> None:
        self.joint, self.is_weight, self.nu = joint, is_weight, nu
        self.best, self.highest = start, -np.inf

    def settle(self, others: Array) -> tuple[Array, float, Array]:
        """Return the whole vector, its value and its gradient, after EM from the best so far.

        The update, weight = (nu + 1) / (nu + E[error² | y] / R), is written with the gradient.
        """
        vector = self.best.copy()
        vector[~self.is_weight] = others
        value, gradient = self.joint(vector)
        for _ in range(_MOST_SWEEPS):
            slopes = gradient[self.is_weight]
            if abs(slopes).max() < _SETTLED or not (2 * slopes < self.nu + 1).all():
                break
            vector[self.is_weight] -= np.log1p(-2 * slopes / (self.nu + 1))
            value, gradient = self.joint(vector)
        if value > self.highest:
            self.best, self.highest = vector, value
        return vector, value, gradient

    def __call__(self, others: Array) -> tuple[float, Array]:
        _, value, gradient = self.settle(others)
        return value, gradient[~self.is_weight]


def with_weights_profiled(
    request: Estimation, record: Variable, weights: Variable, degrees: Variable
) -> xr.DataTree:
    """Maximise the posterior or the likelihood. ``degrees`` is nu, which must be fixed."""
    if is_random(degrees):
        raise ValueError(
            "a LinearStudentT variable has no point estimate of nu: fix it, or use bs.sample"
        )
    nu, parameters, with_prior = (
        float(value_of(degrees)),
        request.parameters,
        request.method == "map",
    )
    names, objective = np.array(parameters.names), parameters.objective(with_prior)
    is_weight = names == weights.name

    def joint(vector: Array) -> tuple[float, Array]:
        value, gradient = objective(vector)
        logs = vector[is_weight]
        if value == -np.inf:
            return value, gradient
        if with_prior:  # it is that of the weights, and lacks the Jacobian
            gradient[is_weight] += 1
            return value + logs.sum(), gradient
        gradient[is_weight] -= nu / 2 * np.expm1(logs)
        return value + _log_prior(logs, nu), gradient

    profile, free = _Profile(joint, parameters.start, is_weight, nu), ~is_weight
    found = Optimum(np.empty(0), np.nan, CONVERGED, np.empty(0, bool))
    if free.any():
        with request.progress(request.starts) as advance:
            start, transformed = parameters.start[free], parameters.transformed[free]
            found = maximise(
                profile, start, transformed, list(names[free]), request.starts, request.rng, advance
            )
    vector, value, gradient = profile.settle(found.vector)
    at_limit = np.zeros(len(vector), dtype=bool)
    at_limit[free] = found.at_limit
    is_settled = value > -np.inf and abs(gradient[is_weight]).max() < 1e-3
    status = found.status if is_settled else "did not converge: the weights are still moving"
    result = request.result(Optimum(vector, value, status, at_limit))
    seen = ~np.isnan(observed_values(request.model, record)[:, 0])
    result.attrs["log_likelihood"] += _log_prior(vector[is_weight][seen], nu)
    return result


def _log_prior(logs: Array, nu: float) -> float:
    """Return the log-prior of log-weights, with the constant that makes the profile a density."""
    half = (nu + 1) / 2
    constant = gammaln(half) - gammaln(nu / 2) + nu / 2 * np.log(nu / 2) - half * (np.log(half) - 1)
    return float((nu / 2 * (logs - np.exp(logs)) + constant).sum())
