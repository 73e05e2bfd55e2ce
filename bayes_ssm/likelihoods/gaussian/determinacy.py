"""Find the parts of a model that its record cannot determine.

The diffuse states are the coefficients of a regression, whose row at time t is C[t] A[t-1] ⋯ A[0].
The leverage of a row r is r (DᵀD)⁻¹ rᵀ, where D holds the rows of the observed times: the variance
that the unknown start leaves there, in units of the noise's. It is at most 1 within the record, and
vast after it if, say, a yearly season was seen for half a year and cannot be told from the trend.
"""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from bayes_ssm.core.draws import stack_draws
from bayes_ssm.core.graph import observed_values, value_of
from bayes_ssm.intake.matrices import is_random
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.gaussian.system import System

# Above this leverage, the start alone makes a forecast three times as uncertain as the noise does.
# A line through just three points stays below it.
_MOST_LEVERAGE = 9.0
# Directions of the start that show less than this, against the best seen, do not show at all.
_UNSEEN = 1e-12


def undetermined_parts(
    model: pm.Model, record: Variable, system: System, posterior: xr.Dataset
) -> str:
    """Return a sentence that names such parts, or nothing."""
    diffuse = value_of(system.diffuse).astype(bool)
    if diffuse.sum() < 2 or not (posterior.sizes["chain"] and posterior.sizes["draw"]):
        return ""
    if is_random(system.A, system.C):
        first = posterior.isel(chain=[0], draw=[0])
        try:
            A, C = (x[0, 0] for x in stack_draws(model, first, [system.A, system.C]))
        except ValueError:  # the sampler was told to keep only some variables
            return ""
    else:
        A, C = value_of(system.A), value_of(system.C)
    seen = ~np.isnan(observed_values(model, record))
    names, masks = record.owner.op.labels.component_masks()
    found = [
        name
        for name, is_loose in zip(names, loose_parts(A, C, diffuse, seen, masks), strict=True)
        if is_loose
    ]
    if not found:
        return ""
    return (
        f"the {seen.any(axis=1).sum()} observed times cannot determine {' and '.join(found)}, so "
        "the components and the forecasts may be far off. A season needs a record that covers all "
        "of its period, and a regressor must differ from the other parts. Use a longer record, "
        "fewer parts or harmonics, or a proper start (initial_mean and initial_cov)"
    )


def loose_parts(A: Array, C: Array, diffuse: Mask, seen: Mask, parts: Mask) -> Mask:
    """Flag each of the ``parts`` (part, state) that is to blame for a forecast's high leverage.

    The forecast runs for half as long as the record, with any regressors at their last values.
    """
    past, flags = len(seen), np.zeros(len(parts), dtype=bool)
    with np.errstate(over="ignore", invalid="ignore"):
        rows = _rows(A, C, diffuse, past + past // 2 + 1)
        sizes = np.linalg.norm(rows, axis=(0, 1))
    if not np.isfinite(sizes).all() or not rows[:past][seen].any():
        return flags
    rows /= np.where(sizes > 0, sizes, 1.0)
    _, strengths, axes = np.linalg.svd(np.linalg.qr(rows[:past][seen], mode="r"))
    strengths = np.pad(strengths, (0, len(axes) - len(strengths)))
    whitening = axes.T / np.maximum(strengths, _UNSEEN * strengths[0])

    def leverage(rows: Array) -> float:
        return float(((rows @ whitening) ** 2).sum(axis=-1).max())

    if leverage(rows[past:]) <= _MOST_LEVERAGE:
        return flags
    shares = np.array([leverage(rows * part[diffuse]) for part in parts])
    return shares >= min(1.0, shares.max())


def _rows(A: Array, C: Array, diffuse: Mask, steps: int) -> Array:
    """Return the outputs' response (time, output, diffuse state) to the start.

    Beyond their ends, the steps of A are taken again from the first, and C stays as it is.
    """
    if len(A) == len(C) == 1:
        rows, power = C, A[0]
        while len(rows) < steps:
            rows, power = np.concatenate([rows, rows @ power]), power @ power
        return rows[:steps, :, diffuse]
    rows, response = np.empty((steps, C.shape[1], diffuse.sum())), np.eye(len(diffuse))[:, diffuse]
    for t in range(steps):
        rows[t] = C[min(t, len(C) - 1)] @ response
        response = A[t % len(A)] @ response
    return rows
