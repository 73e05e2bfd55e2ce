"""The Kalman likelihood and the simulator over many records, as PyTensor Ops."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.kernels.gaussian.batch import batch_log_density, batch_simulate
from bayes_ssm.kernels.gaussian.derivatives import Gradient
from bayes_ssm.runtime.kernel_op import KernelOp, LogDensityOp


class BatchLogDensity(LogDensityOp):
    """The sum of log p(y) over the records."""

    kernel = batch_log_density
    differentiable = len(Gradient._fields)
    skips_unwanted = True


class BatchSimulate(KernelOp):
    """Outputs as a function of standard normal numbers."""

    kernel = batch_simulate

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.dtensor3]
