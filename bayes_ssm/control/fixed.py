"""A controller, loop or reference system that the user gives, checked and put in one form."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayes_ssm.aliases import Controller
from bayes_ssm.kernels.arrays import Array

from .factors import Factors, factorize, polynomial_roots
from .realisation import Matrices, companion_form, from_entries, tustin

if TYPE_CHECKING:
    from control import StateSpace, TransferFunction


@dataclass(frozen=True)
class FixedSystem:
    """A discrete-time system of one input and one output, as matrices and in factors."""

    matrices: Matrices
    factors: Factors
    dt: float


def is_multivariable(system: Controller) -> bool:
    """Say whether this is a python-control system with several inputs or outputs."""
    return getattr(system, "ninputs", 1) * getattr(system, "noutputs", 1) > 1


def fixed_controller(controller: Controller, dt: float) -> FixedSystem:
    """Read a controller of one loop, and discretise it if it is in continuous time."""
    if getattr(controller, "dt", None) == 0 and not is_multivariable(controller):
        matrices = controller_matrices(controller, dt)
        return FixedSystem(matrices, factorize(matrices.packed()[None]), dt)
    return fixed_system(controller, "controller", dt)


def controller_matrices(controller: Controller, dt: float) -> Matrices:
    """Read a python-control controller of any size, in discrete time."""
    system = _python_control(controller, "controller")
    matrices = _matrices(system, "controller")
    if system.dt == 0:
        return tustin(matrices, dt, "controller")
    _sample_time(system.dt, "controller", dt)
    return matrices


def fixed_system(system: Controller, name: str, dt: float | None) -> FixedSystem:
    """Read the argument called ``name``, which must have sample time ``dt`` if that is given."""
    if isinstance(system, Real):
        return _from_polynomials(np.asarray(system), 1, name, dt or 1.0)
    if isinstance(system, tuple | list) and len(system) == 2:
        return _from_polynomials(system[0], system[1], name, dt or 1.0)
    given = _python_control(system, name)
    if not given.issiso():
        raise ValueError(
            f"`{name}` must have one input and one output; it has {given.ninputs} and "
            f"{given.noutputs}"
        )
    dt = _sample_time(given.dt, name, dt)
    if hasattr(given, "num"):
        return _from_polynomials(given.num[0][0], given.den[0][0], name, dt)
    matrices = _matrices(given, name)
    return FixedSystem(matrices, factorize(matrices.packed()[None]), dt)


def _python_control(system: Controller, name: str) -> "TransferFunction | StateSpace":
    import control

    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise TypeError(
            f"`{name}` must be a python-control transfer function or state-space system, a pair "
            f"(numerator, denominator) in falling powers of z, or a number; got {system!r}"
        )
    return system


def _matrices(system: "TransferFunction | StateSpace", name: str) -> Matrices:
    if hasattr(system, "num"):
        entries = [
            [
                companion_form(*_proper_ratio(top, bottom, name, continuous=system.dt == 0))
                for top, bottom in zip(tops, bottoms, strict=True)
            ]
            for tops, bottoms in zip(system.num, system.den, strict=True)
        ]
        return entries[0][0] if system.issiso() else from_entries(entries)
    matrices = Matrices(*(np.array(getattr(system, part), dtype=np.float64) for part in "ABCD"))
    if not np.isfinite(matrices.packed()).all():
        raise ValueError(f"the matrices of `{name}` must be finite")
    return matrices


def _sample_time(own: float | None, name: str, dt: float | None) -> float:
    if own is None or own is True:
        return dt or 1.0
    if own == 0:
        raise ValueError(
            f"`{name}` is a continuous-time system. Discretise it first, for example with "
            f"control.sample_system({name}, {dt or 'dt'}), or give it `dt` if it is in powers of z"
        )
    if dt is not None and not np.isclose(own, dt, rtol=1e-9, atol=0):
        raise ValueError(f"`{name}` has sample time {own}, but it must match dt = {dt}")
    return float(own)


def _coefficients(values: ArrayLike, what: str) -> Array:
    problem = f"the {what} must be a flat sequence of finite real numbers; got {values!r}"
    try:
        array = np.atleast_1d(values)
    except ValueError as error:
        raise ValueError(problem) from error
    if array.dtype.kind not in "iuf" or array.ndim != 1 or not array.size:
        raise ValueError(problem)
    if not np.isfinite(array).all():
        raise ValueError(problem)
    return np.trim_zeros(array.astype(np.float64), "f")


def _proper_ratio(
    numerator: ArrayLike, denominator: ArrayLike, name: str, *, continuous: bool = False
) -> tuple[Array, Array]:
    top = _coefficients(numerator, f"numerator of `{name}`")
    bottom = _coefficients(denominator, f"denominator of `{name}`")
    if not len(bottom):
        raise ValueError(f"the denominator of `{name}` is zero")
    if len(top) > len(bottom):
        degrees = f"its numerator has degree {len(top) - 1} and its denominator {len(bottom) - 1}"
        if continuous:
            raise ValueError(
                f"`{name}` is improper: {degrees}. Filter its derivative, as `bs.control.pid` does"
            )
        raise ValueError(
            f"`{name}` is improper, so it would need future samples: {degrees}, in falling "
            "powers of z"
        )
    return top, bottom


def _from_polynomials(
    numerator: ArrayLike, denominator: ArrayLike, name: str, dt: float
) -> FixedSystem:
    top, bottom = _proper_ratio(numerator, denominator, name)
    gain = top[0] / bottom[0] if len(top) else 0.0
    factors = Factors(np.array([gain]), polynomial_roots(top), polynomial_roots(bottom))
    return FixedSystem(companion_form(top, bottom), factors, dt)
