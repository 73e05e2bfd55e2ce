"""The posterior phase margins of two controllers on a simulated plant (Wills et al. 2012).

This is the paper's section 7, on our benchmark plant. Two integral controllers k z/(z - 1) are
tuned on the posterior mean response; the posterior then says how far to trust their margins.
"""

from pathlib import Path

import numpy as np
import pymc as pm
import xarray as xr
from control import ss

from bayes_ssm import control, sample
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.models import benchmark_plant as plant
from bayes_ssm.models.linear_system import linear_system

from ._loop_report import report

NOMINAL_MARGINS = {"slow": 22.0, "fast": 14.0}
OMEGA = np.geomspace(0.02, 1.0, 400)


def mean_response(model: pm.Model, idata: xr.DataTree) -> Array:
    """The posterior mean of the complex response at OMEGA."""
    draws = control.frequency_response(model, idata, OMEGA)
    response = draws["magnitude"] * np.exp(1j * np.radians(draws["phase"]))
    return response.mean(("chain", "draw")).to_numpy()


def gain_for_margin(response: Array, margin: float) -> float:
    """The k that puts a crossover where the loop's phase first falls to `margin` above -180°."""
    loop = response / (1 - np.exp(-1j * OMEGA))
    excess = 180 + np.degrees(np.unwrap(np.angle(loop))) - margin
    after = int(np.flatnonzero(excess < 0)[0])
    around = [after, after - 1]
    return float(1 / np.interp(0, excess[around], abs(loop[around])))


def run(out: Path) -> None:
    """Simulate 200 samples, fit order 6, tune the controllers and report their margins."""
    y, u = plant.simulate_record(random_seed=1)
    model = linear_system(y, u, order=6)
    idata = sample(model, random_seed=1)

    truth, response = ss(plant.A, plant.B, plant.C, plant.D, 1), mean_response(model, idata)
    controllers = {}
    for name, margin in NOMINAL_MARGINS.items():
        gain = gain_for_margin(response, margin)
        controllers[name] = ([gain, 0], [1, -1])
        actual = control.loop_margins(truth * ss(1, 1, gain, gain, 1))["phase_margin"]
        print(
            f"{name}: {gain:.4f} z/(z - 1), nominal margin {margin:g}°, true {float(actual):.1f}°"
        )
    report(model, idata, controllers, out, truth)
