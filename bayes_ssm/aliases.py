"""Names for the kinds of argument that many functions take.

They are evaluated lazily, so this module imports nothing when it runs.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import control
    import numpy as np
    import pandas as pd
    import xarray as xr
    from numpy.typing import ArrayLike
    from pytensor.graph import Variable

    from .intake import Series

# Values over time: an array or a list, or a pandas, polars or xarray object. NaN is a gap.
type Record = ArrayLike | pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset | Series
# One record, or several by name or in a list.
type Records = Record | Mapping[str, Record] | Sequence[Record]
# A number, a vector or a matrix, whose entries may depend on the variables of a model.
type Matrix = ArrayLike | Variable | Sequence[Matrix]
# The result of `sample` or `empirical_bayes`, or one of its groups.
type Posterior = xr.DataTree | xr.Dataset
# A python-control system, a gain, or (numerator, denominator).
type Controller = control.LTI | ArrayLike | Sequence[ArrayLike]
type RandomSeed = int | np.random.Generator | np.random.SeedSequence | None
# The names of a variable's dimensions in a model.
type Dims = str | tuple[str, ...] | None
