"""Data of the wrong shape are refused before a kernel can read past their end.

The checks run in a process where every index is checked: by Python, or by numba.
"""

import logging
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayes_ssm as bs

STEPS = 12
RNG = np.random.default_rng(0)
SEEDED = settings(
    derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None
)


@pytest.mark.parametrize(
    "flag", ["NUMBA_DISABLE_JIT", pytest.param("NUMBA_BOUNDSCHECK", marks=pytest.mark.slow)]
)
def test_no_kernel_reads_out_of_bounds(flag, tmp_path):
    env = os.environ | {flag: "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, __file__]
    run = subprocess.run(command, capture_output=True, text=True, check=False, env=env)
    assert run.returncode == 0, run.stderr[-6000:]


def system(**more):
    parts = {
        "A": pm.Data("A", 0.5 * np.eye(2)),
        "C": pm.Data("C", RNG.normal(size=(STEPS, 1, 2))),
        "Q": pm.HalfNormal("s") ** 2 * pm.Data("Q", np.eye(2)),
        "output_offset": pm.Data("d", np.zeros(STEPS)),
        "initial_mean": pm.Data("mean", np.zeros(2)),
        "initial_cov": pm.Data("cov", np.eye(2)),
    }
    return bs.StateSpace(**parts, **more)


def gaussian():
    dynamics = system(B=pm.Data("B", np.ones((2, 1))), R=pm.Data("R", np.ones((1, 1))))
    inputs = pm.Data("u", RNG.normal(size=(STEPS, 1)))
    bs.LinearGaussian("y", dynamics, inputs, observed=pm.Data("data", RNG.normal(size=(STEPS, 1))))


def batch():
    noises, shared = pm.Data("R", np.ones(2)), system(R=1)
    arguments = {x: getattr(shared, x) for x in ("A", "C", "Q", "output_offset", "initial_cov")}
    records = list(RNG.normal(size=(2, STEPS)))
    bs.LinearGaussian("y", lambda s: bs.StateSpace(R=noises[s], **arguments), observed=records)


def counts():
    options = {"exposure": pm.Data("e", np.ones((STEPS, 1))), "alpha": pm.Data("alpha", np.ones(1))}
    observed = pm.Data("data", np.ones((STEPS, 1)))
    bs.ExponentialFamily("y", system(R=0), "negative_binomial", observed=observed, **options)


def markov():
    mu, sigma = pm.Data("mu", np.arange(2.0)), pm.HalfNormal("s") * pm.Data("sd", np.ones(2))
    chain, initial = pm.Data("P", np.full((2, 2), 0.5)), pm.Data("first", np.full(2, 0.5))
    observed = pm.Data("data", RNG.normal(size=STEPS))
    bs.HiddenMarkov("y", chain, mu=mu, sigma=sigma, initial=initial, observed=observed)


@cache
def built(family):
    with pm.Model() as model:
        family()
    return model


FIT = xr.Dataset({"s": (("chain", "draw"), [[1.0]])}, {"chain": [0], "draw": [0]})
CALLS = {
    "density": lambda model, _: model.compile_logp()({"s_log__": 0.0}),
    "gradient": lambda model, _: model.compile_dlogp()({"s_log__": 0.0}),
    "draw": lambda model, _: pm.draw(model["y"], random_seed=0),
    "forecast": lambda model, fit: bs.forecast(model, fit, 2),
    "one-step terms": lambda model, fit: bs.compute_log_likelihood(model, fit, "one-step"),
    "one-step draws": lambda model, fit: bs.sample_predictive(model, fit, "one-step"),
    "em": lambda model, _: bs.empirical_bayes(model, "em", starts=1),
}
for verb in (
    *(bs.filter_states, bs.smooth_states, bs.sample_states, bs.decompose, bs.residuals),
    *(bs.compute_log_likelihood, bs.sample_predictive, bs.viterbi, bs.importance_sample),
    bs.check_residuals,
):
    CALLS[verb.__name__] = verb


def must_refuse(name, call):
    """An IndexError from within a kernel is a read out of bounds."""
    try:
        call()
    except (ValueError, TypeError, AssertionError):
        return
    except IndexError as error:
        assert "AdvancedSubtensor" in str(error), name  # PyTensor's own check of x[s]
        return
    raise AssertionError(f"{name} gave an answer")


@settings(SEEDED, max_examples=40)
@given(st.sampled_from([gaussian, batch, counts, markov]), st.data())
def resized_data(family, data):
    model = built(family)
    used = set(pytensor.graph.ancestors(model.observed_RVs))
    variable = data.draw(st.sampled_from([x for x in model.data_vars if x in used]))
    old = variable.get_value()
    axis = data.draw(st.integers(0, old.ndim - 1))
    length = data.draw(st.sampled_from([n for n in (3, 5, STEPS + 4) if n != old.shape[axis]]))
    if family in (batch, markov) and variable.name in ("R", "data"):
        return  # a longer table of noises, and a chain's record of any length, are valid
    variable.set_value(np.take(old, np.arange(length), axis, mode="wrap"))
    try:
        for name, call in CALLS.items():
            if (name, variable.name, axis) == ("draw", "data", 1):
                continue  # from a proper start, it reads only the record's length
            must_refuse(
                f"{name} with {variable.name} {length} long on axis {axis}",
                lambda call=call: call(model, FIT),
            )
    finally:
        variable.set_value(old)


SHAPES = st.lists(st.sampled_from([1, 2, 3, STEPS]), max_size=3).map(tuple)


@settings(SEEDED, max_examples=150)
@given(
    st.dictionaries(st.sampled_from([*"ABCDQRuy", "initial_mean"]), SHAPES, min_size=1, max_size=2)
)
def any_arrays(shapes):
    """Whatever the shapes, a numeric system answers or raises a ValueError."""
    arrays = {"A": 0.5 * np.eye(2), "B": np.ones((2, 1)), "C": np.ones((1, 2)), "Q": 1, "R": 1}
    arrays |= {"y": RNG.normal(size=STEPS), "u": RNG.normal(size=STEPS)}
    arrays |= {name: np.full(shape, 0.3) for name, shape in shapes.items()}
    y, u = arrays.pop("y"), arrays.pop("u")
    for method in ("log_likelihood", "filter", "smooth", "sample_states"):
        with suppress(ValueError):
            getattr(bs.StateSpace(**arrays), method)(y, u)
    with suppress(ValueError):
        bs.StateSpace(**arrays).simulate(u=u)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    pytensor.config.mode = "FAST_COMPILE"
    resized_data()
    any_arrays()
