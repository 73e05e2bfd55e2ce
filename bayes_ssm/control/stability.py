"""Stability margins of the loop L = controller × plant under negative feedback."""

from numbers import Real

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import Controller, Posterior
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.control.crossings import GAIN, PHASE, find_crossings
from bayes_ssm.kernels.control.sensitivity import BALANCED, PLAIN, TURNS, find_peaks
from bayes_ssm.runtime.parallel import in_slices
from bayes_ssm.runtime.results import stamped

from .channel import Channel, channel_factors, channel_matrices, in_chunks
from .factors import Factors
from .feedback import close_loop
from .fixed import fixed_controller, fixed_system, is_multivariable
from .multivariable import multivariable_margins
from .plant import read_plant
from .realisation import Matrices, companion_form

type Variables = dict[str, tuple[tuple[str, ...], Array | Mask]]

_DOUBT = 1e-10  # a pole this near the unit circle is too near to count as inside or outside


def margins(
    model: pm.Model,
    idata: Posterior,
    controller: Controller,
    *,
    input: Channel = None,
    output: Channel = None,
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
        Proper, with polynomials in falling powers of z. A continuous-time system, such as `pid`
        makes, is discretised by Tustin's rule. A multivariable one closes all loops at once.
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
        ``delay_margin`` (in units of ``dt``), ``sensitivity_peak`` (the largest ``|S|``, where
        S = 1 / (1 + L)), ``disk_margin`` (1 over the largest ``|S - ½|``) and ``stable``. A
        multivariable controller gets the last three. With no crossing a margin is inf and its
        frequency NaN. An unstable loop has a peak of inf and a disk margin of 0, but its other
        margins may look healthy. ``stable`` is boolean, so give `arviz.summary` either
        ``var_names`` or the result ``.astype(float)``.
    """
    plant = read_plant(model, idata)
    if is_multivariable(controller):
        if input is not None or output is not None or all_crossings:
            raise ValueError(
                "`input`, `output` and `all_crossings` are for one loop, so `controller` must then "
                "have one input and one output"
            )
        return multivariable_margins(plant, controller)
    fixed = fixed_controller(controller, plant.dt)
    channel = channel_matrices(plant, input, output)
    loop = channel_factors(channel).times(fixed.factors)
    return plant.label(stack_margins(loop, channel, fixed.matrices, plant.dt, all_crossings))


def loop_margins(
    loop: Controller, *, dt: float | None = None, all_crossings: bool = False
) -> xr.Dataset:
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
    one_draw = Matrices(*(matrix[None] for matrix in fixed.matrices))
    unity = companion_form(np.ones(1), np.ones(1))
    variables = stack_margins(fixed.factors, one_draw, unity, fixed.dt, all_crossings)
    data = {name: (dims, values[0]) for name, (dims, values) in variables.items()}
    return stamped(xr.Dataset(data, attrs={"dt": fixed.dt}))


def stability_and_peaks(
    loop: Factors, plants: Matrices, controller: Matrices
) -> tuple[Mask, Array]:
    """Say whether each closed loop is stable, and give its peaks as `find_peaks` does, or inf.

    Nyquist's criterion costs nothing once the peaks are found. The closed loop's eigenvalues,
    which are slow with a long dead time, settle the cases where a root is on the circle or near.
    """
    peaks = np.empty((len(loop.gain), 3))
    in_slices(lambda rows: find_peaks(*loop.take(rows), peaks[rows]), len(peaks))
    radius, integrates = np.abs(loop.poles), loop.poles == 1
    stable = peaks[:, TURNS] == (radius > 1).sum(axis=1)
    undamped = ((np.abs(radius - 1) < _DOUBT) & ~integrates).any(axis=1)
    hidden = integrates.any(axis=1) & ((loop.zeros == 1).any(axis=1) | (loop.gain == 0))
    clear_of_minus_one = peaks[:, PLAIN] < _DOUBT**-0.5
    doubtful = np.flatnonzero(undamped | hidden | ~clear_of_minus_one)
    for rows in in_chunks(len(doubtful), "Closing the loops"):
        stable[doubtful[rows]] = close_loop(plants.take(doubtful[rows]), controller).is_stable()
    peaks[~stable] = np.inf
    return stable, peaks


def stack_margins(
    loop: Factors, plants: Matrices, controller: Matrices, dt: float, all_crossings: bool = False
) -> Variables:
    """Compute the variables of `margins`, where ``loop`` is the controller times each plant."""
    # |L|² - 1 and Im L are ratios of polynomials in cos ω, whose degrees limit the crossings.
    found = np.full((len(loop.gain), 2, 2, loop.poles.shape[1] + 3), np.nan)
    in_slices(lambda rows: find_crossings(*loop.take(rows), found[rows]), len(found))
    stable, peaks = stability_and_peaks(loop, plants, controller)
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
        "sensitivity_peak": ((), peaks[:, PLAIN]),
        "disk_margin": ((), 1 / peaks[:, BALANCED]),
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
