"""Families for counts and successes. Every term stays accurate far into the tails."""

import math

import numpy as np
from scipy import special

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import register_jitable

from .base import Family, Terms, count_faults


@register_jitable
def logistic(eta: float) -> tuple[float, float, float, float]:
    """Return F and 1 - F for the logistic F, and their logarithms."""
    small = math.exp(-abs(eta))
    total = 1 + small
    near = 1 / total
    log_near = (total - 1 - small) * near - math.log(total)  # -log1p(small), at half its cost
    if eta >= 0:
        return near, small * near, log_near, log_near - eta
    return small * near, near, log_near + eta, log_near


@register_jitable
def _normal_tail(eta: float) -> tuple[float, float, float]:
    """Return log Φ, its derivative, and minus its second derivative."""
    log_density = -0.5 * (eta * eta + math.log(2 * math.pi))
    if eta < -20:  # Laplace's continued fraction
        excess = 0.0
        for k in range(12, 0, -1):
            excess = k / (excess - eta)
        return log_density - math.log(excess - eta), excess - eta, (excess - eta) * excess
    tail = 0.5 * math.erfc(abs(eta) / math.sqrt(2))
    log_cdf = math.log(tail) if eta < 0 else math.log1p(-tail)
    ratio = math.exp(log_density - log_cdf)
    return log_cdf, ratio, ratio * (ratio + eta)


def _poisson_draw(rng: np.random.Generator, rate: Array) -> Array:
    """Beyond NumPy's range, the noise of a count is below the rounding of its rate."""
    small = rate < 1e18
    return np.where(small, rng.poisson(np.where(small, rate, 0)), rate)


class Binomial(Family):
    """Successes in ``trials``, each with probability 1 / (1 + exp(-η))."""

    name, link, known = "binomial", "logit", "trials"

    @staticmethod
    def terms(y: float, eta: float, known: float, parameters: Array) -> Terms:
        yes, no, log_yes, log_no = logistic(eta)
        weight = known * yes * no
        return y * log_yes + (known - y) * log_no, y * no - (known - y) * yes, weight, weight

    @staticmethod
    def constant(y: float, known: float, parameters: Array) -> float:
        if y == 0 or y == known:
            return 0.0
        return math.lgamma(known + 1) - math.lgamma(y + 1) - math.lgamma(known - y + 1)

    @staticmethod
    def guess(y: float, known: float, parameters: Array) -> float:
        return math.log((y + 0.5) / (known - y + 0.5))

    def probability(self, eta: Array) -> tuple[Array, Array]:
        """Return the probabilities of a success and of a failure."""
        return special.expit(eta), special.expit(-eta)

    def moments(self, eta: Array, known: Array, parameters: Array) -> tuple[Array, Array]:
        yes, no = self.probability(eta)
        return known * yes, known * yes * no

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, parameters: Array) -> Array:
        return rng.binomial(known.astype(np.int64), self.probability(eta)[0]).astype(float)

    def faults(self, y: Array, known: Array, count: int) -> dict[str, Mask]:
        return count_faults(y) | {"more successes than trials": y > known}


class ProbitBinomial(Binomial):
    """Successes with probability Φ(η)."""

    link = "probit"

    @staticmethod
    def terms(y: float, eta: float, known: float, parameters: Array) -> Terms:
        log_yes, up, bend_up = _normal_tail(eta)
        log_no, down, bend_down = _normal_tail(-eta)
        failures = known - y
        score, observed = y * up - failures * down, y * bend_up + failures * bend_down
        return y * log_yes + failures * log_no, score, observed, known * up * down

    @staticmethod
    def guess(y: float, known: float, parameters: Array) -> float:
        odds = math.log((y + 0.5) / (known - y + 0.5))
        return odds / math.sqrt(2.5 + 0.5 * abs(odds))

    def probability(self, eta: Array) -> tuple[Array, Array]:
        return special.ndtr(eta), special.ndtr(-eta)


class CloglogBinomial(Binomial):
    """Successes with probability 1 - exp(-exp η)."""

    link = "cloglog"

    @staticmethod
    def terms(y: float, eta: float, known: float, parameters: Array) -> Terms:
        rate, failures = math.exp(min(eta, 300.0)), known - y
        if rate < 1e-5:
            log_yes, bend = eta - rate / 2 + rate * rate / 24, rate / 2 - rate * rate / 6
            up = 1 - rate / 2 + rate * rate / 12
        else:
            log_yes, up = math.log(-math.expm1(-rate)), rate / math.expm1(rate)
            bend = up * (up + rate - 1)
        observed = y * bend + failures * rate
        return y * log_yes - failures * rate, y * up - failures * rate, observed, known * up * rate

    @staticmethod
    def guess(y: float, known: float, parameters: Array) -> float:
        return math.log(-math.log1p(-(y + 0.5) / (known + 1)))

    def probability(self, eta: Array) -> tuple[Array, Array]:
        return -np.expm1(-np.exp(eta)), np.exp(-np.exp(eta))


class Poisson(Family):
    """Counts with mean ``exposure`` exp η."""

    name, link, known = "poisson", "log", "exposure"

    @staticmethod
    def terms(y: float, eta: float, known: float, parameters: Array) -> Terms:
        mean = known * math.exp(eta)
        return y * eta - mean, y - mean, mean, mean

    @staticmethod
    def constant(y: float, known: float, parameters: Array) -> float:
        return y * math.log(known) - math.lgamma(y + 1)

    @staticmethod
    def guess(y: float, known: float, parameters: Array) -> float:
        return math.log((y + 0.5) / known)

    def moments(self, eta: Array, known: Array, parameters: Array) -> tuple[Array, Array]:
        return known * np.exp(eta), known * np.exp(eta)

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, parameters: Array) -> Array:
        return _poisson_draw(rng, known * np.exp(eta))

    def faults(self, y: Array, known: Array, count: int) -> dict[str, Mask]:
        return count_faults(y) | {"a count with no exposure": (y > 0) & (known == 0)}


class NegativeBinomial(Poisson):
    """Counts with mean μ = ``exposure`` exp η and variance μ + μ² / ``alpha``."""

    name, parameter = "negative_binomial", "alpha"

    @staticmethod
    def terms(y: float, eta: float, known: float, parameters: Array) -> Terms:
        alpha = math.exp(parameters[0])
        share, rest, _, log_rest = logistic(eta + math.log(known) - parameters[0])
        score = y * rest - alpha * share
        return y * eta + (y + alpha) * log_rest, score, (y + alpha) * share * rest, alpha * share

    @staticmethod
    def constant(y: float, known: float, parameters: Array) -> float:
        alpha = math.exp(parameters[0])
        if alpha < 1e3:
            rising = math.lgamma(y + alpha) - math.lgamma(alpha) - y * parameters[0]
        else:  # by Stirling's series, since the two would cancel
            rising = (alpha + y - 0.5) * math.log1p(y / alpha) - y - y / (12 * alpha * (alpha + y))
        return rising + y * math.log(known) - math.lgamma(y + 1)

    def moments(self, eta: Array, known: Array, parameters: Array) -> tuple[Array, Array]:
        mean = known * np.exp(eta)
        return mean, mean + mean**2 * np.exp(-parameters[0])

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, parameters: Array) -> Array:
        alpha = np.exp(parameters[0])
        return _poisson_draw(rng, rng.gamma(alpha, known * np.exp(eta) / alpha))
