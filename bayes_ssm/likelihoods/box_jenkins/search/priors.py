"""The prior of one output of a Box-Jenkins model: over structures, and over θ given one."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.kernels.box_jenkins.likelihood import OutputRecord
from bayes_ssm.kernels.box_jenkins.polynomials import (
    EDGE_POLES,
    MOST_NOISE_TERMS,
    MOST_POLES,
    MOST_TERMS,
)

# The odds of a stable plant, of one and two integrators, and of one and two unstable poles.
_EDGE_ODDS = (0.8, 0.12, 0.02, 0.04, 0.02)
# Each further pole, or term of the noise model, is this much less likely.
_POLE_ODDS, _NOISE_ODDS = 0.3, 0.3
_DRIFT_ODDS = 0.1
_LONGEST_DELAY = 500
# As a share of the sd of y. It lets a simulation without noise be fitted.
_LEAST_SIGMA = 1e-5


class Prior(NamedTuple):
    """Tables of probabilities for the structure, and an independent normal for each slot of θ."""

    form: Array  # (order, terms, edge)
    noise: Array  # (shared, zeros, poles, drift)
    delays: Array  # (input, delay)
    mean: Array
    sd: Array

    def probability(self, structure: Indices) -> float:
        """Return the prior probability of a structure, which is 0 outside the tables."""
        places = [
            (self.form, structure[: slots.SHARED]),
            (self.noise, structure[slots.SHARED : slots.DELAYS]),
            *zip(self.delays, structure[slots.DELAYS :, None], strict=True),
        ]
        probability = 1.0
        for table, place in places:
            if not all(0 <= at < size for at, size in zip(place, table.shape, strict=True)):
                return 0.0
            probability *= table[tuple(place)]
        return probability


def form_table(order: int | None) -> Array:
    """Return P(order, terms of B, edge).

    Sampling a plant of n poles behind a hold gives n terms, or n + 1 if its dead time is not a
    whole number of samples. Fewer terms serve when sampling is fast.
    """
    table = np.zeros((MOST_POLES + 1, MOST_TERMS + 1, len(EDGE_POLES)))
    for poles in range(1, MOST_POLES + 1) if order is None else [order]:
        terms = np.zeros(MOST_TERMS + 1)
        terms[1:poles] = 0.3 / max(poles - 1, 1)
        terms[poles : poles + 4] = 0.4, 0.25, 0.035, 0.015
        edges = np.where(np.array(EDGE_POLES) <= poles, _EDGE_ODDS, 0.0)
        weight = _POLE_ODDS ** max(poles - 2, 0)
        table[poles] = weight * np.outer(terms / terms.sum(), edges / edges.sum())
    return table / table.sum()


def noise_table() -> Array:
    """Return P(the noise shares the plant's poles, its zeros, its own poles, a drift)."""
    counts = _NOISE_ODDS ** np.arange(MOST_NOISE_TERMS + 1)
    table = np.einsum("s,z,p,d->szpd", [1.0, 0.5], counts, counts, [1.0, _DRIFT_ODDS])
    return table / table.sum()


def delay_table(known: list[int | None], steps: int) -> Array:
    """Return P(dead time) for each input, up to half the longest experiment unless it is known."""
    reach = min(steps // 2, _LONGEST_DELAY)
    table = np.zeros((len(known), max(reach, *(delay or 0 for delay in known)) + 1))
    for row, delay in zip(table, known, strict=True):
        if delay is None:
            row[: reach + 1] = np.arange(1.0, reach + 2) ** -1.5
        else:
            row[delay] = 1.0
    return table / table.sum(axis=1, keepdims=True)


def normal_prior(output_scale: float, input_scales: Array) -> tuple[Array, Array]:
    """Return the mean and sd of each slot of θ, for data of these standard deviations."""
    size = np.log(output_scale)
    moments = np.tile([0.0, 1.0], (slots.SCALE_SLOTS + len(input_scales), 1))
    moments[slots.LOG_SIGMA] = size - 2.5, 3.0
    moments[slots.LOG_TAU] = size - 5.0, 5.0
    moments[slots.LOG_GROWTH] = -3.5, 1.5
    moments[slots.UNSTABLE_ANGLE] = 2.0, 2.0
    moments[slots.F_SLOTS : slots.C_SLOTS] = 1.2, 1.8
    moments[slots.F_SLOTS] = 2.0, 2.0
    moments[slots.C_SLOTS] = 0.5, 1.5
    moments[slots.D_SLOTS] = 1.0, 1.5
    moments[slots.SCALE_SLOTS :, 0] = size - np.log(input_scales) - 1.5
    moments[slots.SCALE_SLOTS :, 1] = 2.5
    return moments[:, 0].copy(), moments[:, 1].copy()


def _output_scale(record: OutputRecord) -> float:
    """Return the sd of the output about the mean of each experiment."""
    pieces = (record.y[first:stop] for first, stop in pairwise(record.bounds))
    return float(np.nanstd(np.concatenate([piece - np.nanmean(piece) for piece in pieces])))


def settings_for(record: OutputRecord) -> tuple[float, float]:
    """Return the least σ, and the prior sd of a slope: one sd of y over the longest experiment."""
    scale = _output_scale(record)
    return _LEAST_SIGMA * scale, scale / np.diff(record.bounds).max()


def default_prior(record: OutputRecord, order: int | None, delays: list[int | None]) -> Prior:
    """Return the prior, which follows the record's scale. None is an unknown order or delay."""
    steps, input_scales = int(np.diff(record.bounds).max()), np.sqrt(np.mean(record.u**2, axis=1))
    moments = normal_prior(_output_scale(record), input_scales)
    return Prior(form_table(order), noise_table(), delay_table(delays, steps), *moments)


def with_terms(prior: Prior) -> Prior:
    """Return the prior with the slots of B after those of θ. They are standard normal."""
    count = len(prior.delays) * MOST_TERMS
    return prior._replace(
        mean=np.r_[prior.mean, np.zeros(count)], sd=np.r_[prior.sd, np.ones(count)]
    )
