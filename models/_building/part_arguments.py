"""Read and check the arguments that choose the parts of a structural model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_ssm.intake import Series, read_order
from bayes_ssm.runtime.memory import require_states

_ORDERS = {"level": 1, "linear": 2, "damped": 2}


class Season(NamedTuple):
    """One seasonal part."""

    name: str
    period: float
    harmonics: list[int] | None  # None for the dummy form


def read_trend(trend: str | int | None) -> int:
    """Return the number of the trend's states."""
    if trend is None:
        return 0
    if not isinstance(trend, str):
        return read_order(trend, "trend", 0, most=100)
    if trend not in _ORDERS:
        raise ValueError(
            f"trend must be 'level', 'linear', 'damped', a number or None, not {trend!r}"
        )
    return _ORDERS[trend]


def read_seasons(
    seasonal: float | Sequence[float] | None,
    form: str,
    harmonics: int | Sequence[int | None] | None,
) -> tuple[Season, ...]:
    """Return the seasons, shortest first."""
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


def check_regressors(X: Series, y: Series, order: int) -> None:
    """Refuse a column that the trend and the columns before it explain exactly."""
    seen = ~np.isnan(y.values).all(axis=1)
    design = np.hstack([np.vander(np.linspace(-1, 1, len(X)), order), X.values])[seen]
    if len(design) < design.shape[1]:
        return  # the count of observations is checked with the whole model
    left = abs(np.diag(np.linalg.qr(design, mode="r"))) <= 1e-11 * np.linalg.norm(design, axis=0)
    if left[order:].any():
        position = int(np.argmax(left[order:]))
        name = X.columns[position]
        if not X.values[seen, position].any():
            raise ValueError(
                f"X's column {name!r} is zero wherever y is observed, so under a flat prior its "
                "coefficient is not determined. Drop it or, if it is still to come, like a "
                "holiday, give the coefficients a proper prior with priors['beta'] or initial_cov"
            )
        raise ValueError(
            f"X's column {name!r} is collinear with the trend or the other columns, so its "
            "coefficient is not determined. A level or an intercept is a constant already"
        )
