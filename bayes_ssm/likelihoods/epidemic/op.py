"""The epidemic kernels as PyTensor Ops."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.kernels.epidemic.counts import expected_counts, log_density
from bayes_ssm.kernels.epidemic.solver import landmarks
from bayes_ssm.runtime.kernel_op import KernelOp, LogDensityOp


class EpidemicLogDensity(LogDensityOp):
    """log p(y), with derivatives from the forward sensitivities."""

    kernel = log_density
    differentiable = 3


class ExpectedCounts(KernelOp):
    """The mean of each count."""

    kernel = expected_counts

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.dmatrix]


class Landmarks(KernelOp):
    """The peak's share of the population, its time, and the share ever infected."""

    kernel = landmarks

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.TensorType("float64", (3,))]
