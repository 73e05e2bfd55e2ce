"""What a closed loop does after a step in its set point, and after a step in its load."""

import math

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import Controller, Posterior
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.control.closed_loop import (
    HIGHEST,
    LOWEST,
    SETTLING,
    measure_steps,
    simulate_steps,
)
from bayes_ssm.runtime.parallel import in_slices

from .channel import Channel, channel_factors, channel_matrices, in_chunks
from .feedback import close_loop, multivariable_controller
from .fixed import fixed_controller, is_multivariable
from .plant import read_plant
from .realisation import Matrices
from .responses import require_steps
from .stability import stability_and_peaks

_SET_POINT, _LOAD = 0, 1
_LONGEST = 2**21  # samples that are simulated to see a response settle
_POINTS = 1000  # times that are kept by default


def closed_loop(
    model: pm.Model,
    idata: Posterior,
    controller: Controller,
    *,
    steps: int | None = None,
    input: Channel = None,
    output: Channel = None,
) -> xr.Dataset:
    """Simulate the loop u = K (r - y), y = G (u + d) for each draw of the plant G.

    The loop starts at rest. At time 0 either the set point r or the load d steps from 0 to 1.

    Parameters
    ----------
    model, idata, controller
        As in `margins`.
    steps : int, optional
        The number of samples. By default the responses run until most draws have settled, and
        are thinned evenly to at most 1,000 times.
    input, output : name or position, optional
        The channel, if the plant has several. A multivariable controller closes all loops, and
        these choose where the steps enter and what is recorded.

    Returns
    -------
    xarray.Dataset
        Over (chain, draw, time): y as ``setpoint_response`` and ``load_response``, and u as
        ``setpoint_action`` and ``load_action``. Over (chain, draw): ``overshoot`` (in % of the
        final value) and ``settling_time`` (to within 2% of it) after the set-point step,
        ``load_peak`` (the largest ``|y|`` after the load step) and ``stable``. These do not depend
        on ``steps``, and the first three are inf for an unstable loop.
    """
    if steps is not None:
        require_steps(steps)
    plant = read_plant(model, idata)
    if is_multivariable(controller):
        fixed = multivariable_controller(plant, controller)
        plants = Matrices(plant.A, plant.B, plant.C, plant.D)
        ports = [plant.position("output", output), plant.outputs + plant.position("input", input)]
        chunks = in_chunks(plant.size, "Closing the loops")
        stable = np.concatenate([close_loop(plants.take(i), fixed).is_stable() for i in chunks])
    else:
        single = fixed_controller(controller, plant.dt)
        fixed, plants, ports = single.matrices, channel_matrices(plant, input, output), [0, 1]
        loop = channel_factors(plants).times(single.factors)
        stable, _ = stability_and_peaks(loop, plants, fixed)
    plant.require_room(steps or _POINTS, "steps", results=0, working=4)

    def at_ports(closed: Matrices) -> Matrices:
        A, B, C, D = closed
        return Matrices(A, B[:, :, ports], C[:, ports], D[:, ports][:, :, ports])

    names = "overshoot", "settling_time", "load_peak", "load_settling"
    measures = {name: np.full(plant.size, np.inf) for name in names}
    posed = np.empty(plant.size, dtype=bool)
    for rows in in_chunks(plant.size, "Waiting for the loops to settle", 512):
        closed = close_loop(plants.take(rows), fixed)
        posed[rows], chosen = closed.posed, np.flatnonzero(stable[rows])
        for name, values in zip(names, _measure(at_ports(closed.matrices), chosen), strict=True):
            measures[name][rows][chosen] = values

    slowest = np.fmax(measures["settling_time"], measures.pop("load_settling"))
    samples = np.arange(steps) if steps else _default_samples(slowest, plant.A.shape[1])
    responses = np.empty((2, plant.size, 2, len(samples)))
    for rows in in_chunks(plant.size, "Simulating the loops", 512):
        systems = at_ports(close_loop(plants.take(rows), fixed).matrices)
        for step in (_SET_POINT, _LOAD):
            _simulate(systems, step, samples, responses[step, rows])
    responses[:, ~posed] = np.nan
    measures["settling_time"] *= plant.dt
    curves = {
        f"{step}_{signal}": (("time",), responses[i, :, j])
        for i, step in enumerate(("setpoint", "load"))
        for j, signal in enumerate(("response", "action"))
    }
    numbers = {name: ((), values) for name, values in {**measures, "stable": stable}.items()}
    return plant.label({**curves, **numbers}, time=plant.dt * samples)


def _measure(systems: Matrices, chosen: Indices) -> tuple[Array, Array, Array, Array]:
    """Return overshoot, settling, load peak and load settling for some stable loops, in samples."""
    A, B, C, D = systems.take(chosen)
    at_rest = np.linalg.solve(np.eye(A.shape[1]) - A, B)
    final = (C @ at_rest + D)[:, 0]
    # A loop that blocks constants ends at 0, give or take rounding. y / r has no units.
    terms = (np.abs(C) @ np.abs(at_rest) + np.abs(D))[:, 0, _SET_POINT]
    returns = np.abs(final[:, _SET_POINT]) <= 1e-9 * np.maximum(terms, 1e-3)
    found = np.empty((2, len(A), 3))

    def work(rows: slice) -> None:
        for step, by_peak in ((_SET_POINT, returns), (_LOAD, np.ones_like(returns))):
            parts = A[rows], B[rows, :, step], C[rows, 0], D[rows, 0, step], final[rows, step]
            a, b, c, d, end = map(np.ascontiguousarray, parts)
            measure_steps(a, b, c, d, end, by_peak[rows], _LONGEST, found[step, rows])

    in_slices(work, len(A))
    set_point, load = found
    target = np.where(returns, np.nan, final[:, _SET_POINT])
    farthest = np.where(target > 0, set_point[:, HIGHEST], set_point[:, LOWEST])
    overshoot = 100 * np.maximum(farthest / target - 1, 0)
    load_peak = np.maximum(load[:, HIGHEST], -load[:, LOWEST])
    return overshoot, set_point[:, SETTLING], load_peak, load[:, SETTLING]


def _default_samples(settling: Array, order: int) -> Indices:
    """Choose evenly spaced samples that show most of the stable draws settling."""
    settled = settling[np.isfinite(settling)]
    length = 100 + 10 * order
    if len(settled):  # a few draws that ring for ever must not squeeze the rest into a corner
        length = max(int(min(1.25 * np.quantile(settled, 0.9), 2.5 * np.median(settled))), 20)
    return np.arange(0, length, math.ceil(length / _POINTS))


def _simulate(systems: Matrices, step: int, samples: Indices, out: Array) -> None:
    """Fill ``out`` with y and u at these samples, after one of the two steps."""
    stride = int(samples[1]) if len(samples) > 1 else 1

    def work(rows: slice) -> None:
        A, B, C, D = systems.take(rows)
        a, b, c, d = map(np.ascontiguousarray, (A, B[:, :, step], C, D[:, :, step]))
        simulate_steps(a, b, c, d, stride, out[rows])

    in_slices(work, len(out))
