"""Dynamic generalised linear models: counts and categories that drift (Wagenpfeil 1995).

    y[t]   ~ family, with the mean h(eta[t])
    eta[t] = level[t] + seasonal[t] + cycle[t] + ar[t] + X[t] β[t] + past[t] γ

>>> model = dynamic_glm(cases, "poisson", seasonal=12)
>>> bs.forecast(model, bs.sample(model), steps=12)
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ssm import components
from bayes_ssm.core.labels import data_over_time
from bayes_ssm.intake import Series, read_count, refuse
from bayes_ssm.likelihoods.exponential.distribution import ExponentialFamily, read_known
from bayes_ssm.likelihoods.exponential.families import find_family
from bayes_ssm.likelihoods.exponential.families.base import Family
from bayes_ssm.likelihoods.exponential.feedback import Feedback
from bayes_ssm.likelihoods.exponential.separation import require_mode

from ._building.declaration import Priors, declare, refuse_unused_mean, require_observations, spread
from ._building.parts import StructuralParts
from ._building.responses import declare_parameter, past_regressors, read_response
from ._building.signals import declare_blocks, join

# A large step on a log or logit scale, where the data's units only shift the level.
_LINK_SCALE = 0.5


def dynamic_glm(
    y: Any,
    family: str | Family,
    link: str | None = None,
    trials: Any = None,
    exposure: Any = None,
    trend: str | int | None = "level",
    seasonal: float | Sequence[float] | None = None,
    X: Any = None,
    *,
    seasonal_form: str = "dummy",
    harmonics: int | Sequence[int | None] | None = None,
    cycle: tuple[float, float] | None = None,
    ar: int = 0,
    ma: int = 0,
    drifting: bool | Sequence[str] = False,
    lags: int | Sequence[int] = 0,
    initial_mean: Any = None,
    initial_cov: Any = None,
    presample: bool = False,
    priors: Priors = None,
) -> pm.Model:
    """Model counts, categories or positive values whose signal is a sum of parts that drift.

    Parameters
    ----------
    y : array, Series or DataFrame
        NaN is a gap. Each column has its own states and parameters, along ``signal``. Multinomial
        data have a column for each category, and the last is the reference. Ordinal data are the
        codes 0, 1, 2, ... or an ordered ``Categorical``.
    family, link, trials, exposure
        As in ``bs.ExponentialFamily``.
    trend, seasonal, X, seasonal_form, harmonics, cycle, ar, ma, drifting
        As in `structural`.
    lags : int or sequence of int
        Regress on this many past responses, or on these lags: log(1 + y) of counts, shares of
        successes, indicators of ordinal categories. Forecasts feed each path back.
    initial_mean, initial_cov : number, array or ``pm.Something.dist(...)``, optional
        The first state; by default stationary where it can be, and else exactly diffuse. A
        distribution makes it a parameter with one mean, or one variance, a state.
    presample : bool
        Whether these two describe the state one step before the first observation, as in the paper.
    priors : dict, optional
        As in `structural`, with ``sigma_obs`` for the Gaussian family only; also ``alpha``, and
        ``cutpoints`` or else ``cutpoint_gaps`` and ``first_cutpoint``. Giving ``beta`` makes the
        coefficients of ``X`` parameters instead of states.
    """
    kind = find_family(family, link)
    series, categories = read_response(y, kind, _given(priors, "cutpoints"))
    known = {"trials": trials, "exposure": exposure}
    lags = _read_lags(lags, len(series))
    parts = StructuralParts.read(
        series, trend, seasonal, X, seasonal_form, harmonics, cycle, ar, ma, drifting, bool(lags)
    )
    for column, empty in zip(series.columns, np.isnan(series.values).all(axis=0), strict=True):
        if empty:
            raise ValueError(f"y has no observed value in column {column!r}")
    signals = series.columns[: kind.signals(len(series.columns))]
    scales = np.full(len(signals), _LINK_SCALE)
    if kind.link == "identity":
        scales = np.array([spread(column, min(parts.order, 1)) for column in series.values.T])
    equations = f"y[t] ~ {kind} with the signal eta[t]\n"
    equations += parts.equations("eta[t]", *["past[t] gamma"] * bool(lags))
    if len(signals) > 1:
        equations += f"\nEach of {', '.join(signals)} has its own signal, states and parameters."
    coords = {"signal": signals} if len(signals) > 1 else {}
    with declare(priors, **coords) as zoo:
        own = declare_parameter(zoo, kind, scales, categories, _has_constant(parts))
        data, offset = None if parts.X is None else data_over_time("X", parts.X), None
        if data is not None and zoo.accepts("beta"):
            if parts.drifting:
                raise ValueError("priors['beta'] makes the coefficients constant: drop drifting")
            beta = zoo.parameter("beta", zoo.given["beta"], (*coords, "regressor"))
            offset, parts = data @ pt.atleast_2d(beta).T, parts._replace(X=None)
        blocks = declare_blocks(zoo, parts, scales, data)
        feedback = None
        if lags:
            feedback, past = _past(kind, series, categories, lags, known.get(kind.known or ""))
            blocks = [block + past for block in blocks]
        system = join(zoo, blocks, signals, offset, initial_mean, initial_cov, presample)
        refuse_unused_mean(system)
        require_observations(series, int(np.sum(system.diffuse)) + 1)
        ExponentialFamily(
            "y",
            system,
            family,
            link,
            observed=series,
            equations=equations,
            feedback=feedback,
            **known,
            **own,
        )
    if np.any(system.diffuse):
        require_mode(zoo.model, series)
    return zoo.model


def _given(priors: Any, name: str) -> Any:
    return priors.get(name) if hasattr(priors, "get") else None


def _read_lags(lags: Any, length: int) -> tuple[int, ...]:
    if np.ndim(lags) == 0:
        lags = range(1, read_count(0 if lags is None else lags, "lags", 0) + 1)
    lags = tuple(sorted({read_count(lag, "lags") for lag in lags}))
    if lags and lags[-1] >= length:
        raise ValueError(f"lags reaches back {lags[-1]} steps, but y has only {length}")
    return lags


def _has_constant(parts: StructuralParts) -> bool:
    if parts.order or parts.X is None:
        return bool(parts.order)
    X, ones = parts.X.values, np.ones(len(parts.X))
    return np.allclose(X @ np.linalg.lstsq(X, ones)[0], ones)


def _past(
    family: Family, series: Series, categories: list[str], lags: tuple[int, ...], given: Any
) -> tuple[Feedback, components.Component]:
    """Put the past responses in the model, and return their rule and their regression."""
    known = read_known(family, given, series, None)[1]
    for reason, bad in family.faults(series.values, known, len(categories) - 1).items():
        refuse(series, bad, "y", reason)
    function, names = past_regressors(family, series, categories)
    feedback = Feedback(lags, function)
    columns = tuple(f"{name}_lag_{lag}" for lag in lags for name in names)
    design = Series(feedback.design(series.values, known), series.index, columns, False)
    data = data_over_time("past", design, "past_response")
    return feedback, components.regression(data, name="past", columns=columns)
