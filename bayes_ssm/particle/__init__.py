"""Particle filters, online learning, and their exact and moment-based references."""

from bayes_ssm.likelihoods.nonlinear.filtering.estimator import Estimator
from bayes_ssm.likelihoods.nonlinear.filtering.model import Model

from .cloud import CollapseWarning
from .extended import extended_kalman_filter
from .grid import grid_filter
from .kalman import KalmanFilter
from .learning import LiuWest, SufficientStatistics
from .mixture import MixtureFilter, mixture_filter
from .streaming import Filter
from .whole_record import filter, sample_paths, simulate

__all__ = [
    "CollapseWarning",
    "Estimator",
    "Filter",
    "KalmanFilter",
    "LiuWest",
    "MixtureFilter",
    "Model",
    "SufficientStatistics",
    "extended_kalman_filter",
    "filter",
    "grid_filter",
    "mixture_filter",
    "sample_paths",
    "simulate",
]
