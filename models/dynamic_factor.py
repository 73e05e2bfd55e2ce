"""Many series that move together, because a few hidden factors drive them all.

    y[t] = intercept + loadings f[t] + sigma_obs e[t]
    f[t] = Σ ar[i] f[t-i] + v[t],    with e[t] and v[t] independent standard normal vectors

>>> model = dynamic_factor(table, factors=1)
>>> bs.plot_states(model, bs.sample(model))
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable, graph_replace

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Declaration,
    Priors,
    Record,
    Series,
    declare,
    read_order,
    read_series,
    require_stationary,
    spread,
    stable_matrix_polynomial,
    stable_polynomial,
)

# A column may anchor a factor if its loading is at least this share of the largest.
_STRONG = 0.8


def dynamic_factor(
    y: Record,
    factors: int = 1,
    *,
    ar: int = 1,
    anchors: Sequence[Hashable] | str | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model several stationary series as a few common factors, plus noise of their own.

    Parameters
    ----------
    y : array or DataFrame
        (time, output), in any units. NaN is a gap, in any cell, so columns may end at different
        times: ``bs.decompose`` then gives the nowcast.
    factors : int
        Their number, which must be below that of the columns.
    ar : int
        The order of the factors' vector autoregression.
    anchors : column names, optional
        One for each factor. It rises with that factor, and has no loading on the later ones. By
        default it is the first column that follows the factor closely; ``bs.describe`` names it.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or numbers to fix it, for any of ``loadings``, ``ar``,
        ``sigma_obs`` and ``intercept``. The defaults follow the unit of each column. With
        ``loadings`` there are no anchors, so its prior must fix the factors' signs and rotation.
    """
    series = read_series(y, "y")
    count, order = read_order(factors, "factors"), read_order(ar, "ar", 0)
    scale = _scales(series)
    _require_enough(series, count, order)
    names = [f"factor_{j + 1}" for j in range(count)]
    rough = _rough_loadings(series, count)
    rows = _strong_rows(rough) if anchors is None else _named_rows(anchors, series, count)
    rough = _rotated(rough, rows)
    with declare(priors, output=series.columns, factor=names) as zoo:
        if not zoo.accepts("loadings"):
            loadings = _anchored_loadings(zoo, rough, rows, scale)
        elif anchors is None:
            start = scale[:, None] * rough
            loadings = zoo.parameter("loadings", None, ("output", "factor"), start=start)
            rows = []
        else:
            raise ValueError("give anchors or priors['loadings'], not both")
        dynamics = _declare_dynamics(zoo, names, order)
        # The density falls to zero with the sd, or one column could pass for a factor itself.
        sigma_obs = zoo.parameter("sigma_obs", pm.Gamma.dist(2, 3 / scale), "output")
        mean = _declare_intercept(zoo, np.nanmean(series.values, axis=0), scale, rough)
        loadings = pt.specify_shape(loadings, rough.shape)
        bs.LinearGaussian(
            "y",
            _system(loadings, dynamics, sigma_obs, mean, names, max(order, 1)),
            observed=series,
            equations=_equations(order, [series.columns[row] for row in rows]),
        )
    return zoo.model


def _scales(series: Series) -> np.ndarray:
    scales = []
    for name, values in zip(series.columns, series.values.T, strict=True):
        try:
            scales.append(spread(values))
        except ValueError:
            raise ValueError(
                f"y's column {name!r} is constant or has fewer than two values"
            ) from None
    return np.array(scales)


def _require_enough(series: Series, count: int, order: int) -> None:
    if len(series.columns) <= count:
        raise ValueError(
            f"y has {len(series.columns)} column(s), and {count} factor(s) need at least "
            f"{count + 1}"
        )
    times, least = int(np.isfinite(series.values).any(axis=1).sum()), count + order + 2
    if times < least:
        raise ValueError(f"y has {times} observed time(s), and this model needs {least}")


def _rough_loadings(series: Series, count: int) -> np.ndarray:
    """Return loadings of the standardised columns by principal-axis factoring, which ignores time.

    Each round takes the leading eigenvectors of the correlations, with the share of each column's
    variance that the factors explain on the diagonal.
    """
    correlation = pd.DataFrame(series.values).corr(min_periods=3).fillna(0).to_numpy(copy=True)
    np.fill_diagonal(correlation, 0)
    explained = abs(correlation).max(axis=1)
    for _ in range(20):
        values, vectors = np.linalg.eigh(correlation + np.diag(explained))
        loadings = vectors[:, -count:] * np.sqrt(values[-count:].clip(0.01))
        explained = (loadings**2).sum(axis=1).clip(max=1)
    return loadings


def _strong_rows(loadings: np.ndarray) -> list[int]:
    """Choose each anchor by the part of its loadings that the earlier anchors do not share."""
    rows = []
    for _ in range(loadings.shape[1]):
        sizes = np.linalg.norm(loadings, axis=1)
        rows.append(int(np.argmax(sizes >= _STRONG * sizes.max())))
        direction = loadings[rows[-1]] / sizes[rows[-1]]
        loadings = loadings - np.outer(loadings @ direction, direction)
    return rows


def _named_rows(anchors: Sequence[Hashable] | str, series: Series, count: int) -> list[int]:
    names = [str(name) for name in np.atleast_1d(np.array(anchors, object))]
    if not len(names) == len(set(names) & set(series.columns)) == count:
        raise ValueError(
            f"anchors must name {count} different column(s) of {list(series.columns)}, "
            f"not {anchors!r}"
        )
    return [series.columns.index(name) for name in names]


