"""A linear system with every matrix free (Wills, Schön, Lindsten and Ninness 2012).

    x[t+1] = A x[t] + B u[t] + c + v[t]        (v[t], e[t]) ~ N(0, Π)
    y[t]   = C x[t] + D u[t] + d + e[t]        Γ = [[A, B, c], [C, D, d]]
    Π ~ inverse Wishart(ℓ, Λ)                  Γ | Π ~ matrix normal(M, Π, V⁻¹)

With dead time u[t - delay] stands for u[t], and with no feedthrough Γ is conditioned on D = 0.

>>> model = linear_system(y, u, order=4)
>>> idata = bs.sample(model, random_seed=1)
>>> bs.control.margins(model, idata, controller=([1, -0.85], [1, -1]))
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

import bayes_ssm as bs
from bayes_ssm.models.building import FreeSystem, Records, declare

_DIMS = {
    "A": ("state", "state_aux"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "D": ("output", "input"),
    "state_offset": ("state",),
    "output_offset": ("output",),
}


def linear_system(
    y: Records,
    u: Records | None = None,
    order: int | None = None,
    form: str = "full",
    dt: float = 1.0,
    *,
    prior: bs.MNIW | None = None,
    stable: bool = False,
    offset: bool = True,
    delay: int | Sequence[int] | Mapping[str, int] = 0,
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
    free = FreeSystem(
        y,
        u,
        order,
        form,
        prior=prior,
        stable=stable,
        offset=offset,
        delay=delay,
        feedthrough=feedthrough,
    )
    n, m = free.order, len(free.inputs)
    with declare(None, **free.coords) as zoo:
        blocks, Pi, first_cov = free.declare()
        matrices = {x: pm.Deterministic(x, block, dims=_DIMS[x]) for x, block in blocks.items()}
        if stable:
            poles = pt.linalg.eig(disconnected_grad(matrices["A"]))[0]
            pm.Potential("stable", pt.switch(abs(poles).max() < 1, 0.0, -np.inf))
        system = bs.StateSpace(
            **matrices,
            Q=Pi[:n, :n],
            S=Pi[:n, n:],
            R=Pi[n:, n:],
            initial_mean=np.zeros(n),
            initial_cov=first_cov,
        )
        equations = _equations(free.delays, feedthrough or not m, offset, stable, form)
        # If you change the system above, drop as_declared: its shortcut would ignore the change.
        free.observe("y", system, dt, equations, as_declared=True)
    return zoo.model


def _equations(
    delays: Sequence[int], feedthrough: bool, offset: bool, stable: bool, form: str
) -> str:
    u = "u[t - delay]" if any(delays) else "u[t]"
    lines, rows = [], []
    for left, of_state, of_input, constant, noise in (
        ("x[t+1]", "A", "B", "state_offset", "v[t]" if form == "full" else "K e[t]"),
        ("y[t]", "C", "D", "output_offset", "e[t]"),
    ):
        terms = {of_state: f"{of_state} x[t]"}
        if delays:
            terms[of_input] = f"{of_input} {u}"
        if offset:
            terms[constant] = constant
        lines.append(f"{left} = {' + '.join(terms.values())} + {noise}")
        rows.append(f"[{', '.join(terms)}]")
    if not feedthrough:
        lines.append("D = 0, on which the prior is conditioned")
    if form == "full":
        lines += [f"coefficients = [{', '.join(rows)}]", "(v[t], e[t]) ~ Normal(0, noise_cov)"]
    else:
        lines += ["(K e[t], e[t]) ~ Normal(0, noise_cov)", "coefficients: those of the ARMAX form"]
    if stable:
        lines.append("Every pole lies inside the unit circle.")
    return "\n".join(lines)
