"""Means and variances of the states, given the past, the present or the whole record.

x̂, V, r and N are those of `backward`, whose formulas serve all three.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.dense import add_cross, add_product, clear, copy, dot_rows, padded
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, kernel

from .backward import (
    Backward,
    cross_curvature,
    expand,
    new_backward,
    smooth_columns,
    smooth_mean,
    step_curvature,
    step_score,
)
from .diffuse import LOG_TWO_PI, Information, absorb, new_information, solve
from .forward import run_filter
from .system import System, at, load_transition, transition_varies
from .trace import GAINS, STATES, Start, Trace

PREDICTED, FILTERED, SMOOTHED = 0, 1, 2

# A loading on an unresolved direction that is this small, against the others, is rounding.
_ROUNDING = 1e-8


class Moments(NamedTuple):
    """Where results go: arrays over the last L times of the record.

    ``cov`` and ``lag_cov`` are not filled if they are empty. A variance is infinite while the data
    leave its quantity diffuse.

    mean              (L, n)
    variance          (L, n)
    cov               (L or 0, n, n)
    lag_cov           (L or 0, n, n)  Cov(x[t+1], x[t]); smoothed only
    readout           (T or 1, q, n)  an input: the weights of q combinations of the states
    readout_mean      (L, q)          of ``readout @ x``
    readout_variance  (L, q)
    """

    mean: Array
    variance: Array
    cov: Array
    lag_cov: Array
    readout: Array
    readout_mean: Array
    readout_variance: Array


class _Scratch(NamedTuple):
    """V (n, n), Γᵀ N Γ P (n, n), and the states' loadings (n, k) on the open directions of δ."""

    V: Array
    product: Array
    unresolved: Array


@kernel
def state_moments(out: Moments, system: System, u: Array, y: Array, given: int) -> float:
    """Run the Kalman filter or the fixed-interval smoother (Durbin and Koopman 2012).

    out             filled with the moments of x[t], for as many of the last times as it has rows
    system          the model
    u       (T, m)  the inputs
    y       (T, p)  the record, with NaN in a gap
    given           PREDICTED conditions x[t] on y before t, FILTERED on y up to t, and SMOOTHED on
                    the whole record

    Return the log-likelihood. Nothing is filled if that is -inf.
    """
    value, start, trace = run_filter(system, u, y, STATES)
    if value == -np.inf:
        return value
    n, k = len(system.mean), len(start.prior_precision)
    steps, split, first = len(y), trace.collapse[0], len(y) - len(out.mean)
    back, information = new_backward(start, trace), new_information(start.prior_precision)
    scratch = _Scratch(padded(n, n), padded(n, n), padded(n, k))
    steady, previous = False, -1
    for position in range(steps):
        t = steps - 1 - position if given == SMOOTHED else position
        if given == SMOOTHED and t == split - 1 and split < steps:
            expand(back, trace)
        if given == FILTERED and t < split:
            _learn(information, start, trace, t)
        if t >= first:
            if given != SMOOTHED:
                _forget(back, information, t < split)
            same = steady and trace.slot[t] == previous
            steady = _step(back, trace, system, scratch, t, given, same, len(out.lag_cov) > 0)
            previous = trace.slot[t]
            _report(out, t - first, t, back, scratch)
            if t < split:
                _mark_unresolved(out, t - first, t, back, trace, start.unit, scratch.unresolved)
            if len(out.lag_cov):
                _lag_covariance(out.lag_cov[t - first], system, t, scratch.V, back.curvature.cross)
        if given == PREDICTED and t < split:
            _learn(information, start, trace, t)
    return value


@inner
def _learn(information: Information, start: Start, trace: Trace, t: int) -> None:
    """Add to ``information`` what the cells of time ``t`` say about δ."""
    for i in range(len(start.reach)):
        weight = trace.precision[trace.slot[t], i]
        if weight != 0.0:
            loading = trace.innovation_loading[t, i]
            absorb(information, loading, start.reach[i], trace.innovation[t, i], weight)


@inner
def _forget(back: Backward, information: Information, conditional: bool) -> None:
    """Drop all later data from the pass: filtering is smoothing a record that ends now.

    If the filter is still ``conditional`` on δ, estimate δ from the ``information`` so far.
    """
    clear(back.score.state)
    clear(back.curvature.state)
    if conditional:
        clear(back.columns.state)
        solve(back.estimate, information)


@inner
def _step(
    back: Backward,
    trace: Trace,
    system: System,
    scratch: _Scratch,
    t: int,
    given: int,
    same: bool,
    lagged: bool,
) -> bool:
    """Work out x̂ at time ``t``, and V unless it is the ``same``. Return whether V can stay so.

    V = P - P Γᵀ N Γ P goes into ``scratch.V``; before the collapse it gains the variance that δ
    gives x̂. For a prediction r and N stay zero. If ``lagged``, work out N Γ P too.
    """
    if given != PREDICTED:
        if transition_varies(system):
            load_transition(back.transition, system.A, system.C, t)
        step_score(back, trace, t)
    smooth_mean(back, trace, t)
    if same:
        return True
    V, P = scratch.V, trace.cov[trace.slot[t]]
    copy(V, P)
    steady = False
    if given != PREDICTED:
        steady = step_curvature(back, trace, t)
        clear(scratch.product)
        add_product(scratch.product, 1.0, back.curvature.state, P)
        add_product(V, -1.0, P, scratch.product)
    if lagged:
        cross_curvature(back, trace, t)
    if t < trace.collapse[0]:
        smooth_columns(back, trace, t)
        add_cross(V, 1.0, back.columns.smoothed, back.columns.smoothed)
        return False
    return steady or given != SMOOTHED


