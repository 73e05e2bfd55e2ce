"""The Kalman filter: the one pass behind the likelihood, the smoother and the state draws.

Each step predicts z[t] from the mean of x[t], and then corrects it by one observed cell at a time:

    z = Γ mean + drift,      innovation = y[t, i] - z[n + i],      z ← z + gain · innovation

The first n entries of z are then the next mean. The log-likelihood is the prediction error
decomposition, -½ Σ (log 2πF + innovation² / F). The gain and F come from `riccati`, whose work is
skipped once P stops changing, until the pattern of gaps does. Before the collapse this is the
augmented filter of de Jong (1991): it also carries how the mean depends on δ, for `diffuse`.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.dense import (
    add_cross,
    add_row,
    clear,
    copy,
    copy_row,
    dot_rows,
    padded,
)
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, routine

from .diffuse import LOG_TWO_PI, Information, absorb, is_resolved, new_information, reset, solve
from .riccati import Riccati, advance_covariance, new_riccati
from .system import (
    Sparse,
    System,
    at,
    compress,
    drift,
    load_noise,
    load_transition,
    multiply_row,
    multiply_rows,
    noise_varies,
    transition_varies,
)
from .trace import Start, Trace, new_start, new_trace

# δ is integrated out once it adds no more than this many units to any state's variance.
_COLLAPSE = 1e3
# A cell with no variance must equal its prediction to this relative accuracy.
_EXACT = 1e-8


class FilterState(NamedTuple):
    """The running state of the filter."""

    transition: Sparse
    riccati: Riccati
    information: Information
    means: Array  # (2, n + p): the means of x[t] and of z[t]
    loading: Array  # (n, k): of x[t] on δ
    joint_loading: Array  # (n + p, k): of z[t] on δ


@routine
def new_filter(start: Start) -> FilterState:
    """Allocate a filter."""
    n, p, k = len(start.cov), len(start.reach), len(start.prior_precision)
    return FilterState(
        compress(start.peak, n, False),
        new_riccati(n, p),
        new_information(start.prior_precision),
        padded(2, n + p),
        padded(n, k),
        padded(n + p, k),
    )


@routine
def run_filter(system: System, u: Array, y: Array, detail: int) -> tuple[float, Start, Trace]:
    """Filter ``y``. Return the log-likelihood, the start, and the trace that ``detail`` asks for.

    ``detail`` is NOTHING, GAINS or STATES. The trace is of no use if the log-likelihood is -inf.
    """
    start = new_start(system, y)
    trace = new_trace(start, len(y), detail)
    if not start.valid:
        return -np.inf, start, trace
    no_shocks = np.empty((0, 0))
    return filter_pass(new_filter(start), system, u, y, start, trace, no_shocks), start, trace


@inner
def filter_pass(
    work: FilterState, system: System, u: Array, y: Array, start: Start, trace: Trace, shocks: Array
) -> float:
    """Filter the record into ``trace`` and return the log-likelihood, or -inf.

    ``shocks`` is empty for an ordinary pass. If it is (T + 1, n + p), repeat the pass that filled
    ``trace``, with its covariances as they are, but with ``shocks[0, :n]`` added to the first mean
    and ``shocks[t + 1]`` to z[t]. What is returned then is not a log-likelihood.
    """
    (steps, p), n = y.shape, len(start.cov)
    repeat = len(shocks) > 0
    varies = transition_varies(system) or noise_varies(system)
    means = work.means
    _rewind(work, start, shocks)
    conditional = len(start.prior_precision) > 0
    trace.collapse[0] = steps if conditional else 0
    total, normaliser, slot, steady, next_try = 0.0, 0.0, -1, False, 0

    for t in range(steps):
        row, state_row = at(len(trace.slot), t), at(len(trace.mean), t)
        if conditional and t >= next_try and is_resolved(work.information):
            next_try = t + 1 + t // 2
            if _collapse(work, start, trace):
                trace.collapse[0], conditional, steady = t, False, False
        if transition_varies(system):
            load_transition(work.transition, system.A, system.C, t)

        if steady:
            for i in range(p):
                steady &= np.isnan(y[t, i]) == np.isnan(y[t - 1, i])
        if repeat:
            slot = trace.slot[t]
        elif not steady:
            slot = at(len(trace.slot), slot + 1)
            if t == 0 or varies:
                load_noise(work.riccati.noise, system.Q, system.S, system.R, t, t == 0)
            if len(trace.cov) == steps:
                copy(trace.cov[slot], work.riccati.cov)
            gain, precision = trace.gain[slot], trace.precision[slot]
            same = advance_covariance(
                work.riccati, work.transition, y[t], start.unit, gain, precision
            )
            steady, normaliser = same and not varies, 0.0
            for i in range(p):
                if precision[i] != 0.0:
                    normaliser += 0.5 * (np.log(precision[i]) - LOG_TWO_PI)
        trace.slot[row] = slot

        for i in range(n):
            trace.mean[state_row, i] = means[0, i]
            means[1, i] = multiply_row(work.transition, i, means, 0)
            means[1, i] += drift(system.B, system.c, u, t, i)
        for i in range(p):
            means[1, n + i] = multiply_row(work.transition, n + i, means, 0)
            means[1, n + i] += drift(system.D, system.d, u, t, i)
        if repeat:
            for i in range(n + p):
                means[1, i] += shocks[t + 1, i]
        for i in range(p):
            weight, innovation = trace.precision[slot, i], y[t, i] - means[1, n + i]
            trace.innovation[row, i] = innovation
            if weight != 0.0:
                for j in range(n + p):
                    means[1, j] += trace.gain[slot, i, j] * innovation
                if not conditional:
                    total -= 0.5 * weight * innovation**2
            elif not (repeat or np.isnan(y[t, i]) or _is_exact(work, y[t, i], n + i)):
                return -np.inf
        for i in range(n):
            means[0, i] = means[1, i]
        total += _advance_loading(work, start, trace, t) if conditional else normaliser

    if conditional:
        total += solve(trace.estimate, work.information)
    return total if total < np.inf else -np.inf


@inner
def _rewind(work: FilterState, start: Start, shocks: Array) -> None:
    """Put the filter at time 0, with the first row of ``shocks``, if any, added to its mean."""
    for i in range(len(start.cov)):
        work.means[0, i] = start.mean[0, i] + (shocks[0, i] if len(shocks) else 0.0)
    copy(work.riccati.cov, start.cov)
    copy(work.loading, start.loading)
    reset(work.information, start.prior_precision)


@inner
def _is_exact(work: FilterState, observed: float, j: int) -> bool:
    """Say whether entry ``j`` of z, which has no variance, was observed as predicted."""
    transition = work.transition
    scale = abs(observed) + np.sqrt(abs(work.riccati.scale[j]))
    for entry in range(transition.starts[j], transition.starts[j + 1]):
        scale += abs(transition.values[entry] * work.means[0, transition.columns[entry]])
    return abs(observed - work.means[1, j]) <= _EXACT * scale


@inner
def _advance_loading(work: FilterState, start: Start, trace: Trace, t: int) -> float:
    """Take the loadings on δ through step ``t``, learn about δ, and return the step's term.

    Each column of the loading (n, k) is filtered as a mean would be, with no drift and with zeros
    for data. The term is log p(y[t] | earlier y), with δ integrated out as in `absorb`.
    """
    n, row = len(work.loading), at(len(trace.slot), t)
    slot, joint, seen = trace.slot[row], work.joint_loading, trace.innovation_loading[row]
    copy(trace.loading[at(len(trace.loading), t)], work.loading)
    multiply_rows(joint, work.transition, work.loading)
    total = 0.0
    for i in range(len(seen)):
        weight = trace.precision[slot, i]
        if weight != 0.0:
            copy_row(seen, i, joint, n + i)
            for j in range(len(joint)):
                add_row(joint, j, -trace.gain[slot, i, j], seen, i)
            innovation = trace.innovation[row, i]
            total += absorb(work.information, seen[i], start.reach[i], innovation, weight)[0]
    copy(work.loading, joint)
    return total


@inner
def _collapse(work: FilterState, start: Start, trace: Trace) -> bool:
    """Integrate δ out of the state, unless the filter would then lose digits. Say if it was done.

    With G = loading spreadᵀ, P gains G Gᵀ and the mean gains loading E[δ]. Either way,
    ``trace.estimate`` and ``trace.absorbed`` are overwritten.
    """
    solve(trace.estimate, work.information)
    root = trace.absorbed
    clear(root)
    add_cross(root, 1.0, work.loading, trace.estimate.spread)
    for i in range(len(root)):
        if dot_rows(root, i, root, i) > _COLLAPSE * start.unit[i] > 0.0:
            return False
    add_cross(work.riccati.cov, 1.0, root, root)
    add_cross(work.means, 1.0, trace.estimate.mean, work.loading)
    return True
