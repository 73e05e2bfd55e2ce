"""Both mixture Kalman filters against the Kalman filter and all sequences of regimes."""

from dataclasses import replace
from itertools import product

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_ssm as bs
from bayes_ssm.models import traffic_speed
from bayes_ssm.particle import CollapseWarning, MixtureFilter, mixture_filter
from bayes_ssm.traffic import SwitchingSpeed
from bayes_ssm.traffic.speed_filter import SpeedEstimator, draw_ahead

RNG = np.random.default_rng(0)
T = 6
SCHEMES = [(0, "systematic"), (0.9, "stratified"), (1, "multinomial"), (1, "systematic")]
collapsing = pytest.mark.filterwarnings("ignore::bayes_ssm.particle.CollapseWarning")


def random_regime():
    Q, R, P = (x @ x.T + np.eye(2) / 2 for x in RNG.normal(size=(3, 2, 2)))
    A, C = RNG.normal(size=(2, T, 2, 2)) * 0.7
    B, D = RNG.normal(size=(2, 2, 1))
    c, d, mean = RNG.normal(size=(3, 2))
    return bs.StateSpace(A, C, Q, R, B, D, None, mean, P, state_offset=c, output_offset=d)


REGIMES = [random_regime(), random_regime()]
MOVES, FIRST = RNG.dirichlet([2, 2], (T - 1, 2)), np.array([0.3, 0.7])
U, Y = RNG.normal(size=(T, 1)), 2 * RNG.normal(size=(T, 2))
Y[2], Y[3, 0], Y[4, 1] = np.nan, np.nan, np.nan


def assert_mean(samples, expected):
    samples = np.asarray(samples)
    assert (abs(samples.mean(axis=0) - expected) <= 4 * stats.sem(samples) + 1e-12).all()


@pytest.fixture(scope="module")
def enumerated():
    """Return p(y), and the last state's mean and square and the last regime's mean given y."""
    masses, values = [], []
    for path in product(range(2), repeat=T):
        now = [REGIMES[k] for k in path]
        after = [*now[1:], now[-1]]

        def stack(name, regimes):
            rows = [getattr(x, name) for x in regimes]
            return np.array([x[t] if x.ndim == 3 else x for t, x in enumerate(rows)])

        system = replace(
            now[0],
            **{name: stack(name, after) for name in ("A", "B", "Q", "state_offset")},
            **{name: stack(name, now) for name in ("C", "D", "R", "output_offset")},
        )
        prior = FIRST[path[0]] * MOVES[range(T - 1), path[:-1], path[1:]].prod()
        last = system.filter(Y, U).isel(time=-1)
        mean, sd = last.state_mean.values, last.state_sd.values
        masses.append(prior * np.exp(system.log_likelihood(Y, U)))
        values.append([1, *mean, *(mean**2 + sd**2), path[-1]])
    return sum(masses), np.average(values, axis=0, weights=masses)


def streamed(*arguments, **options):
    running = MixtureFilter(*arguments, **options)
    for y, u in zip(Y, U, strict=True):
        running.update(y, u)
    return running


@collapsing
@pytest.mark.parametrize(("threshold", "resampling"), SCHEMES)
def test_the_filter_meets_enumeration(enumerated, threshold, resampling):
    """Each moment times the likelihood is unbiased, however few the particles."""
    (mass, expected), found = enumerated, []
    for seed in range(400):
        options = {"threshold": threshold, "resampling": resampling, "random_seed": seed}
        run = streamed(REGIMES, MOVES, 20, initial=FIRST, **options)
        values = [1, *run.mean(), *(run.mean() ** 2 + run.sd() ** 2), run.probabilities[1]]
        found.append(np.exp(run.log_likelihood) / mass * np.array(values))
    assert_mean(found, expected)
    assert stats.sem(found)[0] < 0.05


def test_equal_regimes_give_the_kalman_filter():
    found = mixture_filter(REGIMES[:1] * 2, MOVES, Y, U, particles=9, quantiles=[0.1])
    exact = REGIMES[0].filter(Y, U)
    assert_allclose(found.log_likelihood, REGIMES[0].log_likelihood(Y, U))
    assert_allclose(found.state_mean, exact.state_mean)
    assert_allclose(found.state_sd, exact.state_sd)
    assert_allclose(
        found.state_quantile[:, 0], stats.norm.ppf(0.1, exact.state_mean, exact.state_sd)
    )


def test_streaming_equals_the_whole_record():
    named = dict(zip("ab", REGIMES, strict=True))
    found = mixture_filter(named, MOVES, Y, U, quantiles=[0.3], random_seed=1).isel(time=-1)
    run = MixtureFilter(named, np.eye(2), random_seed=1)
    for t in range(T):
        run.update(Y[t], U[t], MOVES[t - 1])
    assert found.log_likelihood == run.log_likelihood
    assert_array_equal(found.state_mean, run.mean())
    assert found.regime_probability.sel(regime="b") == run.probabilities[1]
    sds = np.sqrt(np.einsum("nii->ni", run.covariances))
    assert_allclose(run.weights @ stats.norm.cdf(found.state_quantile, run.particles, sds), 0.3)


