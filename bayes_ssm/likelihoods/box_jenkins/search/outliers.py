"""Find the samples of one output that nothing before or after them accounts for.

Leaving a sample out lowers the sum of squared innovations by the square of its standardised
leave-one-out residual, which is the likelihood ratio test for an additive outlier (Fox 1972).
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.box_jenkins.likelihood import OutputRecord, regress

from .window import StructureMode

# A normal lies this many standard deviations out once in 1.7 million samples.
_THRESHOLD = 5.0
# Beyond this share they are no outliers, but a noise that is not normal.
MOST_SHARE = 0.1
_CANDIDATES = 6


def without(record: OutputRecord, dropped: Mask) -> OutputRecord:
    """Return the record with gaps in place of some samples."""
    return record._replace(y=np.where(dropped, np.nan, record.y))


def _innovations(record: OutputRecord, mode: StructureMode) -> tuple[Array, float]:
    """Return the standardised innovation at each time, and the whole sum of squares."""
    residuals = regress(record, mode.structure, mode.theta).residuals
    experiment = np.repeat(np.arange(len(record.bounds) - 1), np.diff(record.bounds))
    return residuals[np.arange(len(record.y)) + 2 * experiment], float(residuals @ residuals)


def find_outliers(record: OutputRecord, mode: StructureMode, dropped: Mask) -> Mask:
    """Return the outliers, given a model that was fitted without the samples ``dropped``."""
    dropped, seen = dropped.copy(), ~np.isnan(record.y)
    innovations, squares = _innovations(without(record, dropped), mode)
    while True:
        # The upper quantile serves a rounded record, most of whose innovations can be near 0.
        middle, upper = np.quantile(abs(innovations[seen & ~dropped]), [0.5, 0.85])
        limit = (_THRESHOLD * max(middle / 0.6745, upper / 1.44)) ** 2
        limit = max(limit, _resolution(record, mode) ** 2)
        suspects = np.argsort(-abs(innovations) * (seen & ~dropped))[:_CANDIDATES]
        # The first sample of an experiment shows only in the innovation of the next.
        suspects = np.unique(np.r_[suspects, np.maximum(suspects[:2] - 1, 0)])
        trials = [dropped | (np.arange(len(seen)) == t) for t in suspects]
        results = [_innovations(without(record, trial), mode) for trial in trials]
        best = int(np.argmin([np.nan_to_num(left, nan=np.inf) for _, left in results]))
        if not squares - results[best][1] > limit or dropped.sum() >= MOST_SHARE * seen.sum():
            break
        dropped, (innovations, squares) = trials[best], results[best]
    for t in np.flatnonzero(dropped):
        trial = dropped & (np.arange(len(seen)) != t)
        restored = _innovations(without(record, trial), mode)[1]
        if restored - squares < limit:
            dropped, squares = trial, restored
    return dropped


def _resolution(record: OutputRecord, mode: StructureMode) -> float:
    """Return, in units of σ, an error that rounding or the floor of σ could still explain."""
    values = np.unique(record.y[~np.isnan(record.y)])
    step = np.diff(values).min() if len(values) < len(record.y) / 2 else 0.0
    sigma = np.hypot(record.floor, np.exp(mode.theta[0]))
    return float(max(3 * step, _THRESHOLD * record.floor) / sigma)
