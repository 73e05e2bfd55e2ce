"""The graph is the only truth: nothing is kept beside it, and the record is read in one place."""

import ast
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.transform import freeze_model
from zoo_table import NOISE, STATIONARY, WALK, X

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def fit_of(model):
    parameters = Parameters(model)
    return parameters.result(parameters.start[None, None])


def is_beside_the_graph(node):
    if isinstance(node, ast.keyword):
        return node.arg == "initval"
    if not isinstance(node, ast.Attribute):
        return False
    is_set_on_op = (
        isinstance(node.ctx, ast.Store) and ast.unparse(node.value).split(".")[-1] == "op"
    )
    return is_set_on_op or node.attr in ("tag", "set_initval")


def test_the_source_keeps_nothing_beside_the_graph():
    faults = ["x.tag.a = 1", "x.owner.op.a = 1", "f(initval=1)", "model.set_initval(x, 1)"]
    assert all(any(map(is_beside_the_graph, ast.walk(ast.parse(x)))) for x in faults)
    for path in [*ROOT.glob("bayes_ssm/**/*.py"), *ROOT.glob("models/**/*.py")]:
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        assert not [node.lineno for node in nodes if is_beside_the_graph(node)], path


def test_records_that_differ_only_in_their_labels_have_different_ops():
    one, other = (models.local_level(WALK.rename(name))["y"].owner.op for name in "ab")
    assert one == one and one != other


def test_the_verbs_read_the_record_that_was_observed_last():
    model = models.pooled_structural(NOISE)
    data, fit = model.rvs_to_values[model["y"]].data, fit_of(model).posterior.to_dataset()
    moved = bs.forecast(pm.observe(model, {"y": data + 100}), fit, 2).y_mean
    xr.testing.assert_allclose(moved, bs.forecast(model, fit, 2).y_mean + 100)

    def arx(y):
        return models.arx(y, X.price, 1, 1, offset=False)

    y = STATIONARY.fillna(0) + X.price.shift(fill_value=0)
    fit = fit_of(arx(y)).posterior.to_dataset()
    gains = [
        bs.control.dc_gain(x, fit).dc_gain for x in (arx(y), pm.observe(arx(y), {"y": -y.values}))
    ]
    assert gains[0].item() > 0.5
    np.testing.assert_allclose(gains[1], -gains[0])


def test_a_frozen_model_is_a_model():
    model = models.local_level(WALK)
    frozen, expected = freeze_model(model), bs.empirical_bayes(model, starts=1)
    found = bs.empirical_bayes(frozen, starts=1)
    assert found.attrs["log_likelihood"] == pytest.approx(expected.attrs["log_likelihood"])
    xr.testing.assert_allclose(bs.smooth_states(frozen, found), bs.smooth_states(model, expected))


@pytest.mark.parametrize("is_noted", [True, False])
def test_draws_of_a_part_that_the_model_lacks_are_refused(is_noted):
    """Both models have two states, so only their parameters tell them apart."""
    fit, smaller = fit_of(models.arima(STATIONARY, (2, 0, 1))), models.arima(STATIONARY, (2, 0, 0))
    draws = fit.posterior.to_dataset() if is_noted else fit.posterior.to_dataset().drop_attrs()
    for model in (smaller, smaller.copy()):
        with pytest.raises(ValueError, match=r"draws of \['ma'\], which the model lacks"):
            bs.smooth_states(model, draws)
