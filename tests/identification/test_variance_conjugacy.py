"""Which variables of a dynamic linear model the Gibbs step draws, and why it leaves the others."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.identification.conjugacy import NotConjugateError
from bayes_ssm.identification.variances.sampler import VarianceSampler

_rng = np.random.default_rng(0)
Y = _rng.normal(size=30).cumsum() + _rng.normal(size=30)
X = pd.DataFrame(_rng.normal(size=(30, 2)), columns=["a", "b"])
EYE = np.eye(2)


def sampler_of(model, variables=None, **options):
    options = {"sweeps": None, "moves": True} | options
    compiling = {"mode": "FAST_COMPILE"}
    return VarianceSampler(
        model, variables, point=model.initial_point(), compile_kwargs=compiling, **options
    )


def drawn(model):
    return {variable.name for variable in sampler_of(model).variables}


def level(build, y=Y):
    """A local level with known variances, but for the matrices that ``build`` returns."""
    with pm.Model() as model:
        given = {"A": 1, "C": 1, "Q": 1, "R": 1, "diffuse": True} | build()
        bs.LinearGaussian("y", bs.StateSpace(**given), observed=y)
    return model


def sd(**options):
    return pm.HalfNormal("s", 1, **options)


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: models.local_level(Y, priors={"sigma_obs": 0}), {"sigma_level"}),
        (lambda: models.local_level(Y, priors={"sigma_obs": pm.LogNormal.dist()}), {"sigma_level"}),
        (lambda: models.dynamic_regression(Y, X), {"sigma_obs", "sigma_level", "sigma_beta"}),
        (
            lambda: models.structural(
                Y, None, 4, seasonal_form="trigonometric", cycle=(5, 9), ar=2
            ),
            {"sigma_obs", "sigma_seasonal", "sigma_cycle", "sigma_ar"},
        ),
        (lambda: models.varmax(X, (1, 0), X=Y), {"intercept", "beta"}),
    ],
)
def test_what_is_drawn_in_the_zoo(build, expected):
    assert drawn(build()) == expected


def correlated():
    s, rho = sd(), pm.Uniform("rho", -1, 1)  # rho starts at zero
    return {"Q": s**2, "S": rho * s}


def with_a_discrete_variable():
    s = sd(shape=2)
    return {"R": s[pm.Bernoulli("outlier", 0.1, shape=len(Y))] ** 2}


def singular_start():
    s = sd()
    return {"Q": s**2, "initial_mean": s, "initial_cov": 0, "diffuse": False}


def companion():
    """The coefficient moves a state that has no noise."""
    A = pt.stack([[0.5, 0.1], [pm.Normal("s", 0.5, 0.1), 0.0]])
    return {"A": A, "C": [1, 1], "Q": [1, 0], "diffuse": False}


NOT_A_SCALE = "but is not that of a noise"


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: {"Q": pm.HalfCauchy("s", 1) ** 2}, "does not have a half-normal"),
        (lambda: {"Q": pm.Truncated("s", pm.InverseGamma.dist(2, 1), upper=3)}, "does not have a"),
        (lambda: {"Q": sd()}, f"standard deviation, {NOT_A_SCALE}"),
        (lambda: {"Q": pm.InverseGamma("s", 2, 1) ** 2}, f"a variance, {NOT_A_SCALE}"),
        (lambda: {"Q": pm.Gamma("s", 2, 1)}, f"a precision, {NOT_A_SCALE}"),
        (lambda: {"Q": sd() ** 2 + 1e-12}, NOT_A_SCALE),
        (lambda: {"Q": pt.minimum(sd(), 1e4) ** 2}, NOT_A_SCALE),
        (lambda: {"Q": (sd(shape=2) ** 2).sum()}, NOT_A_SCALE),
        (lambda: {"initial_cov": sd() ** 2, "diffuse": False}, NOT_A_SCALE),
        (lambda: {"Q": 1 + sd() ** 2, "S": 0.5}, NOT_A_SCALE),
        (correlated, NOT_A_SCALE),
        (lambda: {"Q": (s := sd()) ** 2, "A": pt.exp(-s)}, "but enters A"),
        (lambda: {"Q": (s := sd()) ** 2, "output_offset": s}, "but enters output_offset"),
        (lambda: {"Q": sd(default_transform=None) ** 2}, "default transform"),
        (
            lambda: {
                "R": sd(shape=2, transform=pm.distributions.transforms.ordered, initval=[1, 2])[0]
            },
            "default transform",
        ),
        (with_a_discrete_variable, "discrete variable"),
        (singular_start, "first state whose covariance is singular"),
        (lambda: {"Q": pt.exp(pm.Normal("s"))}, "a coefficient, but enters Q"),
        (lambda: {"A": pt.tanh(pm.Normal("s"))}, "linearly"),
        (lambda: {"state_offset": abs(pm.Normal("s", 5))}, "linearly"),
        (companion, "no noise of its own"),
        (lambda: {"Q": bs.InverseWishart("s", 3, EYE).sum()}, NOT_A_SCALE),
        (lambda: {"Q": 1 + 0 * pm.LogNormal("t", sd())}, "is not in the system"),
    ],
)
def test_a_model_with_nothing_conjugate_is_refused_with_the_reason(build, reason):
    with pytest.raises(NotConjugateError, match=f"[:;] s [^;]*{reason}"):
        sampler_of(level(build))


def test_a_model_of_another_family_is_refused():
    with pytest.raises(ValueError, match="no observed LinearGaussian"):
        bs.sample(models.hmm(Y, 2), step=bs.GibbsStep())


def test_of_a_product_of_coefficients_one_is_drawn():
    assert drawn(level(lambda: {"state_offset": pm.Normal("a") * pm.Normal("b")})) == {"a"}


def test_only_the_named_variables_move():
    model = models.local_level(Y)
    sampler, start = sampler_of(model, [model["sigma_obs"]]), model.initial_point()
    point, _ = sampler.advance(start, np.random.default_rng(0))
    assert [name for name in start if point[name] != start[name]] == ["sigma_obs_log__"]
    assert start == model.initial_point()


def test_a_named_variable_that_is_not_conjugate_is_refused():
    model = models.structural(Y, ar=1)
    with pytest.raises(NotConjugateError, match="model: ar does not have"):
        sampler_of(model, [model["sigma_obs"], model["ar"]])


def test_a_form_that_another_variable_changes_later_is_an_error():
    model = level(lambda: {"Q": sd() ** 2 + pt.maximum(pm.Laplace("far", 0, 5) - 10, 0)})
    sampler, rng = sampler_of(model), np.random.default_rng(0)
    sampler.advance(model.initial_point(), rng)
    with pytest.raises(NotConjugateError, match="for some values of the other variables only"):
        sampler.advance(model.initial_point() | {"far": np.array(11.0)}, rng)


def chain(sampler, point, tune=0, draws=3):
    sampler.begin(tune)
    rng = np.random.default_rng(0)
    for _ in range(tune + draws):
        point, _ = sampler.advance(point, rng)
    return np.hstack(list(point.values()))


def test_a_copy_and_a_second_chain_repeat_the_first():
    model = models.local_level(Y)
    sampler, start = sampler_of(model), model.initial_point()
    first = chain(sampler, start, tune=50)
    np.testing.assert_array_equal(chain(sampler, start, tune=50), first)
    copy = cloudpickle.loads(cloudpickle.dumps(sampler))
    np.testing.assert_array_equal(chain(copy, start, tune=50), first)


def test_new_data_reach_a_sampler_that_was_made_before():
    def build(y):
        with pm.Model() as model:
            bs.LinearGaussian("y", bs.StateSpace(1, 1, sd() ** 2, 1), observed=pm.Data("data", y))
        return model

    model = build(Y)
    sampler, start = sampler_of(model), model.initial_point()
    pm.set_data({"data": 5 * Y[:20]}, model=model)
    np.testing.assert_array_equal(
        chain(sampler, start), chain(sampler_of(build(5 * Y[:20])), start)
    )


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_chain_follows_a_change_of_units(unit):
    def last_draw(unit):
        model = models.structural(unit * Y, "linear", 4, X, drifting=["a"])
        return chain(sampler_of(model), model.initial_point())

    np.testing.assert_allclose(last_draw(unit) - np.log(unit), last_draw(1.0), atol=1e-5)
