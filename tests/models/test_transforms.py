"""Every zoo model through PyMC's transforms, against the model built afresh on those data."""

import pickle
from functools import cache

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
import zoo_table
from numpy.testing import assert_allclose
from pymc.model.transform import freeze_dims_and_data, freeze_model
from pymc.sampling.mcmc import assign_step_methods
from pytensor.graph import graph_replace
from zoo_table import ZOO

import bayes_ssm as bs
from bayes_ssm.core.draws import stack_draws
from bayes_ssm.core.graph import NUMPY, named_parents, value_of
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.core.steps import OwnStep, own_steps
from bayes_ssm.workflow.convergence import identified_draws
from bayes_ssm.workflow.store import fingerprint

RECORDS = "NOISE", "STATIONARY", "WALK", "RESPONSE", "TALLIES", "OUTBREAK"
WITH_X = "structural", "dynamic_regression", "arima", "dynamic_glm", "pooled_structural", "varmax"


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@cache
def fitted(name):
    """The model, and one draw near its initial point."""
    model = ZOO[name].build()
    if model.discrete_value_vars:
        return model, bs.empirical_bayes(model, progressbar=False).posterior.to_dataset()
    parameters = Parameters(model)
    vector = parameters.start + 0.01 * np.cos(np.arange(len(parameters.start)))
    return model, parameters.result(vector[None, None]).posterior.to_dataset()


def afresh(name, monkeypatch, tables, change):
    with monkeypatch.context() as patch:
        for table in tables:
            old = getattr(zoo_table, table)
            new = old.copy()
            new.iloc[:] = change(old.to_numpy())
            patch.setattr(zoo_table, table, new)
        return ZOO[name].build()


def shuffled(values):
    """Other data with the same mean, spread and gaps, and so the same scales."""
    values = values.copy()
    values[[1, 2, 9, 11]] = values[[11, 1, 2, 9]]
    return values


def density(model, posterior):
    [record] = model.observed_RVs
    logp = pm.logp(record, model.rvs_to_values[record], warn_rvs=False)
    point = {x: x.type.make_constant(posterior[x.name].values[0, 0]) for x in model.free_RVs}
    return graph_replace(logp, point, strict=False).eval(mode=NUMPY)


def predictive(model, posterior):
    free = posterior[[x.name for x in model.free_RVs]]
    options = {"random_seed": 1, "progressbar": False, "return_inferencedata": False}
    return pm.sample_posterior_predictive(free, model, var_names=["y"], **options)["y"]


def steps(model):
    return {x.name: step for x, step in zip(model.free_RVs, own_steps(model), strict=True)}


def assert_same_verbs(name, model, other, posterior, other_posterior=None):
    def results(model, posterior):
        ahead = bs.forecast(model, posterior, 6, random_seed=1, **ZOO[name].future)
        return bs.smooth_states(model, posterior), ahead

    theirs = results(other, posterior if other_posterior is None else other_posterior)
    for found, expected in zip(results(model, posterior), theirs, strict=True):
        xr.testing.assert_allclose(found, expected)


def assert_same(name, model, other, posterior):
    assert steps(model) == steps(other)
    if any(steps(model).values()):  # as under pm.sample(model=model), with no context
        assert all(issubclass(step, OwnStep) for step in assign_step_methods(model)[1])
    assert_allclose(density(model, posterior), density(other, posterior))
    assert_allclose(predictive(model, posterior), predictive(other, posterior))
    assert_same_verbs(name, model, other, posterior)


@pytest.mark.parametrize("name", ZOO)
def test_copies(name):
    model, posterior = fitted(name)
    frozen = freeze_model(freeze_dims_and_data(model.copy()))
    for copy in (frozen, pickle.loads(cloudpickle.dumps(model))):
        assert sorted(bs.describe(copy).splitlines()) == sorted(bs.describe(model).splitlines())
        checked = identified_draws(copy, posterior), identified_draws(model, posterior)
        xr.testing.assert_allclose(*checked)
        assert_same(name, copy, model, posterior)


