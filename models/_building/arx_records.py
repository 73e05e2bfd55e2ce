"""Read and check the records of an ARX model."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_ssm.core.labels import Labels
from bayes_ssm.intake import read_count, read_regressors
from bayes_ssm.intake.batches import is_batch, read_batch, read_batch_inputs
from bayes_ssm.likelihoods.arx.design import LagDesign

from .declaration import read_univariate

# A column is a combination of earlier ones if this share of its length is all that they leave.
_COLLINEAR = 1e-10


def read_records(
    y: Any, u: Any, na: int, nb: int, delay: int, offset: bool, dt: float
) -> tuple[np.ndarray, LagDesign, Labels]:
    """Return the outputs, the regression, and its labels with the coefficients as the states."""
    nb, delay = read_count(nb, "nb", 0), read_count(delay, "delay", 0)
    if not (isinstance(dt, int | float | np.number) and 0 < dt < np.inf):
        raise ValueError(f"dt must be a positive number, not {dt!r}")
    if (u is None) != (nb == 0):
        raise ValueError("nb needs an input u" if nb else "u is given, so nb must be at least 1")
    if na + nb == 0:
        raise ValueError("na and nb are both 0, so the model has no coefficients")
    if is_batch(y):
        batch = read_batch(y, "y")
        outputs = [read_univariate(record) for record in batch.members.values()]
        inputs = list(read_batch_inputs(u, "u", batch).members.values()) if nb else []
    else:
        outputs = [read_univariate(y)]
        inputs = [read_regressors(u, "u", outputs[0])] if nb else []
    names = inputs[0].columns if inputs else ()
    values = np.concatenate([x.values[:, 0] for x in outputs])
    drive = np.vstack([x.values for x in inputs]) if inputs else np.empty((len(values), 0))
    if np.isnan(values).all():
        raise ValueError("y has no observed value")
    starts = tuple(np.cumsum([0, *map(len, outputs[:-1])]).tolist())
    centres = float(np.nanmean(values)) * bool(offset), drive.mean(axis=0) * bool(offset)
    design = LagDesign(drive, starts, na, nb, delay, bool(offset), *centres)

    states = [f"a[{lag}]" for lag in range(1, na + 1)]
    parts = {"past outputs": tuple(range(na))} if na else {}
    for name in names:
        parts[name] = tuple(range(len(states), len(states) + nb))
        states += [f"b[{name}, {lag}]" for lag in range(delay, delay + nb)]
    states += ["constant"] * design.offset
    _check(values, design, states)
    time = outputs[0].index if len(outputs) == 1 else pd.RangeIndex(len(values))
    columns = outputs[0].columns
    return (
        values,
        design,
        Labels(time, tuple(states), columns, names, float(dt), tuple(parts.items())),
    )


def _check(y: np.ndarray, design: LagDesign, names: list[str]) -> None:
    factor, count = design.statistics(y)
    if count <= design.size:
        raise ValueError(
            f"y has too few data: {count} complete regression row(s) for {design.size} "
            f"coefficients. A record loses its first {design.reach} times, and a gap every row "
            "that it touches; lower na or nb"
        )
    spanned = abs(np.diagonal(factor)) <= _COLLINEAR * np.linalg.norm(factor, axis=0)
    if spanned[:-1].any():
        raise ValueError(
            f"the regressors are collinear: that of {names[spanned.argmax()]} is zero or a "
            "combination of those before it. Is y or u constant, an input repeated, or u too "
            "simple a signal for nb lags?"
        )
    if spanned[-1]:
        raise ValueError("y is an exact function of its regressors, so there is no noise to fit")
