"""A model with a linear Gaussian record as the Gibbs moves see it: numbers, at a point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_ssm.core.record import as_matrix
from bayes_ssm.core.steps import Point
from bayes_ssm.identification.conjugacy import depends_on, interpret
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.draws import draw_states
from bayes_ssm.kernels.gaussian.moments import one_step_errors
from bayes_ssm.kernels.gaussian.noises import joint_noise, whiten
from bayes_ssm.kernels.gaussian.start import first_state
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.gaussian import LinearGaussianRV
from bayes_ssm.system import kalman
from bayes_ssm.system.statespace import check_record


def record_graphs(model: pm.Model, record: TensorVariable) -> dict[str, TensorVariable]:
    """Return the arrays of the record's system, and u and y, as graphs of the value variables."""
    system, u = LinearGaussianRV.unpack(record.owner.inputs)
    y = as_matrix(pt.as_tensor(model.rvs_to_values[record])).astype("float64")
    graphs = model.replace_rvs_by_values([*system, u, y])
    return dict(zip([*System._fields, "u", "y"], graphs, strict=True))


class DynamicModel:
    """Evaluates a record's system, and the rest of the model's density, in one compiled call.

    ``priors`` holds, for each variable that may be drawn, the graphs that describe its prior.
    """

    def __init__(
        self,
        model: pm.Model,
        record: TensorVariable,
        priors: Mapping[TensorVariable, Sequence[TensorVariable]],
        point: Point,
        compile_kwargs: dict[str, Any],
    ) -> None:
        graphs: dict[str | tuple[str, int], TensorVariable] = {}
        graphs |= record_graphs(model, record).items()
        values = {variable: model.rvs_to_values[variable] for variable in priors}
        for variable, parts in priors.items():
            for i, part in enumerate(model.replace_rvs_by_values(list(parts))):
                graphs[values[variable].name, i] = part.astype("float64")
        self.prior_sizes = {values[variable].name: len(priors[variable]) for variable in priors}

        terms = [term for term in (*model.basic_RVs, *model.potentials) if term is not record]
        factors = {
            term: factor.sum()
            for term, factor in zip(terms, model.logp(terms, sum=False), strict=True)
            if term in priors or depends_on([factor], values.values())
        }
        graphs["factors"] = pt.stack(list(factors.values())).astype("float64")
        # The name of the value variable whose prior each factor is, if it may be drawn.
        self.owners = [values[term].name if term in values else None for term in factors]
        # The variables that have a part in some factor besides their own prior and the record.
        self.shared = {
            value.name
            for variable, value in values.items()
            if depends_on([factors[term] for term in factors if term is not variable], [value])
        }

        self._names = [value.name for value in model.value_vars]
        self._types = [value.dtype for value in model.value_vars]
        self._for_shapes = [point[name] for name in self._names]
        self._moving = [key for key in graphs if depends_on([graphs[key]], model.value_vars)]
        self._fixed_keys = [key for key in graphs if key not in self._moving]
        self._read_fixed = interpret(model.value_vars, [graphs[key] for key in self._fixed_keys])
        self._function = pm.compile(
            model.value_vars,
            [graphs[key] for key in self._moving],
            **{"on_unused_input": "ignore"} | compile_kwargs,
        )
        self._function.trust_input = True
        self.read_data()

    def read_data(self) -> None:
        """Evaluate what depends on no variable, and so changes only with ``pm.set_data``."""
        arrays = (np.array(array, order="C") for array in self._read_fixed(*self._for_shapes))
        self._fixed = dict(zip(self._fixed_keys, arrays, strict=True))

    def start(self, point: Point) -> "Position":
        """Return `at` for a point from outside, whose types and shapes are checked."""
        typed = {
            name: np.array(point[name], dtype=dtype, order="C")
            for name, dtype in zip(self._names, self._types, strict=True)
        }
        position = self.at(point | typed)
        u = position.u
        check_record(position.system, position.y.shape, u.shape if u.shape[1] else None, "inputs")
        return position

    def at(self, point: Point) -> "Position":
        """Evaluate the model at a point."""
        arrays = self._fixed.copy()
        outputs = self._function(*[point[name] for name in self._names])
        for key, array in zip(self._moving, outputs, strict=True):
            # Any other layout would have the kernels compiled again.
            arrays[key] = array if array.flags.carray else np.array(array, order="C")
        system = System._make([arrays[name] for name in System._fields])
        return Position(self, point, system, arrays["u"], arrays["y"], arrays)


