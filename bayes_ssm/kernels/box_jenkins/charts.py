"""A second set of coordinates for a Box-Jenkins model: the coefficients of F, C and D themselves.

When some roots of a polynomial are known far better than others, its posterior is a thin ridge,
which is straight in the coefficients and curved in θ. The other slots are the same in both.
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel

from .polynomials import (
    C_SLOTS,
    D_SLOTS,
    EDGE,
    EDGE_POLES,
    F_SLOTS,
    NOISE_POLES,
    NOISE_ZEROS,
    ORDER,
)


@inner
def _step_up(values: Array) -> float:
    """Replace the θ of a polynomial by its coefficients, and return the log Jacobian of that.

    This is the recursion of Durbin and Levinson. The polynomial's leading 1 is left out.
    """
    total = 0.0
    for k in range(1, len(values) + 1):
        angle = values[k - 1] * (-1.0 if k % 2 else 1.0)
        reflection = values[k - 1] = np.tanh(angle)
        for j in range(1, k // 2 + 1):
            low, high = values[j - 1], values[k - j - 1]
            values[j - 1], values[k - j - 1] = low + reflection * high, high + reflection * low
        # 1 - tanh² = 1 / cosh² and 1 + tanh = exp / cosh, which keep their digits.
        log_cosh = np.log(np.cosh(angle))
        total += -2.0 * ((k + 1) // 2) * log_cosh + (0.0 if k % 2 else angle - log_cosh)
    return total


@inner
def _step_down(values: Array) -> None:
    """Undo `_step_up`. A polynomial that is not stable gives NaN."""
    for k in range(len(values), 0, -1):
        reflection = values[k - 1]
        values[k - 1] = np.arctanh(reflection) * (-1.0 if k % 2 else 1.0)
        for j in range(1, k // 2 + 1):
            low, high = values[j - 1], values[k - j - 1]
            values[j - 1] = (low - reflection * high) / (1.0 - reflection**2)
            values[k - j - 1] = (high - reflection * low) / (1.0 - reflection**2)


@kernel
def to_coefficients(structure: Indices, theta: Array) -> tuple[Array, float]:
    """Change the coordinates from partial autocorrelations to coefficients.

        structure   (entry,)    see `polynomials`
        theta       (slot,)     θ

    Return the point (slot,) and log |det ∂point / ∂θ|. The point is θ, with the used slots of C, D
    and the stable part of F replaced by their coefficients after the leading 1.
    """
    point = theta.copy()
    total = _step_up(point[F_SLOTS : F_SLOTS + structure[ORDER] - EDGE_POLES[structure[EDGE]]])
    total += _step_up(point[C_SLOTS : C_SLOTS + structure[NOISE_ZEROS]])
    total += _step_up(point[D_SLOTS : D_SLOTS + structure[NOISE_POLES]])
    return point, total


@kernel
def to_theta(structure: Indices, point: Array, in_coefficients: bool) -> Array:
    """Return the θ (slot,) of a point in either set of coordinates.

        structure       (entry,)    see `polynomials`
        point           (slot,)
        in_coefficients             if true, undo `to_coefficients`; if not, the point is θ already

    A polynomial that is not stable has no θ, and gives NaN.
    """
    theta = point.copy()
    if in_coefficients:
        _step_down(theta[F_SLOTS : F_SLOTS + structure[ORDER] - EDGE_POLES[structure[EDGE]]])
        _step_down(theta[C_SLOTS : C_SLOTS + structure[NOISE_ZEROS]])
        _step_down(theta[D_SLOTS : D_SLOTS + structure[NOISE_POLES]])
    return theta