@pytest.mark.parametrize("name", ZOO)
def test_within_another_model(name):
    with pm.Model("outer", coords={"time": range(3)}) as outer:
        model = ZOO[name].build()
    assert not outer.named_vars
    assert fingerprint(model, ()) == fingerprint(fitted(name)[0], ())


@pytest.mark.parametrize("name", ZOO)
def test_observe(name, monkeypatch):
    (model, posterior), fresh = fitted(name), afresh(name, monkeypatch, RECORDS, shuffled)
    assert fingerprint(model, ()) != fingerprint(fresh, ())
    observed = pm.observe(model, {"y": value_of(fresh.rvs_to_values[fresh["y"]])})
    if name == "dynamic_glm-lags":
        for call in (observed.logp, lambda: bs.smooth_states(observed, posterior)):
            with pytest.raises(ValueError, match="build the model again"):
                call()
    elif name in ("arx", "traffic_speed"):  # their default priors follow the record
        assert density(observed, posterior) != density(model, posterior)
        assert_allclose(density(observed, posterior), density(fresh, posterior), rtol=0.01)
    elif name in ("auto", "linear_regression", "linear_system-innovation"):  # see `test_newer_data`
        assert_same_verbs(name, observed, fresh, posterior)
    else:
        assert_same(name, observed, fresh, posterior)
        if model.deterministics:
            options = {"progressbar": False}
            found = [
                pm.compute_deterministics(posterior, model=x, **options) for x in (observed, fresh)
            ]
            xr.testing.assert_allclose(*found)


@pytest.mark.parametrize("name", ZOO)
def test_do(name):
    model, posterior = fitted(name)
    free = posterior[[x.name for x in model.free_RVs]]
    changed = next(x for x in reversed(model.free_RVs) if x.dtype == "float64" and x.name != "z")
    is_constrained = changed.ndim > 1 or "transition" in changed.name
    other = free.assign({changed.name: free[changed.name] * (1 if is_constrained else 0.99)})
    fixed = pm.do(model, {changed.name: other[changed.name].values[0, 0]})
    assert_allclose(density(fixed, posterior), density(model, other))
    assert_same_verbs(name, fixed, model, posterior, other)


@pytest.mark.parametrize("name", [*WITH_X, "hmm-switching", "linear_regression"])
def test_set_data(name, monkeypatch):
    (model, posterior), fresh = fitted(name), afresh(name, monkeypatch, ["X"], shuffled)
    model = model.copy()
    pm.set_data({"X": fresh["X"].get_value()}, model=model)
    if name == "linear_regression":  # its free variables follow the record's X
        assert_same_verbs(name, model, fresh, posterior)
    else:
        assert_same(name, model, fresh, posterior)

    pm.set_data({"X": fresh["X"].get_value()[:7]}, model=model, coords={"time": range(7)})
    with pytest.raises(ValueError, match="length of the series"):
        bs.smooth_states(model, posterior)
    with pytest.raises(ValueError, match="length of the series"):
        density(model, posterior)
    if name != "linear_regression":
        with pytest.raises(ValueError, match=r"use bs\.forecast"):
            predictive(model, posterior)


@pytest.mark.parametrize("name", ZOO)
def test_newer_data(name, monkeypatch):
    """On a record of another mean and spread, the parameters keep their stored values."""
    model, posterior = fitted(name)
    other = afresh(name, monkeypatch, RECORDS, lambda y: 2 * y + 3)
    [record] = other.observed_RVs
    names = [x.name for x in named_parents(other, record) if x in other.deterministics]
    for each, found in zip(
        names, stack_draws(other, posterior, [other[x] for x in names]), strict=True
    ):
        assert_allclose(found, posterior[each].values, err_msg=each)
    if name not in ("arx", "arx-drift", "dynamic_glm-lags", "plant", "traffic_speed"):
        same = pm.observe(model, {"y": value_of(other.rvs_to_values[record])})
        assert_same_verbs(name, same, other, posterior)
