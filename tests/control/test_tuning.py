import pickle

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from bayes_ssm.control import margins, pid, tune
from bayes_ssm.control.channel import channel_factors, channel_matrices
from bayes_ssm.control.nyquist_curves import Limits, sample_curves
from bayes_ssm.control.plant import read_plant

pytestmark = pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning:control")

# Poles, the delay in samples, and the numerator.
PLANTS = {
    "dead time": ([0.95], 12, [0.1]),
    "long dead time": ([0.9, 0.5], 90, [0.03, 0.02]),
    "negative gain in large units": ([0.9, 0.7], 2, [-3e7]),
    "integrator": ([1, 0.8], 1, [0.01, 0.01]),
    "unstable": ([1.05], 1, [0.1]),
    "inverse response": ([0.9, 0.8], 1, [-0.1, 0.12]),
    "resonance": ([0.95, 0.99 * np.exp(0.5j), 0.99 * np.exp(-0.5j)], 1, [0.01]),
    "fast sampling": ([0.999, 0.998, 0.99], 1, [2e-8]),
}


@pytest.fixture(scope="module")
def posterior(companion):
    def make(name, size, spread=0.05, dt=1):
        (poles, delay, top), rng, plants = PLANTS[name], np.random.default_rng(0), []
        for _ in range(size):
            speed, gain = rng.lognormal(0, spread, 2)
            b = np.r_[np.zeros(delay + (spread > 0) * rng.integers(2)), gain * np.array(top)]
            plants.append(companion(b, np.poly(np.power(poles, speed)).real, delay + 5, dt))
        return plants

    return make


def meets(draws, K, phase_margin=45, peak=2):
    result = margins(*draws, K)
    return result.stable & (result.phase_margin >= phase_margin) & (result.sensitivity_peak <= peak)


@pytest.mark.parametrize("kind", ["pi", "pid"])
@pytest.mark.parametrize("name", PLANTS)
def test_the_margins_are_met_and_used_up(given_draws, posterior, name, kind):
    draws = given_draws(*posterior(name, 80, dt=0.5), chains=2)
    K = tune(*draws, kind, probability=0.9)
    passed = meets(draws, pid(K.kp, K.ti, K.td))
    assert K.dt == 0.5 and (K.td > 0) == (kind == "pid")
    assert passed.equals(meets(draws, K))
    assert passed.mean() >= 0.9
    assert K.held_out.sum() == 40
    assert K.share == passed.values[K.held_out].mean() >= 0.9
    assert meets(draws, 1.3 * K).mean() < 0.9


def test_python_control_finds_the_same_share(given_draws, posterior):
    plants = posterior("inverse response", 30, spread=0.1)
    K = tune(*given_draws(*plants), "pid", 50, 1.7, 0.7)
    z, passed = np.exp(1j * np.geomspace(1e-3, np.pi, 600)), []
    assert_allclose(K(z), control.sample_system(pid(K.kp, K.ti, K.td), 1, "tustin")(z), rtol=1e-6)
    for i in np.flatnonzero(K.held_out):
        L = control.ss2tf(plants[i]) * K
        phase = control.stability_margins((np.abs(L(z)), np.angle(L(z), True), np.angle(z)))[1]
        stable = np.abs(control.feedback(plants[i], K).poles()).max() < 1
        passed.append(stable and phase >= 50 and np.abs(1 + L(z)).min() >= 1 / 1.7)
    assert 0.7 <= K.share == np.mean(passed) < 1


