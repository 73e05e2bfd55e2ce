"""The parts of a structural model, as the user asks for them: their priors and their equations."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm import components
from bayes_ssm.aliases import Record
from bayes_ssm.components import Component
from bayes_ssm.core.labels import data_over_time
from bayes_ssm.intake import Series, read_order, read_regressors
from bayes_ssm.intake.batches import Batch
from bayes_ssm.intake.times import show
from bayes_ssm.intake.timetable import Calendar, TimeUnit
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.system.blocks import Block

from .continuous_time import ContinuousTime
from .declaration import Declaration
from .part_arguments import Season, check_regressors, read_seasons, read_trend
from .polynomials import stable_polynomial
from .signals import OneSignal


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
    is_damped: bool = False
    calendar: Calendar = field(default_factory=Calendar)
    time: pd.Index | None = None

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
        *,
        has_proper_coefficients: bool = False,
        holidays: str | None = None,
        time_unit: TimeUnit | None = None,
    ) -> "StructuralParts":
        """Check the arguments of `structural` against a record, or several from `read_batch`.

        Having no part at all is refused, unless the model ``has_other_part``. So are collinear
        regressors, unless it ``has_proper_coefficients``: a prior for them that is not flat. With
        ``holidays`` or ``time_unit``, add the record by `Measurement`, whose forecast extends them.
        """
        if isinstance(series, Batch):  # a time counts as observed if any series has a value
            seen = np.where(np.isnan(series.padded()).all(axis=0), np.nan, 0.0)
            series = Series(seen, series.index, series.first.columns, True, series.first.is_indexed)
        order, is_damped = read_trend(trend), trend == "damped"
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
        if regressors is not None and not has_proper_coefficients:
            check_regressors(regressors, series, 1 if is_damped else order)
        if time_unit is not None and seasonal_form == "dummy":
            seasonal_form = "trigonometric"
        seasons = read_seasons(seasonal, seasonal_form, harmonics)
        ar, ma = read_order(ar, "ar", 0), read_order(ma, "ma", 0)
        if not (order or seasons or cycle is not None or ar or ma or columns or has_other_part):
            raise ValueError("the model has no part: give a trend, seasonal, cycle, ar, ma or X")
        if time_unit is not None and (ar or ma):
            raise ValueError("ar and ma count whole steps, so they cannot go with time_unit")
        calendar = Calendar.read(series, holidays, time_unit)
        return cls(
            order, seasons, cycle, ar, ma, regressors, drifting, is_damped, calendar, series.index
        )

    def without_regression(self) -> "StructuralParts":
        """Return the other parts, for a model that treats ``X`` in its own way."""
        return replace(self, X=None, drifting=())

    def declare(self, zoo: Declaration, scale: float, data: Variable | None = None) -> Component:
        """Declare the parameters and return the sum of the parts.

        ``scale`` is the size of a typical step of the series. What accumulates gets less of it.
        ``data`` is the variable of ``X``, if the model holds it already.
        """
        parts, (clock, gap) = [], self._clock()
        kit = components if clock is None else clock
        step = scale / np.sqrt(gap)  # in one unit of time
        if self.order:
            ratio = gap * (3 if self.is_damped else 10)
            sigmas = [
                zoo.sigma(name, step / ratio**k) for k, name in enumerate(self._trend_sigmas())
            ]
            damping = _declare_damping(zoo, gap) if self.is_damped else None
            parts.append(kit.trend(*sigmas, damping=damping))
        for name, period, harmonics in self.seasons:
            form, waves = ("trigonometric", len(harmonics)) if harmonics else ("dummy", 1)
            sigma = zoo.sigma(f"sigma_{name}", step / 2 / np.sqrt(waves))
            parts.append(kit.seasonal(period, sigma, form=form, harmonics=harmonics, name=name))
        if self.cycle is not None:
            period = zoo.parameter("cycle_period", pm.Uniform.dist(*self.cycle))
            damping = zoo.parameter("cycle_damping", pm.Beta.dist(4 * gap, 1.5))
            parts.append(kit.cycle(period, damping, zoo.sigma("sigma_cycle", step)))
        if self.ar or self.ma:
            ar = stable_polynomial(zoo, "ar", self.ar)
            ma = stable_polynomial(zoo, "ma", self.ma, -1)
            parts.append(components.arma(ar, ma, zoo.sigma("sigma_ar", scale), name="ar"))
        if self.X is not None:
            X = self.X if data is None else data
            drift = self._drift(zoo, self.X, step)
            parts.append(kit.regression(X, drift, columns=self.X.columns))
        if self.calendar.holidays:
            parts.append(self._holidays(zoo, scale))
        return sum(parts, Component(()))

    def _clock(self) -> tuple[ContinuousTime | None, float]:
        """For uneven times, put them in the model. Return them, and their mean gap in units."""
        if self.calendar.unit is None or self.time is None:
            return None, 1.0
        elapsed = self.calendar.elapsed(self.time, self.time[0])
        data = data_over_time("elapsed", Series(elapsed[:, None], self.time, ("",), True), None)
        return ContinuousTime(data), elapsed[-1] / (len(elapsed) - 1)

    def _holidays(self, zoo: Declaration, scale: float) -> Component:
        """Each effect is a state that never moves. Half of its prior variance is common to all."""
        names = self.calendar.holidays
        flags = Series(self.calendar.indicators(self.time), self.time, names, False)
        C, same = data_over_time("holidays", flags, "holiday"), np.eye(len(names))
        cov = zoo.sigma("sigma_holiday", 2 * scale) ** 2 * (same + 1) / 2
        return Component((Block("holidays", names, same, C, 0 * same, (False,) * len(names), cov),))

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
        size[size == 0] = 1  # a column that is still to come is taken for a dummy
        sigma = zoo.sigma("sigma_beta", scale / 2 / size, "drifting_regressor")
        return sigma if self.drifting == X.columns else pt.zeros(len(X.columns))[columns].set(sigma)

    def equations(self, left: str, *extra: str) -> str:
        """Return the model in words, with ``left`` for the sum of the parts and of ``extra``."""
        terms = ["level[t]"] if self.order else []
        lines = []
        states = [name.removeprefix("sigma_") for name in self._trend_sigmas()]
        for state, following in zip(states, [*states[1:], None], strict=False):
            step = f" + {following}[t]" if following else ""
            kept = "damping " if self.is_damped and not following else ""
            lines.append(f"{state}[t+1] = {kept}{state}[t]{step} + sigma_{state} v[t]")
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
        if self.calendar.holidays:
            terms.append("holidays[t]")
            lines.append(
                f"holidays[t] = the effect of the day's holiday in {self.calendar.region}, if any. "
                "Those effects are\n  Normal(0, sigma_holiday), with the correlation 1/2."
            )
        if self.calendar.unit is not None:
            lines.append(
                f"The parts move in continuous time, at these rates per {show(self.calendar.unit)}."
            )
        noises = "Each noise is independent and standard normal."
        return "\n".join([f"{left} = {' + '.join([*terms, *extra])}", *lines, noises])


def _declare_damping(zoo: Declaration, gap: float) -> Variable:
    damping = zoo.parameter("damping", pm.Beta.dist(8 * gap, 2))
    if (fixed := zoo.fixed("damping")) is not None and not np.all((fixed > 0) & (fixed < 1)):
        raise ValueError(
            f"priors['damping'] must lie between 0 and 1, not {fixed}. For 1, use trend='linear'"
        )
    return damping
