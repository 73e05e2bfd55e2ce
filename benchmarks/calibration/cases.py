"""The models under calibration. Each simulates with NumPy and SciPy alone, and then fits.

A case returns the truth and the posterior draws of each quantity.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import signal, stats

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.workflow.nuts import sample_nuts

type Pairs = dict[str, tuple[Any, Any]]
type Generator = np.random.Generator


def by_steps(model: pm.Model, rng: Generator, **options: Any) -> xr.DataTree:
    """Run one chain of the step that PyMC assigns."""
    quiet = {"quiet": True, "compute_convergence_checks": False}
    python = {"mode": "FAST_COMPILE"}  # the work is in the kernels, so compile nothing else
    return bs.sample(
        model, chains=1, cores=1, random_seed=rng, compile_kwargs=python, **quiet, **options
    )


def by_nuts(model: pm.Model, rng: Generator, draws: int = 500) -> xr.DataTree:
    """Run one chain of NUTS."""
    return sample_nuts(
        model, random_seed=rng, draws=draws, tune=300, chains=1, cores=1, target_accept=0.9
    )


def _pairs(truth: dict[str, Any], idata: xr.DataTree) -> Pairs:
    return {name: (value, idata["posterior"][name].values) for name, value in truth.items()}


def _identified(Gamma: Array, Pi: Array) -> dict[str, Array]:
    """Return functions of a second-order system that no change of basis alters."""
    A, B, C, D = Gamma[..., :2, :2], Gamma[..., :2, 2:], Gamma[..., 2:, :2], Gamma[..., 2:, 2:]
    seen = C @ np.linalg.inv(np.exp(0.7j) * np.eye(2) - A)
    noise = np.concatenate([seen, np.ones_like(D)], axis=-1)
    return {
        "D": D,
        "CB": C @ B,
        "trace A": np.trace(A, axis1=-2, axis2=-1),
        "det A": np.linalg.det(A),
        "gain": abs(seen @ B + D),
        "noise spectrum": (noise @ Pi @ noise.conj().mT).real,
    }


def gibbs(rng: Generator, tune: int, **options: object) -> Pairs:
    """Order 2 with one input, 40 samples and three gaps."""
    prior = bs.MNIW(M=0, V=[1, 1, 0.2], Lambda=0.8, ell=12)
    Pi = stats.invwishart(prior.ell, prior.Lambda * np.eye(3)).rvs(random_state=rng)
    root, u, y = np.linalg.cholesky(Pi), rng.normal(size=40), np.empty(40)
    Gamma, x = root @ rng.normal(size=(3, 3)) / np.sqrt(prior.V), 2 * rng.normal(size=2)
    for t in range(len(y)):
        *x, y[t] = Gamma @ [*x, u[t]] + root @ rng.normal(size=3)
    y[[7, 20, 21]] = np.nan
    model = models.linear_system(y, u, order=2, prior=prior, offset=False)
    draws = by_steps(model, rng, draws=49, tune=tune, gibbs=options)["posterior"]
    found = _identified(draws["coefficients"].values, draws["noise_cov"].values)
    return {name: (value.item(), found[name]) for name, value in _identified(Gamma, Pi).items()}


def structural(rng: Generator) -> Pairs:
    """A level and a season of four, from a diffuse start, with 60 samples and three gaps."""
    scales = {"sigma_obs": 1.0, "sigma_level": 0.5, "sigma_seasonal": 0.3}
    truth = {name: scale * abs(rng.normal()) for name, scale in scales.items()}
    noise, level, season = (sigma * rng.normal(size=60) for sigma in truth.values())
    level = 10 + level.cumsum()
    y = level + signal.lfilter([1], np.ones(4), season) + np.tile([3, -1, 0, -2], 15) + noise
    y[[9, 30, 31]] = np.nan
    priors = {name: pm.HalfNormal.dist(scale) for name, scale in scales.items()}
    model = models.structural(y, seasonal=4, priors=priors)
    idata = by_nuts(model, rng)
    paths = bs.sample_states(model, idata.isel(draw=slice(None, None, 5)), random_seed=rng)
    return _pairs(truth, idata) | {"level in a gap": (level[30], paths.sel(state="level", time=30))}


def arx(rng: Generator) -> Pairs:
    """Two lags of each of y and u, 50 samples, and prior scales that are uncertain."""
    sigma, scales = 0.5 * abs(rng.normal()), 0.3 * abs(rng.normal(size=2))
    a, b = scales * rng.normal(size=2), 0.8 * rng.normal(size=2)
    u, shocks = rng.normal(size=50), sigma * rng.normal(size=50)
    drive = shocks + signal.lfilter([0, *b], [1], u)
    drive[:2] = rng.normal(size=2)
    drive[1] -= a[0] * drive[0]  # so the first two values, which the fit is given, say nothing
    y = signal.lfilter([1], [1, *-a], drive)
    priors = {"sigma": pm.HalfNormal.dist(0.5), "sigma_a": pm.HalfNormal.dist(0.3), "sigma_b": 0.8}
    model = models.arx(y, u, na=2, nb=2, prior_cov="diagonal", offset=False, priors=priors)
    draws = by_nuts(model, rng)["posterior"]
    return {
        "sigma": (sigma, draws["sigma"]),
        "sigma_a[1]": (scales[0], draws["sigma_a"][..., 0]),
        "a[1]": (a[0], draws["a"][..., 0]),
        "a[2]": (a[1], draws["a"][..., 1]),
        "b[1]": (b[0], draws["b"][..., 0]),
    }


def counts(rng: Generator) -> Pairs:
    """Thirty Poisson counts near one, where the normal approximation is at its worst."""
    sigma = 0.4 * abs(rng.normal())
    level = np.r_[0.5 * rng.normal(), sigma * rng.normal(size=29)].cumsum()
    start = {"initial_mean": 0, "initial_cov": 0.25}
    priors = {"sigma_level": pm.HalfNormal.dist(0.4)}
    model = models.dynamic_glm(rng.poisson(np.exp(level)), "poisson", priors=priors, **start)
    idata = by_nuts(model, rng, 1000).isel(draw=slice(None, None, 5))
    corrected = bs.importance_sample(model, idata, 64, random_seed=rng, progressbar=False)
    paths = corrected["states"]["states"]
    states = {f"level[{t}]": (level[t], paths.sel(time=t)) for t in (0, 15, 29)}
    return _pairs({"sigma_level": sigma}, corrected) | states


def particle(rng: Generator) -> Pairs:
    """The x / (1 + x²) model with 20 samples, by PMMH with 100 particles."""
    truth = {"sigma_state": rng.lognormal(-1, 0.5), "sigma_obs": rng.lognormal(-1.5, 0.5)}
    x = np.r_[rng.normal(), truth["sigma_state"] * rng.normal(size=19)].cumsum()
    y = x / (1 + x**2) + truth["sigma_obs"] * rng.normal(size=20)
    priors = {"sigma_state": pm.LogNormal.dist(-1, 0.5), "sigma_obs": pm.LogNormal.dist(-1.5, 0.5)}
    start = {"initial_mean": 0, "initial_cov": 1}
    model = models.nonlinear_benchmark(y, particles=100, priors=priors, **start)
    return _pairs(truth, by_steps(model, rng, draws=1000, tune=300))


CASES: dict[str, Callable[[Generator], Pairs]] = {
    "gibbs-moves": partial(gibbs, tune=100, sweeps=1),
    "gibbs": partial(gibbs, tune=5, sweeps=100, moves=False),
    "gibbs-plain": partial(gibbs, tune=5, sweeps=100, moves=False, overrelaxation=0.0),
    "structural": structural,
    "arx": arx,
    "counts": counts,
    "pmmh": particle,
}
