"""A request too large for the machine is refused at once, with its size and a way out."""

import numpy as np
import pymc as pm
import pytest
from fits import fixed

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.runtime import memory
from bayes_ssm.system import kalman

Y = np.random.default_rng(0).normal(size=20_000)
LEVEL = bs.StateSpace(A=1, C=1, Q=1, R=1, initial_mean=0, initial_cov=1)
SEASON = bs.components.seasonal(101, 0.1)
SIGMAS = {"sigma_obs": 1, "sigma_level": 1, "sigma_seasonal": 1}


@pytest.fixture
def one_gigabyte(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 10**9)


def plant(draws):
    with pm.Model() as model:
        system = bs.StateSpace(A=pm.Normal("a"), B=1, C=1, Q=1, R=1, initial_cov=1)
        bs.LinearGaussian("y", system, Y[:9], observed=Y[:9])
    return model, fixed(draws, a=0.5)


def season(draws):
    return models.structural(Y[:500], seasonal=100), fixed(draws, **SIGMAS)


def counts():
    return models.dynamic_glm(np.arange(100) % 7, "poisson"), fixed(sigma_level=0.1)


def wide():
    with pm.Model():
        parts = SEASON + bs.components.arma([pm.Uniform("ar", -1, 1)])
        bs.LinearGaussian("y", parts.system(1), observed=Y)


REQUESTS = {
    "dummy season": (lambda: bs.components.seasonal(10**6), "999,999 states.*96 TB.*harmonics"),
    "waves": (lambda: bs.components.seasonal(1e9, form="trigonometric"), "harmonics"),
    "structural": (lambda: models.structural(Y, seasonal=10**10), "harmonics"),
    "arima": (lambda: models.arima(Y, (0, 0, 0), (10, 0, 0, 10**4)), "100,000 states"),
    "outputs": (lambda: bs.StateSpace(A=1, C=Y[:, None], Q=1, R=1), "20,000 outputs"),
    "view": (
        lambda: bs.StateSpace(np.broadcast_to(np.eye(99), (10**6, 99, 99)), Y[:99], 1, 1),
        "A, of shape.*without a time axis",
    ),
    "smoother": (lambda: SEASON.system(1).smooth(Y), "20,000 times and 100 states.*shorter"),
    "covariances": (
        lambda: SEASON.system(1).smooth(Y[:5000], covariances=True),
        "leave out covariances=True",
    ),
    "paths": (lambda: LEVEL.sample_states(Y, draws=10**6), "160 GB.*fewer draws"),
    "simulation": (lambda: LEVEL.simulate(10**11), "fewer steps"),
    "gradient": (wide, "the gradient over 20,000 times"),
    "state draws": (lambda: bs.sample_states(*season(4000)), "4,000 draw.*1.6 GB.*fewer draws"),
    "components": (lambda: bs.decompose(*season(10**5)), "fewer draws"),
    "forecast": (lambda: bs.forecast(*plant(4000), 10**9, u=0), "fewer steps"),
    "importance": (lambda: bs.importance_sample(*counts(), particles=10**8), "fewer particles"),
    "frequencies": (
        lambda: bs.control.frequency_response(*plant(4000), np.linspace(0, 3, 10**5)),
        "fewer frequencies",
    ),
    "bode": (
        lambda: bs.control.plot_bode(*plant(4000), np.linspace(0, 3, 10**5)),
        "fewer frequencies",
    ),
    "step": (lambda: bs.control.step_response(*plant(4000), 10**7), "fewer steps"),
    "cloud": (lambda: bs.particle.Filter(LEVEL, 10**10), "fewer particles"),
    "history": (
        lambda: bs.particle.sample_paths(LEVEL, Y, particles=10**5),
        "100,000 particles over 20,000 times.*48 GB",
    ),
    "grid": (lambda: bs.particle.grid_filter(LEVEL, Y[:5], grid=np.arange(1e5)), "coarser"),
}


@pytest.mark.parametrize(("call", "message"), REQUESTS.values(), ids=REQUESTS)
def test_refusal(call, message, one_gigabyte):
    with pytest.raises(MemoryError, match=message) as refusal:
        call()
    assert "but 1 GB is free" in str(refusal.value)


def test_covariances_of_a_posterior_are_refused_before_any_smoothing(one_gigabyte, monkeypatch):
    monkeypatch.delattr(kalman, "moments")
    with pytest.raises(MemoryError, match=r"163 GB.*leave out covariances=True, or use fewer dr"):
        bs.smooth_states(*season(4000), covariances=True)


def test_what_fits_is_let_through(one_gigabyte):
    assert np.isfinite(SEASON.system(1).smooth(Y[:500]).state_sd).all()
    models.structural(Y, seasonal=101)  # with A fixed, the gradient keeps no covariances
    models.structural(Y, seasonal=10**6, harmonics=3)


def test_the_real_machine_refuses():
    with pytest.raises(MemoryError, match="960,000 TB"):
        bs.components.seasonal(10**8)


@pytest.mark.parametrize(
    ("groups", "files", "limits"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 700, "memory.max": 900}, [700, 900]),
        ("0::/not/mounted", {"memory.max": 500}, [500]),
        ("4:memory:/job\n1:cpu:/", {"memory/job/memory.limit_in_bytes": 300}, [300]),
        (None, {}, []),
    ],
)
def test_container_limits_are_found(groups, files, limits, tmp_path):
    files = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert list(memory.cgroup_limits(tmp_path)) == limits


def test_a_container_limit_counts_what_the_process_holds(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_limits", lambda: [10**9])
    with pytest.raises(MemoryError):
        memory.require_memory(0.99e9 / 8, "this", "ask for less")
