"""Shock speeds, a simulated road's capacity, and regimes in real freeway speeds (Sokolov 2025)."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from bayes_ssm import datasets, empirical_bayes, sample
from bayes_ssm.aliases import RandomSeed, Record
from bayes_ssm.models.local_level import local_level
from bayes_ssm.models.traffic_density import traffic_density
from bayes_ssm.models.traffic_speed import START, traffic_speed
from bayes_ssm.particle import LiuWest
from bayes_ssm.traffic import Diagram, Road, SwitchingSpeed, shock_speeds

from ._traffic_figures import draw_freeway, draw_road, draw_shocks

DIAGRAM = Diagram(capacity=1600, critical_density=40, jam_density=320)
TRUTH = {"capacity": DIAGRAM.capacity, "critical_density": DIAGRAM.critical_density}
NOISE = {"sigma_state": 2.0, "sigma_obs": 6.0}
MINUTES = np.arange(60)
# Four miles with three sensors. The exit is blocked for 20 minutes, and then the queue drains.
ROAD = Road(
    8,
    [1, 4, 6],
    dx=0.5,
    dt=1 / 60,
    jam_density=DIAGRAM.jam_density,
    upstream=30,
    downstream=np.where((MINUTES >= 10) & (MINUTES < 30), 240, 30),
)
LEVELS = [0.05, 0.5, 0.95]


def priors() -> dict[str, TensorVariable]:
    """Return priors of the slides' form, which are not centred on the truth."""
    return {
        "capacity": pm.TruncatedNormal.dist(1900, 400, lower=0),
        "critical_density": pm.Uniform.dist(20, 80),
    }


def learn_online(y: Record, particles: int, random_seed: RandomSeed) -> xr.Dataset:
    """Filter the road's densities while Liu-West moves learn its two parameters."""
    return ROAD.filter(
        y,
        NOISE,
        learn=LiuWest(priors()),
        particles=particles,
        quantiles=LEVELS,
        random_seed=random_seed,
        progressbar=False,
    )


def run(out: Path) -> None:
    """Run the three parts, and save a figure of each."""
    _shocks(out)
    _road(out)
    _freeway(out)
    print(f"\nSaved the figures and the results in {out}")


def _shocks(out: Path) -> None:
    found = {
        spread: shock_speeds(DIAGRAM, (32, 16), (48, 16), spread=spread, random_seed=0)
        for spread in ("sd", "variance")
    }
    print("Point masses of the shock speed between TN(32, 16) and TN(48, 16)")
    for spread, x in found.items():
        atoms = zip(x.atom_probability.values, x.atom_speed.values, strict=True)
        print(f"  16 as the {spread}:", ", ".join(f"{p:.4f} at {w:.3f} mi/h" for p, w in atoms))
    draw_shocks(found, out / "shock-speeds.png")


def _road(out: Path) -> None:
    record = ROAD.simulate(len(MINUTES), TRUTH | NOISE, random_seed=0)
    online = learn_online(record.y.values, 10_000, 0)
    model = traffic_density(record.y.values, ROAD, particles=100, priors=priors() | NOISE)
    idata = sample(model, draws=2500, random_seed=0)
    draws = idata.posterior.to_dataset()[list(TRUTH)].to_dataarray("parameter")
    found = {
        "Liu-West": online.parameter_quantile.isel(time=-1, drop=True).to_pandas().T,
        "PMMH": draws.quantile(LEVELS, ("chain", "draw")).to_pandas().T,
    }
    table = pd.concat(found, names=["method"])
    print(f"\nSimulated road, with {TRUTH}: posterior quantiles\n{table.round(1)}")
    print(f"Liu-West: {online.status}. PMMH: {idata.attrs['status']}\n{az.summary(idata)}")
    table.to_csv(out / "road.csv")
    idata.to_netcdf(out / "road.nc")
    draw_road(ROAD, record, online, found["PMMH"], TRUTH, out / "road.png")


def _freeway(out: Path) -> None:
    y = datasets.freeway().speed_mph
    model = traffic_speed(y, particles=300)
    fit = empirical_bayes(model, starts=1, random_seed=0)
    mode = {name: x.values[0, 0][()] for name, x in fit.posterior.data_vars.items()}
    speed = SwitchingSpeed(**mode, **{name: model[name].get_value().item() for name in START})
    found = speed.filter(y, particles=10_000, quantiles=LEVELS, random_seed=0)
    level = empirical_bayes(local_level(y), "likelihood")
    print(f"\nSR57 freeway, at the posterior mode ({fit.attrs['status']})")
    for name in ("mu", "persistence", "sigma_speed", "sigma_rate", "sigma_obs"):
        print(f"  {name:<12}{getattr(speed, name):6.2f}")
    print(pd.DataFrame(speed.transition, found.regime.values, found.regime.values).round(3))
    # The local level starts diffuse, so its likelihood is that given the first reading.
    switching = found.log_likelihood - found.cumulative_log_likelihood[0].item()
    print(f"Log-likelihood given the first reading: {switching:.1f} (filter: {found.status})")
    print(f"That of the best local level: {level.attrs['log_likelihood']:.1f}")
    found.to_netcdf(out / "freeway.nc")
    draw_freeway(y, found, out / "freeway.png")
