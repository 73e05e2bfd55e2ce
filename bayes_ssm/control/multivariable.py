"""Margins of a controller that closes several loops at once."""

import numpy as np
import xarray as xr
from scipy.linalg import matrix_balance, schur

from bayes_ssm.aliases import Controller
from bayes_ssm.kernels.control.matrix_peaks import matrix_peak

from .channel import in_chunks
from .feedback import close_loop, multivariable_controller
from .plant import Plant
from .realisation import Matrices


def multivariable_margins(plant: Plant, controller: Controller) -> xr.Dataset:
    """Return each draw's ``sensitivity_peak``, ``disk_margin`` and ``stable``."""
    fixed = multivariable_controller(plant, controller)
    plants = Matrices(plant.A, plant.B, plant.C, plant.D)
    peak, disk = np.full(plant.size, np.inf), np.zeros(plant.size)
    stable = np.empty(plant.size, dtype=bool)
    for rows in in_chunks(plant.size, "Closing the loops", 64):
        closed = close_loop(plants.take(rows), fixed)
        stable[rows] = closed.is_stable()
        for row in np.flatnonzero(stable[rows]):
            one = closed.matrices.take(int(row))
            peak[rows][row], disk[rows][row] = _peak_and_disk(one, plant.outputs)
    variables = {"sensitivity_peak": peak, "disk_margin": disk, "stable": stable}
    return plant.label({name: ((), values) for name, values in variables.items()})


def _peak_and_disk(closed: Matrices, outputs: int) -> tuple[float, float]:
    """Measure one stable system from (r, d) to (y, u).

    The sensitivity at the outputs is I minus the part from r to y. That at the inputs is I plus
    the part from d to u.
    """
    A, (scale, _) = matrix_balance(closed.A - np.eye(len(closed.A)), permute=False, separate=True)
    T, basis = schur(A, output="complex")
    B, C = basis.conj().T @ (closed.B / scale[:, None]), (closed.C * scale) @ basis

    def peak(part: slice, sign: float, offset: float, rescale: bool) -> float:
        D = closed.D[part, part]
        matrices = T, B[:, part], sign * C[part], sign * D + offset * np.eye(len(D))
        t, b, c, d = (np.array(matrix, np.complex128, order="C") for matrix in matrices)
        return matrix_peak(t, b, c, d, rescale)

    at_outputs, at_inputs = slice(outputs), slice(outputs, None)
    balanced = max(peak(at_outputs, -1, 0.5, rescale=True), peak(at_inputs, 1, 0.5, rescale=True))
    return peak(at_outputs, -1, 1, rescale=False), 1 / balanced if balanced else np.inf
