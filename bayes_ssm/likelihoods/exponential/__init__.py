"""Counts, categories and positive values whose signal has a linear state."""

from .distribution import ExponentialFamily
from .families.base import Family
from .fit import ExponentialFamilyFit
from .importance import importance_sample

__all__ = ["ExponentialFamily", "ExponentialFamilyFit", "Family", "importance_sample"]
