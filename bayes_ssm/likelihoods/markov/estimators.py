"""EM for a hidden Markov model (Baum, Petrie, Soules and Weiss 1970).

The M-step is in closed form if each parameter is fixed, or a free variable with a value for each
state. If parameters are tied, or their priors' ranges get in the way, it is numerical.
"""

from collections.abc import Callable

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy.special import xlogy

from bayes_ssm.core.estimation import Optimum
from bayes_ssm.core.graph import observed_values
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.markov.chain import first_probabilities, stationary_pullback
from bayes_ssm.kernels.markov.emissions import GAUSSIAN, log_emissions
from bayes_ssm.kernels.markov.scaled import filter_chain, smooth_chain
from bayes_ssm.optimise.optimiser import judge, m_step, natural_steps
from bayes_ssm.optimise.squarem import accelerate

from .renumbering import before_renumbering

type Values = list[Array]  # the kernels' transition, initial and theta

_STEPS, _CYCLES, _TOLERANCE = 5000, 300, 1e-10
# A probability or a rate stays above this, since zero is infinitely far on the free scale.
_FLOOR = 1e-30
# An sd this far below that of the data has collapsed on a single value.
_COLLAPSE = 1e-10


def _chain_term(transition: Array, initial: Array, moves: Array, start: Array) -> float:
    """Return E log p(path)."""
    first, valid = first_probabilities(transition, initial)
    return xlogy(moves, transition).sum() + xlogy(start, first).sum() if valid else -np.inf


def _normalised(counts: Array) -> Array:
    counts = np.maximum(counts, _FLOOR)
    return counts / counts.sum(axis=-1, keepdims=True)


def _next_transition(old: Array, initial: Array, moves: Array, start: Array) -> Array:
    """Return the shares of the moves, corrected if the first state depends on the matrix too.

    The corrected step has the right fixed points, and is shortened until it is no loss.
    """
    if len(initial):
        return _normalised(moves)
    slope = stationary_pullback(old, start / first_probabilities(old, initial)[0])
    new = _normalised(moves + old * (slope - slope.min(axis=1, keepdims=True)))
    level = _chain_term(old, initial, moves, start)
    for _ in range(30):
        if _chain_term(new, initial, moves, start) >= level - _TOLERANCE / 100:
            return new
        new = (new + old) / 2
    return old


