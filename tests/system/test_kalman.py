"""The filter, the smoother and the draws against dense Gaussian conditioning."""

import numpy as np
import pytest
from dense import CASES, dense, random_case, system_and_dense
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_ssm as bs

each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
EXACT = {"rtol": 1e-9, "atol": 1e-9}


@each_case
@pytest.mark.parametrize("seed", range(3))
def test_likelihood_and_smoother(case, seed):
    system, u, y, joint = system_and_dense(seed, **case)
    log_likelihood, mean, cov = joint.condition(y)
    assert_allclose(system.log_likelihood(y, u), log_likelihood, **EXACT)
    smoothed = system.smooth(y, u, covariances=True)
    now = [joint.state(t) for t in range(len(y) + 1)]
    assert_allclose(smoothed.state_mean, [mean[s] for s in now[:-1]], **EXACT)
    assert_allclose(smoothed.state_cov, [cov[s, s] for s in now[:-1]], **EXACT)
    assert_allclose(smoothed.state_sd**2, [np.diag(cov[s, s]) for s in now[:-1]], **EXACT)
    assert_allclose(smoothed.state_lag_cov, [cov[b, a] for a, b in zip(now, now[1:])], **EXACT)  # noqa: B905, RUF007


@each_case
def test_filter(case):
    system, u, y, joint = system_and_dense(0, **case)
    filtered = system.filter(y, u, covariances=True)
    for t in range(0, len(y), 1 + len(y) // 15):
        past = np.where(np.arange(len(y))[:, None] <= t, y, np.nan)
        if np.isfinite(past).sum() < joint.flat.shape[1]:
            assert np.isinf(filtered.state_sd[t]).any()
            continue
        _, mean, cov = joint.condition(past)
        assert_allclose(filtered.state_mean[t], mean[joint.state(t)], **EXACT)
        assert_allclose(filtered.state_cov[t], cov[joint.state(t), joint.state(t)], **EXACT)


def assert_moments(draws, mean, cov):
    """Means and covariances within five standard errors."""
    count, variance = len(draws), np.maximum(np.diag(cov), 0)
    assert (abs(draws.mean(0) - mean) <= 5 * np.sqrt(variance / count) + 1e-7).all()
    error = np.sqrt((np.outer(variance, variance) + cov**2) / count)
    assert (abs(np.cov(draws.T) - cov) <= 5.5 * error + 1e-7).all()


@each_case
def test_state_draws(case):
    system, u, y, joint = system_and_dense(0, **case)
    _, mean, cov = joint.condition(y)
    draws = system.sample_states(y, u, draws=4000, random_seed=1).values.reshape(4000, -1)
    size = draws.shape[1]
    assert_moments(draws, mean[:size], cov[:size, :size])


@pytest.mark.parametrize("name", ["known", "varying", "singular Q, stationary", "zero R"])
def test_simulation(name):
    system, u, _, joint = system_and_dense(0, **CASES[name], steps=4)
    rng = np.random.default_rng(1)
    runs = [system.simulate(4, u, random_seed=rng) for _ in range(1000)]
    draws = np.array([np.append(run.states, run.y) for run in runs])
    kept = np.delete(np.arange(len(joint.mean)), joint.state(4))
    assert_moments(draws, joint.mean[kept], joint.cov[np.ix_(kept, kept)])


NAN = np.nan
KNOWN = {"A": 1, "C": 1, "Q": 1, "R": 1, "initial_mean": 0, "initial_cov": 1}


@pytest.mark.parametrize(
    ("arguments", "y", "log_likelihood", "means"),
    [
        (KNOWN, [1, 2, 4, 3, 5], -9.603056, [1.022472, 2.067416, 3.179775, 3.471910, 4.235955]),
        (KNOWN, [1, 2, NAN, NAN, 5], -6.433258, [0.956522, 1.869565, 2.652174, 3.434783, 4.217391]),
        (
            KNOWN | {"C": [[1], [1]]},
            [(1, 1.5), (2, NAN), (NAN, NAN), (NAN, 3)],
            -6.475192,
            [1.06, 1.74, 2.16, 2.58],
        ),
        (KNOWN | {"R": 0}, [1, 2, 4], -5.756816, [1, 2, 4]),
        (
            {"A": 1, "C": 1, "Q": 1, "R": 1},
            [1, 2, 4, 3, 5],
            -7.597603,
            [1.654545, 2.309091, 3.272727, 3.509091, 4.254545],
        ),
    ],
)
def test_small_cases(arguments, y, log_likelihood, means):
    system = bs.StateSpace(**arguments)
    assert system.log_likelihood(y) == pytest.approx(log_likelihood, abs=1e-6)
    assert_allclose(system.smooth(y).state_mean[:, 0], means, atol=1e-6)


@given(
    st.integers(0, 10**6),
    st.sampled_from(sorted(CASES)),
    st.sampled_from([1e-9, 1.0, 1e9]),
    st.sampled_from([1e-9, 1.0, 1e9]),
)
def test_units_change_nothing_else(seed, name, output_unit, state_unit):
    """Each state and each output gets a unit of its own."""
    arguments, u, y = random_case(seed, **CASES[name])
    n, p = len(arguments["diffuse"]), y.shape[1]
    x, z = state_unit ** np.linspace(1, 0.5, n), output_unit ** np.linspace(1, 0.5, p)
    factors = {
        "A": x[:, None] / x,
        "B": x[:, None],
        "C": z[:, None] / x,
        "D": z[:, None],
        "Q": np.outer(x, x),
        "S": np.outer(x, z),
        "R": np.outer(z, z),
        "state_offset": x,
        "output_offset": z,
        "initial_mean": x,
        "initial_cov": np.outer(x, x),
    }
    plain = bs.StateSpace(**arguments)
    scaled = bs.StateSpace(
        **arguments | {k: arguments[k] * factors[k] for k in factors if k in arguments}
    )
    jacobian = (np.isfinite(y) * np.log(z)).sum() - np.log(x[arguments["diffuse"]]).sum()
    assert_allclose(
        scaled.log_likelihood(y * z, u) + jacobian, plain.log_likelihood(y, u), rtol=1e-7
    )
    before, after = plain.smooth(y, u), scaled.smooth(y * z, u)
    size = float(abs(before.state_mean).max())
    assert_allclose(after.state_mean / x, before.state_mean, atol=1e-7 * size)
    assert_allclose((after.state_sd / x) ** 2, before.state_sd**2, rtol=1e-6, atol=1e-9)


def test_a_huge_first_variance_loses_no_digits():
    y = np.random.default_rng(0).normal(size=30).cumsum()
    trend = {"A": [[1, 1], [0, 1]], "C": [1, 0], "Q": [0.1, 0.01], "R": 1}
    vague, flat = bs.StateSpace(**trend, initial_cov=1e18), bs.StateSpace(**trend)
    assert_allclose(
        vague.log_likelihood(y) + np.log(2 * np.pi * 1e18), flat.log_likelihood(y), **EXACT
    )
    assert_allclose(vague.smooth(y).to_dataarray(), flat.smooth(y).to_dataarray(), **EXACT)


def test_a_large_first_variance_matches_dense_algebra():
    arguments, u, y = random_case(0)
    arguments["initial_cov"] = np.diag([1e5, 1.0, 1e5])
    log_likelihood, mean, _ = dense(arguments, u, len(y)).condition(y)
    system = bs.StateSpace(**arguments)
    assert_allclose(system.log_likelihood(y, u), log_likelihood, **EXACT)
    assert_allclose(system.smooth(y, u).state_mean.values.ravel(), mean[: 3 * len(y)], atol=1e-8)


def test_collinear_diffuse_states_keep_an_infinite_sd():
    y = np.random.default_rng(0).normal(size=20)
    twins = bs.StateSpace(A=np.eye(2), C=[1, 2], Q=[0.6, 0.1], R=1)
    single = bs.StateSpace(A=1, C=1, Q=1, R=1)
    assert_allclose(twins.log_likelihood(y), single.log_likelihood(y) - 0.5 * np.log(5), **EXACT)
    smoothed = twins.smooth(y)
    assert np.isinf(smoothed.state_sd).all()
    assert_allclose(smoothed.state_mean.values @ [1, 2], single.smooth(y).state_mean[:, 0], **EXACT)
    with pytest.raises(ValueError, match="undetermined"):
        twins.sample_states(y)


def test_a_repeated_exact_sensor_adds_nothing_or_rules_the_data_out():
    y = np.array([1.0, 2.0, 4.0])
    twice = bs.StateSpace(**KNOWN | {"C": [[1], [0.3]], "R": 0})
    once = bs.StateSpace(**KNOWN | {"R": 0})
    assert twice.log_likelihood(np.c_[y, 0.3 * y]) == pytest.approx(once.log_likelihood(y))
    assert twice.log_likelihood(np.c_[y, y]) == -np.inf
    with pytest.raises(ValueError, match="no variance"):
        twice.smooth(np.c_[y, y])


def test_an_explosive_system_stays_accurate_over_a_long_record():
    arguments, _, _ = random_case(3, radius=1.5, m=0)
    system, y = bs.StateSpace(**arguments), np.random.default_rng(0).normal(size=(3000, 2))
    y[::7, 0] = np.nan
    whole, part = system.smooth(y).isel(time=1400), system.smooth(y[1260:1540]).isel(time=140)
    assert_allclose(whole.to_dataarray(), part.to_dataarray(), **EXACT)
    draws = system.sample_states(y, draws=400, random_seed=0).isel(time=1400)
    assert (abs(draws.mean("draw") - whole.state_mean) < 4 * whole.state_sd / 20).all()
