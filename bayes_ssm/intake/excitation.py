"""Whether a record was logged in closed loop, and whether anything from outside moved the loop.

Under feedback, u = K (r - y). While the set point r is held, the record obeys y = -u / K exactly,
whatever the plant is (Ljung 1999, section 13.4). Two signs of feedback are looked for:

- a control law: present and past y, with past u, give u[t] almost exactly, and past u alone does
  not. If the law holds at all times there is no outside excitation; if at most times, the set
  point moved at the others;
- Granger causality: past y helps to predict u, and later u helps to explain y.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import lstsq
from scipy.special import fdtrc

from bayes_ssm.kernels.arrays import Array, Indices, Mask

# The memories, in samples, that a control law is tried with.
_MEMORIES = (1, 2, 4, 8, 20)
# A law is exact if it leaves this share of the variance that the inputs' own past leaves.
_EXACT = 0.01
# Granger's test fires below this p-value, if y also explains this share of what is new in u.
_P_VALUE, _LEAST_SHARE = 1e-6, 0.1
# Shares of a column's variance: what is new in an input too smooth to carry the outputs' noise,
# and what is only the rounding of floats.
_SMOOTH, _NOTHING = 5e-4, 1e-14
# Limits on the size of a regression, which keep a long or wide record quick.
_MOST_ROWS, _MOST_COLUMNS = 2000, 120


class Diagnosis(NamedTuple):
    """The positions of the inputs that react to y, and of those that nothing else moves."""

    fed_back: tuple[int, ...]
    unexcited: tuple[int, ...]

    @property
    def feedback(self) -> bool:
        """Whether any input reacts to the outputs."""
        return bool(self.fed_back)


class _Signals(NamedTuple):
    """Standardised columns, and the number of earlier rows that each row's experiment has."""

    y: Array
    u: Array
    age: Indices


def diagnose_record(y: Array, u: Array, opens: Mask | None = None) -> Diagnosis:
    """Look for feedback from ``y`` (time, output; NaN is a gap) to ``u`` (time, input).

    ``opens`` marks the first row of each experiment. A record too short to tell shows nothing.
    """
    if y.ndim != 2 or u.ndim != 2 or len(y) != len(u):
        raise ValueError(f"y and u must be (time, column) alike, not {y.shape} and {u.shape}")
    time = np.arange(len(y))
    age = time if opens is None else time - np.maximum.accumulate(np.where(opens, time, 0))
    moving_y, moving_u = _moving_columns(y), _moving_columns(u)
    if not (moving_y and moving_u):
        return Diagnosis((), ())
    record = _Signals(_standardised(y[:, moving_y]), _standardised(u[:, moving_u]), age)
    fed_back, unexcited = [], []
    for j, position in enumerate(moving_u):
        mostly, always = _obeys_a_law(record, j)
        if not always and (age[1:] == 0).any():
            _, always = _obeys_a_law(_each_centred(record), j)
        if always or mostly or _is_granger_caused(record, j):
            fed_back.append(position)
        if always:
            unexcited.append(position)
    return Diagnosis(tuple(fed_back), tuple(unexcited))


def no_excitation_message(diagnosis: Diagnosis, input_names: Sequence[object]) -> str:
    """Say what it means that the inputs ``diagnosis.unexcited`` only follow the outputs."""
    names = ", ".join(repr(input_names[j]) for j in diagnosis.unexcited)
    return (
        f"The record has no outside excitation: the input {names} is a function of the outputs and "
        "of past inputs, as under feedback with the set point held. The plant cannot be told from "
        "the controller's inverse, so no response or margin from this record can be trusted. Log "
        "one in which the set point moves, or a test signal is added to the input."
    )


def _moving_columns(values: Array) -> list[int]:
    spans = np.fmax.reduce(values, initial=-np.inf) - np.fmin.reduce(values, initial=np.inf)
    return np.flatnonzero(spans > 0).tolist()


def _standardised(values: Array) -> Array:
    centred = values - np.nanmean(values, axis=0)
    centred /= np.nanmax(abs(centred), axis=0)  # so that no square overflows
    return centred / np.nanstd(centred, axis=0)


def _each_centred(record: _Signals) -> _Signals:
    """Take out each experiment's level: set points that differ but are held excite no dynamics."""
    experiment = (record.age == 0).cumsum()

    def centred(values: Array) -> Array:
        return values - pd.DataFrame(values).groupby(experiment).transform("mean").values

    return _Signals(centred(record.y), centred(record.u), record.age)


