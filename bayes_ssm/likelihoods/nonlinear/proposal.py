"""A random-walk proposal that learns its shape and size from a chain with a noisy likelihood."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from bayes_ssm.kernels.arrays import Array

_BEST_LENGTH = 2.38  # of a step, in posterior sds (Roberts et al. 1997)
_UPDATE_EVERY = 25
_SHAPE_SHARE = 0.85  # the rest of the tuning fits the scale to the final shape


def prior_widths(log_prior: Callable[[Array], float], start: Array) -> Array:
    """Return for each coordinate about the distance over which the prior bends: its sd."""
    widths, centre = np.ones(len(start)), log_prior(start)
    for i, axis in enumerate(np.eye(len(start))):
        for _ in range(60):
            step = widths[i] * axis
            bend = abs(log_prior(start + step) + log_prior(start - step) - 2 * centre)
            if 0.3 < bend < 3:
                break
            widths[i] *= 1.6 if bend <= 0.3 else 0.5
        else:  # a flat prior
            widths[i] = abs(start[i]) or 1.0
    return widths


class Proposal:
    """Gaussian steps, with the covariance of the later half of the tuning so far."""

    def __init__(self, widths: Array, tune: int) -> None:
        self._root, self._tune = np.diag(widths / 5), tune
        self._history: list[Array] = []
        self.scale = _BEST_LENGTH / np.sqrt(len(widths))

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a step."""
        return self.scale * self._root @ rng.standard_normal(len(self._root))

    def adapt(self, position: Array, acceptance: float, noise: float) -> None:
        """Learn from one iteration. ``noise`` is the sd of the log-likelihood's estimate."""
        self._history.append(position)
        count = len(self._history)
        # Noise rejects even the shortest step, so aiming at a fixed rate would shrink the steps
        # to nothing. This is the rate of steps of the best length (Sherlock et al. 2015).
        target = 2 * ndtr(-0.5 * np.sqrt(_BEST_LENGTH**2 + 2 * min(noise, 2.5) ** 2))
        self.scale *= np.exp((acceptance - target) * (1 + count / 10) ** -0.6)
        if count % _UPDATE_EVERY == 0 and count <= _SHAPE_SHARE * self._tune:
            recent = np.array(self._history[count // 2 :])
            moves = np.diff(recent, axis=0).any(axis=1).sum()
            share = moves / (moves + 10 * len(position))
            spread = (recent - recent.mean(axis=0)) * np.sqrt(share / len(recent))
            both = np.vstack([spread, np.sqrt(1 - share) * self._root.T])
            self._root = np.linalg.qr(both, mode="r").T
