import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

from bayes_ssm.control import loop_margins, margins, pid, plot_margins

pytestmark = pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning:control")

GRID = np.union1d(np.geomspace(1e-7, 0.1, 300), np.linspace(0.1, np.pi, 900))


def highest(height, grid=GRID):
    """The largest value on a grid, and again on finer grids round the best point."""
    for _ in range(3):
        values = height(grid)
        best = values.argmax()
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 41)
    return values.max()


def response(system, omega):
    z = np.exp(1j * omega)[:, None, None]
    return system.C @ np.linalg.solve(z * np.eye(system.nstates) - system.A, system.B) + system.D


def is_stable(G, K):
    return np.abs(control.feedback(G, K).poles()).max() < 1


def test_each_draw_agrees_with_python_control(given_draws, scattered):
    K = control.tf([0.11, 0], [1, -1], 1)
    result = margins(*given_draws(*scattered), K).isel(chain=0)
    assert_array_equal(result.stable, [is_stable(G, K) for G in scattered])
    assert 0 < result.stable.mean() < 1
    assert (result.sensitivity_peak[~result.stable] == np.inf).all()
    assert (result.disk_margin[~result.stable] == 0).all()
    omega = np.linspace(0.1, 0.3, 4001)
    for i in np.flatnonzero(result.sensitivity_peak < 20)[:8]:
        L = control.ss2tf(scattered[i]) * K
        peak = np.abs(1 / (1 + L(np.exp(1j * omega)))).max()
        assert_allclose(result.sensitivity_peak[i], peak, rtol=1e-4)
        assert_allclose(result.disk_margin[i], control.disk_margins(L, omega)[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("loop", "peak", "disk"),
    [
        (([0.5], [1, -1]), 4 / 3, 1.2),
        (([0.5], [1, 0, 0, 0]), 2, 2 / 3),
        (([0.5, 0.5], [1, -1]), 1, 2),
        (([0.5, -0.5], [1, 1]), 1, 2),
        (([3], [1]), 0.25, 4),
        (([0], [1]), 1, 2),
        (([2], [1, 0]), np.inf, 0),
        (([-1], [1]), np.inf, 0),
    ],
)
def test_known_loops(loop, peak, disk):
    result = loop_margins(loop)
    assert_allclose([result.sensitivity_peak, result.disk_margin], [peak, disk], rtol=1e-7)


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 7), st.booleans(), st.booleans())
def test_random_loops(given_draws, random_system, seed, order, integral, derivative):
    rng = np.random.default_rng(seed)
    G, kp = random_system(rng, order), rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 0)
    K = pid(kp, 10 ** rng.uniform(0, 2) if integral else np.inf, derivative * rng.uniform(0.1, 2))
    result = margins(*given_draws(G), K)
    sampled = control.ss([], [], [], kp, 1)
    if integral or derivative:
        sampled = control.sample_system(control.ss(K), 1, "tustin")
    assert result.stable == is_stable(G, sampled)
    if result.stable:
        L = G * sampled
        for value, offset in ((result.sensitivity_peak, 0), (1 / result.disk_margin, 0.5)):
            peak = highest(lambda w, c=offset: np.abs(1 / (1 + response(L, w).ravel()) - c))
            assert_allclose(value, peak, rtol=1e-5)


def test_a_resonance_too_narrow_for_any_grid():
    radius = 1 - 1e-7
    loop = ([1e-7], [1, -2 * radius * np.cos(1), radius**2])
    L = control.tf(*loop, 1)
    peak = highest(lambda w: np.abs(1 / (1 + L(np.exp(1j * w)))), 1 + np.linspace(-1e-6, 1e-6, 99))
    assert peak > 1.5
    assert_allclose(loop_margins(loop).sensitivity_peak, peak, rtol=1e-6)


@pytest.mark.parametrize("dt", [1e-4, 1e-6])
def test_fast_sampling_approaches_continuous_time(given_draws, dt):
    G, K = control.tf(1, [1, 3, 3, 1]), pid(2, 2, 0.5)
    peak = highest(lambda w: np.abs(1 / (1 + (G * K)(1j * w))), np.geomspace(0.1, 10, 99))
    result = margins(*given_draws(control.sample_system(control.ss(G), dt)), K)
    assert_allclose(result.sensitivity_peak, peak, rtol=5 * dt)


def test_dead_times_that_differ_between_draws(given_draws, companion):
    ratios = [
        (np.r_[np.zeros(delay), b], a)
        for delay in (1, 40, 97)
        for b, a in (([0.1], [1, -0.9]), ([0.02, -0.01, 0.04], [1, -1.4, 0.45]), ([0.003], [1, -1]))
    ]
    plants = [companion(b, a, 100) for b, a in ratios]
    K = control.tf([0.6, -0.57], [1, -1], 1)
    result = margins(*given_draws(*plants), K).isel(chain=0)
    assert_array_equal(result.stable, [is_stable(G, K) for G in plants])
    assert 0 < result.stable.mean() < 1
    for i in np.flatnonzero(result.stable):

        def size(omega, b=ratios[i][0], a=ratios[i][1]):
            q = np.exp(-1j * omega)
            return np.abs(1 / (1 + K(1 / q) * np.polyval(b[::-1], q) / np.polyval(a[::-1], q)))

        assert_allclose(result.sensitivity_peak[i], highest(size), rtol=1e-6)


