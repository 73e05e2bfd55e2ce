"""How often a 90% interval for the phase margin holds the truth, on the benchmark plant."""

import numpy as np
import pymc as pm
import xarray as xr
from control import ss
from scipy import stats

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.identification.echelon import Echelon
from bayes_ssm.identification.innovation_form import approximate, in_units
from bayes_ssm.identification.setup import rough_noise, scale_record
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.models import benchmark_plant as plant

from .cases import by_nuts, by_steps

GAIN, ORDER, LEVEL = 0.1, 6, 0.9
CONTROLLER = ss(1, 1, GAIN, GAIN, 1)  # GAIN z / (z - 1)
_FLAT = 100  # times the default prior's sd, which leaves the likelihood alone
# A shorter record leaves this order's posterior so curved that NUTS takes many times as long.
_SHORTEST_FOR_NUTS = 100


def margin(A: Array, B: Array, C: Array, D: Array) -> float:
    """Return the phase margin of one plant."""
    return float(bs.control.loop_margins(ss(A, B, C, D, 1) * CONTROLLER)["phase_margin"])


def asymptotic(y: Array, u: Array) -> Array:
    """Return the interval of the maximum-likelihood fit, by the delta method."""
    form, record = Echelon(ORDER, 1, 1), scale_record(y[:, None], u[:, None], ORDER, True)
    mean, sd = form.prior(rough_noise(record, ORDER))
    fit, step = approximate(form, record, mean, _FLAT * sd), 1e-5
    estimate, *moved = (
        margin(*in_units(form.matrices(fit.centre + shift), record)[:4])
        for shift in (0, *(step * fit.root.T))
    )
    with np.errstate(invalid="ignore"):  # with no crossover there is no interval
        error = np.linalg.norm(np.subtract(moved, estimate)) / step
        return estimate + stats.norm.isf((1 - LEVEL) / 2) * error * np.array([-1, 1])


def credible(model: pm.Model, idata: xr.DataTree) -> Array:
    """Return the equal-tailed posterior interval."""
    draws = bs.control.margins(model, idata, CONTROLLER)["phase_margin"]
    return np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], method="inverted_cdf")


def intervals(steps: int, rng: np.random.Generator) -> dict[str, Array]:
    """Simulate a record, and return each method's interval less the true margin."""
    y, u = plant.simulate_record(steps, int(rng.integers(2**63)))
    model = models.linear_system(y, u, order=ORDER)
    options = {"gibbs": {"sweeps": 20, "moves": False}, "var_names": ["coefficients", "noise_cov"]}
    found = {
        "full form": credible(model, by_steps(model, rng, draws=300, tune=30, **options)),
        "maximum likelihood": asymptotic(y, u),
    }
    if steps >= _SHORTEST_FOR_NUTS:
        model = models.linear_system(y, u, order=ORDER, form="innovation")
        found["innovation form"] = credible(model, by_nuts(model, rng, 300))
    truth = margin(plant.A, plant.B, plant.C, plant.D)
    return {method: interval - truth for method, interval in found.items()}
