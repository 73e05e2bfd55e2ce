"""The times after a record, and the values that its regressors take then."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayes_ssm.intake import Series, as_pandas, read_count, read_regressors
from bayes_ssm.intake.dates import are_row_numbers
from bayes_ssm.intake.series import counts_from_zero
from bayes_ssm.intake.spacing import following_times
from bayes_ssm.intake.times import as_instants
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import log

from .graph import value_of


def continue_index(index: pd.Index, steps: int) -> pd.Index:
    """Return the next times at the record's spacing, or the next positions if it has none."""
    if (times := following_times(index, steps)) is not None:
        return times
    log.warning("The times are not evenly spaced, so the forecast is labelled by position.")
    return pd.RangeIndex(len(index), len(index) + steps)


class Future:
    """The horizon of a forecast, and the future data that the user has given by name."""

    def __init__(self, past: pd.Index, steps: int | None, given: Mapping[str, Any]) -> None:
        self.given = {name: value for name, value in given.items() if value is not None}
        self.past = past
        if steps is None:
            lengths = (self._length(name) for name in self.given)
            if (steps := next((x for x in lengths if x is not None), None)) is None:
                raise ValueError("steps is needed, since no future data set the horizon")
        self.steps = read_count(steps, "steps")
        self._unused = set(self.given)

    @cached_property
    def time(self) -> pd.Index:
        """The times of the forecast."""
        return continue_index(self.past, self.steps).rename("time")

    def _length(self, name: str) -> int | None:
        """Count the rows of some future data, less any that belong to the record itself."""
        value = self.given[name]
        value = value if name == "times" else as_pandas(value, name, self.past)
        if not isinstance(value, pd.Series | pd.DataFrame):
            return len(value) if np.ndim(value) else None
        if name == "times" or not self._is_timed(value.index):
            return len(value)
        return int((~as_instants(value.index).isin(self.past)).sum()) or len(value)

    def _is_timed(self, index: pd.Index) -> bool:
        """Say whether an index holds times like the record's, which its rows must then match."""
        if counts_from_zero(index) or are_row_numbers(index) or counts_from_zero(self.past):
            return False
        kinds = {as_instants(index).dtype.kind, self.past.dtype.kind}
        alike = kinds <= set("iuf") or kinds in ({"M"}, {"m"})
        return alike and following_times(self.past, 1) is not None

    def read(self, name: str, columns: Sequence[Hashable] | int) -> Array:
        """Return the future values (time, column) given as ``name``. Columns match by name."""
        if name not in self.given:
            raise ValueError(f"the forecast needs {name}=, with a row for each future step")
        self._unused.discard(name)
        value = as_pandas(self.given[name], name, self.past)
        value = np.full(self.steps, value) if np.ndim(value) == 0 else value
        names = None if isinstance(columns, int) else list(map(str, columns))
        count = columns if isinstance(columns, int) else len(columns)
        unnamed = names in (None, [name], [f"{name}{i}" for i in range(count)])
        if isinstance(value, pd.DataFrame) and names is not None:
            value = value.set_axis(list(map(str, value.columns)), axis=1)
            missing = [column for column in names if column not in value]
            if missing and not (unnamed and missing == names):
                raise ValueError(f"{name} lacks the column(s) {missing}: it has {list(value)}")
            value = value if missing else value[names]
        like = None
        if isinstance(value, pd.Series | pd.DataFrame):
            if self._is_timed(value.index) or self.time.isin(value.index).all():
                like = Series(np.empty((self.steps, 0)), self.time, (), False, is_indexed=True)
            else:
                value = value.reset_index(drop=True)
        values = read_regressors(value, name, like).values
        if values.shape != (self.steps, count):
            raise ValueError(
                f"{name} must have the shape {(self.steps, count)}, not {values.shape}"
            )
        return values

    def extend(
        self, model: pm.Model, variable: Variable, outputs: Sequence[Variable], axis: int = 0
    ) -> dict[Variable, Array]:
        """Return the model's data over time that the outputs use, with the future appended.

        ``axis`` is the variable's time axis. Call it last: it refuses whatever was given and has
        not been read.
        """
        time_dim = (model.named_vars_to_dims.get(variable.name) or (None, None))[axis]
        used, data = set(ancestors(outputs, blockers=model.free_RVs)), {}
        for shared in model.data_vars:
            dims = list(model.named_vars_to_dims.get(shared.name) or [""])
            # Within a named model, "shop::X" may be given as X.
            name = shared.name if shared.name in self.given else shared.name.rpartition("::")[2]
            if shared in used and (dims[0] == time_dim or name in self.given):
                past = value_of(shared)
                if past.shape[:1] != (len(self.past),):
                    raise ValueError(f"{shared.name} does not run over the times of the record")
                columns = model.coords.get(dims[1]) if len(dims) == past.ndim == 2 else None
                values = self.read(name, columns or past[0].size)
                values = values.reshape(self.steps, *past.shape[1:]).astype(past.dtype)
                data[shared] = np.concatenate([past, values])
        if self._unused:
            raise ValueError(f"the model has no data over time called {sorted(self._unused)}")
        return data
