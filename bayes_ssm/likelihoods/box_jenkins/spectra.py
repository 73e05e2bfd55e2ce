"""The frequency response and the noise spectrum, which mean the same in every structure."""

import numpy as np
from numpy.typing import NDArray

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.kernels.box_jenkins.polynomials import dynamics

from .realisation import numerators


def spectra(
    structure: Indices, coefficients: Array, floor: float, frequencies: Array
) -> tuple[NDArray[np.complex128], Array]:
    """Return one output's response (frequency, input), and the spectrum of its noise."""
    model = dynamics(structure, coefficients, floor)
    lags = np.exp(-1j * np.outer(frequencies, np.arange(slots.MOST_TERMS + 1)))
    F, N, C, D = (lags[:, : len(polynomial)] @ polynomial for polynomial in model[:4])
    B = (
        lags[:, 1 : 1 + structure[slots.TERMS]]
        @ numerators(structure, coefficients, model.scales).T
    )
    waiting = np.exp(-1j * np.outer(frequencies, structure[slots.DELAYS :]))
    return np.asarray(B * waiting / F[:, None], complex), abs(model.sigma * N * C / (F * D)) ** 2