class BaumWelch:
    """The steps of EM for one model."""

    def __init__(self, parameters: Parameters) -> None:
        model = parameters.model
        [record] = model.observed_RVs
        self.parameters, self.emission = parameters, record.owner.op.emission
        self.y = observed_values(model, record)[:, 0].copy()
        self.seen = ~np.isnan(self.y)
        self._values = parameters.function(record.owner.op.unpack(record.owner.inputs))
        self.inputs = [before_renumbering(x) for x in record.owner.inputs[1:-1]]
        self.free = [not set(model.free_RVs).isdisjoint(ancestors([x])) for x in self.inputs]
        sources = [x for x, free in zip(self.inputs, self.free, strict=True) if free]
        self.closed = (
            len(sources) == len(model.free_RVs)
            and set(sources) == set(model.free_RVs)
            and all(x.ndim for x in sources)
        )

    def values(self, vector: Array) -> Values:
        """Return the kernels' arrays for a vector of free parameters."""
        return [np.require(x, requirements=["C", "W"]) for x in self._values(vector)]

    def _run(self, kernel: Callable[..., tuple[float, Array, Array]], values: Values) -> tuple:
        first, valid = first_probabilities(*values[:2])
        if not valid:
            return -np.inf, None, None
        return kernel(values[0], first, log_emissions(values[2], self.y, self.emission.kind))

    def log_likelihood(self, vector: Array) -> float:
        """Return log p(y)."""
        return self._run(filter_chain, self.values(vector))[0]

    def step(self, values: Values) -> tuple[float, Values]:
        """Return the log-likelihood of these values, and the next values in closed form."""
        transition, initial, theta = values
        total, moves, smoothed = self._run(smooth_chain, values)
        if total == -np.inf:
            return total, values
        if self.free[0]:
            transition = _next_transition(transition, initial, moves, smoothed[0])
        if self.free[1]:
            initial = _normalised(smoothed[0])
        weights = smoothed[self.seen]
        visits = weights.sum(axis=0)
        new = self.emission.estimate(self.y[self.seen], weights / visits, theta, self.free[2:])
        if self.emission.kind != GAUSSIAN and self.free[2]:
            new = np.maximum(new, _FLOOR)
        return total, [transition, initial, np.where(visits > _FLOOR, new, theta)]

    def collapsed(self, values: Values) -> bool:
        """Say whether a state has shrunk on a single value, where the likelihood has no bound."""
        if self.emission.kind != GAUSSIAN or not self.free[3]:
            return False
        return bool(values[2][1].min() <= _COLLAPSE * np.std(self.y[self.seen]))

    def climb(self, vector: Array, advance: Callable[[], None]) -> Array | None:
        """Iterate in closed form. Return None if the end is outside the variables' ranges."""
        values, last = self.values(vector), -np.inf
        for _ in range(_STEPS):
            total, new = self.step(values)
            if not total - last > _TOLERANCE:
                break
            advance()
            if self.collapsed(new):
                new[2][1] = np.maximum(new[2][1], _COLLAPSE / 2 * np.std(self.y[self.seen]))
                values = new
                break
            values, last = new, total
        # An ordered variable may need the states renumbered, which must not change the fit.
        transition, initial, theta = values
        level = self._run(filter_chain, values)[0]
        for order in (np.arange(len(transition)), *np.argsort(theta[:2], axis=1)):
            arrays = [transition[order][:, order], initial[order] if len(initial) else initial]
            arrays += self.emission.split(theta[:, order])
            named = zip(self.inputs, arrays, self.free, strict=True)
            vector = self.parameters.pack({x.name: array for x, array, free in named if free})
            if np.isfinite(vector).all() and (
                self.collapsed(values) or self.log_likelihood(vector) > level - 1e-6
            ):
                return vector
        return None

    def numerical_step(self, vector: Array, steps: Array) -> Array:
        """Take one step of EM with a numerical M-step."""
        total, moves, smoothed = self._run(smooth_chain, self.values(vector))
        if total == -np.inf:
            return vector
        visited = smoothed > 0

        def expected(trial: Array) -> float:
            transition, initial, theta = self.values(trial)
            density = log_emissions(theta, self.y, self.emission.kind)
            chain = _chain_term(transition, initial, moves, smoothed[0])
            return chain + smoothed[visited] @ density[visited]

        return m_step(expected, vector, steps)


@np.errstate(all="ignore")
def baum_welch(
    parameters: Parameters, starts: int, rng: np.random.Generator, advance: Callable[[], None]
) -> Optimum:
    """Climb from the initial point and, in closed form, from others around it. Keep the best."""
    em, start, transformed = BaumWelch(parameters), parameters.start, parameters.transformed
    if em.log_likelihood(start) == -np.inf:
        raise ValueError("the model has no density at its initial point: set initval")
    objective = parameters.objective(with_prior=False)
    steps = natural_steps(objective, start, transformed)
    spread, ends = np.where(transformed, 1.0, 3 * steps), []
    for attempt in range(starts if em.closed else 0):
        vector = start + (attempt > 0) * spread * rng.standard_normal(len(start))
        if em.log_likelihood(vector) > -np.inf and (end := em.climb(vector, advance)) is not None:
            ends.append(end)
        elif attempt == 0:
            break
    if not ends:
        update = lambda vector: em.numerical_step(vector, steps)  # noqa: E731
        ends.append(accelerate(update, em.log_likelihood, start, steps, _CYCLES, advance)[0])
    proper = [end for end in ends if not em.collapsed(em.values(end))]
    if not proper:
        status = "a state collapsed on a single value, where the likelihood has no bound"
        return Optimum(ends[0], np.nan, status, np.zeros(len(start), bool))
    return judge(objective, max(proper, key=em.log_likelihood), transformed, parameters.names)
