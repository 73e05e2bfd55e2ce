"""Sequences, regressors, lags and moves that vary, against a sum over every path of states."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from fits import fixed, only
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import bayes_ssm as bs

STEPS = 7
_rng = np.random.default_rng(0)
X, Z = _rng.normal(size=(2, STEPS, 2))
Y = np.array([1, 0, 3, 2, 1, 2, 0.0])
GAPPY = np.array([1, 0, np.nan, 2, 1, 3, 0.0])
CHAIN = {
    "transition": np.array([[0.7, 0.2, 0.1], [0.15, 0.6, 0.25], [0.3, 0.05, 0.65]]),
    "delta": _rng.normal(size=(6, 2)),
}
ONE_WAY = {
    "transition": np.array([[0.6, 0.4, 0], [0, 0.5, 0.5], [0, 0, 1]]),
    "initial": np.array([0.8, 0.2, 0]),
}
NORMAL = {"mu": np.array([-1.0, 0.5, 2]), "sigma": np.array([0.7, 1.5, 1])}
BETA, AR = 0.5 * _rng.normal(size=(2, 3, 2))
CASES = {
    "everything": CHAIN | NORMAL | {"beta": BETA, "ar": AR},
    "shared": ONE_WAY | NORMAL | {"beta": BETA[0], "ar": AR[0, :1], "sigma": np.array(0.8)},
    "poisson": CHAIN
    | {"rate": np.array([0.5, 2, 4]), "beta": BETA, "initial": np.r_[0.1, 0.3, 0.6]},
    "categorical": CHAIN
    | {"probability": np.array([[6, 3, 1, 0], [1, 4, 3, 2], [1, 1, 2, 6]]) / 10},
}


@pytest.fixture(autouse=True)
def _no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def covariates(case, rows=slice(None)):
    return {
        x: data[rows] for x, data, name in (("X", X, "beta"), ("Z", Z, "delta")) if name in case
    }


def build(case, y):
    with pm.Model() as model:
        bs.HiddenMarkov("y", **case, **covariates(case, slice(len(y))), observed=y)
    return model


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


class Paths:
    """Each path's prior, and its mean, variance and log-density of y[t] given the earlier y."""

    def __init__(self, case, y):
        times = np.arange(len(y))
        self.paths = s = np.array(list(product(range(3), repeat=len(y))))
        P = np.tile(case["transition"], (len(y), 1, 1))
        P[:, ~np.eye(3, dtype=bool)] *= np.exp(Z[times] @ case.get("delta", np.zeros((6, 2))).T)
        P /= P.sum(axis=2, keepdims=True)
        first = case.get("initial", np.linalg.matrix_power(P[0], 2000)[0])
        with np.errstate(divide="ignore"):
            self.prior = np.log(first[s[:, 0]] * P[times[1:], s[:, :-1], s[:, 1:]].prod(axis=1))
        effect = (np.broadcast_to(case.get("beta", 0), (3, 2))[s] * X[times]).sum(axis=2)
        if "mu" in case:
            self.level, self.ar = case["mu"][s] + effect, (np.ones((3, 1)) * case["ar"])[s]
            past = [pd.DataFrame(y - self.level).shift(i, axis=1) for i in (1, 2)]
            self.mean = self.level + sum(
                self.ar[..., i] * past[i].to_numpy() for i in range(self.ar.shape[2])
            )
            self.variance = (np.ones(3) * case["sigma"])[s] ** 2
            self.table = stats.norm.logpdf(y, self.mean, self.variance**0.5)
        elif "rate" in case:
            self.level = self.mean = self.variance = case["rate"][s] * np.exp(effect)
            self.table = stats.poisson.logpmf(y, self.mean)
        else:
            states = [stats.rv_discrete(values=(range(4), p)) for p in case["probability"]]
            self.level = self.mean = np.array([x.mean() for x in states])[s]
            self.variance = np.array([x.var() for x in states])[s]
            self.table = np.array([x.logpmf(y) for x in states])[s, times]
        self.modelled = times[~np.isnan(self.table[0])]

    def joint(self, times=range(STEPS)):
        return self.prior + self.table[:, [t for t in self.modelled if t in times]].sum(axis=1)

    def evidence(self, times=range(STEPS)):
        return logsumexp(self.joint(times))

    def weights(self, times=range(STEPS)):
        return np.exp(self.joint(times) - self.evidence(times))

    def marginal(self, t, times=range(STEPS)):
        return np.bincount(self.paths[:, t], self.weights(times))

    def predict(self, t, times):
        weights = self.weights(times)
        mean = weights @ self.mean[:, t]
        return mean, np.sqrt(weights @ (self.variance[:, t] + (self.mean[:, t] - mean) ** 2))

    def continued(self, start, y):
        """Return the mean and the sd of each y[t] from ``start`` on, given those before."""
        shocks = np.zeros((*self.level.shape, len(y)))  # the weights of each time's noise in y
        deviation = np.where(np.arange(len(y)) < start, y - self.level, 0)
        for t in range(start, len(y)):
            shocks[:, t, t] = self.variance[:, t] ** 0.5
            for i in range(self.ar.shape[2] if hasattr(self, "ar") else 0):
                deviation[:, t] += self.ar[:, t, i] * deviation[:, t - 1 - i]
                shocks[:, t] += self.ar[:, t, i, None] * shocks[:, t - 1 - i]
        means, variances = (self.level + deviation)[:, start:], (shocks**2).sum(axis=2)[:, start:]
        return means, variances


