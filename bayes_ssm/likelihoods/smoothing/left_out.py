"""The distribution of y[t] given all other times, on a grid. It has no closed form."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.smoothing import recursion

# The nodes are one-step scales times sinh(u) about the one-step mean. They are dense in the middle,
# and reach 45 scales into the heavy tails.
_U, _STEP = np.linspace(-4.5, 4.5, 45, retstep=True)


class Grid(NamedTuple):
    """For each time, the probability of each node, and the log-density of the observed value."""

    mean: Array
    scale: Array
    probabilities: Array
    terms: Array

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a value for each time, spread evenly over its node's cell."""
        below = self.probabilities.cumsum(axis=1)
        chosen = (below <= rng.random((len(below), 1)) * below[:, -1:]).sum(axis=1)
        u = _U[chosen] + _STEP * (rng.random(len(below)) - 0.5)
        return self.mean + self.scale * np.sinh(u)


def left_out(values: list[Array], y: Array) -> Grid:
    """Put each node in the place of each y[t] in turn, and filter the rest of the record again."""
    theta, seasons, offset, reference = values
    trace = recursion.filter_record(theta, seasons, offset, reference, y)[:-1]
    mean, scale = trace[:, recursion.MEAN], trace[:, recursion.SCALE]
    tried = np.column_stack([mean[:, None] + scale[:, None] * np.sinh(_U), y])
    totals = recursion.with_other_values(theta, seasons, offset, reference, y, tried)
    masses = totals[:, :-1] + np.log(scale[:, None] * np.cosh(_U) * _STEP)
    whole = logsumexp(masses, axis=1)
    return Grid(mean, scale, np.exp(masses - whole[:, None]), totals[:, -1] - whole)
