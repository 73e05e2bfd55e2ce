"""The ARX kernels as PyTensor Ops."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.arx.marginal import feed_back, marginal_log_density, recover
from bayes_ssm.runtime.kernel_op import KernelOp, LogDensityOp

from .design import LagDesign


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


class Triangle(Op):
    """The sufficient statistics of a record, as a node that a compiler folds away."""

    __props__ = ("design",)

    def __init__(self, design: LagDesign) -> None:
        self.design = design

    def make_node(self, y: Variable) -> Apply:
        return Apply(self, [y], [pt.tensor(dtype="float64", shape=(self.design.size + 1,) * 2)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = self.design.statistics(inputs[0])[0]
