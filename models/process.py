"""A gain, lags and a dead time: what a step test can support.

    y(t)  = level + G(s) (u(t) - u_before) + d(t) + sigma_obs e[t]
    G(s)  = gain exp(-dead_time s) / ((T₁ s + 1) (T₂ s + 1))
    d[t+1] = exp(-dt / disturbance_time) d[t] + sigma_disturbance v[t]

A damped pair has T² s² + 2 damping T s + 1 in place of the lags, and an integrator adds 1 / s.
The input is held between samples, and the response at the samples is exact.

>>> model = process(temperature, heater, lags=2, u_before=0)
>>> idata = bs.sample(model, random_seed=1)
>>> controller = bs.control.tune(model, idata, "pi")
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Declaration,
    Priors,
    ProcessRecord,
    Record,
    data_over_time,
    declare,
)


def process(
    y: Record,
    u: Record,
    dt: float = 1.0,
    lags: int = 1,
    integrating: bool = False,
    underdamped: bool = False,
    u_before: float | None = None,
    *,
    priors: Priors = None,
) -> pm.Model:
    """Model one output as the response to one input of a process that starts at rest.

    Parameters
    ----------
    y, u : array or Series
        The output, in which NaN is a gap, and the input. A clock may jitter by a fifth of a step.
    dt : float
        The sampling interval, which sets the unit of every time.
    lags : {0, 1, 2}
        The number of time constants. Only an integrating process can have none.
    integrating : bool
        Whether the output ramps under a constant input. ``gain`` is then per unit of time.
    underdamped : bool
        Whether the lags are one oscillating pair, with one ``time_constant`` and a ``damping``.
    u_before : float, optional
        The input at which the process rested before the record. By default it is the first input.
    priors : dict, optional
        A ``pm.Something.dist(...)``, or a number to fix it, for any of ``gain``, ``time_constant``
        (over ``lag``, slowest first), ``damping``, ``dead_time``, ``sigma_obs``,
        ``sigma_disturbance`` and ``disturbance_time``. The level has a flat prior.

    Raises
    ------
    ValueError
        If the input never leaves ``u_before``, or only follows the output.
    """
    record = ProcessRecord(y, u, dt, lags, integrating, underdamped, u_before)
    steps = len(record.y)
    count = 1 if underdamped else record.lags
    coords = {"lag": range(count)} if count else {}
    with declare(priors, **coords) as zoo:
        gain, a1, a2, dead_time = _declare_plant(zoo, record, dt)
        moves = data_over_time("u", record.u, None) - pm.Data("u_before", record.u_before)
        response = record.response(moves, gain, a1, a2, dead_time)
        # A disturbance that fades within a step or two could not be told from the white noise.
        memory = pm.LogNormal.dist(np.log(max(30, steps / 10) * dt), 1.2)
        persistence = pt.exp(-dt / zoo.parameter("disturbance_time", memory))
        scale = 2 * record.rough_sigma
        sigma_disturbance = record.parameter(zoo, "sigma_disturbance", pm.HalfNormal.dist(scale))
        sigma_obs = record.parameter(zoo, "sigma_obs", pm.HalfNormal.dist(scale))
        system = bs.StateSpace(
            A=pt.diag(pt.stack([1.0, persistence])),
            C=[[1.0, 1.0]],
            Q=pt.stack([0.0, sigma_disturbance**2]),
            R=sigma_obs**2,
            output_offset=response[:, None],
            diffuse=[True, False],
            state_names=["level", "disturbance"],
        )
        bs.LinearGaussian("y", system, observed=record.y, equations=_equations(record), dt=dt)
    return zoo.model


def _declare_plant(zoo: Declaration, record: ProcessRecord, dt: float) -> list[Variable]:
    """Declare the parameters in dt's units, and return gain, a₁, a₂ and dead time in samples."""
    steps, y = len(record.y), record.y.values
    reach = np.ptp(y[~np.isnan(y)]) / abs(record.u.values - record.u_before).max()
    size = max(reach / steps**record.integrators, abs(record.rough_gain))
    unit = dt**-record.integrators
    gain = record.parameter(zoo, "gain", pm.Normal.dist(0, 3 * size * unit)) / unit
    a1 = a2 = pt.constant(0.0, dtype="float64")
    if record.lags:
        prior = pm.LogNormal.dist(np.log(steps * dt / 20), 2)
        times = record.parameter(zoo, "time_constant", prior) / dt
        a1, a2 = times.sum(), times[0] * times[-1]
    if record.underdamped:
        a1 = 2 * record.parameter(zoo, "damping", pm.Uniform.dist(0, 1)) * a1
    dead_time = record.parameter(zoo, "dead_time", pm.Exponential.dist(scale=steps * dt / 10)) / dt
    return [gain, a1, a2, dead_time]


def _equations(record: ProcessRecord) -> str:
    factors = ["s"] if record.integrators else []
    if record.underdamped:
        factors.append("(time_constant² s² + 2 damping time_constant s + 1)")
    else:
        factors += [f"(time_constant[{lag}] s + 1)" for lag in range(record.lags)]
    below = factors[0] if len(factors) == 1 else f"({' '.join(factors)})"
    return (
        "y[t] = level + G(s) (u - u_before) + disturbance[t] + sigma_obs e[t]\n"
        f"G(s) = gain exp(-dead_time s) / {below}\n"
        "disturbance[t+1] = exp(-dt / disturbance_time) disturbance[t] + sigma_disturbance v[t]"
    )
