"""Fisher scoring of a Gaussian likelihood from its one-step errors, with nothing to compile."""

from collections.abc import Callable

import numpy as np

from bayes_ssm.kernels.arrays import Array

_ITERATIONS, _STEP, _GAIN = 60, 1e-6, 1e-3

type OneStep = Callable[[Array], tuple[Array, Array]]


def find_mode(
    one_step: OneStep, start: Array, mean: Array, sd: Array, advance: Callable[[], None]
) -> tuple[float, Array, Array]:
    """Return the log-density at a mode, the mode, and a root of the covariance there.

    The prior is normal, with this ``mean`` and ``sd``. ``one_step`` gives the log-density and the
    standardised error of each cell, and raises ValueError where there are none.
    """

    def evaluate(point: Array) -> tuple[float, Array]:
        try:
            terms, errors = one_step(point)
        except ValueError:
            return -np.inf, np.empty(0)
        scores = (point - mean) / sd
        cells = np.stack([errors, terms + errors**2 / 2])[:, ~np.isnan(errors)]
        return float(np.nansum(terms) - scores @ scores / 2), cells

    point, damping = start, 0.0
    value, cells = evaluate(start)
    information = np.diag(sd**-2)
    for _ in range(_ITERATIONS):
        advance()
        moved = [evaluate(point + step)[1] for step in np.diag(_STEP * sd)]
        if value == -np.inf or any(each.shape != cells.shape for each in moved):
            break
        errors, scales = (np.stack(moved, axis=-1) - cells[..., None]) / (_STEP * sd)
        score = scales.sum(axis=0) - cells[0] @ errors - (point - mean) / sd**2
        # The errors' slope holds half of the information in a change of scale.
        information = errors.T @ errors + scales.T @ scales + np.diag(sd**-2)
        while damping < 1e12:
            trial = point + np.linalg.solve(information + np.diag(damping / sd**2), score)
            trial_value, trial_cells = evaluate(trial)
            if trial_value > value:
                break
            damping = max(1.0, 4 * damping)
        else:
            break
        gain = trial_value - value
        point, value, cells = trial, trial_value, trial_cells
        damping /= 8
        if gain < _GAIN:
            break
    return value, point, np.linalg.inv(np.linalg.cholesky(information)).T
