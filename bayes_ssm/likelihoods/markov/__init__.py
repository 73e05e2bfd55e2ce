"""Hidden Markov models."""

from .distribution import HiddenMarkov
from .fit import HiddenMarkovFit, viterbi
from .switching_fit import SwitchingFit

__all__ = ["HiddenMarkov", "HiddenMarkovFit", "SwitchingFit", "viterbi"]
