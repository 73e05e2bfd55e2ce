"""The posterior mode of θ for one structure, and the curvature there.

The method is that of Levenberg and Marquardt on the residuals that remain once the linear terms are
projected out (Golub and Pereyra 1973), with their derivatives by forward differences.

The kernels share these arguments, and ``used`` is the number of `used_slots`:

    target                  one output's record, and the prior of θ
    structure   (entry,)    see `polynomials`
    theta       (slot,)     θ
"""

from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.algebra.dense import dot_rows, padded
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel, routine

from .charts import to_theta
from .likelihood import OutputRecord, log_likelihood_of, regress
from .polynomials import LOG_SIGMA, LOG_TAU, SCALE_SLOTS, used_slots

_DIFFERENCE = 1e-6
# No coordinate moves further in one step: tanh and exp are far from linear beyond it.
_LONGEST_STEP = 1.5
# The search stops when the quadratic model promises less than this gain in log density.
_ENOUGH = 0.03


class StructureTarget(NamedTuple):
    """A record, and the independent normal prior of each slot of θ."""

    record: OutputRecord
    mean: Array
    sd: Array


@inner
def _log_prior(target: StructureTarget, slots: Indices, theta: Array) -> float:
    """Return Σ log Normal(θ[slot]; mean[slot], sd[slot]) over these slots."""
    total = 0.0
    for slot in slots:
        standard = (theta[slot] - target.mean[slot]) / target.sd[slot]
        total -= 0.5 * standard**2 + np.log(target.sd[slot] * np.sqrt(2 * np.pi))
    return total


@kernel
def log_posterior(target: StructureTarget, structure: Indices, theta: Array) -> float:
    """Return log p(y, θ | structure), over the slots that the structure uses.

    It is the marginal likelihood of `regress` times the normal prior. A failure, or a NaN in a used
    slot, gives -inf.
    """
    log_prior = _log_prior(target, used_slots(structure), theta)
    if not log_prior > -np.inf:
        return -np.inf
    return log_likelihood_of(regress(target.record, structure, theta)) + log_prior


@kernel
def linearise(target: StructureTarget, structure: Indices, theta: Array) -> tuple[Array, Array]:
    """Return the gradient of -log p(y, θ) and a positive definite stand-in for its Hessian.

    They are (used,) and (used, used). With the residuals r of `regress` and their Jacobian J, the
    gradient is Jᵀ r plus those of the penalty and the prior. The stand-in is that of Gauss and
    Newton, Jᵀ J, with its diagonal raised for the log scales, plus the prior's precision.
    """
    slots = used_slots(structure)
    here, count = regress(target.record, structure, theta), len(slots)
    slopes = padded(count + 1, len(here.residuals))  # its last row is the residuals themselves
    gradient, hessian = np.zeros(count), np.zeros((count, count))
    for t in range(len(here.residuals)):
        slopes[count, t] = here.residuals[t]
    for i in range(count):
        moved, slot = theta.copy(), slots[i]
        moved[slot] += _DIFFERENCE
        there = regress(target.record, structure, moved)
        for t in range(len(here.residuals)):
            slopes[i, t] = (there.residuals[t] - here.residuals[t]) / _DIFFERENCE
        for j in range(i + 1):
            hessian[i, j] = hessian[j, i] = dot_rows(slopes, i, slopes, j)
        of_penalty = (there.penalty - here.penalty) / _DIFFERENCE
        gradient[i] = dot_rows(slopes, i, slopes, count) + of_penalty
        if slot in (LOG_SIGMA, LOG_TAU) or slot >= SCALE_SLOTS:
            # Residuals go as exp(-θ) in a log scale, which has twice Gauss and Newton's curvature.
            hessian[i, i] = max(2.0 * hessian[i, i], abs(gradient[i]))
        gradient[i] += (theta[slot] - target.mean[slot]) / target.sd[slot] ** 2
        hessian[i, i] += 1.0 / target.sd[slot] ** 2
    return gradient, hessian


@routine
def _damped_step(gradient: Array, hessian: Array, damping: float) -> Array:
    """Solve (hessian + damping I) step = -gradient by elimination."""
    count = len(gradient)
    matrix, step = hessian.copy(), np.zeros(count)
    for i in range(count):
        matrix[i, i] = matrix[i, i] * (1.0 + 1e-12) + damping
        step[i] = -gradient[i]
    for k in range(count):
        for i in range(k + 1, count):
            share = matrix[i, k] / matrix[k, k]
            step[i] -= share * step[k]
            for j in range(k, count):
                matrix[i, j] -= share * matrix[k, j]
    for k in range(count - 1, -1, -1):
        for j in range(k + 1, count):
            step[k] -= matrix[k, j] * step[j]
        step[k] /= matrix[k, k]
    return step


