"""The Gibbs sampler of a dynamic linear model against a grid, NUTS and its own prior."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.identification.variances.sampler import VarianceSampler

slow = pytest.mark.slow

_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.normal(size=(40, 2)), columns=["a", "b"])
Y = 0.5 * _rng.normal(size=40).cumsum() + _rng.normal(size=40) + np.tile([1, 0, -2, 1], 10) + X.a
Y[[0, 7, 8, 39]] = np.nan
PAIR = bs.StateSpace([[0.6, 0.2], [-0.2, 0.5]], np.eye(2), [[1, 0.5], [0.5, 2]], 0)
PAIR = PAIR.simulate(60, random_seed=0).y.values + np.array([3.0, -1.0])
PAIR[5, 0] = PAIR[20] = np.nan


def make_sampler(model, moves=True):
    sweeps, point = 1 if moves else 12, model.initial_point()
    return VarianceSampler(
        model, model.free_RVs, sweeps=sweeps, moves=moves, point=point, compile_kwargs={}
    )


def run(sampler, point, tune, draws, rng):
    """Return the draws of the value variables, as (draw, entry)."""
    sampler.begin(tune)
    found = []
    for _ in range(tune + draws):
        point, _ = sampler.advance(point, rng)
        found.append(np.concatenate([np.ravel(value) for value in point.values()]))
    return np.array(found[tune:])


def inverse_gamma_level(y=Y):
    with pm.Model() as model:
        W, precision = pm.InverseGamma("W", 3, 1), pm.Gamma("precision", 3, 4)
        system = bs.StateSpace(1, 1, W, 1 / precision, initial_mean=0, initial_cov=4 * W)
        bs.LinearGaussian("y", system, observed=pm.Data("data", np.nan_to_num(y)))
    return model


def two_records():
    """The level's sd also drives a second record, and sets the prior of the other sd."""
    with pm.Model() as model:
        level = pm.HalfNormal("level", 1)
        noise = pm.HalfNormal("noise", 3 * level)
        bs.LinearGaussian("y", bs.StateSpace(1, 1, level**2, noise**2), observed=Y)
        bs.LinearGaussian("z", bs.StateSpace(0.5, 1, level**2, 0.3), observed=X.b)
    return model


def explosive_ar():
    """The regression on the states is unstable, so the stationary start rejects most draws."""
    y = 1.05 ** np.arange(40) * 20 + X.a.values
    with pm.Model() as model:
        a, V = pm.Normal("a", 0, 1), bs.InverseWishart("V", 3, [[1.0]])
        bs.LinearGaussian("y", bs.StateSpace(a, 1, V, 0, diffuse=False), observed=y)
    return model


def unseen_state():
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 2, shape=2)
        system = bs.StateSpace(np.eye(2), [1, 0], sd[0] ** 2, sd[1] ** 2)
        bs.LinearGaussian("y", system, observed=Y)
    return model


def with_fixed(*arguments, fixed, **options):
    return lambda: models.structural(Y, *arguments, priors=fixed, **options)


# Each has two free numbers.
GRIDS = {
    "level": lambda: models.local_level(Y),
    "inverse gamma": inverse_gamma_level,
    "two records": two_records,
    "explosive": explosive_ar,
    "unseen state": unseen_state,
    "three values": lambda: models.local_level([1.0, 3.0, 2.5]),
    "far from zero": lambda: models.local_level(Y + 1e9),
    "trend": with_fixed("linear", fixed={"sigma_level": 0}),
    "dummy": with_fixed("level", 4, X, fixed={"sigma_obs": 0}),
    "waves": with_fixed("level", 4, seasonal_form="trigonometric", fixed={"sigma_level": 0.5}),
    "arma": with_fixed(None, ar=1, ma=1, fixed={"ar": 0.9, "ma": 0.4}),
    "regression": lambda: models.dynamic_regression(
        Y, X, priors={"sigma_obs": 1.5, "sigma_level": 0.5}
    ),
    "var": lambda: models.varmax(
        PAIR, priors={"ar": 0.5 * np.eye(2), "sigma": 1, "correlation": np.eye(2)}
    ),
}
QUICK = {("level", True)}


@pytest.mark.parametrize(
    ("case", "moves"),
    [
        pytest.param(case, moves, marks=() if (case, moves) in QUICK else slow)
        for case in GRIDS
        for moves in (True, False)
    ],
)
def test_the_posterior_is_that_of_a_grid(case, moves):
    model = GRIDS[case]()
    start, logp = model.initial_point(), model.compile_logp()
    draws = run(make_sampler(model, moves), start, 200, 2000, np.random.default_rng(1))

    def log_density(*entries):
        parts = np.split(np.array(entries), np.cumsum([x.size for x in start.values()])[:-1])
        return logp({k: x.reshape(start[k].shape) for k, x in zip(start, parts, strict=True)})

    low, high = draws.min(axis=0), draws.max(axis=0)
    axes = np.linspace(low - (high - low) / 2, high + (high - low) / 2, 90).T
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    weights = np.array([log_density(*entries) for entries in grid])
    weights = np.exp(weights - weights.max())
    # Bounded functions, since a textbook chain seldom visits the long tail of a log sd.
    centre = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - centre) ** 2, axis=0, weights=weights))
    for function in (np.tanh, np.cos):
        expected = np.average(function((grid - centre) / sd), axis=0, weights=weights)
        for values, mean in zip(function((draws - centre) / sd).T, expected, strict=True):
            error = float(az.mcse(values[None]))
            assert error < (0.05 if moves else 0.2)
            assert abs(values.mean() - mean) < 4 * error


