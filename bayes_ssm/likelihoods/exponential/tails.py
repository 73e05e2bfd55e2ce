"""Tell when the mean of a forecast on a log link comes from paths that almost never happen."""

import numpy as np
from scipy import special

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import log

# The far tail is this share of the paths.
_TAIL = 0.01
# The tail is found at no more steps than this, evenly spread.
_MOST_STEPS = 24


def tail_share(mean: Array, sd: Array) -> Array:
    """Return the share of E exp(η) that the highest 1% of η give.

    η is an even mixture of normals, whose means and sds run along the first axis.
    """
    sd = sd.clip(1e-9)
    low, high = (mean - 5 * sd).min(axis=0), (mean + 5 * sd).max(axis=0)
    for _ in range(25):
        middle = (low + high) / 2
        is_below = special.ndtr((mean - middle) / sd).mean(axis=0) > _TAIL
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    weights = special.softmax(mean + sd**2 / 2, axis=0)
    return (weights * special.ndtr((mean - high) / sd + sd)).sum(axis=0)


def notice_far_tail(mean: Array, sd: Array) -> None:
    """Warn if the far tail makes most of a mean. The signal is (chain, draw, time, signal)."""
    steps = np.unique(np.linspace(0, mean.shape[2] - 1, _MOST_STEPS).round().astype(int))
    mean, sd = (x[:, :, steps].reshape(-1, len(steps), x.shape[3]) for x in (mean, sd))
    with np.errstate(invalid="ignore", over="ignore"):
        shares = np.nan_to_num(tail_share(mean, sd)).max(axis=1)
    if (shares > 0.5).any():
        log.warning(
            "The forecast's mean is made by its far tail: by step %d, the highest 1%% of paths "
            "give over half of it. Use the median or quantiles of y, not y_mean and y_sd. For "
            "counts in lumps, try dynamic_glm with 'negative_binomial' and sparse=True.",
            steps[np.argmax(shares > 0.5)] + 1,
        )
