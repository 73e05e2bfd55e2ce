"""The zoo reads untidy tables as it reads clean ones, and explains what it cannot take."""

import control
import numpy as np
import pandas as pd
import polars as pl
import pytensor
import pytest
import xarray as xr
from fits import fixed
from numpy.testing import assert_array_equal

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core import graph
from bayes_ssm.intake.matrices import shape_of

_rng = np.random.default_rng(0)
DATES = pd.date_range("2015-01", periods=40, freq="MS", name="month")
Y = pd.Series(_rng.poisson(9, 40) + 1.0, DATES, name="sales").mask(np.arange(40) == 7)
X = pd.DataFrame(_rng.normal(size=(40, 2)), DATES, ["price", "rain"])
ROAD = bs.traffic.Road(3, [0], dx=1, dt=0.02, jam_density=320, upstream=30, downstream=30)

STEPPED = {
    "structural": lambda y, X=X, **k: models.structural(y, "linear", 4, X, **k),
    "arima": lambda y, X=X, **k: models.arima(y, (2, 0, 1), X=X, **k),
    "varmax": lambda y, X=X, **k: models.varmax(y, (2, 1), X, **k),
    "arx": lambda y, X=X, **k: models.arx(y, X, na=1, nb=1, **k),
    "dynamic_glm": lambda y, X=X, **k: models.dynamic_glm(y, "poisson", X=X, **k),
    "linear_system": lambda y, X=X: models.linear_system(y, X, order=1),
    "traffic_speed": lambda y, X=X, **k: models.traffic_speed(y, X, **k),
    "auto": lambda y, X=X, **k: models.auto(y, 4, X, **k),
    "ets": lambda y, X=X, **k: models.ets(y, "linear", **k),
    "hmm": lambda y, X=X, **k: models.hmm(y, 2, "gaussian", **k),
    "hmm-switching": lambda y, X=X, **k: models.hmm(y, 2, X=X, ar=1, Z=X, **k),
    "noisy_ar1": lambda y, X=X, **k: models.noisy_ar1(y, **k),
    "nonlinear_benchmark": lambda y, X=X, **k: models.nonlinear_benchmark(y, **k),
    "stochastic_volatility": lambda y, X=X, **k: models.stochastic_volatility(y, **k),
    "traffic_density": lambda y, X=X, **k: models.traffic_density(y, ROAD, free_speed=40, **k),
}
UNSTEPPED = {
    "linear_regression": lambda y, X=X, **k: models.linear_regression(y, X, **k),
    "normal_mean": lambda y, X=X, **k: models.normal_mean(y, **k),
    "sir": lambda y, X=X, **k: models.sir(y, 500, **k),
}
ZOO = STEPPED | UNSTEPPED


@pytest.fixture(autouse=True)
def no_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def contents(model):
    """The record, its times, and every other number that the model was given."""
    [variable] = model.observed_RVs
    found = {x.name: x.get_value() for x in model.data_vars}
    found["y"] = graph.observed_values(model, variable)
    found["time"] = list(variable.owner.op.labels.time)
    found["constants"] = [x.data for x in variable.owner.inputs[:-1] if hasattr(x, "data")]
    return found


@pytest.mark.parametrize("name", ZOO)
def test_an_untidy_table_gives_the_same_model(name):
    y = (Y.dropna() if name in STEPPED else Y).sample(frac=1, random_state=0)
    untidy = [pl.from_pandas(x.reset_index().astype(str)) for x in (y, X[::-1])]
    np.testing.assert_equal(contents(ZOO[name](*untidy)), contents(ZOO[name](Y)))


@pytest.mark.parametrize("name", ZOO)
def test_uneven_times(name):
    index = DATES + pd.to_timedelta(_rng.integers(0, 20, 40), "D")
    if name in STEPPED:
        with pytest.raises(ValueError, match="not evenly spaced"):
            ZOO[name](Y.set_axis(index), X.set_axis(index))
    else:
        assert contents(ZOO[name](Y.set_axis(index), X.set_axis(index)))["time"] == list(index)


def test_an_untidy_table_gives_the_same_factor_model():
    table = X.assign(sales=Y).mask(Y.isna(), axis=0)
    untidy = pl.from_pandas(table.dropna().sample(frac=1, random_state=0).reset_index().astype(str))
    np.testing.assert_equal(*(contents(models.dynamic_factor(y)) for y in (untidy, table)))


def test_an_epidemic_keeps_its_own_times():
    found = contents(models.sir([9, 2, 30, 4], 500, times=[3, 1, 5, 2]))
    assert found["time"] == [1, 2, 3, 5]
    assert_array_equal(found["y"][:, 0], [2, 4, 9, 30])


def test_a_regression_takes_repeated_and_shuffled_labels():
    for index in (DATES[:20].repeat(2), _rng.permutation(40), ["a", "b"] * 20):
        found = contents(models.linear_regression(Y.set_axis(index), X.set_axis(index)))
        assert_array_equal(np.c_[found["y"], found["X"]], np.c_[Y, X])


def test_categories_in_a_polars_table():
    names = ["low", "middle", "high"]
    y = pd.Series(pd.Categorical.from_codes(np.arange(40) % 3, names, ordered=True), DATES)
    table = pl.DataFrame({"month": DATES.to_numpy(), "y": pl.Series(list(y), dtype=pl.Enum(names))})
    for build in (
        lambda y: models.hmm(y, 2, "categorical"),
        lambda y: models.dynamic_glm(y, "ordinal"),
    ):
        np.testing.assert_equal(contents(build(table.reverse())), contents(build(y)))


def test_exposure_without_times_moves_with_the_counts():
    exposure = np.arange(1.0, 41)
    model = models.dynamic_glm(Y[::-1], "poisson", exposure=exposure[::-1])
    assert_array_equal(model["exposure"].get_value(), exposure)