def _lagged(values: Array, rows: Indices, lags: Iterable[int]) -> Array:
    return np.hstack([values[rows - lag] for lag in lags])


def _none_within(marked: Mask, lags: Iterable[int]) -> Mask:
    """Mark the rows that have no marked row at any of these lags."""
    return ~np.logical_or.reduce([np.roll(marked, lag) for lag in lags])


def _thinned(rows: Indices) -> Indices:
    """Return few enough rows, picked at random so as to fall in step with no periodic input."""
    if len(rows) <= _MOST_ROWS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))


def _regress(regressors: Array, target: Array) -> tuple[Array, float]:
    """Return the least-squares coefficients, a constant's first, and the residual variance."""
    design = np.column_stack([np.ones(len(target)), regressors])
    coefficients, _, rank, _ = lstsq(design, target, cond=1e-11, lapack_driver="gelsy")
    squares = np.square(target - design @ coefficients).sum()
    return coefficients, float(squares / (len(target) - rank))


def _rounding_variance(column: Array) -> float:
    """Return the variance that rounding adds, taking the closest two values for the grid."""
    return float(min(np.diff(np.unique(column[~np.isnan(column)])), default=0) ** 2 / 12)


def _at_a_limit(drive: Array) -> Mask:
    """Mark where an input is at its least or its greatest value, if it gets there repeatedly."""
    limits = [drive == limit for limit in (drive.min(), drive.max())]
    return np.logical_or.reduce([at & (at.sum() > 1) for at in limits])


def _is_white(column: Array) -> bool:
    """Test for no autocorrelation at the first lags, as Box and Pierce do, at about 0.1%."""
    column = np.nan_to_num(column)
    products = np.array([column[lag:] @ column[:-lag] for lag in range(1, 6)])
    return bool(len(column) * np.square(products / (column @ column)).sum() < 20)


def _obeys_a_law(record: _Signals, j: int) -> tuple[bool, bool]:
    """Say whether input j is a linear function of y and past u at most times, and at all times."""
    y, u, age = record
    drive, limited, gaps = u[:, j], _at_a_limit(u[:, j]), np.isnan(y).any(axis=1)
    grids = np.array([_rounding_variance(column) for column in (drive, *y.T)])
    if limited.all():
        return False, False
    is_held = np.mean((drive == np.roll(drive, 1))[~limited]) > 0.45
    mostly = False
    for memory in _MEMORIES:
        # Without y the inputs get a longer past, since y remembers inputs from long ago.
        own_lags, y_lags = range(1, 2 * memory + 7), range(memory + 1)
        u_lags = y_lags[1:]
        usable = (age >= own_lags[-1]) & _none_within(gaps, y_lags) & _none_within(limited, u_lags)
        rows = _thinned(np.flatnonzero(usable & ~limited))
        columns = max(len(own_lags) * u.shape[1], len(y_lags) * (y.shape[1] + u.shape[1]))
        if len(rows) < 2 * columns + 10 or (columns > _MOST_COLUMNS and memory > 1):
            break
        own = _lagged(u, rows, own_lags)
        news = _regress(own, drive[rows])[1]
        if news < _NOTHING:
            break
        regressors = np.hstack([_lagged(y, rows, y_lags), _lagged(u, rows, u_lags)])
        law, left = _regress(regressors, drive[rows])
        on_y, on_u = np.split(law[1:], [len(y_lags) * y.shape[1]])
        on_y, on_u = on_y.reshape(len(y_lags), -1), on_u.reshape(memory, -1)
        rounding = grids[0] * (1 + on_u[:, j] @ on_u[:, j]) + (on_y**2 @ grids[1:]).sum()
        if left < _EXACT * news + min(2 * rounding, news / 3):
            is_steps = is_held and not grids[0] / 2 < left < 4 * grids[0]  # and not just rounded
            # No plant's inverse can do without y[t], and only a static one's needs nothing else.
            now, earlier = np.hsplit(regressors, [y.shape[1]])
            is_plain = (
                min(_regress(x, drive[rows])[1] for x in (now, earlier)) < 2 * left + _NOTHING
            )
            is_computed = left < 2 * rounding + _NOTHING
            # A white input is far likelier to be a test signal, so it needs both signs.
            is_apt = (is_plain and is_computed) if _is_white(drive) else (is_plain or is_computed)
            if is_steps:
                break
            if not _is_controller(record, j, on_u[:, j], news, is_apt):
                continue
            # One move of the set point is excitation, however long the record.
            rows = np.flatnonzero(usable)
            fitted = law[0] + sum(y[rows - lag] @ on_y[lag] for lag in y_lags)
            fitted += sum(u[rows - lag] @ on_u[lag - 1] for lag in u_lags)
            errors = drive[rows] - np.clip(fitted, drive.min(), drive.max())
            return True, bool(np.square(errors).max() < 4 * news + 16 * min(rounding, left))
        if not (mostly or is_held) and memory <= 4 and len(rows) > 4 * columns + 20:
            moves = abs(np.diff(_lagged(u[:, [j]], rows, y_lags))).max(axis=1)
            law, left = _regress_most(regressors, drive[rows], moves)
            if left < news / 10:
                typical = _regress_most(own, drive[rows], moves)[1]
                is_exact = _NOTHING + left < _EXACT * typical + min(rounding, typical / 10)
                on_u = law[-memory * u.shape[1] :].reshape(memory, -1)
                mostly = is_exact and _is_controller(record, j, on_u[:, j], typical, True)
    return mostly, False


