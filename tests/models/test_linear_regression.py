import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import models

X = bs.datasets.longley()
Y = X.pop("TOTEMP")


def test_maximum_likelihood_is_least_squares_on_longley():
    fit = bs.empirical_bayes(models.linear_regression(Y, X), "likelihood", progressbar=False)
    exact, found = bs.regression.least_squares(Y, X), fit.posterior.isel(chain=0, draw=0)
    assert fit.attrs["status"] == "converged"
    assert list(found["regressor"].values) == list(X)
    assert_allclose(np.r_[found["intercept"], found["beta"]], exact.estimate, rtol=1e-5)
    assert_allclose(found["sigma"] ** 2, exact.noise_variance_ml, rtol=1e-5)


@pytest.mark.parametrize("rows", [16, 4])
def test_the_default_prior_is_independent_and_scaled(rows):
    model = models.linear_regression(Y[:rows], X[:rows])
    beta, rotated = model["beta"], model["beta_rotated"]
    root = np.array([beta.eval({rotated: z}, mode="FAST_COMPILE") for z in np.eye(6)])
    standard = root * X[:rows].std().to_numpy() / Y[:rows].std()
    assert_allclose(standard.T @ standard, np.eye(6), atol=1e-12)


def test_the_users_priors_are_on_the_coefficients_themselves():
    priors = {"intercept": 2, "beta": pm.Normal.dist(0, 1), "sigma": 3}
    model = models.linear_regression([1, np.nan, 8], [1, 2, 3], priors=priors)
    value = model.observedlogp.eval({model.value_vars[0]: [1.5]}, mode="FAST_COMPILE")
    assert_allclose(value, -np.log(2 * np.pi * 9) - (2.5**2 + 1.5**2) / 18)


def test_a_constant_column_is_refused_beside_the_intercept():
    with pytest.raises(ValueError, match="'one' is constant"):
        models.linear_regression(Y, X.assign(one=0.1))


@pytest.mark.slow
@pytest.mark.parametrize("columns", [X, X.assign(twice=2 * X["GNP"])])
def test_collinear_columns_sample_well(columns):
    idata = bs.sample(models.linear_regression(Y, columns), random_seed=0, progressbar=False)
    assert idata.attrs["status"] == "converged"
    year = idata.posterior["beta"].sel(regressor="YEAR")
    assert abs(year.mean() - 1829.15) < 0.3 * year.std()  # the prior shrinks it a little
