"""The switching speed model as a ``bs.particle.Estimator``.

Its parameters are the fields of ``SwitchingSpeed``, with the covariates ``X`` and ``Z``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.particle.mixture_speed import (
    ALPHA,
    BETA,
    MEAN,
    VARIANCE,
    WEIGHT,
    filter_speeds,
)
from bayes_ssm.kernels.particle.weights import SCHEMES
from bayes_ssm.likelihoods.nonlinear.filtering.estimator import Values
from bayes_ssm.runtime.memory import require_particles

REGIMES = ("free flow", "breakdown", "recovery")
ALPHAS = np.array([0.0, -1.0, 1.0])
_STATES = [MEAN, ALPHA, BETA]
_SMOOTHING_RUNS = 20


class SpeedHistory(NamedTuple):
    """The particles (time, particle, 5), their parents, log p(y[t] | earlier y), and the ESS."""

    clouds: Array
    parents: Indices
    terms: Array
    ess: Array


def _sensor_effect(p: Values, steps: int) -> Array:
    return p["X"][:steps] @ p["gamma"] if "X" in p else np.zeros(steps)


def _transitions(p: Values, steps: int) -> Array:
    """Return the matrix that leads into each time. The first regimes are equally likely."""
    matrices = np.tile(p["transition"], (steps, 1, 1))
    if "Z" in p:
        logs = np.pad(p["Z"][: steps - 1] @ p["delta"].T, ((0, 0), (1, 0)))
        logs = np.where(matrices[1:] > 0, logs[:, None], -np.inf)
        matrices[1:] *= np.exp(logs - logs.max(axis=2, keepdims=True))
    matrices[0] = 1
    return matrices / matrices.sum(axis=2, keepdims=True)


def run_filter(
    p: Values,
    y: Array,
    particles: int,
    rng: Generator,
    resampling: str = "systematic",
    threshold: float = 0.5,
    first: Array | None = None,
) -> SpeedHistory:
    """Run the mixture Kalman filter over ``y`` (time, 1), or on from its ``first`` particles."""
    require_particles(particles, 8, len(y))
    shape = len(y), particles
    clouds, parents = np.empty((*shape, 5)), np.empty(shape, np.int64)
    if first is not None:
        clouds[0] = first
    numbers = [p["mu"], p["persistence"], p["sigma_speed"] ** 2, p["sigma_rate"]]
    numbers += [p["sigma_obs"] ** 2, p["initial_mean"], p["initial_sd"] ** 2]
    numbers += [p["rate_mean"], p["rate_sd"]]
    spare = 1 if resampling == "systematic" else particles + 1
    terms, ess = filter_speeds(
        clouds,
        parents,
        y[:, 0] - _sensor_effect(p, len(y)),
        _transitions(p, len(y)),
        np.array(numbers, float),
        rng.standard_normal(shape),
        rng.random((len(y), particles + spare)),
        SCHEMES.index(resampling),
        float(threshold),
        int(first is not None),
    )
    return SpeedHistory(clouds, parents, terms, ess)


def moments(clouds: Array) -> tuple[Array, Array]:
    """Return the means and covariances of (x, α, β) at each time."""
    weights, states = clouds[..., [WEIGHT]], clouds[..., _STATES]
    mean = (weights * states).sum(axis=1)
    centred = states - mean[:, None]
    cov = (weights * centred).transpose(0, 2, 1) @ centred
    cov[:, 0, 0] += (clouds[..., WEIGHT] * clouds[..., VARIANCE]).sum(axis=1)
    return mean, cov


def draw_ahead(
    p: Values, first: int, steps: int, last: Array, rng: Generator
) -> tuple[Array, Array]:
    """Draw y (steps, path) and (x, α, β) from time ``first``, after the states ``last``."""
    matrices, effect = _transitions(p, first + steps), _sensor_effect(p, first + steps)
    states, (x, alpha, beta) = np.empty((steps, len(last), 3)), last.T
    for t in range(first, first + steps):
        regime = np.where(alpha == 0, 0, np.where(alpha < 0, 1, 2))  # its position in ALPHAS
        sums = matrices[t, regime].cumsum(axis=1)
        new = ALPHAS[(sums[:, :2] <= rng.random((len(last), 1)) * sums[:, 2:]).sum(axis=1)]
        noise = rng.standard_normal((2, len(last)))
        if t:
            F = np.where(new == 0, p["persistence"], 1.0)
            x = F * x + (1 - F) * p["mu"] + alpha * beta + p["sigma_speed"] * noise[0]
            beta = beta + p["sigma_rate"] * noise[1]
        else:
            x = p["initial_mean"] + p["initial_sd"] * noise[0]
            beta = p["rate_mean"] + p["rate_sd"] * noise[1]
        alpha, beta = new, beta.clip(0)
        states[t - first] = np.column_stack([x, alpha, beta])
    errors = p["sigma_obs"] * rng.standard_normal((steps, len(last)))
    return states[..., 0] + effect[first:, None] + errors, states


def _smoothed_lineage(p: Values, found: SpeedHistory, rng: Generator, draw: bool) -> Array:
    """Follow one particle's ancestors, and smooth or draw x given their α and β."""
    i = rng.choice(found.parents.shape[1], p=found.clouds[-1, :, WEIGHT])
    rows: list[list[float]] = []
    for t in range(len(found.clouds) - 1, -1, -1):
        row, i = found.clouds[t, i].tolist(), found.parents[t, i]
        if rows:
            after = rows[-1]
            F = 1.0 if after[ALPHA] else p["persistence"]
            mean = F * row[MEAN] + (1 - F) * p["mu"] + row[ALPHA] * row[BETA]
            variance = F * F * row[VARIANCE] + p["sigma_speed"] ** 2
            gain = F * row[VARIANCE] / variance if variance > 0 else 0.0
            row[MEAN] += gain * (after[MEAN] - mean)
            row[VARIANCE] = max(row[VARIANCE] + gain**2 * (after[VARIANCE] - variance), 0.0)
        if draw:
            row[MEAN], row[VARIANCE] = rng.normal(row[MEAN], row[VARIANCE] ** 0.5), 0.0
        rows.append(row)
    return np.array(rows[::-1])


