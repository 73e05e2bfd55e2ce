"""The loop u = K (r - y), y = G (u + d), closed round each draw of the plant G."""

from typing import NamedTuple

import numpy as np

from bayes_ssm.aliases import Controller
from bayes_ssm.kernels.arrays import Mask
from bayes_ssm.kernels.control.crossings import ROUNDING

from .factors import eigenvalues
from .fixed import controller_matrices
from .plant import Plant
from .realisation import Matrices


class ClosedLoop(NamedTuple):
    """A stack of systems from the set points r and loads d to the outputs y and actions u."""

    matrices: Matrices
    posed: Mask  # false where feedthrough cancels round the loop, which leaves y undefined

    def is_stable(self) -> Mask:
        """Say whether every pole, hidden or not, is inside the unit circle."""
        return self.posed & (np.abs(eigenvalues(self.matrices.A)) < 1 - ROUNDING).all(axis=1)


def multivariable_controller(plant: Plant, controller: Controller) -> Matrices:
    """Read a controller that takes all the plant's outputs and drives all its inputs."""
    matrices = controller_matrices(controller, plant.dt)
    drives, takes = matrices.D.shape
    if (drives, takes) != (plant.inputs, plant.outputs):
        raise ValueError(
            f"`controller` has {takes} input(s) and {drives} output(s), but the plant has "
            f"{plant.outputs} output(s) to feed it and {plant.inputs} input(s) to drive. Give it "
            "those sizes, or one input and one output to close a single loop"
        )
    return matrices


def close_loop(plant: Matrices, controller: Matrices) -> ClosedLoop:
    """Close one controller round a stack of plants."""
    size, outputs, inputs = plant.D.shape
    order = plant.A.shape[1]
    states = order + len(controller.A)
    through = np.eye(outputs) + plant.D @ controller.D
    posed = np.abs(np.linalg.det(through)) > ROUNDING
    through[~posed] = np.eye(outputs)

    # Each signal is a matrix that multiplies (plant state, controller state, r, d).
    parts = np.split(np.eye(states + outputs + inputs), [order, states, states + outputs])
    x, memory, r, d = parts
    without_y = controller.C @ memory + controller.D @ r
    y = np.linalg.inv(through) @ (plant.C @ x + plant.D @ (without_y + d))
    u = without_y - controller.D @ y
    ahead = np.empty((size, states, states + outputs + inputs))
    ahead[:, :order] = plant.B @ (u + d)
    ahead[:, :order, :order] += plant.A
    ahead[:, order:] = controller.A @ memory + controller.B @ (r - y)
    seen = np.concatenate([y, u], axis=1)
    A, B = ahead[..., :states], ahead[..., states:]
    return ClosedLoop(Matrices(A, B, seen[..., :states], seen[..., states:]), posed)
