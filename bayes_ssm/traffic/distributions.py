"""The traffic models as distributions, for a ``pm.Model`` with priors and links of your own."""

import numpy as np
import pymc as pm
from pymc.distributions.distribution import Distribution
from pytensor.compile import SharedVariable
from pytensor.graph import Variable

from bayes_ssm.aliases import Dims, Matrix, Record
from bayes_ssm.core.labels import data_over_time, declare_dimension
from bayes_ssm.intake import Series, read_count, read_regressors, read_series
from bayes_ssm.intake.matrices import Tensor, read_matrix, shape_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.likelihoods.nonlinear import Nonlinear
from bayes_ssm.particle.mixture_parts import read_probabilities

from .densities import DENSITIES
from .flow import read_positive
from .road import Road
from .speed_filter import SpeedEstimator


class Densities(Distribution):
    """The readings of a road's sensors, with its densities x integrated out by particles::

        x[t] = godunov(x[t-1]; capacity, critical_density) + sigma_state v[t]
        y[t] = x[t, sensors] + sigma_obs e[t]

    It is a ``bs.Nonlinear`` with the adapted filter, and is sampled as that is.

    Parameters
    ----------
    name : str
    road : Road
        Its arrays become data of the model, such as ``upstream`` and ``downstream``, which
        ``bs.forecast`` extends if they vary. A name that is taken gets ``name`` in front.
    capacity, critical_density, sigma_state, sigma_obs : number or variable
        Each is one positive number.
    observed : array, pandas or xarray object, optional
        y, with a column for each sensor. NaN is a gap.
    steps, particles, equations
        As for ``bs.Nonlinear``.
    """

    def __new__(
        cls,
        name: str,
        road: Road,
        capacity: Matrix,
        critical_density: Matrix,
        sigma_state: Matrix,
        sigma_obs: Matrix,
        *,
        observed: Record | None = None,
        steps: int | None = None,
        particles: int = 200,
        dims: Dims = None,
        equations: str | None = None,
    ) -> Variable:
        cls.check(road, capacity, critical_density)
        values = {
            "capacity": _read_positive(capacity, "capacity"),
            "critical_density": _read_positive(critical_density, "critical_density"),
            "sigma_state": _read_positive(sigma_state, "sigma_state"),
            "sigma_obs": _read_positive(sigma_obs, "sigma_obs"),
        }
        y = road._read(_read_record(observed, steps, len(road.sensors)))
        model = pm.modelcontext(None)
        for key, value in road._known().items():
            label = _free_name(key, name)
            if key in ("upstream", "downstream") and len(value) > 1:
                time = declare_dimension(model, "time", y.index, name)
                values[key] = pm.Data(label, value[: len(y)], dims=time)
            else:  # as constants, bs.forecast would take arrays of the record's length for inputs
                values[key] = value if isinstance(value, float) else pm.Data(label, value)
        return Nonlinear(
            name,
            DENSITIES,
            values,
            observed=None if observed is None else y,
            steps=len(y),
            outputs=len(y.columns),
            particles=particles,
            method="adapted",
            dims=dims,
            equations=equations,
        )

    @classmethod
    def dist(
        cls,
        road: Road,
        capacity: Matrix,
        critical_density: Matrix,
        sigma_state: Matrix,
        sigma_obs: Matrix,
        *,
        steps: int,
        particles: int = 200,
    ) -> Variable:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``."""
        values = capacity, critical_density, sigma_state, sigma_obs
        with pm.Model(model=None):
            return cls("y", road, *values, steps=steps, particles=particles)

    @staticmethod
    def check(road: Road, capacity: Matrix, critical_density: Matrix) -> None:
        """Refuse numbers that the road cannot have, as when their units differ from its own.

        The distribution does this for fixed parameters. Call it to test the centre of a prior.
        """
        if not isinstance(road, Road):
            raise TypeError(f"road must be a bs.traffic.Road, not {type(road).__name__}")
        flow = _known(_read_positive(capacity, "capacity"))
        density = _known(_read_positive(critical_density, "critical_density"))
        road._require_diagram(
            None if flow is None else float(flow), None if density is None else float(density)
        )


class Speeds(Distribution):
    """The speeds at a sensor, in free flow (α = 0), breakdown (-1) or recovery (1)::

        y[t]   = x[t] + X[t] gamma + sigma_obs e[t]
        x[t+1] = F x[t] + (1 - F) mu + α[t] β[t] + sigma_speed v[t]
        β[t+1] = max(0, β[t] + sigma_rate w[t])
        P(α[t+1] = j | α[t] = i) ∝ transition[i, j] exp(Z[t] delta[j])

    F is ``persistence`` if α[t+1] = 0, and otherwise 1. It is a ``bs.Nonlinear`` with the mixture
    Kalman filter, and is sampled as that is.

    Parameters
    ----------
    name : str
    mu, persistence, sigma_speed, sigma_rate, sigma_obs, transition
        As in `SwitchingSpeed`, but each may be a variable of the model.
    initial_mean, initial_sd, rate_mean, rate_sd, gamma, delta
        The same.
    X, Z : array, pandas or xarray object, or ``pm.Data`` (time, column), optional
        The covariates that go with ``gamma`` and ``delta``. They become data of the model, which
        ``bs.forecast`` extends. A name that is taken gets ``name`` in front.
    observed : array, pandas or xarray object, optional
        y, one series. NaN is a gap.
    steps, particles, equations
        As for ``bs.Nonlinear``.
    """

    def __new__(
        cls,
        name: str,
        *,
        mu: Matrix,
        persistence: Matrix,
        sigma_speed: Matrix,
        sigma_rate: Matrix,
        sigma_obs: Matrix,
        transition: Matrix,
        initial_sd: Matrix,
        rate_mean: Matrix,
        rate_sd: Matrix = 0.0,
        initial_mean: Matrix | None = None,
        X: Record | Variable | None = None,
        gamma: Matrix | None = None,
        Z: Record | Variable | None = None,
        delta: Matrix | None = None,
        observed: Record | None = None,
        steps: int | None = None,
        particles: int = 200,
        dims: Dims = None,
        equations: str | None = None,
    ) -> Variable:
        y = _read_record(observed, steps, 1)
        is_rearranged = y.rows is not None and y is not observed
        if is_rearranged and (isinstance(X, Variable) or isinstance(Z, Variable)):
            raise ValueError("y was sorted or given gaps, and a variable X or Z cannot follow")
        if len(y.columns) != 1:
            raise ValueError(f"y must be one series, but has the columns {list(y.columns)}")
        values = {
            "mu": _read(mu, "mu"),
            "persistence": _read(persistence, "persistence"),
            "sigma_speed": _read_positive(sigma_speed, "sigma_speed", zero=True),
            "sigma_rate": _read_positive(sigma_rate, "sigma_rate", zero=True),
            "sigma_obs": _read_positive(sigma_obs, "sigma_obs", zero=True),
            "transition": _read(transition, "transition", (3, 3)),
            "initial_mean": _read(mu if initial_mean is None else initial_mean, "initial_mean"),
            "initial_sd": _read_positive(initial_sd, "initial_sd", zero=True),
            "rate_mean": _read(rate_mean, "rate_mean"),
            "rate_sd": _read_positive(rate_sd, "rate_sd", zero=True),
        }
        known = _known(values["persistence"])
        if known is not None and not 0 <= known <= 1:
            raise ValueError(f"persistence must lie between 0 and 1, not {known}")
        known = _known(values["transition"])
        if known is not None:
            read_probabilities(known, "transition", (3, 3))
        if (X is None) != (gamma is None) or (Z is None) != (delta is None):
            raise ValueError("X and gamma must be given together, and so must Z and delta")
        if X is not None and gamma is not None:
            values["X"], columns = _covariates(X, "X", "regressor", y, name)
            values["gamma"] = _read(gamma, "gamma", (columns,))
        if Z is not None and delta is not None:
            values["Z"], columns = _covariates(Z, "Z", "trigger", y, name)
            values["delta"] = _read(delta, "delta", (2, columns))
        return Nonlinear(
            name,
            SpeedEstimator(),
            values,
            observed=None if observed is None else y,
            steps=len(y),
            particles=particles,
            dims=dims,
            equations=equations,
        )

    @classmethod
    def dist(cls, *, steps: int, particles: int = 200, **parameters: Variable) -> Variable:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``."""
        with pm.Model(model=None):
            return cls("y", steps=steps, particles=particles, **parameters)


