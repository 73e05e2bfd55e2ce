import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bayes_ssm as bs
from bayes_ssm.core.graph import NUMPY
from bayes_ssm.models import arima


def estimate(model):
    fit = bs.empirical_bayes(model, "likelihood", progressbar=False)
    assert fit.attrs["status"] == "converged"
    assert not fit.attrs["at_limit"]
    return fit["posterior"].to_dataset().isel(chain=0, draw=0), fit.attrs["log_likelihood"]


def log_likelihood(model):
    return float(model.observedlogp.eval(mode=NUMPY))


def airline():
    return arima(np.log(bs.datasets.air_passengers()), (0, 1, 1), (0, 1, 1, 12))


def test_airline_matches_stata():
    found, value = estimate(airline())
    np.testing.assert_allclose([*found.ma, *found.seasonal_ma], [-0.4018, -0.5569], atol=1e-4)
    assert float(found.sigma) == pytest.approx(0.036717, abs=1e-6)
    assert value == pytest.approx(244.6965, abs=1e-4)


@pytest.mark.parametrize(
    ("order", "published", "published_value"),
    [
        ((1, 0, 1), [0.4522, 0.1982, 2.4101, 0.1923], -28.76),
        ((3, 0, 0), [0.6448, -0.0634, -0.2198, 2.3931, 0.1787], -27.09),
    ],
)
def test_lh_matches_r(order, published, published_value):
    found, value = estimate(arima(bs.datasets.lh(), order))
    ours = [*found.ar, *found.get("ma", []), found.intercept, found.sigma**2]
    np.testing.assert_allclose(ours, published, atol=1e-4)
    assert value == pytest.approx(published_value, abs=5e-3)


def test_alcoa_matches_tsay(record):
    found, _ = estimate(arima(np.log(record("alcoa_realized_volatility")["rv10"]), (0, 1, 1)))
    assert found.ma.item() == pytest.approx(-0.858, abs=5e-4)
    assert float(found.sigma) == pytest.approx(0.5185, abs=1e-4)


@settings(max_examples=12)
@given(st.tuples(*[st.integers(0, 2)] * 5), st.integers(0, 1), st.integers(2, 4))
def test_likelihood_is_that_of_the_differences(orders, D, s):
    p, d, q, P, Q = orders
    rng = np.random.default_rng([*orders, D, s])
    y, counts = rng.normal(size=30), {"ar": p, "ma": q, "seasonal_ar": P, "seasonal_ma": Q}
    values = {name: rng.uniform(-0.45, 0.45, count) for name, count in counts.items()}
    fixed = {name: value for name, value in values.items() if len(value)} | {"sigma": 1.3}
    model = arima(y, (p, d, q), (P, D, Q, s), priors=fixed | ({} if d + D else {"intercept": 0}))

    def product(name, sign):
        slow = np.kron(np.r_[1, sign * values[f"seasonal_{name}"]], np.eye(s)[0])
        return np.convolve(np.r_[1, sign * values[name]], np.trim_zeros(slow, "b"))

    z = np.diff(y[s:] - y[:-s] if D else y, d)
    cov = linalg.toeplitz(arma_acovf(product("ar", -1), product("ma", 1), len(z), 1.3**2))
    assert log_likelihood(model) == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(z))


def test_gaps_regressors_and_forecasts_match_statsmodels():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(5, 1, (66, 2)), columns=["price", "heat"])
    y = pd.Series(rng.normal(size=60).cumsum())
    y[[2, 17, 18, 40, 59]] = np.nan
    fixed = {"beta": [0.5, -1], "ar": 0.5, "ma": 0.3, "seasonal_ma": -0.6, "sigma": 1.2}
    model = arima(y, (1, 1, 1), (0, 1, 1, 4), X[:60], priors=fixed)
    peer = SARIMAX(y, X[:60], (1, 1, 1), (0, 1, 1, 4), use_exact_diffuse=True)
    peer = peer.smooth([0.5, -1, 0.5, 0.3, -0.6, 1.2**2])
    assert log_likelihood(model) == pytest.approx(peer.llf + 5 * np.log(2 * np.pi) / 2)
    ours = bs.forecast(model, xr.Dataset(coords={"chain": [0], "draw": [0]}), steps=6, X=X[60:])
    expected = peer.get_forecast(6, exog=X[60:])
    np.testing.assert_allclose(ours.y_mean[0, 0], expected.predicted_mean, rtol=1e-7)
    np.testing.assert_allclose(ours.y_sd[0, 0], expected.se_mean, rtol=1e-7)


def test_default_prior_is_stationary_and_invertible():
    model = arima(bs.datasets.lh(), (3, 0, 2), (2, 0, 2, 4))
    signs = {"ar": -1, "ma": 1, "seasonal_ar": -1, "seasonal_ma": 1}
    draws = pm.draw([model[name] for name in signs], 100, random_seed=1, mode=NUMPY)
    for sign, rows in zip(signs.values(), draws, strict=True):
        assert max(abs(np.roots(np.r_[1, sign * row])).max() for row in rows) < 1


def regression_data():
    rng = np.random.default_rng(2)
    year = np.arange(1950.0, 2030)
    X = pd.DataFrame({"year": year, "people": 1e6 + 1e3 * (year + rng.normal(0, 3, 80))})
    noise = np.convolve(rng.normal(size=81), [1, 0.5], "valid")
    return 0.1 * X.year + 1e-4 * X.people + noise, X


def test_units_and_origins_do_not_change_the_posterior():
    y, X = regression_data()
    models = arima(y, (1, 0, 0), X=X), arima(1e-6 * y + 1, (1, 0, 0), X=1e3 * (X - 700))
    values = []
    for model, unit in zip(models, (1, 1e-6), strict=True):
        point = [[0.4], [0.1, -0.2], 0.3, np.log(2 * unit)]
        value = model.logp().eval(dict(zip(model.value_vars, point, strict=True)), mode=NUMPY)
        values.append(value + len(y) * np.log(unit))
    assert values[0] == pytest.approx(values[1], rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": (1, 0)}, r"order must be \(p, d, q\)"),
        ({"order": (1, -1, 0)}, "d in order"),
        ({"seasonal_order": (1, 0, 0, 1)}, "period s"),
        ({"seasonal_order": (0, 1, 0, 48)}, "needs at least 49"),
        ({"X": np.ones(48)}, "is constant"),
        ({"order": (0, 2, 0), "X": np.arange(48)}, "removed by differencing"),
        ({"priors": {"ar": 1}}, "not stationary"),
        ({"order": (0, 1, 1), "priors": {"intercept": 0}}, "the parameters are"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        arima(bs.datasets.lh(), **{"order": (1, 0, 0)} | arguments)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["airline", "uncentred"])
def test_default_sampling_converges(case):
    y, X = regression_data()
    model = airline() if case == "airline" else arima(y, (0, 0, 1), X=X)
    idata = bs.sample(model, random_seed=1, progressbar=False)
    assert az.rhat(idata["posterior"].to_dataset()).max().to_dataarray().max() <= 1.01
    assert not idata["sample_stats"]["diverging"].any()