@inner
def _report(out: Moments, row: int, t: int, back: Backward, scratch: _Scratch) -> None:
    """Write x̂ and V of time ``t``, and the readout's moments, to this ``row`` of ``out``."""
    x, V = back.score.smoothed, scratch.V
    n = len(V)
    for i in range(n):
        out.mean[row, i], out.variance[row, i] = x[0, i], max(V[i, i], 0.0)
        if len(out.cov):
            for j in range(i):
                out.cov[row, i, j] = out.cov[row, j, i] = 0.5 * (V[i, j] + V[j, i])
            out.cov[row, i, i] = out.variance[row, i]
    weights = out.readout[at(len(out.readout), t)]
    for combination in range(len(weights)):
        mean, variance = 0.0, 0.0
        for i in range(n):
            weight = weights[combination, i]
            if weight != 0.0:
                mean += weight * x[0, i]
                for j in range(n):
                    variance += weight * V[i, j] * weights[combination, j]
        out.readout_mean[row, combination] = mean
        out.readout_variance[row, combination] = max(variance, 0.0)


@inner
def _mark_unresolved(
    out: Moments, row: int, t: int, back: Backward, trace: Trace, unit: Array, loading: Array
) -> None:
    """Give an infinite variance to whatever depends on a direction that the data leave open.

    ``loading`` (n, k) is scratch. The states are compared in their ``unit`` to tell rounding.
    """
    null, weights = back.estimate.null, out.readout[at(len(out.readout), t)]
    n = len(loading)
    for j in range(len(null)):
        if null[j, j] == 0.0:
            continue
        largest = 0.0
        for i in range(n):
            loading[i, j] = dot_rows(trace.loading[t], i, null, j)
            if unit[i] > 0.0:
                for column in range(len(null)):
                    term = trace.loading[t, i, column] * null[j, column]
                    largest = max(largest, abs(term) / np.sqrt(unit[i]))
        for i in range(n):
            if abs(loading[i, j]) <= _ROUNDING * largest * np.sqrt(unit[i]):
                loading[i, j] = 0.0
            else:
                out.variance[row, i] = np.inf
                if len(out.cov):
                    out.cov[row, i, i] = np.inf
        for combination in range(len(weights)):
            total, size = 0.0, 0.0
            for i in range(n):
                total += weights[combination, i] * loading[i, j]
                size += abs(weights[combination, i] * loading[i, j])
            if abs(total) > _ROUNDING * size:
                out.readout_variance[row, combination] = np.inf


@inner
def _lag_covariance(out: Array, system: System, t: int, V: Array, cross: Array) -> None:
    """Set ``out`` (n, n) to Cov(x[t+1], x[t] | y) = A V - [Q S] N Γ P, with ``cross`` for N Γ P."""
    A, Q, S = system.A[at(len(system.A), t)], system.Q[at(len(system.Q), t)], system.S
    n = len(V)
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += A[i, k] * V[k, j] - Q[i, k] * cross[k, j]
            for k in range(S.shape[2]):
                total -= S[at(len(S), t), i, k] * cross[n + k, j]
            out[i, j] = total


@kernel
def one_step_errors(terms: Array, residuals: Array, system: System, u: Array, y: Array) -> float:
    """Find each cell's log-density and standardised innovation, given all cells before it.

    This is the prediction error decomposition. The cells before y[t, i] are those of the earlier
    times, and y[t, :i].

    terms      (T, p)  filled with -½ (log 2πF + innovation² / F)
    residuals  (T, p)  filled with innovation / √F
    system             the model
    u          (T, m)  the inputs
    y          (T, p)  the record, with NaN in a gap

    Where a cell is missing or its prediction exact, the term is 0 and the residual NaN. Where its
    prediction is diffuse, the term is that of `absorb` and the residual NaN.

    Return the log-likelihood, to which the terms sum if the data resolve the diffuse start. Nothing
    is filled if it is -inf.
    """
    value, start, trace = run_filter(system, u, y, GAINS)
    if value == -np.inf:
        return value
    information = new_information(start.prior_precision)
    for t in range(len(y)):
        for i in range(y.shape[1]):
            weight, error, term = trace.precision[trace.slot[t], i], trace.innovation[t, i], 0.0
            if weight != 0.0 and t < trace.collapse[0]:
                loading = trace.innovation_loading[t, i]
                term, error, weight = absorb(information, loading, start.reach[i], error, weight)
            elif weight != 0.0:
                term = 0.5 * (np.log(weight) - LOG_TWO_PI - weight * error**2)
            terms[t, i] = term
            residuals[t, i] = error * np.sqrt(weight) if weight != 0.0 else np.nan
    return value
