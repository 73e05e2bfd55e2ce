"""Exponential smoothing with Student-t errors: given the parameters, the past fixes the states."""

from . import fit  # noqa: F401  (it registers its verbs)
from .distribution import observe_smoothing

__all__ = ["observe_smoothing"]
