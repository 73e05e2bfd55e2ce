"""Linear Gaussian records. These names are all that the other families may use of it."""

from .batch_distribution import observe_batch
from .batch_fit import BatchFit
from .dated import DatedFit, DatedGaussianRV, dated_structure
from .description import first_state, system_equations, system_structure
from .determinacy import undetermined_parts
from .distribution import NEEDS_START, LinearGaussian, LinearGaussianRV, read_record
from .em import check_applicable, expect, surrogate
from .fit import GaussianFit
from .op import Simulate, kalman_logp
from .record import observation

__all__ = [
    "NEEDS_START",
    "BatchFit",
    "DatedFit",
    "DatedGaussianRV",
    "GaussianFit",
    "LinearGaussian",
    "LinearGaussianRV",
    "Simulate",
    "check_applicable",
    "dated_structure",
    "expect",
    "first_state",
    "kalman_logp",
    "observation",
    "observe_batch",
    "read_record",
    "surrogate",
    "system_equations",
    "system_structure",
    "undetermined_parts",
]
