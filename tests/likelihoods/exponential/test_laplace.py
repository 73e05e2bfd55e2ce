"""The mode, the approximate likelihood and its gradient."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from dense_counts import FAMILIES, count_case, dense_laplace, derivatives
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ssm as bs
from bayes_ssm.kernels.exponential.laplace import laplace_log_density
from bayes_ssm.kernels.exponential.mode import FOUND, posterior_mode
from bayes_ssm.likelihoods.exponential.families.compiled import address
from bayes_ssm.likelihoods.exponential.working_model import SignalSystem


def arrays(system, y, u=None, **family):
    """The kernels' arguments for this record."""
    with pm.Model():
        variable = bs.ExponentialFamily("y", system, inputs=u, observed=y, **family)
    op = variable.owner.op
    values = pytensor.function([], op.unpack(variable.owner.inputs).flat(), mode="FAST_COMPILE")()
    y = np.array(y, float).reshape(len(y), -1)
    values = [np.array(value, order="C") for value in SignalSystem.of(values).arguments(y)]
    return [*values, address(op.family)]


def log_likelihood(system, y, **family):
    return laplace_log_density(*arrays(system, y, **family), 0)[0][0]


@pytest.mark.parametrize("name", FAMILIES)
def test_mode_and_likelihood_equal_dense_algebra(name):
    arguments, u, y = count_case(name, steps=8, start="mixed", p=2 if name == "multinomial" else 1)
    inputs = arrays(bs.StateSpace(**arguments), y, u, **FAMILIES[name][0])
    expected = dense_laplace(name, arguments, u, y)
    signal, _, _, (status, _) = posterior_mode(*inputs)
    assert status == FOUND
    assert_allclose(signal, expected.signal, atol=1e-7)
    assert laplace_log_density(*inputs, 0)[0][0] == pytest.approx(expected.log_likelihood, abs=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    "case",
    [{"start": "known"}, {"start": "mixed", "varying": True}, {"n": 1, "p": 1, "start": "diffuse"}],
)
def test_gradient(name, case):
    arguments, u, y = count_case(name, **case)
    inputs = arrays(bs.StateSpace(**arguments), y, u, **FAMILIES[name][0])
    _, *gradient = laplace_log_density(*inputs, 2**13 - 1)
    rng = np.random.default_rng(0)
    for i in [0, 1, 2, 3, 4, 7, 8, 9, 10, 11, 12]:
        direction = rng.normal(size=inputs[i].shape)

        def value(step, i=i, direction=direction):
            moved = [*inputs[:i], inputs[i] + step[0] * direction, *inputs[i + 1 :]]
            return laplace_log_density(*moved, 0)[0][0]

        slope = derivatives(value, np.zeros(1), 1e-4)[0][0]
        assert (gradient[i] * direction).sum() == pytest.approx(slope, rel=1e-6, abs=1e-6), i


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_the_gaussian_family_is_the_kalman_likelihood(unit):
    y = np.random.default_rng(0).normal(size=30).cumsum() * unit
    trend = {"A": [[1, 1], [0, 1]], "C": [1, 0], "Q": [0.1 * unit**2, 0.01 * unit**2]}
    found = log_likelihood(bs.StateSpace(**trend, R=0), y, family="gaussian", sigma=unit)
    assert found == pytest.approx(bs.StateSpace(**trend, R=unit**2).log_likelihood(y), abs=1e-9)


WALK = {"A": 1, "C": 1, "Q": 0.1, "R": 0}


def test_twenty_zeros():
    known = bs.StateSpace(**WALK, initial_cov=10)
    assert log_likelihood(known, np.zeros(20), family="poisson") == pytest.approx(
        -1.983801, abs=1e-6
    )
    assert log_likelihood(bs.StateSpace(**WALK), np.zeros(20), family="poisson") == -np.inf


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_all_successes_have_no_mode_from_a_diffuse_start(link):
    assert (
        log_likelihood(bs.StateSpace(**WALK), np.ones(20), family="bernoulli", link=link) == -np.inf
    )


def test_a_reference_category_that_never_occurs_has_no_mode():
    system, y = bs.StateSpace(np.eye(2), np.eye(2), 0.1, 0), np.eye(3)[np.arange(20) % 2]
    assert log_likelihood(system, y, family="multinomial") == -np.inf


@pytest.mark.parametrize("gap", 10.0 ** np.array([1, 2, 3, 5, 8, 20, 126]))
def test_cutpoints_far_apart_give_no_spurious_density(gap):
    y = np.random.default_rng(0).integers(4, size=60)
    family = {"family": "ordinal", "cutpoints": [0, gap, 2 * gap]}
    assert log_likelihood(bs.StateSpace(**WALK), y, **family) < -gap


