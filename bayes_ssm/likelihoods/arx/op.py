"""The ARX kernels as PyTensor Ops."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.kernels.arx.marginal import feed_back, marginal_log_density, recover
from bayes_ssm.runtime.kernel_op import KernelOp, LogDensityOp


class MarginalLogDensity(LogDensityOp):
    """log p(y) with the coefficients integrated out."""

    kernel = marginal_log_density
    differentiable = 3


class Recover(KernelOp):
    """The coefficients given y, as a function of standard normal numbers."""

    kernel = recover

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.TensorType("float64", inputs[-1].type.shape)] * 2


class FeedBack(KernelOp):
    """The outputs of a difference equation."""

    kernel = feed_back

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.dvector, pt.dvector]
