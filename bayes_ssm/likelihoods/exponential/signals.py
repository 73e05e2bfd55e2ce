"""Gaussian distributions of the signal η, and integrals of a family over them."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.exponential.working import Terms
from bayes_ssm.kernels.gaussian.moments import SMOOTHED
from bayes_ssm.system import predictive

from .families.base import Family
from .working_model import NoModeError, SignalProblem, Working

# If the other times give less than this share of a signal's precision, they give none.
_IMPROPER = 1e-9
# Signals are evaluated in blocks of about this many numbers.
BLOCK = 2**18


class Signals(NamedTuple):
    """The mean (time, signal) and covariance at each time. Both are zero where not ``proper``."""

    mean: Array
    cov: Array
    proper: Mask

    @property
    def sd(self) -> Array:
        """The sd of each signal."""
        return np.sqrt(np.diagonal(self.cov, axis1=1, axis2=2).clip(0))

    @property
    def root(self) -> Array:
        """A square root of each covariance, which may be singular."""
        variances, axes = np.linalg.eigh(self.cov)
        return axes * np.sqrt(variances.clip(0))[:, None]

    def only(self, kept: Mask) -> "Signals":
        """Mark every other signal as improper."""
        kept = kept & self.proper
        cov = np.where(kept[:, :, None] & kept[:, None], self.cov, 0.0)
        return Signals(np.where(kept, self.mean, 0.0), cov, kept)


def signal_moments(working: Working, given: int, last: int | None = None) -> Signals:
    """Return the signals' distribution under a working model, at all or the ``last`` times."""
    mean, cov, proper = predictive.signal_moments(working.system, working.u, working.y, given, last)
    return Signals(mean, cov, proper).only(proper)


def cavity(problem: SignalProblem, working: Working) -> Signals:
    """Return the distribution of each time's observed signals given all other times."""
    seen, terms = ~np.isnan(working.y), problem.terms(working.signal)
    mean, cov, proper = signal_moments(working, SMOOTHED).only(seen)
    identity = np.eye(seen.shape[1])
    rest = identity - cov @ terms.expected
    kept = np.linalg.eigvals(rest).real.min(axis=1) > _IMPROPER
    cov = np.linalg.solve(np.where(kept[:, None, None], rest, identity), cov)
    mean = mean - np.einsum("tij,tj->ti", cov, np.nan_to_num(terms.score))
    return Signals(mean, cov, proper).only(kept[:, None])


@cache
def normal_rule(size: int) -> tuple[Array, Array]:
    """Return nodes (node, size) and weights for a mean over a standard normal vector."""
    if size == 1:  # an even grid copes with a steep link better than Gauss-Hermite nodes do
        nodes = np.linspace(-10, 10, 61)[:, None]
        return nodes, special.softmax(-0.5 * nodes[:, 0] ** 2)
    if size <= 4:
        points, weights = special.roots_hermitenorm({2: 13, 3: 7, 4: 5}[size])
        weights = np.prod(list(product(weights / weights.sum(), repeat=size)), axis=1)
        return np.array(list(product(points, repeat=size))), weights
    from scipy.stats import qmc

    half = special.ndtri(qmc.Sobol(size, rng=0).random(512))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half]), np.full(1024, 1 / 1024)


def is_joint(family: Family) -> bool:
    """Say whether a row of the data is one observation."""
    return family.signals(3) != 3


def is_discrete(problem: SignalProblem) -> bool:
    """Say whether the family refuses fractions."""
    half = np.full((1, problem.y.shape[1]), 0.5)
    faults = problem.family.faults(half, 2 * half, problem.parts.parameters.shape[1])
    return any(bad.any() for bad in faults.values())


def quadrature(family: Family, signals: Signals) -> tuple[Array, Array]:
    """Return nodes (node, time, signal) and weights for the mean of a function of one cell."""
    if is_joint(family):
        nodes, weights = normal_rule(signals.mean.shape[1])
        return signals.mean + np.einsum("tij,kj->kti", signals.root, nodes), weights
    nodes, weights = normal_rule(1)
    return signals.mean + nodes[:, None] * signals.sd, weights


