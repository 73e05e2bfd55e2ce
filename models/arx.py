"""An ARX model with random coefficients (Leahu and Picci).

    y[t] = Σ a[i] y[t-i] + Σ b[j] u[t-j] + intercept + e[t]        e[t] ~ N(0, σ²)
    θ = (a, b) ~ N(μ, σ²Π)

>>> model = arx(y, u, na=2, nb=2, delay=3)
>>> estimate = bs.empirical_bayes(model)
>>> bs.control.margins(model, bs.sample(model), controller=([1, -0.85], [1, -1]))
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from bayes_ssm.models.building import Declaration, LaggedRegression, Priors, Records, declare

_STRUCTURES = ("identity", "diagonal", "tc")


def arx(
    y: Records,
    u: Records | None = None,
    na: int | None = None,
    nb: int = 0,
    *,
    delay: int = 1,
    prior_cov: str | ArrayLike = "identity",
    prior_mean: ArrayLike = 0.0,
    drifting: bool = False,
    offset: bool = True,
    dt: float = 1.0,
    priors: Priors = None,
) -> pm.Model:
    """Regress an output on its own past and on past inputs.

    Parameters
    ----------
    y : (time,) array or Series, or a list of them for several experiments on one plant
        NaN is a gap: the regression rows that it touches are dropped.
    u : (time,) or (time, input) array, Series or DataFrame, or a list of them, optional
    na, nb, delay : int
        The lags are 1, ..., ``na`` of y, and ``delay``, ..., ``delay + nb - 1`` of each input.
        ``na`` must be given.
    prior_cov : {"identity", "diagonal", "tc"}, number, vector or matrix
        Π. A name estimates it: a multiple of I for standardised data, a variance for each
        coefficient, or a kernel that decays with the lag. Numbers fix it, in the data's units
        and for the order a, then b input by input.
    prior_mean : number or vector
        μ, in the same order.
    drifting : bool
        Whether the coefficients wander about their mean, which ``a`` and ``b`` then hold.
    offset : bool
        Whether to estimate ``intercept``, so that the record need not be centred.
    dt : float
        The sampling interval, which sets the unit of frequencies and delays.
    priors : dict, optional
        A ``.dist`` or a fixed value for ``sigma``, for Π's ``sigma_coefficients``, ``sigma_a``,
        ``sigma_b``, ``decay_a`` and ``decay_b``, or for ``sigma_drift`` and ``persistence``.

    Returns
    -------
    pymc.Model
        With ``a``, ``b``, ``intercept`` and ``sigma``. ``b`` is (input, lag) if there are several
        inputs. The coefficients are functions of the standard normal variable ``z``.
    """
    regression = LaggedRegression(y, u, na, nb, delay, offset, dt)
    na, m, size = regression.na, len(regression.inputs), len(regression.coefficients)
    p = na + m * nb  # the coefficients without the constant
    y_scale = regression.y_scale
    units = np.concatenate([np.ones(na), (y_scale / regression.u_scale).repeat(nb)])
    constant = np.zeros(size - p)
    mean = np.append(_read_mean(prior_mean, p), constant)
    equations = _equations(regression, drifting)
    coords: dict[str, Sequence[int | str]] = {
        "a_lag": range(1, na + 1),
        "b_lag": range(delay, delay + nb),
        "input": regression.inputs,
        "coefficient": regression.coefficients,
        "drifting": regression.coefficients[:p] if drifting else (),
    }
    coords = {dim: names for dim, names in coords.items() if len(names)}
    with declare(priors, **coords) as zoo:
        start = None if zoo.accepts("sigma") else regression.residual_sd
        sigma = zoo.parameter("sigma", pm.HalfNormal.dist(y_scale), start=start)
        if isinstance(prior_cov, str):
            root = _estimated_root(zoo, prior_cov, regression, units, drifting)
        else:
            root = sigma * _fixed_root(prior_cov, p)
        if regression.offset:
            root = pt.as_tensor(np.diag(np.append(np.zeros(p), y_scale)))[:p, :p].set(root)
        root = pt.specify_shape(root, (size, size))
        z = pm.Normal("z", dims="coefficient", shape=size)
        if drifting:
            persistence = zoo.parameter("persistence", pm.Beta.dist(30, 2), "drifting")
            persistence = pt.concatenate([pt.specify_shape(persistence, (p,)), constant])
            step = zoo.sigma("sigma_drift", 0.03) * np.append(units, constant)
            in_units = zoo.from_record(1.0) * root  # its scales are those of this record
            named = _name_coefficients(regression, mean + in_units @ z)
            regression.observe_drifting("y", named, persistence, step, sigma, z, equations)
        else:
            theta = regression.observe("y", mean, root, sigma, z, equations)
            _name_coefficients(regression, theta)
    return zoo.model


def _name_coefficients(regression: LaggedRegression, theta: Variable) -> Variable:
    """Declare ``a``, ``b`` and ``intercept``, and return θ as a function of them."""
    na, nb, m = regression.na, regression.nb, len(regression.inputs)
    slopes, parts = theta[: na + m * nb], []
    if na:
        parts.append(pm.Deterministic("a", slopes[:na], dims="a_lag"))
    if m > 1:
        b = pm.Deterministic("b", slopes[na:].reshape((m, nb)), dims=("input", "b_lag"))
        parts.append(b.ravel())
    elif m:
        parts.append(pm.Deterministic("b", slopes[na:], dims="b_lag"))
    if regression.offset:  # θ ends with the constant of the centred regression
        y_centre = regression.y_centre
        centres = np.append(np.full(na, y_centre), regression.u_centre.repeat(nb))
        intercept = pm.Deterministic("intercept", y_centre + (theta * np.append(-centres, 1)).sum())
        parts.append((intercept - y_centre + pt.concatenate(parts) @ centres)[None])
    return pt.specify_shape(pt.concatenate(parts), len(regression.coefficients))


def _estimated_root(
    zoo: Declaration,
    structure: str,
    regression: LaggedRegression,
    units: np.ndarray,
    drifting: bool,
) -> Variable:
    """Declare the parameters of σ²Π, and return its square root."""
    if structure not in _STRUCTURES:
        raise ValueError(f"prior_cov must be numbers or one of {_STRUCTURES}, not {structure!r}")

    def parameter(
        name: str, prior: Variable, fixed: ArrayLike, dims: tuple[str, ...] = ()
    ) -> Variable:
        # Drifting coefficients keep their mean in the model, where a free scale is confounded
        # with it.
        if drifting and not zoo.accepts(name):
            return pt.as_tensor(np.asarray(fixed, float))
        return zoo.parameter(name, prior, dims)

    def scale(name: str, default: ArrayLike, dims: tuple[str, ...] = ()) -> Variable:
        shape = tuple(len(zoo.model.coords[dim]) for dim in dims)
        default = np.broadcast_to(default, shape)
        return parameter(name, pm.HalfNormal.dist(default), default, dims)

    if structure == "identity":
        return scale("sigma_coefficients", 1.0) * np.diag(units)
    na, nb, m = regression.na, regression.nb, len(regression.inputs)
    inputs = ("input",) if m > 1 else ()
    gains = units[na:].reshape(m, nb)[:, :1]
    scales = []
    if structure == "diagonal":
        if na:
            scales.append(scale("sigma_a", 1.0, ("a_lag",)))
        if m:
            scales.append(
                scale("sigma_b", gains.squeeze() if m == 1 else gains, (*inputs, "b_lag"))
            )
        return np.eye(len(units)) * pt.concatenate([x.ravel() for x in scales])

    # Cov(θ[i], θ[j]) = scale² decay^max(i, j): a random walk from the longest lag to the shortest.
    triangles = np.zeros((len(units), len(units)))
    first = 0
    for name, lags, default, dims in (("a", na, 1.0, ()), ("b", nb, gains.squeeze(), inputs)):
        if not lags:
            continue
        steps = scale(f"sigma_{name}", default, dims)[..., None]
        if lags > 1:
            decay = parameter(f"decay_{name}", pm.Beta.dist(4, 2), 0.8, dims)[..., None]
            not_last = np.arange(lags) < lags - 1
            steps = steps * decay ** (np.arange(lags) / 2) * pt.sqrt(1 - decay * not_last)
        scales.append(steps.ravel())
        for _ in range(m if name == "b" else 1):
            triangles[first : first + lags, first : first + lags] = np.tri(lags).T
            first += lags
    return triangles * pt.concatenate(scales)


def _read_numbers(value: ArrayLike, argument: str) -> np.ndarray:
    with suppress(TypeError, ValueError):
        if not np.iscomplexobj(value) and np.isfinite(np.array(value, float)).all():
            return np.array(value, float)
    raise ValueError(f"{argument} must be finite, real numbers, not {value!r}")


def _read_mean(value: ArrayLike, size: int) -> np.ndarray:
    mean = _read_numbers(value, "prior_mean")
    if mean.shape not in ((), (size,)):
        raise ValueError(f"prior_mean must be a number or {size} numbers")
    return np.broadcast_to(mean, size)


def _fixed_root(value: ArrayLike, size: int) -> np.ndarray:
    cov = _read_numbers(value, "prior_cov")
    if cov.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"prior_cov must be a number, {size} variances or a {size} x {size} matrix"
        )
    cov = cov if cov.ndim == 2 else np.eye(size) * cov
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise ValueError("prior_cov must be positive definite") from None
    if (abs(cov - cov.T) > 1e-8 * np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))).any():
        raise ValueError("prior_cov must be symmetric")
    return root


def _equations(regression: LaggedRegression, drifting: bool) -> str:
    terms = []
    if regression.na:
        terms.append(f"sum of a[i] y[t-i] over i = 1..{regression.na}")
    if regression.nb:
        last = regression.delay + regression.nb - 1
        terms.append(f"sum of b[j] u[t-j] over j = {regression.delay}..{last}")
    if regression.offset:
        terms.append("intercept")
    lines = [
        f"y[t] = {' + '.join(terms)} + e[t]",
        "e[t] ~ Normal(0, sigma), (a, b) ~ Normal(prior_mean, sigma² prior_cov)",
    ]
    if drifting:
        lines.append(
            "The coefficients are (a, b) + d[t], d[t+1] = persistence d[t] + sigma_drift w[t]"
        )
    return "\n".join(lines)
