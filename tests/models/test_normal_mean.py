import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import models

Y = np.array([3.1, 2.2, np.nan, 4.0, 2.9, 3.6])


@pytest.mark.parametrize("y", [Y, Y[:1]])
def test_the_filter_is_the_conjugate_update(y):
    model = models.normal_mean(y, initial_mean=1, initial_cov=4, priors={"sigma": 0.5})
    states = bs.filter_states(model, bs.empirical_bayes(model, progressbar=False))
    precision = 1 / 4 + np.cumsum(~np.isnan(y)) / 0.25
    assert_allclose(states.state_mean.values.ravel(), (1 / 4 + np.nancumsum(y) / 0.25) / precision)
    assert_allclose(states.state_sd.values.ravel(), precision**-0.5)


def test_a_flat_prior_gives_the_unbiased_variance():
    fit = bs.empirical_bayes(models.normal_mean(Y), "likelihood", progressbar=False)
    assert_allclose(fit.posterior["sigma"].item(), np.nanstd(Y, ddof=1), rtol=1e-5)


def test_a_prior_mean_needs_its_variance():
    with pytest.raises(ValueError, match="initial_mean needs initial_cov"):
        models.normal_mean(Y, initial_mean=1)
