"""A user can copy a zoo file, or write its model by hand, with public names alone."""

import ast
import importlib.util
import inspect
import re
import shutil
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from zoo_table import NOISE, OUTBREAK, ROAD, TALLIES, WALK, X_FUTURE, ZOO, X

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.epidemics import Epidemic, landmarks
from bayes_ssm.models.building import Response, past_responses
from bayes_ssm.traffic import Densities, Speeds

ROOT = Path(__file__).resolve().parents[2]
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
PUBLIC = {name: import_module(name).__all__ for name in re.findall(r"^## `(.+)`$", API, re.M)}
FILES = [x for x in sorted(ROOT.glob("models/*.py")) if x.stem not in ("__init__", "building")]


@pytest.fixture(autouse=True)
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def private_uses(source):
    """Return what a file imports, or reaches through `bs`, that is not public."""
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            ours = [ast.unparse(x) for x in node.names if x.name.startswith("bayes_ssm")]
            found += [text for text in ours if text != "bayes_ssm as bs"]
        elif isinstance(node, ast.ImportFrom):
            if node.level or node.module.startswith("bayes_ssm"):
                allowed = () if node.level else PUBLIC.get(node.module, ())
                found += [x.name for x in node.names if x.name not in allowed]
        elif isinstance(node, ast.Attribute):
            module = re.sub(r"^bs\b", "bayes_ssm", ast.unparse(node.value))
            is_private = node.attr.startswith("_") and not node.attr.endswith("__")
            if is_private or (module in PUBLIC and node.attr not in PUBLIC[module]):
                found.append(node.attr)
    return found


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_zoo_file_uses_public_names_only(path):
    assert private_uses(path.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "line",
    [
        "from .building import declare",
        "from bayes_ssm.intake import Series",
        "from bayes_ssm.traffic import road",
        "import bayes_ssm.intake",
        "bs.intake",
        "bs.traffic.road",
        "road._read(y)",
    ],
)
def test_a_private_name_is_noticed(line):
    assert private_uses(line)


def summary(model):
    """What tells one model from another, with every number in its density."""
    if model.discrete_value_vars:
        numbers = list(model.initial_point(0).values())
    else:
        numbers = Parameters(model).template(model.logp()).values
    return bs.describe(model), list(model.named_vars), [x.tobytes() for x in numbers]


@pytest.mark.parametrize("row", ZOO)
def test_a_copy_builds_the_same_model(row, tmp_path, monkeypatch):
    name, expected = row.partition("-")[0], summary(ZOO[row].build())
    path = shutil.copy(inspect.getsourcefile(getattr(models, name)), tmp_path / "mine.py")
    spec = importlib.util.spec_from_file_location("mine", path)
    copy = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "mine", copy)
    spec.loader.exec_module(copy)
    monkeypatch.setattr(models, name, getattr(copy, name))
    assert summary(ZOO[row].build()) == expected


def assert_same_density(ours, zoo):
    point = {name: value + 0.1 for name, value in zoo.initial_point(0).items()}
    expected = zoo.compile_logp()(point)
    assert np.isfinite(expected)
    assert_allclose(ours.compile_logp()(point), expected, rtol=1e-12)


def test_an_sir_model_by_hand():
    priors = {"beta": pm.HalfNormal.dist(0.07), "gamma": 0.02, "initial_infective": 2}
    zoo = models.sir(OUTBREAK, 800, family="poisson", priors=priors)
    with pm.Model() as ours:
        beta = pm.HalfNormal("beta", 0.07)
        y = Epidemic("y", beta, 0.02, 800, initial_infective=2, observed=OUTBREAK)
    assert_same_density(ours, zoo)
    found = {name: x.eval({beta: 0.06}) for name, x in landmarks(y)._asdict().items()}
    for name, value in found.items():
        assert_allclose(value, zoo[name].eval({zoo["beta"]: 0.06}))
    assert_allclose(found["peak_size"], bs.epidemics.peak_prevalence(798, 2, 800 / 3))


def test_an_seir_model_by_hand():
    counts = pd.DataFrame({"incidence": OUTBREAK, "susceptible": 1400 - OUTBREAK.cumsum()})
    fixed = {"gamma": 0.03, "alpha": 0.1, "reporting": 0.8}
    fixed |= {"initial_infective": 2, "initial_exposed": 3, "initial_removed": 50}
    zoo = models.seir(counts, 1500, priors=fixed)
    with pm.Model() as ours:
        beta = 0.03 * pm.LogNormal("R0", np.log(2), 0.75)
        k = pm.Exponential("overdispersion", 5, shape=2)
        Epidemic("y", beta, population=1500, **fixed, overdispersion=k, observed=counts)
    assert_same_density(ours, zoo)


