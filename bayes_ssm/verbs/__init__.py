"""Functions of (model, idata) that serve every model. Each kind of record has its own ``Fit``."""

from . import (
    arx,  # noqa: F401
    batch,  # noqa: F401
    box_jenkins,  # noqa: F401
    epidemic,  # noqa: F401
    exponential_family,  # noqa: F401
    gaussian,  # noqa: F401  (registers its Fit)
    markov,  # noqa: F401
    nonlinear,  # noqa: F401
)
