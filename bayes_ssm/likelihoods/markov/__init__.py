"""Hidden Markov models."""

from .distribution import HiddenMarkov
from .fit import HiddenMarkovFit, viterbi

__all__ = ["HiddenMarkov", "HiddenMarkovFit", "viterbi"]
