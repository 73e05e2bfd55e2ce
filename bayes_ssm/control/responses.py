"""Roots and responses of each draw of a plant. None depends on the basis of the states."""

from collections.abc import Iterator
from numbers import Integral

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import Posterior
from bayes_ssm.kernels.arrays import Array

from .factors import Complex, Factors, factorize, poles_of
from .plant import Plant, read_plant

# Evaluating one channel holds about this many real arrays over (draw, frequency).
POLAR_ARRAYS = 8


def frequency_response(
    model: pm.Model, idata: Posterior, omega: ArrayLike | None = None
) -> xr.Dataset:
    """Evaluate G(z) = C (zI - A)⁻¹ B + D at z = exp(i omega dt) for each draw.

    Parameters
    ----------
    model, idata
        A model with a time-invariant linear system, and its draws.
    omega : array_like, optional
        Frequencies in rad per unit of ``dt``, from 0 to π/dt. By default 300 of them, from a
        decade or more below the slowest pole up to π/dt.

    Returns
    -------
    xarray.Dataset
        ``magnitude`` (a factor) and ``phase`` (degrees, unwrapped along rising ``omega``) over
        (chain, draw, omega), then (output, input) if the plant has several of either.
    """
    plant = read_plant(model, idata)
    omega = frequencies(plant, omega)
    plant.require_room(len(omega), "frequencies", results=2, working=POLAR_ARRAYS)
    magnitude, phase = np.empty((2, plant.size, len(omega), plant.outputs, plant.inputs))
    rising = np.argsort(omega)
    for i, j, factors in _channels(plant):
        magnitude[..., i, j], angle = factors.polar(omega * plant.dt)
        angle = np.unwrap(angle[:, rising])
        # Start all draws on one branch, or a phase near 180° would split them in two.
        angle += nearest_branch(angle[:, :1], circular_mean(angle[:, :1])) - angle[:, :1]
        phase[:, rising, i, j] = np.degrees(angle)
    return plant.label_channels(("omega",), {"magnitude": magnitude, "phase": phase}, omega=omega)


def poles(model: pm.Model, idata: Posterior) -> xr.Dataset:
    """Return each draw's poles, the eigenvalues of A, by falling modulus.

    Returns
    -------
    xarray.Dataset
        ``real_part``, ``imaginary_part``, ``modulus`` and ``angle`` (rad) over (chain, draw, pole).
    """
    plant = read_plant(model, idata, needs_input=False)
    parts = _parts(poles_of(plant.A))
    variables = {name: (("pole",), values) for name, values in parts.items()}
    return plant.label(variables, pole=np.arange(plant.A.shape[1]))


def zeros(model: pm.Model, idata: Posterior) -> xr.Dataset:
    """Return each draw's finite zeros, from each input to each output, by falling modulus.

    Returns
    -------
    xarray.Dataset
        The variables of `poles` over (chain, draw, zero), then (output, input) if the plant has
        several of either. NaN pads a draw or channel that has fewer zeros than another.
    """
    plant = read_plant(model, idata)
    roots = np.full((*plant.A.shape[:2], plant.outputs, plant.inputs), complex(np.nan, np.nan))
    most = 0
    for i, j, factors in _channels(plant):
        found = factors.zeros
        roots[:, : found.shape[1], i, j] = np.where(np.isnan(found), complex(np.nan, np.nan), found)
        most = max(most, found.shape[1])
    return plant.label_channels(("zero",), _parts(roots[:, :most]), zero=np.arange(most))


def dc_gain(model: pm.Model, idata: Posterior) -> xr.Dataset:
    """Return each draw's G(1), which is ±inf for a plant that integrates.

    Returns
    -------
    xarray.Dataset
        ``dc_gain`` over (chain, draw), then (output, input) if the plant has several of either.
    """
    plant = read_plant(model, idata)
    gain = np.empty(plant.D.shape)
    for i, j, factors in _channels(plant):
        value, power = (part[:, 0] for part in factors.leading_term(np.ones(1, np.complex128)))
        limit = np.where(power > 0, 0.0, np.copysign(np.inf, value.real))
        gain[:, i, j] = np.where(power == 0, value.real, limit)
    return plant.label_channels((), {"dc_gain": gain})


