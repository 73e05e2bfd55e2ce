"""Families for unordered and ordered categories."""

import math

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_ssm.aliases import Matrix
from bayes_ssm.kernels.arrays import Array, Mask

from .base import Family, Terms, count_faults
from .counts import logistic


class Multinomial(Family):
    """Counts in each of several columns. η holds the log-odds of each against the last.

    It is a joint family, so its static methods depart from those of ``Family``: they take a whole
    row and its total, and ``terms`` and ``guess`` put their arrays in ``out``.
    """

    name, link, known = "multinomial", "logit", "trials"

    @staticmethod
    def terms(y: Array, eta: Array, known: float, out: tuple[Array, Array, Array]) -> float:  # type: ignore[override]
        score, observed, expected = out
        largest = 0.0
        for odds in eta:
            largest = max(largest, odds)
        last = total = math.exp(-largest)
        for odds in eta:
            total += math.exp(odds - largest)
        log_density = -known * (largest + math.log(total))
        for i in range(len(eta)):
            share, rest = math.exp(eta[i] - largest) / total, last / total
            for j in range(len(eta)):
                if j != i:
                    other = math.exp(eta[j] - largest) / total
                    observed[i, j] = expected[i, j] = -known * share * other
                    rest += other
            observed[i, i] = expected[i, i] = known * share * rest
            score[i] = y[i] * rest - (known - y[i]) * share
            log_density += y[i] * eta[i]
        return log_density

    @staticmethod
    def constant(y: Array, known: float, parameters: Array) -> float:  # type: ignore[override]
        total = math.lgamma(known + 1)
        for count in y:
            total -= math.lgamma(count + 1)
        return total

    @staticmethod
    def guess(y: Array, known: float, out: Array) -> None:  # type: ignore[override]
        for i in range(len(out)):
            out[i] = math.log((y[i] + 0.5) / (y[-1] + 0.5))

    def probabilities(self, eta: Array, parameters: Array) -> Array:
        """Return the probability of each category, along the last axis."""
        return special.softmax(np.concatenate([eta, np.zeros_like(eta[..., :1])], -1), axis=-1)

    def moments(self, eta: Array, known: Array, parameters: Array) -> tuple[Array, Array]:
        shares = self.probabilities(eta, parameters)
        return known * shares, known * shares * (1 - shares)

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, parameters: Array) -> Array:
        shares = self.probabilities(eta, parameters)
        return rng.multinomial(known[..., 0].astype(np.int64), shares).astype(float)

    def faults(self, y: Array, known: Array, count: int) -> dict[str, Mask]:
        gaps = np.isnan(y)
        return count_faults(y) | {
            "a gap in only some of a row's categories": gaps & ~gaps.all(axis=1, keepdims=True),
            "counts that do not add up to trials": abs(y.sum(axis=1, keepdims=True) - known) > 0,
        }

    def signals(self, columns: int) -> int:
        return columns - 1


class Ordinal(Family):
    """Categories 0, 1, ..., with P(y ≤ k) = 1 / (1 + exp(η - ``cutpoints``[k])).

    The parameters are the first cutpoint and the logarithms of the gaps between them.
    """

    name, link, parameter = "ordinal", "logit", "cutpoints"

    @staticmethod
    def terms(y: float, eta: float, known: float, parameters: Array) -> Terms:
        log_density, score, observed, expected = -np.inf, 0.0, 0.0, 0.0
        # Category k lies between a low and a high cutpoint. F is P(below it), and S = 1 - F.
        cut, F_low, S_low, log_S_low = parameters[0], 0.0, 1.0, 0.0
        for k in range(len(parameters) + 1):
            gap = np.inf
            if 0 < k < len(parameters):
                gap = math.exp(parameters[k])
                cut += gap
            F_high, S_high, log_F_high, log_S_high = 1.0, 0.0, 0.0, -np.inf
            if k < len(parameters):
                F_high, S_high, log_F_high, log_S_high = logistic(cut - eta)
            between, bend = -math.expm1(-gap), F_low * S_low + F_high * S_high
            expected += F_high * S_low * between * bend
            if k == y:
                log_density = log_F_high + log_S_low + math.log(between)
                score, observed = F_low - S_high, bend
            F_low, S_low, log_S_low = F_high, S_high, log_S_high
        return log_density, score, observed, expected

    @staticmethod
    def guess(y: float, known: float, parameters: Array) -> float:
        """Return the middle of the category, or 1 beyond the cutpoint of one at either end."""
        cut = parameters[0]
        for k in range(1, len(parameters)):
            share = 0.0  # of the gap below cutpoint k; a gap that is NaN still spoils the guess
            if k <= y:
                share = 0.5 if k == y else 1.0
            cut += share * math.exp(parameters[k])
        if y == 0:
            return cut - 1.0
        return cut + 1.0 if y == len(parameters) else cut

    def probabilities(self, eta: Array, parameters: Array) -> Array:
        """Return the probability of each category, along a new last axis."""
        cuts = np.cumsum(np.concatenate([parameters[:1], np.exp(parameters[1:])]), axis=0)
        below = np.stack([special.expit(cut - eta) for cut in cuts], axis=-1)
        return np.diff(below, prepend=0.0, append=1.0, axis=-1)

    def moments(self, eta: Array, known: Array, parameters: Array) -> tuple[Array, Array]:
        shares, codes = self.probabilities(eta, parameters), np.arange(len(parameters) + 1)
        mean = shares @ codes
        return mean, (shares * (codes - mean[..., None]) ** 2).sum(axis=-1)

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, parameters: Array) -> Array:
        below = self.probabilities(eta, parameters)[..., :-1].cumsum(axis=-1)
        return (rng.random((*eta.shape, 1)) > below).sum(axis=-1).astype(float)

    def faults(self, y: Array, known: Array, count: int) -> dict[str, Mask]:
        return {f"a category outside 0, 1, ..., {count}": (y < 0) | (y > count) | (y % 1 > 0)}

    def unconstrain(self, value: Matrix) -> pt.TensorVariable:
        cuts = pt.atleast_2d(pt.atleast_1d(value))
        return pt.concatenate([cuts[:, :1], pt.log(cuts[:, 1:] - cuts[:, :-1])], axis=1)
