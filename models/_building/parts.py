"""The parts of a structural model, as the user asks for them: their priors and their equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm import components
from bayes_ssm.aliases import Record
from bayes_ssm.components import Component
from bayes_ssm.intake import Series, read_order, read_regressors
from bayes_ssm.intake.batches import Batch
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.memory import require_states

from .declaration import Declaration
from .polynomials import stable_polynomial
from .signals import OneSignal

_ORDERS = {"level": 1, "linear": 2}


class Season(NamedTuple):
    """One seasonal part."""

    name: str
    period: float
    harmonics: list[int] | None  # None for the dummy form


@dataclass(frozen=True, eq=False)
class StructuralParts:
    """The trend, seasons, cycle, ARMA part and regression of `structural` and its relatives.

    `read` makes one. It declares the parts with the priors of `structural`, and words them.

    Attributes
    ----------
    order : int
        The number of the trend's states.
    X : Series or None
        The regressors.
    drifting : tuple of str
        Those whose coefficients follow random walks.
    """

    order: int
    seasons: tuple[Season, ...]
    cycle: tuple[float, float] | None
    ar: int
    ma: int
    X: Series | None
    drifting: tuple[str, ...]

    @classmethod
    def read(
        cls,
        series: Series | Batch,
        trend: str | int | None = "level",
        seasonal: float | Sequence[float] | None = None,
        X: Record | None = None,
        seasonal_form: str = "dummy",
        harmonics: int | Sequence[int | None] | None = None,
        cycle: tuple[float, float] | None = None,
        ar: int = 0,
        ma: int = 0,
        drifting: bool | Sequence[str] = False,
        has_other_part: bool = False,
    ) -> "StructuralParts":
        """Check the arguments of `structural` against a record, or several from `read_batch`.

        Having no part at all is refused, unless the model ``has_other_part``.
        """
        if isinstance(series, Batch):  # a time counts as observed if any series has a value
            seen = np.where(np.isnan(series.padded()).all(axis=0), np.nan, 0.0)
            series = Series(seen, series.index, series.first.columns, True, series.first.is_indexed)
        order = _read_trend(trend)
        if cycle is not None and not (
            np.shape(cycle) == (2,) and 2 <= cycle[0] < cycle[1] < np.inf
        ):
            raise ValueError(
                f"cycle must be the shortest and longest period, from 2, not {cycle!r}"
            )
        regressors = None if X is None else read_regressors(X, "X", like=series)
        columns = () if regressors is None else regressors.columns
        if isinstance(drifting, bool):
            drifting = columns if drifting else ()
        drifting = (drifting,) if isinstance(drifting, str) else tuple(map(str, drifting))
        if not set(drifting) <= set(columns):
            raise ValueError(f"drifting must name columns of X, {list(columns)}, not {drifting}")
        if regressors is not None:
            _check_regressors(regressors, series, order)
        seasons = _read_seasons(seasonal, seasonal_form, harmonics)
        ar, ma = read_order(ar, "ar", 0), read_order(ma, "ma", 0)
        if not (order or seasons or cycle is not None or ar or ma or columns or has_other_part):
            raise ValueError("the model has no part: give a trend, seasonal, cycle, ar, ma or X")
        return cls(order, seasons, cycle, ar, ma, regressors, drifting)

    def without_regression(self) -> "StructuralParts":
        """Return the other parts, for a model that treats ``X`` in its own way."""
        return replace(self, X=None, drifting=())

    def declare(self, zoo: Declaration, scale: float, data: Variable | None = None) -> Component:
        """Declare the parameters and return the sum of the parts.

        ``scale`` is the size of a typical step of the series. What accumulates gets less of it.
        ``data`` is the variable of ``X``, if the model holds it already.
        """
        parts = []
        if self.order:
            sigmas = (zoo.sigma(name, scale / 10**k) for k, name in enumerate(self._trend_sigmas()))
            parts.append(components.trend(*sigmas))
        for name, period, harmonics in self.seasons:
            form, waves = ("trigonometric", len(harmonics)) if harmonics else ("dummy", 1)
            sigma = zoo.sigma(f"sigma_{name}", scale / 2 / np.sqrt(waves))
            parts.append(
                components.seasonal(period, sigma, form=form, harmonics=harmonics, name=name)
            )
        if self.cycle is not None:
            period = zoo.parameter("cycle_period", pm.Uniform.dist(*self.cycle))
            damping = zoo.parameter("cycle_damping", pm.Beta.dist(4, 1.5))
            parts.append(components.cycle(period, damping, zoo.sigma("sigma_cycle", scale)))
        if self.ar or self.ma:
            ar = stable_polynomial(zoo, "ar", self.ar)
            ma = stable_polynomial(zoo, "ma", self.ma, -1)
            parts.append(components.arma(ar, ma, zoo.sigma("sigma_ar", scale), name="ar"))
        if self.X is not None:
            X = self.X if data is None else data
            drift = self._drift(zoo, self.X, scale)
            parts.append(components.regression(X, drift, columns=self.X.columns))
        return sum(parts, Component(()))

    def declare_signals(
        self, zoo: Declaration, scales: Array, data: Variable | None = None
    ) -> list[Component]:
        """Do as `declare` for each scale. With several, every parameter has a ``signal`` axis."""
        if len(scales) == 1:
            return [self.declare(zoo, scales[0], data)]
        blocks, derived = [], []
        lags = {"ar_lag": range(1, self.ar + 1), "ma_lag": range(1, self.ma + 1)}
        for position in range(len(scales)):
            with pm.Model(coords=lags, model=None) as own:  # collects this signal's lag polynomials
                blocks.append(self.declare(OneSignal(zoo, scales, position), 1.0, data))
            derived.append(own.deterministics)
        for rows in zip(*derived, strict=True):
            name = rows[0].name
            pm.Deterministic(name, pt.stack(rows), dims=("signal", *own.named_vars_to_dims[name]))
        return blocks

    def _trend_sigmas(self) -> list[str]:
        higher = (f"sigma_difference_{k}" for k in range(2, self.order))
        return ["sigma_level", "sigma_slope", *higher][: self.order]

    def _drift(self, zoo: Declaration, X: Series, scale: float) -> Variable | float:
        if not self.drifting:
            return 0.0
        columns = [X.columns.index(name) for name in self.drifting]
        zoo.model.add_coord("drifting_regressor", self.drifting)
        size = np.sqrt((X.values[:, columns] ** 2).mean(axis=0))
        sigma = zoo.sigma("sigma_beta", scale / 2 / size, "drifting_regressor")
        return sigma if self.drifting == X.columns else pt.zeros(len(X.columns))[columns].set(sigma)

    def equations(self, left: str, *extra: str) -> str:
        """Return the model in words, with ``left`` for the sum of the parts and of ``extra``."""
        terms = ["level[t]"] if self.order else []
        lines = []
        states = [name.removeprefix("sigma_") for name in self._trend_sigmas()]
        for state, following in zip(states, [*states[1:], None], strict=False):
            step = f" + {following}[t]" if following else ""
            lines.append(f"{state}[t+1] = {state}[t]{step} + sigma_{state} v[t]")
        for name, period, harmonics in self.seasons:
            terms.append(f"{name}[t]")
            if harmonics is None:
                lines.append(f"{name}[t+1] = -(its last {period - 1:g} values) + sigma_{name} v[t]")
            else:
                waves = f"{len(harmonics)} waves of period {period:g} / k"
                lines.append(f"{name}[t] = the sum of {waves}, each disturbed by sigma_{name} v[t]")
        if self.cycle is not None:
            terms.append("cycle[t]")
            lines.append(
                "cycle[t+1] = cycle_damping rotate(cycle[t], 2π / cycle_period) + sigma_cycle v[t]"
            )
        if self.ar or self.ma:
            terms.append("ar[t]")
            lines.append(f"ar[t] is ARMA({self.ar}, {self.ma}) with shocks sigma_ar v[t]")
        if self.X is not None:
            terms.append("X[t] beta[t]")
            drift = f" + sigma_beta v[t], for {', '.join(self.drifting)}" if self.drifting else ""
            lines.append(f"beta[t+1] = beta[t]{drift}")
        noises = "Each noise is independent and standard normal."
        return "\n".join([f"{left} = {' + '.join([*terms, *extra])}", *lines, noises])


def _read_trend(trend: str | int | None) -> int:
    if trend is None:
        return 0
    if not isinstance(trend, str):
        return read_order(trend, "trend", 0, most=100)
    if trend not in _ORDERS:
        raise ValueError(f"trend must be 'level', 'linear', a number or None, not {trend!r}")
    return _ORDERS[trend]


def _read_seasons(
    seasonal: float | Sequence[float] | None,
    form: str,
    harmonics: int | Sequence[int | None] | None,
) -> tuple[Season, ...]:
    if form not in ("dummy", "trigonometric"):
        raise ValueError(f"seasonal_form must be 'dummy' or 'trigonometric', not {form!r}")
    periods = np.atleast_1d([] if seasonal is None else seasonal)
    if periods.ndim > 1 or periods.dtype.kind not in "iuf" or not (periods >= 2).all():
        raise ValueError(f"seasonal must be periods of at least 2 steps, not {seasonal!r}")
    counts = np.array(harmonics, dtype=object)
    if counts.ndim == 0:
        counts = counts.repeat(len(periods))
    if len(counts) != len(periods):
        raise ValueError(f"harmonics needs one entry for each of the {len(periods)} periods")
    seasons, taken = [], np.empty(0)
    for period, count in sorted(zip(periods.tolist(), counts, strict=True), key=lambda x: x[0]):
        name = "seasonal" if len(periods) == 1 else f"seasonal_{period:g}"
        waves = int(period // 2) if count is None else read_order(count, "harmonics")
        require_states(period - 1 if count is None else 2 * waves)
        numbers = np.arange(1, waves + 1)
        # A wave that a shorter season has already could not be told from it.
        own = numbers[~np.isclose(numbers[:, None] / period, taken, rtol=1e-12, atol=0).any(axis=1)]
        if not len(own):
            raise ValueError(f"the seasonal period {period:g} adds no wave to the others")
        taken = np.append(taken, own / period)
        is_dummy = (
            form == "dummy" and period == int(period) and count is None and len(own) == len(numbers)
        )
        seasons.append(Season(name, period, None if is_dummy else own.tolist()))
    return tuple(seasons)


def _check_regressors(X: Series, y: Series, order: int) -> None:
    """Refuse a column that the trend and the columns before it explain exactly."""
    seen = ~np.isnan(y.values).all(axis=1)
    design = np.hstack([np.vander(np.linspace(-1, 1, len(X)), order), X.values])[seen]
    if len(design) < design.shape[1]:
        return  # the count of observations is checked with the whole model
    left = abs(np.diag(np.linalg.qr(design, mode="r"))) <= 1e-11 * np.linalg.norm(design, axis=0)
    if left[order:].any():
        name = X.columns[int(np.argmax(left[order:]))]
        raise ValueError(
            f"X's column {name!r} is collinear with the trend or the other columns, so its "
            "coefficient is not determined. A level or an intercept is a constant already"
        )
