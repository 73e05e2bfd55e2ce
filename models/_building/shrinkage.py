"""A prior for the coefficients of many regressors, of which few may matter.

    beta[j] ~ Normal(0, sigma_coefficient[j])
    sigma_coefficient[j] = shrinkage_scale · λ[j] · spread(y) / spread(X[:, j])

Each λ[j] has the density 1 / (1 + λ)², which near zero and in its tail is like that of the
horseshoe (Carvalho, Polson and Scott 2010). The coefficients stay states, so the filter integrates
them out. The sampler sees only their scales, and none of the horseshoe's funnels.

Give the model's noise a prior that vanishes at zero, such as a gamma. Many regressors can fit the
noise itself, and as its sd nears zero the posterior bends too sharply for NUTS.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.intake import Series
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.system.statespace import StateSpace

from .declaration import Declaration, spread


def shrink_regression(
    zoo: Declaration, system: StateSpace, X: Series | None, scale: float
) -> StateSpace:
    """Return the system with a shrinkage prior, in place of a flat one, on its coefficients.

    Parameters
    ----------
    zoo : Declaration
        It gains ``shrinkage_scale``, which ``priors`` may replace, and ``sigma_coefficient``.
    system : StateSpace
        A sum of ``bs.components`` with its default start, one of which is the regression on ``X``.
    X : Series
    scale : float
        The size of a typical step of the series.
    """
    if X is None:
        raise ValueError("shrink needs regressors: give X")
    if system.initial_mean is not None or system.initial_cov is not None:
        raise ValueError("shrink sets the first state, so leave out initial_mean and initial_cov")
    names = list(system.state_names or ())
    coefficients = np.array([names.index(column) for column in X.columns])
    diffuse = np.array(system.diffuse, dtype=bool)
    stationary = np.flatnonzero(~diffuse)
    diffuse[coefficients] = False

    variances = pt.zeros(len(names))[coefficients].set(_coefficient_sigmas(zoo, X, scale) ** 2)
    cov = pt.diag(variances)
    if len(stationary):
        cov = cov[np.ix_(stationary, stationary)].set(_stationary_cov(system, stationary))
    cov = pt.specify_shape(cov, (len(names), len(names)))
    return replace(system, initial_mean=np.zeros(len(names)), initial_cov=cov, diffuse=diffuse)


def _coefficient_sigmas(zoo: Declaration, X: Series, scale: float) -> Variable:
    """Declare the prior sd of each coefficient. About one is expected to be large."""
    count = len(X.columns)
    overall = zoo.parameter("shrinkage_scale", pm.LogNormal.dist(-np.log(count), 1))
    # On the log scale the mode is λ = 1, so a point estimate does not fit the noise with each λ.
    log_own = pm.Logistic("shrinkage_log_lambda", 0, 1, dims="regressor")
    units = zoo.from_record([scale / _typical_step(column) for column in X.values.T])
    sigmas = overall * pt.exp(log_own) * units
    return pm.Deterministic("sigma_coefficient", sigmas, dims="regressor")


def _typical_step(column: Array) -> float:
    """Return the spread of a regressor's steps. One that has not moved yet has only its size."""
    if np.allclose(column, column[0], rtol=1e-9, atol=0):
        return float(abs(column[0])) or 1.0
    return spread(column, differences=1)


def _stationary_cov(system: StateSpace, states: Indices) -> Variable:
    """Return the P that solves P = A P Aᵀ + Q for these states, at the first time."""
    block = np.ix_(states, states)
    A, Q = (pt.as_tensor(x)[0][block] for x in (system._system.A, system._system.Q))
    cov = pt.linalg.solve_discrete_lyapunov(A, Q, method="direct")
    return (cov + cov.T) / 2
