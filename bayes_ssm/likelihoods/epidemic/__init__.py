"""Counts around the solution of the SIR or SEIR equations."""

from .distribution import EpidemicRV
from .fit import EpidemicFit

__all__ = ["EpidemicFit", "EpidemicRV"]
