"""The default prior and the starting values of a freely parametrised system, from its record."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.system.statespace import StateSpace

from .free_system.sweeps import SweepProblem, SystemDraw, prior_square
from .mniw import MNIW, expand
from .square_root_em import approach_mode
from .subspace import (
    horizons,
    innovation_covariance,
    interpolate_gaps,
    is_exciting,
    subspace_states,
)

# The default prior's worth, in observations: for Γ, and for the noise of the states and outputs.
# A short record is overfitted unless the last two stand in for the degrees of freedom that Γ takes.
PRIOR_WEIGHT, STATE_NOISE_WEIGHT, OUTPUT_NOISE_WEIGHT = 0.3, 10.0, 3.0
# The states have about unit variance; a record may open with a transient that is larger.
FIRST_STATE_VARIANCE = 4.0
# EM runs for this many iterations, or fewer on a long record, where the start is better anyway.
EM_ITERATIONS, EM_TIME_STEPS = 200, 10**6


class Setup(NamedTuple):
    """An MNIW prior (with a root of V⁻¹ for V), the first state's covariance, and a start."""

    M: Array
    column_root: Array
    Lambda: Array
    ell: float
    first_cov: Array
    start: SystemDraw


class ScaledRecord(NamedTuple):
    """A record whose columns have about zero level and unit scale, and what was taken out.

    Several experiments come one after another, and ``opens`` marks their first rows.
    ``feedthrough`` says whether u[t] may act on y[t].
    """

    y: Array
    u: Array
    y_level: Array
    y_scale: Array
    u_level: Array
    u_scale: Array
    opens: Mask
    feedthrough: bool = True

    @property
    def strict_inputs(self) -> int:
        """The number of inputs whose column of D is zero."""
        return 0 if self.feedthrough else self.u.shape[1]


def _level_and_scale(values: Array, offset: bool) -> tuple[Array, Array]:
    level = np.nanmean(values, axis=0) if offset else np.zeros(values.shape[1])
    return level, np.sqrt(np.nanmean((values - level) ** 2, axis=0))


def _columns(prior: MNIW) -> set[int]:
    return {*prior.M.shape[1:], *prior.V.shape[:1]}


def _stabilised(start: SystemDraw, order: int) -> SystemDraw:
    radius = abs(np.linalg.eigvals(start.coefficients[:order, :order])).max()
    stable = start.copy()
    if radius >= 1:
        stable.coefficients[:order, :order] *= 0.999 / radius
    return stable


def scale_record(
    y: Array, u: Array, order: int, offset: bool, opens: Mask | None = None
) -> ScaledRecord:
    """Standardise a record, and warn if its inputs cannot identify a system of this order."""
    y_level, y_scale = _level_and_scale(y, offset)
    u_level, u_scale = _level_and_scale(u, offset)
    # An input that never moves is all offset, and has only its level for a scale.
    still = (np.ptp(u, axis=0) == 0) & (offset | (u[0] == 0))
    u_level = np.where(still, u[0], u_level)
    u_scale = np.where(still, np.where(u[0] == 0, 1.0, abs(u[0])), u_scale)
    unit_y, unit_u = (y - y_level) / y_scale, (u - u_level) / u_scale
    if u.size and not is_exciting(np.diff(unit_u, axis=0) if offset else unit_u, 2 * order + 1):
        warnings.warn(
            f"u excites too little for order {order}: it holds too few frequencies, or its columns "
            "move together. The prior, not the data, will decide much of the response.",
            UserWarning,
            stacklevel=3,
        )
    opens = np.arange(len(y)) == 0 if opens is None else opens
    return ScaledRecord(unit_y, unit_u, y_level, y_scale, u_level, u_scale, opens)


def rough_noise(record: ScaledRecord, order: int) -> Array:
    """Return the one-step error covariance of an ARX fit, in which no row spans two experiments."""
    joins = np.flatnonzero(record.opens)[1:]
    y, u = (np.insert(x, joins, np.nan, axis=0) for x in (record.y, record.u))
    return innovation_covariance(y, u, order, record.feedthrough)


