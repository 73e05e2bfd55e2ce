"""Log-densities for the functions of particle models."""

import math

from bayes_ssm.likelihoods.nonlinear.filtering.compiled import jit


@jit
def normal(x: float, mean: float, sd: float) -> float:
    """Return the log-density of a normal distribution."""
    return -0.5 * (((x - mean) / sd) ** 2 + math.log(2 * math.pi)) - math.log(sd)
