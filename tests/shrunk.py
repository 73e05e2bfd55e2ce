"""A series that follows two of many controls, and its model with shrunken coefficients."""

import pymc as pm

import bayes_ssm as bs
from bayes_ssm.models._building.shrinkage import shrink_regression
from bayes_ssm.models.building import StructuralParts, declare, read_univariate, spread


def with_controls(rng, rows, count):
    """The controls share a random walk. Only the first two, by 1 and 0.6, enter the series."""
    own = 0.5 * rng.normal(size=(rows, count)).cumsum(axis=0) + rng.normal(size=(rows, count))
    X = 100 + rng.normal(size=(rows, 1)).cumsum(axis=0) + own
    rest = 0.1 * rng.normal(size=rows).cumsum() + 0.7 * rng.normal(size=rows)
    return X[:, 0] + 0.6 * X[:, 1] + rest, X


def shrunk(y, X, priors=None, **options):
    series = read_univariate(y)
    parts, scale = StructuralParts.read(series, X=X, **options), spread(series.values, 1)
    with declare(priors) as zoo:
        sigma_obs = zoo.parameter("sigma_obs", pm.Gamma.dist(3, 4 / scale))
        system = parts.declare(zoo, scale).system(sigma_obs)
        bs.LinearGaussian("y", shrink_regression(zoo, system, parts.X, scale), observed=series)
    return zoo.model
