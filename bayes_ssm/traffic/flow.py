"""The Lighthill-Whitham-Richards model, ∂ρ/∂t + ∂q(ρ)/∂x = 0, with a triangular q.

Any consistent units serve, such as miles and hours: veh/mi, veh/h and mi/h.
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import scipy  # which loads its slow submodules on first use
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.intake import read_count
from bayes_ssm.intake.matrices import read_matrix
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.particle.godunov import godunov_step
from bayes_ssm.runtime.results import stamped


def read_positive(value: object, argument: str, zero: bool = False) -> float:
    """Check that an argument is a finite number above 0, or with ``zero`` at least 0."""
    number = float(value) if isinstance(value, Real) else np.nan
    if not (0 < number < np.inf or (zero and number == 0)):
        kind = "a number of at least 0" if zero else "a positive number"
        raise ValueError(f"{argument} must be {kind}, not {value!r}")
    return number


def read_densities(value: ArrayLike, argument: str, jam: float, length: int | None = None) -> Array:
    """Return a copy of densities. With ``length``, one number stands for that many."""
    density = np.array(read_matrix(value, argument), float)
    if ((density < 0) | (density > jam)).any():
        raise ValueError(f"{argument} must lie between 0 and the jam density, {jam:g}")
    if length is None:
        return density
    if density.shape not in ((), (length,)):
        raise ValueError(f"{argument} must be one number or {length}, not {density.shape}")
    return np.broadcast_to(density, length).copy()


@dataclass(frozen=True)
class Diagram:
    """A fundamental diagram: flow rises linearly to ``capacity``, then falls linearly to 0.

    Examples
    --------
    >>> Diagram(capacity=1600, critical_density=40, jam_density=320).free_speed
    40.0
    """

    capacity: float
    critical_density: float
    jam_density: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, read_positive(value, name))
        if self.critical_density >= self.jam_density:
            raise ValueError(f"critical_density must be below jam_density, {self.jam_density:g}")

    @property
    def free_speed(self) -> float:
        """The speed of vehicles, and of waves, below the critical density."""
        return self.capacity / self.critical_density

    @property
    def wave_speed(self) -> float:
        """The speed of waves in congestion. It is negative: they travel upstream."""
        return -self.capacity / (self.jam_density - self.critical_density)

    def flow(self, density: ArrayLike) -> Array:
        """Return q(ρ)."""
        rho = read_densities(density, "density", self.jam_density)
        return np.minimum(self.free_speed * rho, -self.wave_speed * (self.jam_density - rho))

    def speed(self, density: ArrayLike) -> Array:
        """Return the vehicles' speed q(ρ) / ρ, which on an empty road is the free speed."""
        rho = read_densities(density, "density", self.jam_density).clip(self.critical_density)
        return self.flow(rho) / rho

    def shock_speed(self, left: ArrayLike, right: ArrayLike) -> Array:
        """Return (q(left) - q(right)) / (left - right), or the slope of q where they are equal."""
        left = read_densities(left, "left", self.jam_density)
        right = read_densities(right, "right", self.jam_density)
        free = np.maximum(left, right) <= self.critical_density
        mixed = ~free & (np.minimum(left, right) < self.critical_density)
        speed = np.where(free, self.free_speed, self.wave_speed)
        return np.divide(self.flow(left) - self.flow(right), left - right, speed, where=mixed)[()]


def godunov(
    diagram: Diagram,
    initial: ArrayLike,
    steps: int,
    *,
    dt: float,
    dx: float,
    upstream: ArrayLike,
    downstream: ArrayLike,
) -> xr.Dataset:
    """Solve the LWR model by Godunov's scheme.

    Parameters
    ----------
    diagram : Diagram
    initial : array
        The density of each cell, in the direction of travel.
    steps : int
    dt, dx : float
        The time step and a cell's length. No wave may cross more than a cell in a step.
    upstream, downstream : float or array (steps,)
        The densities just outside the road during each step.

    Returns
    -------
    Dataset
        ``density`` (time, position), from time 0 and at the cells' centres, and the numbers of
        vehicles that have ``entered`` and ``exited`` by each time.
    """
    steps, dt, dx = read_count(steps, "steps"), read_positive(dt, "dt"), read_positive(dx, "dx")
    fastest, jam = max(diagram.free_speed, -diagram.wave_speed), diagram.jam_density
    if fastest * dt > dx * (1 + 1e-12):
        raise ValueError(
            f"dt = {dt:g} breaks the CFL condition: a wave of speed {fastest:g} would cross "
            f"{fastest * dt / dx:.4g} cells in a step. Use dt ≤ {dx / fastest:g}"
        )
    first = read_densities(initial, "initial", jam)
    if first.ndim != 1 or not first.size:
        raise ValueError(f"initial must have one density for each cell, not shape {first.shape}")
    before = read_densities(upstream, "upstream", jam, steps)
    after = read_densities(downstream, "downstream", jam, steps)
    density, flows = np.tile(first, (steps + 1, 1)), np.zeros((steps + 1, 2))
    shape = diagram.capacity, diagram.critical_density, jam
    for t in range(steps):
        density[t + 1] = density[t]
        flows[t + 1] = godunov_step(density[t + 1], before[t], after[t], dt / dx, *shape)
    entered, exited = dt * flows.cumsum(axis=0).T
    variables = {
        "density": (("time", "position"), density),
        "entered": ("time", entered),
        "exited": ("time", exited),
    }
    coords = {"time": dt * np.arange(steps + 1), "position": dx * (np.arange(len(first)) + 0.5)}
    return stamped(xr.Dataset(variables, coords))


def shock_speeds(
    diagram: Diagram,
    left: tuple[float, float],
    right: tuple[float, float],
    *,
    spread: str = "sd",
    draws: int = 10_000,
    random_seed: RandomSeed = None,
) -> xr.Dataset:
    """Return the distribution of the shock speed between two uncertain densities.

    It has a point mass where both sides flow freely, another where both are congested, and a
    density between them.

    Parameters
    ----------
    left, right : (location, spread)
        Of independent normal densities, truncated to between 0 and the jam density.
    spread : {"sd", "variance"}
        What the second numbers are.

    Returns
    -------
    Dataset
        Draws of ``speed``, and each ``atom``'s exact ``atom_speed`` and ``atom_probability``.
    """
    if spread not in ("sd", "variance"):
        raise ValueError(f"spread must be 'sd' or 'variance', not {spread!r}")
    rng, draws, sides = np.random.default_rng(random_seed), read_count(draws, "draws"), []
    for name, pair in (("left", left), ("right", right)):
        if np.shape(pair) != (2,) or not np.isfinite(pair[0]):
            raise ValueError(f"{name} must be a finite (location, {spread}), not {pair!r}")
        width = read_positive(pair[1], f"the {spread} of {name}")
        sd = width if spread == "sd" else width**0.5
        ends = (np.array([0, diagram.jam_density]) - pair[0]) / sd
        sides.append(scipy.stats.truncnorm(*ends, pair[0], sd))
    free = np.array([side.cdf(diagram.critical_density) for side in sides])
    densities = (side.rvs(draws, rng).clip(0, diagram.jam_density) for side in sides)
    variables = {
        "speed": ("draw", diagram.shock_speed(*densities)),
        "atom_speed": ("atom", [diagram.free_speed, diagram.wave_speed]),
        "atom_probability": ("atom", [free.prod(), (1 - free).prod()]),
    }
    return stamped(xr.Dataset(variables, {"draw": range(draws), "atom": ["free", "congested"]}))
