"""The matrix-normal inverse-Wishart prior of Wills et al. (2012), section 5."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from scipy.linalg import solve_triangular

from bayes_ssm.aliases import Dims
from bayes_ssm.kernels.arrays import Array

from .inverse_wishart import InverseWishart, positive_definite_root
from .strict_coefficients import StrictCoefficients, SystemCoefficientsRV, matrix_normal_logp


class CoefficientsRV(SystemCoefficientsRV):
    """One matrix normal. PyMC's own draws in numba's object mode, with a warning each time.

    Its last parameter is where samplers begin.
    """

    name = "matrix_normal"
    extended_signature = "[rng],[size],(d,k),(d,d),(k,k),(d,k)->[rng],(d,k)"

    @classmethod
    def rv_op(
        cls, *given: Array | Variable, size: Variable | None = None, rng: Variable | None = None
    ) -> Variable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        parameters = [pt.as_tensor(each) for each in given]
        M, row_root, column_root, _ = inner = [x.type() for x in parameters]
        shape = M.shape if rv_size_is_none(size) else (*size, *M.shape[-2:])
        next_rng, normals = pt.random.normal(size=shape, rng=rng, return_next_rng=True)
        draw = M + row_root @ normals @ column_root.mT
        draw = pt.specify_shape(draw, (*[None] * (draw.ndim - 2), *M.type.shape[-2:]))
        return cls(inputs=[rng, size, *inner], outputs=[next_rng, draw])(rng, size, *parameters)


class _Coefficients(Continuous):
    rv_type = CoefficientsRV
    rv_op = CoefficientsRV.rv_op

    @classmethod
    def dist(cls, *parameters: Array | Variable, **options: object) -> Variable:
        return super().dist(list(parameters), **options)

    def support_point(rv: Variable, size: Variable, *parameters: Variable) -> Variable:
        return pt.full_like(rv, parameters[-1])

    def logp(value: Variable, *parameters: Variable) -> Variable:
        M, row_root, column_root, _ = parameters
        return matrix_normal_logp(value - M, row_root, column_root)


def _frozen_numbers(value: ArrayLike, name: str) -> Array:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    array.flags.writeable = False
    return array


def _square(value: Array, size: int, name: str) -> Array:
    if value.shape not in {(), (size,), (size, size)}:
        raise ValueError(f"{name} has shape {value.shape}, but this system needs {(size, size)}")
    return value if value.ndim == 2 else np.eye(size) * value


@dataclass(frozen=True, eq=False, init=False)
class MNIW:
    """The conjugate prior of Γ = [[A, B], [C, D]] and Π = [[Q, S], [Sᵀ, R]].

    Π is inverse Wishart with scale `Lambda` and `ell` degrees of freedom. Given Π, Γ is matrix
    normal with mean `M`, covariance Π among its rows and covariance V⁻¹ among its columns.

    Parameters
    ----------
    M : float or (d, k) array
        The mean of Γ. A number fills the matrix.
    V : float, (k,) or (k, k) array
        The column *precision*: the smaller, the weaker. A number or a vector is the diagonal.
    Lambda : float, (d,) or (d, d) array
        The scale of Π. A number or a vector is the diagonal.
    ell : float
        The degrees of freedom. Up to d - 1 the prior is improper: it has a posterior but no draws.
    """

    M: Array
    V: Array
    Lambda: Array
    ell: float

    def __init__(self, M: ArrayLike, V: ArrayLike, Lambda: ArrayLike, ell: float) -> None:
        for name, value in {"M": M, "V": V, "Lambda": Lambda}.items():
            object.__setattr__(self, name, _frozen_numbers(value, name))
        if self.M.ndim not in (0, 2):
            raise ValueError(f"M must be a number or a matrix, not of shape {self.M.shape}")
        for name, matrix in {"V": self.V, "Lambda": self.Lambda}.items():
            positive_definite_root(_square(matrix, len(np.atleast_1d(matrix)), name), name)
        freedom = _frozen_numbers(ell, "ell")
        if freedom.ndim or freedom < 0:
            raise ValueError(f"ell must be one number that is not negative, not {ell}")
        object.__setattr__(self, "ell", float(freedom))

    def declare(
        self,
        shape: tuple[int, int] | None = None,
        names: tuple[str, str] = ("coefficients", "noise_cov"),
    ) -> tuple[TensorVariable, TensorVariable]:
        """Add Γ and Π to the model in context, and return them.

        `pm.sample` gives the pair to `GibbsStep` if the observed system is made of their blocks.

        Parameters
        ----------
        shape : (int, int), optional
            The shape of Γ: states plus outputs, by states plus inputs. By default that of `M`.
        names : (str, str)
            The names of Γ and Π in the model.
        """
        if shape is None and self.M.ndim == 0:
            raise ValueError("shape is needed, because M is a number")
        return declare_pair(*expand(self, *(shape or self.M.shape)), self.ell, names=names)


def expand(prior: MNIW, rows: int, columns: int) -> tuple[Array, Array, Array]:
    """M, the lower Cholesky factor of V⁻¹, and Λ, at their full sizes."""
    if prior.M.shape not in {(), (rows, columns)}:
        raise ValueError(f"M has shape {prior.M.shape}, but this system needs {(rows, columns)}")
    # Factoring V backwards gives V = U Uᵀ with U upper triangular, so V is never inverted.
    upper = np.linalg.cholesky(_square(prior.V, columns, "V")[::-1, ::-1])[::-1, ::-1]
    column_root = solve_triangular(upper, np.eye(columns)).T
    return np.full((rows, columns), prior.M), column_root, _square(prior.Lambda, rows, "Lambda")


def declare_pair(
    M: Array,
    column_root: Array,
    Lambda: Array,
    ell: float,
    *,
    names: tuple[str, str] = ("coefficients", "noise_cov"),
    dims: tuple[Dims, Dims] = (None, None),
    start: tuple[Array | None, Array | None] = (None, None),
    zero_block: tuple[slice, slice] | None = None,
) -> tuple[TensorVariable, TensorVariable]:
    """Declare Γ and Π from a root of V⁻¹, which keeps digits that V itself would lose.

    With `zero_block`, the rows and the columns of D, Γ is conditioned on D = 0.
    """
    noise_cov = InverseWishart(names[1], nu=ell, scale=Lambda, start=start[1], dims=dims[1])
    normal = M, pt.linalg.cholesky(noise_cov), column_root
    first = M if start[0] is None else start[0]
    if zero_block is None:
        return _Coefficients(names[0], *normal, first, dims=dims[0]), noise_cov
    selections = (np.eye(size)[part] for size, part in zip(M.shape, zero_block, strict=True))
    return StrictCoefficients(names[0], *normal, *selections, first, dims=dims[0]), noise_cov