def _rotated(loadings: np.ndarray, rows: list[int]) -> np.ndarray:
    """Turn the factors until the anchors' rows are lower triangular, with a positive diagonal."""
    rotation, triangle = np.linalg.qr(loadings[rows].T)
    return loadings @ rotation * np.where(np.diag(triangle) < 0, -1, 1)


def _anchored_loadings(
    zoo: Declaration, rough: np.ndarray, rows: list[int], scale: np.ndarray
) -> Variable:
    """Declare loadings in that form (Geweke and Zhou 1996), in sds of their columns.

    Chains start close to the rough ones. With the other loadings mirrored, an anchor's would
    shrink to zero and the chain would stay there.
    """
    columns = np.arange(len(rows))
    is_free = np.ones(rough.shape, bool)
    is_free[rows] = columns < columns[:, None]
    zoo.model.add_coord("loading", range(is_free.sum()))
    own = Declaration(zoo.model, {})  # these two only serve the sampler
    start = rough[rows, columns].clip(0.1)
    positive = own.parameter("loadings_anchored", pm.HalfNormal.dist(1), "factor", start=start)
    free = own.parameter(
        "loadings_free", pm.Normal.dist(0, 1), "loading", start=rough[is_free], width=np.array(0.1)
    )
    matrix = pt.zeros(rough.shape)[rows, columns].set(positive)[is_free.nonzero()].set(free)
    loadings = zoo.from_record(scale[:, None]) * matrix
    return pm.Deterministic("loadings", loadings, dims=("output", "factor"))


def _declare_dynamics(zoo: Declaration, names: list[str], order: int) -> Variable | np.ndarray:
    """Declare ``ar``, stationary by default, and return its matrices side by side."""
    count, dims = len(names), ("ar_lag", "factor", "factor_aux")
    if order == 0:
        return np.zeros((count, count))
    if count == 1:
        matrices = stable_polynomial(zoo, "ar", order)
    else:
        zoo.model.add_coords({"ar_lag": range(1, order + 1), "factor_aux": names})
        matrices = zoo.parameter("ar", None, dims) if zoo.accepts("ar") else _stable(zoo, dims)
    require_stationary(zoo, "ar")
    return matrices.reshape((order, count, count)).transpose(1, 0, 2).reshape((count, -1))


def _stable(zoo: Declaration, dims: tuple[str, str, str]) -> Variable:
    """Give the factors the prior of `varmax`, which is made for a model whose outputs they are."""
    lags, names, _ = (zoo.model.coords[dim] for dim in dims)
    with declare(None, output=names, output_aux=names) as var:
        matrices = stable_matrix_polynomial(var, "ar", len(lags), pt.as_tensor(np.eye(len(names))))
    [theirs] = var.model.free_RVs
    ours = zoo.parameter("ar_unconstrained", theirs, dims, width=np.array(0.1))
    return pm.Deterministic("ar", graph_replace(pt.stack(matrices), {theirs: ours}), dims=dims)


def _declare_intercept(
    zoo: Declaration, centre: np.ndarray, scale: np.ndarray, rough: np.ndarray
) -> Variable:
    """A persistent factor can pass for a shift of all intercepts, so give that shift an axis."""
    noise = np.sqrt((1 - (rough**2).sum(axis=1)).clip(0.05))
    axes = 0.1 * (scale * noise)[:, None] * np.linalg.svd(rough / noise[:, None])[0]
    transform = None if zoo.accepts("intercept") else _AlongAxes(centre, axes)
    default = pm.Normal.dist(centre, 2.5 * scale)
    return zoo.parameter("intercept", default, "output", default_transform=transform)


class _AlongAxes(Transform):
    """Let samplers move z, where a vector is centre + axes z."""

    name = "rotated"

    def __init__(self, centre: np.ndarray, axes: np.ndarray) -> None:
        self.centre, self.axes = centre, axes

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return (value - self.centre) @ np.linalg.inv(self.axes).T

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.centre + value @ self.axes.T

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.full_like(value, np.linalg.slogdet(self.axes)[1] / len(self.axes))


def _system(
    loadings: Variable,
    dynamics: Variable | np.ndarray,
    sigma_obs: Variable,
    mean: Variable,
    names: list[str],
    lags: int,
) -> bs.StateSpace:
    """The state is f[t], f[t-1], and so on."""
    count, size = len(names), len(names) * lags
    earlier = [f"{name}_lag_{lag}" for lag in range(1, lags) for name in names]
    return bs.StateSpace(
        A=pt.as_tensor(np.eye(size, k=-count))[:count].set(dynamics),
        C=loadings @ np.eye(count, size),
        Q=np.diag(np.arange(size) < count).astype(float),
        R=pt.diag(pt.specify_shape(sigma_obs, loadings.type.shape[0]) ** 2),
        output_offset=mean,
        diffuse=False,
        state_names=[*names, *earlier],
        components={name: range(j, size, count) for j, name in enumerate(names)},
    )


def _equations(order: int, anchors: list[str]) -> str:
    past = [f"ar[{i}] f[t-{i}]" for i in range(1, order + 1)]
    lines = [
        "y[t] = intercept + loadings f[t] + sigma_obs e[t]",
        f"f[t] = {' + '.join([*past, 'v[t]'])}",
        "e[t] and v[t] are independent standard normal vectors.",
    ]
    for j, name in enumerate(anchors, 1):
        later = ", and has no loading on a later factor" if j < len(anchors) else ""
        lines.append(f"{name} rises with factor_{j}{later}.")
    if anchors:
        lines.append("loadings_anchored and loadings_free are in sds of their columns.")
    return "\n".join(lines)
