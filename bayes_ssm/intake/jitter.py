"""Put the rows of a logger whose clock jitters on the even grid that it aimed at."""

import numpy as np
import pandas as pd

from bayes_ssm.aliases import Records
from bayes_ssm.runtime.results import log

from .spacing import find_spacing

# An interval may miss a whole number of steps by this share of one.
_MOST_JITTER = 0.2


def _even_times(index: pd.Index) -> pd.Index | None:
    """Return the grid, or None unless the times increase and are uneven by a little only."""
    if index.dtype.kind not in "iufmM" or len(index) < 3 or isinstance(index, pd.MultiIndex):
        return None
    if not (index.is_monotonic_increasing and index.is_unique and len(find_spacing(index).uneven)):
        return None
    elapsed = index - index[0]
    intervals = np.diff(elapsed.to_numpy(float) if index.dtype.kind in "iuf" else elapsed.asi8)
    counts = np.maximum(np.rint(intervals / np.median(intervals)), 1).astype(np.int64)
    mean = intervals.sum() / counts.sum()
    if not abs(intervals / mean - counts).max() <= _MOST_JITTER:
        return None
    # The roundest step that keeps the last row within a fifth of a step of its time.
    steps = (float(f"{mean:.{digits}g}") for digits in range(1, 18))
    step = next(x for x in steps if abs(x - mean) * counts.sum() <= _MOST_JITTER * mean)
    offsets = np.r_[0, counts.cumsum()] * step
    if index.dtype.kind in "mM":
        offsets = pd.to_timedelta(np.rint(offsets).astype(np.int64), unit=index.unit)
    log.info("The clock jitters by %.0f%% of a step.", 100 * abs(intervals / mean - counts).max())
    return pd.Index(index[0] + offsets, name=index.name)


def steadied(y: Records, u: Records) -> tuple[Records, Records]:
    """Return outputs and inputs on an even clock. Several experiments each keep their own."""
    if isinstance(y, dict) and isinstance(u, dict) and y.keys() == u.keys():
        named_y, named_u = {}, {}
        for name in y:
            named_y[name], named_u[name] = steadied(y[name], u[name])
        return named_y, named_u
    tables = pd.Series | pd.DataFrame
    if isinstance(y, list | tuple) and isinstance(u, list | tuple) and len(y) == len(u):
        if any(isinstance(item, tables) for item in y):
            outputs, inputs = zip(*map(steadied, y, u), strict=True)
            return list(outputs), list(inputs)
        return y, u
    timed = [x for x in (u, y) if isinstance(x, tables) and not isinstance(x.index, pd.RangeIndex)]
    if not timed:
        return y, u
    clock = timed[0].index
    grid = _even_times(clock)
    if grid is None:
        return y, u

    def relabelled(data: Records) -> Records:
        if isinstance(data, pd.Series | pd.DataFrame) and not isinstance(data.index, pd.RangeIndex):
            rows = clock.get_indexer(data.index)
            return data.set_axis(grid[rows]) if (rows >= 0).all() else data
        return data

    return relabelled(y), relabelled(u)
