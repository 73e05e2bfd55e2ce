"""The season that a record's dates suggest."""

import numpy as np
import pandas as pd

# The numbers of steps in a year that make a season.
_YEARLY = (2, 3, 4, 6, 12, 13, 24, 26, 52)


def season_of(index: pd.Index) -> int:
    """Return the steps in a year, for daily data in a week, and for shorter steps in a day.

    It is 1 if the labels are no dates, or if their step fits none of these.
    """
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return 1
    days = float(np.median((index[1:] - index[:-1]) / pd.Timedelta(days=1)))
    if abs(days - 1) < 0.1:
        return int(index.day_of_week.nunique()) if len(index) > 7 else 7  # 5 for business days
    if days < 1:
        if not np.isclose(1 / days, round(1 / days)):
            return 1
        counts = pd.Series(index.date).value_counts()  # there may be no nights
        return int(counts.mode().max()) if len(counts) > 3 else round(1 / days)
    in_year = 365.25 * (len(index) - 1) / (index[-1] - index[0]).days
    return min((x for x in _YEARLY if abs(in_year / x - 1) < 0.035), default=1)
