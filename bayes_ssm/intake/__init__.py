"""Read the user's data, whatever holds it, into float arrays with labels."""

from .containers import as_pandas
from .series import Series, read_count, read_order, read_regressors, read_row, read_series, refuse
from .times import Steps

__all__ = [
    "Series",
    "Steps",
    "as_pandas",
    "read_count",
    "read_order",
    "read_regressors",
    "read_row",
    "read_series",
    "refuse",
]
