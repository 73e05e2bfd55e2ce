import control
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.linalg import block_diag

from bayes_ssm.control import plant

AXES = {
    "A": ("state", "state_aux"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "D": ("output", "input"),
}


@pytest.fixture(scope="module")
def given_draws():
    """Turn python-control systems into a (model, idata) pair whose draws they are."""

    def pair(*systems, chains=1, **coords):
        data = {}
        for name, dims in AXES.items():
            values = np.stack([getattr(system, name) for system in systems])
            shape = (chains, len(systems) // chains, *values.shape[1:])
            data[name] = (("chain", "draw", *dims), values.reshape(shape))
        return pm.Model(), xr.Dataset(data, coords=coords, attrs={"dt": systems[0].dt})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plant, "plant_draws", lambda model, idata: idata)
        yield pair


@pytest.fixture(scope="session")
def benchmark_plant():
    modes = ((0.9, 0.2), (0.88, 0.7), (0.85, 1.4))
    blocks = (r * np.array([[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]]) for r, w in modes)
    B, C = np.array([[0, 0.4, 0, 0.3, 0, 0.2]]).T, [[1, 0, 0.8, 0, 0.6, 0]]
    return control.ss(block_diag(*blocks), B, C, 0, 1)


@pytest.fixture(scope="session")
def scattered(benchmark_plant):
    rng, G = np.random.default_rng(0), benchmark_plant
    return [
        control.ss(*(rng.normal(matrix, 0.008) for matrix in (G.A, G.B, G.C, G.D)), 1)
        for _ in range(200)
    ]


@pytest.fixture(scope="session")
def random_system():
    def make(rng, order, outputs=1, inputs=1, dt=1):
        A = rng.normal(size=(order, order))
        A *= rng.uniform(0.3, 1.05) / np.abs(np.linalg.eigvals(A)).max()
        B, C = rng.normal(size=(order, inputs)), rng.normal(size=(outputs, order))
        return control.ss(A, B, C, rng.normal(size=(outputs, inputs)) * rng.integers(2), dt)

    return make


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def companion():
    """Turn b and a, in rising powers of 1/z, into an observer companion form of any size."""

    def make(b, a, states, dt=1):
        A, B = np.eye(states, k=1), np.zeros((states, 1))
        A[: len(a) - 1, 0], B[: len(b) - 1, 0] = -np.asarray(a[1:]), b[1:]
        return control.ss(A, B, np.eye(1, states), 0, dt)

    return make
