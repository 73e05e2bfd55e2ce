"""Tests of the standardised residuals, which a right model makes independent standard normal."""

import numpy as np
import pymc as pm
import scipy  # which loads its slow submodules on first use
import xarray as xr

from bayes_ssm.aliases import Posterior
from bayes_ssm.intake import read_count
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import stamped

from .verbs import residuals

_LEAST = 6
_NAMES = [
    *(
        test + part
        for test in ("ljung_box", "jarque_bera", "variance_ratio")
        for part in ("", "_p")
    ),
    "skewness",
    "kurtosis",
]


def check_residuals(
    model: pm.Model, idata: Posterior, lags: int | None = None, *, var_name: str | None = None
) -> xr.Dataset:
    """Test the residuals for autocorrelation, non-normality and a change of variance.

    Parameters
    ----------
    model, idata
        A model and its draws.
    lags : int, optional
        The lags of the Ljung-Box test: by default 10, or a fifth of the residuals if that is less.
        With a season, give twice its period.
    var_name : str, optional
        The observed variable, if the model has several.

    Returns
    -------
    xarray.Dataset
        Over (chain, draw[, output]): ``ljung_box``, ``jarque_bera`` and ``variance_ratio`` (the
        last third over the first), each with a p-value such as ``ljung_box_p``; and ``skewness``
        and ``kurtosis`` (3 if normal). An output with under six residuals gets NaN.

    Notes
    -----
    No degrees of freedom are taken off for the parameters. That suits posterior draws, and makes
    the Ljung-Box p-value too large at a point estimate.
    """
    lags = None if lags is None else read_count(lags, "lags")
    errors = residuals(model, idata, var_name=var_name)
    count = int(errors.count("time").max())
    if count < _LEAST:
        raise ValueError(f"the checks need at least {_LEAST} residuals, and there are {count}")
    lags = default_lags(count) if lags is None else lags
    if lags >= count:
        raise ValueError(f"lags must be less than the number of residuals, {count}, not {lags}")
    values = xr.apply_ufunc(
        statistics,
        errors,
        kwargs={"lags": lags},
        input_core_dims=[["time"]],
        output_core_dims=[[]] * len(_NAMES),
        keep_attrs=False,
    )
    return stamped(xr.Dataset(dict(zip(_NAMES, values, strict=True)), attrs={"lags": lags}))


def default_lags(count: int) -> int:
    """Return the number of lags to test among so many residuals."""
    return max(1, min(10, count // 5))


@np.errstate(invalid="ignore", divide="ignore")
def autocorrelations(errors: Array, lags: int) -> tuple[Array, Array]:
    """Return the autocorrelations from lag 1 along the last axis, and white noise's variances.

    A gap keeps its place in time, so each lag counts only the pairs that it really has.
    """
    seen = ~np.isnan(errors)
    count, centred = seen.sum(-1, keepdims=True), _centred(errors)
    products, pairs = (
        np.stack([(x[..., k:] * x[..., :-k]).sum(-1) for k in range(1, lags + 1)], -1)
        for x in (centred, seen)
    )
    return products / (centred**2).sum(-1, keepdims=True), pairs / (count * (count + 2))


def _centred(errors: Array) -> Array:
    seen = ~np.isnan(errors)
    mean = np.nansum(errors, -1, keepdims=True) / seen.sum(-1, keepdims=True)
    return np.where(seen, errors - mean, 0)


@np.errstate(invalid="ignore", divide="ignore")
def statistics(errors: Array, lags: int) -> tuple[Array, ...]:
    """Return the variables of `check_residuals`, for series along the last axis."""
    seen = ~np.isnan(errors)
    count = seen.sum(-1)
    correlation, variance = autocorrelations(errors, lags)
    freedom = (variance > 0).sum(-1)  # a lag without a pair tests nothing
    ljung_box = np.where(variance > 0, correlation**2 / variance, 0).sum(-1)

    centred = _centred(errors)
    second, third, fourth = ((centred**k).sum(-1) / count for k in (2, 3, 4))
    skewness, kurtosis = third / second**1.5, fourth / second**2
    jarque_bera = count * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)

    size, rank = np.round(count / 3), seen.cumsum(-1)
    first, last = (
        np.where(seen & part, errors**2, 0).sum(-1)
        for part in (rank <= size[..., None], rank > (count - size)[..., None])
    )
    ratio = last / first
    values = (
        *(ljung_box, scipy.stats.chi2.sf(ljung_box, freedom)),
        *(jarque_bera, scipy.stats.chi2.sf(jarque_bera, 2)),
        *(ratio, 2 * scipy.stats.f.sf(np.maximum(ratio, 1 / ratio), size, size)),
        *(skewness, kurtosis),
    )
    return tuple(np.where(count >= _LEAST, value, np.nan) for value in values)
