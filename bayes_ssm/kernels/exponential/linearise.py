"""The working model around a signal that the caller chooses."""

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import kernel
from bayes_ssm.kernels.gaussian.system import System

from .working import FULL, GUESS, Observations, Terms, evaluate, new_terms, working_model


@kernel
def first_guess(data: Observations, p: int) -> Array:
    """Return, for each of ``p`` signals, a value that suits each observation alone."""
    signal = np.zeros((len(data.y), p))
    evaluate(new_terms(len(data.y), p), data, signal, GUESS)
    return signal


@kernel
def linearise(system: System, data: Observations, signal: Array) -> tuple[Terms, Array, Array]:
    """Return the family's terms, and the working observations and their variances W⁻¹."""
    terms = new_terms(len(signal), signal.shape[1])
    evaluate(terms, data, signal, FULL)
    working, y, _ = working_model(system, signal, terms.score, terms.expected)
    return terms, y, working.R
