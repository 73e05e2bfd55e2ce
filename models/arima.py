"""Regression with seasonal ARIMA errors (Box and Jenkins 1976). With B the lag operator,

    y[t] = intercept + X[t] beta + w[t]
    (1 - Σ ar[i] Bⁱ)(1 - Σ seasonal_ar[i] Bˢⁱ)(1 - B)ᵈ(1 - Bˢ)ᴰ w[t]
        = (1 + Σ ma[j] Bʲ)(1 + Σ seasonal_ma[j] Bˢʲ) sigma e[t]

>>> model = arima(np.log(passengers), (0, 1, 1), (0, 1, 1, 12))
>>> bs.forecast(model, bs.sample(model), steps=24)
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Declaration,
    Priors,
    Record,
    block_diagonal,
    declare,
    declare_mean,
    read_order,
    read_regressors,
    read_univariate,
    require_observations,
    require_states,
    require_stationary,
    stable_polynomial,
    typical_size,
)

type _Lags = tuple[int, ...]


def arima(
    y: Record,
    order: Sequence[int | Sequence[int]],
    seasonal_order: Sequence[int | Sequence[int]] | None = None,
    X: Record | None = None,
    *,
    priors: Priors = None,
) -> pm.Model:
    """Model a series as a regression plus a seasonal ARIMA process.

    Parameters
    ----------
    y : array or Series
        In levels: the model does the differencing. NaN is a gap.
    order : (p, d, q)
        The numbers of AR coefficients, differences and MA coefficients. As in statsmodels, p and q
        may instead list their lags, ``[1, 4]``, or flag them, ``[1, 0, 0, 1]``.
    seasonal_order : (P, D, Q, s), optional
        The same at multiples of the period s, so ``[1, 3]`` stands for the lags s and 3s.
    X : array or DataFrame, optional
        Regressors, in levels too. A column that counts time gives a differenced series a drift.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or numbers to fix it, for any of ``ar``, ``ma``,
        ``seasonal_ar``, ``seasonal_ma``, ``beta``, ``sigma`` and, if nothing is differenced,
        ``intercept``. The defaults keep the process stationary and invertible.
    """
    series = read_univariate(y)
    p, d, q, _ = _read_orders(order, "order", "pdq")
    seasonal_order = (0, 0, 0, 0) if seasonal_order is None else seasonal_order
    P, D, Q, s = _read_orders(seasonal_order, "seasonal_order", "PDQs")
    if (P or D or Q) and s < 2:
        raise ValueError(f"the period s in seasonal_order must be at least 2, not {s}")
    regressors = None if X is None else read_regressors(X, "X", like=series)
    require_states(d + D * s + max(_degree(p, P, s), _degree(q, Q, s) + 1))
    lags = (1,) * d + (s,) * D
    require_observations(series, max(sum(lags) + 1, 2))
    scale = typical_size(series.values[:, 0], lags, strict=False)
    with declare(priors) as zoo:
        ar = _seasonal_product(zoo, "ar", p, P, s)
        ma = _seasonal_product(zoo, "ma", q, Q, s)
        orders = {"ar": p, "ma": q, "seasonal_ar": P, "seasonal_ma": Q}
        unknown = sum(len(own) for name, own in orders.items() if name not in zoo.given)
        require_observations(series, sum(lags) + unknown + 1)
        mean = declare_mean(zoo, series, regressors, scale, lags=lags)
        arma = bs.components.arma(ar, ma, zoo.sigma("sigma", scale)).system(output_offset=mean)
        bs.LinearGaussian(
            "y",
            _integrate(arma, lags) if lags else arma,
            observed=series,
            equations=_equations((p, d, q), (P, D, Q, s), X is not None),
        )
    return zoo.model


def _read_orders(
    orders: Sequence[int | Sequence[int]], argument: str, letters: str
) -> tuple[_Lags, int, _Lags, int]:
    """Return the AR lags, the number of differences, the MA lags, and the period if any."""
    if not isinstance(orders, tuple | list | np.ndarray) or len(orders) != len(letters):
        raise ValueError(f"{argument} must be ({', '.join(letters)}), not {orders!r}")
    names = [f"{letter} in {argument}" for letter in letters]
    period = read_order(orders[3], names[3], 0) if len(letters) == 4 else 1
    ar, ma = _read_lags(orders[0], names[0]), _read_lags(orders[2], names[2])
    return ar, read_order(orders[1], names[1], 0), ma, period


def _read_lags(order: int | Sequence[int], argument: str) -> _Lags:
    """Read a number of lags, a list of them, or a flag for each."""
    if not isinstance(order, tuple | list | range | np.ndarray):
        return tuple(range(1, read_order(order, argument, 0) + 1))
    entries = np.asarray(order, dtype=object)
    if entries.ndim == 1 and all(entry in (0, 1) for entry in entries):
        return tuple(lag for lag, flag in enumerate(entries, 1) if flag)
    lags = sorted(read_order(lag, f"each lag of {argument}") for lag in order)
    if len(set(lags)) < len(lags):
        raise ValueError(f"{argument} lists a lag twice: {order!r}")
    return tuple(lags)


def _degree(plain: _Lags, seasonal: _Lags, period: int) -> int:
    return max(plain, default=0) + period * max(seasonal, default=0)


def _seasonal_product(
    zoo: Declaration, name: str, lags: _Lags, seasonal: _Lags, period: int
) -> Variable | np.ndarray:
    """Declare the plain and the seasonal factor, and return the coefficients of their product."""
    sign = 1 if name == "ar" else -1
    plain = stable_polynomial(zoo, name, lags, sign)
    slow = stable_polynomial(zoo, f"seasonal_{name}", seasonal, sign)
    for label, own in ((name, lags), (f"seasonal_{name}", seasonal)):
        if name == "ar" and own:
            require_stationary(zoo, label)
    degree = _degree(lags, seasonal, period)
    if not seasonal and len(lags) == degree:
        return plain
    place = np.eye(degree)  # row k - 1 puts a coefficient at lag k
    near, far = np.array(lags, int), period * np.array(seasonal, int)
    if not seasonal:
        return plain @ place[near - 1]
    if not lags:
        return slow @ place[far - 1]
    terms = pt.concatenate([plain, slow, -sign * (plain[:, None] * slow).ravel()])
    return terms @ place[np.r_[near, far, np.add.outer(near, far).ravel()] - 1]


def _integrate(arma: bs.StateSpace, lags: tuple[int, ...]) -> bs.StateSpace:
    """Undo differences at ``lags``: the past values w[t-1], w[t-2], ... become diffuse states."""
    polynomial = np.ones(1)
    for lag in lags:
        polynomial = np.convolve(polynomial, np.r_[1, np.zeros(lag - 1), -1])
    past, size = sum(lags), arma.C.shape[1]
    C = np.r_[-polynomial[1:], arma.C[0]]
    store = np.outer(np.eye(past + size)[0], C)  # the next w[t-1] is this w[t]
    return bs.StateSpace(
        A=block_diagonal([np.eye(past, k=-1), arma.A]) + store,
        C=C[None],
        Q=block_diagonal([np.zeros((past, past)), arma.Q]),
        R=0,
        output_offset=arma.output_offset,
        diffuse=np.arange(past + size) < past,
        state_names=[*(f"lag_{k}" for k in range(1, past + 1)), *(arma.state_names or ())],
        components={"arima": range(past + size)},
    )


def _equations(
    order: tuple[_Lags, int, _Lags], seasonal_order: tuple[_Lags, int, _Lags, int], has_X: bool
) -> str:
    (p, d, q), (P, D, Q, s) = order, seasonal_order

    def power(base: str, exponent: int) -> str:
        if exponent == 0:
            return ""
        return base if exponent == 1 else f"{base}^{exponent}"

    def factor(name: str, lags: _Lags, step: int, sign: str) -> str:
        terms = "".join(f" {sign} {name}[{k}] {power('B', k * step)}" for k in lags)
        return f"(1{terms})" if lags else ""

    left = factor("ar", p, 1, "-") + factor("seasonal_ar", P, s, "-")
    left += power("(1 - B)", d) + power(f"(1 - B^{s})", D)
    right = factor("ma", q, 1, "+") + factor("seasonal_ma", Q, s, "+")
    terms = [] if d or D else ["intercept"]
    if has_X:
        terms.append("X[t] beta")
    terms.append("w[t]")
    process = f"{left} w[t]".strip() + " = " + f"{right} sigma e[t]".strip()
    notes = "B is the lag operator, and e[t] is independent and standard normal."
    return f"y[t] = {' + '.join(terms)}\n{process}\n{notes}"
