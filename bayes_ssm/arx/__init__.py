"""The ARX estimators of Leahu and Picci, as plain functions on data.

The model is y[t] = φ[t]ᵀθ + w[t] with w[t] ~ N(0, σ²) and the prior θ ~ N(μ, σ²Π), where φ[t] holds
past outputs and then past inputs. Equation numbers are the paper's::

    bs.arx.least_squares(y, u, na=2, nb=2)
    prior_cov = bs.arx.estimate_prior(y, u, na=2, nb=2)["prior_cov"]
    bs.arx.posterior(y, u, na=2, nb=2, prior_cov=prior_cov)
"""

from .filters import backward_filter, forward_backward, forward_filter
from .prior import estimate_prior, recover_prior
from .whole_record import least_squares, marginal, posterior, risk

__all__ = [
    "backward_filter",
    "estimate_prior",
    "forward_backward",
    "forward_filter",
    "least_squares",
    "marginal",
    "posterior",
    "recover_prior",
    "risk",
]
