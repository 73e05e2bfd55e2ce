"""A change of variables that makes a posterior look like a standard normal one to a sampler."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from bayes_ssm.kernels.arrays import Array


class Whitening(Transform):
    """value = centre + root z. It is a dense mass matrix, and scales the jitter of starts."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, centre: Array, root: Array) -> None:
        self.centre, self.root = centre, root

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.dot(value - self.centre, np.linalg.inv(self.root).T)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.centre + pt.dot(value, self.root.T)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.full(value.shape[:-1], np.linalg.slogdet(self.root)[1])
