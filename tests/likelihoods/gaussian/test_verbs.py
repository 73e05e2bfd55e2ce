"""The verbs on models written by hand, against dense Gaussian algebra."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from dense import CASES, dense, random_case
from fits import fixed, only
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ssm as bs
from bayes_ssm.core.future import continue_index


def scaled_model(arguments, u, y):
    """The case's system, when ``gain`` is 1."""
    with pm.Model() as model:
        system = bs.StateSpace(**arguments | {"C": pm.Normal("gain") * arguments["C"]})
        bs.LinearGaussian("y", system, u, observed=y)
    return model


def predictive(joint, y, t):
    """The log-density of y[t] given the rows of ``y`` that are not hidden."""
    hidden = y.copy()
    hidden[t] = np.nan
    _, mean, cov = joint.condition(hidden)
    seen = np.arange(len(mean))[joint.output(t)][~np.isnan(y[t])]
    return stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(
        y[t][~np.isnan(y[t])]
    )


@pytest.mark.parametrize("name", ["known", "mixed", "varying mixed", "zero R, diffuse"])
def test_pointwise_terms(name):
    arguments, u, y = random_case(0, **CASES[name])
    y[5] = np.nan
    model, joint = scaled_model(arguments, u, y), dense(arguments, u, len(y))
    loo = bs.compute_log_likelihood(model, fixed(gain=1)).log_likelihood
    assert loo.time.values.tolist() == np.flatnonzero(np.isfinite(y).any(axis=1)).tolist()
    assert_allclose(only(loo.y), [predictive(joint, y, t) for t in loo.time.values], rtol=1e-8)
    ahead = bs.compute_log_likelihood(model, fixed(gain=1), "one-step").log_likelihood
    past = [np.where(np.arange(len(y))[:, None] <= t, y, np.nan) for t in ahead.time.values]
    expected = [predictive(joint, x, t) for x, t in zip(past, ahead.time.values, strict=True)]
    assert_allclose(only(ahead.y), expected, rtol=1e-8)
    assert (loo.attrs["kind"], ahead.attrs["kind"]) == ("leave-one-out", "one-step")


