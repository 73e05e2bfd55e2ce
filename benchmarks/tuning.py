"""The time that `tune` takes for 4,000 draws, which must be at most 10 s."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.models import benchmark_plant

from .table import duration, markdown
from .timing import local, race

DRAWS = 4000


def lag_with_dead_time(states: int) -> tuple[pm.Model, xr.DataTree]:
    """Return a lag of 20 samples and a dead time, with the gain and the lag known to 10%."""
    with pm.Model() as model:
        gain, lag = pm.LogNormal("gain", 0, 0.1), pm.LogNormal("lag", np.log(20), 0.1)
        pole, first = pt.exp(-1 / lag), np.eye(1, states)
        A = np.eye(states, k=1) + pole * first.T @ first
        B = gain * (1 - pole) * first.T[::-1]
        system = bs.StateSpace(A, first, np.eye(states), 1, B, initial_cov=np.eye(states))
        bs.LinearGaussian("y", system, np.arange(5.0), observed=np.zeros(5))
    rng = np.random.default_rng(1)
    draws = {
        name: (("chain", "draw"), centre * rng.lognormal(0, 0.1, (1, DRAWS)))
        for name, centre in (("gain", 1), ("lag", 20))
    }
    posterior = xr.Dataset(draws, {"chain": [0], "draw": np.arange(DRAWS)})
    return model, xr.DataTree.from_dict({"posterior": posterior})


def posteriors() -> Iterator[tuple[str, pm.Model, xr.DataTree]]:
    """Yield each plant's name, model and draws."""
    model = models.linear_system(*benchmark_plant.simulate_record(random_seed=1), order=6)
    idata = bs.sample(
        model, draws=DRAWS, chains=1, gibbs={"sweeps": 1, "moves": False}, random_seed=1, quiet=True
    )
    yield "three resonances, 6 states", model, idata
    for states in (12, 100):
        yield f"lag and dead time, {states} states", *lag_with_dead_time(states)


def table() -> str:
    """Return the times. Each controller must meet its margins in 95% of all the draws."""
    found = []
    for name, model, idata in posteriors():
        cells = [name]
        for kind in ("pi", "pid"):
            side = local(partial(bs.control.tune, model, idata, kind))
            margins = bs.control.margins(model, idata, side.value)
            met = (margins["phase_margin"] >= 45) & (margins["sensitivity_peak"] <= 2)
            np.testing.assert_array_less(0.9499, met.mean())
            [seconds] = race(side, rounds=1)
            cells.append(duration(seconds))
        found.append(cells)
    return markdown([f"`tune`, {DRAWS:,} draws", "PI", "PID"], found)
