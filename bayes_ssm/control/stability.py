"""Stability margins of the loop L = controller × plant under negative feedback."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..kernels.compiler import Array, Mask
from ..kernels.crossings import GAIN, PHASE, ROUNDING, find_crossings
from ..parallel import in_slices
from ..results import stamped
from .factors import Factors, eigenvalues, factorize
from .fixed import fixed_controller, fixed_system
from .plant import Plant, read_plant

type Variables = dict[str, tuple[tuple[str, ...], Any]]


def margins(
    model: Any,
    idata: Any,
    controller: Any,
    *,
    input: Any = None,
    output: Any = None,
    all_crossings: bool = False,
) -> xr.Dataset:
    """Compute the stability margins of each draw of the plant under one controller.

    Parameters
    ----------
    model : pymc.Model
        A model with a time-invariant linear system that has an input.
    idata : xarray.DataTree
        Its posterior draws.
    controller : python-control system, (numerator, denominator) or number
        Discrete-time and proper, with polynomials in falling powers of z.
    input, output : name or position, optional
        The channel to close, if the plant has several. The others stay open.
    all_crossings : bool
        Add ``crossovers`` and ``phase_margins`` over ``crossing``, and ``phase_crossovers`` and
        ``gain_margins`` over ``phase_crossing``, by rising frequency.

    Returns
    -------
    xarray.Dataset
        Over (chain, draw): ``phase_margin`` (degrees, the one nearest 0), ``crossover`` (its
        frequency in rad per unit of ``dt``), ``gain_margin`` (the factor nearest 1),
        ``delay_margin`` (in units of ``dt``) and ``stable``. With no crossing a margin is inf and
        its frequency NaN. Only ``stable`` says whether the loop is stable. It is boolean, so
        give `arviz.summary` either ``var_names`` or the result ``.astype(float)``.
    """
    return plant_margins(read_plant(model, idata), controller, input, output, all_crossings)


def plant_margins(
    plant: Plant, controller: Any, input: Any, output: Any, all_crossings: bool
) -> xr.Dataset:
    """Compute `margins` from matrices that are evaluated already."""
    fixed = fixed_controller(controller, plant.dt)
    systems = plant.channel(plant.position("output", output), plant.position("input", input))
    loop = factorize(systems).times(fixed.factors)
    stable = _is_stable(systems, fixed.matrices.packed())
    return plant.label(_margins(loop, stable, plant.dt, all_crossings))


def loop_margins(loop: Any, *, dt: float | None = None, all_crossings: bool = False) -> xr.Dataset:
    """Compute the stability margins of one fixed loop.

    Parameters
    ----------
    loop : python-control system, (numerator, denominator) or number
        The open loop L(z).
    dt : float, optional
        The sample time; by default the system's own, or 1.
    all_crossings : bool
        As in `margins`.

    Returns
    -------
    xarray.Dataset
        The variables of `margins`, without chain and draw.
    """
    if dt is not None and not (isinstance(dt, Real) and 0 < float(dt) < np.inf):
        raise ValueError(f"`dt` must be a positive number; got {dt!r}")
    fixed = fixed_system(loop, "loop", dt)
    stable = _is_stable(fixed.matrices.packed()[None], np.ones((1, 1)))
    variables = _margins(fixed.factors, stable, fixed.dt, all_crossings)
    data = {name: (dims, values[0]) for name, (dims, values) in variables.items()}
    return stamped(xr.Dataset(data, attrs={"dt": fixed.dt}))


def _is_stable(plants: Array, controller: Array) -> Mask:
    """Say whether every closed-loop pole, hidden or not, is inside the unit circle."""
    order, size = plants.shape[1] - 1, plants.shape[1] + len(controller) - 2
    d, c, b = plants[:, :1, 0], plants[:, 0, 1:], plants[:, 1:, :1]
    through = 1 + d * controller[0, 0]
    posed = np.abs(through) > ROUNDING  # otherwise a closed-loop pole is at infinity
    # The output y and the input u, as rows that multiply the joint state.
    y = np.hstack([c, d * controller[0, 1:]]) / np.where(posed, through, 1)
    u = np.pad(controller[0, 1:], (order, 0)) - controller[0, 0] * y
    closed = np.empty((len(plants), size, size))
    closed[:, :order], closed[:, order:] = b * u[:, None], -controller[1:, :1] * y[:, None]
    closed[:, :order, :order] += plants[:, 1:, 1:]
    closed[:, order:, order:] += controller[1:, 1:]
    return posed[:, 0] & (np.abs(eigenvalues(closed)) < 1 - ROUNDING).all(axis=1)


def _margins(loop: Factors, stable: Mask, dt: float, all_crossings: bool) -> Variables:
    # |L|² - 1 and Im L are ratios of polynomials in cos ω, whose degrees limit the crossings.
    found = np.full((len(stable), 2, 2, loop.poles.shape[1] + 3), np.nan)
    arrays: tuple[Any, ...] = loop.gain, loop.zeros, loop.poles, found
    in_slices(lambda rows: find_crossings(*(array[rows] for array in arrays)), len(found))
    frequency, angle = _trim(found[:, GAIN])
    phase_frequency, level = _trim(found[:, PHASE])
    frequency, phase_frequency = frequency / dt, phase_frequency / dt
    angle[angle <= -np.pi] = np.pi
    gains = np.where(np.isinf(level), np.inf, np.exp(-level))

    rows, nearest = np.arange(len(stable)), np.abs(angle).argmin(axis=1)
    lag = np.where(np.isfinite(angle), angle, 0) % (2 * np.pi)
    moving = frequency > 0  # no delay turns L at frequency 0
    ahead, signed = (
        np.divide(turn, frequency, out=np.full_like(turn, np.inf), where=moving)
        for turn in (lag, angle)
    )
    variables: Variables = {
        "phase_margin": ((), np.degrees(angle[rows, nearest])),
        "gain_margin": ((), gains[rows, np.abs(level).argmin(axis=1)]),
        "delay_margin": ((), np.where(stable, ahead.min(axis=1), signed[rows, nearest])),
        "crossover": ((), frequency[rows, nearest]),
        "stable": ((), stable),
    }
    if all_crossings:
        variables |= {
            "phase_margins": (("crossing",), np.degrees(angle)),
            "crossovers": (("crossing",), frequency),
            "gain_margins": (("phase_crossing",), gains),
            "phase_crossovers": (("phase_crossing",), phase_frequency),
        }
    return variables


def _trim(found: Array) -> tuple[Array, Array]:
    """Drop the places that no draw uses, but one; pad frequencies with NaN and values with inf."""
    width = max(1, np.isfinite(found[:, 0]).any(axis=0).sum())
    frequency = found[:, 0, :width]
    return frequency, np.where(np.isnan(frequency), np.inf, found[:, 1, :width])