@dataclass(eq=False)
class Position:
    """A point, and the model's numbers there. Densities are those of the value variables."""

    model: DynamicModel
    point: Point
    system: System
    u: Array
    y: Array
    arrays: Mapping[str | tuple[str, int], Array]

    def moved(self, values: Point) -> "Position":
        """Return the position with these values changed."""
        return self.model.at(self.point | values)

    def with_entries(self, name: str, where: int | slice, entries: Array | float) -> "Position":
        """Return the position with some entries of one flattened value changed."""
        value = self.point[name].copy()
        value.flat[where] = entries
        return self.moved({name: value})

    def prior(self, name: str) -> list[Array]:
        """Return the arrays that describe the prior of a variable."""
        return [self.arrays[name, i] for i in range(self.model.prior_sizes[name])]

    @cached_property
    def noise_cov(self) -> Array:
        """Π = [[Q, S], [Sᵀ, R]], as (time or 1, size, size)."""
        Q, S, R = self.system.Q, self.system.S, self.system.R
        n, size = Q.shape[1], Q.shape[1] + R.shape[1]
        cov = np.empty((max(len(Q), len(S), len(R)), size, size))
        cov[:, :n, :n], cov[:, :n, n:], cov[:, n:, :n], cov[:, n:, n:] = Q, S, S.mT, R
        return cov

    @cached_property
    def first_moments(self) -> tuple[Array, Array] | None:
        """The mean and the covariance of the first states that are not diffuse, if they exist."""
        mean, cov, valid = first_state(self.system)
        n = len(cov)
        return (mean[0, :n].copy(), cov[:, :n].copy()) if valid else None

    @cached_property
    def log_likelihood(self) -> float:
        """The Kalman likelihood, with the states integrated out."""
        return kalman.log_likelihood(self.system, self.u, self.y)

    def log_prior(self, without: Sequence[str] = ()) -> float:
        """Sum the factors other than the record, ``without`` the priors of some variables."""
        factors = zip(self.arrays["factors"].tolist(), self.model.owners, strict=True)
        total = sum(factor for factor, owner in factors if owner not in without)
        return total if total < np.inf else -np.inf

    def log_posterior(self) -> float:
        """Return the log-density of the point, up to a constant."""
        prior = self.log_prior()
        return prior + self.log_likelihood if prior > -np.inf else prior

    def log_first_state(self, state: Array) -> float:
        """Return the log-density of x[0], up to a constant."""
        if self.system.diffuse.all():
            return 0.0
        if self.first_moments is None:
            return -np.inf
        mean, cov = self.first_moments
        errors = np.where(self.system.diffuse, np.nan, state - mean)
        white, log_determinant = whiten(errors[None], cov[None])
        return -0.5 * sum_of_squares(white)[0] - log_determinant

    def draw_states(self, rng: np.random.Generator) -> Array:
        """Return one path (time, state) given the record."""
        (steps, p), n = self.y.shape, len(self.system.mean)
        states, normals = np.empty((1, steps, n)), rng.standard_normal((1, steps + 1, n + p))
        value, _ = draw_states(states, self.system, self.u, self.y, normals)
        kalman.require_density(value, self.system)
        return states[0]

    def noise(self, states: Array) -> Array:
        """Return the noises (time, state + output) behind a path; NaN where they are unknown."""
        return joint_noise(self.system, self.u, self.y, states)

    def standardised_errors(self, system: System) -> Array | None:
        """Return the whitened one-step errors of the record under a system.

        They are affine in its offsets, and minus half their sum of squares is the log-likelihood,
        but for a term that the offsets leave alone. None if the system fixes some cell exactly.
        """
        errors = np.empty(self.y.shape)
        if one_step_errors(np.empty(self.y.shape), errors, system, self.u, self.y) == -np.inf:
            return None
        errors = errors[~np.isnan(errors)]
        seen = self.y.size - np.count_nonzero(np.isnan(self.y))
        return errors if len(errors) >= seen - np.count_nonzero(system.diffuse) else None


def sum_of_squares(white: Array) -> tuple[float, int]:
    """Return the sum of squares of the entries that are not NaN, and their number."""
    known = white[~np.isnan(white)]
    return float(known @ known), len(known)


def metropolis(
    current: Position, proposal: Position, log_ratio: float, rng: np.random.Generator
) -> tuple[Position, bool]:
    """Return the proposal if it is accepted and else the current position, and which it was."""
    accepted = bool(-rng.exponential() < log_ratio)
    return proposal if accepted else current, accepted
