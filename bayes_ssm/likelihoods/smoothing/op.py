"""The kernels of exponential smoothing as PyTensor Ops."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.kernels.smoothing.gradient import log_density
from bayes_ssm.kernels.smoothing.recursion import continue_record
from bayes_ssm.runtime.kernel_op import KernelOp, LogDensityOp


class SmoothingLogDensity(LogDensityOp):
    """log p(y), less the constant of the t distribution."""

    kernel = log_density
    differentiable = 3


class ContinueRecord(KernelOp):
    """The mean and the scale of each step, as a function of Student-t numbers."""

    kernel = continue_record

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.dmatrix, pt.dmatrix]
