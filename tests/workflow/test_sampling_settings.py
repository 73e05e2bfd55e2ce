"""What `bs.sample` sets up around PyMC, and the notice of compiling."""

import os
import subprocess
import sys

import arviz as az
import numba
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pytensor.compile.mode import get_mode
from threadpoolctl import ThreadpoolController, threadpool_limits

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.runtime import parallel, templates
from bayes_ssm.runtime.progress import compile_notice
from bayes_ssm.workflow import sampling

Y = np.random.default_rng(0).normal(size=30)


def blas_threads():
    return {x["num_threads"] for x in ThreadpoolController().select(internal_api="openblas").info()}


@pytest.fixture
def seen(monkeypatch):
    """Make `bs.sample` return what PyMC would find."""

    def spy(**options):
        found = {"linker": type(get_mode(None).linker), "blas": blas_threads()}
        return options | found | {"fastmath": pytensor.config.numba__fastmath}

    monkeypatch.setattr(pm, "sample", spy)
    monkeypatch.setattr(sampling, "_prepared", lambda model, options: None)
    return bs.sample


def test_only_a_particle_model_gets_more_draws(seen):
    model = models.nonlinear_benchmark(Y)
    assert seen(model)["draws"] == 4000
    assert seen(model, draws=7)["draws"] == 7
    assert "draws" not in seen(models.local_level(Y))


def test_storing_gibbs_draws_is_not_compiled_but_the_steps_are(seen):
    usual, given = type(get_mode(None).linker), {}
    found = seen(models.linear_system(Y, order=1), compile_kwargs=given)
    assert found["linker"] is pytensor.link.basic.PerformLinker
    assert type(found["compile_kwargs"]["mode"].linker) is usual
    assert given == {}
    assert seen(models.local_level(Y))["linker"] is usual


def test_chains_share_the_blas_threads(seen, monkeypatch):
    monkeypatch.setattr(parallel, "usable_cores", lambda: 2)
    model = models.local_level(Y)
    with threadpool_limits(2):
        assert seen(model, cores=2)["blas"] <= {1}
        assert seen(model, cores=1)["blas"] <= {2}
        assert seen(model, cores=2, blas_cores=None)["blas"] <= {2}
        assert blas_threads() <= {2}


def test_fast_math_is_off_while_sampling_and_no_longer(seen):
    assert not seen(models.local_level(Y))["fastmath"]
    assert pytensor.config.numba__fastmath


def test_nuts_compiles_once_and_gives_what_pymc_does():
    bs.sample(models.local_level(Y), draws=5, tune=5, quiet=True)
    model, compiled = models.local_level(7 * Y[:25].cumsum()), set(templates._compiled)
    ours = bs.sample(model, random_seed=1, quiet=True)
    assert set(templates._compiled) == compiled
    theirs = pm.sample(model=model, random_seed=1, quiet=True, compute_convergence_checks=False)
    assert ours.observed_data.to_dataset().equals(theirs.observed_data.to_dataset())
    for name, draws in theirs.posterior.items():
        error = np.hypot(az.mcse(draws.values), az.mcse(ours.posterior[name].values))
        assert abs(draws.mean() - ours.posterior[name].mean()) < 4 * error


def test_nuts_runs_again_after_a_divergence_and_hides_none(monkeypatch):
    rates, run = [], sampling._run

    def diverging_once(model, in_pymc, options):
        rates.append(options["target_accept"])
        idata = run(model, in_pymc, options)
        idata["sample_stats"]["diverging"].values[:] = False
        idata["sample_stats"]["diverging"].values[0, 0] = True  # a draw that thinning drops
        return idata

    monkeypatch.setattr(sampling, "_run", diverging_once)
    model = models.local_level(Y)
    idata = bs.sample(model, random_seed=1, quiet=True)
    assert rates == pytest.approx([0.9, 0.98])
    assert (idata.attrs["thinned"], idata.posterior.sizes["draw"]) == (2, 1000)
    assert idata.attrs["status"].startswith("1 divergent")
    assert "thinned" not in bs.sample(model, target_accept=0.8, quiet=True).attrs


@pytest.mark.slow
@pytest.mark.parametrize("build", [models.local_level, models.nonlinear_benchmark])
def test_chains_under_spawn_repeat_those_of_one_process(build):
    options = {"draws": 5, "tune": 5, "chains": 2, "random_seed": 1, "quiet": True}
    if build is models.local_level:
        options["nuts_sampler"] = "pymc"
    spawned = bs.sample(build(Y), cores=2, mp_ctx="spawn", **options).posterior.to_dataset()
    alone = bs.sample(build(Y), cores=1, **options).posterior.to_dataset()
    xr.testing.assert_allclose(spawned, alone, rtol=1e-9)  # a new process rounds its own way


SEEDED = """
import numpy as np, bayes_ssm as bs
from bayes_ssm import models
model = models.hmm(np.random.default_rng(0).normal(size=40), 2)
idata = bs.sample(model, draws=5, tune=50, chains=1, random_seed=1, quiet=True)
print(idata.posterior["sigma"].values.tolist())
"""


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_from_new_and_from_cached_code(tmp_path):
    env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    command = [sys.executable, "-c", SEEDED]
    new, cached = (subprocess.check_output(command, env=env, text=True) for _ in range(2))
    assert new.startswith("[[[")
    assert new == cached


def test_compiling_a_kernel_is_announced_once(monkeypatch, caplog):
    def compile_in(module):
        def function():
            return 1

        function.__module__ = module
        numba.njit(function)()
        return caplog.text.count("Compiling")

    monkeypatch.setattr(compile_notice, "_is_due", True)
    assert compile_in(__name__) == 0
    with compile_notice.hidden(True):
        assert compile_in("bayes_ssm.kernels.gaussian.scalar") == 0
    assert compile_in("bayes_ssm.kernels.gaussian.scalar") == 1
    assert compile_in("bayes_ssm.kernels.gaussian.scalar") == 1
