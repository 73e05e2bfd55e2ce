import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayes_ssm as bs
from bayes_ssm.core.graph import NUMPY
from bayes_ssm.models import arima, ets

Y = np.random.default_rng(1).normal(0.3, 1, 40).cumsum()


def log_likelihood(model):
    return float(model.observedlogp.eval(mode=NUMPY))


@pytest.mark.parametrize("trend", ["level", "linear"])
def test_a_known_start_gives_the_textbook_recursion(trend):
    level, slope, beta = (1.0, 0.2, 0.1) if trend == "linear" else (1.0, 0.0, 0.0)
    fixed = {"alpha": 0.6, "sigma": 1.5} | ({"beta": beta} if trend == "linear" else {})
    model = ets(Y, trend, initial_mean=[level, slope] if trend == "linear" else level, priors=fixed)
    errors = []
    for value in Y:
        errors.append(value - level - slope)
        level, slope = level + slope + 0.6 * errors[-1], slope + beta * errors[-1]
    assert log_likelihood(model) == pytest.approx(stats.norm(0, 1.5).logpdf(errors).sum())


@pytest.mark.parametrize(("alpha", "beta"), [(0.3, None), (1.4, None), (0.6, 0.1), (0.5, 0.0)])
def test_equals_its_arima_form_with_gaps(alpha, beta):
    y = np.where(np.isin(np.arange(40), [1, 9, 10, 30]), np.nan, Y)
    if beta is None:
        model, ma = ets(y, priors={"alpha": alpha, "sigma": 2}), [alpha - 1]
    else:
        model = ets(y, "linear", priors={"alpha": alpha, "beta": beta, "sigma": 2})
        ma = [alpha + beta - 2, 1 - alpha]
    twin = arima(y, (0, len(ma), len(ma)), priors={"ma": ma, "sigma": 2})
    assert log_likelihood(model) == pytest.approx(log_likelihood(twin))


def test_nile_has_the_likelihood_of_the_local_level():
    fit = bs.empirical_bayes(ets(bs.datasets.nile()), "likelihood", progressbar=False)
    ratio = 1469.1 / 15099
    gain = (np.sqrt(ratio**2 + 4 * ratio) - ratio) / 2
    assert fit.attrs["log_likelihood"] == pytest.approx(-632.5456, abs=1e-4)
    assert fit["posterior"]["alpha"].item() == pytest.approx(gain, abs=1e-4)


def test_default_weights_are_uniform_on_the_triangle():
    model = ets(Y, "linear")
    alpha, beta = pm.draw([model["alpha"], model["beta"]], 1000, random_seed=1, mode=NUMPY)
    assert ((beta > 0) & (beta < alpha) & (alpha < 1)).all()
    error = np.sqrt(1 / 18 / 1000)
    np.testing.assert_allclose([alpha.mean(), beta.mean()], [2 / 3, 1 / 3], atol=4 * error)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trend": "quadratic"}, "trend must be"),
        ({"seasonal": 1}, "seasonal must be"),
        ({"seasonal": 40}, "at least 41"),
        ({"trend": "damped", "priors": {"damping": 1}}, "use trend='linear'"),
        ({"seasonal": 4, "priors": {"alpha": 1.2}}, "give it a prior"),
        ({"seasonal": 4, "priors": {"gamma": -0.1}}, "admissible"),
        ({"priors": {"alpha": 2.5}}, "admissible"),
        ({"trend": "linear", "priors": {"alpha": 1.5, "beta": 1.2}}, "admissible"),
        ({"priors": {"beta": 0.1}}, "the parameters are"),
        ({"y": [1, 2], "trend": "linear"}, "at least 3"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        ets(**{"y": Y} | arguments)
