"""Several experiments on one plant, and newly arrived data."""

import numpy as np
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters

PLANT, OMEGA = ([0, 0.5, 0.3], [1, -1.2, 0.6]), np.array([0.1, 0.7, 1.2])
RNG = np.random.default_rng(0)
# Each experiment starts in mid-swing, so a fit that joined them up would see large jumps.
DRIVES = [RNG.normal(size=20 + length) for length in (25, 40, 18, 33, 25, 30)]
U = [u[20:] for u in DRIVES]
Y = [(signal.lfilter(*PLANT, u) + 0.02 * RNG.normal(size=len(u)))[20:] for u in DRIVES]


@pytest.fixture(autouse=True)
def no_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def start(model):
    parameters = Parameters(model)
    return parameters.result(parameters.start[None, None])


@pytest.mark.parametrize("form", ["full", "innovation"])
def test_experiments_identify_the_plant(form):
    model = models.linear_system(Y, U, order=2, form=form)
    options = {"draws": 60, "tune": 20, "chains": 1, "quiet": True, "random_seed": 0}
    idata = bs.sample(model, gibbs={"sweeps": 10}, **options) if form == "full" else start(model)
    gain = bs.control.frequency_response(model, idata, OMEGA)["magnitude"]
    assert_allclose(gain.mean(("chain", "draw")), abs(signal.freqz(*PLANT, OMEGA)[1]), rtol=0.02)
    noise = bs.forecast(model, idata, 1, u=[0.0])["y_sd"]
    assert 0.015 < noise.mean() < 0.04


def test_em_counts_each_experiment_once():
    model = models.linear_system(dict(zip("abcdef", Y, strict=True)), U, order=2, offset=False)
    fit = bs.empirical_bayes(model, "em")
    A, B, C, D, Pi = (fit["posterior"][name].values[0, 0] for name in (*"ABCD", "noise_cov"))
    system = bs.StateSpace(A, C, Pi[:2, :2], Pi[2:, 2:], B, D, Pi[:2, 2:], initial_cov=4)
    assert fit.attrs["status"] == "converged"
    assert_allclose(fit.attrs["log_likelihood"], sum(map(system.log_likelihood, Y, U)))


@pytest.mark.parametrize(
    "build",
    [
        lambda y, u: models.structural(y, "linear", X=u),
        lambda y, u: models.arima(y, (1, 0, 1)),
        lambda y, u: models.linear_system(y, u, order=2),
        lambda y, u: models.linear_system(y, u, order=2, form="innovation"),
        lambda y, u: models.dynamic_glm(np.round(abs(y)), "poisson"),
        lambda y, u: models.hmm(y, 2, "gaussian"),
    ],
)
def test_an_old_posterior_filters_new_data(build):
    """The new data shift the record's scale, which must not change what the draws mean."""
    y, u = np.r_[Y[1], 3 + 2 * Y[3]], np.r_[U[1], 2 * U[3]]
    old, new = build(y[:40], u[:40]), build(y, u)
    idata = start(old)
    before, after = (bs.filter_states(model, idata) for model in (old, new))
    xr.testing.assert_allclose(after.isel(time=slice(40)), before)
    assert np.isfinite(after["state_mean"].isel(time=-1)).all()
