"""The inverse Wishart distribution, which PyMC lacks."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import CholeskyCovTransform, _default_transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from bayes_ssm.aliases import Matrix
from bayes_ssm.kernels.arrays import Array


def positive_definite_root(matrix: Array, name: str) -> Array:
    """The lower Cholesky factor of an argument that has to be symmetric and positive definite."""
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    if not np.isfinite(matrix).all() or (diagonal <= 0).any():
        raise ValueError(f"{name} must be finite and positive definite")
    scale = np.sqrt(diagonal)
    if (abs(matrix - matrix.mT) > 1e-8 * scale[..., None] * scale[..., None, :]).any():
        raise ValueError(f"{name} must be symmetric")
    try:
        return np.asarray(np.linalg.cholesky(matrix), dtype=np.float64)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite") from None


_PROPER = CheckAndRaise(
    ValueError, "an improper inverse Wishart has no draws: on d x d matrices it needs nu > d - 1"
)


class InverseWishartRV(SymbolicRandomVariable):
    """Its parameters are nu, the scale, and the matrix at which samplers begin."""

    name = "inverse_wishart"
    extended_signature = "[rng],[size],(),(d,d),(d,d)->[rng],(d,d)"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    @classmethod
    def rv_op(
        cls,
        nu: Matrix,
        scale: Matrix,
        start: Matrix,
        *,
        size: Variable | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        nu, scale, start = map(pt.as_tensor, (nu, scale, start))
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        batch = size
        if rv_size_is_none(size):
            batch = implicit_size_from_params(nu, scale, ndims_params=[0, 2])
        d = scale.shape[-1]
        freedom = _PROPER(nu, pt.all(nu > d - 1))[..., None] - pt.arange(d)
        options = {"return_next_rng": True}
        next_rng, squares = pt.random.chisquare(freedom, size=(*batch, d), rng=rng, **options)
        next_rng, normals = pt.random.normal(size=(*batch, d, d), rng=next_rng, **options)
        bartlett = pt.tril(normals, -1) + pt.sqrt(squares)[..., None] * pt.eye(d)
        upper = pt.linalg.cholesky(scale).mT
        root = pt.linalg.solve_triangular(bartlett, upper, lower=True, b_ndim=2)
        draw = pt.specify_shape(root.mT @ root, (*[None] * (root.ndim - 2), *scale.type.shape[-2:]))
        op = cls(inputs=[rng, size, nu, scale, start.type()], outputs=[next_rng, draw])
        return op(rng, size, nu, scale, start)


class InverseWishart(Continuous):
    """The inverse Wishart distribution on d x d covariance matrices.

    Its density is proportional to ``|X|^(-(nu + d + 1)/2) exp(-tr(scale X⁻¹)/2)``, as in
    `scipy.stats.invwishart`, and its mean is ``scale / (nu - d - 1)``.

    Parameters
    ----------
    nu : float or tensor
        Degrees of freedom, the ℓ of Wills et al. For ``0 <= nu <= d - 1`` the distribution is
        improper: the density lacks its normalising constant, and asking for draws is an error.
    scale : (d, d) array or tensor
        A symmetric positive definite matrix, the Λ of Wills et al.
    start : (d, d) array, optional
        Where samplers begin. By default at the mode.
    """

    rv_type = InverseWishartRV
    rv_op = InverseWishartRV.rv_op

    @classmethod
    def dist(
        cls, nu: Matrix, scale: Matrix, start: Matrix | None = None, **kwargs: object
    ) -> TensorVariable:
        nu, scale = pt.as_tensor_variable(nu), pt.as_tensor_variable(scale)
        if scale.ndim < 2 or len(set(scale.type.shape[-2:]) - {None}) > 1:
            raise ValueError(f"scale must be a square matrix, not of shape {scale.type.shape}")
        if isinstance(scale, Constant):
            positive_definite_root(scale.data, "scale")
        if isinstance(nu, Constant) and not np.all((nu.data >= 0) & np.isfinite(nu.data)):
            raise ValueError(f"nu must be finite and not negative, not {nu.data}")
        nu, scale = nu.astype("float64"), scale.astype("float64")
        if start is None:
            start = scale / (nu[..., None, None] + scale.shape[-1] + 1)
        return super().dist([nu, scale, start], **kwargs)

    def support_point(rv: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        return pt.full_like(rv, parameters[-1])

    def logp(
        value: TensorVariable, nu: TensorVariable, scale: TensorVariable, start: TensorVariable
    ) -> TensorVariable:
        d = scale.shape[-1].astype("float64")
        root, scale_root = pt.linalg.cholesky(value), pt.linalg.cholesky(scale)
        diagonal = pt.diagonal(root, axis1=-2, axis2=-1)
        scale_diagonal = pt.diagonal(scale_root, axis1=-2, axis2=-1)
        ratio = pt.linalg.solve_triangular(root, scale_root, lower=True, b_ndim=2)
        kernel = -(nu + d + 1) * pt.log(diagonal).sum(-1) - (ratio**2).sum((-2, -1)) / 2

        proper = nu > d - 1
        safe_nu = pt.switch(proper, nu, d)  # keeps the unused branch and its gradient finite
        log_gamma = pt.gammaln((safe_nu[..., None] - pt.arange(d)) / 2).sum(-1)
        constant = -safe_nu * d / 2 * np.log(2) - d * (d - 1) / 4 * np.log(np.pi) - log_gamma
        # The scale's determinant stays when improper, for a scale with a prior of its own.
        density = kernel + nu * pt.log(scale_diagonal).sum(-1) + pt.switch(proper, constant, 0.0)
        return check_parameters(
            pt.switch(pt.all(diagonal > 0, axis=-1), density, -np.inf),
            nu >= 0,
            scale_diagonal > 0,
            msg="nu >= 0, scale positive definite",
        )


@_default_transform.register(InverseWishartRV)
def _cholesky_transform(op: InverseWishartRV, rv: TensorVariable) -> CholeskyCovTransform:
    size = rv.type.shape[-1]
    return CholeskyCovTransform(op.dist_params(rv.owner)[1].shape[-1] if size is None else size)
