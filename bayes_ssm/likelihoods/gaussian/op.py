"""The Kalman likelihood and the simulator as PyTensor Ops."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.armax import armax_log_density
from bayes_ssm.kernels.gaussian.derivatives import Gradient
from bayes_ssm.kernels.gaussian.draws import simulate
from bayes_ssm.kernels.gaussian.gradient import kalman_log_density
from bayes_ssm.kernels.gaussian.scalar import scalar_log_density
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.runtime.kernel_op import KernelOp, LogDensityOp


class KalmanLogDensity(LogDensityOp):
    """log p(y) with the states integrated out."""

    kernel = kalman_log_density
    differentiable = len(Gradient._fields)
    skips_unwanted = True


class ScalarLogDensity(KalmanLogDensity):
    """The same for one state and one output, with constant A and C."""

    kernel = scalar_log_density


class ArmaxLogDensity(KalmanLogDensity):
    """The same for a graph that keeps one output in innovation and observer form."""

    kernel = armax_log_density


class Simulate(KernelOp):
    """Outputs and states as a function of standard normal numbers."""

    kernel = simulate

    def output_types(self, inputs: Sequence[Variable]) -> list[pt.TensorType]:
        return [pt.dmatrix, pt.dmatrix]


def kalman_logp(
    system: System, u: Array | Variable, y: Array | Variable, is_armax: bool = False
) -> Variable:
    """Return the log-likelihood of ``y`` (time, output) as a scalar variable."""
    is_scalar = all(pt.as_tensor(x).type.shape == (1, 1, 1) for x in (system.A, system.C))
    op = ScalarLogDensity() if is_scalar else ArmaxLogDensity() if is_armax else KalmanLogDensity()
    return op(*system.around(u, y))[0][0]


def simulate_outputs(system: System, u: Variable, anchor: Variable, normals: Variable) -> Variable:
    """Return a draw (time, output). The observations ``anchor`` place the diffuse states."""
    return Simulate()(*system.around(u, anchor), normals)[0]
