"""A linear system with every matrix free (Wills, Schön, Lindsten and Ninness 2012).

    x[t+1] = A x[t] + B u[t] + c + v[t]        (v[t], e[t]) ~ N(0, Π)
    y[t]   = C x[t] + D u[t] + d + e[t]        Γ = [[A, B, c], [C, D, d]]
    Π ~ inverse Wishart(ℓ, Λ)                  Γ | Π ~ matrix normal(M, Π, V⁻¹)

With dead time u[t - delay] stands for u[t], and with no feedthrough Γ is conditioned on D = 0.

>>> model = linear_system(y, u, order=4)
>>> idata = bs.sample(model, random_seed=1)
>>> bs.control.margins(model, idata, controller=([1, -0.85], [1, -1]))
"""

from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_ssm.identification import innovation_form
from bayes_ssm.identification.mniw import MNIW, declare_pair
from bayes_ssm.identification.setup import Setup, scale_record, set_up
from bayes_ssm.intake import Series, read_count
from bayes_ssm.intake.closed_loop import warn_of_feedback
from bayes_ssm.likelihoods.gaussian.dead_time import Delays
from bayes_ssm.system.statespace import StateSpace

from ._building.delayed_records import Delay, read_experiments

_DIMS = {
    "A": ("state", "state_aux"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "D": ("output", "input"),
    "state_offset": ("state",),
    "output_offset": ("output",),
}


def linear_system(
    y: Any,
    u: Any = None,
    order: int | None = None,
    form: str = "full",
    dt: float = 1.0,
    *,
    prior: MNIW | None = None,
    stable: bool = False,
    offset: bool = True,
    delay: Delay = 0,
    feedthrough: bool = True,
) -> pm.Model:
    """Model an input/output record as a linear system of a given order.

    Parameters
    ----------
    y : (time,) or (time, output) array, Series or DataFrame
        The outputs, in any units. NaN is a gap. A list or a dict holds several experiments on one
        plant, each with its own first state.
    u : (time,) or (time, input) array, Series or DataFrame, optional
        The inputs, of each experiment. Without them the model is of a time series.
    order : int
        The number of states. It must be given.
    form : {"full", "innovation"}
        ``"full"`` frees every entry of every matrix, for the Gibbs sampler. ``"innovation"`` has
        v = K e and no more parameters than the data can identify, and NUTS samples it faster.
    dt : float
        The sampling interval, which sets the unit of frequencies and delays.
    prior : MNIW, optional
        The prior of [[A, B], [C, D]] and the noise covariance, in the units of the record. If its
        `M` or `V` has one more column, that is for the offsets, which otherwise get a weak prior.
        The default is weak and follows the record's scale.
    stable : bool
        Whether to rule out systems with a pole on or outside the unit circle.
    offset : bool
        Whether to estimate c and d, so that the record need not be centred.
    delay : int, or a list or a dict by name with one for each input
        The dead time in samples: the system is driven by u[t - delay]. The first max(delay)
        outputs answer to inputs from before the record, and are left out.
    feedthrough : bool
        Whether D is free. ``False`` fixes D = 0, as is right for a sampled plant and as a record
        logged in closed loop needs. The first response then comes ``delay + 1`` samples late.

    Returns
    -------
    pymc.Model
        With free variables ``coefficients`` (Γ) and ``noise_cov`` (Π), and the blocks ``A``,
        ``B``, ``C``, ``D``, ``state_offset`` and ``output_offset``. The state basis is not
        identified, so only functions such as the poles and the frequency response converge.
        The innovation form has the same variables, and ``K``; its ``coefficients`` are a vector.

    Warns
    -----
    UserWarning
        If the record shows feedback while D is free, or cannot identify the plant.
    """
    order = read_count(order, "order")
    if form not in ("full", "innovation"):
        raise ValueError(f"form must be 'full' or 'innovation', not {form!r}")
    if form != "full" and prior is not None:
        raise ValueError("prior is for form='full'; give the innovation form a pm.Potential")
    if prior is not None and not isinstance(prior, MNIW):
        raise TypeError(f"prior must be a bayes_ssm.MNIW, not {type(prior).__name__}")
    if not isinstance(feedthrough, bool | np.bool_):
        raise TypeError(f"feedthrough must be True or False, not {feedthrough!r}")
    logged = read_experiments(y, u, delay)
    aligned = logged.aligned()
    outputs, (_, input_values, opens) = aligned.y.joined(), aligned.arrays()
    _check_record(outputs, order, offset, logged.longest_delay)
    input_names = logged.input_names
    n, m = order, len(input_names)
    record = scale_record(outputs.values, input_values, n, offset, opens)
    record = record._replace(feedthrough=bool(feedthrough) or not m)
    direct = [j for j, samples in enumerate(logged.delays) if feedthrough and samples == 0]
    warn_of_feedback(*logged.arrays(), input_names, direct, "feedthrough=False")

    responses = [*(f"x{i}[t+1]" for i in range(n)), *(f"{name}[t]" for name in outputs.columns)]
    coords = {
        "state": range(n),
        "state_aux": range(n),
        "output": outputs.columns,
        "response": responses,
        "response_aux": responses,
    }
    with pm.Model(coords=coords | ({"input": input_names} if m else {})) as model:
        if form == "full":
            setup = set_up(outputs.values, input_values, record, n, prior, offset, stable)
            blocks, Pi = _declare_full(setup, input_names, offset, record.feedthrough)
            first_cov = setup.first_cov
        else:
            blocks, Pi, first_cov = innovation_form.declare(record, n, offset, stable)
            Pi = pm.Deterministic("noise_cov", Pi, dims=("response", "response_aux"))
        used = dict.fromkeys("BD", m) | dict.fromkeys(("state_offset", "output_offset"), offset)
        matrices = {
            name: pm.Deterministic(name, pt.as_tensor(block), dims=dims)
            for (name, dims), block in zip(_DIMS.items(), blocks, strict=True)
            if used.get(name, True)
        }
        if stable:
            poles = pt.linalg.eig(disconnected_grad(matrices["A"]))[0]
            pm.Potential("stable", pt.switch(abs(poles).max() < 1, 0.0, -np.inf))
        system = StateSpace(
            **matrices,
            Q=Pi[:n, :n],
            S=Pi[:n, n:],
            R=Pi[n:, n:],
            initial_mean=np.zeros(n),
            initial_cov=first_cov,
        )
        equations = _equations(logged.delays, record.feedthrough, offset, stable, form)
        is_armax = form == "innovation" and len(outputs.columns) == 1
        logged.observe("y", system, dt, equations, is_armax)
    return model


def _check_record(outputs: Series, order: int, offset: bool, delay: int) -> None:
    if len(outputs.values) < 2 * order + 2:
        rows = f"{len(outputs.values)} rows" + (f" after a delay of {delay}" if delay else "")
        raise ValueError(f"y has {rows}, and order {order} needs at least {2 * order + 2}")
    for name, column in zip(outputs.columns, outputs.values.T, strict=True):
        seen = column[~np.isnan(column)]
        if len(seen) < 2 or (np.ptp(seen) == 0 and (offset or seen[0] == 0)):
            raise ValueError(f"y must vary, but its column {name!r} is constant or missing")


def _equations(delays: Delays, feedthrough: bool, offset: bool, stable: bool, form: str) -> str:
    used, u = (True, bool(delays), offset), "u[t - delay]" if any(delays) else "u[t]"
    lines, blocks = [], []
    for left, names, noise in (
        ("x[t+1]", ("A", "B", "state_offset"), "v[t]" if form == "full" else "K e[t]"),
        ("y[t]", ("C", "D", "output_offset"), "e[t]"),
    ):
        terms = compress((f"{names[0]} x[t]", f"{names[1]} {u}", names[2]), used)
        lines.append(f"{left} = {' + '.join(terms)} + {noise}")
        blocks.append(f"[{', '.join(compress(names, used))}]")
    if not feedthrough:
        lines.append("D = 0, on which the prior is conditioned")
    if form == "full":
        lines += [f"coefficients = [{', '.join(blocks)}]", "(v[t], e[t]) ~ Normal(0, noise_cov)"]
    else:
        lines += ["(K e[t], e[t]) ~ Normal(0, noise_cov)", "coefficients: those of the ARMAX form"]
    return "\n".join(lines + ["Every pole lies inside the unit circle."] * stable)


def _declare_full(
    setup: Setup, inputs: tuple[str, ...], offset: bool, feedthrough: bool
) -> tuple[list[Any], Any]:
    """Add Γ and Π to the model, and return the blocks of Γ, and Π."""
    n, m, (start, start_root) = len(setup.first_cov), len(inputs), setup.start
    regressors = [*(f"x{i}[t]" for i in range(n)), *(f"{name}[t]" for name in inputs)]
    pm.modelcontext(None).add_coord("regressor", regressors + ["1"] * offset)
    Gamma, Pi = declare_pair(
        setup.M,
        setup.column_root,
        setup.Lambda,
        setup.ell,
        dims=(("response", "regressor"), ("response", "response_aux")),
        start=(start, start_root @ start_root.T),
        zero_block=None if feedthrough else np.s_[n:, n : n + m],
    )
    blocks = [Gamma[:n, :n], Gamma[:n, n : n + m], Gamma[n:, :n], Gamma[n:, n : n + m]]
    return [*blocks, Gamma[:n, -1], Gamma[n:, -1]], Pi
