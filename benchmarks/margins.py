"""Margins for 4,000 posterior draws of the benchmark plant, against a loop over python-control."""

import warnings
from collections.abc import Iterator
from functools import partial

import control
import numpy as np

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.control.plant import Plant, read_plant
from bayes_ssm.models import benchmark_plant

from .table import Row
from .timing import local, race

DRAWS, SUBSET = 4000, 20
CONTROLLER = ([0.1, 0], [1, -1])


def one_at_a_time(plant: Plant, method: str) -> np.ndarray:
    """Return the phase margin, the gain margin and the stability of an even subset of the draws."""
    controller, found = control.tf(*CONTROLLER, 1), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it announces each fall back to a frequency grid
        for i in range(0, DRAWS, DRAWS // SUBSET):
            loop = control.ss2tf(plant.A[i], plant.B[i], plant.C[i], plant.D[i], 1) * controller
            gain, phase, *_ = control.stability_margins(loop, method=method)
            found.append((phase, gain, np.abs(control.feedback(loop).poles()).max() < 1))
    return np.transpose(found)


def rows() -> Iterator[Row]:
    """Both must give the same margins. The loop's time is scaled up from its subset."""
    model = models.linear_system(*benchmark_plant.simulate_record(random_seed=1), order=6)
    idata = bs.sample(
        model, draws=DRAWS, chains=1, gibbs={"sweeps": 1, "moves": False}, random_seed=1, quiet=True
    )
    ours = local(lambda: bs.control.margins(model, idata, CONTROLLER))
    subset = ours.value.isel(chain=0, draw=slice(None, None, DRAWS // SUBSET))
    for method, name in (("best", "python-control"), ("poly", 'python-control, `method="poly"`')):
        theirs = local(partial(one_at_a_time, read_plant(model, idata), method))
        phase, gain, stable = theirs.value
        np.testing.assert_allclose(subset["phase_margin"], phase, atol=0.05)
        np.testing.assert_allclose(subset["gain_margin"], gain, rtol=1e-3)
        np.testing.assert_array_equal(subset["stable"], stable)
        own, other = race(ours, theirs)
        yield Row("plant: margins of 4,000 draws", name, own, other * DRAWS / SUBSET)
