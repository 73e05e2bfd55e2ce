"""A series that follows two of many controls, and its model with shrunken coefficients."""

from bayes_ssm import models


def with_controls(rng, rows, count):
    """The controls share a random walk. Only the first two, by 1 and 0.6, enter the series."""
    own = 0.5 * rng.normal(size=(rows, count)).cumsum(axis=0) + rng.normal(size=(rows, count))
    X = 100 + rng.normal(size=(rows, 1)).cumsum(axis=0) + own
    rest = 0.1 * rng.normal(size=rows).cumsum() + 0.7 * rng.normal(size=rows)
    return X[:, 0] + 0.6 * X[:, 1] + rest, X


def shrunk(y, X, priors=None, **options):
    return models.structural(y, X=X, shrink=True, priors=priors, **options)
