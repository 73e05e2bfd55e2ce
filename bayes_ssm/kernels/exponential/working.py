"""The Gaussian working model that stands in for an exponential family around a signal η.

Its observations are ỹ = η + W⁻¹ s, with variance W⁻¹, where s is the score of the family and W an
information matrix. As a function of the signal, its log-density then has the slope s and the
curvature -W at η. So smoothing it is a step of Fisher scoring if W is the expected information
(Wagenpfeil 1995, equation 2.9), and of Newton's method if W is the observed.

The family is a compiled function, called through its address.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import call_address, inline, inner, routine
from bayes_ssm.kernels.gaussian.backward import new_backward
from bayes_ssm.kernels.gaussian.derivatives import Gradient, new_gradient
from bayes_ssm.kernels.gaussian.draws import smooth_means
from bayes_ssm.kernels.gaussian.forward import run_filter
from bayes_ssm.kernels.gaussian.gradient import add_gradient
from bayes_ssm.kernels.gaussian.scalar import (
    COLUMNS,
    GAIN,
    INNOVATION,
    LOOP_COV,
    MEAN,
    SEEN_COV,
    WEIGHT,
    scalar_backward,
    scalar_forward,
)
from bayes_ssm.kernels.gaussian.system import System, at, drift
from bayes_ssm.kernels.gaussian.trace import STATES

# What a family is asked for: a first signal from the data alone; the terms without the part of the
# log-density that is constant in η; or the terms in full.
GUESS, VARYING, FULL = 0, 1, 2

# Less information than this would overflow the filter, and counts for nothing either way.
_LEAST = 1e-150


class Observations(NamedTuple):
    """The data, what is known with them (trials, exposure), and the family."""

    y: Array  # (time, column)
    known: Array  # (time or 1, column)
    parameters: Array  # (column or 1, parameter), unconstrained
    address: int


class Terms(NamedTuple):
    """The family's log-density and its derivatives in η. The score is NaN in a gap."""

    log_density: Array  # (time, signal); a joint family uses the first column
    score: Array  # (time, signal)
    observed: Array  # (time, signal, signal): minus the Hessian
    expected: Array  # its expectation


@routine
def new_terms(steps: int, p: int) -> Terms:
    """Allocate terms, all zero, for this many times and ``p`` signals."""
    cells, blocks = (steps, p), (steps, p, p)
    return Terms(np.zeros(cells), np.zeros(cells), np.zeros(blocks), np.zeros(blocks))


@inner
def evaluate(terms: Terms, data: Observations, signal: Array, asked: int) -> float:
    """Fill ``terms`` at ``signal`` (T, p), and return Σ log p(y[t] | η[t]).

    ``asked`` is VARYING or FULL. If it is GUESS, fill ``signal`` instead, outside the gaps; what is
    returned then means nothing.
    """
    y, known, parameters, address = data
    sizes = (asked, *signal.shape, y.shape[1], len(known), *parameters.shape)
    call_address(address, (*sizes, y, known, parameters, signal, *terms[:]))
    total = 0.0
    for term in terms.log_density.flat:
        total += term
    return total


@routine
def working_model(
    system: System, signal: Array, score: Array, information: Array
) -> tuple[System, Array, float]:
    """Return the working system, whose R is W⁻¹; its observations ỹ; and Σ ½ log det(2π W⁻¹).

    ``signal`` and ``score`` are (T, p), and ``information`` is W. Where the score is NaN, so is ỹ,
    and the cell adds nothing to the sum.
    """
    steps, p = signal.shape
    R, y, normaliser = information.copy(), np.empty((steps, p)), 0.0
    product = 1.0  # of the latest pivots, to save logarithms
    for t in range(steps):
        for j in range(p):
            seen = not np.isnan(score[t, j])
            pivot = max(R[t, j, j], _LEAST) if seen else 1.0
            _sweep(R, t, j, pivot)
            if seen:
                product *= 2 * np.pi * R[t, j, j]
                if not 1e-100 < product < 1e100:
                    normaliser, product = normaliser + 0.5 * np.log(product), 1.0
        for i in range(p):
            y[t, i] = signal[t, i] + R[t, i, i] * score[t, i]
            for j in range(p):
                if j != i and R[t, i, j] != 0.0:
                    y[t, i] += R[t, i, j] * score[t, j]
    A, B, C, D, Q, S, _, c, d, mean, cov, diffuse, stationary = system
    working = System(A, B, C, D, Q, S, R, c, d, mean, cov, diffuse, stationary)
    return working, y, normaliser + 0.5 * np.log(product)


