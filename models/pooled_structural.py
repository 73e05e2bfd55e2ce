"""Structural models of many series, whose noise levels learn from each other.

    y[s, t]      = level[s, t] + seasonal[s, t] + ... + sigma_obs[s] e[s, t]
    log sigma[s] = log sigma_typical + sigma_spread z[s]        for every sigma

>>> model = pooled_structural({"north": north, "south": south}, seasonal=12)
>>> bs.forecast(model, bs.sample(model), steps=12).sel(series="north")
"""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Declaration,
    Priors,
    Record,
    Records,
    Series,
    StructuralParts,
    declare,
    read_batch,
    require_observations,
    spread,
)

_POOLING = "Each series s has its own states, and sigma[s] = sigma_typical exp(sigma_spread z[s])."


def pooled_structural(
    y: Records,
    trend: str | int | None = "level",
    seasonal: float | Sequence[float] | None = None,
    X: Record | None = None,
    *,
    seasonal_form: str = "dummy",
    harmonics: int | Sequence[int | None] | None = None,
    cycle: tuple[float, float] | None = None,
    ar: int = 0,
    ma: int = 0,
    columns: Sequence[Hashable | list[Hashable]] | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model many series of one kind, each with its own states and partly pooled noise levels.

    Parameters
    ----------
    y : dict or list of series, a table with a column for each, or a long table
        Their lengths and first dates may differ. They should be in comparable units, or in logs.
    trend, seasonal, seasonal_form, harmonics, cycle, ar, ma
        As in `structural`. The ARMA coefficients and the cycle's period and damping are shared.
    X : array or DataFrame, optional
        Regressors that all series share, over all their times. Each has its own coefficients.
    columns : (id, time, value), optional
        The columns of a long table, if they are not plain from its contents. A list of columns may
        form the id.
    priors : dict, optional
        For each sd of `structural`, such as ``sigma_obs``: ``sigma_obs_typical`` and
        ``sigma_obs_spread`` (0 pools it fully), or ``sigma_obs`` itself, which is then not pooled.
    """
    batch = read_batch(y, "y", columns=columns)
    if len(batch.first.columns) != 1:
        raise ValueError(f"each series of y must have one column, not {list(batch.first.columns)}")
    parts = StructuralParts.read(batch, trend, seasonal, X, seasonal_form, harmonics, cycle, ar, ma)
    scale = _typical_step(batch.members.values(), min(parts.order, 1))
    equations = f"{parts.equations('y[t]', 'sigma_obs e[t]')}\n{_POOLING}"
    with declare(priors, series=list(batch.members)) as zoo:

        def system(position: Variable) -> bs.StateSpace:
            pooling = _Pooling(zoo, position)
            sigma_obs = pooling.sigma("sigma_obs", scale)
            own = parts.declare(pooling, scale).system(sigma_obs)
            for name, member in batch.members.items():
                require_observations(member, max(int(np.sum(own.diffuse)), 1), f"y[{name!r}]")
            return own

        bs.LinearGaussian("y", system, observed=batch, equations=equations)
    return zoo.model


class _Pooling(Declaration):
    """Declares each sd along ``series``, and hands out the entry at ``position``."""

    def __init__(self, zoo: Declaration, position: Variable) -> None:
        super().__init__(zoo.model, zoo.given)
        self.names, self.position = zoo.names, position

    def sigma(self, name: str, scale: ArrayLike, dims: str | tuple[str, ...] = ()) -> Variable:
        if self.accepts(name):
            sigma = self.parameter(name, pm.HalfNormal.dist(scale), "series")
        else:
            typical = super().sigma(f"{name}_typical", scale)
            width = super().sigma(f"{name}_spread", 1.0)
            z = pm.Normal(f"{name}_z", dims="series")
            sigma = pm.Deterministic(name, typical * pt.exp(width * z), dims="series")
        return sigma[self.position]


def _typical_step(members: Iterable[Series], differences: int) -> float:
    steps = []
    for member in members:
        with suppress(ValueError):  # a short or constant series learns its scale from the others
            steps.append(spread(member.values, differences))
    if not steps:
        raise ValueError("every series of y is constant or too short, so there is no scale to fit")
    return float(np.median(steps))