@dataclass(frozen=True)
class SpeedEstimator:
    """α and β are particles, and the speed x is integrated out."""

    state_names: tuple[str, ...] = ("speed", "regime", "rate")

    def _possible(self, p: Values, y: Array, particles: int, rng: Generator) -> SpeedHistory:
        found = run_filter(p, y, particles, rng)
        if found.terms.min() == -np.inf:
            raise ValueError(f"the parameters give y no density at step {found.terms.argmin()}")
        return found

    def estimate(self, parameters: Values, y: Array, particles: int, rng: Generator) -> float:
        return float(run_filter(parameters, y, particles, rng).terms.sum())

    def terms(self, parameters: Values, y: Array, particles: int, rng: Generator) -> Array:
        """Return log p(y[t] | earlier y) for each time."""
        return self._possible(parameters, y, particles, rng).terms

    def simulate(self, parameters: Values, steps: int, outputs: int, rng: Generator) -> Array:
        return draw_ahead(parameters, 0, steps, np.zeros((1, 3)), rng)[0]

    def states(
        self, parameters: Values, y: Array, particles: int, rng: Generator, smoothed: bool
    ) -> tuple[Array, Array]:
        if not smoothed:
            return moments(self._possible(parameters, y, particles, rng).clouds)
        # The lineages of one run share their early parts, so each comes from a run of its own.
        runs = (self._possible(parameters, y, particles, rng) for _ in range(_SMOOTHING_RUNS))
        lines = np.stack([_smoothed_lineage(parameters, x, rng, False) for x in runs], axis=1)
        lines[..., WEIGHT] = 1 / _SMOOTHING_RUNS
        return moments(lines)

    def sample_path(self, parameters: Values, y: Array, particles: int, rng: Generator) -> Array:
        found = self._possible(parameters, y, particles, rng)
        return _smoothed_lineage(parameters, found, rng, True)[:, _STATES]

    def forecast(
        self, parameters: Values, y: Array, steps: int, particles: int, rng: Generator
    ) -> tuple[Array, Array, Array]:
        last = self._possible(parameters, y, particles, rng).clouds[-1]
        last = last[rng.choice(particles, particles, p=last[:, WEIGHT])]
        last[:, MEAN] = rng.normal(last[:, MEAN], np.sqrt(last[:, VARIANCE]))
        speeds, _ = draw_ahead(parameters, len(y), steps, last[:, _STATES], rng)
        ahead = speeds[..., None]  # the one output
        return ahead[:, 0], ahead.mean(axis=1), ahead.std(axis=1)