def mixed(weights, means, variances):
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


def assert_moments(draws, mean, sd):
    """The first two moments of the draws, within four standard errors."""
    z = (np.asarray(draws) - mean) / sd
    for power, expected in ((z, 0), (z**2, 1)):
        assert (abs(power.mean(axis=0) - expected) < 4 * stats.sem(power)).all()


@pytest.mark.parametrize("y", [Y, GAPPY], ids=["whole", "gap"])
@pytest.mark.parametrize("name", CASES)
def test_every_verb_equals_enumeration(name, y):
    model, exact, fit, times = build(CASES[name], y), Paths(CASES[name], y), fixed(), range(STEPS)
    close(model.compile_logp()({}), exact.evidence())
    close(only(bs.smooth_states(model, fit)).state_mean, [exact.marginal(t) for t in times])
    filtered = [exact.marginal(t, range(t + 1)) for t in times]
    close(only(bs.filter_states(model, fit)).state_mean, filtered)
    best = only(bs.viterbi(model, fit)).values
    close(exact.joint()[best @ 3 ** np.arange(STEPS)[::-1]], exact.joint().max())
    signal = only(bs.decompose(model, fit))
    close([signal.signal_mean, signal.signal_sd], mixed(exact.weights(), exact.level, 0))
    mean, sd = np.transpose([exact.predict(t, range(t)) for t in times])
    close(only(bs.residuals(model, fit)), (y - mean) / sd)
    for kind, others in {"one-step": range, "leave-one-out": lambda t: set(times) - {t}}.items():
        terms = [
            exact.evidence({t, *others(t)}) - exact.evidence(others(t)) for t in exact.modelled
        ]
        close(only(bs.compute_log_likelihood(model, fit, kind).log_likelihood.y), terms)


@pytest.mark.parametrize("name", CASES)
def test_draws_follow_the_enumeration(name):
    case, many = CASES[name], fixed(1000)
    model, exact = build(case, Y), Paths(case, Y)
    paths = bs.sample_states(model, many, random_seed=0).values[0]
    assert np.isfinite(exact.joint()[paths @ 3 ** np.arange(STEPS)[::-1]]).all()
    sums = [np.column_stack([s.sum(1), (np.diff(s) != 0).sum(1)]) for s in (paths, exact.paths)]
    assert_moments(sums[0], *mixed(exact.weights(), sums[1], 0))

    drawn = bs.sample_predictive(model, many, random_seed=0).posterior_predictive.y.values[0]
    expected = [exact.predict(t, set(range(STEPS)) - {t}) for t in exact.modelled]
    assert_moments(drawn, *np.transpose(expected))

    ahead = bs.forecast(build(case, Y[:4]), many, random_seed=0, **covariates(case, slice(4, None)))
    mean, sd = mixed(exact.weights(range(4)), *exact.continued(4, Y))
    close([only(ahead).y_mean, only(ahead).y_sd], [mean, sd])
    close(only(ahead).state_mean, [exact.marginal(t, range(4)) for t in range(4, STEPS)])
    assert_moments(ahead.y[0], mean, sd)

    order = case.get("ar", np.empty(0)).shape[-1]
    records = pm.draw(model["y"], 1000, random_seed=0)
    close(records[:, :order], np.tile(Y[:order], (1000, 1)))
    assert_moments(records[:, order:], *mixed(exact.weights([]), *exact.continued(order, Y)))


