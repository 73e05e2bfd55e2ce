"""Maximise a log-density from several starts, and judge truthfully where the search ended.

Every step and tolerance is measured in the log-density itself, so units do not matter.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

from bayes_ssm.core.estimation import Optimum
from bayes_ssm.core.parameters import Objective
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.runtime.results import CONVERGED

# Converged: a Newton step would gain less than this.
_GAIN = 1e-6
# Newton's method needs a Hessian, which is too dear beyond this many parameters.
_NEWTON_SIZE = 300
# On an unconstrained scale, this far out is as good as the end of the variable's range.
FAR = 12.0


def by_differences(function: Callable[[Array], float]) -> Objective:
    """Give a function a gradient by central differences."""

    def objective(vector: Array) -> tuple[float, Array]:
        moves = np.diag(1e-4 * np.maximum(1, 1e-3 * abs(vector)))
        with np.errstate(all="ignore"):
            value = function(vector)
            changes = [function(vector + move) - function(vector - move) for move in moves]
        if np.isfinite([value, *changes]).all():
            return value, changes / (2 * moves.diagonal())
        return -np.inf, np.zeros_like(vector)

    return objective


def natural_steps(objective: Objective, vector: Array, transformed: Mask) -> Array:
    """Return, for each entry, a step over which the log-density bends by about 1.

    A transformed entry has no units, and its step is at most 1. An entry with no effect gets 0.
    """
    value, gradient = objective(vector)
    steps = np.zeros(len(vector))
    for i, direction in enumerate(np.eye(len(vector))):
        step = 1.0 if transformed[i] or vector[i] == 0 else abs(vector[i])
        for _ in range(60):
            moved, slope = objective(vector + step * direction)
            bend = abs(slope[i] - gradient[i]) * step if moved > -np.inf else np.inf
            if 0.25 <= bend <= 4 or (transformed[i] and step >= 1 and bend < 1):
                break
            step *= np.clip(1 / np.sqrt(bend), 1e-2, 1e2) if bend else 1e2
            step = min(step, 1.0) if transformed[i] else step
        no_effect = not transformed[i] and gradient[i] == slope[i] == 0 and moved == value
        steps[i] = 0.0 if no_effect else step
    return steps


def _quasi_newton(objective: Objective, vector: Array, transformed: Mask) -> tuple[Array, float]:
    """Run BFGS, again with fresh scales as long as that helps."""
    value = objective(vector)[0]
    for _ in range(8):
        steps = natural_steps(objective, vector, transformed)

        def loss(
            z: Array, origin: Array = vector, steps: Array = steps, level: float = value
        ) -> tuple[float, Array]:
            moved, gradient = objective(origin + steps * z)
            if moved == -np.inf:  # a finite wall, from which the line search can back off
                return 1e3 * float(1 + z @ z), 2e3 * z
            return level - moved, -steps * gradient

        method = "BFGS" if len(vector) <= _NEWTON_SIZE else "L-BFGS-B"
        with np.errstate(all="ignore"):
            found = minimize(
                loss, np.zeros(len(vector)), jac=True, method=method, options={"maxiter": 500}
            )
        if not found.fun < 0:
            break
        vector, value = vector + steps * found.x, value - found.fun
        if -found.fun < 1e-2:
            break
    return vector, objective(vector)[0]


def _newton_step(objective: Objective, vector: Array, steps: Array) -> tuple[Array, float, float]:
    """Return a step uphill, the gain that it promises, and the largest upward curvature."""
    gradient = steps * objective(vector)[1]
    if len(vector) > _NEWTON_SIZE:
        return steps * gradient, float(gradient @ gradient) / 2, 0.0
    hessian = np.zeros((len(vector), len(vector)))
    for i, move in enumerate(np.diag(1e-3 * steps)):
        (up, above), (down, below) = objective(vector + move), objective(vector - move)
        if min(up, down) == -np.inf:
            return np.zeros(len(vector)), np.inf, 0.0
        hessian[i] = steps * (above - below) / 2e-3
    curvatures, axes = np.linalg.eigh(-(hessian + hessian.T) / 2)
    along = axes.T @ gradient
    step = along / np.maximum(abs(curvatures), 1e-11)
    return steps * (axes @ step), float(along @ step) / 2, -curvatures[0]


def _polish(objective: Objective, vector: Array, transformed: Mask) -> Array:
    steps, value = natural_steps(objective, vector, transformed), objective(vector)[0]
    for _ in range(20):
        step, gain, _ = _newton_step(objective, vector, steps)
        # Near the top the gain is below the rounding of the value, but the gradient still knows.
        slack = 1e-12 * (1 + abs(value))
        while (moved := objective(vector + step)[0]) < value - slack and (
            abs(step) > 1e-6 * steps
        ).any():
            step = step / 4
        if moved < value - slack:
            break
        vector, value = vector + step, moved
        if gain < 1e-12:
            break
    return vector


def limits(
    objective: Objective, vector: Array, transformed: Mask, cost: float = _GAIN, far: float = FAR
) -> Array:
    """Return -1 or 1 for each entry that could go on that way for ever at no cost, else 0."""
    floor = objective(vector)[0] - cost
    sides = np.zeros(len(vector))
    for i in np.flatnonzero(transformed):
        move = far * np.eye(1, len(vector), i)[0]
        down, up = (objective(vector + side * move)[0] >= floor for side in (-1, 1))
        sides[i] = -1 if down else 1 if up else 0
    return sides


def _leave_plateau(
    objective: Objective, vector: Array, start: Array, transformed: Mask
) -> Array | None:
    """Look inwards from a variance near zero, where the gradient vanishes, right or wrong."""
    best, floor = None, objective(vector)[0] + _GAIN
    for i in np.flatnonzero(limits(objective, vector, transformed)):
        for level in start[i] + np.arange(-2 * FAR, FAR):
            trial = vector.copy()
            trial[i] = level
            if (value := objective(trial)[0]) > floor:
                best, floor = trial, value
    return best


def judge(objective: Objective, vector: Array, transformed: Mask, names: Sequence[str]) -> Optimum:
    """Say whether ``vector`` is a maximum."""
    value, gradient = objective(vector)
    steps = natural_steps(objective, vector, transformed)
    _, gain, upward = _newton_step(objective, vector, steps)
    steepest = names[int(np.argmax(abs(gradient * steps)))]
    if gain == np.inf:
        status = f"stopped at the edge of the region with a density, still rising in {steepest}"
    elif gain > _GAIN * (1 + 1e-6 * abs(value)):
        status = f"did not converge: the objective is still rising, most of all in {steepest}"
    elif upward > 1e-3:
        status = "stopped at a saddle point"
    else:
        status = CONVERGED
    return Optimum(vector, value, status, limits(objective, vector, transformed) != 0)


def maximise(
    objective: Objective,
    start: Array,
    transformed: Mask,
    names: Sequence[str],
    starts: int,
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> Optimum:
    """Climb from ``start`` and from ``starts - 1`` points around it, and refine the best."""
    feasible = objective(start)[0] > -np.inf
    steps = natural_steps(objective, start, transformed) if feasible else np.ones(len(start))
    spread = np.where(transformed, 1.0, 3 * steps)
    climbs = []
    for attempt in range(starts):
        for shrink in 0.9 ** np.arange(50):
            vector = start + (attempt > 0) * shrink * spread * rng.standard_normal(len(start))
            if objective(vector)[0] > -np.inf:
                climbs.append(_quasi_newton(objective, vector, transformed))
                break
        advance()
    if not climbs:
        raise ValueError(
            "the model has no density at or near its initial point: set initval. Counts that are "
            "all zero, or all successes, have none from a diffuse start: give initial_cov"
        )
    vector = max(climbs, key=lambda climb: climb[1])[0]
    for _ in range(len(start)):
        if (better := _leave_plateau(objective, vector, start, transformed)) is None:
            break
        vector = _quasi_newton(objective, better, transformed)[0]
    return judge(objective, _polish(objective, vector, transformed), transformed, names)


def m_step(value: Callable[[Array], float], vector: Array, steps: Array) -> Array:
    """Maximise an expected log-density, starting from ``vector``."""
    level = value(vector)

    def loss(z: Array) -> float:
        change = level - value(vector + steps * z)
        return change if change < np.inf else 1e3 * float(1 + z @ z)

    if not np.isfinite(level):
        return vector
    options = {"gtol": 1e-6, "finite_diff_rel_step": 1e-4}
    with np.errstate(all="ignore"):
        found = minimize(
            lambda z: loss(z - 1),
            np.ones(len(vector)),
            jac="3-point",
            method="BFGS",
            options=options,
        )
    return vector + steps * (found.x - 1)
