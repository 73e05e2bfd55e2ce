"""PID controllers in the standard form that process engineers use."""

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from bayes_ssm.kernels.arrays import Array

if TYPE_CHECKING:
    from control import TransferFunction

DERIVATIVE_FILTER = 10.0


def pid(
    kp: float, ti: float = np.inf, td: float = 0.0, *, derivative_filter: float = DERIVATIVE_FILTER
) -> "TransferFunction":
    """Make the controller K(s) = kp (1 + 1 / (ti s) + td s / (1 + td s / N)).

    The functions of `bs.control` discretise it at the plant's sample time by Tustin's rule.

    Parameters
    ----------
    kp : float
        The proportional gain, in units of input per unit of output. It is negative for a plant
        whose output falls as its input rises.
    ti, td : float
        The integral time and the derivative time, in the units of the model's ``dt``. The
        defaults leave out each action.
    derivative_filter : float
        N. The derivative is filtered with the time constant td / N.

    Returns
    -------
    control.TransferFunction
        In continuous time.
    """
    import control

    kp, ti, td = real_number(kp, "kp"), real_number(ti, "ti"), real_number(td, "td")
    ratio = real_number(derivative_filter, "derivative_filter")
    if not np.isfinite(kp):
        raise ValueError(f"`kp` must be finite; got {kp}")
    if ti <= 0:
        raise ValueError(f"`ti` must be a positive time, or inf for no integral action; got {ti}")
    if not 0 <= td < np.inf:
        raise ValueError(f"`td` must be a positive time, or 0 for no derivative action; got {td}")
    if not 0 < ratio < np.inf:
        raise ValueError(f"`derivative_filter` must be positive and finite; got {ratio}")

    lag = td / ratio
    numerator, denominator = np.array([td + lag, 1.0]), np.array([lag, 1.0])
    if ti < np.inf:
        numerator = np.polyadd(np.append(numerator, 0.0), denominator / ti)
        denominator = np.append(denominator, 0.0)
    return control.tf(kp * numerator, denominator, 0)


def sampled_pid(kp: float, ti: float, td: float, dt: float) -> tuple[Array, Array]:
    """Return `pid` under Tustin's rule as polynomials in z, with its integrator exactly at 1."""
    half = dt / (2 * ti)
    numerator, denominator = np.array([1 + half, half - 1]), np.array([1.0, -1.0])
    if td > 0:
        lag = 2 * td / DERIVATIVE_FILTER
        smoothing = np.array([1, (dt - lag) / (dt + lag)])
        derivative = 2 * td / (dt + lag) * np.array([1, -2, 1])
        numerator = np.convolve(numerator, smoothing) + derivative
        denominator = np.convolve(denominator, smoothing)
    return kp * numerator, denominator


def real_number(value: object, name: str) -> float:
    """Return the argument called ``name`` as a float, which may be infinite but not NaN."""
    if getattr(value, "shape", None) == ():  # such as a posterior mean from xarray
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a real number; got {value!r}")
    if np.isnan(float(value)):
        raise ValueError(f"`{name}` must be a number, not NaN")
    return float(value)
