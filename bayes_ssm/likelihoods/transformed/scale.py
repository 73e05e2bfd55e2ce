"""The power transform of Box and Cox (1964), about a typical value g of y:

    z = log g + ((y / g)^power - 1) / power,        dz/dy = (y / g)^(power - 1) / g

At the power 0 it is log y. Its slope at g is 1 / g whatever the power, so the scales of the noises
and the flat prior of the diffuse states mean the same for every power.
"""

import numpy as np
import pytensor.tensor as pt

from bayes_ssm.intake.matrices import Tensor, is_symbolic

type Number = float | Tensor


def to_model_scale(y: Tensor, power: Number, typical: Number) -> tuple[Tensor, Tensor]:
    """Return z and log dz/dy, for numbers or variables. In a gap they are NaN and 0."""
    xp = pt if any(map(is_symbolic, (y, power, typical))) else np
    gap, is_log = xp.isnan(y), xp.abs(power) <= 0
    # No NaN may enter the arithmetic, or it would reach the gradient.
    x, divisor = xp.log(xp.where(gap, typical, y) / typical), xp.where(is_log, 1.0, power)
    z = xp.log(typical) + xp.where(is_log, x, xp.expm1(divisor * x) / divisor)
    return xp.where(gap, np.nan, z), xp.where(gap, 0.0, (power - 1) * x - xp.log(typical))


def to_data_scale(z: Tensor, power: Number, typical: Number) -> Tensor:
    """Return y. It is 0 for a z below all that the transform can give."""
    xp = pt if any(map(is_symbolic, (z, power, typical))) else np
    x, is_log = z - xp.log(typical), xp.abs(power) <= 0
    divisor = xp.where(is_log, 1.0, power)
    with np.errstate(divide="ignore", over="ignore"):
        bent = xp.log1p(xp.maximum(divisor * x, -1.0)) / divisor
        return typical * xp.exp(xp.where(is_log, x, bent))
