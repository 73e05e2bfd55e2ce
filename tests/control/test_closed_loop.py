import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayes_ssm.control import closed_loop, pid, plot_closed_loop, plot_nyquist

pytestmark = pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning:control")

INTEGRAL = control.tf([0.11, 0], [1, -1], 1)


def expected(G, K, time):
    loops = {
        "setpoint_response": control.feedback(G * K, np.eye(G.noutputs)),
        "setpoint_action": control.feedback(K, G),
        "load_response": control.feedback(G, K),
        "load_action": -control.feedback(K * G, np.eye(G.ninputs)),
    }
    return {name: control.step_response(loop, time).outputs for name, loop in loops.items()}


def assert_figures(one, G, K, samples):
    time = G.dt * np.arange(samples)
    info = control.step_info(control.feedback(G * K), time)
    assert_allclose(one.overshoot, info["Overshoot"], rtol=1e-6, atol=2e-3)
    assert_allclose(one.settling_time, info["SettlingTime"])
    load = control.step_response(control.feedback(G, K), time).outputs
    assert_allclose(one.load_peak, np.abs(load).max(), rtol=1e-4)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(1, 6))
def test_random_loops(given_draws, random_system, seed, order):
    rng = np.random.default_rng(seed)
    G, K = random_system(rng, order, dt=0.5), 0.2 * random_system(rng, 2, dt=0.5)
    one = closed_loop(*given_draws(G), K, steps=30).isel(chain=0, draw=0)
    for name, values in expected(G, K, one.time.values).items():
        assert_allclose(one[name], values, rtol=1e-8, atol=1e-12)
    radius = np.abs(control.feedback(G, K).poles()).max()
    assert one.stable == (radius < 1)
    if radius < 0.98:
        assert_figures(one, G, K, 1500)


def test_the_figures_of_each_draw_do_not_depend_on_the_steps(given_draws, scattered):
    draws = given_draws(*scattered, chains=2)
    result, short = closed_loop(*draws, INTEGRAL), closed_loop(*draws, INTEGRAL, steps=1)
    assert result.drop_dims("time").identical(short.drop_dims("time"))
    assert result.time[-1] > result.settling_time.median()
    for name in ("overshoot", "settling_time", "load_peak"):
        assert (result[name].values[~result.stable] == np.inf).all()
    for i in np.flatnonzero(result.settling_time[0] < 400)[:4]:
        assert_figures(result.isel(chain=0, draw=i), scattered[i], control.ss(INTEGRAL), 2000)


@pytest.mark.parametrize(
    ("b", "a", "K"),
    [
        (np.r_[np.zeros(90), -0.1], [1, -0.9], pid(-0.3, 35)),
        ([0, 0, 0.1], [1, -1], pid(1, 40, 1)),
        ([0, 0.1], [1, -1.1], pid(4, 20)),
    ],
)
def test_dead_time_integrators_and_unstable_plants(given_draws, companion, b, a, K):
    G = companion(b, a, len(b) + 5)
    one = closed_loop(*given_draws(G), K).isel(chain=0, draw=0)
    assert_figures(one, G, control.sample_system(control.ss(K), 1, "tustin"), 3000)


def test_fast_sampling_is_thinned(given_draws):
    G, K = control.tf(1, [1, 2, 1]), pid(2, 1.5)
    result = closed_loop(*given_draws(control.sample_system(control.ss(G), 1e-4)), K)
    one, loop = result.isel(chain=0, draw=0), control.feedback(G * K)
    assert 900 < result.sizes["time"] <= 1000
    response = control.step_response(loop, one.time.values).outputs
    assert_allclose(one.setpoint_response, response, atol=3e-4)
    assert_allclose(one.overshoot, 100 * (response.max() - 1), rtol=1e-3)


def test_a_multivariable_controller_closes_every_loop(given_draws, random_system):
    rng = np.random.default_rng(2)
    G, K = random_system(rng, 3, 2, 3), 0.05 * random_system(rng, 2, 3, 2)
    one = closed_loop(*given_draws(G), K, steps=20, input=2, output=1).isel(chain=0, draw=0)
    for name, values in expected(G, K, np.arange(20)).items():
        row, column = 1 + name.endswith("action"), 1 + name.startswith("load")
        assert_allclose(one[name], values[row, column], atol=1e-12)


def test_loops_without_a_final_value(given_draws):
    wild = closed_loop(*given_draws(control.ss(0.5, 1, 1, 0, 1)), -1e3, steps=400)
    assert wild.setpoint_response[0, 0, -1] == -np.inf
    assert not wild.isnull().any().to_dataarray().any()
    plot_closed_loop(wild)[0].figure.canvas.draw()
    blocked = closed_loop(*given_draws(control.ss(0.5, 1, 1, 0, 1)), ([0.3, -0.3], [1, 0]))
    assert np.isnan(blocked.overshoot) and blocked.settling_time < 20
    undefined = closed_loop(*given_draws(control.ss(0.5, 1, 1, 1, 1)), -1)
    assert not undefined.stable and undefined.setpoint_response.isnull().all()


@pytest.mark.parametrize("steps", [0, 2.5, True])
def test_bad_steps(given_draws, benchmark_plant, steps):
    with pytest.raises(ValueError, match="`steps`"):
        closed_loop(*given_draws(benchmark_plant), INTEGRAL, steps=steps)


def test_the_plot_of_responses(given_draws, scattered):
    result = closed_loop(*given_draws(*scattered[:51]), INTEGRAL, steps=60)
    axes = plot_closed_loop({"$a^$": result, "b": result.isel(chain=0, draw=0)}, prob=0.8)
    axes[0].figure.canvas.draw()
    label = axes[0].get_legend().get_texts()[0].get_text()
    assert label == rf"\$a^\$: P(unstable) = {float((~result.stable).mean()):.3g}"
    assert_allclose(axes[1].lines[0].get_ydata(), result.load_response.median(("chain", "draw")))
    corners = axes[1].collections[0].get_paths()[0].vertices
    band = np.unique(corners[corners[:, 0] == 30, 1])
    assert_allclose(band, np.quantile(result.load_response[..., 30], [0.1, 0.9]))
    with pytest.raises(TypeError, match="`responses` must be a result"):
        plot_closed_loop(result.drop_dims("time"))


def test_the_nyquist_plot(given_draws, scattered):
    (axis,) = plot_nyquist(*given_draws(*scattered), INTEGRAL, draws=200)
    axis.figure.canvas.draw()
    unstable = [np.abs(control.feedback(G, INTEGRAL).poles()).max() >= 1 for G in scattered]
    assert len(axis.collections[1].get_segments()) == sum(unstable)
    assert axis.get_legend().get_title().get_text() == f"P(unstable) = {np.mean(unstable):.3g}"
    curve = axis.collections[0].get_segments()[0] @ [1, 1j]
    L = control.ss2tf(scattered[unstable.index(False)]) * INTEGRAL
    exact = L(np.exp(1j * np.geomspace(1e-4, np.pi, 20_000)))
    assert abs(curve[0]) > 10
    assert (np.abs(curve[:, None] / exact - 1).min(axis=1) < 0.01).all()
    for options in ({"draws": 0}, {"sensitivity_peak": 0}):
        with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
            plot_nyquist(*given_draws(*scattered), INTEGRAL, **options)


@pytest.mark.parametrize("controller", [0, 1, ([1, -1], [1, 0]), ([1], [1, 0, 1])])
def test_the_nyquist_plot_of_odd_loops(given_draws, benchmark_plant, controller):
    plot_nyquist(*given_draws(benchmark_plant), controller)[0].figure.canvas.draw()
