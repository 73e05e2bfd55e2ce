"""What follows for one sequence from one draw of a switching regression's parameters."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from bayes_ssm.kernels.arrays import Array, Indices, Mask
from bayes_ssm.kernels.markov import histories, switching, switching_draws
from bayes_ssm.kernels.markov.emissions import CATEGORICAL, GAUSSIAN, POISSON

from .emissions import Emission
from .record import INVALID_CHAIN, impossible


def _pick(weights: Array, rng: np.random.Generator) -> Indices:
    """Draw a position in each row."""
    below = weights.cumsum(axis=1)
    return (below <= rng.random((len(below), 1)) * below[:, -1:]).sum(axis=1)


def _mixed(weights: Array, means: Array, variances: Array | float) -> tuple[Array, Array]:
    """Return the mean and the sd of the mixture in each row."""
    mean = (weights * means).sum(axis=1)
    return mean, np.sqrt((weights * ((means - mean[:, None]) ** 2 + variances)).sum(axis=1))


class Filtered:
    """A sequence after the forward pass. The symbols are those of the kernels."""

    def __init__(
        self, name: str, emission: Emission, values: Sequence[Array], X: Array, Z: Array, y: Array
    ) -> None:
        self.transition, initial, self.theta, self.beta, self.ar, self.delta = values
        self.emission, self.y, self.n = emission, y, len(self.transition)
        self.moves, _, valid = switching.log_moves(self.transition, initial, self.delta, Z)
        if not valid:
            raise ValueError(INVALID_CHAIN)
        self.level = switching.levels(self.theta, self.beta, X, emission.kind)
        self.means, self.density = switching.emission_tables(
            self.theta, self.level, self.ar, y, emission.kind
        )
        total, self.terms, self.recent, self.oldest = histories.filter_histories(
            self.moves, self.density
        )
        if total == -np.inf:
            raise impossible(name, emission)

    @cached_property
    def modelled(self) -> Mask:
        """The times whose y has a density."""
        return ~np.isnan(self.means[:, 0])

    def probabilities(self, smoothed: bool) -> Array:
        """Return P(s[t] = j) as (time, state)."""
        joint = histories.smooth_histories(self.recent, self.oldest) if smoothed else None
        joint = np.exp(self.recent) if joint is None else joint
        return joint.reshape(len(joint), -1, self.n).sum(axis=1).clip(max=1)

    def path(self, rng: np.random.Generator) -> Indices:
        """Draw the states given y."""
        return histories.draw_states(self.recent, self.oldest, rng.random(len(self.y) + 1))

    def best_path(self) -> Indices:
        """Return the most probable states."""
        return histories.best_states(self.moves, self.density)

    def signal(self) -> tuple[Array, Array]:
        """Return the mean and the sd of the current state's level, given y."""
        return _mixed(self.probabilities(True), self.level, 0.0)

    def _log_weights(self, with_later: bool) -> Array:
        return histories.predict_histories(self.moves, self.density, self.recent, with_later)

    def _variances(self, means: Array) -> Array:
        """Return the variance of y about these means (time, state or history)."""
        if self.emission.kind == POISSON:
            return means
        return np.broadcast_to(
            np.tile(self.emission.moments(self.theta)[1], means.shape[1] // self.n), means.shape
        )

    def _emit(self, states: Indices, means: Array, rng: np.random.Generator) -> Array:
        theta = self.theta[:, states]
        if self.emission.kind != CATEGORICAL:
            theta[0] = means
        return self.emission.draw(theta, rng)

    def residuals(self) -> Array:
        """Return the standardised errors of the one-step predictions."""
        weights = np.exp(self._log_weights(False))
        mean, sd = _mixed(weights, self.means, self._variances(self.means))
        return (self.y - mean) / np.where(sd > 0, sd, np.nan)

    def pointwise(self, leave_one_out: bool) -> Array:
        """Return a log-density for each time."""
        terms = self.terms
        if leave_one_out:
            terms = logsumexp(self._log_weights(True) + self.density, axis=1)
        return np.where(self.modelled, terms, np.nan)

    def predictive(self, leave_one_out: bool, rng: np.random.Generator) -> Array:
        """Draw from each distribution that `pointwise` scores."""
        k = _pick(np.exp(self._log_weights(leave_one_out)[self.modelled]), rng)
        drawn = np.full(len(self.y), np.nan)
        drawn[self.modelled] = self._emit(k % self.n, self.means[self.modelled, k], rng)
        return drawn

    def forecast(self, X: Array, Z: Array, rng: np.random.Generator) -> list[Array]:
        """Return a future path, the mean and the sd of y, and the states' probabilities."""
        n, p, steps = self.n, self.ar.shape[1], len(X)
        chances = np.exp(switching.log_transitions(self.transition, self.delta, Z))
        level = switching.levels(self.theta, self.beta, X, self.emission.kind)
        weights = np.exp(self.recent[-1])
        # The last p deviations from the level, newest first, in each recent history.
        lags = np.arange(p)
        states = np.arange(len(weights))[:, None] // n**lags % n
        deviations = self.y[-1 - lags] - self.level[-1 - lags, states]

        [h] = _pick(weights[None], rng)
        path = switching_draws.follow_moves(chances, int(h % n), rng.random(steps))
        own = level[np.arange(steps), path]
        y = self._emit(path, own, rng)
        if self.emission.kind == GAUSSIAN:
            last = deviations[h]
            for t in range(steps if p else 0):
                y[t] += self.ar[path[t]] @ last
                last = np.append(y[t] - own[t], last[:-1])
        return [y, *self._moments_ahead(chances, level, weights, deviations)]

    def _moments_ahead(
        self, chances: Array, level: Array, weights: Array, deviations: Array
    ) -> tuple[Array, Array, Array]:
        """Carry E(z zᵀ if s[t] = j, else 0) forward, where z is 1 and the last deviations.

        This is exact, as for any Markov jump linear system (Costa, Fragoso and Marques 2005).
        """
        n, p = self.ar.shape
        z = np.zeros((len(weights), 1 + max(p, 1)))
        z[:, 0], z[:, 1 : p + 1] = 1, deviations
        size = z.shape[1]
        second = (weights[:, None, None] * z[:, :, None] * z[:, None]).reshape(-1, n, size**2)
        second = second.sum(axis=0)
        A = np.tile(np.eye(size, k=-1), (n, 1, 1))
        A[:, 0, 0], A[:, 1, 0], A[:, 1, 1 : p + 1] = 1, 0, self.ar
        variances, kept = self._variances(level), np.empty((3, *level.shape))
        for t in range(len(level)):
            ahead = A @ (chances[t].T @ second).reshape(n, size, size) @ A.transpose(0, 2, 1)
            ahead[:, 1, 1] += ahead[:, 0, 0] * variances[t]
            kept[:, t] = ahead[:, 0, 0], ahead[:, 0, 1], ahead[:, 1, 1]
            second = ahead.reshape(n, -1)
        probability, deviation, square = kept
        mean = (probability * level + deviation).sum(axis=1)
        gap = level - mean[:, None]
        variance = (probability * gap**2 + 2 * gap * deviation + square).sum(axis=1)
        return mean, np.sqrt(variance.clip(0)), probability
