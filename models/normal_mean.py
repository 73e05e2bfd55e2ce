"""An unknown constant measured again and again: the boat of Sokolov (2025).

    mu ~ N(initial_mean, initial_cov)
    y[t] = mu + sigma e[t]

``mu`` is a state that never moves, so the Kalman filter is the conjugate update: each measurement
adds 1/sigma² to its precision.

>>> model = normal_mean(y, initial_mean=0, initial_cov=4, priors={"sigma": 1})
>>> bs.filter_states(model, bs.empirical_bayes(model))
"""

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Matrix,
    Priors,
    Record,
    declare,
    read_univariate,
    refuse_unused_mean,
    require_observations,
    spread,
)


def normal_mean(
    y: Record,
    *,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model a series as independent measurements of one constant, the state ``mu``.

    Parameters
    ----------
    y : array or Series
        NaN is a gap.
    initial_mean, initial_cov : float, optional
        The mean and variance of the normal prior on ``mu``. By default the prior is flat.
    priors : dict, optional
        A ``pm.Something.dist(...)`` for ``sigma``, or a number if it is known.

    Returns
    -------
    pymc.Model
        With ``sigma`` and ``mu``. The likelihood integrates ``mu`` out, and its exact draws are
        made from the standard normal variable ``z``.
    """
    series = read_univariate(y, "any")
    with declare(priors) as zoo:
        # With sigma given, one measurement is enough, and it has no spread.
        require_observations(series, 1 if zoo.accepts("sigma") else 2)
        sigma = zoo.sigma("sigma", 1.0 if zoo.accepts("sigma") else 2 * spread(series.values))
        system = bs.StateSpace(
            A=1,
            C=1,
            Q=0,
            R=sigma**2,
            initial_mean=initial_mean,
            initial_cov=initial_cov,
            state_names=["mu"],
            components={"mu": [0]},
        )
        refuse_unused_mean(system)
        record = bs.LinearGaussian("y", system, observed=series, equations="y[t] = mu + sigma e[t]")
        mean, sd = _given_the_data(system, zoo.model.rvs_to_values[record], sigma)
        pm.Deterministic("mu", mean + sd * pm.Normal("z"))
    return zoo.model


def _given_the_data(
    system: bs.StateSpace, y: Variable, sigma: Variable
) -> tuple[Variable, Variable]:
    """Return the mean and the sd of ``mu`` given sigma and all the measurements."""
    count = (~pt.isnan(y)).sum()
    average, variance = pt.switch(pt.isnan(y), 0, y).sum() / count, sigma**2 / count
    if system.initial_cov is None:
        return average, pt.sqrt(variance)
    prior_mean = 0.0 if system.initial_mean is None else system.initial_mean.sum()
    prior_variance = system.initial_cov.sum()
    gain = prior_variance / (prior_variance + variance)
    return prior_mean + gain * (average - prior_mean), pt.sqrt(gain * variance)