def _default_prior(record: ScaledRecord, n: int) -> tuple[MNIW, float]:
    """Return the prior in the record's own units, and the precision that it gives a state."""
    noise = rough_noise(record, n)
    weight = PRIOR_WEIGHT * noise.diagonal().mean()
    V = weight * np.r_[np.ones(n), record.u_scale**2]
    Lambda = block_diag(
        STATE_NOISE_WEIGHT * noise.diagonal().min() * np.eye(n),
        OUTPUT_NOISE_WEIGHT * noise * np.outer(record.y_scale, record.y_scale),
    )
    return MNIW(0.0, V, Lambda, len(Lambda) + 2), weight


def _climb(
    problem: SweepProblem, record: ScaledRecord, n: int, *others: SystemDraw
) -> list[tuple[float, SystemDraw]]:
    """Move subspace estimates, and any other starts, towards a mode by EM."""
    (steps, p), y = record.y.shape, interpolate_gaps(problem.record.y)
    # A short horizon finds fast modes and a long one slow modes, and EM keeps to what it is given.
    starts = [
        problem.regress(subspace_states(record.y, record.u, n, horizon), y)
        for horizon in horizons(steps, n, record.u.shape[1], p)
    ]
    iterations = min(EM_ITERATIONS, 5 + EM_TIME_STEPS // steps)
    return [approach_mode(problem, start, iterations) for start in (*starts, *others)]


def rough_fits(record: ScaledRecord, n: int) -> list[StateSpace]:
    """Return a few systems that fit the standardised record, as starts for another form."""
    unit = record._replace(y_scale=record.y_scale**0, u_scale=record.u_scale**0)
    (prior, _), m, p = _default_prior(unit, n), record.u.shape[1], record.y.shape[1]
    square, first_cov = prior_square(*expand(prior, n + p, n + m)), FIRST_STATE_VARIANCE * np.eye(n)
    problem = SweepProblem.build(
        record.y,
        record.u,
        np.zeros(n),
        first_cov,
        square,
        prior.ell,
        record.opens,
        record.strict_inputs,
    )
    systems = []
    for _, fit in _climb(problem, record, n):
        Gamma, Pi = fit.coefficients, fit.noise_root @ fit.noise_root.T
        (A, B), (C, D) = (np.hsplit(rows, [n]) for rows in np.vsplit(Gamma, [n]))
        Q, S, R = Pi[:n, :n], Pi[:n, n:], Pi[n:, n:]
        systems.append(StateSpace(A, C, Q, R, B, D, S, initial_cov=first_cov))
    return systems


def set_up(
    y: Array, u: Array, record: ScaledRecord, n: int, prior: MNIW | None, offset: bool, stable: bool
) -> Setup:
    """Complete the prior, and find a start: a subspace estimate that EM moves towards the mode.

    Everything is in the units of y and u, with states of about zero mean and unit variance.
    """
    (steps, p), m = y.shape, u.shape[1]
    default, weight = _default_prior(record, n)
    prior = prior or default
    if offset and n + m + 1 in _columns(prior):
        M, column_root, Lambda = expand(prior, n + p, n + m + 1)
    else:
        M, column_root, Lambda = expand(prior, n + p, n + m)
        if offset:
            # Independent of the rest is the value of (x[t+1], y[t]) at x = 0 and the mean input.
            centre = np.eye(n + m + 1)
            centre[n:-1, -1] = -record.u_level
            M = np.c_[M, np.r_[np.zeros(n), record.y_level]] @ centre
            column_root = centre.T @ block_diag(column_root, weight**-0.5)

    if not record.feedthrough and M[n:, n : n + m].any():
        raise ValueError("feedthrough=False fixes D = 0, so that block of the prior's M must be 0")

    first_cov = FIRST_STATE_VARIANCE * np.eye(n)
    inputs = np.c_[u, np.ones(steps)] if offset else u
    square = prior_square(M, column_root, Lambda)
    problem = SweepProblem.build(
        y, inputs, np.zeros(n), first_cov, square, prior.ell, record.opens, record.strict_inputs
    )
    others = []
    if M[n:, :n].any():  # the prior names a basis of its own
        others.append(SystemDraw(M, np.linalg.cholesky(Lambda / (prior.ell + n + p + 1))).copy())
    _, start = max(_climb(problem, record, n, *others), key=lambda fit: fit[0])
    return Setup(
        M, column_root, Lambda, prior.ell, first_cov, _stabilised(start, n) if stable else start
    )
