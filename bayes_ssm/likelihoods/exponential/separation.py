"""Refuse data that leave diffuse states with no mode (separation; Albert and Anderson 1984)."""

import numpy as np
import pymc as pm
from scipy.linalg import null_space
from scipy.optimize import linprog

from bayes_ssm.core.parameters import Parameters
from bayes_ssm.intake import Series

from .estimators import Criteria
from .families.categories import Multinomial, Ordinal
from .families.counts import Binomial, Poisson
from .working_model import NoModeError, SignalProblem


def require_mode(model: pm.Model, series: Series) -> None:
    """Raise an error if moving the diffuse states one way fits some data better and none worse."""
    parameters = Parameters(model)
    problem = Criteria(parameters, "iterated").problem(parameters.start)
    if not isinstance(problem.family, Binomial | Poisson | Multinomial | Ordinal):
        problem.iterated()  # any other family gets a trial
        return
    runaway = _runaway_cells(problem)
    if not runaway.any():
        return
    row, column = np.argwhere(runaway)[0]
    values = series.values[:, column]
    where = f"Column {series.columns[column]!r} is always {values[row]:g}"
    if np.nanmin(values) < np.nanmax(values):
        where = (
            f"An infinite signal would fit {runaway.sum()} observations best, the first at time "
            f"{series.index[row]} in column {series.columns[column]!r}"
        )
    raise NoModeError(
        "y leaves the diffuse states with no posterior mode: it is all zeros or all successes, "
        f"overall or in one season, category or range of a regressor. {where}. Give initial_mean "
        "and initial_cov, or leave that part out. Counts also take sparse=True"
    )


def _runaway_cells(problem: SignalProblem) -> np.ndarray:
    """Mark the cells (time, column) that such a move improves, found by a linear programme."""
    system, y, family = problem.parts.system, problem.y, problem.family
    known = np.broadcast_to(problem.parts.known, y.shape)
    effect, rows = np.eye(len(system.diffuse))[:, system.diffuse], []
    for loading in np.broadcast_to(system.C, (len(y), *system.C.shape[1:])):
        rows.append(loading @ effect)
        effect = system.A[0] @ effect
    Z, seen, low = np.array(rows), ~np.isnan(y) & (known > 0), y == 0
    high = np.zeros_like(low)
    if isinstance(family, Multinomial):  # log-odds against each row's largest category
        Z = np.pad(Z, [(0, 0), (0, 1), (0, 0)])
        Z = Z - Z[np.arange(len(y)), np.nan_to_num(y).argmax(axis=1)][:, None]
    elif isinstance(family, Binomial | Ordinal):
        high = y == (known if family.known else problem.parts.parameters.shape[1])
    size = abs(Z).max(axis=(0, 1))
    Z = Z / np.where(size > 0, size, 1)
    extreme, runaway = seen & (low | high), np.zeros_like(low)
    free = null_space(np.linalg.qr(Z[seen & ~extreme], mode="r"), rcond=1e-10)
    if free.size and extreme.any():
        gain = (np.where(low[..., None], -Z, Z))[extreme] @ free
        limits = np.repeat([1.0, 0.0], len(gain))  # each gain lies between 0 and 1
        best = linprog(-gain.sum(axis=0), np.vstack([gain, -gain]), limits, bounds=(None, None))
        if best.success and best.fun < -0.5:
            runaway[extreme] = gain @ best.x > 1e-6
    return runaway
