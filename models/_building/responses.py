"""What `dynamic_glm` needs to know of each family: its data, its parameter and its past."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable

from bayes_ssm import components
from bayes_ssm.aliases import Matrix, Record
from bayes_ssm.core.labels import data_over_time
from bayes_ssm.intake import Series, as_pandas, read_count, read_order, read_series, refuse
from bayes_ssm.intake.matrices import is_symbolic
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.likelihoods.exponential.distribution import read_known
from bayes_ssm.likelihoods.exponential.families import find_family
from bayes_ssm.likelihoods.exponential.families.base import Family
from bayes_ssm.likelihoods.exponential.families.counts import Poisson
from bayes_ssm.likelihoods.exponential.feedback import Feedback
from bayes_ssm.likelihoods.exponential.separation import require_mode
from bayes_ssm.system.statespace import StateSpace

from .cutpoints import declare_cutpoints
from .declaration import Declaration, Priors
from .parts import StructuralParts
from .signals import join
from .sparse import deviations, is_sparse, proper_start


class Response:
    """The record of a dynamic generalised linear model, read for its family.

    The arguments are those of `dynamic_glm`. ``priors`` matters only if it fixes ``cutpoints``,
    whose number then sets that of the categories.

    Attributes
    ----------
    series : Series
        The record, with ordinal categories as codes.
    family : bs.Family
    signals : tuple of str
        The columns that have a signal: all, except a multinomial's last.
    lags : tuple of int
        The lags of the past responses, in increasing order.
    """

    def __init__(
        self,
        y: Record,
        family: str | Family,
        link: str | None = None,
        *,
        trials: Record | Variable | None = None,
        exposure: Record | Variable | None = None,
        lags: int | Sequence[int] = 0,
        priors: Priors = None,
    ) -> None:
        self.family = find_family(family, link)
        cutpoints = priors.get("cutpoints") if isinstance(priors, Mapping) else None
        self.series, self._categories = _read_response(y, self.family, cutpoints)
        self.lags = _read_lags(lags, len(self.series))
        self._known = {"trials": trials, "exposure": exposure}.get(self.family.known or "")
        columns = self.series.columns
        self.signals = columns[: self.family.signals(len(columns))]

    def declare_parameter(
        self, zoo: Declaration, scales: Array, has_constant: bool
    ) -> dict[str, Variable]:
        """Declare the family's own parameter, and return it as a keyword of ``ExponentialFamily``.

        ``scales`` has the scale of each signal, for a Gaussian's ``sigma_obs``. If the signal
        ``has_constant``, the first of the ordinal ``cutpoints`` is zero.
        """
        keyword, dims = self.family.parameter, ("signal",) if len(scales) > 1 else ()
        if keyword is None:
            return {}
        if keyword == "cutpoints":
            return {keyword: declare_cutpoints(zoo, self._categories, dims, has_constant)}
        if keyword == "sigma":
            value = zoo.sigma("sigma_obs", scales.squeeze(), dims)
        else:  # 1 / √alpha, the extra coefficient of variation, is standard half-normal
            value = zoo.parameter(keyword, pm.InverseGamma.dist(0.5, 0.5), dims)
        if value in zoo.model.data_vars and (value.get_value() <= 0).any():
            raise ValueError(f"priors[{value.name!r}] must be positive")
        return {keyword: value}

    def system(
        self,
        zoo: Declaration,
        blocks: Sequence[components.Component],
        output_offset: Matrix | None = None,
        initial_mean: Matrix | None = None,
        initial_cov: Matrix | None = None,
        presample: bool = False,
    ) -> StateSpace:
        """Return the system with a block of states for each signal, all of the same form.

        The first state is as in `dynamic_glm`: a distribution for it is declared as a parameter.
        """
        if len(blocks) != len(self.signals):
            raise ValueError(f"blocks must hold one component for each of {list(self.signals)}")
        return join(zoo, blocks, self.signals, output_offset, initial_mean, initial_cov, presample)

    def is_sparse(self, parts: StructuralParts, asked: bool | None = None) -> bool:
        """Say whether these are counts too sparse for a level that walks, unless ``asked``."""
        if asked is not None and not isinstance(asked, bool | np.bool_):
            raise ValueError(f"sparse must be True, False or None, not {asked!r}")
        applies = isinstance(self.family, Poisson) and parts.order == 1
        if asked and not applies:
            raise ValueError("sparse=True needs trend='level', and a Poisson or negative binomial")
        if asked is not None or not applies:
            return bool(asked)
        # Regressors, or the family's own dispersion, may explain what looks like lumps.
        may_be_lumpy = parts.X is None and self.family.parameter is None
        period = round(parts.seasons[0].period) if parts.seasons else 1
        columns = zip(self.series.values.T, self._exposure().T, strict=True)
        return all(is_sparse(y, exposure, period, may_be_lumpy) for y, exposure in columns)

    def deviations(self, zoo: Declaration) -> list[components.Component]:
        """Declare, for each signal, a deviation from the level that dies away."""
        return deviations(zoo, len(self.signals))

    def with_proper_start(self, system: StateSpace, sparse: bool) -> StateSpace:
        """Give the seasons a proper first state or, for ``sparse`` counts, every part."""
        if not sparse:
            return proper_start(system, None)
        y = self.series.values
        exposure = np.where(np.isnan(y), 0, self._exposure()).sum(axis=0)
        if not exposure.all():
            raise ValueError("exposure is zero wherever y is observed")
        return proper_start(system, np.log(np.nansum(y, axis=0).clip(0.5) / exposure))

    def _exposure(self) -> Array:
        known = read_known(self.family, self._known, self.series, None)[1]
        return np.broadcast_to(known, self.series.values.shape)

    def require_mode(self, model: pm.Model) -> None:
        """Refuse a finished model whose diffuse states have no mode, as if all counts are zero."""
        require_mode(model, self.series)


def past_responses(response: Response) -> tuple[components.Component, Feedback]:
    """Put a record's past, at its ``lags``, in the current model as the data ``past``.

    The regressors are log(1 + y) of counts, shares of successes, indicators of ordinal categories,
    logarithms under a log link, and otherwise the values.

    Returns
    -------
    component
        The regression on them. It must be the last of each signal's parts.
    feedback
        For ``bs.ExponentialFamily(..., feedback=)``, so that a forecast feeds each path back.
    """
    family, series, lags = response.family, response.series, response.lags
    if not lags:
        raise ValueError("the response has no past: give it lags=")
    known = read_known(family, response._known, series, None)[1]
    for reason, bad in family.faults(series.values, known, len(response._categories) - 1).items():
        refuse(series, bad, "y", reason)
    function, names = _past_regressors(family, series, response._categories)
    feedback = Feedback(lags, function)
    columns = tuple(f"{name}_lag_{lag}" for lag in lags for name in names)
    design = Series(feedback.design(series.values, known), series.index, columns, False)
    data = data_over_time("past", design, "past_response")
    return components.regression(data, name="past", columns=columns), feedback


def _read_lags(lags: int | Sequence[int] | None, length: int) -> tuple[int, ...]:
    if isinstance(lags, Iterable) and np.ndim(lags):
        chosen = sorted({read_count(lag, "lags") for lag in lags})
    else:
        chosen = list(range(1, read_order(0 if lags is None else lags, "lags", 0) + 1))
    if chosen and chosen[-1] >= length:
        raise ValueError(f"lags reaches back {chosen[-1]} steps, but y has only {length}")
    return tuple(chosen)


def _read_response(y: Record, family: Family, cutpoints: Matrix | None) -> tuple[Series, list[str]]:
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
            count = np.array(cutpoints, ndmin=1).shape[-1] + 1
        categories = [str(code) for code in range(count)]
    if len(categories) < 2:
        raise ValueError("y needs at least two categories")
    return series, categories


def _codes(column: pd.Series) -> pd.Series:
    return column.cat.codes.where(column.notna()).rename(column.name)


def _past_regressors(
    family: Family, series: Series, categories: list[str]
) -> tuple[Callable[[Array, Array], Array], list[str]]:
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