@settings(max_examples=150)
@given(
    st.sampled_from(["poisson", "negative binomial", "logit", "probit", "cloglog", "ordinal"]),
    st.lists(st.sampled_from([0, 0, 0, 1, 100_000]), min_size=1, max_size=60),
    st.sampled_from([0, 1e-8, 0.1, 100]),
    st.sampled_from([1e-6, 1, 1e4]),
    st.sampled_from([-30, 0, 5]),
)
def test_extreme_records_have_a_negative_log_likelihood(name, y, Q, cov, mean):
    y = np.minimum(y, {"poisson": 1e5, "negative binomial": 1e5, "ordinal": 3}.get(name, 5))
    system = bs.StateSpace(**WALK | {"Q": Q}, initial_mean=mean, initial_cov=cov)
    value, *gradient = laplace_log_density(*arrays(system, y, **FAMILIES[name][0]), 2**13 - 1)
    assert -np.inf < value[0] < 1e-9
    assert all(np.isfinite(derivative).all() for derivative in gradient)


def test_the_op_under_numba():
    y, (Q, alpha) = [1, 4, np.nan, 0, 7], pt.dscalars(2)
    system = bs.StateSpace(**WALK | {"Q": Q})
    logp = pm.logp(bs.ExponentialFamily.dist(system, "negative_binomial", alpha=alpha, steps=5), y)
    function = pytensor.function([Q, alpha], [logp, *pytensor.grad(logp, [Q, alpha])], mode="NUMBA")
    value, *gradient = function(0.1, 2.0)
    family = {"family": "negative_binomial", "alpha": 2.0}
    assert value == pytest.approx(log_likelihood(bs.StateSpace(**WALK), y, **family), abs=1e-12)
    slopes = derivatives(lambda x: function(*x)[0], np.array([0.1, 2.0]))[0]
    assert_allclose(gradient, slopes, rtol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_follow_the_family(name):
    family, law = FAMILIES[name]
    eta, options = ([0.4, -0.3], {"trials": 9}) if name == "multinomial" else ([0.4], {})
    system = bs.StateSpace(0, np.zeros((len(eta), 1)), 1, 0, output_offset=eta)
    variable = bs.ExponentialFamily.dist(system, steps=4000, **family | options)
    draws = pm.draw(variable, random_seed=0, mode="NUMBA" if name == "poisson" else "FAST_COMPILE")
    law = law(np.array(eta))
    variance = np.diag(law.cov()) if name == "multinomial" else law.var()
    assert (abs(draws.mean(axis=0) - law.mean()) < 4 * np.sqrt(variance / 4000)).all()
    squares = (draws - law.mean()) ** 2
    assert (abs(squares.mean(axis=0) - variance) < 4 * stats.sem(squares)).all()
    parts = variable.owner.op.unpack(variable.owner.inputs)
    known, parameters = (x.eval(mode="FAST_COMPILE") for x in (parts.known, parts.parameters))
    moments = variable.owner.op.family.moments(np.array([eta]), known, parameters.T)
    assert_allclose(np.ravel(moments), np.append(law.mean(), variance))


def test_a_family_of_ones_own():
    class Exponential(bs.Family):
        name, link = "exponential", "log"

        @staticmethod
        def terms(y, eta, known, parameters):
            ratio = y * np.exp(-eta)
            return -eta - ratio, ratio - 1, ratio, 1.0

        @staticmethod
        def guess(y, known, parameters):
            return np.log(y)

    system, y = bs.StateSpace(**WALK), [0.3, 2.0, 1.1]
    expected = log_likelihood(system, y, family="gamma", alpha=1)
    assert log_likelihood(system, y, family=Exponential()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("y", "family", "message"),
    [
        ([1, -2, 3], {"family": "poisson"}, "negative count at time 1"),
        ([1, 2, 3.5], {"family": "poisson"}, "fractional count at time 2"),
        ([1, 2, 3], {"family": "binomial", "trials": [3, 1, 3]}, "more successes .* time 1"),
        ([1, 2], {"family": "bernoulli"}, "more successes"),
        ([1, 2], {"family": "poisson", "exposure": [1, -1]}, "exposure has a negative"),
        ([1, 2], {"family": "poisson", "trials": 3}, "takes .'exposure'."),
        ([1, 0], {"family": "gamma", "alpha": 1}, "not positive"),
        ([1, 2], {"family": "gamma"}, "needs alpha"),
        ([1, 3], {"family": "ordinal", "cutpoints": [0, 1]}, "category outside"),
        ([1, 2], {"family": "ordinal", "cutpoints": [1, 0]}, "must increase"),
        ([[1, np.nan], [1, 1]], {"family": "multinomial"}, "only some"),
        ([1, 2], {"family": "poison"}, "must be one of"),
        ([1, 2], {"family": "poisson", "link": "logit"}, "link must be"),
    ],
)
def test_bad_data(y, family, message):
    with pytest.raises(ValueError, match=message):
        arrays(bs.StateSpace(**WALK), y, **family)
