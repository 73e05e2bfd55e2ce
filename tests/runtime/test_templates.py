"""One compiled function serves data sets of other scales and lengths."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.runtime import templates


def test_a_reused_objective_has_each_models_own_data_and_priors():
    rng, compiled = np.random.default_rng(0), set()
    for steps, scale in ((30, 1.0), (47, 1e3), (12, 0.1)):
        y = scale * rng.normal(size=steps).cumsum()
        y[3] = np.nan
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            objective = Parameters(models.local_level(y)).objective(with_prior=True)
        compiled.add(id(next(reversed(templates._compiled.values()))))
        sigma, prior = scale * np.array([0.4, 1.3]), np.diff(y[~np.isnan(y)]).std()
        expected = bs.StateSpace(1, 1, sigma[1] ** 2, sigma[0] ** 2).log_likelihood(y)
        expected += (np.log(2 / np.pi) / 2 - np.log(prior) - (sigma / prior) ** 2 / 2).sum()
        assert_allclose(objective(np.log(sigma))[0], expected)
    assert len(compiled) == 1


@pytest.mark.parametrize("power", [1.0, 2.0, 3.3, 4.4])
def test_models_that_differ_in_a_constant_are_not_confused(power):
    with pm.Model() as model:
        shift = pm.Data("shift", power)
        pm.Normal("y", pm.Flat("x") ** power + shift, 1, observed=np.zeros(3))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        _, gradient = Parameters(model).objective(with_prior=False)(np.array([1.5]))
    assert_allclose(gradient, -3 * (1.5**power + power) * power * 1.5 ** (power - 1))