def impulse_response(model: pm.Model, idata: Posterior, steps: int = 50) -> xr.Dataset:
    """Return each draw's response to a pulse of height 1 at time 0: D, CB, CAB, ...

    Returns
    -------
    xarray.Dataset
        ``response`` over (chain, draw, time) at the ``steps`` times 0, dt, 2 dt, ..., then
        (output, input) if the plant has several of either.
    """
    return _time_response(model, idata, steps, hold=False)


def step_response(model: pm.Model, idata: Posterior, steps: int = 50) -> xr.Dataset:
    """Return each draw's response, from rest, to an input of 1 from time 0 on.

    Returns
    -------
    xarray.Dataset
        ``response``, laid out as by `impulse_response`.
    """
    return _time_response(model, idata, steps, hold=True)


def frequencies(plant: Plant, omega: ArrayLike | None) -> Array:
    """Check the user's frequencies, or choose some that cover the plant's poles."""
    nyquist = np.pi / plant.dt
    if omega is None:
        distance = np.abs(poles_of(plant.A) - 1)
        slowest = np.median(np.where(distance > 0, distance, 1).min(axis=1))
        return np.geomspace(min(slowest / 10, np.pi / 100) / plant.dt, nyquist, 300)
    values = np.atleast_1d(omega)
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not values.size:
        raise ValueError("`omega` must be a real number or a flat, non-empty sequence of them")
    if not ((values >= 0) & (values <= nyquist * (1 + 1e-4))).all():  # lets π be written 3.1416
        raise ValueError(
            f"`omega` must lie between 0 and the Nyquist frequency π/dt = {nyquist:.6g}, in rad "
            f"per unit of dt; it runs from {values.min():.6g} to {values.max():.6g}"
        )
    return values.astype(np.float64)


def require_steps(steps: int) -> None:
    """Check the length of a response."""
    if not isinstance(steps, Integral) or isinstance(steps, bool) or steps < 1:
        raise ValueError(f"`steps` must be a positive whole number of samples; got {steps!r}")


def circular_mean(angle: Array) -> Array:
    """Average angles (rad) over the first axis; a half turn comes out as +π."""
    mean = np.angle(np.exp(1j * angle).sum(axis=0))
    return np.where(mean <= -np.pi * (1 - 1e-12), np.pi, mean)


def nearest_branch(angle: Array, centre: Array) -> Array:
    """Add the whole turns that bring ``angle`` nearest to ``centre``."""
    return angle + 2 * np.pi * np.round((centre - angle) / (2 * np.pi))


def _channels(plant: Plant) -> Iterator[tuple[int, int, Factors]]:
    shared = poles_of(plant.A)
    for i, j in np.ndindex(plant.outputs, plant.inputs):
        yield i, j, factorize(plant.channel(i, j), shared)


def _parts(roots: Complex) -> dict[str, Array]:
    """Sort roots along axis 1, the upper of a pair first, and split them into real arrays."""
    order = np.lexsort((-roots.imag, -roots.real, -np.abs(roots)), axis=1)
    roots = np.take_along_axis(roots, order, axis=1)
    return {
        "real_part": roots.real,
        "imaginary_part": roots.imag,
        "modulus": np.abs(roots),
        "angle": np.angle(roots),
    }


def _time_response(model: pm.Model, idata: Posterior, steps: int, *, hold: bool) -> xr.Dataset:
    require_steps(steps)
    plant = read_plant(model, idata)
    plant.require_room(steps, "steps", results=2 if hold else 1)
    response = np.empty((plant.size, steps, plant.outputs, plant.inputs))
    response[:, 0], state = plant.D, plant.B
    for t in range(1, steps):
        response[:, t], state = plant.C @ state, plant.A @ state
    if hold:
        response = response.cumsum(axis=1)
    return plant.label_channels(("time",), {"response": response}, time=plant.dt * np.arange(steps))