@inline
def _sweep(stack: Array, t: int, j: int, pivot: float) -> None:
    """Do step j of the Gauss-Jordan inversion of ``stack[t]`` (p, p), in place, with this pivot."""
    size = stack.shape[1]
    stack[t, j, j] = 1.0 / pivot
    if size == 1:
        return
    for k in range(size):
        if k != j:
            stack[t, j, k] /= pivot
    for i in range(size):
        factor = stack[t, i, j]
        if i != j and factor != 0.0:
            stack[t, i, j] = 0.0
            for k in range(size):
                stack[t, i, k] -= factor * stack[t, j, k]


@routine
def homogeneous(system: System) -> System:
    """Return the system with c, d and the first mean at zero. Give it no inputs: B and D remain."""
    A, B, C, D, Q, S, R, c, d, mean, cov, diffuse, stationary = system
    c, d, mean = np.zeros((1, c.shape[1])), np.zeros((1, d.shape[1])), np.zeros(len(mean))
    return System(A, B, C, D, Q, S, R, c, d, mean, cov, diffuse, stationary)


@inner
def _is_scalar(system: System) -> bool:
    """Say whether there is one state and one signal, with constant A and C."""
    return system.A.size == 1 and system.C.size == 1


@routine
def gaussian_gradient(system: System, u: Array, y: Array, wanted: int) -> tuple[float, Gradient]:
    """Return the Kalman log-likelihood of ``y`` (T, p), and the derivatives that are wanted.

    ``wanted`` is as in `kalman_log_density`. The scalar recursion is used where it applies.
    """
    out = new_gradient(system, u, y, wanted)
    if not _is_scalar(system):
        return add_gradient(out, system, u, y, wanted != 0), out
    steps = np.empty((len(y), COLUMNS))
    value, first = scalar_forward(steps, system, u, y)
    if wanted and value > -np.inf:
        scalar_backward(out, steps, first, system, u)
    return value, out


@routine
def smooth_signal(signal: Array, system: System, u: Array, y: Array) -> float:
    """Run the Kalman smoother of a working model on ``y`` (T, p), and return its log-likelihood.

    Fill ``signal`` (T, p) with E[η | y], at least where y is observed. That means nothing if the
    log-likelihood is -inf.
    """
    steps, n = len(y), len(system.mean)
    states = np.zeros((steps, n))
    if _is_scalar(system):
        record = np.empty((steps, COLUMNS))
        value, r = scalar_forward(record, system, u, y)[0], 0.0
        A, C = system.A[0, 0, 0], system.C[0, 0, 0]
        for t in range(steps - 1 if value > -np.inf else -1, -1, -1):
            error = record[t, INNOVATION]
            states[t, 0] = record[t, MEAN] + record[t, LOOP_COV] * r + record[t, SEEN_COV] * error
            r = (A - record[t, GAIN] * C) * r + C * record[t, WEIGHT] * error
    else:
        value, start, trace = run_filter(system, u, y, STATES)
        if value > -np.inf:
            smooth_means(states, new_backward(start, trace), trace, system, steps)
    for t in range(steps):
        for i in range(y.shape[1]):
            total = drift(system.D, system.d, u, t, i)
            for j in range(n):
                total += system.C[at(len(system.C), t), i, j] * states[t, j]
            signal[t, i] = total
    return value
