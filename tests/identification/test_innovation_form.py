"""The echelon form against transfer functions, and its posterior against other fits."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tsa.arima.model import ARIMA

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.identification.echelon import Echelon
from bayes_ssm.kernels.gaussian.armax import armax_log_density
from bayes_ssm.kernels.gaussian.derivatives import Gradient
from bayes_ssm.kernels.gaussian.gradient import kalman_log_density


def random_system(seed, n, m, p):
    rng = np.random.default_rng(seed)
    A, root = rng.normal(size=(n, n)), rng.normal(size=(n + p, n + p + 3))
    A *= 0.8 / abs(np.linalg.eigvals(A)).max()
    B, C, D, Pi = *(rng.normal(size=s) for s in ((n, m), (p, n), (p, m))), root @ root.T / 100
    return bs.StateSpace(A, C, Pi[:n, :n], Pi[n:, n:], B, D, Pi[:n, n:], diffuse=False)


def spectra(A, B, C, D, Pi, omega=0.6):
    seen = C @ np.linalg.inv(np.exp(1j * omega) * np.eye(len(A)) - A)
    noise = np.c_[seen, np.eye(len(C))]
    return seen @ B + D, noise @ Pi @ noise.conj().T


def true_spectra(system):
    Pi = np.block([[system.Q, system.S], [system.S.T, system.R]])
    return spectra(system.A, system.B, system.C, system.D, Pi)


@settings(max_examples=40)
@given(seed=st.integers(0, 999), n=st.integers(1, 5), m=st.integers(1, 2), p=st.integers(1, 3))
def test_every_system_has_echelon_coordinates_and_none_is_spare(seed, n, m, p):
    system, form = random_system(seed, n, m, p), Echelon(n, m, p, offset=False)
    vector = form.convert(system)
    assert len(vector) == len(set(form.names())) == 2 * n * p + (n + p) * m + p * (p + 1) // 2
    found = form.matrices(vector)
    root = np.r_[found.K @ found.root, found.root]
    pairs = zip(spectra(*found[:4], root @ root.T), true_spectra(system), strict=True)
    for actual, expected in pairs:
        assert_allclose(actual, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize(("n", "m", "p"), [(3, 1, 1), (3, 2, 2), (1, 0, 3)])
def test_the_graph_is_the_numeric_map(n, m, p):
    form = Echelon(n, m, p)
    vector = np.random.default_rng(0).normal(size=len(form.names()))
    for symbolic, numeric in zip(form.matrices(pt.as_tensor(vector)), form.matrices(vector)):  # noqa: B905
        assert_allclose(pt.as_tensor(symbolic).eval(mode="FAST_COMPILE"), numeric, atol=1e-12)


@pytest.mark.parametrize(
    ("order", "inputs", "steps", "gap"),
    [(2, 0, 12, 0), (4, 2, 60, 0), (3, 1, 900, 0), (2, 1, 30, 1)],
)
def test_the_short_cut_for_one_output_is_the_kalman_filter(order, inputs, steps, gap):
    rng, form = np.random.default_rng(order), Echelon(order, inputs, 1)
    u, y = rng.normal(size=(steps, inputs)), rng.normal(size=(steps, 1)).cumsum(axis=0)
    y[5 : 5 + gap] = np.nan
    wanted = sum(1 << Gradient._fields.index(name) for name in "ABDQSRcd")
    for vector in 0.6 * rng.normal(size=(5, len(form.names()))):
        A, B, C, D, c, d, K, root = form.matrices(vector)
        R = root**2
        arrays = [x[None].copy() for x in (A, B, -3 * C, D, R * K * K.T / 9, -K * R / 3, R, c, d)]
        start = np.zeros(order), form.first_cov()
        arguments = *arrays, *start, u, y, np.zeros(order, bool), np.zeros(2, bool), wanted
        (value, *found), (expected, *slopes) = (
            kernel(*arguments) for kernel in (armax_log_density, kalman_log_density)
        )
        found, slopes = Gradient(*found), Gradient(*slopes)
        assert_allclose(value, expected, rtol=1e-9)
        assert found.Q.any() == bool(gap)  # only a gap falls back to the filter

        def along_the_form(g, gain=-K / 3):
            S, R = g.S[0] + 2 * g.Q[0] @ gain, g.R[0] - gain.T @ g.Q[0] @ gain
            return np.concatenate([x.ravel() for x in (g.A[0, :, 0], g.B, g.D, g.c, g.d, S, R)])

        slopes = along_the_form(slopes)
        assert_allclose(along_the_form(found), slopes, atol=1e-8 * abs(slopes).max())


def laplace(model):
    """The mode's variables, and the normal approximation that whitens the sampler's space."""
    parameters = Parameters(model)
    posterior = parameters.result(parameters.start[None, None])["posterior"]
    return posterior.isel(chain=0, draw=0), model.rvs_to_transforms[model["coefficients"]]


def test_the_mode_and_its_spread_are_those_of_statsmodels():
    noise = np.random.default_rng(4).normal(size=3000)
    y = 50 + 7 * signal.lfilter([1, 0.4], [1, -1.1, 0.5], noise)
    y[100:105] = np.nan
    mode, whitening = laplace(models.linear_system(y, order=2, form="innovation"))
    arma = ARIMA(y, order=(2, 0, 2)).fit()
    assert (abs(-whitening.centre[:2] - arma.arparams) < 0.2 * arma.bse[1:3]).all()
    assert_allclose(np.linalg.norm(whitening.root[:2], axis=1), arma.bse[1:3], rtol=0.1)
    assert_allclose(mode["noise_cov"][-1, -1], arma.params[-1], rtol=0.005)


def test_several_inputs_and_outputs_in_their_own_units():
    system, rng = random_system(2, 3, 2, 2), np.random.default_rng(0)
    u, scale = rng.normal(size=(2000, 2)), np.array([1e3, 1e-2])
    y = system.simulate(u=u, random_seed=rng)["y"].values
    y[rng.random(y.shape) < 0.02] = np.nan
    model = models.linear_system((y + 5) * scale, u / scale + 3, order=3, form="innovation")
    mode, _ = laplace(model)
    response, spectrum = spectra(*(mode[name].values for name in (*"ABCD", "noise_cov")))
    expected, units = true_spectra(system), np.outer(scale, scale)
    assert_allclose(response / units, expected[0], atol=0.03 * abs(expected[0]).max())
    assert_allclose(spectrum / units, expected[1], atol=0.15 * abs(expected[1]).max())
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        errors = bs.residuals(model, mode.to_dataset().expand_dims(chain=[0], draw=[0]))
    assert abs(errors.mean()) < 4 / np.sqrt(y.size)
    assert abs(errors.std() - 1) < 4 / np.sqrt(2 * y.size)


def test_hair_dryer(record):
    data = record("hair_dryer")
    model = models.linear_system(data["y"], data["u"], order=4, form="innovation")
    idata = bs.sample(model, random_seed=1, progressbar=False)
    margin = bs.control.margins(model, idata, ([1, -0.85], [1, -1]))["phase_margin"]
    assert idata.attrs["status"] == "converged"
    assert abs(margin.mean() - 67.3) < 0.6
    assert 0.5 < margin.std() < 0.75


def test_an_mniw_prior_is_refused():
    with pytest.raises(ValueError, match="prior is for form='full'"):
        models.linear_system(np.arange(9.0), order=1, form="innovation", prior=bs.MNIW(0, 1, 1, 5))
