"""Records as engineers log them, from plants that python-control simulates."""

from typing import NamedTuple

import control
import numpy as np


class Logged(NamedTuple):
    y: np.ndarray
    u: np.ndarray
    plant: control.TransferFunction
    controller: control.TransferFunction


def held(numerator, denominator, dt=1.0, delay=0):
    """A continuous plant behind a zero-order hold and some samples of dead time."""
    plant = control.sample_system(control.tf(numerator, denominator), dt)
    return control.tf(plant.num[0][0], np.append(plant.den[0][0], np.zeros(delay)), 1)


def pi_controller(gain, samples):
    return gain + control.tf([gain / samples, 0], [1, -1], 1)


def run(system, signal):
    return control.forced_response(system, inputs=signal).outputs


def binary(rng, steps, hold):
    return np.sign(rng.normal(size=steps))[np.arange(steps) // hold]


LAGS, LAGS_PI = held([1], [50, 15, 1]), pi_controller(3, 12)

# The plant, its controller, the length, the samples between switches, and the noise's sd.
_OPEN = {
    "clean": (LAGS, LAGS_PI, 400, 8, 0.02),
    "precise": (LAGS, LAGS_PI, 400, 8, 0.0005),
    "outliers": (LAGS, LAGS_PI, 400, 8, 0.02),
    "drift": (LAGS, LAGS_PI, 400, 8, 0.02),
    "deadtime": (held([2], [20, 1], delay=12), pi_controller(0.45, 20), 600, 10, 0.1),
    "integrator": (held([1], [2, 1, 0], 0.25), control.tf(0.8, 1, 1), 500, 6, 0.05),
    "step": (held([0.7], [3000, 170, 1], 2), pi_controller(8, 50), 400, 1, 0.15),
    "fast": (held([1], [1, 2, 1], 0.005), pi_controller(3, 300), 4000, 200, 0.03),
    "resonant": (held([100], [1, 1.4, 100.4, 100], 0.05), pi_controller(0.3, 20), 600, 2, 0.02),
}
OPEN_LOOP, CLOSED_LOOP = tuple(_OPEN), ("closed", "routine", "unstable")


def in_closed_loop(plant, controller, set_point, disturbance):
    error = run(control.feedback(1, plant * controller), set_point - disturbance)
    return Logged(set_point - error, run(controller, error), plant, controller)


def logged(name, seed):
    rng = np.random.default_rng(seed)
    if name == "unstable":
        loop = held([1], [1, -1], 0.1), pi_controller(3, 20)
        return in_closed_loop(*loop, binary(rng, 500, 20), rng.normal(0, 0.05, 500))
    if name in CLOSED_LOOP:
        disturbance = run(control.tf([1, 0], [1, -0.8], 1), rng.normal(0, 0.1, 500))
        set_point = binary(rng, 500, 25) * (0.3 if name == "closed" else 0.0)
        return in_closed_loop(LAGS, LAGS_PI, set_point, disturbance)
    plant, controller, steps, hold, sd = _OPEN[name]
    u = 50.0 * (np.arange(steps) >= 10) if name == "step" else binary(rng, steps, hold)
    y = run(plant, u) + rng.normal(0, sd, steps)
    if name == "outliers":
        y[rng.permutation(steps)[:4]] += 5
    if name == "drift":
        y += 2 * np.arange(steps) / steps
    return Logged(y, u, plant, controller)
