"""The default Gibbs step against its sweeps alone, on simulated and real records."""

import os
import runpy
import sys
import warnings
from collections.abc import Iterator

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.workflow.convergence import identified_draws

from .environments import ROOT
from .table import figure, markdown

DATA = ROOT.parent / "shared" / "data"
logged = runpy.run_path(str(ROOT / "tests" / "logged_records.py"))["logged"]
SEED = 7
# The order of each simulated plant, and of its disturbance.
SIMULATED = {
    "clean": 2,
    "precise": 2,
    "outliers": 2,
    "drift": 2,
    "closed": 3,
    "unstable": 1,
    "deadtime": 2,
    "integrator": 2,
    "step": 2,
    "fast": 2,
    "resonant": 3,
}
# What the columns of the outputs and of the inputs begin with, and the order.
REAL = {
    "hair_dryer": ("y", "u", 4),
    "gas_furnace": ("co2", "gas", 3),
    "heating_system": ("temperature", "voltage", 3),
    "robot_arm": ("acceleration", "torque", 6),
    "cd_player_arm": ("y", "u", 4),
    "winding": ("y", "u", 4),
    "glass_furnace": ("y", "u", 6),
}


def _records() -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    for name, order in SIMULATED.items():
        yield f"`{name}`", *logged(name, SEED)[:2], order
    if not DATA.is_dir():
        print(f"  The real records are left out: {DATA} does not exist.", file=sys.stderr)
        return
    for name, (outputs, inputs, order) in REAL.items():
        found = pd.read_csv(DATA / f"{name}.csv")
        y, u = (found.filter(regex=f"^{start}").to_numpy() for start in (outputs, inputs))
        yield name.replace("_", " "), y, u, order


def _processor_seconds() -> float:
    """Count this process and the chains' processes, so that other work does not matter."""
    used = os.times()
    return used.user + used.system + used.children_user + used.children_system


def _run(model: pm.Model, **options: object) -> tuple[float, float, str]:
    """Return the processor seconds, the worst ESS, and the largest R-hat with the verdict."""
    began = _processor_seconds()
    idata = bs.sample(model, random_seed=SEED, mp_ctx="fork", quiet=True, **options)
    seconds = _processor_seconds() - began
    draws = identified_draws(model, idata["posterior"].to_dataset())
    ess = min(float(each.min()) for each in az.ess(draws).values())
    r_hat = max(float(each.max()) for each in az.rhat(draws).values())
    notes = [f"{r_hat:.3f}"]
    if "thinned" in idata.attrs:
        notes.append("ran again")
    if idata.attrs["status"] != "converged":
        notes.append("warns")
    return seconds, ess, ", ".join(notes)


def table() -> str:
    """Return a row for each record, and the median gain in the worst ESS a second."""
    bs.sample(models.linear_system(*logged("clean", 0)[:2], order=2), draws=5, tune=5, quiet=True)
    rows, gains = [], []
    for name, y, u, order in _records():
        with warnings.catch_warnings(action="ignore"):  # of feedback, and of a single step
            model = models.linear_system(y, u, order=order)
        seconds, ess, verdict = _run(model)
        plain_seconds, plain_ess, plain_verdict = _run(model, tune=300, gibbs={"moves": False})
        gains.append(ess / seconds / (plain_ess / plain_seconds))
        size = f"{len(y):,} × {np.size(y[0])}"
        ours = [f"{seconds:.0f} s", f"{ess:,.0f}", verdict]
        rows.append(
            [name, size, str(order), *ours, f"{plain_ess:,.0f}", plain_verdict, figure(gains[-1])]
        )
        print("  " + " | ".join(rows[-1]), file=sys.stderr)
    rows.append(["median", *[""] * 7, figure(np.median(gains))])
    headings = ["Record", "Samples × outputs", "Order", "Processor time", "ESS", "R-hat"]
    return markdown([*headings, "ESS, sweeps alone", "R-hat, sweeps alone", "Gain a second"], rows)
