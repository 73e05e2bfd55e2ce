"""What a PyMC user does to a model gives the right answer, or a refusal that names the cause."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pytensor.graph import vectorize_graph
from scipy import stats

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters

RNG = np.random.default_rng(0)
WALK, U = RNG.normal(size=60).cumsum() + RNG.normal(size=60), RNG.normal(size=60)
RESPONSE = np.convolve(U, [0, 1, 0.5])[:60] + 0.3 * RNG.normal(size=60)
X = np.column_stack([np.arange(80.0), RNG.normal(size=80)])
LINE = 3 + X @ [0.5, 2] + 0.3 * RNG.normal(size=80)
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def estimate(model):
    return bs.empirical_bayes(model, starts=1, progressbar=False)


def value(fit, name):
    return fit.posterior[name].values[0, 0]


@pytest.mark.parametrize("priors", [None, {"beta": [0.5, 2]}])
@pytest.mark.parametrize("rows", [41, 80])
def test_an_old_regression_keeps_its_line_on_more_rows(priors, rows):
    fit = estimate(models.linear_regression(LINE[:40], X[:40], priors=priors))
    beta = priors["beta"] if priors else value(fit, "beta")
    model = models.linear_regression(LINE[:rows], X[:rows], priors=priors)
    ahead = bs.forecast(model, fit, X=X[-2:])
    assert_allclose(ahead.y_mean[0, 0], value(fit, "intercept") + X[-2:] @ beta)


def test_an_old_drifting_arx_keeps_its_coefficients_on_another_record():
    fixed = {"drifting": True, "priors": {"sigma_drift": 0}}
    fit = estimate(models.arx(RESPONSE, U, 1, 1, **fixed))
    y, u = 3 * RESPONSE + 10, U + 2
    ahead = bs.forecast(models.arx(y, u, 1, 1, **fixed), fit, u=[0])
    a, b, intercept = (value(fit, name).item() for name in ("a", "b", "intercept"))
    assert_allclose(ahead.y_mean.item(), a * y[-1] + b * u[-1] + intercept)


def test_an_intervention_on_the_intercept_moves_the_line():
    model = models.linear_regression(LINE, X)
    fit = estimate(model)
    ahead = bs.forecast(pm.do(model, {"intercept": 100.0}), fit, X=X[-2:])
    assert_allclose(ahead.y_mean[0, 0], 100 + X[-2:] @ value(fit, "beta"))


@pytest.mark.parametrize("rows", [1, 3])
def test_a_regression_predicts_new_rows_as_pymc_does(rows):
    model = models.linear_regression(LINE[:40], X[:40])
    fit = estimate(model)
    pm.set_data({"X": X[-rows:]}, model=model, coords={"time": range(rows)})
    draws = fit.posterior.to_dataset().isel(draw=[0] * 200).assign_coords(draw=range(200))
    found = pm.sample_posterior_predictive(draws, model, predictions=True, **QUIET).predictions.y
    expected = value(fit, "intercept") + X[-rows:] @ value(fit, "beta")
    assert_allclose(
        found.mean(("chain", "draw")), expected, atol=4 * value(fit, "sigma") / 200**0.5
    )


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_sampling_after_observe_stores_the_new_records_coefficients(sampler):
    model = pm.observe(models.arx(RESPONSE, U, 0, 2, offset=False), {"y": -RESPONSE})
    options = {"draws": 20, "tune": 50, "chains": 1, "compute_convergence_checks": False}
    with pytensor.config.change_flags(mode="NUMBA"):
        idata = pm.sample(model=model, nuts_sampler=sampler, **options, **QUIET)
    assert_allclose(idata.posterior.b.mean(("chain", "draw")), [-1, -0.5], atol=0.2)
    assert_allclose(value(estimate(model), "b"), [-1, -0.5], atol=0.2)


def test_observe_reaches_the_draws_of_a_record_that_was_data():
    with pm.Model() as model:
        system = bs.StateSpace(A=1, C=1, Q=pm.HalfNormal("s", 0.01) ** 2, R=0.01)
        bs.LinearGaussian("y", system, observed=pm.Data("data", WALK))
    drawn = pm.sample_prior_predictive(
        20, model=pm.observe(model, {"y": WALK + 100}), random_seed=1
    )
    assert abs(drawn.prior_predictive.y.mean() - (WALK[0] + 100)) < 1


@pytest.mark.parametrize("dims", [None, ("shop", "time")])
def test_series_in_another_order_than_the_coordinate_are_refused(dims):
    sales = pd.DataFrame({"south": WALK, "north": U})
    with pm.Model(coords={dims[0] if dims else "series": sorted(sales)}):
        level = bs.StateSpace(A=1, C=1, Q=1, R=1)
        with pytest.raises(ValueError, match=r"south at position 0, where .* has north"):
            bs.LinearGaussian("y", lambda s: level, observed=sales, dims=dims)


def test_outputs_in_another_order_than_the_coordinate_are_refused():
    system = bs.StateSpace(A=np.eye(2), C=np.eye(2), Q=1, R=1)
    with pm.Model(coords={"output": ["a", "b"]}), pytest.raises(ValueError, match="same order"):
        bs.LinearGaussian("y", system, observed=pd.DataFrame({"b": WALK, "a": U}))


@pytest.mark.parametrize("names", [["X0", "X1"], pd.MultiIndex.from_tuples([("a", 1), ("c", 2)])])
def test_future_columns_match_by_name(names):
    table = pd.DataFrame(X, columns=names)
    model = models.linear_regression(LINE[:78], table[:78])
    fit = estimate(model)
    ahead = bs.forecast(model, fit, X=table.iloc[78:, ::-1])
    assert_allclose(ahead.y_mean[0, 0], value(fit, "intercept") + X[78:] @ value(fit, "beta"))


def test_series_named_by_tuples(tmp_path):
    model = models.pooled_structural({("n", 1): WALK, ("s", 2): U})
    fit = estimate(model)
    fit.to_netcdf(tmp_path / "fit.nc")
    alone = bs.forecast(model, fit, 2, var_name=("s", 2)).y_mean
    assert_allclose(alone, bs.forecast(model, fit, 2).y_mean.isel(series=1))


def test_a_zoned_fit_is_saved_after_pymc_extends_it(tmp_path):
    times = pd.date_range("2021-03-27", periods=60, freq="h", tz="Europe/Paris")
    model = models.local_level(pd.Series(WALK, times))
    fit = estimate(model)
    pm.sample_posterior_predictive(fit, model, extend_inferencedata=True, **QUIET)
    fit.to_netcdf(tmp_path / "fit.nc")
    stored = xr.load_datatree(tmp_path / "fit.nc").posterior_predictive.time
    assert (stored.values == times.tz_convert(None)).all()
    assert stored.attrs["time_zone"] == "Europe/Paris"


def test_a_named_model_takes_its_future_data_by_either_name():
    with pm.Model("shop") as model:
        offset = pm.Data("X", U)
        system = bs.StateSpace(A=1, C=1, Q=pm.HalfNormal("s") ** 2, R=1, output_offset=offset)
        bs.LinearGaussian("y", system, observed=WALK)
    fit = estimate(model)
    for name in ("X", "shop::X"):
        assert_allclose(bs.forecast(model, fit, **{name: [1, 6]}).y_mean.diff("time"), 5)


@pytest.mark.parametrize(
    "model",
    [
        lambda: models.local_level(WALK),
        lambda: models.pooled_structural([WALK, U]),
        lambda: models.dynamic_glm(np.arange(30) % 5, "poisson"),
        lambda: models.hmm(WALK, 2),
        lambda: models.arx(RESPONSE, U, 1, 1),
    ],
)
def test_the_density_and_its_gradient_vectorise(model):
    parameters = Parameters(model := model())
    [logp] = parameters._of_vector([model.logp()])
    vectors, stacked = parameters.start + np.array([[0.0], [0.1]]), pt.dmatrix()
    outputs = [logp, pytensor.grad(logp, parameters.vector)]
    many = pytensor.function([stacked], vectorize_graph(outputs, {parameters.vector: stacked}))
    one = pytensor.function([parameters.vector], outputs)
    for found, expected in zip(many(vectors), zip(*map(one, vectors), strict=True), strict=True):
        assert_allclose(found, expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.local_level(WALK + 1e6),
        lambda: models.structural(WALK, seasonal=4, X=U),
        lambda: models.arima(WALK, (1, 1, 0)),
        lambda: models.linear_regression(LINE, X),
        lambda: models.arx(RESPONSE, U, 1, 1),
        lambda: models.dynamic_glm(np.arange(30) // 5, "poisson"),
        lambda: models.hmm(WALK, 2),
        lambda: models.pooled_structural([WALK, WALK + U]),
    ],
)
def test_single_precision_changes_nothing(build):
    expected = estimate(build())
    with pytensor.config.change_flags(floatX="float32"):
        found = estimate(model := build())
        states = bs.smooth_states(model, found).state_mean
    assert found.attrs["status"] == "converged"
    assert found.attrs["log_likelihood"] == pytest.approx(expected.attrs["log_likelihood"])
    assert_allclose(states, bs.smooth_states(build(), expected).state_mean, atol=1e-3)


def test_a_model_of_ones_own_in_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        system = bs.StateSpace(A=1, C=1, Q=pm.HalfNormal("s") ** 2, R=1)
        bs.LinearGaussian("y", system, observed=WALK + 1e8)
        fit = estimate(model)
    exact = bs.StateSpace(A=1, C=1, Q=value(fit, "s") ** 2, R=1).log_likelihood(WALK)
    assert fit.attrs["log_likelihood"] == pytest.approx(exact, rel=1e-6)


def test_threads_get_the_answers_of_one_and_leave_the_settings():
    def settings():
        return pytensor.config.numba__fastmath, pytensor.config.mode, pytensor.config.floatX

    def work(i):
        model = models.local_level((1 + i) * np.tile(WALK, 20))
        return bs.forecast(shared, shared_fit, 2, random_seed=i).y, estimate(
            model
        ).posterior.sigma_obs

    shared, before = models.local_level(WALK), settings()
    shared_fit, interval = estimate(shared), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(work, range(12)))
    finally:
        sys.setswitchinterval(interval)
    for i, results in enumerate(together):
        for found, expected in zip(results, work(i), strict=True):
            assert_allclose(found, expected, rtol=0)
    assert settings() == before


@pytest.mark.parametrize(
    ("argument", "build"),
    [
        ("trend", lambda n: models.structural(WALK, trend=n)),
        ("ar", lambda n: models.structural(WALK, ar=n)),
        ("ma", lambda n: models.structural(WALK, ma=n)),
        ("na", lambda n: models.arx(WALK, U, na=n, nb=1)),
        ("lags", lambda n: models.dynamic_glm(np.arange(60) % 5, "poisson", lags=n)),
        ("p in order", lambda n: models.arima(WALK, (n, 0, 0))),
        ("n_states", lambda n: models.hmm(WALK, n)),
    ],
)
def test_a_huge_order_is_refused_by_a_stated_limit(argument, build):
    with pytest.raises(ValueError, match=rf"{argument} must be at most [\d,]+, not 1,000,000,000"):
        build(10**9)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is that of Linux")
def test_the_memory_check_heeds_ulimit():
    code = (
        "import resource, psutil; from bayes_ssm import models;"
        "room = psutil.Process().memory_info().vms + 2**30;"
        "resource.setrlimit(resource.RLIMIT_AS, (room, room));"
        "models.structural([1, 3, 2, 5] * 9, seasonal=8760)"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "MemoryError: a system of 8,7" in run.stderr


@pytest.mark.parametrize("prior", [{}, {"initial_mean": 2, "initial_cov": 0.01}])
def test_normal_mean_has_the_conjugate_posterior(prior):
    y = np.append(U, np.nan)
    model = models.normal_mean(y, priors={"sigma": 2}, **prior)
    precision = 60 / 4 + (100 if prior else 0)
    mean = (U.sum() / 4 + (200 if prior else 0)) / precision
    assert value(estimate(model), "mu") == pytest.approx(mean)
    draws = pm.draw(model["mu"], 400, random_seed=1)
    assert stats.kstest(draws, stats.norm(mean, precision**-0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("inputs", [None, U])
def test_em_on_twin_columns_stores_a_point_that_has_a_likelihood(order, inputs):
    model = models.linear_system(np.column_stack([WALK, WALK]), inputs, order)
    fit = bs.empirical_bayes(model, "em", progressbar=False)
    assert "singular" in fit.attrs["status"]
    assert np.isfinite(fit.attrs["log_likelihood"])


SD = 1.0


def test_a_particle_model_reads_the_present_value_of_a_global(monkeypatch):
    walk = bs.particle.Model(
        lambda rng, p: rng.normal(),
        lambda rng, x, t, p: 0.5 * x + rng.normal(),
        lambda y, x, t, p: -0.5 * ((y - x) / SD) ** 2 - np.log(SD * np.sqrt(2 * np.pi)),
    )
    for sd in (1.0, 5.0):
        monkeypatch.setitem(globals(), "SD", sd)
        found = pm.logp(bs.Nonlinear.dist(walk, steps=60, particles=5000), U).eval()
        system = bs.StateSpace(A=0.5, C=1, Q=1, R=sd**2, initial_mean=0, initial_cov=1)
        assert found == pytest.approx(system.log_likelihood(U), abs=0.5)  # its sd is below 0.12
