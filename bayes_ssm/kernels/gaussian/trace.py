"""The filter's set-up, and the record that it leaves for the backward pass."""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.dense import copy, padded, width
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, routine

from .diffuse import Estimate, new_estimate
from .start import first_state, state_scales
from .system import System, find_invalid_noise, peak_transition

# How much the filter keeps. Each level includes the one before.
NOTHING, GAINS, STATES = 0, 1, 2

# A first variance this many times its state's unit would cost digits, so it joins δ.
_VAGUE = 1e4


class Start(NamedTuple):
    """x[0] ~ N(mean + loading @ δ, cov), and the scales that the filter's tests refer to."""

    valid: bool
    mean: Array
    cov: Array
    loading: Array
    prior_precision: Array  # of δ
    reach: Array  # from δ to each output
    unit: Array
    peak: Array


class Trace(NamedTuple):
    """Steps in a steady state share one slot of ``gain``, ``precision`` and ``cov``.

    Before time ``collapse[0]`` everything is conditional on δ. From then on δ is integrated out.
    """

    slot: Indices
    gain: Array  # (slot, output, z)
    precision: Array  # (slot, output), of the innovation; zero for a cell that is passed over
    innovation: Array  # (time, output)
    innovation_loading: Array  # (time, output, δ)
    mean: Array  # (time, state), before y[t]
    cov: Array  # (slot, state, state)
    loading: Array  # (time, state, δ)
    collapse: Indices
    estimate: Estimate  # of δ, from the data before the collapse
    absorbed: Array  # (state, δ): the root of what the collapse added to the covariance


@inner
def _is_vague(cov: Array, unit: Array, j: int) -> bool:
    vague = 0.0 < _VAGUE * unit[j] < cov[j, j]
    for i in range(len(cov)):
        vague &= i == j or cov[i, j] == 0.0
    return vague


@routine
def new_start(system: System, y: Array) -> Start:
    """Check the covariances and split the first state into δ and the rest.

    A diffuse state also gets a variance of one unit. Added to an infinite one that changes
    nothing, but it keeps the innovation variances positive when R = 0.
    """
    n, p = len(system.mean), y.shape[1]
    mean, proper, valid = first_state(system)
    valid = valid and find_invalid_noise(system.Q, system.S, system.R) < 0
    peak = peak_transition(system.A, system.C)
    state_reach, unit = state_scales(peak, system.Q, system.R, proper, y)
    k = 0
    for j in range(n):
        k += system.diffuse[j] or _is_vague(proper, unit, j)
    cov, loading, reach, precision = padded(n, n), padded(n, k), padded(p, k), padded(1, k)[0, :k]
    copy(cov, proper)
    column = 0
    for j in range(n):
        if system.diffuse[j] or _is_vague(proper, unit, j):
            precision[column] = 0.0 if system.diffuse[j] else 1.0 / (proper[j, j] - unit[j])
            cov[j, j] = unit[j]
            loading[j, column] = 1.0
            for i in range(p):
                reach[i, column] = state_reach[i, j]
            column += 1
    return Start(valid, mean, cov, loading, precision, reach, unit, peak)


@routine
def new_trace(start: Start, steps: int, detail: int) -> Trace:
    """Allocate a trace. What is not kept gets one row, which every step overwrites."""
    n, p, k = len(start.cov), len(start.reach), len(start.prior_precision)
    gains = max(steps, 1) if detail >= GAINS else 1
    states = max(steps, 1) if detail >= STATES else 1
    return Trace(
        np.empty(gains, np.int64),
        np.empty((gains, p, width(n + p))),
        np.empty((gains, p)),
        np.empty((gains, p)),
        np.empty((gains, p, width(k))),
        np.empty((states, n)),
        np.empty((states, n, width(n))),
        np.empty((states, n, width(k))),
        np.empty(1, np.int64),
        new_estimate(k),
        padded(n, k),
    )
