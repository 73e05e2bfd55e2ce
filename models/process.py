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

from numbers import Real

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.core.labels import data_over_time
from bayes_ssm.intake import Series, read_count
from bayes_ssm.likelihoods.gaussian.distribution import LinearGaussian
from bayes_ssm.likelihoods.gaussian.lag_response import LagResponse
from bayes_ssm.likelihoods.gaussian.rough_process import Form, RoughProcess, rough_process
from bayes_ssm.runtime.results import log
from bayes_ssm.system.statespace import StateSpace

from ._building.declaration import Declaration, Priors, declare
from ._building.excited_records import read_plant_records


def process(
    y: object,
    u: object,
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
    form = _read_form(lags, integrating, underdamped)
    outputs, inputs, rest = _read(y, u, dt, u_before)
    moves = inputs.values[:, 0] - rest
    rough = rough_process(form, outputs.values[:, 0], moves)
    count = 1 if form.underdamped else form.lags
    with declare(priors, **({"lag": range(count)} if count else {})) as zoo:
        reach = np.ptp(outputs.values[~np.isnan(outputs.values)]) / abs(moves).max()
        parameters = _declare_plant(zoo, form, rough, reach, len(moves), dt)
        drive = data_over_time("u", inputs, None) - pm.Data("u_before", rest)
        response, _ = LagResponse(form.lags, form.integrators)(parameters, drive)
        # A disturbance that fades within a step or two could not be told from the white noise.
        memory = pm.LogNormal.dist(np.log(max(30, len(moves) / 10) * dt), 1.2)
        persistence = pt.exp(-dt / zoo.parameter("disturbance_time", memory))
        sigma_disturbance, sigma_obs = (
            _started(zoo, rough, name, pm.HalfNormal.dist(2 * rough.sigma))
            for name in ("sigma_disturbance", "sigma_obs")
        )
        system = StateSpace(
            A=pt.diag(pt.stack([1.0, persistence])),
            C=[[1.0, 1.0]],
            Q=pt.stack([0.0, sigma_disturbance**2]),
            R=sigma_obs**2,
            output_offset=response[:, None],
            diffuse=[True, False],
            state_names=["level", "disturbance"],
        )
        LinearGaussian("y", system, observed=outputs, equations=_equations(form), dt=dt)
    return zoo.model


def _read_form(lags: int, integrating: bool, underdamped: bool) -> Form:
    for name, flag in (("integrating", integrating), ("underdamped", underdamped)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}")
    lags = read_count(lags, "lags", 0 if integrating and not underdamped else 1)
    if lags > 2:
        raise ValueError(f"lags must be at most 2, not {lags}: models.plant finds higher orders")
    return Form(2 if underdamped else lags, int(integrating), bool(underdamped))


def _read(y: object, u: object, dt: float, u_before: float | None) -> tuple[Series, Series, float]:
    if u_before is not None and not (isinstance(u_before, Real) and np.isfinite(u_before)):
        raise ValueError(f"u_before must be a finite number, not {u_before!r}")
    logged, batch = read_plant_records(y, u, dt)
    outputs, inputs = logged.y.first, batch.first
    if not logged.is_single or len(outputs.columns) > 1 or len(inputs.columns) > 1:
        raise ValueError(
            "y and u must be one experiment with one output and one input: models.plant takes more"
        )
    if dt == 1 and outputs.index.dtype.kind in "iuf":
        step = (outputs.index[-1] - outputs.index[0]) / (len(outputs) - 1)
        if abs(step - 1) > 0.01:
            log.warning("y's index has a step of %g, but dt is 1: times will be in samples.", step)
    rest = float(inputs.values[0, 0] if u_before is None else u_before)
    if (inputs.values[:-1] == rest).all():
        raise ValueError(
            f"u stays at {rest:g}, so the record cannot show its effect. If its step came before "
            "the first row, give its earlier value as u_before="
        )
    return outputs, inputs, rest


def _started(
    zoo: Declaration, rough: RoughProcess, name: str, default: Variable, unit: float = 1.0
) -> Variable:
    """Declare a parameter whose chains start near the rough fit, which is in samples."""
    start, width = rough.values[name], rough.widths[name]
    if name == "time_constant":  # the steps between them must be positive
        start = start + np.cumsum(width[::-1] / 10)[::-1]
    elif name not in ("gain", "damping"):
        start = np.maximum(start, width)
    dims = ("lag",) if name == "time_constant" else ()
    return zoo.parameter(name, default, dims, start=unit * start, width=2 * unit * width)


def _declare_plant(
    zoo: Declaration, form: Form, rough: RoughProcess, reach: float, steps: int, dt: float
) -> Variable:
    """Declare the parameters in dt's units, and return (gain, a₁, a₂, dead time) in samples."""
    gain_unit = dt**-form.integrators
    size = max(reach / steps**form.integrators, abs(rough.values["gain"]))
    gain = (
        _started(zoo, rough, "gain", pm.Normal.dist(0, 3 * size * gain_unit), gain_unit) / gain_unit
    )
    a1 = a2 = pt.constant(0.0, dtype="float64")
    if form.lags:
        prior = pm.LogNormal.dist(np.log(steps * dt / 20), 2)
        times = _started(zoo, rough, "time_constant", prior, dt) / dt
        a1, a2 = times.sum(), times[0] * times[-1]
    if form.underdamped:
        a1 = 2 * _started(zoo, rough, "damping", pm.Uniform.dist(0, 1)) * a1
    dead_time = (
        _started(zoo, rough, "dead_time", pm.Exponential.dist(scale=steps * dt / 10), dt) / dt
    )
    return pt.stack([gain, a1, a2, dead_time])


def _equations(form: Form) -> str:
    factors = ["s"] if form.integrators else []
    if form.underdamped:
        factors.append("(time_constant² s² + 2 damping time_constant s + 1)")
    else:
        factors += [f"(time_constant[{lag}] s + 1)" for lag in range(form.lags)]
    below = factors[0] if len(factors) == 1 else f"({' '.join(factors)})"
    return (
        "y[t] = level + G(s) (u - u_before) + disturbance[t] + sigma_obs e[t]\n"
        f"G(s) = gain exp(-dead_time s) / {below}\n"
        "disturbance[t+1] = exp(-dt / disturbance_time) disturbance[t] + sigma_disturbance v[t]"
    )
