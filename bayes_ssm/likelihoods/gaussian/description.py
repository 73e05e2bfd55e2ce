"""A linear state in words, and its structure note. The exponential families share both."""

import re
import textwrap

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.basic import Constant

from bayes_ssm.core.wording import assignment, numbers, shown
from bayes_ssm.kernels.gaussian.system import System

from .dead_time import dead_times
from .lag_response import lag_node

_WAVE = re.compile(r"seasonal.*_cos_\d+")


def system_structure(
    record: Variable, system: System, family: str, lags: tuple[int, ...] = ()
) -> dict[str, object]:
    """Return the structure note of a record with this system, and these lags of its own past."""
    labels = record.owner.op.labels
    states = labels.state
    found = {
        "family": family,
        "number of states": len(states),
        "list of lagged responses": list(lags),
    }
    if (node := lag_node(record)) is not None:
        found["(lags, integrators)"] = list(node.op.constants)
    if labels.input:
        delays = dead_times(record)
        found["delay"] = list(delays) if any(delays) else 0
    if labels.components:
        found["number of seasonal waves"] = sum(bool(_WAVE.search(str(x))) for x in states)
        # This tells apart seasons of different periods that are cut to as many waves.
        if isinstance(system.A, Constant) and system.A.data.size == len(states) ** 2:
            trace = np.trace(system.A.data, axis1=-2, axis2=-1).item()
            found["trace of A"] = round(trace, 6)
    return found


def system_equations(
    model: pm.Model, record: Variable, system: System, family: str | None = None
) -> list[str]:
    """Return the equations and the matrices. Without a ``family`` the noise is Gaussian."""
    values = {name: shown(model, getattr(system, name)) for name in "ABCDQSRcd"}
    values = {k: x for k, x in values.items() if isinstance(x, str) or k in "ACQR" or x.any()}

    def terms(*candidates: str) -> str:
        return " + ".join(term for term in candidates if term[0] in values)

    noise = "Cov(v, e) = S" if "S" in values else "independent"
    signal = terms("C x[t]", "D u[t]", "d")
    observation = [
        f"{record.name}[t] = {signal} + e[t]",
        f"v[t] ~ Normal(0, Q), e[t] ~ Normal(0, R), {noise}",
    ]
    if family is not None:
        del values["R"]
        observation = [
            f"{record.name}[t] ~ {family} with the signal {signal}",
            "v[t] ~ Normal(0, Q)",
        ]
    lines = [f"x[t+1] = {terms('A x[t]', 'B u[t]', 'c')} + v[t]", *observation]
    for name, value in values.items():
        if not isinstance(value, str):
            value = value[0] if len(value) == 1 else "varies in time"
        lines.append(assignment(name, value))
    return lines


def first_state(model: pm.Model, record: Variable, system: System) -> list[str]:
    """Return a line for each group of states that start alike."""
    diffuse, stationary, mean, cov = (
        shown(model, x) for x in (system.diffuse, system.stationary, system.mean, system.cov)
    )
    groups: dict[str, list[str]] = {}
    for i, state in enumerate(record.owner.op.labels.state):
        centre = mean if isinstance(mean, str) else numbers(mean[i])
        sd = cov if isinstance(cov, str) else numbers(np.sqrt(cov[i, i]))
        if diffuse[i]:
            start = "diffuse (a flat prior)"
        elif stationary[1]:
            start = "stationary" if stationary[0] else f"stationary covariance, mean {centre}"
        else:
            start = f"Normal(mu={centre}, sigma={sd})"
            if not isinstance(cov, str) and np.delete(cov[i], i).any():
                start += ", correlated with other states"
        groups.setdefault(start, []).append(state if isinstance(state, str) else f"x{state}")
    lines = (f"{', '.join(states)}: {start}" for start, states in groups.items())
    return [textwrap.fill(line, 96, subsequent_indent="  ") for line in lines]
