"""Every result survives a NetCDF round trip, whatever its labels, and carries the version."""

import datetime
import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from dlm import DLM, TRUE
from fits import fixed
from numpy.testing import assert_array_equal
from zoo_table import ZOO

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.runtime.results import stamped

NAMES = ["cost $a_ and $b^", "km/h <b>", "température 雨 Ω"]
TIME = pd.date_range("2021-01", periods=40, freq="MS")
U = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), TIME, NAMES)
Y = pd.Series(np.random.default_rng(1).normal(size=40), TIME, name=r"$\price$ <i>/é")
SYSTEM = bs.StateSpace(A=0.5, C=1, Q=1, R=1, state_names=NAMES[:1])
FEW = {"draws": 5, "tune": 5, "chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
CONTROLLER = [0.1, 0], [1, -1]


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
    plt.close("all")


def reloaded(result, folder, **options):
    result.to_netcdf(folder / "result.nc")
    kind = xr.DataTree if isinstance(result, xr.DataTree) else type(result)
    load = getattr(xr, f"load_{kind.__name__.lower()}")
    return load(folder / "result.nc", **options)


def assert_survives(result, folder):
    loaded = reloaded(result, folder)
    np.testing.assert_equal(dict(loaded.attrs), dict(result.attrs))  # to which NaN equals NaN
    loaded.attrs = dict(result.attrs)
    xr.testing.assert_identical(loaded, result)
    assert loaded.attrs["bayes_ssm_version"] == bs.__version__
    assert loaded.attrs["bayes_ssm_format"] == 1


def plant(y=Y, u=U):
    with pm.Model() as model:
        a, B = pm.Uniform("a", -1, 1), np.ones((1, 3))
        system = bs.StateSpace(a, 1, 1, 1, B, initial_cov=1, state_names=NAMES[:1])
        bs.LinearGaussian("y", system, u, observed=y)
    return model, fixed(2, a=0.5)


def counts():
    return models.dynamic_glm(abs(3 * Y).round(), "poisson", X=U), fixed(2, sigma_level=0.1)


def regimes():
    model = models.hmm(Y, 2, "gaussian")
    return model, bs.empirical_bayes(model, "em", starts=1, random_seed=0)


def on_plant(function, *arguments, **options):
    return {function: lambda: function(*plant(), *arguments, **options)}


def on(function, *arguments, **options):
    return {function: lambda: function(*arguments, **options)}


arx, control, particle, traffic = bs.arx, bs.control, bs.particle, bs.traffic
LAGS, SEED = {"na": 1, "nb": 1}, {"random_seed": 0}
DIAGRAM = traffic.Diagram(capacity=1600, critical_density=40, jam_density=320)
RESULTS = {
    bs.sample: lambda: bs.sample(models.linear_system(Y, U, order=1), **FEW),
    bs.empirical_bayes: lambda: bs.empirical_bayes(models.dynamic_regression(Y, U), starts=1),
    bs.importance_sample: lambda: bs.importance_sample(*counts(), particles=32, **SEED),
    bs.criterion: lambda: bs.criterion(plant()[0], "a", [0.1, 0.5]),
    bs.viterbi: lambda: bs.viterbi(*regimes()),
    **on_plant(bs.filter_states, covariances=True),
    **on_plant(bs.smooth_states),
    **on_plant(bs.sample_states),
    **on_plant(bs.decompose),
    **on_plant(bs.residuals),
    **on_plant(bs.check_residuals),
    **on_plant(bs.compute_log_likelihood),
    **on_plant(bs.sample_predictive),
    **on_plant(bs.impact, np.ones(2), u=np.ones((2, 3)), draws=100),
    **on(bs.backtest, models.local_level, Y, 2, origins=2, method="map", starts=1),
    **on_plant(bs.forecast, u=np.ones((2, 3))),
    **on_plant(control.margins, CONTROLLER, input=NAMES[1], all_crossings=True),
    **on_plant(control.closed_loop, CONTROLLER, input=NAMES[1]),
    **on_plant(control.frequency_response),
    **on_plant(control.poles),
    **on_plant(control.validate, Y, U),
    **on_plant(control.zeros),
    **on_plant(control.dc_gain),
    **on_plant(control.step_response),
    **on_plant(control.impulse_response),
    **on_plant(control.apply, lambda G: {"pole": G.poles(), "siso": G.issiso()}),
    **on(control.loop_margins, CONTROLLER, all_crossings=True),
    **on(SYSTEM.filter, Y),
    **on(SYSTEM.smooth, Y, covariances=True),
    **on(SYSTEM.sample_states, Y),
    **on(SYSTEM.simulate, 5),
    **on(arx.least_squares, Y, U, **LAGS),
    **on(arx.marginal, Y, U, **LAGS, prior_cov=1),
    **on(arx.posterior, Y, U, **LAGS, prior_cov=1),
    **on(arx.risk, Y, U, **LAGS, prior_cov=1, truth=np.zeros(4)),
    **on(arx.estimate_prior, Y, U, **LAGS),
    **on(arx.recover_prior, Y, U, **LAGS, cov=np.eye(4) / 1000, noise_variance=1),
    **on(arx.forward_filter, Y, U, **LAGS, prior_cov=1, covariances=True),
    **on(arx.backward_filter, Y, na=1, prior_cov=1),
    **on(arx.forward_backward, Y, na=1, prior_cov=1),
    **on(bs.regression.least_squares, Y, U),
    **on(bs.regression.recursive_least_squares, Y, U),
    **on(particle.filter, SYSTEM, Y, quantiles=[0.1], modes=True, **SEED),
    **on(particle.sample_paths, SYSTEM, Y, draws=2, **SEED),
    **on(particle.simulate, DLM, 5, parameters=TRUE),
    **on(particle.grid_filter, SYSTEM, Y, grid=np.linspace(-8, 8, 81)),
    **on(particle.mixture_filter, dict.fromkeys(NAMES, SYSTEM), np.full((3, 3), 1 / 3), Y, **SEED),
    **on(
        particle.extended_kalman_filter,
        *(lambda x, t: x, lambda x, t: x, Y),
        **{"Q": 1, "R": 1, "initial_mean": 0, "initial_cov": 1},
    ),
    **on(traffic.godunov, DIAGRAM, [30, 30], 3, dt=0.002, dx=0.1, upstream=30, downstream=99),
    **on(traffic.shock_speeds, DIAGRAM, (32, 16), (48, 16), draws=5),
}


@pytest.mark.parametrize("function", RESULTS, ids=lambda f: f"{f.__module__[10:]}.{f.__name__}")
def test_round_trip(function, tmp_path):
    assert_survives(RESULTS[function](), tmp_path)


def test_every_function_with_an_xarray_result_is_tried():
    modules = bs, arx, control, particle, traffic, bs.regression
    public = {getattr(module, name) for module in modules for name in module.__all__}
    functions = filter(inspect.isfunction, public)
    returns = {function: inspect.signature(function).return_annotation for function in functions}
    kinds = xr.DataArray, xr.Dataset, xr.DataTree
    assert {function for function, kind in returns.items() if kind in kinds} <= set(RESULTS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_round_trip_over_the_zoo(name, tmp_path):
    model = ZOO[name].build()
    prior = pm.sample_prior_predictive(2, model=model, random_seed=0).prior
    for verb in (bs.filter_states, bs.smooth_states, bs.sample_states):
        assert_survives(verb(model, prior), tmp_path)


def results_over(time):
    y, u = Y.set_axis(time), U.set_axis(time)
    model = models.dynamic_regression(y, u)
    fit = bs.empirical_bayes(model, starts=1)
    scored = bs.compute_log_likelihood(model, fit)
    ahead = bs.forecast(model, fit, X=np.ones((2, 3)))
    return SYSTEM.smooth(y), fit, scored, ahead, bs.residuals(model, fit)


TIMES = {
    "periods": pd.period_range("2001Q1", periods=40, freq="Q"),
    "four centuries": pd.date_range("1700", periods=40, freq="10YS", unit="ns"),
    "dates": pd.Index([datetime.date(2020, 1, 1) + datetime.timedelta(k) for k in range(40)]),
    "durations": pd.to_timedelta(np.arange(40) * 80, "ms"),
    "nullable": pd.Index(range(1901, 1941), dtype="Int64"),
}


@pytest.mark.parametrize("time", TIMES.values(), ids=TIMES)
def test_kinds_of_time(time, tmp_path):
    for result in results_over(time):
        assert_survives(result, tmp_path)


def test_a_time_zone_is_kept_beside_the_instants(tmp_path):
    time = pd.date_range("2021-10-30 12:00", periods=40, freq="h", tz="Europe/Paris")
    for result in results_over(time):
        loaded = reloaded(result, tmp_path)
        if isinstance(result, xr.DataTree):
            result, loaded = result.observed_data, loaded.observed_data
        assert str(result.indexes["time"].tz) == loaded.time.attrs["time_zone"] == "Europe/Paris"
        assert (loaded.indexes["time"].tz_localize("UTC") == result.indexes["time"]).all()
    smoothed = SYSTEM.smooth(Y.set_axis(time))
    assert smoothed.sel(time=time[14]).state_mean == smoothed.state_mean[14]
    assert smoothed.sel(time="2021-10-31").sizes["time"] == 25  # the clocks go back
    assert (smoothed.state_mean[:, 0].to_series() - Y.set_axis(time)).notna().all()
    joined = xr.concat([smoothed.isel(time=slice(9)), smoothed.isel(time=slice(9, None))], "time")
    xr.testing.assert_identical(pickle.loads(pickle.dumps(joined)), smoothed)
    assert reloaded(2 * smoothed.isel(time=slice(3, 9)), tmp_path).sizes["time"] == 6


@pytest.mark.parametrize("first", ["0622", "1659", "2250"])
def test_dates_beyond_nanoseconds(first, tmp_path):
    time = pd.date_range(f"{first}-01-01", periods=40, freq="YS", unit="s")
    seconds = xr.coders.CFDatetimeCoder(time_unit="s")
    results = results_over(time)
    for result in results:
        xr.testing.assert_identical(reloaded(result, tmp_path, decode_times=seconds), result)
    with pytest.warns(xr.SerializationWarning, match="cftime"):
        assert_array_equal(reloaded(results[0], tmp_path).time.dt.year, time.year)


def test_whatever_else_netcdf_lacks(tmp_path):
    messages = np.array([None, "energy too large"], object)
    labels = {
        "kind": pd.CategoricalIndex(["a", "b"]),
        "mixed": pd.Index(["a", 1]),
        "band": pd.interval_range(0, 2),
        "month": pd.period_range("2020-01", periods=2, freq="M"),
    }
    attrs = {"flag": True, "none": None, "options": {"a": 1}, "text": np.str_("é")}
    group = xr.Dataset({"divergence_message": ("draw", messages)}, labels, attrs)
    tree = xr.DataTree.from_dict({"sample_stats": group})
    assert_survives(stored := stamped(tree), tmp_path)
    assert stored.sample_stats.divergence_message.values.tolist() == ["", "energy too large"]
    assert tree.sample_stats.attrs == attrs and messages[0] is None


def test_a_name_that_netcdf_would_refuse_is_refused_at_once():
    with pytest.raises(ValueError, match="'km/h', but NetCDF"):
        control.apply(*plant(), lambda G: {"km/h": 1})


@pytest.mark.filterwarnings("ignore:Glyph .* missing from font")
def test_names_stay_text_in_plots():
    """Each name is bad mathematics, so drawing it as such would raise."""
    named = plant(Y.rename_axis(NAMES[0]))
    regression = (
        models.dynamic_regression(Y, U),
        fixed(sigma_obs=1, sigma_level=1, sigma_beta=[1] * 3),
    )
    margins = {NAMES[0]: control.margins(*named, CONTROLLER, input=0)}
    for axes, names in (
        (bs.plot_states(*regression), NAMES),
        (bs.plot_components(*named), [Y.name, NAMES[0]]),
        (bs.plot_components(*counts()), [Y.name]),
        (bs.plot_forecast(*named, u=np.ones((2, 3))), [Y.name]),
        (bs.plot_residuals(*named), [Y.name]),
        (control.plot_bode(*named, input=NAMES[0], label=NAMES[1]), [Y.name, *NAMES[:2]]),
        (control.plot_margins(margins), NAMES[:1]),
    ):
        figure = axes.flat[0].figure
        figure.canvas.draw()
        shown = "\n".join(text.get_text() for text in figure.findobj(plt.Text))
        assert all(name.replace("$", r"\$") in shown for name in names)


def test_names_stay_text_in_descriptions_and_files(tmp_path):
    model = models.dynamic_regression(Y, U)
    assert all(name in bs.describe(model) for name in NAMES)
    page = bs.describe(model)._repr_html_()
    assert "km/h &lt;b&gt;" in page and "<b>" not in page and "<i>" not in page
    loaded = reloaded(bs.empirical_bayes(model, starts=1), tmp_path)
    assert loaded.posterior.drifting_regressor.values.tolist() == NAMES
    assert reloaded(bs.smooth_states(model, loaded), tmp_path).state.values.tolist()[1:] == NAMES


def conclusions(model, idata):
    ahead = bs.forecast(model, idata, u=np.ones((4, 3)), random_seed=3)
    margins = control.margins(model, idata, CONTROLLER, input=0)
    return xr.DataTree.from_dict({"forecast": ahead, "margins": margins})


NEW_PROCESS = """
import sys, arviz as az, pytensor
pytensor.config.mode = "FAST_COMPILE"
sys.path[:0] = sys.argv[1:]
from test_netcdf import U, Y, conclusions, models
conclusions(models.linear_system(Y, U, order=2), az.from_netcdf("fit.nc")).to_netcdf("again.nc")
"""


def test_a_new_process_draws_the_same_conclusions(tmp_path):
    model, folders = models.linear_system(Y, U, order=2), Path(__file__).resolve().parents[:2]
    idata = bs.sample(model, **FEW)
    idata.to_netcdf(tmp_path / "fit.nc")
    subprocess.run([sys.executable, "-c", NEW_PROCESS, *folders], cwd=tmp_path, check=True)
    xr.testing.assert_identical(xr.load_datatree(tmp_path / "again.nc"), conclusions(model, idata))
