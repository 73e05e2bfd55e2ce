"""Under JAX the Ops give what the default backend does.

JAX starts threads, after which the other tests could not fork. So each check has a process.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    "check",
    [
        "gradients local_level arx dynamic_glm pooled_structural sir hmm process",
        pytest.param("gradients", marks=pytest.mark.slow),
        "sampler numpyro",
        pytest.param("sampler blackjax", marks=pytest.mark.slow),
        pytest.param("pathfinder", marks=pytest.mark.slow),
    ],
)
def test_under_jax(check):
    folders = os.pathsep.join(map(str, Path(__file__).parents[1:3]))
    command, env = [sys.executable, __file__, *check.split()], os.environ | {"PYTHONPATH": folders}
    run = subprocess.run(command, capture_output=True, text=True, check=False, env=env)
    assert run.returncode == 0, run.stderr


def gradients(*names):
    import jax
    from pymc.sampling.jax import get_jaxified_graph, get_jaxified_logp
    from zoo_table import ZOO

    from bayes_ssm.core.graph import NUMPY
    from bayes_ssm.workflow.sampling import is_all_nuts

    for model in filter(is_all_nuts, (ZOO[name].build() for name in names or ZOO)):
        point = model.initial_point()
        values = [point[x.name] for x in model.value_vars]
        logp, slopes = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(values)
        assert_allclose(logp, model.compile_logp(mode=NUMPY)(point))
        expected = model.compile_dlogp(mode=NUMPY)(point)
        assert_allclose(np.concatenate([np.ravel(x) for x in slopes]), expected, atol=1e-8)
        stored = get_jaxified_graph(model.value_vars, model.unobserved_value_vars)(*values)
        assert all(np.isfinite(x).all() for x in stored)


def noisy_level():
    """A model, and the posterior mean and sd of the log of its one parameter, from a grid."""
    import bayes_ssm as bs

    rng = np.random.default_rng(0)
    y = rng.normal(size=60).cumsum() + rng.normal(size=60)
    model = bs.models.local_level(y, priors={"sigma_obs": 1})
    grid, logp = np.linspace(-3, 2, 200), model.compile_logp(mode="FAST_COMPILE")
    weights = np.exp([logp({"sigma_level_log__": x}) for x in grid])
    mean = np.average(grid, weights=weights)
    return model, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


def sampler(name):
    import arviz as az

    import bayes_ssm as bs

    model, mean, _ = noisy_level()
    options = {"chains": 2, "tune": 300, "random_seed": 1, "progressbar": False}
    idata = bs.sample(model, nuts_sampler=name, **options)
    draws = np.log(idata.posterior["sigma_level"].values)
    assert abs(draws.mean() - mean) < 4 * az.mcse(draws)
    assert np.isfinite(bs.forecast(model, idata, 2).y).all()


def pathfinder():
    import blackjax
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    model, mean, sd = noisy_level()
    logp, key = get_jaxified_logp(model), jax.random.key(1)
    state, _ = blackjax.vi.pathfinder.approximate(key, lambda x: logp(list(x)), jax.numpy.ones(1))
    draws, _ = blackjax.vi.pathfinder.sample(key, state, 1000)
    assert abs(draws.mean() - mean) < sd / 2  # it is an approximation


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
