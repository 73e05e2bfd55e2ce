"""What every zoo function shares: priors that the user can replace, and defaults that scale."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorConstant

from bayes_ssm.aliases import Matrix, Record
from bayes_ssm.core.priors import FromRecord
from bayes_ssm.core.started import StartedRV, transform_for
from bayes_ssm.intake import Series, Steps, read_series
from bayes_ssm.intake.matrices import read_matrix, shape_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.turns import in_double_precision
from bayes_ssm.system.statespace import StateSpace

# By parameter name: a `pm.Something.dist(...)`, or numbers that fix the parameter.
type Priors = Mapping[str, Matrix] | None


class Declaration:
    """A model under construction, and the priors that the user has given for it.

    `declare` makes one. A subclass may declare parameters in another way, as that of
    `pooled_structural` does.

    Attributes
    ----------
    model : pymc.Model
    given : dict
        The user's ``priors``.
    names : list of str
        The names that ``priors`` may hold: those that have been declared or asked about.
    """

    def __init__(self, model: pm.Model, given: Mapping[str, Matrix]) -> None:
        self.model, self.given = model, given
        self.names: list[str] = []

    def accepts(self, name: str) -> bool:
        """Count ``name`` as valid, and say whether the user has given it."""
        if name not in self.names:
            self.names.append(name)
        return name in self.given

    def parameter(
        self,
        name: str,
        default: Matrix | None,
        dims: str | tuple[str, ...] = (),
        *,
        start: Array | float | None = None,
        width: Array | None = None,
        transform: Transform | None = None,
        default_transform: Transform | None = None,
    ) -> Variable:
        """Declare a parameter with the user's prior or fixed value, or else with the default.

        Parameters
        ----------
        name : str
        default : ``pm.Something.dist(...)``, numbers or None
            Numbers become ``pm.Data``. None serves where `accepts` has said that it is given.
        dims : str or tuple of str
            Coordinates of the model. A prior or a value is broadcast to their lengths.
        start, width : array, optional
            A point at which samplers begin, and about how far from it they may.
        transform, default_transform : optional
            As for any PyMC variable. They apply to the user's prior too.
        """
        dims = (dims,) if isinstance(dims, str) else dims
        shape = tuple(len(self.model.coords[dim]) for dim in dims)
        prior = self.given[name] if self.accepts(name) else default
        argument = f"priors[{name!r}]"
        if not isinstance(prior, Variable):
            return pm.Data(name, _fixed_value(prior, name, shape), dims=dims or None)
        if prior.owner is None or not isinstance(prior.owner.op, MeasurableOp):
            raise TypeError(f"{argument} must be a number or a pm.Something.dist(...)")
        if name not in self.given and _lacks_scale(prior, self.model):
            raise ValueError(
                f"y is constant, so it gives the default prior of {name} no scale. Give priors for "
                f"{name} and the other parameters that are in the units of y"
            )
        found = shape_of(prior, argument)
        try:
            np.broadcast_to(np.empty(found), shape)
        except ValueError:
            raise ValueError(f"{argument} has the shape {found}, but {name} has {shape}") from None
        # A copy, so that the user's distribution can serve again.
        rv = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
        if width is not None:
            default_transform = transform_for(rv, width)
        if start is not None:
            rv = StartedRV.rv_op(rv, start)
        options = {"transform": transform, "default_transform": default_transform}
        options = {key: value for key, value in options.items() if value is not None}
        return self.model.register_rv(rv, name, dims=dims or None, **options)

    def sigma(self, name: str, scale: ArrayLike, dims: str | tuple[str, ...] = ()) -> Variable:
        """Declare a standard deviation, half-normal with this scale by default."""
        return self.parameter(name, pm.HalfNormal.dist(scale), dims)

    @staticmethod
    def from_record(values: ArrayLike) -> Variable:
        """Return numbers, such as a mean or a scale, that were measured on the record.

        A deterministic that is made with them is carried to a model of other data by its own
        draws, since the free variables behind it mean something else there.
        """
        constant = pt.constant(np.array(values, float))
        return FromRecord(constant.type, constant.data)

    def fixed(self, name: str) -> Array | None:
        """Return the numbers at which the user has fixed a declared parameter, or None."""
        if name not in self.given or isinstance(self.given[name], Variable):
            return None
        return self.model[name].get_value()


def _lacks_scale(prior: Variable, model: pm.Model) -> bool:
    """Say whether a prior was made with the NaN that `spread` gives for a constant series."""
    roots = ancestors([prior], blockers=list(model.named_vars.values()))
    return any(isinstance(x, TensorConstant) and np.isnan(x.data).any() for x in roots)


def _fixed_value(value: Matrix, name: str, shape: tuple[int, ...]) -> np.ndarray:
    argument = f"priors[{name!r}]"
    array = read_matrix(value, argument)
    if isinstance(array, Variable):
        raise TypeError(
            f"{argument} must be numbers, or one pm.Something.dist(...) for all its entries. To "
            "leave lags out of an ARIMA model, list the others in its order"
        )
    if name.startswith("sigma") and (array < 0).any():
        raise ValueError(f"{argument} is a standard deviation and cannot be negative")
    try:
        return np.broadcast_to(array, shape).copy()
    except ValueError:
        raise ValueError(
            f"{argument} has the shape {array.shape}, but {name} has {shape}"
        ) from None


@contextmanager
def declare(priors: Priors, **coords: Collection[Hashable]) -> Iterator[Declaration]:
    """Open a new ``pm.Model`` with these coordinates, and yield its `Declaration`.

    On leaving, a name in ``priors`` that no parameter has is refused, and the valid ones listed.
    """
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError(f"priors must be a dict by parameter name, not {type(priors).__name__}")
    with in_double_precision(), pm.Model(coords=coords, model=None) as model:
        declaration = Declaration(model, priors or {})
        yield declaration
    unknown = [name for name in declaration.given if name not in declaration.names]
    if unknown:
        raise ValueError(f"priors names {unknown}, but the parameters are {declaration.names}")


def read_univariate(y: Record, steps: Steps = "even") -> Series:
    """Read one series, which may come as a table of one column. See `read_series`."""
    series = read_series(y, "y", steps)
    if len(series.columns) != 1:
        raise ValueError(f"y must be one series, but has the columns {list(series.columns)}")
    return series


def require_observations(series: Series, least: int, argument: str = "y") -> None:
    """Refuse a record that is too short for the model."""
    count = int(np.isfinite(series.values).sum())
    if count < least:
        raise ValueError(
            f"{argument} has {count} observed value(s), and this model needs at least {least}"
        )


def refuse_unused_mean(system: StateSpace) -> None:
    """Refuse an ``initial_mean`` that a diffuse start would ignore."""
    if system.initial_mean is not None and system._system.diffuse.any():
        raise ValueError("initial_mean needs initial_cov: without it the first state is diffuse")


def spread(values: np.ndarray, differences: int = 0, *, strict: bool = True) -> float:
    """Return the scale for default priors: the sd of the observed values or of their differences.

    Where that is zero, as for a straight line, the next fewer differences give it. A constant
    series is refused. If not ``strict`` it gets NaN, and `Declaration` refuses it only where a
    default prior needs the scale.
    """
    seen = values[~np.isnan(values)]
    for order in range(min(differences, len(seen) - 2), -1, -1):
        scale = float(np.std(np.diff(seen, order)))
        if scale > 1e-12 * abs(seen).max():
            return scale
    if not strict:
        return np.nan
    raise ValueError("y is constant or has fewer than two values, so it has no scale to fit")
