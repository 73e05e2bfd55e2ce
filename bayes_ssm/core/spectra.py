"""What the convergence checks look at in a plant whose parameters the data cannot identify."""

import numpy as np
import xarray as xr

from bayes_ssm.kernels.arrays import Array

# The number of frequencies from the lowest that a record shows, evenly spaced in their logs.
BAND = 7


def checked_spectra(responses: Array, noise: Array, dims: tuple[str, ...]) -> xr.Dataset:
    """Return the gain, the phase and the noise spectrum. The noise lacks the last of ``dims``."""
    checked = {"noise_spectrum": (dims[:-1], noise)}
    if responses.size:
        # The angle from the mean direction over (chain, draw) does not wrap.
        phase = np.angle(responses * np.sign(responses).mean(axis=(0, 1)).conj())
        checked |= {"frequency_response": (dims, abs(responses)), "phase": (dims, phase)}
    return xr.Dataset(checked)
