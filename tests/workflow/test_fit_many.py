"""fit_many in this process, in local ones and on a Dask cluster."""

import os
import pickle
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.runtime import templates
from bayes_ssm.runtime.workers import on_processes

RNG = np.random.default_rng(0)
DATA = {
    name: scale * (RNG.normal(size=steps).cumsum() + 2 * RNG.normal(size=steps))
    for name, steps, scale in (("a", 60, 1.0), ("b/é", 85, 300.0), ("c", 45, 0.01))
}
WITH_A_BAD_ONE = {"flat": np.ones(30), **DATA}


def fit(method="map", data=WITH_A_BAD_ONE, **options):
    return bs.fit_many(lambda y: models.local_level(y), data, method, random_seed=1, **options)


def assert_same(fits, expected):
    assert list(fits) == list(expected)
    assert fits.errors == expected.errors
    for name in fits:
        xr.testing.assert_equal(fits[name]["posterior"], expected[name]["posterior"])


@pytest.fixture(scope="module")
def estimates():
    return fit(cores=1)


def test_each_series_gets_its_own_fit_and_a_bad_one_is_reported(estimates):
    assert list(estimates.status) == [estimates.errors["flat"], *["converged"] * 3]
    assert "constant" in estimates.errors["flat"]
    for name, y in DATA.items():
        alone = bs.empirical_bayes(models.local_level(y))["posterior"].to_dataset()
        xr.testing.assert_allclose(estimates[name]["posterior"].to_dataset(), alone, rtol=1e-4)


def test_sampling_compiles_once_and_meets_quadrature():
    before = set(templates._compiled)
    fits = fit("sample", DATA, cores=1)
    assert len(set(templates._compiled) - before) <= 1
    y = DATA["b/é"]
    grid = np.diff(y).std() * np.linspace(0.02, 1.2, 40)
    logs = [[bs.StateSpace(1, 1, q**2, r**2).log_likelihood(y) for q in grid] for r in grid]
    prior = np.exp(-((grid / np.diff(y).std()) ** 2) / 2)
    weights = prior * (np.exp(logs - np.max(logs)) @ prior)
    draws = fits["b/é"]["posterior"]["sigma_obs"]
    assert fits.status["b/é"] == "converged"
    assert abs(draws.mean() - weights @ grid / weights.sum()) < 4 * draws.std() / np.sqrt(400)
    assert_same(fit("sample", DATA, cores=1), fits)


def test_local_processes(estimates):
    assert_same(fit(cores=2), estimates)


def test_a_dask_cluster(estimates):
    quiet = {"dashboard_address": None, "host": "127.0.0.1"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **quiet) as cluster,
        Client(cluster) as client,
    ):
        assert_same(fit(client=client), estimates)
        data = {"a": DATA["a"], "locked": threading.Lock()}
        fits = bs.fit_many(models.local_level, data, "map", client=client)
        assert list(fits) == ["a"] and "cannot be sent" in fits.errors["locked"]


def test_a_process_that_dies_costs_only_its_own_task():
    tasks = [(number, number) for number in range(5)]
    outcomes = dict(on_processes(lambda x: os._exit(1) if x == 1 else x**2, tasks, 2))
    assert isinstance(outcomes.pop(1), Exception)
    assert outcomes == {0: 0, 2: 4, 3: 9, 4: 16}


def test_resuming_fits_only_what_is_missing_changed_or_damaged(estimates, tmp_path):
    def interrupted(y):
        if len(y) == 45:
            raise KeyboardInterrupt
        return models.local_level(y)

    def written():
        return {path.name[0]: path.stat().st_mtime_ns for path in tmp_path.glob("*.nc")}

    first = bs.fit_many(interrupted, DATA, "map", random_seed=1, cores=1, folder=tmp_path)
    assert (list(first), list(first.errors)) == (["a", "b/é"], ["c"])
    before = written()
    assert_same(fit(cores=1, folder=tmp_path), estimates)
    assert written().items() > before.items()

    before = written()
    next(tmp_path.glob("c*.nc")).write_bytes(b"cut short")
    fits = fit(data=DATA | {"a": 2 * DATA["a"]}, cores=1, folder=tmp_path)
    assert [name for name in "abc" if written()[name] == before[name]] == ["b"]
    doubled = 2 * estimates["a"]["posterior"]["sigma_obs"]
    assert_allclose(fits["a"]["posterior"]["sigma_obs"], doubled, rtol=1e-4)


def test_resuming_after_the_process_is_killed(estimates, tmp_path):
    script = f"""
import os, pickle, signal, sys
import bayes_ssm as bs
from bayes_ssm import models

def build(y):
    if len(y) == 45:
        os.kill(os.getpid(), signal.SIGKILL)
    return models.local_level(y)

data = pickle.load(sys.stdin.buffer)
bs.fit_many(build, data, "map", random_seed=1, cores=1, folder={str(tmp_path)!r})
"""
    ended = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(DATA), check=False)
    assert ended.returncode == -signal.SIGKILL
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.nc")}
    assert len(before) == 2
    assert_same(fit(cores=1, folder=tmp_path), estimates)
    assert {path: path.stat().st_mtime_ns for path in before} == before


def test_a_table_and_a_model_of_two_arguments():
    table = pd.DataFrame({"north": DATA["a"], "south": np.r_[[np.nan] * 15, DATA["c"]]})
    fits = fit(data=table.assign(text="n/a?"), cores=1)
    assert (list(fits), list(fits.errors)) == (["north", "south"], ["text"])
    assert fits["south"]["observed_data"].sizes["time"] == 45
    u = RNG.normal(size=60)
    fits = bs.fit_many(
        lambda y, u: models.linear_system(y, u, order=1),
        [(gain * u + 0.1 * RNG.normal(size=60), u) for gain in (2, -3)],
        draws=20, tune=5, chains=1, cores=1, random_seed=0,
    )  # fmt: skip
    assert_allclose([x["posterior"]["D"].mean() for x in fits.values()], [2, -3], atol=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mle"}, "method must be"),
        ({"draws": 5}, "takes the options"),
        ({"client": 1}, "client"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)


def test_a_folder_is_not_resumed_for_another_prior_mean(tmp_path):
    rng = np.random.default_rng(0)
    u = rng.normal(size=40)
    y = np.convolve(u, [0, 1, 0.5])[:40] + 0.5 * rng.normal(size=40)

    def run(folder, mean):
        build = lambda y, u: models.arx(y, u, 1, 2, prior_cov=0.01, prior_mean=mean)  # noqa: E731
        fits = bs.fit_many(build, {"a": (y, u)}, "map", cores=1, folder=folder, random_seed=1)
        return fits["a"].posterior["b"].values[0, 0, 0]

    assert run(tmp_path, 0) == pytest.approx(0.22, abs=0.01)
    assert run(tmp_path, 1) == run(None, 1) == pytest.approx(1.0, abs=0.01)


def test_a_resumed_fit_keeps_its_zone_and_its_constant_data(tmp_path):
    times = pd.date_range("2021-03-27", periods=30, freq="h", tz="Europe/Paris")
    y, X = (pd.Series(x, times) for x in np.random.default_rng(0).normal(size=(2, 30)))
    options = {"cores": 1, "folder": tmp_path, "starts": 1}
    first, again = (
        bs.fit_many(models.linear_regression, {"a": (y, X)}, "map", **options)["a"] for _ in "12"
    )
    for fit in (first, again):
        assert fit.observed_data.indexes["time"].equals(times)
        assert str(fit.observed_data.indexes["time"].tz) == "Europe/Paris"
        assert (fit.constant_data["X"].values[:, 0] == X).all()
