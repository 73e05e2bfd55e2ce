"""Effective draws a second of the level's sd for the Tokyo rainfall, against explicit states."""

from collections.abc import Iterator

import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayes_ssm as bs
from bayes_ssm import models

from .pymc_work import assert_same_means, run_nuts, summarise
from .table import Row

FIRST_MEAN, FIRST_VARIANCE, PRIOR_SCALE = -1.51, 0.0019, 0.5
# On explicit states the sd mixes so slowly that the ESS of four chains varies fourfold by seed.
CHAINS = 32


def explicit_states(table: pd.DataFrame) -> pm.Model:
    """The same model with its 366 states as variables, in the non-centred form that suits NUTS."""
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma_level", PRIOR_SCALE)
        first = pm.Normal("first", FIRST_MEAN, FIRST_VARIANCE**0.5)
        level = first + sigma * pt.cumsum(pm.Normal("steps", shape=len(table)))
        pm.Binomial("y", table["n"].to_numpy(), logit_p=level, observed=table["y"].to_numpy())
    return model


def rows() -> Iterator[Row]:
    """The posterior means must agree, but for a quarter of an sd that Laplace's method may cost."""
    table = bs.datasets.tokyo_rainfall()
    model = models.dynamic_glm(
        table["y"],
        "binomial",
        trials=table["n"],
        initial_mean=FIRST_MEAN,
        initial_cov=FIRST_VARIANCE,
        presample=True,
        priors={"sigma_level": pm.HalfNormal.dist(PRIOR_SCALE)},
    )
    fits = (
        run_nuts(bs.sample, model, CHAINS, cores=1),
        run_nuts(
            pm.sample, explicit_states(table), CHAINS, cores=1, compute_convergence_checks=False
        ),
    )
    summaries = [summarise(idata.posterior.dataset, ["sigma_level"]) for idata, *_ in fits]
    assert_same_means(*summaries, bias=0.25)
    times = (fit[1] / summary["ess"].item() for fit, summary in zip(fits, summaries, strict=True))
    yield Row("Tokyo: ESS of the level's sd", "nutpie on explicit states", *times, is_rate=True)
