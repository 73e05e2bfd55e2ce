"""The inverse Wishart distribution and the MNIW prior, against SciPy."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_ssm.identification.inverse_wishart import InverseWishart
from bayes_ssm.identification.mniw import MNIW

SCALE = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 0.7]])
VALUES = stats.invwishart(6, SCALE).rvs(4, random_state=0)


def density(nu, value, scale=SCALE):
    return pm.logp(InverseWishart.dist(nu, scale), value).eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("nu", [2.5, 9])
def test_density(nu):
    assert_allclose(density(nu, VALUES), stats.invwishart(nu, SCALE).logpdf(VALUES.T))
    assert density(nu, np.diag([1.0, -1.0, 1.0])) == -np.inf


def test_batched_draws_have_the_right_laws():
    nu = np.array([3.5, 10.0])
    draws = pm.draw(InverseWishart.dist(nu, SCALE, size=(4000, 2)), random_seed=1)
    # Every quadratic form is inverse gamma.
    for direction in (np.array([1.0, 0, 0]), np.array([0, 0, 1.0]), np.array([1.0, -2, 1])):
        for i in range(2):
            law = stats.invgamma((nu[i] - 2) / 2, scale=direction @ SCALE @ direction / 2)
            assert stats.kstest(draws[:, i] @ direction @ direction, law.cdf).pvalue > 1e-4


def test_an_improper_prior_has_a_density_and_a_start_but_no_draws():
    kernel = [
        -(1 + 3 + 1) / 2 * np.linalg.slogdet(X)[1] - np.trace(np.linalg.solve(X, SCALE)) / 2
        for X in VALUES
    ]
    assert_allclose(np.diff(density(1, VALUES)), np.diff(kernel))
    with pm.Model() as model:
        noise_cov = InverseWishart("noise_cov", nu=1, scale=SCALE)
    assert np.isfinite(model.compile_dlogp(mode="FAST_COMPILE")(model.initial_point())).all()
    with pytest.raises(ValueError, match="improper"):
        pm.draw(noise_cov, mode="FAST_COMPILE")


def test_the_declared_pair_has_the_mniw_density():
    rng = np.random.default_rng(2)
    M, value, V = rng.normal(size=(3, 2)), rng.normal(size=(3, 2)), np.array([[2.0, 1], [1, 3]])
    with pm.Model() as model:
        _, noise_cov = MNIW(M, V, SCALE, 6).declare()
    packed = model.rvs_to_transforms[noise_cov].forward(VALUES[0]).eval(mode="FAST_COMPILE")
    point = {"coefficients": value, model.rvs_to_values[noise_cov].name: packed}
    expected = stats.invwishart(6, SCALE).logpdf(VALUES[0])
    expected += stats.matrix_normal(M, VALUES[0], np.linalg.inv(V)).logpdf(value)
    assert_allclose(model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point), expected)


def test_the_declared_pair_has_mniw_draws():
    M, V = np.arange(6.0).reshape(3, 2), np.array([[2.0, 1], [1, 3]])
    with pm.Model():
        coefficients, _ = MNIW(M, V, SCALE, 12).declare()
    errors = (pm.draw(coefficients, 10_000, random_seed=3) - M).reshape(-1, 6)
    products = errors[:, :, None] * errors[:, None]
    expected = np.kron(SCALE / (12 - 3 - 1), np.linalg.inv(V))
    assert (abs(products.mean(0) - expected) < 4.5 * products.std(0) / 100).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 0, 1, 5), "V must be finite and positive definite"),
        ((0, 1, [[1, 2], [2, 1]], 5), "Lambda must be positive definite"),
        ((0, [[1, 0.5], [0, 1]], 1, 5), "V must be symmetric"),
        ((np.nan, 1, 1, 5), "M must be finite"),
        (([1, 2], 1, 1, 5), "M must be a number or a matrix"),
        ((0, 1, 1, -1), "ell must be one number"),
    ],
)
def test_a_bad_prior_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        MNIW(*arguments)