def test_pointwise_terms_of_the_small_case():
    with pm.Model() as model:
        system = bs.StateSpace(1, 1, 1, pm.HalfNormal("R"), initial_mean=0, initial_cov=1)
        bs.LinearGaussian("y", system, observed=[1, 2, 4, 3, 5])
    for kind, expected in {
        "one-step": [-1.515512, -1.827084, -2.696694, -1.399644, -2.164121],
        "leave-one-out": [-1.159999, -1.211290, -1.828330, -1.449036, -2.164121],
    }.items():
        idata = fixed(R=1)
        result = bs.compute_log_likelihood(model, idata, kind)
        assert_allclose(only(result.log_likelihood.y), expected, atol=1e-6)
        assert "log_likelihood" not in idata.children
    whole = pm.compute_log_likelihood(
        idata, model=model, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert whole.log_likelihood.y.item() == pytest.approx(-9.603056)


def test_arviz_loo_meets_exact_cross_validation():
    y = np.random.default_rng(0).normal(1, 1, 30)
    y[3] = np.nan
    with pm.Model() as model:
        system = bs.StateSpace(0.5, 1, 1, 1, output_offset=pm.Flat("mean"))
        bs.LinearGaussian("y", system, observed=y)
    # The same model with the mean as a diffuse state has no parameter left to cross-validate.
    arguments = {"A": np.diag([0.5, 1]), "C": np.ones((1, 2)), "Q": np.diag([1.0, 0]), "R": 1.0}
    joint = dense(arguments | {"diffuse": np.array([False, True])}, None, 30)
    _, mean, cov = joint.condition(y[:, None])
    draws = np.random.default_rng(1).normal(mean[1], cov[1, 1] ** 0.5, (2, 1000))
    idata = xr.Dataset({"mean": (("chain", "draw"), draws)}, {"chain": [0, 1], "draw": range(1000)})
    found = az.loo(bs.compute_log_likelihood(model, idata), pointwise=True)
    exact = [predictive(joint, y[:, None], t) for t in range(30) if t != 3]
    # An importance-sampling estimate has about the standard error of the terms themselves.
    terms = bs.compute_log_likelihood(model, idata).log_likelihood.y
    assert (abs(found.elpd_i - exact) < 5 * terms.std(("chain", "draw")) / np.sqrt(2000)).all()


@pytest.mark.parametrize("name", ["known", "diffuse", "singular Q"])
def test_forecast(name):
    arguments, u, y = random_case(0, **CASES[name])
    y[8:] = np.nan
    joint = dense(arguments, u, len(y))
    _, mean, cov = joint.condition(y)
    mean, cov = mean[-8:], cov[-8:, -8:]
    model = scaled_model(arguments, u[:8], y[:8])
    ahead = bs.forecast(model, fixed(2000, gain=1), u=u[8:], random_seed=0)
    assert ahead.time.values.tolist() == [8, 9, 10, 11]
    assert_allclose(only(ahead.y_mean).values.ravel(), mean, rtol=1e-9)
    assert_allclose(only(ahead.y_sd).values.ravel() ** 2, np.diag(cov), rtol=1e-9)
    white = np.linalg.solve(np.linalg.cholesky(cov), (ahead.y.values.reshape(2000, 8) - mean).T)
    assert abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(2000)
    assert abs(np.cov(white) - np.eye(8)).max() < 4.5 * np.sqrt(2 / 2000)


def test_each_draw_gets_its_own_parameters_and_a_second_call_compiles_nothing(monkeypatch):
    arguments, u, y = random_case(0)
    gains = np.random.default_rng(0).uniform(0.5, 2, (3, 50))
    idata = xr.Dataset(
        {"gain": (("draw", "chain"), gains.T)}, {"chain": [4, 5, 6], "draw": range(50)}
    )
    model = scaled_model(arguments, u, y)

    def run():
        seeded = bs.sample_states(model, idata, random_seed=0)
        return (
            bs.smooth_states(model, idata),
            seeded,
            bs.forecast(model, idata, u=u[:2], random_seed=0),
        )

    first = run()
    system = bs.StateSpace(**arguments | {"C": gains[1, 37] * arguments["C"]})
    assert_allclose(first[0].state_mean.sel(chain=5, draw=37), system.smooth(y, u).state_mean)
    assert "state_cov" not in first[0]
    monkeypatch.setattr(pytensor.compile.maker.FunctionMaker, "__init__", None)
    for again, before in zip(run(), first, strict=True):
        xr.testing.assert_identical(again, before)


def test_residuals_are_white_and_absent_only_where_they_must_be():
    arguments, u, y = random_case(0, start="diffuse")
    found = only(bs.residuals(scaled_model(arguments, u, y), fixed(gain=1))).values
    seen = np.flatnonzero(np.isfinite(y))
    assert np.flatnonzero(np.isfinite(found)).tolist() == seen[3:].tolist()
    joint, last = dense(arguments, u, len(y)), seen[-1]
    _, mean, cov = joint.condition(np.where(np.arange(y.size) == last, np.nan, y.ravel()))
    row = joint.output(0).start + last
    assert found.flat[last] == pytest.approx((y.flat[last] - mean[row]) / np.sqrt(cov[row, row]))


def test_unnamed_states_and_the_offset_add_up_to_the_signal():
    arguments, u, y = random_case(0, noise="zero R")
    parts = only(bs.decompose(scaled_model(arguments, u, y), fixed(gain=1)))
    assert parts.component.values.tolist() == ["state_0", "state_1", "state_2", "offset"]
    assert_allclose(parts.component_mean.sum("component"), parts.signal_mean, atol=1e-9)
    assert_allclose(parts.signal_mean.values[np.isfinite(y)], y[np.isfinite(y)])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=9, freq="ME"),
        pd.date_range("2020-01-01", periods=9, freq="B"),
        pd.date_range("2021-03-22", periods=9, freq="D", tz="Europe/Oslo"),
        pd.Index(np.arange(1871, 1880)),
        pd.Index(np.arange(9) / 4),
        pd.timedelta_range(0, periods=9, freq="5min"),
    ],
)
def test_times_continue(index):
    assert list(continue_index(pd.Index(list(index[:6])), 3)) == list(index[6:])


def test_errors_name_their_cause():
    arguments, u, y = random_case(0)
    model = scaled_model(arguments, u, y)
    for call, message in [
        (lambda: bs.forecast(model, fixed(gain=1), 2), "needs u="),
        (lambda: bs.forecast(model, fixed(gain=1), 2, u=u[:3]), "u must have the shape"),
        (lambda: bs.forecast(model, fixed(gain=1), u=u[:3], X=u[:3]), r"no data .* \['X'\]"),
        (lambda: bs.smooth_states(model, fixed(other=1)), "another model"),
        (lambda: bs.smooth_states(model, fixed(gain=[1, 2])), "another model"),
        (lambda: bs.smooth_states(model, None), "idata must be"),
        (lambda: bs.smooth_states(pm.Model(), fixed(gain=1)), "no observed state-space"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    model = scaled_model(*random_case(0, varying=True, m=0))
    with pytest.raises(ValueError, match="A varies in time"):
        bs.forecast(model, fixed(gain=1), 2)