def _read_record(observed: Record | None, steps: int | None, columns: int) -> Series:
    """Return the record, which is all gaps if nothing is observed."""
    if isinstance(observed, Variable):
        raise TypeError("observed must be data, not a variable")
    if observed is None:
        return read_series(np.full((read_count(steps, "steps"), columns), np.nan), "y")
    y = read_series(observed, "y")
    if steps not in (None, len(y)):
        raise ValueError(f"steps is {steps}, but observed has {len(y)} rows")
    return y


def _read(value: Matrix, argument: str, shape: tuple[int, ...] = ()) -> Tensor:
    value = read_matrix(value, argument)
    found = shape_of(value, argument)
    if found != shape:
        need = f"have the shape {shape}" if shape else "be one number"
        raise ValueError(f"{argument} must {need}, but has the shape {found}")
    return value


def _read_positive(value: Matrix, argument: str, zero: bool = False) -> Tensor:
    value = _read(value, argument)
    known = _known(value)
    if known is not None:
        read_positive(float(known), argument, zero)
    return value


def _known(value: Tensor) -> Array | None:
    """Return the numbers of an array or of ``pm.Data``, or None."""
    if isinstance(value, SharedVariable):
        return value.get_value()
    return None if isinstance(value, Variable) else value


def _free_name(name: str, owner: str) -> str:
    model = pm.modelcontext(None)
    return f"{owner}_{name}" if model.name_for(name) in model.named_vars else name


def _covariates(
    data: Record | Variable, argument: str, dim: str, y: Series, owner: str
) -> tuple[Variable, int]:
    """Return covariates as a variable (time, column), and the number of columns."""
    if not isinstance(data, Variable):
        table = read_regressors(data, argument, like=y)
        return data_over_time(_free_name(argument, owner), table, dim), len(table.columns)
    shape = shape_of(data, argument)
    if len(shape) != 2 or shape[0] != len(y):
        raise ValueError(f"{argument} must have the shape ({len(y)}, columns), not {shape}")
    return data, shape[1]
