"""Dynamic generalised linear models: counts and categories that drift (Wagenpfeil 1995).

    y[t]   ~ family, with the mean h(eta[t])
    eta[t] = level[t] + seasonal[t] + cycle[t] + ar[t] + X[t] β[t] + past[t] γ

>>> model = dynamic_glm(cases, "poisson", seasonal=12)
>>> bs.forecast(model, bs.sample(model), steps=12)
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Matrix,
    Priors,
    Record,
    Response,
    StructuralParts,
    data_over_time,
    declare,
    past_responses,
    refuse_unused_mean,
    require_observations,
    spread,
)

# A large step on a log or logit scale, where the data's units only shift the level.
_LINK_SCALE = 0.5
_SPARSE = """deviation[t] is AR(1), with coefficient deviation_damping and sd sigma_deviation.
The counts are sparse, so the signal returns to its level; sparse=False makes the level walk."""
_PROPER_SEASONS = "The data leave a season's effect unbounded, so each starts with an sd of 1."


def dynamic_glm(
    y: Record,
    family: str | bs.Family,
    link: str | None = None,
    trials: Record | None = None,
    exposure: Record | None = None,
    trend: str | int | None = "level",
    seasonal: float | Sequence[float] | None = None,
    X: Record | None = None,
    *,
    seasonal_form: str = "dummy",
    harmonics: int | Sequence[int | None] | None = None,
    cycle: tuple[float, float] | None = None,
    ar: int = 0,
    ma: int = 0,
    drifting: bool | Sequence[str] = False,
    lags: int | Sequence[int] = 0,
    initial_mean: Matrix | None = None,
    initial_cov: Matrix | None = None,
    presample: bool = False,
    sparse: bool | None = None,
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
    sparse : bool, optional
        Whether the signal of counts returns to a constant level, from a proper start, instead of
        walking. Its parameters are ``sigma_deviation`` and ``deviation_damping``. By default it
        does if many counts are zero and the others are few or come in lumps.
    priors : dict, optional
        As in `structural`, with ``sigma_obs`` for the Gaussian family only; also ``alpha``, and
        ``cutpoints`` or else ``cutpoint_gaps`` and ``first_cutpoint``. Giving ``beta`` makes the
        coefficients of ``X`` parameters instead of states.
    """
    response = Response(y, family, link, trials=trials, exposure=exposure, lags=lags, priors=priors)
    series, signals, has_past = response.series, response.signals, bool(response.lags)
    parts = StructuralParts.read(
        series,
        trend,
        seasonal,
        X,
        seasonal_form,
        harmonics,
        cycle,
        ar,
        ma,
        drifting,
        has_past,
        has_proper_coefficients=initial_cov is not None
        or (isinstance(priors, Mapping) and "beta" in priors),
    )
    for column, empty in zip(series.columns, np.isnan(series.values).all(axis=0), strict=True):
        if empty:
            raise ValueError(f"y has no observed value in column {column!r}")
    scales = np.full(len(signals), _LINK_SCALE)
    if response.family.link == "identity":
        scales = np.array([spread(column, min(parts.order, 1)) for column in series.values.T])
    if sparse and initial_cov is not None:
        raise ValueError("sparse=True sets the first state: leave out initial_cov")
    given = priors if isinstance(priors, Mapping) else {}
    if sparse is None and (initial_cov is not None or "sigma_level" in given):
        sparse = False
    is_sparse = response.is_sparse(parts, sparse)
    if is_sparse and sparse is None and not (np.nansum(series.values, axis=0) > 0).all():
        is_sparse = False  # with no count at all, the prior would be the whole answer
    if is_sparse and (priors is None or given is priors):  # so few counts cannot show a drift
        drifts = ["sigma_level", *(f"sigma_{season.name}" for season in parts.seasons)]
        priors = {**dict.fromkeys(drifts, 0.0), **given}
    coords = {"signal": signals} if len(signals) > 1 else {}

    def build(parts: StructuralParts, proper_seasons: bool) -> tuple[pm.Model, bool]:
        """Return the model, and whether any of its states is diffuse."""
        equations = _equations(response, parts, is_sparse, proper_seasons)
        with declare(priors, **coords) as zoo:
            own = response.declare_parameter(zoo, scales, _has_constant(parts))
            data = None if parts.X is None else data_over_time("X", parts.X)
            offset = None
            if data is not None and zoo.accepts("beta"):
                if parts.drifting:
                    raise ValueError(
                        "priors['beta'] makes the coefficients constant: drop drifting"
                    )
                beta = zoo.parameter("beta", None, (*coords, "regressor"))
                offset = data @ pt.atleast_2d(beta).T
                parts = parts.without_regression()
            blocks = parts.declare_signals(zoo, scales, data)
            if is_sparse:
                blocks = [a + b for a, b in zip(blocks, response.deviations(zoo), strict=True)]
            feedback = None
            if has_past:
                past, feedback = past_responses(response)
                blocks = [block + past for block in blocks]
            system = response.system(zoo, blocks, offset, initial_mean, initial_cov, presample)
            refuse_unused_mean(system)
            if is_sparse or proper_seasons:
                system = response.with_proper_start(system, is_sparse)
            require_observations(series, int(np.sum(system.diffuse)) + 1)
            bs.ExponentialFamily(
                "y",
                system,
                family,
                link,
                observed=series,
                equations=equations,
                feedback=feedback,
                trials=trials,
                exposure=exposure,
                **own,
            )
        return zoo.model, bool(np.any(system.diffuse))

    model, is_diffuse = build(parts, proper_seasons=False)
    if is_diffuse and parts.seasons and not is_sparse:
        with suppress(ValueError):
            response.require_mode(model)
            return model
        # A season that has had no count yet would get an effect of minus infinity.
        model, is_diffuse = build(parts, proper_seasons=True)
    if is_diffuse:
        response.require_mode(model)
    return model


def _has_constant(parts: StructuralParts) -> bool:
    if parts.order or parts.X is None:
        return bool(parts.order)
    X, ones = parts.X.values, np.ones(len(parts.X))
    return np.allclose(X @ np.linalg.lstsq(X, ones)[0], ones)


def _equations(
    response: Response, parts: StructuralParts, is_sparse: bool, proper_seasons: bool
) -> str:
    extra = ["deviation[t]"] if is_sparse else []
    if response.lags:
        extra.append("past[t] gamma")
    lines = [f"y[t] ~ {response.family} with the signal eta[t]", parts.equations("eta[t]", *extra)]
    if is_sparse:
        lines.append(_SPARSE)
    if proper_seasons:
        lines.append(_PROPER_SEASONS)
    if len(response.signals) > 1:
        names = ", ".join(response.signals)
        lines.append(f"Each of {names} has its own signal, states and parameters.")
    return "\n".join(lines)
