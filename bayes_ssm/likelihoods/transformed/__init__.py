"""Records that are linear Gaussian after a power transform, or given a weight for each error."""

from .distribution import StudentRV, TransformedRV, Warp
from .fit import TransformedFit
from .scale import to_model_scale

__all__ = ["StudentRV", "TransformedFit", "TransformedRV", "Warp", "to_model_scale"]
