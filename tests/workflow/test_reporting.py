import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.stattools import breakvar_heteroskedasticity_test

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.workflow.checks import statistics
from bayes_ssm.workflow.comparison import leave_future_out
from bayes_ssm.workflow.plots.panels import mixture_quantiles


def draws(count=1, spread=0.0, **centres):
    rng = np.random.default_rng(0)
    data = {
        k: (("chain", "draw"), x * rng.lognormal(0, spread, (1, count))) for k, x in centres.items()
    }
    posterior = xr.Dataset(data, {"chain": [0], "draw": np.arange(count)})
    return xr.DataTree.from_dict({"posterior": posterior})


NILE = {"sigma_obs": 15099**0.5, "sigma_level": 1469.1**0.5}


@pytest.fixture(scope="module")
def nile():
    return models.local_level(bs.datasets.nile().rename("$a_$"))


def test_nile_has_the_published_ljung_box(nile):
    checks = bs.check_residuals(nile, draws(**NILE), lags=9)
    assert checks["ljung_box"].item() == pytest.approx(8.84, abs=0.005)
    with pytest.raises(ValueError, match="lags must be less"):
        bs.check_residuals(nile, draws(**NILE), lags=99)


@given(st.integers(0, 999), st.integers(12, 80))
def test_statistics_match_statsmodels(seed, length):
    x = np.random.default_rng(seed).standard_t(5, length)
    expected = [
        *acorr_ljungbox(x, [4]).iloc[0],
        *jarque_bera(x)[:2],
        *breakvar_heteroskedasticity_test(x),
        *jarque_bera(x)[2:],
    ]
    np.testing.assert_allclose(statistics(np.r_[np.nan, x], 4), expected, rtol=1e-8)


def test_tests_keep_their_size_with_gaps():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(400) < 0.4, np.nan, rng.normal(size=(2000, 400)))
    for p in statistics(x, 5)[1:6:2]:
        assert abs(np.mean(p < 0.05) - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 2000)


def test_mixture_quantiles_invert_the_distribution_function():
    mean, sd = np.array([[0.0, 0], [5, 0]]), np.array([[1, np.inf], [3, 1]])
    found = mixture_quantiles(mean, sd, np.array([0.1, 0.9]))
    cdf = stats.norm.cdf(found[:, :1], mean[:, 0], sd[:, 0]).mean(1)
    np.testing.assert_allclose(cdf, [0.1, 0.9], atol=1e-5)
    assert np.isnan(found[:, 1]).all()


def test_leave_future_out_matches_a_conjugate_mean():
    rng = np.random.default_rng(0)
    y, t = rng.normal(size=40), np.arange(30, 40)
    mu = rng.normal(y.mean(), 40**-0.5, (4, 5000, 1))
    terms = xr.DataArray(stats.norm.logpdf(y, mu), {"time": range(40)}, ("chain", "draw", "time"))
    score = leave_future_out(terms, np.arange(40) >= 30, 30)
    exact = stats.norm.logpdf(y[t], y.cumsum()[t - 1] / t, np.sqrt(1 + 1 / t))
    error = 2 * terms.std(("chain", "draw"))[t] / np.sqrt(mu.size)  # a quarter are effective
    assert (abs(score.elpd_i - exact) < 4 * error).all()
    assert not score.warning


def test_compare(nile):
    flat = models.local_level(
        bs.datasets.nile(), initial_mean=900, initial_cov=1e4, priors={"sigma_level": 0}
    )
    fits = {
        "walk": (nile, draws(400, 0.03, **NILE)),
        "flat": (flat, draws(400, 0.03, sigma_obs=170)),
    }
    for kind, times in (("leave-one-out", (99, 100)), ("leave-future-out", (25,))):
        with pytest.warns(UserWarning, match="different diffuse"):
            table = bs.compare(fits, kind)
        assert table.index[0] == "walk"
        assert table.attrs["times"] in times
    wide = {"a": (nile, draws(400, 0.8, **NILE)), "b": fits["walk"]}
    with pytest.warns(UserWarning, match="unreliable"):
        bs.compare(wide, "leave-future-out")
    with pytest.raises(ValueError, match="different data"):
        bs.compare(
            fits | {"log": (models.local_level(np.log(bs.datasets.nile())), fits["walk"][1])}
        )
    with pytest.raises(ValueError, match="1 draw"):
        bs.compare(fits | {"point": (nile, draws(**NILE))})


def test_plots_show_the_verbs_and_keep_labels(nile):
    idata = draws(**NILE)
    for plot, expected, line in (
        (bs.plot_states, bs.smooth_states(nile, idata)["state_mean"], 0),
        (bs.plot_components, bs.decompose(nile, idata)["signal_mean"], 0),
        (bs.plot_residuals, bs.residuals(nile, idata), 0),
        (lambda *fit: bs.plot_forecast(*fit, 5), bs.forecast(nile, idata, steps=5)["y_mean"], 1),
    ):
        axis = plot(nile, idata)[0]
        axis.figure.canvas.draw()  # the label is not valid mathematics
        np.testing.assert_allclose(axis.lines[line].get_ydata(), expected.values.ravel())
    assert bs.plot_states(nile, idata, ax=axis)[0] is axis
    with pytest.raises(ValueError, match="`states` must be among"):
        bs.plot_states(nile, idata, "levle")
    plt.close("all")


def test_describe_gives_numbers_and_escapes():
    y = bs.datasets.nile().rename("<b>")
    priors = {"sigma_obs": pm.Gamma.dist(2, 0.25), "sigma_level": 38.5}
    text = bs.describe(models.local_level(y, priors=priors))
    for part in ("Gamma(alpha=2, scale=4)", "sigma_level = 38.5", "level: diffuse", "level[t+1]"):
        assert part in text
    assert "&lt;b&gt;" in text._repr_html_()
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", [3, 7])
        bs.LinearGaussian("y", bs.StateSpace(0.5, 1, sigma[0] ** 2, sigma[1] ** 2), observed=y)
    for part in ("HalfNormal(sigma=[3, 7])", "A = 0.5", "Q = f(sigma)", "stationary"):
        assert part in bs.describe(model)
    assert "MatrixNormal(M" in bs.describe(models.linear_system(y, order=1))