@pytest.mark.parametrize("name", ZOO)
def test_bad_records(name):
    cases = [
        (Y[:0], "y is empty"),
        (Y * np.nan, "observed value|constant or"),
        (Y[:1], "observed value|fewer than two|too few|at least"),
        (Y.fillna(np.inf), "infinite value at time 2015-08-01"),
        (np.ones((40, 2, 2)), "shape|one series|one for each"),
        (pd.concat([Y, Y[3:4]]), "repeated times" if name in (*STEPPED, "sir") else None),
        (Y * 0 + 3, None if name in ("dynamic_glm", "sir", "traffic_density") else "constant"),
    ]
    for y, message in cases:
        if message:
            with pytest.raises(ValueError, match=message):
                ZOO[name](y)


@pytest.mark.parametrize("name", ["structural", "arima", "varmax", "arx", "linear_system"])
def test_too_few_points(name):
    with pytest.raises(ValueError, match=r"needs|too few"):
        ZOO[name](Y[:3], X[["price"]])


@pytest.mark.parametrize("name", [name for name in ZOO if name != "linear_system"])
def test_a_mistyped_prior_lists_the_valid_names(name):
    with pytest.raises(ValueError, match=r"\['sgima'\], but the parameters are \[.*(sigma|R0)"):
        ZOO[name](Y, priors={"sgima": 1})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": [[1, 2], [2, 1]]}, "Q is a covariance, but is not positive semidefinite"),
        ({"R": -1}, "R is a covariance"),
        ({"initial_cov": [[1, 0], [1, 1]]}, "initial_cov .* must be symmetric"),
        ({"S": [2, 2]}, "not positive semidefinite"),
        ({"C": [1, 0, 0]}, r"C must have the shape \(1, 2\)"),
    ],
)
def test_bad_matrices(change, message):
    with pytest.raises(ValueError, match=message):
        bs.StateSpace(**{"A": np.eye(2), "C": [1, 0], "Q": 1, "R": 1} | change)


def draws_of(model):
    """A posterior with the model's names and labels, and any positive values."""
    variables = {}
    for x in (*model.free_RVs, *model.deterministics):
        shape = shape_of(x)
        dims = model.named_vars_to_dims.get(x.name) or [f"{x.name}_{i}" for i in range(x.ndim)]
        variables[x.name] = (("chain", "draw", *dims), _rng.uniform(0.1, 0.4, (1, 1, *shape)))
    coords = {dim: list(labels) for dim, labels in model.coords.items()}
    return xr.Dataset(variables, coords | {"chain": [0], "draw": [0]})


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (([1, 0, 0], [1, -1]), "improper"),
        (control.tf([1, 0, 0], [1, -1], 0.5), "improper"),
        (control.tf([1], [1, -1], 0.1), "sample time 0.1, but it must match dt = 0.5"),
    ],
)
def test_bad_controllers(controller, message):
    model = models.arx(Y, X.price, na=1, nb=1, dt=0.5)
    with pytest.raises(ValueError, match=message):
        bs.control.margins(model, draws_of(model), controller)


PAIRS = {
    "a slope": (lambda: models.local_level(Y), lambda: models.local_linear_trend(Y)),
    "a season": (lambda: models.local_level(Y), lambda: models.structural(Y, seasonal=4)),
    "an MA part": (lambda: models.arima(Y, (1, 0, 0)), lambda: models.arima(Y, (1, 0, 1))),
    "another order": (lambda: models.arima(Y, (1, 0, 0)), lambda: models.arima(Y, (2, 0, 0))),
    "a difference": (lambda: models.arima(Y, (1, 0, 0)), lambda: models.arima(Y, (1, 1, 0))),
    "regressors": (lambda: models.arima(Y, (1, 0, 0)), lambda: models.arima(Y, (1, 0, 0), X=X)),
    "counts": (lambda: models.local_level(Y), lambda: models.dynamic_glm(Y, "poisson")),
    "a mean": (lambda: models.normal_mean(Y), lambda: models.hmm(Y, 2, "gaussian")),
}


@pytest.mark.parametrize("difference", PAIRS)
def test_results_of_another_model(difference):
    one, other = (build() for build in PAIRS[difference])
    for model, source in ((one, other), (other, one)):
        with pytest.raises(ValueError, match="another model"):
            bs.smooth_states(model, draws_of(source))


def test_results_on_other_data_and_with_additions_are_taken():
    posterior = draws_of(models.local_level(3 * Y[:20].rename("other")))
    posterior["sigma_ratio"] = posterior.sigma_level / posterior.sigma_obs
    values = {name: posterior[name].item() for name in ("sigma_level", "sigma_obs")}
    model = models.local_level(Y)
    xr.testing.assert_equal(*(bs.smooth_states(model, x) for x in (posterior, fixed(**values))))


def test_a_posterior_meets_the_columns_by_name(caplog):
    def residuals(build, columns):
        return bs.residuals(build(Y, columns), posterior)

    posterior = draws_of(ZOO["arima"](Y))
    expected = residuals(ZOO["arima"], X)
    xr.testing.assert_allclose(residuals(ZOO["arima"], X[["rain", "price"]]), expected)
    assert not caplog.records
    xr.testing.assert_allclose(residuals(ZOO["arima"], X.add_suffix("_new")), expected)
    assert "matched by position" in caplog.text
    with pytest.raises(ValueError, match="another model"):
        residuals(ZOO["arima"], X.set_axis(["wind", "price"], axis=1))
    posterior = draws_of(models.linear_regression(Y, X))
    with pytest.raises(ValueError, match="in the order of the fit"):
        residuals(models.linear_regression, X[["rain", "price"]])
