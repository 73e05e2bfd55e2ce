import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayes_ssm.control import loop_margins, margins

# python-control builds a static gain in a way that NumPy 2.5 deprecates.
pytestmark = pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning:control")

INTEGRAL = ([0.1, 0], [1, -1])
GRID = np.linspace(1e-6, np.pi - 1e-6, 20_001)


def finite(values):
    values = values.values.ravel()
    return values[np.isfinite(values)]


def assert_all_crossings(result, loop):
    """Each crossing is real, and each one that a fine grid shows is among them."""
    gain, phase = finite(result.crossovers), finite(result.phase_crossovers)
    assert_allclose(-loop(gain), np.exp(1j * np.radians(finite(result.phase_margins))), atol=1e-7)
    assert_allclose(loop(phase) * finite(result.gain_margins), -1, atol=1e-7)
    L = loop(GRID)
    negative = (L.real[1:] < 0) & (L.real[:-1] < 0)
    for seen, found in ((np.diff(np.abs(L) > 1), gain), (np.diff(L.imag > 0) & negative, phase)):
        for i in np.flatnonzero(seen):
            assert ((found >= GRID[i]) & (found <= GRID[i + 1])).any()


@pytest.mark.parametrize("form", [tuple, lambda loop: control.ss(control.tf(*loop, 1))])
@pytest.mark.parametrize(
    ("loop", "phase_margin", "stable", "others"),
    [
        (([0.5], [1, -1]), 75.5225, True, {"crossover": 0.50536, "gain_margin": 4}),
        (([0.3], [1, -1, 0.9]), -49.9150, False, {"crossover": 1.18517}),
        (([1], [1, -1.5]), 41.4096, True, {"gain_margin": 0.5}),
        (([0.2], [1, -0.5]), np.inf, True, {"gain_margin": 7.5, "delay_margin": np.inf}),
        (([2], [1, 0]), np.inf, False, {"gain_margin": 0.5, "crossover": np.nan}),
        (([1], [1, -1, 0, 0]), -60, False, {"delay_margin": -1}),
        (([0.5], [1, -0.5]), 180, True, {"crossover": 0, "delay_margin": np.inf}),
        (([-0.5], [1, -0.5]), 0, False, {"gain_margin": 1}),
        (([2], [1, -1]), 0, False, {"crossover": np.pi, "gain_margin": 1}),
        (([1], [1, 0, 0]), 0, False, {"crossover": np.pi / 2, "gain_margin": 1}),
        (([1, 0], [1, -2, 1]), 0, False, {"crossover": np.pi / 3, "gain_margin": 1}),
        (([0.5, 0.5], [1, -1]), 90, True, {"gain_margin": np.inf}),
        (([0.5, -0.5], [1, 1]), -90, True, {"gain_margin": np.inf}),
        (([-0.5, 1], [1, -0.5]), 0, False, {"crossover": np.pi}),
        (([-0.25], [1]), np.inf, True, {"gain_margin": 4}),
        (([0], [1]), np.inf, True, {"gain_margin": np.inf}),
        (([-1], [1]), 0, False, {"gain_margin": 1}),
    ],
)
def test_known_loops(form, loop, phase_margin, stable, others):
    result = loop_margins(form(loop))
    assert result.stable == stable
    for name, value in (others | {"phase_margin": phase_margin}).items():
        assert_allclose(result[name], value, atol=5e-5, err_msg=name)


def test_all_crossings_are_listed():
    result = loop_margins(([0.3], [1, -1, 0.9]), all_crossings=True)
    assert_allclose(result.crossovers, [0.82383, 1.18517], atol=1e-5)
    assert_allclose(result.phase_margins, [118.6406, -49.9150], atol=1e-4)
    result = loop_margins(([1], [1, -1.5]), all_crossings=True)
    assert_allclose(result.phase_crossovers, [0, np.pi])
    assert_allclose(result.gain_margins, [0.5, 2.5])