def structured(M):
    """μ of a 2 × 2 matrix, by a search over the one weight."""

    def scaled(x):
        return np.linalg.norm(M * np.exp([[0, x], [-x, 0]]), 2)

    return minimize_scalar(scaled, bounds=(-20, 20), options={"xatol": 1e-6}).fun


@pytest.mark.parametrize("seed", range(2))
def test_two_loops_at_once(given_draws, random_system, seed):
    rng = np.random.default_rng(seed)
    plants = [random_system(rng, 4, 2, 2) for _ in range(4)]
    K = control.ss([[0.5]], [[0.1, -0.2]], [[0.2], [0.1]], 0.08 * rng.normal(size=(2, 2)), 1)
    result = margins(*given_draws(*plants), K).isel(chain=0)
    assert set(result) == {"sensitivity_peak", "disk_margin", "stable"}
    assert_array_equal(result.stable, [is_stable(G, K) for G in plants])
    i = np.flatnonzero(result.stable)[0]

    def S(L, omega):
        return np.linalg.inv(np.eye(2) + response(L, omega))

    peak = highest(lambda w: np.linalg.norm(S(plants[i] * K, w), 2, axis=(1, 2)))
    assert_allclose(result.sensitivity_peak[i], peak, rtol=1e-6)
    mu = max(
        highest(
            lambda w, L=L: np.array([structured(M - np.eye(2) / 2) for M in S(L, w)]),
            np.linspace(0, np.pi, 100),
        )
        for L in (plants[i] * K, K * plants[i])
    )
    assert_allclose(result.disk_margin[i], 1 / mu, rtol=1e-4)


@pytest.mark.parametrize("dt", [1, 1e-4])
@pytest.mark.parametrize("coupling", [0, 1e6])
def test_loops_that_do_not_feed_each_other_have_the_worst_margin(given_draws, dt, coupling):
    parts = [control.ss(control.tf(1, [lag, 1 + lag, 1])) for lag in (2, 5, 9)]
    parts = [control.sample_system(G, dt) for G in parts]
    controllers = [pid(1, 2), pid(2, 4, 0.3), pid(1, 9)]
    alone = [margins(*given_draws(G), K) for G, K in zip(parts, controllers, strict=True)]
    G = control.append(*parts) * (np.eye(3) + coupling * np.eye(3, k=1))
    result = margins(*given_draws(G), control.append(*controllers))
    assert_allclose(result.disk_margin, min(one.disk_margin for one in alone), rtol=1e-5)
    if not coupling:
        assert_allclose(result.sensitivity_peak, max(x.sensitivity_peak for x in alone), rtol=1e-5)
    assert [axis.get_xlabel()[:4] for axis in plot_margins(result)] == ["Sens", "Disk"]


@pytest.mark.parametrize("units", [1, 1e8])
def test_a_matrix_of_pi_controllers_has_no_spare_integrators(given_draws, units):
    scale, mixing = np.array([1, units]), np.array([[1, 0.5], [-0.3, 1]])
    G = control.ss(0.8 * np.eye(2), 0.2 * mixing / scale, np.eye(2), 0, 1)
    gains = scale[:, None] * np.linalg.inv(mixing)
    K = control.tf([[[g, 0.2 * g] for g in row] for row in gains], [[[1, 0]] * 2] * 2)
    alone = margins(*given_draws(control.ss(0.8, 0.2, 1, 0, 1)), pid(1, 5))
    result = margins(*given_draws(G), K)
    assert result.stable
    for name in ("sensitivity_peak", "disk_margin"):
        assert_allclose(result[name], alone[name], rtol=1e-6)


@pytest.mark.parametrize("dt", [1e-9, 1e7])
def test_several_loops_in_any_unit_of_time(given_draws, dt):
    def result(dt):
        G = control.ss(0.8 * np.eye(2), [[0.2, 0.05], [-0.1, 0.3]], np.eye(2), 0, dt)
        return margins(*given_draws(G), control.append(pid(0.3, 5 * dt, dt), pid(0.5, 4 * dt)))

    assert result(dt).stable
    assert_allclose(result(dt).to_dataarray(), result(1).to_dataarray(), rtol=1e-6)


def test_a_controller_with_more_inputs_than_outputs(given_draws, random_system):
    G = random_system(np.random.default_rng(1), 3, outputs=2)
    K = control.ss([], [], [], [[0.05, -0.02]], 1)
    peak = highest(lambda w: 1 / np.linalg.svdvals(np.eye(2) + response(G * K, w))[:, -1])
    assert_allclose(margins(*given_draws(G), K).sensitivity_peak, peak, rtol=1e-6)
    with pytest.raises(ValueError, match="are for one loop"):
        margins(*given_draws(G), K, output=0)
