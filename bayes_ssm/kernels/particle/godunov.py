"""Godunov's scheme for the LWR model with a triangular fundamental diagram.

The model of Lighthill and Whitham (1955) and Richards (1956) conserves vehicles: ∂ρ/∂t + ∂q/∂x = 0.
The flow q rises in a line from 0 to the capacity at the critical density, and falls in a line to 0
at the jam density.
"""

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
    """Advance a road by one time step: the cell transmission model (Daganzo 1994).

    The flow between two cells is the least of what one can send and the next can take. Each cell
    gains ``ratio`` times its inflow less its outflow.

        density     (cell,)     ρ, in the direction of travel; overwritten
        upstream                the density just before the first cell
        downstream              the density just after the last
        ratio                   dt / dx; no wave may cross more than one cell in a step
        capacity                the greatest flow
        critical                the density at which that is reached
        jam                     the density at which traffic stops

    Return the flow into the first cell, and the flow out of the last.
    """
    free, wave, cells = capacity / critical, capacity / (jam - critical), len(density)
    inflow = entering = min(free * upstream, capacity, wave * (jam - density[0]))
    for i in range(cells):
        ahead = density[i + 1] if i + 1 < cells else downstream
        leaving = min(free * density[i], capacity, wave * (jam - ahead))
        density[i] = min(max(density[i] + ratio * (entering - leaving), 0.0), jam)  # for rounding
        entering = leaving
    return inflow, entering