@pytest.mark.parametrize("name", CASES)
def test_gradient_equals_finite_differences(name):
    point, rng = CASES[name], np.random.default_rng(0)
    inputs = {key: pt.tensor(key, shape=value.shape) for key, value in point.items()}
    with pm.Model():
        data = {key: [x, x[::-1][:5]] for key, x in covariates(point).items()}
        record = bs.HiddenMarkov("y", **inputs, **data, observed=[GAPPY, Y[:5]])
    logp, free = pm.logp(record, record.owner.inputs[-1]), list(inputs.values())
    function = pytensor.function(free, [logp, *pytensor.grad(logp, free)])
    for (key, value), gradient in zip(point.items(), function(**point)[1:], strict=True):
        for _ in range(3):
            move = value * rng.normal(size=value.shape)
            if key in ("transition", "initial", "probability"):
                move -= value * move.sum(axis=-1, keepdims=True)
            ends = (np.asarray(value + h * move) for h in (1e-6, -1e-6))
            up, down = (function(**point | {key: end})[0] for end in ends)
            assert (gradient * move).sum() == pytest.approx((up - down) / 2e-6, abs=1e-7)


@settings(max_examples=10)
@given(st.lists(st.sampled_from([np.nan, -300, 0, 1, 110]), min_size=3, max_size=STEPS))
def test_gaps_and_outliers_lose_no_path(y):
    case, y = CASES["shared"] | {"mu": np.array([0.0, 50, 100]), "ar": AR}, np.array(y, float)
    model, exact = build(case, y), Paths(case, y)
    smoothed = only(bs.smooth_states(model, fixed())).state_mean
    np.testing.assert_allclose(smoothed, [exact.marginal(t) for t in range(len(y))], atol=1e-9)


def test_each_sequence_is_as_it_would_be_alone():
    case, dates = CASES["everything"], pd.date_range("2020-01", periods=STEPS + 2, freq="MS")
    y = {"long": pd.Series(GAPPY, dates[:7]), "short": pd.Series(Y[:4], dates[1:5])}
    shared = pd.DataFrame(np.vstack([Z, X[:2]]), dates, ["a", "b"])
    own = {"short": X[3:], "long": X}
    future = {"X": {"long": X[:2], "short": Z[:2]}, "Z": shared}
    with pm.Model() as model:
        bs.HiddenMarkov("y", **case, X=own, Z=shared, observed=y)
    ahead, total = bs.forecast(model, fixed(), 2, **future), 0
    for name, series in y.items():
        with pm.Model() as alone:
            bs.HiddenMarkov("y", **case, X=own[name], Z=shared, observed=series)
        total += alone.compile_logp()({})
        for verb in (bs.smooth_states, bs.viterbi, bs.residuals, bs.decompose):
            expected, found = verb(alone, fixed()), verb(model, fixed()).sel(series=name, drop=True)
            xr.testing.assert_allclose(found, expected.reindex(time=dates[:7]))
            xr.testing.assert_allclose(verb(model, fixed(), var_name=name), expected)
        expected = bs.forecast(alone, fixed(), 2, X=future["X"][name], Z=shared).drop_vars("y")
        found = ahead.drop_vars("y").sel(series=name, drop=True).dropna("time")
        xr.testing.assert_allclose(found, expected)
    close(model.compile_logp()({}), total)
    assert np.isfinite(pm.draw(model["y"], random_seed=0)).sum(axis=1).tolist() == [7, 4]
    assert bs.sample_predictive(model, fixed()).posterior_predictive.sizes["observation"] == 2 + 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": None}, "X and beta must be given together"),
        ({"delta": None}, "Z and delta must be given together"),
        ({"beta": [1, 2, 3]}, r"beta must have the shape \(3, 2\) or \(2,\)"),
        ({"ar": 0.5}, r"ar must have the shape \(3, 1\) or \(1,\)"),
        ({"ar": np.zeros(8)}, "fewer states or lags"),
        ({"delta": np.zeros((3, 2))}, r"delta must have the shape \(6, 2\)"),
        ({"Z": Z[1:]}, "Z has 6 rows"),
        ({"mu": None, "sigma": None, "rate": 1}, "ar needs Gaussian"),
        ({"observed": {"a": Y, "b": Y}, "X": {"a": X}}, r"X lacks the series \['b'\]"),
        ({"observed": [X, X]}, "one column"),
    ],
)
def test_bad_arguments(change, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        bs.HiddenMarkov("y", **CASES["everything"] | {"X": X, "Z": Z, "observed": Y} | change)


def test_bad_forecasts():
    model = build(CASES["everything"], Y)
    with pytest.raises(ValueError, match="needs Z="):
        bs.forecast(model, fixed(), X=X)
    with pytest.raises(ValueError, match=r"no data over time called \['u'\]"):
        bs.forecast(model, fixed(), X=X, Z=Z, u=Y)
    with pytest.raises(ValueError, match=r"last 2 value\(s\), and y has a gap"):
        bs.forecast(build(CASES["everything"], GAPPY[:4]), fixed(), X=X, Z=Z)
