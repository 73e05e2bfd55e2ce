"""Over random models, units and gaps: no NaN, no crash and no negative variance."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from arviz_base import from_dict
from dense import random_case
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.system import kalman

seeds, scales = st.integers(0, 10**6), st.integers(-9, 9).map(lambda power: 10.0**power)
PATTERNS = ("none", "scattered", "most", "start", "end", "middle", "alternate", "column", "all")


def gaps(pattern, shape, rng):
    (steps, outputs), t = shape, np.arange(shape[0])[:, None]
    missing = {
        "none": False,
        "scattered": rng.random(shape) < 0.2,
        "most": rng.random(shape) < 0.8,
        "start": t < steps // 2,
        "end": t >= steps // 2,
        "middle": (t > 1) & (t < steps - 3),
        "alternate": t % 2 == 1,
        "column": (np.arange(outputs) == 1),
        "all": True,
    }
    return np.broadcast_to(missing[pattern], shape)


def assert_moments(result):
    """An sd may be infinite, while the data leave a state diffuse."""
    assert np.isfinite(result.state_mean).all()
    assert (result.state_sd >= 0).all()
    assert not result.state_cov.isnull().any()
    assert (np.diagonal(result.state_cov, axis1=-2, axis2=-1) >= 0).all()


def assert_paths(draw, smoothed):
    """Only states that the data leave undetermined may be refused."""
    if np.isinf(smoothed.state_sd).any():
        with pytest.raises(ValueError, match="undetermined"):
            draw()
    else:
        assert np.isfinite(draw()).all()


def assert_forecast(path, mean, sd, smoothed):
    assert np.isfinite(mean).all() and (sd >= 0).all()
    assert (np.isfinite(path) == np.isfinite(sd)).all()
    assert np.isfinite(sd).all() or np.isinf(smoothed.state_sd).any()


def in_units(arguments, x, y):
    """The same system, with each state multiplied by x and each output by y."""
    rows = dict.fromkeys(("A", "B", "Q", "S", "initial_cov"), x) | dict.fromkeys("CDR", y)
    columns = {"A": 1 / x, "C": 1 / x, "Q": x, "initial_cov": x, "S": y, "R": y, "B": 1, "D": 1}
    factors = {name: rows[name][:, None] * columns[name] for name in rows}
    factors |= {"state_offset": x, "initial_mean": x, "output_offset": y}
    return {k: value * factors[k] if k in factors else value for k, value in arguments.items()}


@st.composite
def systems(draw):
    seed, n, p = draw(seeds), draw(st.integers(1, 5)), draw(st.integers(1, 3))
    start = draw(st.sampled_from(["known", "stationary", "diffuse", "mixed", "known and diffuse"]))
    radii = [0.1, 0.9, 0.9999] + [1.0, 1.1] * (start not in ("stationary", "mixed"))
    noise = draw(st.sampled_from(["full", "full", "singular Q"] + ["zero R"] * (p <= n)))
    arguments, u, y = random_case(
        seed,
        n=n,
        p=p,
        m=draw(st.integers(0, 2)),
        steps=draw(st.sampled_from([2, 3, 12, 60])),
        start=start,
        varying=draw(st.booleans()),
        correlated=draw(st.booleans()),
        noise=noise,
        gaps=0,
        radius=draw(st.sampled_from(radii)),
    )
    if noise != "zero R" and draw(st.booleans()):  # states that are never seen, or have no memory
        arguments["A"] = np.eye(n) * draw(st.sampled_from([0, *radii]))
        arguments["C"][..., draw(st.integers(0, n - 1))] = 0
    q, r, first = sds = draw(st.just((1, 1, 1)) | st.tuples(scales, scales, scales))
    for name, factor in {"Q": q * q, "S": q * r, "R": r * r, "initial_cov": first**2}.items():
        if name in arguments:
            arguments[name] = arguments[name] * factor
    y[gaps(draw(st.sampled_from(PATTERNS)), y.shape, np.random.default_rng(seed))] = np.nan
    units = [np.array(draw(st.lists(scales, min_size=size, max_size=size))) for size in (n, p)]
    return arguments, u, y, units, max(sds) / min(sds)


def check_system(case):
    arguments, u, plain, (x_units, y_units), spread = case
    system, y = bs.StateSpace(**in_units(arguments, x_units, y_units)), plain * y_units
    if not np.isfinite(value := system.log_likelihood(y, u)):
        # Beside a variance that several outputs share, their own can be lost to rounding.
        assert value == -np.inf and len(y_units) > 1 and spread > 5e4
        with pytest.raises(ValueError, match="1e-13"):
            system.smooth(y, u)
        return
    assert_moments(system.filter(y, u, covariances=True))
    assert_moments(smoothed := system.smooth(y, u, covariances=True))
    assert_paths(lambda: system.sample_states(y, u, draws=2, random_seed=0), smoothed)
    inputs = np.empty((len(y), 0)) if u is None else u
    _, derivatives = kalman.gradient(system._system, inputs, y, *"ACQR")
    assert all(np.isfinite(x).all() for x in derivatives)

    past, rng = len(y) * 3 // 4, np.random.default_rng(0)
    ahead = kalman.forecast(system._system, inputs, y[:past], len(y) - past, rng)
    early = np.where(np.arange(len(y))[:, None] < past, y, np.nan)
    assert_forecast(*ahead, system.smooth(early, u))

    if spread == 1 and np.isfinite(smoothed.state_sd).all():  # then the units change nothing else
        expected = bs.StateSpace(**arguments).smooth(plain, u)
        error = abs(smoothed.state_mean / x_units - expected.state_mean)
        assert (error <= 1e-3 * expected.state_sd + 1e-6 * (1 + abs(expected.state_mean))).all()
        variance = (smoothed.state_sd / x_units) ** 2
        assert_allclose(variance, expected.state_sd**2, rtol=1e-3, atol=1e-6)


@st.composite
def zoo_models(draw):
    rng, steps, scale = np.random.default_rng(draw(seeds)), 48, draw(scales)
    pick = lambda *options: draw(st.sampled_from(options))  # noqa: E731
    y = scale * (pick(0, 1e4) + rng.normal(size=(steps, 2)).cumsum(axis=0))
    y[gaps(pick(*PATTERNS[:-2]), y.shape, rng)] = np.nan
    X = pick(None, draw(scales) * rng.normal(size=(steps + 3, 1)))
    past = {} if X is None else {"X": X[:steps]}
    future = {} if X is None else {"X": X[steps:]}
    kind = pick("structural", "structural", "arima", "arima", "ets", "varmax", "noisy_ar1", "glm")
    if kind == "structural":
        options = {
            "trend": pick("level", "linear", 3),
            "seasonal": pick(None, 2, 4, 7.5),
            "seasonal_form": pick("dummy", "trigonometric"),
            "cycle": pick(None, (3, 20)),
            "ar": pick(0, 2),
            "drifting": X is not None and pick(False, True),
            "priors": pick(None, {"sigma_obs": 0}, {"sigma_level": 0}),
        } | past
    elif kind == "arima":
        order = pick(0, 1, 2), pick(0, 1, 2), pick(0, 1, 2)
        options = {"order": order, "seasonal_order": pick(None, (1, 0, 1, 4), (0, 1, 1, 4))} | past
    elif kind == "glm":
        kind, y = "dynamic_glm", np.floor(pick(1, 10, 1e6) * (1 + np.sin(y / scale)))
        family = pick("poisson", "negative_binomial")
        options = {"family": family, "trend": pick("level", "linear"), "seasonal": pick(None, 4)}
        options |= past
    elif kind == "varmax":
        options = {"order": pick((1, 0), (2, 1))} | past
    else:
        options, future = {"trend": pick("level", "linear")} if kind == "ets" else {}, {}
    return kind, y if kind == "varmax" else y[:, 0], options, future, draw(seeds), draw(scales)


def check_zoo(case):
    kind, y, options, future, seed, factor = case
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        try:
            model = getattr(models, kind)(y, **options)
        except ValueError as error:
            assert "needs at least" in str(error) or not np.nansum(y), error
            return
        values = pm.draw(model.free_RVs, 3, random_seed=seed)
        named = {rv.name: x[None] for rv, x in zip(model.free_RVs, values, strict=True)}
        if sigmas := [name for name in named if name.startswith("sigma")]:
            named[sigmas[seed % len(sigmas)]][0, 0] *= factor  # far out in a tail
        draws = from_dict({"posterior": named})
        assert_moments(bs.filter_states(model, draws, covariances=True))
        assert_moments(smoothed := bs.smooth_states(model, draws, covariances=True))
        assert_paths(lambda: bs.sample_states(model, draws, random_seed=0), smoothed)
        terms = bs.compute_log_likelihood(model, draws, "one-step").log_likelihood
        assert np.isfinite(terms.y).all()
        ahead = bs.forecast(model, draws, 3, random_seed=0, **future)
        if kind == "dynamic_glm":  # the exponential of a wide normal may overflow
            assert (ahead.to_dataarray() >= 0).all()
        else:
            assert_forecast(ahead.y, ahead.y_mean, ahead.y_sd, smoothed)


@settings(max_examples=150)
@given(systems())
def test_random_systems(case):
    check_system(case)


@settings(max_examples=15)
@given(zoo_models())
def test_random_zoo_models(case):
    check_zoo(case)


@pytest.mark.slow
@settings(max_examples=1500)
@given(systems())
def test_many_random_systems(case):
    check_system(case)


@pytest.mark.slow
@settings(max_examples=150)
@given(zoo_models())
def test_many_random_zoo_models(case):
    check_zoo(case)
