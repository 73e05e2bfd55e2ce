"""Effective draws a second of a dynamic linear model's slowest parameter, by Gibbs and by NUTS."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ssm as bs
from bayes_ssm import models

from .pymc_work import assert_same_means, run_nuts, summarise
from .table import Row

CHAINS = 2


def _var() -> pm.Model:
    """A VAR(2) of three simulated series, with normal coefficients and inverse-Wishart noise."""

    def system(lags: Any, cov: Any) -> bs.StateSpace:
        A, Q = pt.concatenate([lags, np.eye(3, 6)]), pt.zeros((6, 6))[:3, :3].set(cov)
        return bs.StateSpace(A, np.eye(3, 6), Q, 0, initial_cov=1)

    truth = system(np.hstack([0.4 * np.eye(3) + 0.1, -0.2 * np.eye(3)]), np.eye(3) + 0.5)
    y = pm.draw(bs.LinearGaussian.dist(truth, steps=200), random_seed=1)
    with pm.Model() as model:
        lags, cov = pm.Normal("lags", shape=(3, 6)), bs.InverseWishart("cov", 5, np.eye(3))
        bs.LinearGaussian("y", system(lags, cov), observed=y)
    return model


def _models() -> Iterator[tuple[str, pm.Model]]:
    yield "Nile, local level", models.local_level(bs.datasets.nile())
    passengers = np.log(bs.datasets.air_passengers())
    yield "airline, trend and season", models.structural(passengers, "linear", 12)
    belts = np.log(bs.datasets.seatbelts()[["drivers", "kms", "PetrolPrice"]])
    yield "seat belts, dynamic regression", models.dynamic_regression(belts.pop("drivers"), belts)
    yield "VAR(2) of three series", _var()


def _summary(model: pm.Model, idata: Any, seconds: float) -> dict[str, Any]:
    """Summarise the free variables, and add the seconds for one effective draw of the slowest."""
    posterior = idata["posterior"].to_dataset()
    entries = {
        variable.name: posterior[variable.name].values.reshape(CHAINS, posterior.sizes["draw"], -1)
        for variable in model.free_RVs
    }
    flat = posterior.assign({k: (("chain", "draw", f"{k}_entry"), x) for k, x in entries.items()})
    summary = summarise(flat, list(entries))
    return summary | {"seconds": seconds / summary["ess"].min()}


def _gibbs(model: pm.Model, moves: bool) -> dict[str, Any]:
    """Run the chains in this process. The clock starts at the first draw, after any compiling."""
    clock: list[float] = []
    idata = bs.sample(
        model,
        step=bs.GibbsStep(moves=moves),
        chains=CHAINS,
        cores=1,
        callback=lambda **_: clock.append(time.process_time()),
        random_seed=1,
        quiet=True,
    )
    return _summary(model, idata, clock[-1] - clock[0])


def rows() -> Iterator[Row]:
    """Each sampler runs at its defaults, tuning included, and Gibbs must agree with NUTS."""
    for name, model in _models():
        ours = _gibbs(model, moves=True)
        nuts = _summary(model, *run_nuts(bs.sample, model, CHAINS, cores=1)[:2])
        assert_same_means(ours, nuts)
        work = f"{name}: worst ESS, Gibbs"
        yield Row(work, "our NUTS", ours["seconds"], nuts["seconds"], is_rate=True)
        if "VAR" not in name:  # whose states are known, so that no move is added
            textbook = _gibbs(model, moves=False)
            yield Row(work, "textbook Gibbs", ours["seconds"], textbook["seconds"], is_rate=True)