AR = bs.StateSpace(0.5, 1, 1, 1)


@pytest.mark.parametrize(
    ("regimes", "transition", "message"),
    [
        ([AR, AR], [[0.5, 0.6], [0.5, 0.5]], "sum to 1"),
        ([AR, AR], np.eye(3), "shape"),
        ([AR], np.ones((7, 1, 1)), "varies over 7"),
        ([AR, REGIMES[0]], np.eye(2), r"regimes\[1\] has"),
        ([bs.StateSpace(1, 1, 1, 1)], [[1]], "diffuse"),
        ([replace(AR, S=0.2)], [[1]], "has S"),
        ([replace(AR, Q=0, R=0, initial_cov=1)], [[1]], "no density at step 1"),
    ],
)
def test_bad_regimes_are_refused(regimes, transition, message):
    with pytest.raises(ValueError, match=message):
        mixture_filter(regimes, transition, [1, 2, 3])


SPEED = SwitchingSpeed(
    mu=60,
    persistence=0.6,
    sigma_speed=1.5,
    sigma_rate=0,
    sigma_obs=2,
    transition=[[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.4, 0, 0.6]],
    initial_sd=3,
    rate_mean=4,
    gamma=[-3],
    delta=[1.0, -0.5],
)
SPEEDS, X, Z = np.array([59, 55, np.nan, 47, 51]), RNG.normal(size=5), RNG.normal(size=5)


@pytest.fixture(scope="module")
def speed_regimes():
    """With a fixed β: α, its prior probability and its system, for each sequence of regimes."""
    found = []
    for path in product(range(3), repeat=5):
        alpha, prior = np.array([0, -1, 1])[list(path)], 1 / 3
        for t in range(4):
            odds = SPEED.transition[path[t]] * np.exp(Z[t] * np.array([0, 1, -0.5]))
            prior *= odds[path[t + 1]] / odds.sum()
        F = np.where(np.roll(alpha, -1) == 0, 0.6, 1)
        offset = ((1 - F) * 60 + 4 * alpha)[:, None]
        system = bs.StateSpace(F, 1, 1.5**2, 4, initial_mean=60, initial_cov=9, state_offset=offset)
        found.append((alpha, prior, system))
    return found


@pytest.fixture(scope="module")
def all_speeds(speed_regimes):
    """Return p(y), and the smoothed means of x, x², α and α²."""
    masses, values = [], []
    for alpha, prior, system in speed_regimes:
        smooth = system.smooth(SPEEDS + 3 * X).isel(state=0)
        mean, sd = smooth.state_mean.values, smooth.state_sd.values
        masses.append(prior * np.exp(system.log_likelihood(SPEEDS + 3 * X)))
        values.append([mean, mean**2 + sd**2, alpha, alpha**2])
    return sum(masses), np.average(values, axis=0, weights=masses)


@collapsing
@pytest.mark.parametrize(("threshold", "resampling"), SCHEMES)
def test_the_speed_filter_meets_enumeration(all_speeds, threshold, resampling):
    (mass, expected), found = all_speeds, []
    for seed in range(150):
        options = {"threshold": threshold, "resampling": resampling, "random_seed": seed}
        run = SPEED.stream(100, **options)
        for row in zip(SPEEDS, X, Z, strict=True):
            run.update(*row)
        square = run.mean()[0] ** 2 + run.sd()[0] ** 2
        values = [run.mean()[0], square, run.probabilities @ [0, -1, 1]] - expected[:3, -1]
        found.append(np.exp(run.log_likelihood) / mass * np.array([1, *values]))
    assert_mean(found, [1, 0, 0, 0])


def test_streamed_speeds_equal_the_whole_record():
    model = replace(SPEED, sigma_rate=1)
    found = model.filter(SPEEDS, X, Z, quantiles=[0.2], random_seed=3).isel(time=-1)
    run = model.stream(random_seed=3)
    for row in zip(SPEEDS, X, Z, strict=True):
        run.update(*row)
    assert found.log_likelihood == run.log_likelihood
    assert_array_equal(found.regime_probability, run.probabilities)
    low = found.state_quantile.sel(state="speed").item()
    assert_allclose(run.weights @ stats.norm.cdf(low, run.particles[:, 0], run.variances**0.5), 0.2)


