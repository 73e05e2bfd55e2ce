"""A prior for matrix lag polynomials that keeps them stable (Ansley and Kohn 1986; Heaps 2023)."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from .declaration import Declaration


def stable_matrices(free: list[Variable], root: Variable) -> list[Variable]:
    """Map any square matrices, one to one, to the coefficients of a stationary VAR.

    Each gives a partial autocorrelation matrix, whose singular values are below 1, and Whittle's
    recursion adds them one lag at a time. ``root`` is the Cholesky factor of the noise covariance.
    """
    identity = np.eye(root.type.shape[0])
    forward: list[Variable] = []
    backward: list[Variable] = []
    F, G = identity, identity  # they whiten the errors of forward and backward prediction
    for matrix in free:
        left = pt.linalg.cholesky(identity + matrix @ matrix.T, on_error="nan")
        right = pt.linalg.cholesky(identity + matrix.T @ matrix, on_error="nan")
        partial = _divide(left, matrix)
        ahead, behind = partial, partial.T
        if forward:
            ahead = _divide(F, partial @ G)
            behind = pt.linalg.solve_triangular(G, partial.T @ F, lower=False)
        forward, backward = (
            [*(a - ahead @ b for a, b in zip(forward, backward[::-1], strict=True)), ahead],
            [*(b - behind @ a for b, a in zip(backward, forward[::-1], strict=True)), behind],
        )
        F, G = left @ F, right.T @ G
    basis = root @ F  # from a process of unit variance to one with the wanted noise
    inverse = _divide(basis, identity)
    return [basis @ coefficient @ inverse for coefficient in forward]


def _divide(lower: Variable, matrix: Variable) -> Variable:
    return pt.linalg.solve_triangular(lower, matrix, lower=True)


def stable_matrix_polynomial(
    zoo: Declaration, name: str, order: int, root: Variable, sign: int = 1
) -> list[Variable]:
    """Declare matrices c for which I - sign Σ c[i] Bⁱ⁺¹ is stable: AR, or MA with ``sign=-1``.

    With one output the partial autocorrelations are uniform on (-1, 1). A prior that the user
    gives for ``name`` is on the coefficients themselves. ``root`` is the Cholesky factor of the
    noise covariance, and the model must have the coordinates ``output`` and ``output_aux``.
    """
    if not order:
        return []
    size, dims = root.type.shape[0], (f"{name}_lag", "output", "output_aux")
    zoo.model.add_coord(dims[0], range(1, order + 1))
    direct = zoo.accepts(name)
    default = pm.StudentT.dist(nu=2, mu=0, sigma=(2 * size) ** -0.5)
    declared = zoo.parameter(name if direct else f"{name}_unconstrained", default, dims)
    matrices = [pt.specify_shape(declared[lag], (size, size)) for lag in range(order)]
    if direct:
        return matrices
    stacked = pm.Deterministic(name, sign * pt.stack(stable_matrices(matrices, root)), dims=dims)
    return [stacked[lag] for lag in range(order)]