@pytest.mark.parametrize("kind", ["pi", "pid"])
@pytest.mark.parametrize("name", ["dead time", "integrator", "unstable", "inverse response"])
def test_no_controller_nearby_rejects_a_load_better(given_draws, posterior, name, kind):
    poles, delay, top = PLANTS[name]
    b, a = np.r_[np.zeros(delay), top], np.poly(poles)
    draws = given_draws(*posterior(name, 1, spread=0))
    K = tune(*draws, kind)
    assert np.isnan(K.share) and "only draw" in repr(K) and meets(draws, K)

    def error(kp, ti, td):
        sampled = control.sample_system(pid(kp, ti, td), 1, "tustin")
        f, g = sampled.num[0][0], sampled.den[0][0]
        closed = np.polynomial.polynomial.polyadd(np.convolve(a, g), np.convolve(b, f))
        return np.abs(lfilter(np.convolve(b, g), closed, np.ones(5000))).sum()

    rivals = np.random.default_rng(0).lognormal(0, 0.2, (30, 3)) * [K.kp, K.ti, K.td]
    best = min(error(*rival) for rival in rivals if meets(draws, pid(*rival)))
    assert error(K.kp, K.ti, K.td) < 1.02 * best


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 6), st.booleans())
def test_the_allowed_gains_are_those_that_keep_the_margins(
    given_draws, random_system, seed, order, derivative
):
    rng = np.random.default_rng(seed)
    G = random_system(rng, order)
    draws = given_draws(G * np.sign(G(1).real * np.linalg.det(np.eye(order) - G.A)))
    ti, td = 10 ** rng.uniform(-0.5, 2), derivative * 10 ** rng.uniform(-1, 1)
    angle, peak = rng.uniform(10, 80), rng.uniform(1.2, 5)
    factors = channel_factors(channel_matrices(read_plant(*draws), None, None))
    limits = Limits(np.radians(angle), np.radians(angle), 1 / peak, 1, np.inf)
    gains = sample_curves(factors, 100 * ti).gains(ti, td, limits)
    edges = np.r_[gains.low.ravel(), gains.high.ravel()]
    edges = edges[(edges > 0) & (edges < np.inf)]
    for gain in np.r_[0.97 * edges, 1.03 * edges, 10 ** rng.uniform(-3, 1, 3)]:
        if not np.isclose(gain, edges, rtol=0.02, atol=0).any():
            result = margins(*draws, pid(gain, ti, td))
            kept = (abs(result.phase_margin) >= angle) & (result.sensitivity_peak <= peak)
            assert gains.allow(gain) == kept.item()


def test_the_search_never_sees_the_held_out_draws(given_draws, posterior):
    plants = posterior("dead time", 100)
    K = tune(*given_draws(*plants), probability=0.8)
    marks = K.held_out.values.ravel()

    def with_held_out(factor):
        return given_draws(
            *(factor * G if out else G for G, out in zip(plants, marks, strict=True))
        )

    easy, easier = (tune(*with_held_out(factor), probability=0.8) for factor in (0.7, 0.5))
    assert (easy.kp, easy.ti, easy.share) == (easier.kp, easier.ti, 1)
    with pytest.raises(ValueError, match=r"at most 0\.0% in the check"):
        tune(*with_held_out(-1), probability=0.8)


def test_it_says_when_no_controller_will_do(given_draws, posterior, companion):
    plants = posterior("dead time", 40)
    unsure = given_draws(*(-G if i % 8 < 2 else G for i, G in enumerate(plants)))
    with pytest.raises(ValueError, match=r"no PI controller .* reached was 75\.0%"):
        tune(*unsure)
    assert tune(*unsure, probability=0.7).share >= 0.7
    for b, a in (([0, 0, 0, 0, 1], [1, -1.5]), ([0, 1, -1], [1, -0.5]), ([0, 0], [1, -0.5])):
        with pytest.raises(ValueError, match="no PID controller"):
            tune(*given_draws(companion(b, a, 4)), "pid")


def test_a_limit_on_the_gain(given_draws):
    draws = given_draws(control.ss(0.5, 0.1, 1, 1, 1))
    with pytest.raises(ValueError, match="give `max_gain`"):
        tune(*draws)
    assert tune(*draws, max_gain=3).kp == 3


def test_the_result_is_an_ordinary_system(given_draws, posterior):
    plants = posterior("dead time", 20)
    wide = given_draws(*(G * np.array([[0, 1]]) for G in plants), input=["idle", "valve"])
    K = tune(*wide, input="valve")
    assert isinstance(K, control.TransferFunction)
    assert repr(K) == str(K) == repr(pickle.loads(pickle.dumps(K))) == repr(K.copy())
    assert f"kp={K.kp:.4g}" in repr(K) and "of 10 held-out draws" in repr(K)
    assert_allclose(control.feedback(plants[0] * K).dcgain(), 1)
    assert_allclose((-K + 2 * K)(2), K(2))


@pytest.mark.parametrize(
    "arguments",
    [
        {"kind": "pd"},
        {"phase_margin": -1},
        {"phase_margin": np.nan},
        {"sensitivity_peak": 1},
        {"sensitivity_peak": np.inf},
        {"probability": 95},
        {"probability": 0},
        {"max_gain": 0},
    ],
)
def test_bad_arguments(given_draws, benchmark_plant, arguments):
    with pytest.raises(ValueError, match=f"`{next(iter(arguments))}`"):
        tune(*given_draws(benchmark_plant), **arguments)