def test_an_epidemic_can_be_drawn_without_data():
    times, kinds = [5, 10, 400], ["susceptible", "removed"]
    y = Epidemic.dist(1, 0.5, 1e8, initial_infective=1e5, times=times, observed_as=kinds)
    counts = pm.draw(y, random_seed=0)
    assert counts.shape == (3, 2)
    assert_allclose(counts[-1].sum(), 1e8, rtol=1e-3)
    assert_allclose(counts[-1, 1], landmarks(y).final_size.eval(), rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": -1}, "beta must be positive"),
        ({"gamma": [1, 2]}, "gamma must be one number"),
        ({"alpha": np.nan}, "alpha must be finite"),
        ({"population": 100}, "above the population"),
        ({"reporting": 1.5}, "at most 1"),
        ({"overdispersion": [1, 2]}, "each of the 1 column"),
        ({"initial_exposed": 1}, "needs alpha"),
        ({"initial_infective": 0}, "nobody is infected"),
        ({"initial_removed": 799}, "nobody is susceptible"),
        ({"observed_as": "exposed"}, "observed_as must name"),
        ({"observed": None}, "times must be"),
    ],
)
def test_bad_epidemics_are_refused(change, message):
    good = {"beta": 1, "gamma": 1, "population": 800, "initial_infective": 1, "observed": OUTBREAK}
    with pm.Model(), pytest.raises(ValueError, match=message):
        Epidemic("y", **good | change)


def test_only_an_epidemic_has_landmarks():
    with pytest.raises(TypeError, match="Epidemic"):
        landmarks(pm.Normal.dist())


READINGS = 30 + 4 * NOISE[:20]
DIAGRAM = {"capacity": 1600, "critical_density": 40, "sigma_state": 2, "sigma_obs": 4}


def test_a_road_by_hand():
    zoo = models.traffic_density(
        READINGS, ROAD, priors=DIAGRAM | {"sigma_obs": pm.HalfNormal.dist(5)}
    )
    with pm.Model() as ours:
        Densities("y", ROAD, 1600, 40, 2, pm.HalfNormal("sigma_obs", 5), observed=READINGS)
    assert_same_density(ours, zoo)
    with ours:
        Densities("other", ROAD, **DIAGRAM, observed=READINGS[:10])
    assert ours["other_upstream"].get_value().shape == (10,)
    assert pm.draw(Densities.dist(ROAD, **DIAGRAM, steps=4), random_seed=0).shape == (4, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"capacity": 1e9}, "same units"),
        ({"critical_density": 400}, "below jam_density"),
        ({"sigma_state": 0}, "sigma_state must be a positive"),
        ({"sigma_obs": pm.HalfNormal.dist(shape=2)}, "sigma_obs must be one number"),
        ({"observed": READINGS.north}, "2 sensors"),
        ({"observed": None}, "steps must be"),
        ({"steps": 3}, "steps is 3"),
    ],
)
def test_bad_roads_are_refused(change, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        Densities("y", ROAD, **DIAGRAM | {"observed": READINGS} | change)


SPEEDS = 60 + WALK[:20]
SWITCHING = {
    "mu": 60,
    "persistence": 0.7,
    "sigma_speed": 1,
    "sigma_rate": 0.3,
    "sigma_obs": 2,
    "transition": 0.1 + 0.7 * np.eye(3),
    "initial_mean": 59,
    "initial_sd": 3,
    "rate_mean": 1,
    "rate_sd": 0.5,
}


def test_speeds_by_hand():
    fixed = SWITCHING | {"delta": [[0.5], [-0.2]]}
    covariates = {"X": X.price[:20], "Z": X.rain[:20]}
    zoo = models.traffic_speed(SPEEDS, **covariates, priors=fixed | {"gamma": pm.Normal.dist()})
    with pm.Model() as ours:
        Speeds("y", **fixed, **covariates, gamma=pm.Normal("gamma", shape=1), observed=SPEEDS)
    assert_same_density(ours, zoo)
    draws = pm.sample_prior_predictive(2, model=zoo, var_names=["gamma"], random_seed=0).prior
    future = {"X": X_FUTURE.price.to_numpy(), "Z": X_FUTURE.rain.to_numpy()}
    ahead = [bs.forecast(x, draws.to_dataset(), 6, random_seed=0, **future) for x in (ours, zoo)]
    assert_array_equal(ahead[0].y, ahead[1].y)
    assert pm.draw(Speeds.dist(**SWITCHING, steps=4), random_seed=0).shape == (4,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"persistence": 2}, "between 0 and 1"),
        ({"sigma_rate": -1}, "sigma_rate must be"),
        ({"transition": np.ones((3, 3))}, "sum to 1"),
        ({"transition": pm.Dirichlet.dist([1, 1, 1])}, r"shape \(3, 3\)"),
        ({"X": X[:20]}, "together"),
        ({"X": X[:20], "gamma": [1]}, r"gamma must have the shape \(2,\)"),
        ({"Z": pm.Normal.dist(shape=(5, 1)), "delta": [[1], [1]]}, "Z must have the shape"),
        ({"observed": READINGS}, "one series"),
    ],
)
def test_bad_speeds_are_refused(change, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        Speeds("y", **SWITCHING | {"observed": SPEEDS} | change)


def test_past_responses_by_hand():
    cases = TALLIES.north
    zoo = models.dynamic_glm(cases, "poisson", lags=2)
    with pm.Model() as ours:
        past, feedback = past_responses(Response(cases, "poisson", lags=2))
        parts = bs.components.trend(pm.HalfNormal("sigma_level", 0.5)) + past
        bs.ExponentialFamily("y", parts.system(), "poisson", observed=cases, feedback=feedback)
        with pytest.raises(ValueError, match="lags="):
            past_responses(Response(cases, "poisson"))
    assert_same_density(ours, zoo)