def own_var(y=PAIR, R=0):
    with pm.Model() as model:
        lags, drift = pm.Normal("lags", 0, 0.2, shape=(2, 4)), pm.Normal("drift", 0, 2, shape=2)
        V = bs.InverseWishart("V", 5, 2 * np.eye(2))
        system = bs.StateSpace(
            A=pt.concatenate([lags, np.eye(2, 4)]),
            C=np.eye(2, 4),
            Q=pt.zeros((4, 4))[:2, :2].set(V),
            R=R,
            state_offset=pt.concatenate([drift, np.zeros(2)]),
            initial_mean=0,
            initial_cov=9,
        )
        bs.LinearGaussian("y", system, observed=y)
    return model


def two_levels():
    with pm.Model() as model:
        Q, R = (bs.InverseWishart(name, 5, 2 * np.eye(2)) for name in "QR")
        bs.LinearGaussian("y", bs.StateSpace(np.eye(2), np.eye(2), Q, R), observed=PAIR)
    return model


AGAINST_NUTS = {
    "trend": lambda: models.local_linear_trend(Y),
    "structural": lambda: models.structural(Y, "level", 4, X, cycle=(6, 12)),
    "regression": lambda: models.dynamic_regression(Y, X),
    "varmax": lambda: models.varmax(PAIR),
    "own var": own_var,
    "two levels": two_levels,
}


@slow
@pytest.mark.parametrize("case", AGAINST_NUTS)
def test_the_posterior_is_that_of_nuts(case):
    model = AGAINST_NUTS[case]()
    options = {"chains": 2, "tune": 500, "cores": 1, "random_seed": 1, "quiet": True}
    names = [variable.name for variable in model.free_RVs]
    gibbs, nuts = (
        bs.sample(model, **options, **step).posterior.to_dataset()[names]
        for step in ({"step": bs.GibbsStep()}, {})
    )
    centre, sd = nuts.median(("chain", "draw")), nuts.std(("chain", "draw"))
    for function in (np.tanh, np.cos):
        ours, theirs = (function((draws - centre) / sd) for draws in (gibbs, nuts))
        distance = abs((ours - theirs).mean(("chain", "draw")))
        errors = np.hypot(az.mcse(ours), az.mcse(theirs))
        for name in names:
            np.testing.assert_array_less(errors[name], 0.06)
            np.testing.assert_array_less(distance[name], 4 * errors[name])


@slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: models.local_level(bs.datasets.nile()),
        lambda: models.structural(np.log(bs.datasets.air_passengers()), "linear", 12),
        lambda: models.local_level(np.random.default_rng(0).normal(size=500)),
    ],
    ids=["nile", "airline", "no level"],
)
def test_the_defaults_converge(build):
    idata = bs.sample(build(), step=bs.GibbsStep(), cores=1, random_seed=1, quiet=True)
    assert idata.attrs["status"] == "converged"


def half_normal_trend(y):
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", [1, 0.5, 0.1])
        system = bs.components.trend(sd[1], sd[2]).system(sd[0], initial_mean=0, initial_cov=1)
        bs.LinearGaussian("y", system, observed=pm.Data("data", y))
    return model


def noisy_var(y):
    with pm.Model() as model:
        A, mean = pm.Normal("A", 0, 0.3, shape=(2, 2)), pm.Normal("mean", 0, 1, shape=2)
        Q, sd = bs.InverseWishart("Q", 5, 2 * np.eye(2)), pm.HalfNormal("sd", 0.5)
        system = bs.StateSpace(A, np.eye(2), Q, sd**2, output_offset=mean, initial_cov=1)
        bs.LinearGaussian("y", system, observed=pm.Data("data", y))
    return model


@slow
@pytest.mark.parametrize(
    ("build", "shape"), [(inverse_gamma_level, 15), (half_normal_trend, 15), (noisy_var, (15, 2))]
)
def test_simulation_based_calibration(build, shape):
    """The truth ranks uniformly among the draws, which start from elsewhere (Talts et al. 2018)."""
    model, rng, runs = build(np.zeros(shape)), np.random.default_rng(1), 120
    sampler, start = make_sampler(model), model.initial_point()
    values = [
        x if (t := model.rvs_to_transforms[x]) is None else t.forward(x, *x.owner.inputs)
        for x in model.free_RVs
    ]
    ranks = []
    for y, *truth in zip(*pm.draw([model["y"], *values], runs, random_seed=2), strict=True):
        pm.set_data({"data": y}, model=model)
        draws = run(sampler, start, 50, 38, rng)[::2]
        ranks.append((draws < np.concatenate([np.ravel(x) for x in truth])).sum(axis=0))
    for entry in np.transpose(ranks):
        assert stats.chisquare(np.bincount(entry // 4, minlength=5)).pvalue > 1e-3