def _regress_most(regressors: Array, target: Array, suspicion: Array) -> tuple[Array, float]:
    """Fit the three quarters of the rows that fit best, starting from the least suspect ones."""
    for _ in range(3):
        kept = np.argsort(suspicion)[: 3 * len(target) // 4]
        coefficients, variance = _regress(regressors[kept], target[kept])
        suspicion = abs(target - coefficients[0] - regressors @ coefficients[1:])
    return coefficients, variance


def _is_controller(record: _Signals, j: int, on_own_past: Array, news: float, is_apt: bool) -> bool:
    """Tell a control law from the inverse of a plant with a direct term, logged with little noise.

    A controller is not unstable. Unless it has integral action, the law's form must be apt, and u
    must look unlike a test signal: not white, very smooth, or predictable from its long past.
    """
    y, u, age = record
    drive, poles = u[:, j], np.roots(np.r_[1, -on_own_past])
    if abs(poles).max(initial=0) > 1.1:
        return False
    if abs(poles - 1).min(initial=1) < 0.02:
        return True
    if not is_apt or news < _SMOOTH or (_is_white(drive) and not any(map(_is_white, y.T))):
        return False
    lags = range(1, min(100, (int(age.max()) + 1) // 4) + 1)
    rows = _thinned(np.flatnonzero(age >= lags[-1]))
    return _regress(_lagged(u[:, [j]], rows, lags), drive[rows])[1] > news / 4


def _adds_to(known: Array, added: Array, target: Array, least_share: float) -> bool:
    """Say whether more regressors explain a target better, by an F test and by a clear share."""
    before, after = (_regress(x, target)[1] for x in (known, np.hstack([known, added])))
    if before < _NOTHING or after > (1 - least_share) * before:
        return False
    count, freedom = added.shape[1], len(target) - known.shape[1] - added.shape[1] - 1
    ratio = ((freedom + count) * before / max(after, _NOTHING) - freedom) / count
    return bool(fdtrc(count, freedom, ratio) < _P_VALUE)


def _is_granger_caused(record: _Signals, j: int) -> bool:
    """Test for feedback to input j in the forms of both Granger and Sims.

    Either alone can fire in open loop: the first on a periodic input, the second on a plant that
    the lags do not fit.
    """
    y, u, age = record
    gaps, ahead = np.isnan(y).any(axis=1), 4
    for memory in (8, 4, 2):
        u_lags, y_lags = range(1, 3 * memory + 1), range(1, memory + 1)
        usable = (age >= u_lags[-1]) & _none_within(gaps, range(memory + 1))
        rows = _thinned(np.flatnonzero(usable & (np.roll(age, -ahead) == age + ahead)))
        columns = (len(u_lags) + 1) * u.shape[1] + memory * y.shape[1] + ahead
        if len(rows) >= 4 * columns and columns <= _MOST_COLUMNS:
            past_u, past_y = _lagged(u, rows, u_lags), _lagged(y, rows, y_lags)
            is_smooth = _regress(past_u, u[rows, j])[1] < _SMOOTH
            if is_smooth or not _adds_to(past_u, past_y, u[rows, j], _LEAST_SHARE):
                return False
            known = np.hstack([u[rows], past_u, past_y])
            later = _lagged(u[:, [j]], rows, range(-ahead, 0))
            return any(_adds_to(known, later, output[rows], _LEAST_SHARE / 2) for output in y.T)
    return False
