"""Records whose states a particle filter integrates out."""

from .distribution import Nonlinear
from .fit import NonlinearFit
from .step import ParticleStep

__all__ = ["Nonlinear", "NonlinearFit", "ParticleStep"]
