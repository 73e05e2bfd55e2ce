"""A stretch of road with a few sensors, whose densities a particle filter tracks."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import RandomSeed, Record
from bayes_ssm.intake import Series, read_count, read_series
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.particle import whole_record
from bayes_ssm.particle.learning import LiuWest, SufficientStatistics
from bayes_ssm.particle.streaming import Filter, MethodOptions

from .densities import DENSITIES, MOST_STEPS
from .flow import Diagram, read_densities, read_positive

PARAMETERS = ("capacity", "critical_density", "sigma_state", "sigma_obs")


class _StreamOptions(MethodOptions, total=False):
    particles: int


class _RecordOptions(_StreamOptions, total=False):
    quantiles: Sequence[float]
    modes: bool
    progressbar: bool


def _read_boundary(value: ArrayLike, argument: str, jam: float) -> Array:
    densities = np.atleast_1d(read_densities(value, argument, jam))
    if densities.ndim > 1 or not densities.size:
        raise ValueError(f"{argument} must be one density, or one for each time")
    return densities


@dataclass(frozen=True, eq=False)
class Road:
    """What is known of a road. Its cells' densities x and its sensors' readings y follow::

        x[t] = godunov(x[t-1]) + sigma_state v[t]
        y[t] = x[t, sensors] + sigma_obs e[t]

    The methods take ``capacity``, ``critical_density``, ``sigma_state`` and ``sigma_obs`` as
    ``parameters``. The noise is Gaussian, so x is cut to [0, jam_density] before each step.

    Parameters
    ----------
    cells : int
    sensors : sequence of int
        The cell of each column of y, counted from 0 in the direction of travel.
    dx, dt : float
        A cell's length, and the time between readings, which is split into stable steps.
    jam_density : float
    upstream, downstream : float or array (time,)
        The densities just outside the road, during the interval that ends at each reading.
    initial_mean : float or array (cells,), optional
        The densities at the first reading. By default a line between the boundaries.
    initial_sd : float, optional
        By default a fortieth of the jam density.
    """

    cells: int
    sensors: Sequence[int]
    _: KW_ONLY
    dx: float
    dt: float
    jam_density: float
    upstream: ArrayLike
    downstream: ArrayLike
    initial_mean: ArrayLike | None = None
    initial_sd: float | None = None

    def __post_init__(self) -> None:
        cells, sensors = read_count(self.cells, "cells"), np.asarray(self.sensors)
        if sensors.ndim != 1 or sensors.dtype.kind not in "iu" or len({*sensors}) < len(sensors):
            raise ValueError(f"sensors must be a list of different cells, not {self.sensors!r}")
        if not (len(sensors) and sensors.min() >= 0 and sensors.max() < cells):
            raise ValueError(f"sensors must lie in cells 0 to {cells - 1}, not {self.sensors!r}")
        read: dict[str, ArrayLike] = {"sensors": tuple(sensors.tolist())}
        read["dx"], read["dt"] = read_positive(self.dx, "dx"), read_positive(self.dt, "dt")
        read["jam_density"] = jam = read_positive(self.jam_density, "jam_density")
        read["upstream"] = upstream = _read_boundary(self.upstream, "upstream", jam)
        read["downstream"] = downstream = _read_boundary(self.downstream, "downstream", jam)
        line = np.linspace(upstream[0], downstream[0], cells + 2)[1:-1]
        mean = line if self.initial_mean is None else self.initial_mean
        read["initial_mean"] = read_densities(mean, "initial_mean", jam, cells)
        sd = jam / 40 if self.initial_sd is None else self.initial_sd
        read["initial_sd"] = read_positive(sd, "initial_sd", zero=True)
        for key, value in read.items():
            object.__setattr__(self, key, value)

    def simulate(
        self, steps: int, parameters: Mapping[str, float], random_seed: RandomSeed = None
    ) -> xr.Dataset:
        """Return one draw of the readings ``y`` and of the densities, ``states``."""
        self._require_boundaries(read_count(steps, "steps"))
        values, outputs = self._values(parameters), len(self.sensors)
        return whole_record.simulate(
            DENSITIES, steps, outputs=outputs, parameters=values, random_seed=random_seed
        )

    def filter(
        self, y: Record, parameters: Mapping[str, float], **options: Unpack[_RecordOptions]
    ) -> xr.Dataset:
        """Filter the densities, as ``bs.particle.filter`` does with these ``options``.

        ``learn=bs.particle.LiuWest(priors)`` learns those that ``parameters`` leaves out. The
        default ``method`` is ``"adapted"``.
        """
        options.setdefault("method", "adapted")
        series, values = self._read(y), self._values(parameters, options.get("learn"))
        return whole_record.filter(DENSITIES, series, parameters=values, **options)

    def stream(self, parameters: Mapping[str, float], **options: Unpack[_StreamOptions]) -> Filter:
        """Return a ``bs.particle.Filter`` that takes one row of readings at a time."""
        options.setdefault("method", "adapted")
        values = self._values(parameters, options.get("learn"))
        return Filter(DENSITIES, parameters=values, **options)

    def _read(self, y: Record) -> Series:
        series = read_series(y, "y")
        if len(series.columns) != len(self.sensors):
            raise ValueError(
                f"y has {len(series.columns)} column(s), but there are {len(self.sensors)} sensors"
            )
        self._require_boundaries(len(series))
        return series

    def _require_boundaries(self, steps: int) -> None:
        for key in ("upstream", "downstream"):
            length = len(getattr(self, key))
            if 1 < length < steps:
                raise ValueError(f"{key} has {length} times, but the record has {steps}")

    def _known(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "cells"}

    def _values(
        self, given: Mapping[str, float], learn: SufficientStatistics | LiuWest | None = None
    ) -> dict[str, ArrayLike]:
        learned = getattr(learn, "names", ())
        if sorted([*given, *learned]) != sorted(PARAMETERS):
            raise ValueError(
                f"parameters and learn must name each of {list(PARAMETERS)} once, "
                f"not {[*given, *learned]}"
            )
        values = {
            key: read_positive(given[key], key, zero=key == "sigma_state")
            for key in PARAMETERS
            if key in given
        }
        self._require_diagram(values.get("capacity"), values.get("critical_density"))
        return values | self._known()

    def _require_diagram(self, capacity: float | None, critical: float | None) -> None:
        """Refuse fixed values that no value of the other parameter could make possible."""
        jam = self.jam_density
        critical = jam / 2 if critical is None else critical
        diagram = Diagram(1 if capacity is None else capacity, critical, jam)
        crossed = max(diagram.free_speed, -diagram.wave_speed) * self.dt / self.dx
        if capacity is not None and crossed > MOST_STEPS:
            raise ValueError(
                f"a wave would cross {crossed:.0f} cells between readings, and the limit is "
                f"{MOST_STEPS}: are dt, dx and the capacity in the same units?"
            )
