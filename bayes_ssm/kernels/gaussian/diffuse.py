"""What the data say about the diffuse part δ of the first state (de Jong 1991).

The filter runs given δ, so each innovation is one row of a regression on δ. The rows are absorbed
by rotations without square roots (Gentleman 1973), which needs no large number for a flat prior
and keeps the digits that the normal equations would lose.

The diffuse log-likelihood is the limit of log p(y) + (q / 2) log 2πκ as κ → ∞, where the flat
entries of δ have the prior N(0, κI), and the data resolve q directions among them.
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.dense import add_row, clear, dot_rows, padded
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, routine

LOG_TWO_PI = float(np.log(2 * np.pi))

# A loading this small, against the terms that made it, is rounding and resolves nothing.
_ROUNDING = 1e-11


class Information(NamedTuple):
    """Independent facts ``(I + upper) δ = target``, each with a precision; zero means flat.

    ``upper`` (k, k) is strictly upper triangular, and ``target`` and ``precision`` are (k,).
    """

    upper: Array
    target: Array
    precision: Array
    row: Array  # scratch: the row being absorbed, and the size of the terms in it


class Estimate(NamedTuple):
    """δ = mean + spreadᵀ ε + nullᵀ (anything), with ε standard normal and the shortest mean.

    mean    (1, k)
    spread  (k, k)  Cov δ = spreadᵀ spread, in the directions that the data resolve
    null    (k, k)  its non-zero rows are orthogonal, and span the directions left open
    """

    mean: Array
    spread: Array
    null: Array


@routine
def new_information(prior_precision: Array) -> Information:
    """Start from the prior on δ: a mean of zero and these precisions (k,)."""
    k = len(prior_precision)
    information = Information(padded(k, k), padded(1, k)[0], padded(1, k)[0, :k], padded(2, k))
    reset(information, prior_precision)
    return information


@inner
def reset(information: Information, prior_precision: Array) -> None:
    """Forget the data, and go back to the prior."""
    clear(information.upper)
    for j in range(len(prior_precision)):
        information.target[j] = 0.0
        information.precision[j] = prior_precision[j]


@routine
def new_estimate(k: int) -> Estimate:
    """Allocate an estimate of a δ with ``k`` entries."""
    return Estimate(padded(1, k), padded(k, k), padded(k, k))


@inner
def absorb(
    information: Information, loading: Array, reach: Array, innovation: float, weight: float
) -> tuple[float, float, float]:
    """Add the fact ``loading @ δ = innovation``, whose error has the precision ``weight``.

    ``loading`` is (k,). So is ``reach``, its typical size, against which rounding is judged.

    Return the log-density term, and the innovation and its precision with δ integrated out. If the
    fact resolves a flat direction, on which its loading is x, the prediction was diffuse: the term
    is then -log |x|, and the precision zero.
    """
    upper, target, precision, row = information
    k = len(precision)
    for j in range(k):
        row[0, j], row[1, j] = loading[j], abs(loading[j]) + reach[j]
    for j in range(k):
        x = row[0, j]
        flat = precision[j] == 0.0
        if x == 0.0 or (flat and abs(x) <= _ROUNDING * row[1, j]):
            continue
        updated = precision[j] + weight * x * x
        keep, take = precision[j] / updated, weight * x / updated
        precision[j] = updated
        for i in range(j + 1, k):
            old, entry = upper[j, i], row[0, i]
            upper[j, i] = keep * old + take * entry
            row[0, i] = entry - x * old
            row[1, i] += abs(x * old)
        target[j], innovation = keep * target[j] + take * innovation, innovation - x * target[j]
        if flat:
            return -np.log(abs(x)), innovation, 0.0
        weight *= keep
    return 0.5 * (np.log(weight) - LOG_TWO_PI - weight * innovation**2), innovation, weight


@inner
def is_resolved(information: Information) -> bool:
    """Say whether the posterior of δ is proper."""
    resolved = True
    for precision in information.precision:
        resolved &= precision > 0.0
    return resolved


@inner
def solve(estimate: Estimate, information: Information) -> float:
    """Overwrite ``estimate`` with the posterior of δ, by back substitution.

    Return the term that, when some directions are unresolved, makes the log-likelihood the limit
    under δ ~ N(0, κI), as in Durbin and Koopman (2012). It is zero when all are resolved.
    """
    upper, target, precision, _ = information
    mean, spread, null = estimate
    k = len(precision)
    clear(mean)
    clear(spread)
    clear(null)
    for j in range(k - 1, -1, -1):
        mean[0, j] = target[j] - dot_rows(upper, j, mean, 0)
        column = spread if precision[j] > 0.0 else null
        column[j, j] = 1.0 / np.sqrt(precision[j]) if precision[j] > 0.0 else 1.0
        for i in range(j - 1, -1, -1):
            column[j, i] = -dot_rows(upper, i, column, j)
    correction = 0.0
    for j in range(k):
        if precision[j] == 0.0:
            squared = dot_rows(null, j, null, j)
            correction -= 0.5 * np.log(squared)
            add_row(mean, 0, -dot_rows(mean, 0, null, j) / squared, null, j)
            for i in range(k):
                add_row(spread, i, -dot_rows(spread, i, null, j) / squared, null, j)
                if i > j:
                    add_row(null, i, -dot_rows(null, i, null, j) / squared, null, j)
    return correction
