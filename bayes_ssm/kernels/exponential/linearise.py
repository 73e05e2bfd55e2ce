"""The working model around a signal that the caller chooses."""

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import kernel
from bayes_ssm.kernels.gaussian.system import System

from .working import FULL, GUESS, Observations, Terms, evaluate, new_terms, working_model


@kernel
def first_guess(data: Observations, p: int) -> Array:
    """Return a first signal (T, p), in which each value suits its own observation alone.

    data  the record and its family
    p     the number of signals

    The family chooses the values. They are zero in a gap.
    """
    signal = np.zeros((len(data.y), p))
    evaluate(new_terms(len(data.y), p), data, signal, GUESS)
    return signal


@kernel
def linearise(system: System, data: Observations, signal: Array) -> tuple[Terms, Array, Array]:
    """Build the Gaussian working model around a signal, as one step of Fisher scoring does.

    system          the states' model
    data            the record and its family
    signal  (T, p)  η

    Return the family's terms at η, in full; the working observations ỹ (T, p), NaN in a gap; and
    their variances W⁻¹ (T, p, p), for the expected information W (Wagenpfeil 1995, section 2).
    """
    terms = new_terms(len(signal), signal.shape[1])
    evaluate(terms, data, signal, FULL)
    working, y, _ = working_model(system, signal, terms.score, terms.expected)
    return terms, y, working.R
