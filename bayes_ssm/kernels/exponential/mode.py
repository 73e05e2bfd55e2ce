"""The posterior mode of the signal: the iteratively weighted Kalman filter and smoother.

Each step smooths a working model. Its weights are the observed information, which makes it Newton's
method: the same mode as Fisher scoring in Wagenpfeil (1995, section 2), in fewer steps for a
non-natural link. The symbols are those of this package's docstring.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import inner, kernel, routine
from bayes_ssm.kernels.gaussian.system import System, check_lengths

from .working import (
    FULL,
    GUESS,
    VARYING,
    Observations,
    Terms,
    evaluate,
    gaussian_gradient,
    homogeneous,
    new_terms,
    smooth_signal,
    working_model,
)

FOUND, NO_MODE, NO_DENSITY = 0, 1, 2

_ITERATIONS, _HALVINGS = 100, 60
# A step that changes no weight by more than this leaves an error of about its square. Where there
# is no mode the gain dies away but the weights keep falling, so the gain alone is no test.
_SETTLED = 1e-6
_SMALL_GAIN = 1e-7
# The penalty is a running sum. Terms this much larger than the result leave it too few digits.
_CANCELLING = 1e10


class SignalMode(NamedTuple):
    """Where the search for the mode ended.

    signal       (T, p)  η̂
    terms                the family's terms there, in full
    log_density          Σ log p(y[t] | η̂[t])
    penalty              minus the log prior of the states there, without its constant
    status               FOUND; NO_MODE if the steps did not settle; NO_DENSITY if a density was
                         not finite, or the penalty lost its digits
    iterations           how many working models were smoothed
    """

    signal: Array
    terms: Terms
    log_density: float
    penalty: float
    status: int
    iterations: int


@routine
def find_mode(system: System, u: Array, data: Observations) -> SignalMode:
    """Maximise the penalised log-likelihood, halving any step that would lower it.

    That is Σ log p(y[t] | η[t]) - penalty (Wagenpfeil 1995, equation 2.6). Each iterate is
    η = prior mean + K r, for the prior covariance K of the whole signal and some r (T, p), so its
    penalty ½ rᵀ K r is known along a step without inverting anything.
    """
    steps, p = len(data.y), system.C.shape[1]
    terms, next_terms = new_terms(steps, p), new_terms(steps, p)
    signal, trial, target = np.zeros((steps, p)), np.zeros((steps, p)), np.zeros((steps, p))
    r, next_r = np.zeros((steps, p)), np.zeros((steps, p))
    evaluate(terms, data, signal, GUESS)
    log_density, penalty, status, iteration = (
        evaluate(terms, data, signal, VARYING),
        0.0,
        NO_MODE,
        0,
    )
    largest = 0.0
    while status == NO_MODE and iteration < _ITERATIONS:
        iteration += 1
        working, y, _ = working_model(system, signal, terms.score, terms.observed)
        value = smooth_signal(target, working, u, y)
        if value == -np.inf:
            status = NO_DENSITY if iteration == 1 else NO_MODE
            break
        gain, slope, bend = _newton_step(next_r, r, target, signal, terms)
        if iteration == 1:  # the guess has no penalty to compare with, so take the whole step
            slope, bend = _first_penalty(working, y, value, next_r, target), 0.0
        share = 1.0
        for _ in range(_HALVINGS):
            _blend(trial, signal, target, share)
            reached = evaluate(next_terms, data, trial, VARYING)
            cost = share * (slope + 0.5 * share * bend)
            slack = _SMALL_GAIN + 1e-14 * abs(log_density)
            if iteration == 1 or reached - cost >= log_density - slack:
                break
            share /= 2
        if not abs(reached) < np.inf:
            status = NO_DENSITY
        elif iteration > 1 and share == 1 and gain <= _SMALL_GAIN * steps:
            settled = _is_settled(next_terms, terms) and _is_still(trial, signal, terms)
            status = FOUND if settled else NO_MODE
        largest = max(largest, abs(cost), abs(value) if iteration == 1 else 0.0)
        _blend(r, r, next_r, share)
        signal, trial, terms, next_terms = trial, signal, next_terms, terms
        log_density, penalty = reached, penalty + cost
    if status == FOUND and not largest <= _CANCELLING * (1 + abs(log_density) + penalty):
        status = NO_DENSITY
    return SignalMode(
        signal, terms, evaluate(terms, data, signal, FULL), penalty, status, iteration
    )


@inner
def _newton_step(
    next_r: Array, r: Array, target: Array, signal: Array, terms: Terms
) -> tuple[float, float, float]:
    """Fill in ``next_r`` = s - W Δ, which is r at the target, for the step Δ = target - signal.

    Return Δᵀ W Δ, and the penalty's slope rᵀ Δ and curvature (next_r - r)ᵀ Δ along the step. All
    four arrays are (T, p).
    """
    gain, slope, bend = 0.0, 0.0, 0.0
    for t in range(len(signal)):
        for i in range(signal.shape[1]):
            if not np.isnan(terms.score[t, i]):
                pull = 0.0
                for j in range(signal.shape[1]):
                    pull += terms.observed[t, i, j] * (target[t, j] - signal[t, j])
                next_r[t, i], step = terms.score[t, i] - pull, target[t, i] - signal[t, i]
                gain += pull * step
                slope += r[t, i] * step
                bend += (next_r[t, i] - r[t, i]) * step
    return gain, slope, bend


@routine
def _first_penalty(working: System, y: Array, value: float, r: Array, signal: Array) -> float:
    """Return the penalty at ``signal``, the smoothed mean of a working model with the data ``y``.

    The working log-likelihood ``value`` falls short of that of zeros by its quadratic part, which
    is the penalty plus ½ rᵀ(ỹ - η).
    """
    penalty = gaussian_gradient(homogeneous(working), np.empty((1, 0)), zeroed(y), 0)[0] - value
    for t in range(len(y)):
        for i in range(y.shape[1]):
            if not np.isnan(y[t, i]):
                penalty -= 0.5 * r[t, i] * (y[t, i] - signal[t, i])
    return penalty


@routine
def zeroed(y: Array) -> Array:
    """Return zeros with the gaps of ``y``."""
    out = np.empty(y.shape)
    for t in range(len(y)):
        for i in range(y.shape[1]):
            out[t, i] = np.nan if np.isnan(y[t, i]) else 0.0
    return out


@inner
def _blend(out: Array, start: Array, end: Array, share: float) -> None:
    """Set ``out`` (T, p) to the point that is this ``share`` of the way from start to end."""
    for t in range(len(out)):
        for i in range(out.shape[1]):
            out[t, i] = (1 - share) * start[t, i] + share * end[t, i]


@inner
def _is_settled(new: Terms, old: Terms) -> bool:
    """Say whether each diagonal entry of the observed information has all but stopped changing."""
    for t in range(len(new.score)):
        for i in range(new.score.shape[1]):
            before, after = old.observed[t, i, i], new.observed[t, i, i]
            if abs(after - before) > _SETTLED * before + 1e-200:
                return False
    return True


@inner
def _is_still(new: Array, old: Array, terms: Terms) -> bool:
    """Say whether the step from the signal ``old`` to ``new`` is small against the signal's size.

    This is needed too, since categories can drift off together while each one's own weight stays
    the same.
    """
    step, size = 0.0, 0.0
    for t in range(len(new)):
        for i in range(new.shape[1]):
            if not np.isnan(terms.score[t, i]):
                step = max(step, abs(new[t, i] - old[t, i]))
                size = max(size, abs(new[t, i]), min(1.0, 1 / np.sqrt(terms.observed[t, i, i])))
    return step <= 100 * _SETTLED * size


@kernel
def posterior_mode(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    Q: Array,
    S: Array,
    R: Array,
    c: Array,
    d: Array,
    mean: Array,
    cov: Array,
    u: Array,
    parameters: Array,
    y: Array,
    known: Array,
    diffuse: Mask,
    stationary: Mask,
    address: int,
) -> tuple[Array, Array, Array, Array]:
    """Find the posterior mode η̂ of the signal, and the Gaussian working model there.

    A to cov, diffuse, stationary  the states' model: the fields of `System`
    u           (T, m)                inputs
    parameters  (columns or 1, q)     the family's q parameters, unconstrained
    y           (T, columns)          the record, with NaN in a gap
    known       (T or 1, columns)     trials or exposure
    address                           of the family's compiled function

    Return η̂ (T, p); the working observations ỹ (T, p), NaN in a gap; their variances (T, p, p),
    which invert the expected information; and (status, iterations) as floats: see `SignalMode`.
    Unless the status is FOUND, the first three are at the first guess.
    """
    system = System(A, B, C, D, Q, S, R, c, d, mean, cov, diffuse, stationary)
    data = Observations(y, known, parameters, address)
    check_data(system, u, data)
    signal, terms, _, _, status, iterations = find_mode(system, u, data)
    if status != FOUND:
        evaluate(terms, data, signal, GUESS)
        evaluate(terms, data, signal, VARYING)
    working, observations, _ = working_model(system, signal, terms.score, terms.expected)
    report = np.empty(2)
    report[0], report[1] = status, iterations
    return signal, observations, working.R, report


@inner
def check_data(system: System, u: Array, data: Observations) -> None:
    """Refuse arrays that were resized after the model was built."""
    check_lengths(system, u, len(data.y))
    if len(data.known) != 1 and len(data.known) != len(data.y):
        raise ValueError("the trials or the exposure do not have the length of the series")