@kernel
def climb(
    target: StructureTarget, structure: Indices, start: Array, iterations: int, worthwhile: float
) -> tuple[Array, float, Array]:
    """Search for the posterior mode of θ by the method of Levenberg (1944) and Marquardt (1963).

        start       (slot,)     the θ to start from
        iterations              the most times to linearise
        worthwhile              it gives up once its pace could not lift the log density to this

    Return the best θ (slot,), log p(y, θ) there, and the Hessian (used, used) of the last
    `linearise`, which may be one step behind. That is zero if there was none, as when the start has
    no density.
    """
    slots, theta = used_slots(structure), start.copy()
    value, damping = log_posterior(target, structure, theta), 0.0
    hessian = np.zeros((len(slots), len(slots)))
    for iteration in range(iterations if value > -np.inf else 0):
        gradient, hessian = linearise(target, structure, theta)
        promise, gain = 0.0, 0.0
        newton = _damped_step(gradient, hessian, 0.0)
        for i in range(len(slots)):
            promise -= 0.5 * gradient[i] * newton[i]
        if not promise > _ENOUGH:
            break
        for _ in range(12):
            step, longest = _damped_step(gradient, hessian, damping), _LONGEST_STEP
            for move in step:
                longest = max(longest, abs(move))
            trial = theta.copy()
            for i in range(len(slots)):
                trial[slots[i]] += step[i] * _LONGEST_STEP / longest
            gain = log_posterior(target, structure, trial) - value
            if gain > 0.0:
                theta, value, damping = trial, value + gain, damping / 5.0
                break
            damping = max(6.0 * damping, 1.0)
        hopeless = iteration >= 3 and value + 3.0 * promise + 20.0 * gain < worthwhile
        if hopeless or not gain > 0.2 * _ENOUGH:
            break
    return theta, value, hessian


@routine
def _height_at(
    target: StructureTarget,
    structure: Indices,
    point: Array,
    in_coefficients: bool,
    axis: Array,
    by: float,
) -> float:
    """Return `log_posterior` at ``point + by * axis``, which may be in the coefficients."""
    moved = point.copy()
    for slot in range(len(point)):
        moved[slot] += by * axis[slot]
    return log_posterior(target, structure, to_theta(structure, moved, in_coefficients))


@kernel
def shortfall(
    target: StructureTarget, structure: Indices, point: Array, in_coefficients: bool, steps: Array
) -> Array:
    """Return how far the log posterior falls over each row of ``steps`` from a point.

        point           (slot,)         usually the mode
        in_coefficients                 whether the point and the steps are in the coordinates of
                                        `charts`; the density is that of θ either way
        steps           (step, slot)

    The result (step,) is inf for a step that ends where there is no density.
    """
    top = log_posterior(target, structure, to_theta(structure, point, in_coefficients))
    falls = np.zeros(len(steps))
    for k in range(len(steps)):
        falls[k] = top - _height_at(target, structure, point, in_coefficients, steps[k], 1.0)
    return falls


@kernel
def reaches(
    target: StructureTarget, structure: Indices, point: Array, in_coefficients: bool, axes: Array
) -> Array:
    """Return how far along each row of ``axes``, back and forth, the log posterior falls by 2.

    For a normal with these axes that is 2, so it measures the tails for a split normal (Geweke
    1989). The search is rough: at most six tries, until the fall is between 1.3 and 3.

        point, in_coefficients      as in `shortfall`
        axes    (axis, slot)

    The result (axis, 2) is in multiples of the axis: backwards, and then forwards.
    """
    top = log_posterior(target, structure, to_theta(structure, point, in_coefficients))
    found = np.zeros((len(axes), 2))
    for k in range(len(axes)):
        for side in range(2):
            reach, near, far = 2.0, 0.0, np.inf
            for _ in range(6):
                signed = (2 * side - 1) * reach
                fall = top - _height_at(target, structure, point, in_coefficients, axes[k], signed)
                near, far = (reach, far) if fall < 2.0 else (near, reach)
                reach *= np.sqrt(2.0 / min(max(fall, 0.5), 32.0))
                if not near < reach < far:
                    reach = 0.5 * (near + far)
                if 1.3 < fall < 3.0:
                    break
            found[k, side] = reach
    return found
