"""The season that a record's dates suggest."""

import numpy as np
import pandas as pd

# The days between two times, and the length of the season: years, halves, quarters, months, weeks.
_CALENDAR = (((360, 372), 1), ((178, 187), 2), ((88, 94), 4), ((28, 31), 12), ((6.9, 7.1), 52))


def season_of(index: pd.Index) -> int:
    """Return the steps in a year, for daily data in a week, and for shorter steps in a day.

    It is 1 if the labels are no dates, or if their step fits none of these.
    """
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return 1
    days = float(np.median((index[1:] - index[:-1]) / pd.Timedelta(days=1)))
    for (least, most), period in _CALENDAR:
        if least <= days <= most:
            return period
    if abs(days - 1) < 0.05:
        return (
            int(index.day_of_week.nunique()) if len(index) >= 14 else 7
        )  # there may be no weekends
    in_a_day = pd.Series(index.date).value_counts().mode().max()  # there may be no nights
    return int(in_a_day) if 0 < days < 1 and abs(1 / days - round(1 / days)) < 1e-6 else 1
