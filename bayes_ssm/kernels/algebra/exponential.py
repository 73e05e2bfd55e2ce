"""An exponential for long loops, where a call to the C library would take most of the time."""

import numpy as np

from bayes_ssm.kernels.compiling import inline

_UNDERFLOW, _LOG2_E = -700.0, 1.4426950408889634
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10


@inline
def exp_of_negative(x: float) -> float:
    """exp(x) for x ≤ 0, to two units in the last place, in a form that LLVM can vectorise.

    With x = power · log 2 + rest, it is 2^power exp(rest) (Cody and Waite 1980). The first factor
    is written straight into the bits of a float. The result is 0 for x ≤ -700, and for NaN.
    """
    power = np.rint(max(x, _UNDERFLOW) * _LOG2_E)
    rest = max(x, _UNDERFLOW) - power * _LOG_2_HIGH - power * _LOG_2_LOW
    square = rest * rest  # the Padé approximant of degree 6
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = rest * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    scale = np.int64((np.int64(power) + 1023) << 52).view(np.float64)
    return (1 + 2 * odd / (even - odd)) * scale if x > _UNDERFLOW else 0.0
