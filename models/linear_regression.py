"""The linear model (DiBattista 2019, section 2).

    y[t] = intercept + X[t] beta + sigma e[t]

The sampler works on the principal axes of the standardised columns and on the height of the line
at their mean. There the posterior has no correlation, however uncentred or collinear X is.

>>> model = linear_regression(y, X)
>>> bs.forecast(model, bs.sample(model), X=new_rows)
"""

import numpy as np
import pymc as pm
from pytensor.graph import Variable

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Declaration,
    Priors,
    Record,
    data_over_time,
    declare,
    read_regressors,
    read_univariate,
    require_observations,
    spread,
)

_WIDTH = 5.0  # the prior sd of a standardised coefficient


def linear_regression(y: Record, X: Record, *, priors: Priors = None) -> pm.Model:
    """Regress ``y`` on the columns of ``X``, with ``intercept``, ``beta`` and ``sigma``.

    By default each ``beta[j]`` is independently N(0, 5 sd(y) / sd(X[j])), and ``mu``, the mean of
    ``y`` at the mean of ``X``, is N(mean(y), 5 sd(y)). The one state is the ``error``.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    X : array or DataFrame
        The regressors, without a column of ones.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for any of ``beta``, ``sigma``, and
        either ``intercept`` or ``mu``. ``{"intercept": 0}`` is regression through the origin. With
        an ``intercept`` given, the default for ``beta`` measures sizes from zero, not the mean.
    """
    series = read_univariate(y, "any")
    regressors = read_regressors(X, "X", like=series)
    require_observations(series, 2)
    seen = ~np.isnan(series.values[:, 0])
    response, rows = series.values[seen, 0], regressors.values[seen]
    scale = spread(series.values, strict=False)
    with declare(priors) as zoo:
        data = data_over_time("X", regressors)
        if zoo.accepts("intercept"):
            if zoo.accepts("mu"):
                raise ValueError("priors can name intercept or mu, but not both")
            intercept = zoo.parameter("intercept", None)
            beta = _slopes(zoo, rows, np.sqrt(np.mean(response**2)))
        else:
            constant = np.ptp(rows, axis=0) == 0
            if constant.any() and not zoo.accepts("beta"):
                raise ValueError(
                    f"X's column {regressors.columns[constant.argmax()]!r} is constant where y is "
                    "observed, like the intercept: drop it, or give priors={'intercept': 0}. If it "
                    "is still to vary, like a coming holiday, give priors['beta']"
                )
            centre = rows.mean(axis=0)
            mu = zoo.parameter("mu", pm.Normal.dist(response.mean(), _WIDTH * scale))
            beta = _slopes(zoo, rows - centre, scale)
            intercept = pm.Deterministic("intercept", mu - (zoo.from_record(centre) * beta).sum())
        system = bs.StateSpace(
            A=0,
            C=1,
            Q=zoo.sigma("sigma", scale) ** 2,
            R=0,
            output_offset=intercept + data @ beta,
            state_names=["error"],
            components={"error": [0]},
        )
        bs.LinearGaussian(
            "y", system, observed=series, equations="y[t] = intercept + X[t] beta + sigma e[t]"
        )
    return zoo.model


def _slopes(zoo: Declaration, rows: np.ndarray, scale: float) -> Variable:
    """Declare ``beta``. A rotation leaves the default prior as it is, since that is spherical."""
    dim = zoo.model.named_vars_to_dims["X"][1]
    if zoo.accepts("beta"):
        return zoo.parameter("beta", None, dim)
    sizes = np.sqrt(np.mean(rows**2, axis=0))
    if not sizes.all():
        raise ValueError(
            f"X's column {zoo.model.coords[dim][sizes.argmin()]!r} is zero wherever y is observed: "
            "drop it, or give priors['beta']"
        )
    if not scale > 0:
        raise ValueError("y is constant, so it gives the default prior of beta no scale: give one")
    axes = np.linalg.svd(np.linalg.qr(rows / sizes, mode="r"))[2].T
    zoo.model.add_coord("principal_axis", range(len(sizes)))
    rotated = pm.Normal("beta_rotated", 0, _WIDTH, dims="principal_axis")
    to_units = zoo.from_record(scale / sizes[:, None] * axes)
    return pm.Deterministic("beta", to_units @ rotated, dims=dim)
