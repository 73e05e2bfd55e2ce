"""The distribution and its verbs against a sum over every path of states."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from fits import fixed, only
from scipy import stats
from scipy.special import logsumexp

import bayes_ssm as bs

DENSE = np.array([[0.7, 0.2, 0.1], [0.15, 0.6, 0.25], [0.3, 0.05, 0.65]])
CHAINS = {
    "stationary": (DENSE, None),
    "given": (DENSE, np.array([0.1, 0.3, 0.6])),
    "cycle": (np.array([[0.6, 0.4, 0], [0, 0.5, 0.5], [0.3, 0, 0.7]]), None),
    "one-way": (np.array([[0.6, 0.4, 0], [0, 0.5, 0.5], [0, 0, 1]]), np.array([0.8, 0.2, 0])),
}
EMISSIONS = {
    "gaussian": {"mu": np.array([-1.0, 0.5, 2]), "sigma": np.array([0.7, 1.5, 1])},
    "poisson": {"rate": np.array([0.5, 2, 4])},
    "categorical": {"probability": np.array([[6, 3, 1, 0], [1, 4, 3, 2], [1, 1, 2, 6]]) / 10},
}
Y = np.array([np.nan, 0, 3, np.nan, 1, 2])


@pytest.fixture(autouse=True)
def _no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


class Paths:
    def __init__(self, transition, initial, emission, steps):
        self.paths = np.array(list(product(range(len(transition)), repeat=steps)))
        first = np.linalg.matrix_power(transition, 2000)[0] if initial is None else initial
        with np.errstate(divide="ignore"):
            moves = np.log(transition[self.paths[:, :-1], self.paths[:, 1:]])
            self.prior = np.log(first[self.paths[:, 0]]) + moves.sum(axis=1)
        if "mu" in emission:
            self.states = list(map(stats.norm, emission["mu"], emission["sigma"]))
        elif "rate" in emission:
            self.states = list(map(stats.poisson, emission["rate"]))
        else:
            self.states = [stats.rv_discrete(values=(range(4), p)) for p in emission["probability"]]

    def joint(self, y, times=slice(None)):
        times = [t for t in np.arange(len(y))[times] if not np.isnan(y[t])]
        table = np.array([(getattr(x, "logpdf", None) or x.logpmf)(y) for x in self.states])
        return self.prior + table[self.paths[:, times], times].sum(axis=1)

    def evidence(self, y, times=slice(None)):
        return logsumexp(self.joint(y, times))

    def weights(self, y, times=slice(None)):
        return np.exp(self.joint(y, times) - self.evidence(y, times))

    def marginal(self, y, t, times=slice(None)):
        return np.bincount(self.paths[:, t], self.weights(y, times))

    def predict(self, y, t):
        p = self.marginal(y, t, slice(t))
        mean = p @ [x.mean() for x in self.states]
        return mean, np.sqrt(p @ [x.var() + x.mean() ** 2 for x in self.states] - mean**2)


def build(transition, initial, emission, y):
    with pm.Model() as model:
        bs.HiddenMarkov("y", transition, initial=initial, observed=y, **emission)
    return model


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def assert_frequencies(counts, probabilities):
    """A χ² test at about four standard errors, with the rare cells pooled."""
    assert not counts[probabilities == 0].any()
    expected = probabilities * counts.sum()
    common = expected > 10
    cells = [np.append(x[common], x[~common].sum() + 1e-9) for x in (counts, expected)]
    assert stats.chisquare(*cells).pvalue > 1e-4


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize("chain", CHAINS)
def test_every_verb_equals_enumeration(chain, emission):
    parts, times, fit = (*CHAINS[chain], EMISSIONS[emission]), np.arange(len(Y)), fixed()
    model, exact, seen = build(*parts, Y), Paths(*parts, len(Y)), times[~np.isnan(Y)]
    close(model.compile_logp()({}), exact.evidence(Y))
    smoothed = only(bs.smooth_states(model, fit, covariances=True))
    close(smoothed.state_mean, [exact.marginal(Y, t) for t in times])
    close(
        smoothed.state_cov[2],
        np.cov(np.eye(3)[exact.paths[:, 2]].T, aweights=exact.weights(Y), ddof=0),
    )
    filtered = only(bs.filter_states(model, fit))
    close(filtered.state_mean, [exact.marginal(Y, t, slice(t + 1)) for t in times])
    best = only(bs.viterbi(model, fit)).values
    close(exact.joint(Y)[best @ 3 ** times[::-1]], exact.joint(Y).max())
    signal = smoothed.state_mean.values @ [x.mean() for x in exact.states]
    close(only(bs.decompose(model, fit)).signal_mean, signal)

    mean, sd = np.transpose([exact.predict(Y, t) for t in times])
    close(only(bs.residuals(model, fit)), (Y - mean) / sd)
    for kind, terms in {
        "one-step": [exact.evidence(Y, slice(t + 1)) - exact.evidence(Y, slice(t)) for t in seen],
        "leave-one-out": [exact.evidence(Y) - exact.evidence(Y, times != t) for t in seen],
    }.items():
        close(only(bs.compute_log_likelihood(model, fit, kind).log_likelihood.y), terms)

    ahead = only(bs.forecast(build(*parts, Y[:3]), fit, 3, random_seed=0))
    past = np.where(times < 3, Y, np.nan)
    close(np.c_[ahead.y_mean, ahead.y_sd], [exact.predict(past, t) for t in times[3:]])
    close(ahead.state_mean, [exact.marginal(past, t) for t in times[3:]])


@pytest.mark.parametrize("chain", CHAINS)
def test_path_draws_follow_the_posterior(chain):
    parts, y = (*CHAINS[chain], EMISSIONS["gaussian"]), Y[1:5]
    paths = bs.sample_states(build(*parts, y), fixed(4000), random_seed=0).values[0]
    counts = np.bincount(paths @ [27, 9, 3, 1], minlength=81)
    assert_frequencies(counts, Paths(*parts, 4).weights(y))


@pytest.mark.parametrize("emission", EMISSIONS)
def test_draws_and_forecasts_follow_the_density(emission):
    parts = DENSE, None, EMISSIONS[emission]
    exact = Paths(*parts, 3)
    edges = [0.5, 1.5, 2.5]
    cells = np.diff([[0, *x.cdf(edges), 1] for x in exact.states])
    prior = pm.draw(bs.HiddenMarkov.dist(DENSE, steps=3, **parts[2]), 2000, random_seed=0)
    ahead = bs.forecast(build(*parts, [3.0]), fixed(2000), 2, random_seed=0).y.values[0]
    for pairs, past in ((prior[:, 1:], np.nan), (ahead, 3.0)):
        weights = exact.weights(np.array([past, np.nan, np.nan]))
        table = np.einsum("k,ki,kj->ij", weights, *cells[exact.paths[:, 1:].T])
        counts = np.bincount(np.digitize(pairs, edges) @ [4, 1], minlength=16)
        assert_frequencies(counts, table.ravel())


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize("chain", CHAINS)
def test_gradient_equals_finite_differences(chain, emission):
    point = dict(zip(("transition", "initial"), CHAINS[chain], strict=True)) | EMISSIONS[emission]
    point = {name: value for name, value in point.items() if value is not None}
    inputs = {name: pt.tensor(name, shape=value.shape) for name, value in point.items()}
    logp = pm.logp(bs.HiddenMarkov.dist(steps=len(Y), **inputs), Y)
    free = list(inputs.values())
    function = pytensor.function(free, [logp, *pytensor.grad(logp, free)])
    rng = np.random.default_rng(0)
    for (name, value), gradient in zip(point.items(), function(**point)[1:], strict=True):
        for _ in range(3):
            move = value * rng.normal(size=value.shape)
            if name not in ("mu", "sigma", "rate"):
                move -= value * move.sum(axis=-1, keepdims=True)
            up, down = (function(**point | {name: value + h * move})[0] for h in (1e-6, -1e-6))
            assert (gradient * move).sum() == pytest.approx((up - down) / 2e-6, abs=1e-7)


@pytest.mark.parametrize("chain", CHAINS)
def test_an_outlier_loses_no_path(chain):
    """On the one-way chain, the state that underflows at the outlier is the right one."""
    parts = *CHAINS[chain], {"mu": np.array([0.0, 50, 100]), "sigma": np.ones(3)}
    y = np.array([0, 0, 110, 0, 0, -300.0])
    model, exact = build(*parts, y), Paths(*parts, 6)
    close(model.compile_logp()({}), exact.evidence(y))
    close(
        only(bs.smooth_states(model, fixed())).state_mean, [exact.marginal(y, t) for t in range(6)]
    )


def test_a_chain_that_hardly_moves_keeps_its_stationary_start():
    model = build([[1, 1e-20], [3e-20, 1]], None, {"rate": [1, 2]}, [np.nan])
    close(only(bs.filter_states(model, fixed())).state_mean, [[0.75, 0.25]])


def test_a_long_record_of_independent_states_is_a_mixture():
    y, p = np.random.default_rng(0).poisson(270, 100_000), np.array([0.3, 0.7])
    model = build([p, p], None, {"rate": [250, 280]}, y)
    expected = logsumexp(stats.poisson.logpmf(y[:, None], [250, 280]), b=p, axis=1).sum()
    close(model.compile_logp()({}), expected)


@pytest.mark.parametrize(
    ("transition", "sigma", "y"),
    [
        (DENSE, 0, 0),
        (DENSE, -1, 0),
        (DENSE, np.nan, 0),
        (DENSE, 1e-200, 1e200),
        (DENSE, 1, np.inf),
        (2 * DENSE, 1, 0),
        (np.nan * DENSE, 1, 0),
        (np.eye(3), 1, 0),
        (CHAINS["cycle"][0], 1, np.inf),
    ],
)
def test_no_density_is_minus_infinity_with_a_finite_gradient(transition, sigma, y):
    inputs = [pt.tensor(shape=(3, 3)), pt.dscalar()]
    rv = bs.HiddenMarkov.dist(inputs[0], mu=[0, 1, 2], sigma=inputs[1], steps=2)
    logp = pm.logp(rv, np.array([0.0, y]))
    outputs = [logp, *pytensor.grad(logp, inputs)]
    value, *gradients = pytensor.function(inputs, outputs)(transition, sigma)
    assert value == -np.inf
    assert all(np.isfinite(x).all() for x in gradients)


def test_impossible_counts():
    rv = bs.HiddenMarkov.dist(DENSE, steps=1, **EMISSIONS["categorical"])
    assert [pm.logp(rv, np.array([y])).eval() for y in (-1, 0.5, 4)] == [-np.inf] * 3
    with pytest.raises(ValueError, match="y is impossible"):
        bs.viterbi(build(DENSE, None, {"rate": 0}, [0, 1]), fixed())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": DENSE[:2]}, "transition must have the shape"),
        ({"transition": DENSE.T}, "each row of transition must sum to 1"),
        ({"transition": np.eye(3)}, "initial is needed"),
        ({"initial": [0.5, 0.5]}, r"initial must have the shape \(3,\)"),
        ({"rate": [1, 2]}, "rate must have the shape"),
        ({"rate": -1}, "rate must not be negative"),
        ({"mu": 0}, "give mu and sigma, or rate"),
        ({"observed": [1, 2.5]}, "fractional value at time 1"),
        ({"observed": np.ones((4, 2))}, "one series"),
        ({"rate": None, "probability": np.eye(3)}, "category above 2 at time 2"),
    ],
)
def test_bad_arguments(change, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        bs.HiddenMarkov("y", **{"transition": DENSE, "rate": 1, "observed": Y} | change)
