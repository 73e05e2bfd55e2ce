"""ARX models with random coefficients."""

from .distribution import ARXRV
from .fit import ARXFit

__all__ = ["ARXRV", "ARXFit"]
