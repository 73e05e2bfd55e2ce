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
    """x[0] ~ N(mean + loading @ δ, cov), and the scales that the filter's tests refer to.

    valid                        whether the first state and the noise have distributions
    mean             (1, n)
    cov              (n, n)
    loading          (n, k)      1 where a state takes an entry of δ, and else 0
    prior_precision  (k,)        of δ, whose prior mean is zero; 0 for a flat prior
    reach            (p, k)      the largest gain from δ to each output: see `state_scales`
    unit             (n,)        a yardstick for each state's variance: see `state_scales`
    peak             (n + p, n)  Γ, from `peak_transition`
    """

    valid: bool
    mean: Array
    cov: Array
    loading: Array
    prior_precision: Array
    reach: Array
    unit: Array
    peak: Array


class Trace(NamedTuple):
    """What the filter leaves for the backward pass.

    Steps in a steady state share one slot of ``gain``, ``precision`` and ``cov``. Before time
    ``collapse[0]`` everything is conditional on δ, and the means and innovations are those at
    δ = 0. From then on δ is integrated out.

    slot                (T,)              the slot of each time
    gain                (slot, p, n + p)  how far a cell's innovation moves the mean of z
    precision           (slot, p)         1 / F; zero for a cell that is passed over
    innovation          (T, p)            each cell less its prediction from all before it
    innovation_loading  (T, p, k)         given δ, an innovation is less by this times δ
    mean                (T, n)            of x[t], before y[t]
    cov                 (slot, n, n)      P
    loading             (T, n, k)         given δ, the mean is more by this times δ
    collapse            (1,)              0 if there is no δ, and T if it never collapses
    estimate                              of δ, from the data before the collapse
    absorbed            (n, k)            G, where the collapse added G Gᵀ to P
    """

    slot: Indices
    gain: Array
    precision: Array
    innovation: Array
    innovation_loading: Array
    mean: Array
    cov: Array
    loading: Array
    collapse: Indices
    estimate: Estimate
    absorbed: Array


@inner
def _is_vague(cov: Array, unit: Array, j: int) -> bool:
    """Say whether state j starts uncorrelated with the rest, and with a variance of many units."""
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
    """Allocate a trace. What ``detail`` does not keep gets one row, which every step overwrites.

    GAINS keeps the slots, gains, precisions and innovations, with the innovations' loadings. STATES
    also keeps ``mean``, ``cov`` and ``loading``.
    """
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
