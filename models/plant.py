"""A plant of unknown order and dead time, with noise of its own (Box and Jenkins 1970).

    y[t] = Σⱼ (Bⱼ / F) uⱼ[t - 1 - delayⱼ] + (C / D) e[t] + level + slope t        e[t] ~ N(0, σ²)

B, C, D and F are polynomials in the lag, and each output has its own. Their degrees, the delays,
and whether there is an integrator, an unstable pole or a slope, are variables of the model.
A priori each pole beyond the second, and each term of the noise, is 0.3 times as likely as none; a
delay of d samples has the weight (d + 1)^-1.5; and the coefficients follow the record's scale.

>>> model = plant(y, u, dt=0.1)
>>> bs.describe(model)
>>> idata = bs.sample(model, random_seed=1)
>>> bs.control.margins(model, idata, bs.control.pid(kp=3, ti=12))
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from bayes_ssm.models.building import BoxJenkins, Records, declare


def plant(
    y: Records,
    u: Records,
    dt: float = 1.0,
    *,
    order: int | None = None,
    delay: int | Sequence[int] | Mapping[str, int] | None = None,
    drop_outliers: bool = True,
) -> pm.Model:
    """Model an input/output record, logged in open or closed loop, with no choice to make.

    Building the model compares some hundred structures, which takes seconds. `bs.describe` says
    what that found, and `bs.sample` draws the structure along with the coefficients.

    Parameters
    ----------
    y : (time,) or (time, output) array, Series or DataFrame
        The outputs, in any units. NaN is a gap. A list or a dict holds several experiments on one
        plant, each with its own first state, level and slope.
    u : (time,) or (time, input) array, Series or DataFrame
        The inputs, of each experiment. u[t] is held until t + 1, and y[t + 1] first shows it.
    dt : float
        The sampling interval, which sets the unit of frequencies and times.
    order : int, optional
        The number of poles of each output, up to 10, if it is known. It leaves out the dead time.
    delay : int, or a list or a dict by name with one for each input, optional
        The dead time in whole samples, if it is known. An input that a dict leaves out stays free.
    drop_outliers : bool
        Whether a sample more than five standard deviations from what all the others predict
        becomes a gap. The data ``outliers`` marks those that did.

    Returns
    -------
    pymc.Model
        With the variables ``order``, ``delay``, ``integrators``, ``unstable_poles``, ``drift``
        and ``sigma`` for each output. They follow from ``structure`` and ``coefficients``, whose
        meaning changes with the structure: read the plant through `bs.control`.

    Raises
    ------
    ValueError
        If an input never moves, or only follows the outputs, so that nothing can tell its effect.
    """
    if not isinstance(drop_outliers, bool | np.bool_):
        raise TypeError(f"drop_outliers must be True or False, not {drop_outliers!r}")
    plants = BoxJenkins(y, u, dt, order=order, delay=delay)
    with declare(None, **plants.coords) as zoo:
        structure = zoo.model.register_rv(
            plants.structure_prior(), "structure", dims=("output", "entry")
        )
        coefficients = zoo.model.register_rv(
            plants.coefficient_prior(), "coefficients", dims=("output", "slot")
        )
        found = plants.properties(structure, coefficients)
        pm.Deterministic("order", found["order"], dims="output")
        pm.Deterministic("delay", found["delay"], dims=("output", "input"))
        for name in ("integrators", "unstable_poles", "drift", "sigma"):
            pm.Deterministic(name, found[name], dims="output")
        plants.observe("y", structure, coefficients, drop_outliers=drop_outliers)
    return zoo.model
