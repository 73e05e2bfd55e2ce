import arviz as az
import control
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayes_ssm import control as bc

VERBS = [
    bc.frequency_response,
    bc.zeros,
    bc.dc_gain,
    bc.step_response,
    bc.impulse_response,
    lambda *draws: bc.margins(*draws, ([0.1, 0], [1, -1])),
    lambda *draws: bc.apply(*draws, lambda G: {"pole": G.poles()}),
]


def roots(result):
    return (result.real_part + 1j * result.imaginary_part).values


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.integers(1, 7), st.integers(1, 3), st.integers(1, 2))
def test_against_python_control(given_draws, random_system, seed, order, outputs, inputs):
    rng = np.random.default_rng(seed)
    systems = [random_system(rng, order, outputs, inputs, dt=0.1) for _ in range(4)]
    draws, G, pick = given_draws(*systems, chains=2), systems[2], {"chain": 1, "draw": 0}
    omega, time = np.array([3, 0, 0.5, 10 * np.pi]), 0.1 * np.arange(8)

    def same(result, expected):
        assert ("input" in result.dims) == (inputs * outputs > 1)
        values = result.isel(pick).values.reshape(-1, outputs, inputs)
        expected = np.reshape(expected, (outputs, inputs, -1)).transpose(2, 0, 1)
        assert_allclose(values, expected, rtol=1e-8, atol=1e-12)

    response = bc.frequency_response(*draws, omega)
    same(response.magnitude * np.exp(1j * np.radians(response.phase)), G(np.exp(0.1j * omega)))
    same(bc.dc_gain(*draws).dc_gain, G.dcgain())
    same(bc.step_response(*draws, 8).response, control.step_response(G, time).outputs)
    same(bc.impulse_response(*draws, 8).response, 0.1 * control.impulse_response(G, time).outputs)
    assert_allclose(np.poly(roots(bc.poles(*draws))[1, 0]), np.poly(G.A), atol=1e-10)
    zeros = roots(bc.zeros(*draws))[1, 0].reshape(-1, outputs, inputs)[:, -1, 0]
    expected = G[outputs - 1, 0].zeros()  # may hold an infinite zero, rounded to a huge one
    assert_allclose(np.poly(zeros[~np.isnan(zeros)]), np.poly(expected[abs(expected) < 1e12]), 1e-7)


def test_a_delay_adds_no_zeros_in_any_basis(given_draws):
    G = control.ss(control.tf([2, -1], np.poly([0.9, 0.7, -0.3, 0]), 1))
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    draws = given_draws(G, control.similarity_transform(G, T))
    assert_allclose(roots(bc.zeros(*draws)), [[[0.5], [0.5]]])
    assert_allclose(roots(bc.poles(*draws))[0, 1], [0.9, 0.7, -0.3, 0], atol=1e-12)


@pytest.mark.parametrize("d", [1e-6, 1e-10, 1e-14, 1e-18])
def test_a_tiny_direct_term_costs_no_accuracy(given_draws, benchmark_plant, d):
    G, omega = benchmark_plant + d, np.linspace(0, 3, 20)
    result = bc.frequency_response(*given_draws(G), omega)
    assert_allclose(result.magnitude[0, 0], np.abs(G(np.exp(1j * omega))), rtol=1e-10)


def test_integrators_and_dead_channels(given_draws):
    draws = given_draws(control.ss(1, -2, 1, 0, 1), control.ss(1, 0, 1, 0, 1))
    assert_allclose(bc.dc_gain(*draws).dc_gain, [[-np.inf, 0]])
    response = bc.frequency_response(*draws, [0, np.pi]).isel(chain=0, draw=0)
    assert_allclose(response.magnitude, [np.inf, 1])
    assert_allclose(response.phase, [90, 0], atol=1e-12)


def test_phase_is_unwrapped(given_draws):
    delay = control.ss(control.tf([1], [1, 0, 0, 0, 0], 1))
    response = bc.frequency_response(*given_draws(delay))
    assert_allclose(response.phase[0, 0], -4 * np.degrees(response.omega))


@pytest.mark.parametrize("verb", [*VERBS, bc.poles])
def test_results_survive_netcdf(given_draws, scattered, verb, tmp_path):
    draws = given_draws(*scattered[:8], chains=2, draw=[5, 6, 7, 8])
    before = draws[1].copy(deep=True)
    result = verb(*draws)
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    assert xr.load_dataset(tmp_path / "result.nc", engine="h5netcdf").identical(result)
    assert result.draw.values.tolist() == [5, 6, 7, 8]
    assert draws[1].identical(before)


def test_results_have_an_arviz_summary(given_draws, scattered):
    draws = given_draws(*scattered, chains=2)
    result = bc.margins(*draws, ([0.13, 0], [1, -1]))
    assert len(az.summary(result, var_names=["~stable", "~sensitivity_peak"])) == 5
    with np.errstate(invalid="ignore"):  # an unstable draw's peak is inf
        means = az.summary(result.astype(float), round_to="none")["mean"]
    assert 0 < means["stable"] < 1
    assert_allclose(means["phase_margin"], result.phase_margin.mean())
    assert len(az.summary(bc.frequency_response(*draws, [0.1, 1]))) == 4
    assert len(az.summary(bc.poles(*draws))) == 24


@pytest.mark.parametrize("verb", [*VERBS, bc.to_control, bc.plot_bode])
def test_an_output_only_model_has_only_poles(given_draws, benchmark_plant, verb):
    model, plant = given_draws(benchmark_plant)
    draws = model, plant.isel(input=slice(0))
    assert_allclose(bc.poles(*draws).modulus[0, 0, ::2], [0.9, 0.88, 0.85])
    with pytest.raises(ValueError, match="no input"):
        verb(*draws)


def test_draws_as_python_control_systems(given_draws, scattered):
    draws = given_draws(*scattered[:6], chains=2, input=["volts.in"], output=["heat"])
    G = bc.to_control(*draws, chain=1, draw=1)
    assert_allclose(G.A, scattered[4].A)
    assert (G.dt, G.input_labels, G.output_labels) == (1, ["volts_in"], ["heat"])
    assert_allclose(bc.apply(*draws, control.dcgain)["value"], bc.dc_gain(*draws).dc_gain)


def test_bad_arguments(given_draws, scattered):
    draws = given_draws(*scattered[:2])
    for omega in ([-1], [4], [np.nan], [], [[1]]):
        with pytest.raises(ValueError, match="`omega`"):
            bc.frequency_response(*draws, omega)
    with pytest.raises(ValueError, match="`steps`"):
        bc.step_response(*draws, 0)
    with pytest.raises(ValueError, match="`draw`"):
        bc.to_control(*draws, draw=2)
    with pytest.raises(TypeError, match="must return a number"):
        bc.apply(*draws, lambda G: None)
    sizes = iter([1, 2])
    with pytest.raises(ValueError, match="same keys and shapes"):
        bc.apply(*draws, lambda G: np.ones(next(sizes)))
    with pytest.raises(ZeroDivisionError, match="chain 0, draw 0"):
        bc.apply(*draws, lambda G: 1 / 0)
    with pytest.raises(ValueError, match="B is not finite"):
        bc.poles(None, draws[1].assign(B=draws[1].B * np.nan))
