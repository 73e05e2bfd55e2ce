import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import bayes_ssm as bs
from bayes_ssm import models

Y = 5 + np.random.default_rng(0).normal(size=12)
SCALES = {"sigma_state": 0.7, "sigma_obs": 0.4}


def log_likelihood(**priors):
    model = models.noisy_ar1(Y, priors=SCALES | priors)
    return model.observedlogp.eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("level", [{"mu": 5}, {"intercept": 1}])
def test_the_likelihood_is_that_of_the_dense_gaussian(level):
    cov = linalg.toeplitz(0.49 / 0.36 * 0.8 ** np.arange(12)) + 0.16 * np.eye(12)
    expected = stats.multivariate_normal(np.full(12, 5), cov).logpdf(Y)
    assert_allclose(log_likelihood(ar=0.8, **level), expected)


def test_a_fixed_unit_root_is_a_local_level_with_drift():
    level = bs.StateSpace(A=1, C=1, Q=0.49, R=0.16)
    assert_allclose(log_likelihood(ar=1, intercept=2), level.log_likelihood(Y - 2 * np.arange(12)))


def test_mu_and_intercept_exclude_each_other():
    with pytest.raises(ValueError, match="mu only without intercept"):
        models.noisy_ar1(Y, priors={"mu": 0, "intercept": 0})


@pytest.mark.slow
def test_sampling_recovers_the_parameters():
    system = bs.StateSpace(A=0.9, C=1, Q=0.5, R=1, state_offset=100)
    model = models.noisy_ar1(system.simulate(400, random_seed=0).y)
    idata = bs.sample(model, random_seed=0, progressbar=False)
    assert idata.attrs["status"] == "converged"
    for name, truth in dict(ar=0.9, intercept=100, sigma_state=0.5**0.5, sigma_obs=1).items():
        assert abs(idata.posterior[name].mean() - truth) < 4 * idata.posterior[name].std()
