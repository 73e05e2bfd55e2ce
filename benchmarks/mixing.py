"""Effective draws a second at the benchmark plant's worst frequency, against our plain Gibbs."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.models import benchmark_plant as plant

from .pymc_work import assert_same_means, run_nuts, summarise
from .table import Row

FREQUENCIES = [0.05, 0.2, 0.45, 0.7, 1.0, 1.4, 2.2]
CHAINS, DRAWS, TUNE = 4, 1000, 500


def _gains(model: pm.Model, idata: Any, seconds: float) -> dict[str, Any]:
    """Summarise |G|, and add the seconds for one effective draw at its worst frequency."""
    summary = summarise(bs.control.frequency_response(model, idata, FREQUENCIES), ["magnitude"])
    return summary | {"seconds": seconds / summary["ess"].min()}


def _gibbs(model: pm.Model, **options: Any) -> dict[str, Any]:
    """Run the chains in this process. The clock starts at the first draw, after any compiling."""
    clock: list[float] = []
    idata = bs.sample(
        model,
        draws=DRAWS,
        tune=TUNE,
        chains=CHAINS,
        cores=1,
        gibbs=options,
        callback=lambda **_: clock.append(time.process_time()),
        random_seed=1,
        quiet=True,
    )
    summary = _gains(model, idata, clock[-1] - clock[0])
    # Plain sweeps are thinned, and thinning too far would understate their rate.
    most = 0.8 * CHAINS * DRAWS if "sweeps" in options else np.inf
    if not 50 < (ess := summary["ess"].min()) < most:
        raise RuntimeError(f"an ESS of {ess:.0f} is noise, or is capped by thinning: {options}")
    return summary


def rows() -> Iterator[Row]:
    """The Gibbs samplers must agree on |G|; the innovation form, with its own prior, roughly."""
    y, u = plant.simulate_record(random_seed=1)
    for name, options in (
        ("weak prior", {"prior": bs.MNIW(0, 1e-3, 1e-3, 9), "offset": False}),
        ("default prior", {}),
    ):
        model = models.linear_system(y, u, order=6, **options)
        plain, default = _gibbs(model, sweeps=20, moves=False, overrelaxation=0), _gibbs(model)
        assert_same_means(default, plain)

        model = models.linear_system(y, u, order=6, form="innovation", offset=not options)
        innovation = _gains(model, *run_nuts(bs.sample, model, cores=1)[:2])
        assert_same_means(innovation, plain, bias=1)
        for sampler, found in (("default", default), ("innovation form", innovation)):
            times = found["seconds"], plain["seconds"]
            yield Row(f"plant: worst ESS, {sampler}", f"plain Gibbs, {name}", *times, is_rate=True)
