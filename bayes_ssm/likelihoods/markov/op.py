"""The hidden Markov kernels as PyTensor Ops."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.markov import switching, switching_draws
from bayes_ssm.kernels.markov.chain import simulate_chain
from bayes_ssm.kernels.markov.scaled import log_density
from bayes_ssm.runtime.kernel_op import KernelOp, LogDensityOp


class MarkovLogDensity(LogDensityOp):
    """log p(y) by the forward recursion, with derivatives from the backward one."""

    __props__ = ("wanted", "kind")
    kernel: ClassVar[Callable[..., tuple[Array, ...]]] = log_density
    differentiable = 3

    def __init__(self, kind: int, wanted: int = 0) -> None:
        super().__init__(wanted)
        self.kind = kind

    @property
    def constants(self) -> tuple[int, ...]:
        return self.kind, self.wanted


class SimulateChain(KernelOp):
    """A path of states from uniform numbers."""

    kernel = simulate_chain

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.lvector]


class SwitchingLogDensity(MarkovLogDensity):
    """The same for several sequences, with regressors, lags and moves that vary."""

    kernel = switching.log_density
    differentiable = 6


class SimulateStates(KernelOp):
    """A path of states for each sequence, from uniform numbers."""

    kernel = switching_draws.simulate_states

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.lmatrix]


class Autoregress(KernelOp):
    """The deviations of each sequence from its level, given their shocks."""

    kernel = switching_draws.autoregress

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.dmatrix]
