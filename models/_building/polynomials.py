"""A prior for lag polynomials that keeps their roots outside the unit circle (Jones 1987)."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.intake.matrices import Tensor

from .chosen_lags import ShrunkPoles, StableNormalRV
from .declaration import Declaration


def stable_polynomial(
    zoo: Declaration, name: str, order: int | Sequence[int], sign: int = 1
) -> Tensor:
    """Declare coefficients c for which 1 - sign Σ c[i] Bⁱ⁺¹ is stable: AR, or MA with ``sign=-1``.

    By default the partial autocorrelations are uniform on (-1, 1). A prior that the user gives for
    ``name`` is on the coefficients themselves.

    ``order`` may be a list of increasing lags, and the result then has a coefficient for each.
    Unless they are evenly spaced from 0, the k coefficients are Normal(0, 1/√k), given stability.
    """
    lags = list(order) if isinstance(order, Sequence) else list(range(1, order + 1))
    if not lags:
        return np.empty(0)
    dim = f"{name}_lag"
    zoo.model.add_coord(dim, lags)
    if zoo.accepts(name) or len(lags) == 1:
        return zoo.parameter(name, pm.Uniform.dist(-1, 1), dim)
    if lags != [k * lags[0] for k in range(1, len(lags) + 1)]:  # else it is whole, in a power of B
        prior = StableNormalRV.rv_op(lags, sign)
        return zoo.model.register_rv(prior, name, dims=(dim,), default_transform=ShrunkPoles())
    partial = zoo.parameter(f"{name}_partial", pm.Uniform.dist(-1, 1), dim)
    coefficients: list[Variable] = []
    for k in range(len(lags)):  # the Durbin-Levinson recursion
        pairs = zip(coefficients, reversed(coefficients), strict=True)
        coefficients = [*(c - partial[k] * mirror for c, mirror in pairs), partial[k]]
    return pm.Deterministic(name, sign * pt.stack(coefficients), dims=dim)


def require_stationary(zoo: Declaration, name: str) -> None:
    """Refuse declared AR coefficients, (lag,) or (lag, output, output), if fixed and unstable."""
    values = zoo.fixed(name)
    if values is None:
        return
    if values.ndim == 1:  # the lags that are not listed have zeros
        lags = zoo.model.coords.get(f"{name}_lag") or range(1, len(values) + 1)
        values = np.bincount(lags, values)[1:]
    row = values[None] if values.ndim == 1 else np.hstack(list(values))
    companion = np.vstack([row, np.eye(row.shape[1])[: -len(row)]])
    radius = abs(np.linalg.eigvals(companion)).max()
    if radius >= 1 - 1e-10:
        raise ValueError(
            f"priors[{name!r}] is not stationary: it has a pole of modulus {radius:.4g}. "
            "A unit root calls for differencing"
        )
