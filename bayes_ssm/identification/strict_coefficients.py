"""The matrix normal Γ of an MNIW prior, given that its block D is zero."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.tensor.random.utils import normalize_size_param

from bayes_ssm.core.graph import value_of
from bayes_ssm.core.priors import OwnPrior
from bayes_ssm.core.wording import drawn_from
from bayes_ssm.kernels.arrays import Array, Mask


def matrix_normal_logp(deviation: Variable, row_root: Variable, column_root: Variable) -> Variable:
    """Return the log-density of a matrix normal of mean zero, from lower Cholesky factors."""

    def solve(root: Variable, right: Variable) -> Variable:
        return pt.linalg.solve_triangular(root, right, lower=True, b_ndim=2)

    # Whitening each side before squaring keeps the digits that a large offset would cost.
    squares = (solve(row_root, solve(column_root, deviation.mT).mT) ** 2).sum((-2, -1))
    d, k = row_root.shape[-1], column_root.shape[-1]
    rows, columns = (
        pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(-1) for root in (row_root, column_root)
    )
    return -(squares + d * k * np.log(2 * np.pi)) / 2 - k * rows - d * columns


def _marginal_root(root: Variable, chosen: Variable) -> Variable:
    """Return the Cholesky factor of the covariance of the entries that ``chosen`` picks."""
    return pt.linalg.cholesky((chosen @ root) @ (chosen @ root).mT)


def _slopes(root: Variable, chosen: Variable) -> Variable:
    """Return the regression of all entries on the chosen ones, as (chosen, all)."""
    crossed = chosen @ root @ root.mT
    return pt.linalg.cho_solve((_marginal_root(root, chosen), True), crossed, b_ndim=2)


def _in_block(outputs: Variable, inputs: Variable) -> Variable:
    return outputs.sum(-2)[..., None] * inputs.sum(-2)[..., None, :]


class SystemCoefficientsRV(SymbolicRandomVariable, OwnPrior):
    """The Γ of an MNIW prior. Its first parameters are M and the roots for the rows and columns."""

    _print_name = ("MatrixNormal", "\\operatorname{MatrixNormal}")
    depends_on_basis = True

    def describe(self, model: pm.Model, variable: Variable) -> str:
        M, row_root, column_root, *_ = self.dist_params(variable.owner)
        rows, root = row_root.owner.inputs[0], value_of(column_root)
        arguments = [("M", M), ("rows", rows), ("columns", root @ root.T)]
        return drawn_from(model, variable, "MatrixNormal", arguments)


class StrictCoefficientsRV(SystemCoefficientsRV):
    """Its parameters are M, the roots for the rows and the columns, two selections and a start.

    The selections are rows of identity matrices, such that D = outputs Γ inputsᵀ. That block of M
    is zero. The start is where samplers begin.
    """

    name = "strict_matrix_normal"
    extended_signature = "[rng],[size],(d,k),(d,d),(k,k),(p,d),(m,k),(d,k)->[rng],(d,k)"

    @classmethod
    def rv_op(
        cls, *given: Array | Variable, size: Variable | None = None, rng: Variable | None = None
    ) -> Variable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        parameters = [pt.as_tensor(each) for each in given]
        M, row_root, column_root, outputs, inputs, _ = inner = [x.type() for x in parameters]
        shape = M.shape if rv_size_is_none(size) else (*size, *M.shape[-2:])
        next_rng, normals = pt.random.normal(size=shape, rng=rng, return_next_rng=True)
        free = M + row_root @ normals @ column_root.mT
        # A normal draw, less its regression on D, is a draw given that D is zero.
        D = outputs @ free @ inputs.mT
        draw = free - _slopes(row_root, outputs).mT @ D @ _slopes(column_root, inputs)
        draw = pt.where(_in_block(outputs, inputs), 0.0, draw)
        draw = pt.specify_shape(draw, (*[None] * (draw.ndim - 2), *M.type.shape[-2:]))
        op = cls(inputs=[rng, size, *inner], outputs=[next_rng, draw])
        return op(rng, size, *parameters)


class StrictCoefficients(Continuous):
    """The density is that of the entries outside D."""

    rv_type = StrictCoefficientsRV
    rv_op = StrictCoefficientsRV.rv_op

    @classmethod
    def dist(cls, *parameters: Array | Variable, **options: object) -> Variable:
        return super().dist(list(parameters), **options)

    def support_point(rv: Variable, size: Variable, *parameters: Variable) -> Variable:
        return pt.full_like(rv, parameters[-1])

    def logp(value: Variable, *parameters: Variable) -> Variable:
        M, row_root, column_root, outputs, inputs, _ = parameters
        D = outputs @ value @ inputs.mT
        roots = _marginal_root(row_root, outputs), _marginal_root(column_root, inputs)
        joint = matrix_normal_logp(value - M, row_root, column_root)
        given_zero = joint - matrix_normal_logp(pt.zeros_like(D), *roots)
        return pt.switch(pt.eq(D, 0).all((-2, -1)), given_zero, -np.inf)


class FreeEntries(Transform):
    """Samplers and optimisers move the vector of the entries that are not fixed at zero."""

    name = "free"
    ndim_supp = 2

    def __init__(self, free: Mask) -> None:
        self.free = free

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        rows, columns = np.nonzero(self.free)
        return value[..., rows, columns]

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        position = (self.free.cumsum() - 1).clip(0).reshape(self.free.shape)
        return pt.where(self.free, value[..., position], 0.0)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.zeros_like(value).sum(-1)


def free_entries(parameters: Sequence[Variable]) -> Mask:
    """Mark the entries of Γ outside D, given the parameters of a ``StrictCoefficientsRV``."""
    outputs, inputs = (selection.data.any(axis=0) for selection in parameters[3:5])
    return ~np.outer(outputs, inputs)


@_default_transform.register(StrictCoefficientsRV)
def _only_free_entries(op: StrictCoefficientsRV, rv: Variable) -> FreeEntries:
    return FreeEntries(free_entries(op.dist_params(rv.owner)))
