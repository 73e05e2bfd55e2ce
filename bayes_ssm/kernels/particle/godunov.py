"""Godunov's scheme for the LWR model with a triangular fundamental diagram."""

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import kernel


@kernel
def godunov_step(
    density: Array,
    upstream: float,
    downstream: float,
    ratio: float,
    capacity: float,
    critical: float,
    jam: float,
) -> tuple[float, float]:
    """Advance ``density`` in place, with ``ratio`` = dt / dx. Return the flows in and out.

    The flow between two cells is the least of what one can send and the next can take.
    """
    free, wave, cells = capacity / critical, capacity / (jam - critical), len(density)
    inflow = entering = min(free * upstream, capacity, wave * (jam - density[0]))
    for i in range(cells):
        ahead = density[i + 1] if i + 1 < cells else downstream
        leaving = min(free * density[i], capacity, wave * (jam - ahead))
        density[i] = min(max(density[i] + ratio * (entering - leaving), 0.0), jam)  # for rounding
        entering = leaving
    return inflow, entering
