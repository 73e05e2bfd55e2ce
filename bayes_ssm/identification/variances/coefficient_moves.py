"""Draws of the coefficients that have normal priors and enter the system linearly.

Their conditional posterior is that of a least-squares problem, whose errors are the prior's and the
record's, both whitened. The errors are affine in the coefficients, so differences give the design.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.noises import whiten

from .dynamic_model import Position, metropolis
from .univariate import slice_step


@dataclass(frozen=True)
class Coefficients:
    """Value variables that are drawn together, as one vector."""

    names: tuple[str, ...]

    def vector(self, position: Position) -> Array:
        """Return their values."""
        return np.concatenate([position.point[name].ravel() for name in self.names])

    def shifted(self, position: Position, change: Array) -> Position:
        """Return the position with a change added to the vector."""
        values, first = {}, 0
        for name in self.names:
            value = position.point[name]
            part = change[first : first + value.size].reshape(value.shape)
            values[name], first = np.asarray(value + part), first + value.size
        return position.moved(values)

    def prior_errors(self, position: Position) -> Array:
        """Return numbers that are independent and standard normal under the prior."""
        return np.concatenate([position.prior(name)[0].ravel() for name in self.names])

    def prior_scales(self, position: Position) -> Array:
        """Return the prior sd of each entry given the others, which does not depend on them."""
        now, steps = self.prior_errors(position), 1 + abs(self.vector(position))
        changes = [self.prior_errors(self.shifted(position, x)) - now for x in np.diag(steps)]
        return steps / np.linalg.norm(changes, axis=1)


def given_states(
    group: Coefficients, position: Position, states: Array, rng: np.random.Generator
) -> tuple[Position, bool]:
    """Draw from the regression of (x[t+1], y[t]) on x[t]; say whether the draw was accepted.

    The Metropolis correction is for the model's other factors and the first state. If that is
    stationary, an unstable A is rejected.
    """
    cov = position.noise_cov

    def errors(at: Position) -> Array:
        white, _ = whiten(at.noise(states), cov)
        return white[~np.isnan(white)]

    def log_weight(at: Position) -> float:
        return at.log_prior(without=group.names) + at.log_first_state(states[0])

    return _draw(group, position, errors, log_weight, rng)


def without_states(
    group: Coefficients, position: Position, rng: np.random.Generator
) -> tuple[Position, bool]:
    """Draw coefficients that only shift the record's mean, by generalised least squares."""

    def errors(at: Position) -> Array:
        found = at.standardised_errors(at.system)
        if found is None:
            raise FloatingPointError(f"the record has no density for some {', '.join(group.names)}")
        return found

    return _draw(group, position, errors, lambda at: at.log_prior(without=group.names), rng)


def marginal(group: Coefficients, position: Position, rng: np.random.Generator) -> Position:
    """Move each entry on the Kalman likelihood. The states are then out of date."""

    def along(start: Position, direction: Array, step: float) -> Position:
        return group.shifted(start, step * direction)

    density = position.log_posterior()
    for direction in np.diag(group.prior_scales(position)):
        move = partial(along, position, direction)
        position, density = slice_step(move, Position.log_posterior, density, 3.0, rng)
    return position


def _draw(
    group: Coefficients,
    position: Position,
    errors: Callable[[Position], Array],
    log_weight: Callable[[Position], float],
    rng: np.random.Generator,
) -> tuple[Position, bool]:
    """Update the density exp(-|errors|² / 2) · prior · weight, by a proposal without the weight."""

    def stacked(at: Position) -> Array:
        return np.concatenate([errors(at), group.prior_errors(at)])

    now, scales = stacked(position), group.prior_scales(position)
    design = [stacked(group.shifted(position, step)) - now for step in np.diag(scales)]
    triangle = np.linalg.qr(np.transpose([*design, now]), mode="r")[: len(scales)]
    # In the coordinates z = upper · change + here, the proposal is standard normal.
    upper, here = triangle[:, :-1], triangle[:, -1]

    def at(z: Array) -> Position:
        return group.shifted(position, scales * solve_triangular(upper, z - here))

    there = rng.standard_normal(len(here))
    proposal = at(there)
    weights = log_weight(position), log_weight(proposal)
    result, accepted = metropolis(position, proposal, weights[1] - weights[0], rng)
    if weights[0] == weights[1] and position.model.shared.isdisjoint(group.names):
        return result, accepted
    # A sharp weight may reject every proposal, so an elliptical slice follows (Murray et al. 2010).
    start, across = there if accepted else here, rng.standard_normal(len(here))

    def around(angle: float) -> Position:
        return at(start * np.cos(angle) + across * np.sin(angle))

    return slice_step(around, log_weight, weights[accepted], 2 * np.pi, rng)[0], accepted
