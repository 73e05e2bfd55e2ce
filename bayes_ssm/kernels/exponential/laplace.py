"""The approximate likelihood of Wagenpfeil (1995, section 3.1), and its gradient.

    log f = Σ log p(y | η̂) - penalty + ½ log det(2π V) + the prior's constant

η̂ is the posterior mode, and V the posterior covariance of the states in the working model there.
The last two terms are the Kalman log-likelihood of zeros under that model, less its normaliser.

They depend on the parameters through the mode too, with the slope a = -½ tr(V[t] ∂W[t]/∂η), where
V[t] (p, p) is the covariance of the signal at time t. The mode is the smoothed mean of a working
model, so aᵀη̂ is a derivative of that model's likelihood along its data; and since the likelihood is
quadratic there, a central difference gives it exactly.
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import inner, kernel, routine
from bayes_ssm.kernels.gaussian.derivatives import Gradient, new_gradient
from bayes_ssm.kernels.gaussian.system import System

from .mode import FOUND, SignalMode, check_data, find_mode, zeroed
from .working import (
    FULL,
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

_R, _PARAMETERS = 1 << 6, 1 << 12
_NOT_OF_THE_STATE = 1 << 5 | _R | _PARAMETERS

# A family gives two derivatives in η. Its third, and those in its own parameters, are central
# differences of its scalar terms with these steps, good to about nine digits.
_SIGNAL_STEP, _PARAMETER_STEP = 1e-5, 1e-4


@kernel
def laplace_log_density(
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
    wanted: int,
) -> tuple[Array, ...]:
    """Return the Laplace approximation log f to the log-likelihood, and its gradient.

    The states are integrated out as if their posterior were Gaussian around its mode, with the
    expected information for its curvature (Wagenpfeil 1995, equations 3.2 and 3.4).

    A to cov, diffuse, stationary  the states' model: the fields of `System`
    u           (T, m)                inputs
    parameters  (columns or 1, q)     the family's q parameters, unconstrained
    y           (T, columns)          the record, with NaN in a gap
    known       (T or 1, columns)     trials or exposure
    address                           of the family's compiled function
    wanted                            bit i asks for the derivative by argument i, for i ≤ 12

    Return the value (1,), and the derivatives by A to ``parameters``. Each has its argument's
    shape, or no rows if it is not wanted. Those by S and R are zero. Without a mode, the value is
    -inf and all are zero.
    """
    system = System(A, B, C, D, Q, S, R, c, d, mean, cov, diffuse, stationary)
    data = Observations(y, known, parameters, address)
    check_data(system, u, data)
    out, value = new_gradient(system, u, parameters, wanted), np.full(1, -np.inf)
    mode = find_mode(system, u, data)
    if mode.status == FOUND:
        working, observations, normaliser = working_model(
            system, mode.signal, mode.terms.score, mode.terms.expected
        )
        determinant, derivatives = gaussian_gradient(
            homogeneous(working), np.empty((1, 0)), zeroed(observations), _R if wanted else 0
        )
        total = mode.log_density - mode.penalty + determinant + normaliser
        if abs(total) < np.inf:
            value[0] = total
            if wanted:
                of_state = wanted & ~_NOT_OF_THE_STATE
                _add(out, 1.0, gaussian_gradient(working, u, observations, of_state)[1])
                V = _signal_covariance(working.R, derivatives.R)
                _add_through_mode(out, system, u, data, mode, V, of_state)
    return (value, *out[:])


@routine
def _signal_covariance(R: Array, derivative: Array) -> Array:
    """Return the signal's smoothed covariances V[t] = R - R N R, as (T, p, p).

    R is W⁻¹, and ``derivative`` is -N / 2: that of the log-likelihood of zeros by each R[t].
    """
    V, p = R.copy(), R.shape[1]
    row = np.empty(p)
    for t in range(len(R)):
        for i in range(p):
            for j in range(p):
                row[j] = 0.0
                for k in range(p):
                    row[j] += 2 * R[t, i, k] * derivative[t, k, j]
            for j in range(p):
                for k in range(p):
                    V[t, i, j] += row[k] * R[t, k, j]
    return V


@routine
def _add_through_mode(
    out: Gradient,
    system: System,
    u: Array,
    data: Observations,
    mode: SignalMode,
    V: Array,
    wanted: int,
) -> None:
    """Add to ``out`` the part of the gradient that comes from the mode's moving: aᵀ ∂η̂.

    The slope a (T, p) comes from differences of the weights. The working model's gradient is then
    taken with the scores s + a and s - a, and half the difference is added. The derivative by the
    family's parameters, if wanted, is added whole to ``out.y``.
    """
    steps, p = mode.signal.shape
    terms, slope = new_terms(steps, p), zeroed(mode.terms.score)
    joint = data.y.shape[1] != p  # else each weight depends on its own signal alone
    for column in range(p if joint else 1):
        for side in (-1.0, 1.0):
            moved = mode.signal.copy()
            for t in range(steps):
                for i in range(column, column + 1 if joint else p):
                    moved[t, i] += side * _SIGNAL_STEP
            evaluate(terms, data, moved, VARYING)
            for t in range(steps):
                for i in range(p):
                    change = side * _volume(terms, V, t, i) / (2 * _SIGNAL_STEP)
                    slope[t, column if joint else i] += change
    for side in (-1.0, 1.0):
        pushed = mode.terms.score.copy()
        _add_array(pushed, side, slope)
        working, y, _ = working_model(system, mode.signal, pushed, mode.terms.observed)
        _add(out, side / 2, gaussian_gradient(working, u, y, wanted)[1])
    if out.y.size:
        working, y, _ = working_model(system, np.zeros((steps, p)), slope, mode.terms.observed)
        response = np.empty((steps, p))
        smooth_signal(response, homogeneous(working), np.empty((1, 0)), y)
        _add_parameters(out.y, data, mode.signal, V, response, terms)


@routine
def _add_parameters(
    out: Array, data: Observations, signal: Array, V: Array, response: Array, terms: Terms
) -> None:
    """Add to ``out`` the derivatives by the family's parameters, from central differences.

    A parameter acts on the density, on the weights, and by the score on the mode. ``response``
    (T, p) is the derivative of aᵀη̂ by the score, and ``terms`` is scratch.
    """
    for k in range(out.shape[1]):
        for side in (-1.0, 1.0):
            moved = data.parameters.copy()
            for row in range(len(moved)):
                moved[row, k] += side * _PARAMETER_STEP
            evaluate(terms, Observations(data.y, data.known, moved, data.address), signal, FULL)
            for t in range(len(signal)):
                for i in range(signal.shape[1]):
                    if not np.isnan(terms.score[t, i]):
                        total = terms.log_density[t, i] + _volume(terms, V, t, i)
                        total += response[t, i] * terms.score[t, i]
                        out[i if len(out) > 1 else 0, k] += side * total / (2 * _PARAMETER_STEP)


@inner
def _volume(terms: Terms, V: Array, t: int, i: int) -> float:
    """Return row i's share of -½ tr(V[t] W[t]), whose changes with W are those of ½ log det V."""
    total = 0.0
    for j in range(V.shape[1]):
        total -= 0.5 * V[t, i, j] * terms.expected[t, i, j]
    return total


@routine
def _add_array(out: Array, scale: float, other: Array) -> None:
    """Add ``scale * other`` to ``out``, which has its shape, unless ``other`` is empty."""
    into, values = out.reshape(-1), other.reshape(-1)
    for i in range(len(values)):
        into[i] += scale * values[i]


@routine
def _add(out: Gradient, scale: float, other: Gradient) -> None:
    """Add ``scale`` times the derivatives in ``other`` to ``out``, but for those by S, R and y."""
    for i, block in enumerate((out.A, out.B, out.C, out.D, out.Q)):
        _add_array(block, scale, (other.A, other.B, other.C, other.D, other.Q)[i])
    for i, matrix in enumerate((out.c, out.d, out.cov, out.u)):
        _add_array(matrix, scale, (other.c, other.d, other.cov, other.u)[i])
    _add_array(out.mean, scale, other.mean)
