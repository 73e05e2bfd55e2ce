"""Families for continuous observations."""

import math

import numpy as np

from bayes_ssm.kernels.arrays import Array, Mask

from .base import Family, Terms


class Gaussian(Family):
    """η plus noise with sd ``sigma``. The approximate likelihood is then exact."""

    name, link, parameter = "gaussian", "identity", "sigma"

    @staticmethod
    def terms(y: float, eta: float, known: float, parameters: Array) -> Terms:
        weight = math.exp(-2 * parameters[0])
        return -0.5 * weight * (y - eta) ** 2, weight * (y - eta), weight, weight

    @staticmethod
    def constant(y: float, known: float, parameters: Array) -> float:
        return -parameters[0] - 0.5 * math.log(2 * math.pi)

    @staticmethod
    def guess(y: float, known: float, parameters: Array) -> float:
        return y

    def moments(self, eta: Array, known: Array, parameters: Array) -> tuple[Array, Array]:
        return eta, np.exp(2 * parameters[0]) + np.zeros_like(eta)

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, parameters: Array) -> Array:
        return rng.normal(eta, np.exp(parameters[0]))


class Gamma(Family):
    """Positive values with mean μ = exp η and variance μ² / ``alpha``."""

    name, link, parameter = "gamma", "log", "alpha"

    @staticmethod
    def terms(y: float, eta: float, known: float, parameters: Array) -> Terms:
        alpha, error = math.exp(parameters[0]), math.log(y) - eta
        excess = math.expm1(error)
        return alpha * (error - excess), alpha * excess, alpha * math.exp(error), alpha

    @staticmethod
    def constant(y: float, known: float, parameters: Array) -> float:
        alpha = math.exp(parameters[0])
        if alpha < 1e3:
            return alpha * (parameters[0] - 1) - math.lgamma(alpha) - math.log(y)
        return 0.5 * math.log(alpha / (2 * math.pi)) - 1 / (12 * alpha) - math.log(y)  # Stirling

    @staticmethod
    def guess(y: float, known: float, parameters: Array) -> float:
        return math.log(y)

    def moments(self, eta: Array, known: Array, parameters: Array) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(2 * eta - parameters[0])

    def draw(self, rng: np.random.Generator, eta: Array, known: Array, parameters: Array) -> Array:
        return rng.gamma(np.exp(parameters[0]), np.exp(eta - parameters[0]))

    def faults(self, y: Array, known: Array, count: int) -> dict[str, Mask]:
        return {"a value that is not positive": y <= 0}