def test_the_zoo_model_has_the_enumerated_likelihood(all_speeds):
    fixed = vars(SPEED) | {"sigma_obs": pm.HalfNormal.dist(5)}
    model = traffic_speed(SPEEDS, X, Z, particles=50_000, priors=fixed)
    logp = model.compile_logp(model["y"], mode="FAST_COMPILE")({"sigma_obs_log__": np.log(2)})
    runs = [SPEED.filter(SPEEDS, X, Z, random_seed=k).log_likelihood for k in range(20)]
    assert abs(logp - np.log(all_speeds[0])) < 4 * np.std(runs) * np.sqrt(1000 / 50_000)


def test_the_speed_terms_meet_enumeration(speed_regimes):
    """The terms up to each time give an unbiased estimate of the density of y so far."""
    so_far = np.where(np.tri(5, dtype=bool), SPEEDS + 3 * X, np.nan)
    exact = sum(
        prior * np.exp([system.log_likelihood(y) for y in so_far])
        for _, prior, system in speed_regimes
    )
    given = vars(SPEED) | {"X": X[:, None], "Z": Z[:, None]}, SPEEDS[:, None], 1000
    terms = np.array([SpeedEstimator().terms(*given, np.random.default_rng(k)) for k in range(200)])
    ratios = np.exp(terms.cumsum(axis=1)) / exact
    assert_mean(ratios, 1)
    assert stats.sem(ratios).max() < 0.01
    assert_allclose(terms[:, np.isnan(SPEEDS)], 0, atol=1e-12)
    assert terms[0].sum() == SpeedEstimator().estimate(*given, np.random.default_rng(0))


def test_a_forecast_continues_the_filter():
    """A forecast is the filter's own answer at a gap."""
    values = vars(SPEED) | {"X": X[:, None], "Z": Z[:, None]}
    given = values, SPEEDS[:2, None], 3, 1000, np.random.default_rng(0)
    ahead = np.array([SpeedEstimator().forecast(*given)[1][:, 0] for _ in range(40)])
    y = [*SPEEDS[:2], np.nan, np.nan, np.nan]
    gaps = [SPEED.filter(y, X, Z, random_seed=k).state_mean.values[2:, 0] for k in range(40)]
    assert_mean(ahead - gaps, -3 * X[2:])


def test_speed_paths_and_smoothing_meet_enumeration(all_speeds):
    values = vars(SPEED) | {"X": X[:, None], "Z": Z[:, None]}
    given = values, SPEEDS[:, None], 1000, np.random.default_rng(0)
    paths = np.array([SpeedEstimator().sample_path(*given).T for _ in range(600)])
    assert_mean(np.stack([paths[:, 0], paths[:, 0] ** 2], 1), all_speeds[1][:2])
    alpha, square = all_speeds[1][2:]  # the exact error, since a rare regime may never be drawn
    assert (abs(paths[:, 1].mean(axis=0) - alpha) < 4 * np.sqrt((square - alpha**2) / 600)).all()
    runs = [SpeedEstimator().states(*given, True) for _ in range(30)]
    centre = all_speeds[1][0]
    squares = [(m[:, 0] - centre) ** 2 + P[:, 0, 0] for m, P in runs]
    assert_mean(squares, all_speeds[1][1] - centre**2)


def test_a_rate_cut_at_zero_meets_plain_simulation():
    """The likelihood is the mean, over simulated states, of the sensor's density."""
    model = replace(SPEED, sigma_rate=3, rate_mean=1, rate_sd=2, gamma=None, delta=None)
    states = draw_ahead(vars(model), 0, 5, np.zeros((200_000, 3)), np.random.default_rng(0))[1]
    assert states[..., 2].min() == 0
    plain = np.exp(np.nansum(stats.norm.logpdf(SPEEDS[:, None], states[..., 0], 2), axis=0))
    found = np.exp([model.filter(SPEEDS, random_seed=k).log_likelihood for k in range(50)])
    assert abs(found.mean() - plain.mean()) < 4 * np.hypot(stats.sem(found), stats.sem(plain))


def test_the_speed_filter_reports_trouble():
    plain = replace(SPEED, gamma=None, delta=None, rate_sd=3)
    with pytest.warns(CollapseWarning, match="step 2"):
        assert "collapsed" in plain.filter([60, 60, 900], random_seed=0).status
    with pytest.raises(ValueError, match="X and gamma"):
        SPEED.filter(SPEEDS)
    with pytest.raises(ValueError, match=r"delta must have the shape \(2, 2\)"):
        SPEED.filter(SPEEDS, X, np.ones((5, 2)))
    with pytest.raises(ValueError, match="Z and delta"):
        SPEED.stream().update(60, X=1)
    with pytest.raises(ValueError, match="one speed"):
        plain.filter(np.ones((3, 2)))
    with pytest.raises(ValueError, match=r"persistence.*between 0 and 1"):
        traffic_speed(SPEEDS, priors={"persistence": 2})
