"""What `dynamic_glm` needs to know of each family: its data, its parameter and its past."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_ssm.intake import Series, as_pandas, read_series
from bayes_ssm.intake.matrices import is_symbolic
from bayes_ssm.likelihoods.exponential.families.base import Family

from .declaration import Declaration


def read_response(y: Any, family: Family, cutpoints: Any) -> tuple[Series, list[str]]:
    """Return the record, and the names of the categories if it is ordinal."""
    if family.parameter != "cutpoints":
        series = read_series(y, "y")
        if family.signals(len(series.columns)) < 1:
            raise ValueError("y needs a column of counts for each of at least two categories")
        return series, []
    table = as_pandas(y, "y")
    types = list(pd.DataFrame(table).dtypes) if isinstance(table, pd.Series | pd.DataFrame) else []
    if any(isinstance(kind, pd.CategoricalDtype) for kind in types):
        if any(kind != types[0] for kind in types) or not types[0].ordered:
            raise ValueError("y's categories must be ordered, and the same in every column")
        categories = [str(category) for category in types[0].categories]
        y = _codes(table) if isinstance(table, pd.Series) else table.apply(_codes)
        series = read_series(y, "y")
    else:
        series = read_series(y, "y")
        count = int(np.nanmax(series.values, initial=0)) + 1
        if count > max(len(series), 100):
            raise ValueError(f"y must hold the codes 0, 1, 2, ..., but reaches {count - 1}")
        if cutpoints is not None and not is_symbolic(cutpoints):
            count = np.atleast_1d(cutpoints).shape[-1] + 1
        categories = [str(code) for code in range(count)]
    if len(categories) < 2:
        raise ValueError("y needs at least two categories")
    return series, categories


def _codes(column: pd.Series) -> pd.Series:
    return column.cat.codes.where(column.notna()).rename(column.name)


def declare_parameter(
    zoo: Declaration, family: Family, scales: np.ndarray, categories: list[str], has_constant: bool
) -> dict[str, Any]:
    """Declare the family's own parameter, and return it as a keyword of ``ExponentialFamily``."""
    dims = ("signal",) if len(scales) > 1 else ()
    if family.parameter is None:
        return {}
    if family.parameter == "cutpoints":
        return {"cutpoints": _cutpoints(zoo, categories, dims, has_constant)}
    if family.parameter == "sigma":
        name, value = "sigma_obs", zoo.sigma("sigma_obs", scales.squeeze(), dims)
    else:  # 1 / √alpha, the extra coefficient of variation, is standard half-normal
        name = family.parameter
        value = zoo.parameter(name, pm.InverseGamma.dist(0.5, 0.5), dims)
    if value in zoo.model.data_vars and (value.get_value() <= 0).any():
        raise ValueError(f"priors[{name!r}] must be positive")
    return {family.parameter: value}


def _cutpoints(
    zoo: Declaration, categories: list[str], dims: tuple[str, ...], has_constant: bool
) -> Any:
    """A constant in the signal would shift every cutpoint, so the first is then zero."""
    labels = [f"{low}|{high}" for low, high in pairwise(categories)]
    zoo.model.add_coord("cutpoint", labels)
    shape = tuple(len(zoo.model.coords[dim]) for dim in dims)
    if zoo.accepts("cutpoints"):
        return _given_cutpoints(zoo, (*dims, "cutpoint"), (*shape, len(labels)))
    first = pt.zeros(shape)
    if not has_constant:
        first = zoo.parameter("first_cutpoint", pm.Normal.dist(0, 5), dims)
    steps = [first[..., None]]
    if len(labels) > 1:
        zoo.model.add_coord("inner_category", categories[1:-1])
        # The bound cuts off no mass, and keeps a search from gaps at which rounding takes over.
        default = pm.Truncated.dist(pm.Gamma.dist(2, 1), lower=0, upper=50)
        gaps = zoo.parameter("cutpoint_gaps", default, (*dims, "inner_category"))
        if gaps in zoo.model.data_vars and (gaps.get_value() <= 0).any():
            raise ValueError("priors['cutpoint_gaps'] must be positive")
        steps.append(gaps)
    cutpoints = pt.concatenate(steps, axis=-1).cumsum(axis=-1)
    return pm.Deterministic("cutpoints", cutpoints, dims=(*dims, "cutpoint"))


def _given_cutpoints(zoo: Declaration, dims: tuple[str, ...], shape: tuple[int, ...]) -> Any:
    prior = zoo.given["cutpoints"]
    if not is_symbolic(prior):
        fixed = zoo.parameter("cutpoints", prior, dims)
        if (np.diff(fixed.get_value()) <= 0).any():
            raise ValueError(f"priors['cutpoints'] must increase, but is {prior}")
        return fixed
    ordered = {"default_transform": pm.distributions.transforms.ordered}
    with pm.Model(coords=zoo.model.coords, model=None) as scratch:  # to look at the prior first
        trial = Declaration(scratch, zoo.given).parameter("cutpoints", prior, dims)
    draws = pm.draw(trial, 51, random_seed=0, mode="FAST_COMPILE")
    start = np.median(np.sort(draws), axis=0).reshape(shape)
    variable = zoo.parameter("cutpoints", prior, dims, ordered, start)
    return pt.sort(variable)  # a draw from the prior does not pass through the transform


def past_regressors(family: Family, series: Series, categories: list[str]) -> tuple[Any, list[str]]:
    """Return the function that makes regressors from responses, and their names."""
    columns = list(series.columns)
    if categories:
        names = [f"{column}_{category}" for column in columns for category in categories[1:]]
        return partial(_indicators, count=len(categories)), names
    if family.known == "trials":
        count = family.signals(len(columns))
        return partial(_shares, count=count), columns[:count]
    if family.known == "exposure":
        return _log_counts, columns
    return (_logarithms if family.link == "log" else _values), columns


def _indicators(y: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    marks = np.where(np.isnan(y)[..., None], np.nan, y[..., None] == np.arange(1, count))
    return marks.reshape(*y.shape[:-1], -1)


def _shares(y: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    return (y / np.maximum(known, 1))[..., :count]


def _log_counts(y: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.log1p(y)


def _logarithms(y: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.log(y)


def _values(y: np.ndarray, known: np.ndarray) -> np.ndarray:
    return y
