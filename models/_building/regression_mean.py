"""The mean ``intercept + X[t] beta`` of a model with correlated errors, and its default priors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from bayes_ssm.core.labels import data_over_time
from bayes_ssm.intake import Series
from bayes_ssm.kernels.arrays import Array

from .declaration import Declaration, spread

_WIDTH = 2.5  # of the default priors, in standard deviations of y


class Standardised(Transform):
    """Let samplers and optimisers move z, where a normal variable is mu + sigma (z @ mixing)."""

    name = "standardised"

    def __init__(self, mixing: np.ndarray | None = None) -> None:
        self.mixing = mixing

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        z = (value - inputs[-2]) / inputs[-1]
        return z if self.mixing is None else z @ np.linalg.inv(self.mixing)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return inputs[-2] + inputs[-1] * (value if self.mixing is None else value @ self.mixing)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        share = 0 if self.mixing is None else np.linalg.slogdet(self.mixing)[1] / len(self.mixing)
        return pt.zeros_like(value) + pt.log(inputs[-1]) + share


def _difference(values: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    for lag in lags:
        values = values[lag:] - values[:-lag]
    return values


def typical_size(values: np.ndarray, lags: tuple[int, ...] = (), *, strict: bool = True) -> float:
    """Return the sd of a series, or the root mean square of its differences at these lags.

    ``strict`` is as in `spread`.
    """
    if lags:
        steps = _difference(values, lags)
        steps = steps[~np.isnan(steps)]
        size = np.sqrt(np.mean(steps**2)) if len(steps) > 1 else 0.0
        if size and size > 1e-12 * np.nanmax(abs(values)):
            return float(size)
    return spread(values, min(len(lags), 1), strict=strict)


def declare_mean(
    zoo: Declaration,
    y: Series,
    X: Series | None,
    scale: float | Array,
    *,
    lags: tuple[int, ...] = (),
    dims: tuple[str, ...] = (),
) -> Variable | None:
    """Declare ``beta`` and, unless y is differenced at ``lags``, ``intercept``; return the mean.

    ``scale`` is the typical size of y, over ``dims``. The default prior of the intercept is about
    the mean of y at the mean of X, so moving the origin of a regressor changes nothing else.
    A differenced series without ``X`` has no mean, and gets None.
    """
    centre = np.nanmean(y.values, axis=0).reshape(np.shape(scale))
    mean = None
    if X is not None:
        data = data_over_time("X", X)
        seen = X.values[~np.isnan(y.values).all(axis=1)]
        if lags:
            design = _difference(X.values, lags)
        elif "intercept" in zoo.given:
            design = seen
        else:
            design = seen - seen.mean(axis=0)
        if "beta" in zoo.given:
            beta = zoo.parameter("beta", pm.Flat.dist(), (*dims, "regressor"))
        else:
            if lags:  # a column may also vary only where y is missing
                _triangle(seen - seen.mean(axis=0), X)
            triangle = _triangle(design, X)
            norms = np.linalg.norm(triangle, axis=0)
            width = _WIDTH * np.divide.outer(scale, norms / np.sqrt(len(design)))
            beta = zoo.parameter(
                "beta",
                pm.Normal.dist(0, width),
                (*dims, "regressor"),
                default_transform=Standardised(np.linalg.inv(triangle / norms).T),
            )
        beta = pt.specify_shape(beta, (*np.shape(scale), len(X.columns)))
        mean, centre = data @ beta.T, centre - beta @ seen.mean(axis=0)
    if lags:
        return mean
    default = pm.Normal.dist(centre, _WIDTH * scale)
    transform = None if zoo.accepts("intercept") else Standardised()
    intercept = zoo.parameter("intercept", default, dims, default_transform=transform)
    return intercept if mean is None else intercept + mean


def _triangle(design: np.ndarray, X: Series) -> np.ndarray:
    """Return R of design = QR, or refuse a column that adds nothing to those before it."""
    if len(design) < len(X.columns):
        raise ValueError(f"X has {len(X.columns)} columns, too many for {len(design)} usable rows")
    triangle = np.linalg.qr(design, mode="r")
    lost = abs(np.diag(triangle)) <= 1e-11 * np.linalg.norm(X.values, axis=0)
    if lost.any():
        raise ValueError(
            f"X's column {X.columns[int(np.argmax(lost))]!r} is constant, removed by differencing "
            "or collinear with the other columns, so its coefficient is not determined. Drop it "
            "or, if it is still to vary, like a coming holiday, give priors['beta']"
        )
    return triangle
