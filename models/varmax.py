"""Regression with vector ARMA errors.

    y[t] = intercept + beta X[t] + w[t]
    w[t] = Σ ar[i] w[t-i] + e[t] + Σ ma[j] e[t-j],    e[t] ~ N(0, noise_cov)

>>> model = varmax(table, order=(2, 0))
>>> bs.forecast(model, bs.sample(model), steps=8)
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
    Series,
    declare,
    declare_mean,
    read_order,
    read_regressors,
    read_series,
    require_stationary,
    spread,
    stable_matrix_polynomial,
)

_SQUARE = ("output", "output_aux")


def varmax(
    y: Record, order: Sequence[int] = (1, 0), X: Record | None = None, *, priors: Priors = None
) -> pm.Model:
    """Model several series as a regression plus a stationary vector ARMA process.

    Parameters
    ----------
    y : array or DataFrame
        (time, output). NaN is a gap, in any cell.
    order : (p, q)
        The numbers of AR and MA matrices. Row ``output`` of each holds the effects of the past
        of ``output_aux``. With both, the matrices are often only weakly identified.
    X : array or DataFrame, optional
        Regressors. They shift the mean at their own time and do not pass through the AR part.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or numbers to fix it, for any of ``ar``, ``ma``,
        ``intercept``, ``beta`` and ``sigma``; and a fixed matrix for ``correlation``. The defaults
        keep the process stationary and invertible, and follow the unit of each series.
    """
    series = read_series(y, "y")
    if not isinstance(order, tuple | list | np.ndarray) or len(order) != 2:
        raise ValueError(f"order must be (p, q), not {order!r}")
    p, q = read_order(order[0], "p in order", 0), read_order(order[1], "q in order", 0)
    regressors = None if X is None else read_regressors(X, "X", like=series)
    labels = dict.fromkeys(_SQUARE, series.columns)
    with declare(priors, **labels) as zoo:
        scaled = {"sigma", "intercept"} if X is None else {"sigma", "intercept", "beta"}
        scale = _scales(series, sorted(scaled - set(zoo.given)))
        count = int(np.isfinite(series.values).any(axis=1).sum())
        if count <= p + q:
            raise ValueError(f"y has {count} observed time(s), and this model needs {p + q + 1}")
        root = zoo.sigma("sigma", scale, "output")[:, None] * _correlation_root(zoo, len(scale))
        root = pt.specify_shape(root, (len(scale),) * 2)
        pm.Deterministic("noise_cov", root @ root.T, dims=_SQUARE)
        ar = stable_matrix_polynomial(zoo, "ar", p, root)
        ma = stable_matrix_polynomial(zoo, "ma", q, root, -1)
        if p:
            require_stationary(zoo, "ar")
        mean = declare_mean(zoo, series, regressors, scale, dims=("output",))
        bs.LinearGaussian(
            "y",
            _system(ar, ma, root, mean, series.columns),
            observed=series,
            equations=_equations(p, q, X is not None),
        )
    return zoo.model


def _scales(series: Series, defaults: list[str]) -> np.ndarray:
    """Return the sd of each series. It may have none if no parameter has a default prior."""
    scales = []
    for name, values in zip(series.columns, series.values.T, strict=True):
        if np.isnan(values).all():
            raise ValueError(f"y has no observed value in column {name!r}")
        scales.append(spread(values, strict=False))
        if defaults and np.isnan(scales[-1]):
            raise ValueError(
                f"y's column {name!r} is constant or has fewer than two values, so it gives the "
                f"default priors no scale. Give priors for {defaults}"
            )
    return np.array(scales)


def _correlation_root(zoo: Declaration, size: int) -> Variable | np.ndarray:
    """Declare the noise's correlation matrix, LKJ(2) by default; return its Cholesky factor."""
    if size == 1:
        return np.eye(1)
    if zoo.accepts("correlation"):
        matrix = zoo.parameter("correlation", pm.Flat.dist(), _SQUARE)
        value = zoo.fixed("correlation")
        if value is None or not (
            np.allclose(value, value.T)
            and np.allclose(np.diag(value), 1)
            and np.linalg.eigvalsh(value)[0] > 0
        ):
            raise ValueError(
                "priors['correlation'] must be a fixed positive definite correlation matrix"
            )
        return pt.linalg.cholesky(matrix)
    # The vine of Lewandowski, Kurowicka and Joe (2009): independent partial correlations.
    rows, columns = np.tril_indices(size, -1)
    names = zoo.model.coords["output"]
    pairs = [f"{names[j]}, {names[i]}" for i, j in zip(rows, columns, strict=True)]
    zoo.model.add_coord("output_pair", pairs)
    shape = 1 + (size - columns) / 2
    vine = zoo.parameter("correlation_vine", pm.Beta.dist(shape, shape), "output_pair")
    partial = pt.zeros((size, size))[rows, columns].set(2 * vine - 1)
    left = pt.exp(pt.log1p(-(partial**2)) @ np.triu(np.full((size, size), 0.5), 1))
    root = (partial + np.eye(size)) * left
    pm.Deterministic("correlation", root @ root.T, dims=_SQUARE)
    return root


def _system(
    ar: list[Variable], ma: list[Variable], root: Variable, mean: Variable, names: tuple[str, ...]
) -> bs.StateSpace:
    """The first block of the state is w[t]; block j is what the past adds to w[t+j]."""
    size, blocks = len(names), max(len(ar), len(ma) + 1)
    total = size * blocks
    A = np.eye(total, k=size)
    if ar:
        A = pt.as_tensor(A)[: size * len(ar), :size].set(pt.concatenate(ar))
    rest = [np.zeros((size, size))] * (blocks - len(ma) - 1)
    shock = pt.concatenate([np.eye(size), *ma, *rest]) @ root
    later = (f"{name}_aux_{j}" for j in range(1, blocks) for name in names)
    return bs.StateSpace(
        A=A,
        C=np.eye(size, total),
        Q=shock @ shock.T,
        R=0,
        output_offset=mean,
        diffuse=False,
        state_names=[*names, *later],
        components={"arma": range(total)},
    )


def _equations(p: int, q: int, has_X: bool) -> str:
    past = [f"ar[{i}] w[t-{i}]" for i in range(1, p + 1)]
    shocks = [f"ma[{j}] e[t-{j}]" for j in range(1, q + 1)]
    mean = "intercept + beta X[t]" if has_X else "intercept"
    return (
        f"y[t] = {mean} + w[t]\n"
        f"w[t] = {' + '.join([*past, 'e[t]', *shocks])}\n"
        "e[t] is independent over time and normal, with noise_cov = sigma correlation sigma."
    )