def mean_and_sd(values: Array, weights: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
    """Average over the first axis. ``noise`` is a variance around each value."""
    mean = np.tensordot(weights, values, 1)
    return mean, np.sqrt(np.tensordot(weights, (values - mean) ** 2 + noise, 1))


def proper_cells(family: Family, signals: Signals) -> Mask:
    """Mark the cells of the data whose signals are proper."""
    return signals.proper.all(axis=1, keepdims=True) if is_joint(family) else signals.proper


def predict(family: Family, signals: Signals, known: Array, own: Array) -> tuple[Array, Array]:
    """Return the mean and the sd of y, given the family's ``own`` parameters (series, count)."""
    eta, weights = quadrature(family, signals)
    with np.errstate(over="ignore", invalid="ignore"):
        means, variances = family.moments(eta, known, own.T)
        mean, sd = mean_and_sd(means, weights, variances)
    proper = proper_cells(family, signals)
    return np.where(proper, mean, np.nan), np.where(proper & ~np.isnan(sd), sd, np.inf)


def draw(problem: SignalProblem, signals: Signals, seen: Mask, rng: np.random.Generator) -> Array:
    """Return a draw of each y[t], with NaN in a gap or where a signal is not proper."""
    signals, y = signals.only(seen), problem.y
    eta = signals.mean + np.einsum("tij,tj->ti", signals.root, rng.standard_normal(seen.shape))
    known = np.broadcast_to(problem.parts.known, y.shape)
    with np.errstate(over="ignore"):
        drawn = problem.family.draw(rng, eta, known, problem.parts.parameters.T)
    is_scored = seen.any(axis=1) & (signals.proper == seen).all(axis=1)
    return np.where(is_scored[:, None] & ~np.isnan(y), drawn, np.nan)


def log_densities(problem: SignalProblem, eta: Array) -> Array:
    """Return log p(y[t] | η[t]) as (path, time) for signals (path, time, signal)."""
    steps, p = eta.shape[1:]
    size, known, found = max(1, BLOCK // (steps * p * p)), problem.parts.known, []
    for first in range(0, len(eta), size):
        part = eta[first : first + size]
        parts = problem.parts._replace(
            known=np.tile(known, (len(part) if len(known) > 1 else 1, 1))
        )
        tiled = SignalProblem(problem.family, parts, np.tile(problem.y, (len(part), 1)))
        terms = tiled.terms(np.ascontiguousarray(part).reshape(-1, p))
        found.append(terms.log_density.sum(axis=1).reshape(-1, steps))
    return np.nan_to_num(np.vstack(found), nan=-np.inf, neginf=-np.inf)


def log_predictive(problem: SignalProblem, signals: Signals, seen: Mask) -> Array:
    """Return log ∫ p(y[t] | η) N(η) dη, with the nodes placed around each integrand's peak."""
    signals = signals.only(seen)
    root = signals.root
    peak, precision = _peak(problem, signals.mean, root)
    precisions, axes = np.linalg.eigh(precision)
    nodes, weights = normal_rule(seen.shape[1])
    z = peak + np.einsum("tij,kj->kti", axes / np.sqrt(precisions)[:, None], nodes)
    values = log_densities(problem, signals.mean + np.einsum("tij,ktj->kti", root, z))
    values += 0.5 * ((nodes**2).sum(axis=1)[:, None] - (z**2).sum(axis=2))
    terms = special.logsumexp(values + np.log(weights)[:, None], axis=0)
    terms -= 0.5 * np.log(precisions).sum(axis=1)
    if is_discrete(problem):  # the rule's error can carry a probability near 1 above it
        terms = terms.clip(max=0.0)
    return np.where(seen.any(axis=1) & (signals.proper == seen).all(axis=1), terms, np.nan)


def _peak(problem: SignalProblem, mean: Array, root: Array) -> tuple[Array, Array]:
    """Maximise log p(y[t] | mean + root z) - ½ |z|² at each time, by damped Newton steps."""

    def at(z: Array) -> tuple[Array, Terms]:
        terms = problem.terms(mean + np.einsum("tij,tj->ti", root, z))
        return terms.log_density.sum(axis=1) - 0.5 * (z**2).sum(axis=1), terms

    z, length = np.zeros(mean.shape), np.ones((len(mean), 1))
    value, terms = at(z)
    for _ in range(1000):
        slope = np.einsum("tji,tj->ti", root, np.nan_to_num(terms.score)) - z
        precision = np.eye(z.shape[1]) + root.transpose(0, 2, 1) @ terms.observed @ root
        step = np.linalg.solve(precision, slope[:, :, None])[:, :, 0]
        # The nodes need the peak only to a small part of its width.
        if ((length * step * slope).sum(axis=1) < 1e-4).all():
            return z, precision
        better = (at(z + length * step)[0] >= value)[:, None]
        z, length = np.where(better, z + length * step, z), np.where(better, 1.0, length / 4)
        value, terms = at(z)
    raise NoModeError("an observation is too far from its prediction for its density to be found")
