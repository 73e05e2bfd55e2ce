"""The Box-Jenkins likelihood, its simulator and its state-space matrices as PyTensor Ops."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.box_jenkins.record import log_density, simulate
from bayes_ssm.runtime.kernel_op import KernelOp

from .realisation import Block, realise


class BoxJenkinsLogDensity(KernelOp):
    """log p(y) with the states integrated out. It has no gradient, as its sampler needs none."""

    kernel = log_density

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.TensorType("float64", (1,))]


class BoxJenkinsSimulate(KernelOp):
    """Records as a function of standard normal numbers."""

    kernel = simulate

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.dtensor3]


class Realise(Op):
    """The matrices of `Realisation`, from the structures, the coefficients and the settings."""

    __props__ = ("blocks",)
    gufunc_signature = "(p,e),(p,k),(p,s)->(n,n),(n,m),(n,p),(p,p),(n,n)"

    def __init__(self, blocks: tuple[Block, ...]) -> None:
        self.blocks = blocks

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.dmatrix() for _ in range(5)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        structures, coefficients, settings = (np.array(x, order="C") for x in inputs)
        matrices = realise(self.blocks, structures.astype(np.int64), coefficients, settings)
        for cell, matrix in zip(outputs, matrices, strict=True):
            cell[0] = matrix
