"""Ctrl-C during sampling keeps the draws so far."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytensor
import pytest
import xarray as xr

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.runtime.interruption import finished_draws

Y, U = np.random.default_rng(0).normal(size=(2, 40))

# It says "drawing" once some chain is well past tuning, and then has far to go.
SCRIPT = """
import signal, sys
import numpy as np, pandas as pd, pytensor
from pymc.progress_bar import NutpieProgressBarManager
import bayes_ssm as bs
from bayes_ssm import models

def report(count, said=[]):
    if count > 150 and not said:
        said.append(print("drawing", flush=True))

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    y, u = np.random.default_rng(0).normal(size=(2, 2000))
    options = {"tune": 100, "draws": 100_000, "chains": 3, "cores": 2, "progressbar": False}
    if sys.argv[1] == "nutpie":
        NutpieProgressBarManager.update = lambda _, chains: report(chains[0].finished_draws)
        time = pd.date_range("2021-03-01", periods=len(y), freq="h", tz="Europe/Paris")
        model = models.local_level(pd.Series(y.cumsum() + u, time))
    else:
        pytensor.config.mode = "FAST_COMPILE"
        options["callback"] = lambda trace, draw: report(draw.draw_idx)
        model = models.linear_system(y, u, order=1)
    bs.sample(model, random_seed=0, **options).to_netcdf("kept.nc")
"""


@pytest.mark.parametrize("sampler", ["gibbs", pytest.param("nutpie", marks=pytest.mark.slow)])
def test_a_signal_to_the_whole_job(sampler, tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([sys.executable, "job.py", sampler], **options) as job:
        try:
            assert job.stdout.readline() == "drawing\n"
            os.killpg(job.pid, signal.SIGINT)  # as a terminal does
            assert job.wait(300) == 0
        finally:
            job.kill()
    kept = xr.load_datatree(tmp_path / "kept.nc")
    assert kept.attrs["status"].startswith("interrupted after")
    assert 25 <= kept.posterior.sizes["draw"] < 100_000
    assert all(np.isfinite(values).all() for values in kept.posterior.data_vars.values())
    assert kept.sample_stats.sizes["draw"] == kept.posterior.sizes["draw"]


@pytest.fixture
def keyboard():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def on_one_core(interrupt_at):
    seen = []

    def callback(trace, draw):
        seen.append(draw.chain)
        if (draw.chain, draw.draw_idx) == interrupt_at:
            signal.raise_signal(signal.SIGINT)

    options = {"tune": 10, "draws": 30, "chains": 3, "cores": 1, "progressbar": False}
    model = models.linear_system(Y, U, order=1)
    return bs.sample(model, random_seed=0, callback=callback, **options), seen


def test_on_one_core_the_later_chains_stop_too(keyboard, caplog):
    (whole, _), (kept, seen) = on_one_core(None), on_one_core((1, 29))
    assert "interrupted" not in whole.attrs
    assert kept.attrs["interrupted"] == "20 draw(s) in 2 chain(s)"
    assert "Sampling was interrupted" in caplog.text
    assert seen.count(2) <= 1
    expected = whole.posterior.A.isel(chain=[0, 1], draw=slice(20))
    xr.testing.assert_equal(kept.posterior.A.sortby("chain"), expected)


def test_during_tuning_there_is_nothing_to_keep(keyboard):
    with pytest.raises(KeyboardInterrupt, match="before the first draw"):
        on_one_core((0, 5))


@pytest.mark.parametrize(
    ("lengths", "chains", "draws"), [((9, 7, 0), [0, 1], 7), ((1, 9, 2), [1], 9)]
)
def test_padded_chains_are_cut_to_keep_the_most_draws(lengths, chains, draws):
    values = ("chain", "draw"), np.where(np.arange(9) < np.c_[list(lengths)], 1.0, np.nan)
    groups = {"posterior": {"a": values}, "sample_stats": {"logp": values}, "observed_data": {}}
    groups = {k: xr.Dataset(x, {"chain": range(3)} if x else {}) for k, x in groups.items()}
    kept = finished_draws(xr.DataTree.from_dict(groups)).posterior
    assert kept.chain.values.tolist() == chains
    assert kept.a.shape == (len(chains), draws) and kept.a.notnull().all()
