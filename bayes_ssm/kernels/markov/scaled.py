"""Filter, smooth and differentiate a hidden Markov model, by the scaled recursions of Rabiner 1989.

The symbols are those of this package's docstring. Each kernel returns log p(y) first. If that is
-inf, the other results mean nothing.

Scaling lets a state's probability underflow. That is harmless if the next step refills it, so a
chain with a move that is impossible, or nearly so, runs in logarithms instead.
"""

import math

import numpy as np

from bayes_ssm.kernels.algebra.exponential import exp_of_negative
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel

from .chain import first_probabilities, pick, stationary_pullback
from .emissions import TINY, add_score, log_emissions
from .logarithmic import log_backward, log_forward, logarithms

# With no probability below this, underflow costs under 1e-100 of any predicted probability.
_REFILL = 1e-100


@inner
def _can_scale(transition: Array, first: Array) -> bool:
    """Say whether every first state and every move is likely enough for the scaled recursions."""
    least = 1.0
    for i in range(len(first)):
        least = min(least, first[i])
        for j in range(len(first)):
            least = min(least, transition[i, j])
    return least >= _REFILL


@inner
def _forward(transition: Array, first: Array, density: Array, terms: Array, out: Array) -> float:
    """Run the scaled forward recursion, and return log p(y).

    Fill ``out`` (T, n) with P(s[t] = j | y up to t), and turn ``density`` into the ratio
    p(y[t] | s[t] = j) / p(y[t] | earlier y). Fill ``terms`` (T,) too unless it is empty, in which
    case one logarithm serves many steps.
    """
    n, total, product = len(first), 0.0, 1.0
    for t in range(len(density)):
        top = -np.inf
        for j in range(n):
            top = max(top, density[t, j])
        for j in range(n):
            density[t, j] -= top
        total += top
        if len(terms):
            terms[t] = top
    cells = density.reshape(density.size)  # one long loop, which LLVM vectorises
    for i in range(len(cells)):
        cells[i] = exp_of_negative(cells[i])
    for t in range(len(density)):
        scale = 0.0
        for j in range(n):
            predicted = 0.0 if t else first[j]
            for i in range(n if t else 0):
                predicted += out[t - 1, i] * transition[i, j]
            out[t, j] = predicted * density[t, j]
            scale += out[t, j]
        if len(terms):
            terms[t] += math.log(scale)
        product *= scale
        if product < _REFILL:
            total, product = total + math.log(product), 1.0
        scale = 1 / scale
        for j in range(n):
            out[t, j] *= scale
            density[t, j] *= scale
    total += math.log(product)
    return total if total > -np.inf else -np.inf


@kernel
def filter_chain(transition: Array, first: Array, density: Array) -> tuple[float, Array, Array]:
    """Filter the states by the forward algorithm.

        filtered[t, j] ∝ p(y[t] | s[t] = j) Σ filtered[t-1, i] transition[i, j] over i

    transition  (n, n)  the chain
    first       (n,)    the distribution of the first state
    density     (T, n)  log p(y[t] | s[t] = j); may be overwritten

    Return log p(y); each log p(y[t] | earlier y), as (T,); and P(s[t] = j | y up to t), as (T, n).
    """
    terms, out = np.zeros(len(density)), np.empty(density.shape)
    if _can_scale(transition, first):
        return _forward(transition, first, density, terms, out), terms, out
    total = log_forward(transition, first, density, terms, out)
    for t in range(len(out) if total > -np.inf else 0):
        for j in range(len(first)):
            out[t, j] = math.exp(out[t, j] + (density[t, j] - terms[t]))
    return total, terms, out


@inner
def _backward(transition: Array, ratio: Array, out: Array, moves: Array, later: Array) -> None:
    """Turn the filtered probabilities ``out`` (T, n) into smoothed ones, and count the moves.

    ``ratio`` (T, n) is what `_forward` made of the densities, and is overwritten. The expected
    moves are added to ``moves`` (n, n). ``later`` (n,) comes in as ones, and carries the scaled
    backward variable p(later y | s[t] = j) / p(later y | y up to t).
    """
    n = len(transition)
    for t in range(len(out) - 1, 0, -1):
        for j in range(n):
            ratio[t, j] *= later[j]
        for i in range(n):
            total, filtered = 0.0, out[t - 1, i]
            for j in range(n):
                share = transition[i, j] * ratio[t, j]
                moves[i, j] += filtered * share
                total += share
            later[i], out[t - 1, i] = total, min(filtered * total, 1.0)


