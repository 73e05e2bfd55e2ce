"""Several sequences from one hidden Markov model, and the covariates of one or of several."""

from collections.abc import Hashable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from bayes_ssm.aliases import Record, Records
from bayes_ssm.intake import Series, as_pandas, read_regressors
from bayes_ssm.intake.batches import Batch, by_name, is_batch, read_batch, read_batch_inputs
from bayes_ssm.intake.matrices import is_symbolic
from bayes_ssm.kernels.arrays import Array

from .emissions import Emission


class Sequences(Batch):
    """A batch that also has the ``values`` and the ``columns`` of a `Series`."""

    @property
    def values(self) -> Array:
        """The rows of all sequences, one after another."""
        return self.joined().values

    @property
    def columns(self) -> tuple[str, ...]:
        """The names that all sequences share."""
        return self.first.columns

    def covariates(self, data: "Records | Batch", argument: str) -> "Sequences":
        """Read a record for each sequence, or one record that covers the times of all."""
        if not _is_for_each(data, self):
            shared = read_regressors(data, argument, self._grid())
            table = pd.DataFrame(shared.values, self.index, shared.columns)
            members = {
                name: Series(table.values[a:b], self.index[a:b], shared.columns, shared.is_vector)
                for name, (a, b) in zip(self.members, self.spans, strict=True)
            }
            return Sequences(members, self.index, self.spans)
        return Sequences(read_batch_inputs(data, argument, self).members, self.index, self.spans)

    def _grid(self) -> Series:
        """Return an empty record over all times. If all share the first one's rows, it has them."""
        first = self.first
        if all(
            x.index.equals(self.index)
            and np.array_equal(np.asarray(x.rows), np.asarray(first.rows))
            for x in self.members.values()
        ):
            return first
        return Series(np.empty((len(self.index), 0)), self.index, (), False, first.is_indexed)


def _is_for_each(data: object, like: Batch) -> bool:
    return isinstance(data, Batch | Mapping) or (
        isinstance(data, list | tuple) and len(data) == len(like.members) and is_batch(data, 1)
    )


def are_sequences(y: object) -> bool:
    """Tell several sequences from one. A dict of one column, or of it and its dates, is one."""
    if isinstance(y, Mapping) and len(y) in (1, 2):
        with suppress(ValueError, TypeError):
            return bool(as_pandas(y, "y").shape[1] > 1)
    return is_batch(y, 1)


def read_sequences(y: Records | Batch) -> Sequences:
    """Read a dict or a list of series."""
    batch = read_batch(y, "y")
    if len(batch.first.columns) != 1:
        raise ValueError(f"each series of y must have one column, not {list(batch.first.columns)}")
    return Sequences(batch.members, batch.index, batch.spans)


def check_values(emission: Emission, y: Series | Sequences, categories: float = np.inf) -> None:
    """Refuse values that no state could emit, and name their sequence."""
    if isinstance(y, Series):
        emission.check(y, categories)
        return
    for name, member in y.members.items():
        try:
            emission.check(member, categories)
        except ValueError as error:
            raise ValueError(f"in the series {name!r}, {error}") from None


def read_covariates(data: Records, argument: str, y: Series | Sequences) -> Series | Sequences:
    """Read X or Z for the times of y."""
    if is_symbolic(data):
        raise TypeError(f"{argument} must be an array or a table, and not a variable of the model")
    if isinstance(y, Sequences):
        return y.covariates(data, argument)
    return read_regressors(data, argument, like=y)


def future_of(given: Records | None, argument: str, names: tuple[Hashable, ...], s: int) -> Record:
    """Return the future covariates of sequence ``s``: its own, or those given for all."""
    if isinstance(given, Mapping) and not set(map(str, given)).isdisjoint(map(str, names)):
        items = {str(name): item for name, item in by_name(given, argument).items()}
        if str(names[s]) not in items:
            raise ValueError(f"{argument} lacks the series {names[s]!r}")
        return items[str(names[s])]
    if (
        isinstance(given, list | tuple)
        and len(given) == len(names)
        and all(hasattr(item, "shape") and np.ndim(item) for item in given)
    ):
        return given[s]
    return given
