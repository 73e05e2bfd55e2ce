"""Plants of unknown structure, with noise of their own."""

from .distribution import BoxJenkinsRV
from .fit import BoxJenkinsFit
from .step import PlantStep

__all__ = ["BoxJenkinsFit", "BoxJenkinsRV", "PlantStep"]
