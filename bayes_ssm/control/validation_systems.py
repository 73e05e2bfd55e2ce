"""The plant and the noise of each posterior draw, as one numeric state-space system."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Apply, Variable

from bayes_ssm.core.graph import box_jenkins_system, find_variable, observation, stack_draws
from bayes_ssm.core.labels import Labels
from bayes_ssm.intake.matrices import shape_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.likelihoods.arx.distribution import ARXRV
from bayes_ssm.likelihoods.box_jenkins.distribution import BoxJenkinsRV
from bayes_ssm.likelihoods.gaussian.batch_distribution import BatchRV
from bayes_ssm.likelihoods.gaussian.dead_time import dead_times, with_dead_time
from bayes_ssm.likelihoods.gaussian.distribution import LinearGaussianRV
from bayes_ssm.likelihoods.gaussian.lag_response import lag_node


class NoisySystem(NamedTuple):
    """x[t+1] = A x + B u + c + v and y = C x + D u + d + e, with Cov(v, e) = [[Q, S], [Sᵀ, R]].

    u and y are in the user's units, and dead time is in the states. The arrays may have leading
    axes. States may have no noise or never be seen, and A may be unstable, but R is not singular.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    S: Array
    R: Array
    c: Array
    d: Array


def in_innovation_form(plant: list[Array], K: Array, R: Array, c: Array, d: Array) -> NoisySystem:
    """Return the system with the matrices A, B, C and D of ``plant``, in which v = K e."""
    A, B, C, D = plant
    return NoisySystem(A, B, C, D, K @ R @ K.mT, K @ R, R, c, d)


def system_draws(model: pm.Model, posterior: xr.Dataset) -> tuple[NoisySystem, Labels]:
    """Return arrays that lead with (chain, draw), and the names of the outputs and the inputs."""
    variable = find_variable(model, (LinearGaussianRV, BatchRV, ARXRV, BoxJenkinsRV))
    op, labels = variable.owner.op, variable.owner.op.labels
    if isinstance(op, ARXRV):
        return _of_arx(model, posterior, variable), labels
    if isinstance(op, BoxJenkinsRV):
        return _of_box_jenkins(model, posterior, variable), labels
    if (node := lag_node(variable)) is not None and not labels.input:
        return _of_process(model, posterior, node), labels._replace(input=("u",))
    return _of_state_space(model, posterior, variable), labels


def _of_box_jenkins(model: pm.Model, posterior: xr.Dataset, variable: Variable) -> NoisySystem:
    """The load, which is part of the first state, makes up for the inputs' operating point."""
    at_zero = np.zeros(len(variable.owner.op.labels.input))
    system, blocks = box_jenkins_system(model, variable, posterior, at_zero)
    *matrices, first_cov = stack_draws(model, posterior, [*(x[0] for x in system[:9]), system.cov])
    for block in blocks:  # a draw with no drift gets no slope to fit to the other record
        matrices[0][..., block.level, block.slope] = first_cov[..., block.slope, block.slope] > 0
    return NoisySystem(*matrices)


def _of_process(model: pm.Model, posterior: xr.Dataset, node: Apply) -> NoisySystem:
    """The states of the process come first, and then those of its level and disturbance."""
    noise = observation(model).system
    wanted = [node.inputs[0], noise.A[0], noise.C[0], noise.Q[0], noise.R[0], model["u_before"]]
    parameters, noise_A, noise_C, Q, R, u_before = stack_draws(model, posterior, wanted)
    A, B, C, D = node.op.realise(parameters)
    same, before, after = (0, 0), (A.shape[-1], 0), (0, noise_A.shape[-1])
    A = np.pad(A, [same, same, after, after]) + np.pad(noise_A, [same, same, before, before])
    B, C = np.pad(B, [same, same, after, same]), np.concatenate([C, noise_C], axis=-1)
    Q, c = np.pad(Q, [same, same, before, before]), -B[..., 0] * u_before[..., None]
    return NoisySystem(A, B, C, D, Q, np.zeros_like(B), R, c, D[..., 0])


def _of_arx(model: pm.Model, posterior: xr.Dataset, variable: Variable) -> NoisySystem:
    law, design = ARXRV.unpack(variable.owner.inputs), variable.owner.op.design
    theta, sigma = stack_draws(model, posterior, [law.theta, law.sigma])
    # The regression is of y less its centre, on the lags less theirs and perhaps a constant.
    row_at_zero = design.rows(
        np.zeros(design.reach + 1), np.zeros_like(design.u[: design.reach + 1])
    )
    intercept = (design.y_centre + theta @ row_at_zero[0, :-1])[..., None]
    plant = design.realise(theta)
    a = plant[0][..., :1]  # in observer form, y[t] enters the states through A's first column
    return in_innovation_form(
        plant, a, sigma[..., None, None] ** 2, a[..., 0] * intercept, intercept
    )


def _of_state_space(model: pm.Model, posterior: xr.Dataset, variable: Variable) -> NoisySystem:
    matrices = observation(model).system[: len(NoisySystem._fields)]
    for name, matrix in zip(NoisySystem._fields, matrices, strict=True):
        if shape_of(matrix)[0] > 1:
            raise ValueError(f"{name} varies in time, so the model cannot run on another record")
    *plant, Q, S, R, c, d = (x[:, :, 0] for x in stack_draws(model, posterior, matrices))
    delays = dead_times(variable)
    same, longer = (0, 0), (0, sum(delays))  # the states that hold past inputs have no noise
    Q, S = np.pad(Q, [same, same, longer, longer]), np.pad(S, [same, same, longer, same])
    A, B, C, D = with_dead_time(plant, delays)
    return NoisySystem(A, B, C, D, Q, S, R, np.pad(c, [same, same, longer]), d)
