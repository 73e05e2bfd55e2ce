"""Past responses as regressors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array


class Feedback(NamedTuple):
    """How a record's own past enters its signals.

    ``function(y, known)`` turns each row of responses, with its trials or exposure, into k
    regressors (time, k). The model loads their lagged values from a ``pm.Data`` called ``past``.
    Their coefficients are the last ``len(lags) * k`` states of each signal's block of states; the
    blocks have equal size and follow each other.
    """

    lags: tuple[int, ...]
    function: Callable[[Array, Array], Array]

    def regressors(self, y: Array, known: Array) -> Array:
        """Return the regressors (time, k) that each row makes, with NaN for a gap."""
        y = np.reshape(y, (len(y), -1))
        known = np.reshape(known, (-1, 1)) if np.ndim(known) < 2 else known
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.reshape(self.function(y, np.broadcast_to(known, y.shape)), (len(y), -1))
        return np.where(np.isfinite(values) & ~np.isnan(y).all(axis=1)[:, None], values, np.nan)

    def means(self, y: Array, known: Array) -> Array:
        """Return each regressor's mean over the record."""
        values = self.regressors(y, known)
        return np.nansum(values, axis=0) / (~np.isnan(values)).sum(axis=0).clip(1)

    def design(self, y: Array, known: Array) -> Array:
        """Return the lagged regressors (time, len(lags) * k), one lag after another.

        A gap, or a time before the record, takes the column's mean over the record.
        """
        values, means, longest = self.regressors(y, known), self.means(y, known), max(self.lags)
        rows = np.vstack([np.tile(means, (longest, 1)), np.where(np.isnan(values), means, values)])
        return np.hstack([rows[longest - lag :][: len(y)] for lag in self.lags])