@kernel
def smooth_chain(transition: Array, first: Array, density: Array) -> tuple[float, Array, Array]:
    """Smooth the states by the forward-backward algorithm, which is the E step of Baum-Welch.

    transition  (n, n)  the chain
    first       (n,)    the distribution of the first state
    density     (T, n)  log p(y[t] | s[t] = j); may be overwritten

    Return log p(y); the expected number of moves from i to j given y, as (n, n); and
    P(s[t] = j | y), as (T, n).
    """
    steps, n = density.shape
    terms, moves, out = np.empty(steps), np.zeros((n, n)), np.empty((steps, n))
    if _can_scale(transition, first):
        total = _forward(transition, first, density, np.empty(0), out)
        _backward(transition, density, out, moves, np.ones(n))
        return total, moves, out
    total = log_forward(transition, first, density, terms, out)
    if total == -np.inf:
        return total, moves, out
    later, logs = log_backward(transition, density, terms), logarithms(transition)
    for t in range(steps):
        for i in range(n):
            filtered = out[t, i] + (density[t, i] - terms[t])
            for j in range(n if t + 1 < steps else 0):
                ahead = density[t + 1, j] - terms[t + 1] + later[t + 1, j]
                moves[i, j] += math.exp(filtered + logs[i, j] + ahead)
            out[t, i] = min(math.exp(filtered + later[t, i]), 1.0)
    return total, moves, out


@kernel
def draw_path(
    transition: Array, first: Array, density: Array, uniforms: Array
) -> tuple[float, Indices]:
    """Draw a path of the states given y, by forward filtering and backward sampling (Chib 1996).

    The last state is drawn from its filtered distribution, and each earlier one with probabilities
    proportional to filtered[t, i] transition[i, s[t+1]].

    transition  (n, n)  the chain
    first       (n,)    the distribution of the first state
    density     (T, n)  log p(y[t] | s[t] = j); may be overwritten
    uniforms    (T,)    a uniform number in [0, 1) for each time

    Return log p(y) and the path (T,).
    """
    steps, n = density.shape
    terms, out, weights = np.empty(steps), np.empty((steps, n)), np.empty(n)
    path, scaled = np.zeros(steps, np.int64), _can_scale(transition, first)
    if scaled:
        total = _forward(transition, first, density, np.empty(0), out)
    else:
        total = log_forward(transition, first, density, terms, out)
    for t in range(steps - 1 if total > -np.inf else -1, -1, -1):
        top = -np.inf
        for i in range(n):
            move = transition[i, path[t + 1]] if t + 1 < steps else 1.0
            weights[i] = out[t, i] * move if scaled else out[t, i] + density[t, i] + np.log(move)
            top = max(top, weights[i])
        for i in range(0 if scaled else n):
            weights[i] = math.exp(weights[i] - top)
        path[t] = pick(weights, uniforms[t])
    return total, path


@kernel
def log_density(
    transition: Array, initial: Array, theta: Array, y: Array, kind: int, wanted: int
) -> tuple[Array, Array, Array, Array]:
    """Return the log-likelihood of a hidden Markov model, and its gradient.

    By Fisher's identity each derivative is the posterior mean of that of log p(path, y), which
    `smooth_chain` gives. It holds along changes that keep sums at 1 and zeros at 0.

    transition  (n, n)     the chain
    initial     (n or 0,)  the distribution of the first state, or empty for the stationary one
    theta       (rows, n)  each state's parameters: see `emissions`
    y           (T,)       the record, with NaN in a gap
    kind                   GAUSSIAN, POISSON or CATEGORICAL
    wanted                 any bit asks for the first two derivatives, and bit 2 for the third too

    Return the value (1,), and its derivatives by ``transition``, ``initial`` and ``theta``, in
    their shapes. They are zero if they are not wanted, or if the value is -inf.
    """
    n, total = len(transition), np.zeros(1)
    by_transition, by_first, by_theta = np.zeros((n, n)), np.zeros(n), np.zeros(theta.shape)
    first, valid = first_probabilities(transition, initial)
    if not valid:
        total[0] = -np.inf
    elif len(y) and not wanted:
        total[0] = filter_chain(transition, first, log_emissions(theta, y, kind))[0]
    elif len(y):
        total[0], moves, smoothed = smooth_chain(transition, first, log_emissions(theta, y, kind))
        if total[0] > -np.inf:
            for i in range(n):
                by_first[i] = smoothed[0, i] / max(first[i], TINY)
            if len(initial) == 0:
                by_transition = stationary_pullback(transition, by_first)
            for i in range(n):
                for j in range(n):
                    by_transition[i, j] += moves[i, j] / max(transition[i, j], TINY)
            if wanted & 4:
                add_score(theta, y, kind, smoothed, by_theta)
    return total, by_transition, by_first if len(initial) else np.zeros(0), by_theta