@pytest.mark.parametrize("scale", [1, 1e9, 1e-9])
@pytest.mark.parametrize(("k", "expected"), [(0.05, 62.6423), (0.1, 19.3839), (0.11, 14.0097)])
def test_benchmark_plant_in_any_units(given_draws, benchmark_plant, scale, k, expected):
    G = benchmark_plant
    T = np.linalg.qr(np.random.default_rng(1).normal(size=(6, 6)))[0]
    units = scale ** np.linspace(-1, 1, 6)[:, None]
    mixed = (units * (T @ G.A @ T.T) / units.T, units * (T @ G.B), scale * G.C @ T.T / units.T)
    draws = given_draws(control.ss(G.A, G.B * scale, G.C, 0, 1), control.ss(*mixed, 0, 1))
    result = margins(*draws, ([k / scale, 0], [1, -1]))
    assert_allclose(result.phase_margin, expected, atol=1e-4)
    assert result.stable.all()


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 9), st.sampled_from([0, 1, 2]))
def test_random_loops(given_draws, random_system, seed, order, integrators):
    rng = np.random.default_rng(seed)
    G, k, zero = random_system(rng, order), 10 ** rng.uniform(-2, 0.5), rng.uniform(0, 1)
    K = control.tf(k * np.poly([zero] * integrators), np.poly([1] * integrators), 1)
    values, vectors = np.linalg.eig(G.A)
    residues = (G.C @ vectors)[0] * np.linalg.solve(vectors, G.B)[:, 0]

    def loop(omega):
        z = np.exp(1j * omega)
        plant = (residues / (z[:, None] - values)).sum(axis=1) + G.D[0, 0]
        return k * plant * ((z - zero) / np.expm1(1j * omega) if integrators else 1) ** integrators

    result = margins(*given_draws(G), K, all_crossings=True)
    assert_all_crossings(result, loop)
    assert result.stable == (
        np.abs(control.feedback(G * K, control.ss([], [], [], 1, 1)).poles()).max() < 1
    )


@pytest.mark.parametrize(("lags", "delay"), [(35, 0), (40, 7), (80, 2)])
def test_high_order_arx(given_draws, lags, delay):
    rng = np.random.default_rng(lags)
    a, b = rng.normal(0, 0.5 / lags**0.5, (2, lags))
    b[:delay] = 0
    A = np.eye(lags, k=1)
    A[:, 0] = a
    result = margins(
        *given_draws(control.ss(A, b[:, None], np.eye(1, lags), 0, 1)), 2.0, all_crossings=True
    )
    assert result.sizes["crossing"] > 10

    def loop(omega):
        z = np.exp(1j * omega)
        return 2 * np.polyval(b, z) / np.polyval([1, *-a], z)

    assert_all_crossings(result, loop)


@pytest.mark.parametrize("dt", [1e-4, 1e-6])
def test_fast_sampling_approaches_continuous_time(given_draws, dt):
    plant = control.tf([3, 6], np.poly([0, -1, -1.5, -3, -0.5 + 2j, -0.5 - 2j]).real)
    gain, phase, _, crossover = control.margin(plant)
    result = margins(*given_draws(control.sample_system(control.ss(plant), dt)), 1)
    assert result.stable
    assert_allclose(result.phase_margin, phase, rtol=5 * dt)
    assert_allclose(result.gain_margin, gain, rtol=5 * dt)
    assert_allclose(result.crossover, crossover, rtol=5 * dt)


@pytest.mark.parametrize("radius", [1 - 1e-8, 1])
def test_a_resonance_too_narrow_for_any_grid(radius):
    loop = ([1e-7], [1, -2 * radius * np.cos(1), radius**2])
    half_width = np.sqrt((1e-7 / (2 * np.sin(1))) ** 2 - (1 - radius) ** 2)
    result = loop_margins(loop, all_crossings=True)
    assert_allclose(result.crossovers - 1, [-half_width, half_width], rtol=1e-5)


def test_a_peak_that_barely_passes_one():
    denominator = [1, -1, 0.9]
    peak = np.abs(1 / np.polyval(denominator, np.exp(1j * np.linspace(1, 1.03, 300_001)))).max()
    for excess, count in ((1e-8, 2), (-1e-8, 0)):
        result = loop_margins(([(1 + excess) / peak], denominator), all_crossings=True)
        assert len(finite(result.crossovers)) == count


