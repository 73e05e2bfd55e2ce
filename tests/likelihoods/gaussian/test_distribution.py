"""LinearGaussian as a PyMC distribution."""

import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from dense import random_case, system_and_dense
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ssm as bs


def local_level(y, **options):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 2, shape=2)
        system = bs.StateSpace(A=1, C=1, Q=sigma[0] ** 2, R=sigma[1] ** 2)
        bs.LinearGaussian("y", system, observed=y, **options)
    return model


def test_gaps_are_integrated_out():
    y = np.array([1, 2, np.nan, np.nan, 5])
    model = local_level(y)
    assert [rv.name for rv in model.free_RVs] == ["sigma"]
    logp = model.observedlogp.eval({model.value_vars[0]: np.zeros(2)}, mode="FAST_COMPILE")
    assert logp == pytest.approx(stats.multivariate_normal(cov=[[3, -1], [-1, 5]]).logpdf([1, 3]))


def test_draws_and_density_of_the_free_standing_distribution():
    system, u, y, joint = system_and_dense(0, steps=4)
    variable = bs.LinearGaussian.dist(system, u)
    assert pm.logp(variable, y).eval(mode="FAST_COMPILE") == pytest.approx(joint.condition(y)[0])
    draws = pm.draw(variable, 3000, random_seed=0).reshape(3000, -1)
    white = np.linalg.solve(np.linalg.cholesky(joint.cov[-8:, -8:]), (draws - joint.mean[-8:]).T)
    assert abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(3000)
    assert abs(np.cov(white) - np.eye(8)).max() < 4.5 * np.sqrt(2 / 3000)


def test_predictive_draws_start_from_the_first_observation_and_keep_the_labels():
    y = pd.Series([np.nan, 100, 103, 90, 95.0], pd.date_range("2020", periods=5, freq="MS"))
    model = local_level(y)
    posterior = xr.Dataset({"sigma": (("chain", "draw", "sigma_dim_0"), np.ones((1, 2000, 2)))})
    posterior = posterior.assign_coords(chain=[0], draw=range(2000))
    options = {"model": model, "random_seed": 0}
    draws = pm.sample_posterior_predictive(posterior, progressbar=False, **options)
    draws = draws.posterior_predictive.y
    assert draws.indexes["time"].equals(y.index)
    variance = 1.0 + np.arange(5)
    assert (abs(draws.mean("draw") - 100) < 4 * np.sqrt(variance / 2000)).all()
    assert_allclose(draws.var("draw")[0], variance, rtol=4 * np.sqrt(2 / 2000))
    assert np.isfinite(pm.sample_prior_predictive(20, **options).prior_predictive.y).all()


def test_a_diffuse_state_cannot_be_drawn_without_data():
    with pytest.raises(ValueError, match="give initial_cov"):
        pm.draw(local_level(None, steps=5)["y"], mode="FAST_COMPILE")


def test_observations_and_inputs_can_be_swapped():
    arguments, u, y = random_case(0, gaps=0)
    with pm.Model() as model:
        bs.LinearGaussian(
            "y", bs.StateSpace(**arguments), pm.Data("u", u), observed=pm.Data("data", y)
        )
        pm.set_data({"u": u[:7], "data": y[:7]})
    expected = bs.StateSpace(**arguments).log_likelihood(y[:7], u[:7])
    assert model.logp().eval(mode="FAST_COMPILE") == pytest.approx(expected)


def test_two_records_share_a_model_and_survive_pickling():
    system = bs.StateSpace(A=0.5, C=1, Q=1, R=1)
    with pm.Model() as model:
        bs.LinearGaussian("short", system, observed=[1, 2])
        bs.LinearGaussian("long", system, observed=[1, 2, 3])
    model = pickle.loads(cloudpickle.dumps(model))
    assert model.named_vars_to_dims == {"short": ("time",), "long": ("long_time",)}
    expected = system.log_likelihood([1, 2]) + system.log_likelihood([1, 2, 3])
    assert model.logp().eval(mode="FAST_COMPILE") == pytest.approx(expected)


BASE = {"A": np.eye(2) / 2, "C": [1, 0], "Q": 1, "R": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must have the shape"),
        ({"C": [1, 0, 0]}, "C must have the shape"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is a covariance, but is not positive semidefinite"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q is a covariance and must be symmetric"),
        ({"R": [1, 1, -1]}, "R is .* at step 2"),
        ({"S": [2, 0]}, r"\[\[Q, S\]"),
        ({"R": np.nan}, "R must be finite"),
        ({"R": "loud"}, "R must be an array of real numbers"),
        ({"diffuse": [0, 1, 1]}, "diffuse must be"),
        ({"R": [1, 1, 1], "output_offset": [0, 0]}, "differ in length"),
        ({"A": pm.Normal.dist(shape=(2, 2))}, "A is symbolic"),
    ],
)
def test_bad_systems(change, message):
    with pytest.raises(ValueError, match=message):
        bs.StateSpace(**BASE | change)


@pytest.mark.parametrize(
    ("change", "y", "u", "message"),
    [
        ({}, np.ones((3, 2)), None, "2 column"),
        ({}, [1, np.inf], None, "infinite value at time 1"),
        ({}, [], None, "y is empty"),
        ({}, [1, 2], [1, 2], "B and D take 0"),
        ({"B": [1, 0]}, [1, 2], None, "u is needed"),
        ({"B": [1, 0]}, [1, 2], [1, np.nan], "u has a gap"),
        ({"B": [1, 0]}, [1, 2], [1, 2, 3], "u has 3 rows"),
        ({"R": [1, 1, 1]}, [1, 2], None, "R varies over 3"),
        ({"A": np.eye(2), "diffuse": False}, [1, 2], None, "not stable"),
    ],
)
def test_bad_records(change, y, u, message):
    with pytest.raises(ValueError, match=message):
        bs.StateSpace(**BASE | change).smooth(y, u)


def test_the_default_mask_follows_the_unit_roots():
    A = [[1, 0.5, 0], [0, 0.5, 0], [0.2, 0, 0.3]]
    system = bs.StateSpace(A=A, C=[1, 1, 1], Q=1, R=1)
    assert np.isinf(system.filter([np.nan]).state_sd[0]).values.tolist() == [True, False, True]


def test_a_system_keeps_its_own_copy():
    A = np.array([[0.5]])
    system = bs.StateSpace(A=A, C=1, Q=1, R=1)
    before = system.log_likelihood([1, 2])
    A[:] = 0.9
    assert system.log_likelihood([1, 2]) == before
    with pytest.raises(ValueError, match="read-only"):
        system.A[:] = 0.9
