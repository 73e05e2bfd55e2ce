"""Counts that are mostly zero: how to tell them, a signal that stays bounded, and a proper start.

Zeros say only that the rate is low, not how low. A level that walks on the log scale then takes
large steps, and the mean of its forecast grows like exp(steps sigma² / 2).
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ssm import components
from bayes_ssm.core.graph import value_of
from bayes_ssm.intake.matrices import Tensor
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.system.statespace import StateSpace

from .declaration import Declaration
from .signals import OneSignal

# Fewer periods with a count than this leave the step of a walking level to its prior. The
# second number holds for counts that vary more than those of one constant rate would.
_FEW, _FEW_IF_VARYING = 10, 26
# Prior sds on the link scale: of the level about the mean rate, and of any other effect.
_LEVEL_SD, _EFFECT_SD, _SPARSE_EFFECT_SD = 2.0, 1.0, 0.5


def is_sparse(y: Array, exposure: Array, period: int, may_be_lumpy: bool) -> bool:
    """Say whether many counts are zero, and the others few or in lumps."""
    seen = ~np.isnan(y) & (exposure > 0)
    phase, y, exposure = np.flatnonzero(seen) % period, y[seen], exposure[seen]
    events = int((y > 0).sum())
    is_mostly_zero = 2 * events < len(y)
    if is_mostly_zero and events < _FEW:
        return True
    if 4 * events >= 3 * len(y) or (y < 0).any():
        return False
    if len(y) < 8 * period:  # so few cycles would pass lumps off as a season
        phase = 0 * phase
    expected = exposure * np.bincount(phase, y)[phase] / np.bincount(phase, exposure)[phase]
    live = expected > 0
    pearson = (y - expected)[live] / np.sqrt(expected[live])
    if is_mostly_zero and events < _FEW_IF_VARYING and np.var(pearson) > 1.25:
        return True
    # This is 1 for Poisson noise about a slow rate. An outbreak has most of its variance elsewhere.
    noise = min(np.mean(np.diff(pearson) ** 2) / 2, np.var(pearson))
    return may_be_lumpy and bool(noise > max(1.5 if is_mostly_zero else 2.5, np.var(pearson) / 2))


def deviations(zoo: Declaration, count: int) -> list[components.Component]:
    """Declare an AR(1) part for each signal, with a prior on its stationary sd."""
    parts = []
    for position in range(count):
        own = zoo if count == 1 else OneSignal(zoo, np.ones(count), position)
        sigma = own.sigma("sigma_deviation", _SPARSE_EFFECT_SD)
        damping = own.parameter("deviation_damping", pm.Beta.dist(4, 1.5))
        fixed = zoo.fixed("deviation_damping")
        if fixed is not None and (abs(fixed) >= 1).any():
            raise ValueError("priors['deviation_damping'] must lie between -1 and 1")
        parts.append(
            components.arma(damping, (), sigma * pt.sqrt(1 - damping**2), name="deviation")
        )
    return parts


def proper_start(system: StateSpace, levels: Array | None) -> StateSpace:
    """Replace the flat prior of the seasons. Given each signal's level, replace every one."""
    loadings, was_diffuse = value_of(pt.as_tensor(system._system.C)), system._system.diffuse
    size, effect = len(was_diffuse), _EFFECT_SD if levels is None else _SPARSE_EFFECT_SD
    mean, root, diffuse = np.zeros(size), np.zeros((size, size)), was_diffuse.copy()
    names = system.state_names or ()
    for name, every in (system.components or {}).items():
        for signal, states in enumerate(np.split(np.array(every), loadings.shape[1])):
            block, C = np.ix_(states, states), loadings[:, signal, states]
            level = signal * size // loadings.shape[1]  # each signal's first state
            if name.startswith("seasonal"):
                root[block] = effect * _season_root(C[0], "_cos_" in names[states[0]])
            elif levels is None or not was_diffuse[states].all():
                continue
            elif name == "trend":
                if system.output_offset is not None:  # which leaves the level's size unknown
                    continue
                mean[level], root[level, level] = levels[signal], _LEVEL_SD
            else:  # the effect of two sds of a regressor; the level's prior is for their means
                spread = 2 * C.std(axis=0)
                sd = 2 * effect / np.where(spread > 0, spread, 1)
                root[block], root[level, states] = np.diag(sd), -sd * C.mean(axis=0)
            diffuse[states] = False
    root[diffuse] = 0
    cov = root @ root.T + _stationary_cov(system, ~was_diffuse)
    return replace(system, initial_mean=mean, initial_cov=cov, diffuse=diffuse)


def _season_root(loadings: Array, is_waves: bool) -> Array:
    """Return a root of a covariance that gives each season's effect a variance of 1."""
    size = len(loadings)
    if is_waves:
        return np.eye(size) / np.sqrt(loadings.sum())
    return np.linalg.cholesky(((size + 1) * np.eye(size) - 1) / size)  # effects that sum to zero


def _stationary_cov(system: StateSpace, stable: Mask) -> Tensor:
    """Solve P = A P Aᵀ + Q for the stable states, and leave zeros elsewhere."""
    if not stable.any():
        return np.zeros((len(stable), len(stable)))
    pick, size = np.eye(len(stable))[stable], int(stable.sum())
    A, Q = (pt.as_tensor(pick) @ x[0] @ pick.T for x in (system._system.A, system._system.Q))
    if size == 1:
        return pick.T @ (Q / (1 - A**2)) @ pick
    flat = pt.linalg.solve(np.eye(size**2) - pt.linalg.kron(A, A), Q.ravel(), b_ndim=1)
    cov = pt.specify_shape(flat.reshape((size, size)), (size, size))
    return pick.T @ (cov + cov.T) @ pick / 2