def test_a_very_slow_integrator():
    result = loop_margins(([1e-12], [1, -1]))
    assert_allclose([result.crossover, result.phase_margin], [1e-12, 90])
    assert result.stable


def test_a_double_integrator_in_any_basis_has_no_crossing_at_zero(given_draws):
    G, rng = control.ss([[1, 1], [0, 1]], [[0.5], [1]], [[1, 0]], 0, 1), np.random.default_rng(2)
    bases = (np.linalg.qr(rng.normal(size=(2, 2)))[0] for _ in range(20))
    draws = given_draws(G, *(control.similarity_transform(G, T) for T in bases))
    result = margins(*draws, ([0.4, -0.36], [1, 0]), all_crossings=True)
    assert result.sizes["phase_crossing"] == 1
    assert_allclose(result.gain_margin, result.gain_margin[0, 0].item())


@pytest.mark.parametrize("pole", [1, 1.2])
def test_a_cancelled_pole_is_still_unstable(given_draws, pole):
    result = margins(*given_draws(control.ss(pole, 1, 1, 0, 1)), ([0.5, -0.5 * pole], [1, -1]))
    assert not result.stable


def test_the_margins_are_where_stability_ends(given_draws, benchmark_plant):
    draws = given_draws(benchmark_plant)
    result = margins(*draws, INTEGRAL)
    for factor, stable in ((0.999, True), (1.001, False)):
        gain = 0.1 * factor * result.gain_margin.item()
        assert margins(*draws, ([gain, 0], [1, -1])).stable == stable
    whole = int(result.delay_margin.item())
    for delay, stable in ((whole, True), (whole + 1, False)):
        assert margins(*draws, ([0.1, 0], [1, -1] + [0] * delay)).stable == stable


def test_sample_time_sets_the_units():
    unit, fast = loop_margins(([0.5], [1, -1])), loop_margins(control.tf([0.5], [1, -1], 0.1))
    assert_allclose(fast.crossover, 10 * unit.crossover)
    assert_allclose(fast.delay_margin, unit.delay_margin / 10)
    assert fast.identical(loop_margins(([0.5], [1, -1]), dt=0.1))


def test_choosing_a_channel(given_draws, random_system):
    G = random_system(np.random.default_rng(3), 4, outputs=2, inputs=3)
    draws = given_draws(G, input=["gas", "air", "fan"], output=["top", "side"])
    expected = margins(*given_draws(G[1, 2]), INTEGRAL)
    assert margins(*draws, INTEGRAL, input="fan", output=1).identical(expected)
    assert margins(*draws, INTEGRAL, input=-1, output="side").identical(expected)
    with pytest.raises(ValueError, match=r"choose `input=` from \['gas'"):
        margins(*draws, INTEGRAL, output=0)
    for wrong in ("oil", 3):
        with pytest.raises(ValueError, match="neither one of"):
            margins(*draws, INTEGRAL, input=wrong, output=0)


@pytest.mark.parametrize(
    ("controller", "error", "message"),
    [
        (([1, 0, 0], [1, -1]), ValueError, "improper"),
        (control.tf([1, 0], [1], 1), ValueError, "improper"),
        (control.tf([1, 0], [1]), ValueError, "Filter its derivative"),
        (control.tf([1], [1, -2]), ValueError, "pole at s = 2/dt"),
        (control.tf([1], [1, 0], 0.5), ValueError, "sample time 0.5"),
        (control.ss(0, [[1, 1]], 1, [[0, 0]], 1), ValueError, "one input and one output"),
        (([1], [0, 0]), ValueError, "denominator of `controller` is zero"),
        (([np.nan], [1]), ValueError, "finite real"),
        (([1j], [1]), ValueError, "finite real"),
        ("PI", TypeError, "`controller` must be"),
    ],
)
def test_bad_controllers(given_draws, benchmark_plant, controller, error, message):
    with pytest.raises(error, match=message):
        margins(*given_draws(benchmark_plant), controller)
