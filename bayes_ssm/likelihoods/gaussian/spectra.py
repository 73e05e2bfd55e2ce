"""The spectra of a freely parametrised system, which are the same in every basis of its states."""

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm.core.draws import stack_draws
from bayes_ssm.core.spectra import BAND, checked_spectra
from bayes_ssm.kernels.arrays import Array

from .record import Observation

# Beside the band, spectra are checked at these frequencies in the top decade, and at the natural
# frequencies of the plant's poles.
_HIGH = 0.2, 0.45, 0.7, 1.0, 1.4


def _band(length: int) -> Array:
    """Return frequencies from two cycles in the record to near the Nyquist frequency."""
    return np.r_[np.geomspace(min(4 * np.pi / length, 0.05), 2.2, BAND), _HIGH]


def _corners(A: Array, length: int) -> Array:
    """Return the natural frequency of each pole, as far as the record can show it.

    The poles are those of the draw whose trace is the median, so that they belong together.
    """
    systems = A.reshape(-1, *A.shape[-2:])
    typical = systems[np.argsort(np.trace(systems, axis1=1, axis2=2))[len(systems) // 2]]
    poles = np.linalg.eigvals(typical).astype(complex)
    natural = abs(np.log(poles[(poles.imag >= 0) & (poles != 0)]))
    return natural[(natural > np.pi / length) & (natural < np.pi)]


def system_spectra(model: pm.Model, found: Observation, posterior: xr.Dataset) -> xr.Dataset:
    """Return the gain and the phase from each input, and the noise spectrum, of each output."""
    matrices = stack_draws(model, posterior, [getattr(found.system, name) for name in "ABCDQSR"])
    A, B, C, D, Q, S, R = (matrix[:, :, 0] for matrix in matrices)
    responses, noise = [], []
    for z in np.exp(1j * np.r_[_band(len(found.y)), _corners(A, len(found.y))]):
        seen = np.linalg.solve((z * np.eye(A.shape[-1]) - A).mT, C.mT).mT  # C (zI - A)⁻¹
        responses.append(seen @ B + D)
        spectrum = seen @ Q @ seen.conj().mT + 2 * seen @ S + R
        noise.append(np.diagonal(spectrum, axis1=-2, axis2=-1).real)
    dims = ("chain", "draw", "frequency", "spectrum_output", "spectrum_input")
    return checked_spectra(np.stack(responses, axis=2), np.stack(noise, axis=2), dims)
