"""The Nile's local level from start to finish, against pymc-extras with nutpie."""

import sys
from collections.abc import Iterator
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import bayes_ssm as bs

from .environments import Worker, peer, worker
from .likelihood import FIRST_SD, PRIOR_SCALE, structural
from .pymc_work import assert_same_means, run_nuts, summarise
from .table import Row
from .timing import Work, race

_fitted: dict[str, Any] = {}


def fit() -> dict[str, Any]:
    """Sample the model, in a worker, and keep it for `state_draws`."""
    model = structural(bs.datasets.nile())
    idata, sampling, whole = run_nuts(bs.sample, model)
    _fitted.update(model=model, idata=idata.isel(draw=slice(500)))
    summary = summarise(idata.posterior.dataset, ["sigma_obs", "sigma_level"])
    return summary | {"sampling": sampling, "whole": whole}


def state_draws() -> Work:
    """Draw a path of the level for each of 2,000 posterior draws."""
    return lambda: bs.sample_states(**_fitted, random_seed=1, progressbar=False).values


def _state_row(own: Worker, extras: Worker) -> Row:
    sides = own.enter("state_draws"), extras.enter("state_draws")
    ours, theirs = (np.reshape(side.value, (2000, -1)) for side in sides)
    np.testing.assert_array_less(abs(ours.mean(0) - theirs.mean(0)), ours.std(0) / 5)
    np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.2)
    return Row("Nile: 2,000 state paths", "pymc-extras", *race(*sides, rounds=1))


def rows() -> Iterator[Row]:
    """Each side runs twice in a new process: with empty caches, then with what that run left."""
    case = {"y": bs.datasets.nile(), "prior_scale": PRIOR_SCALE, "first_sd": FIRST_SD}
    with TemporaryDirectory() as folder:
        own_caches, peer_caches = (
            {"NUMBA_CACHE_DIR": f"{path}/numba", "PYTENSOR_FLAGS": f"base_compiledir={path}"}
            for path in (f"{folder}/ours", f"{folder}/theirs")
        )
        for caches in ("cold", "warm"):
            with (
                worker(sys.executable, __name__, **own_caches) as own,
                peer("extras", **peer_caches) as extras,
            ):
                fits = own.call("fit"), extras.call("fit", **case)
                assert_same_means(*fits)
                times = (fit["whole"] for fit in fits)
                yield Row(f"Nile: the `sample` call, {caches} caches", "pymc-extras", *times)
                if caches == "warm":
                    times = (fit["sampling"] / min(fit["ess"]) for fit in fits)
                    yield Row("Nile: worst ESS", "pymc-extras", *times, is_rate=True)
                    yield _state_row(own, extras)
