"""The matrix-normal inverse-Wishart posterior of a regression (Wills et al. 2012, Algorithm 3).

The regression is ξ = Γ z + w, w ~ N(0, Π). Set the data (z, ξ) as columns beside the prior's

    [ V^½      0  ]
    [ M V^½   Λ^½ ]

and triangularise. The result [[L11, 0], [L21, L22]] holds the posterior: its V is L11 L11ᵀ, its
M is L21 L11⁻¹ and its Λ is L22 L22ᵀ. No sum of squares is formed, and none is subtracted.

Γ is (d, k). ``stack`` is (k + d, observations + k + d), with z above ξ in each column.
"""

import math

from bayes_ssm.kernels.algebra.householder import triangularise
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner


@inner
def factor_posterior(stack: Array, prior: Array) -> None:
    """Put the prior's square (k + d, k + d) in the last columns of `stack`, and triangularise.

    The first k + d columns then hold [[L11, 0], [L21, L22]], and the others are zero.
    """
    steps = stack.shape[1] - len(prior)
    for i in range(len(prior)):
        for j in range(len(prior)):
            stack[i, steps + j] = prior[i, j]
    triangularise(stack)


@inner
def solve_coefficients(stack: Array, coefficients: Array) -> None:
    """Overwrite `coefficients` (d, k) with L21 L11⁻¹, the posterior mean of Γ."""
    d, k = coefficients.shape
    for i in range(d):
        for j in range(k - 1, -1, -1):
            total = stack[k + i, j]
            for s in range(j + 1, k):
                total -= coefficients[i, s] * stack[s, j]
            coefficients[i, j] = total / stack[j, j]


@inner
def draw_parameters(
    stack: Array, chi_squares: Array, normals: Array, coefficients: Array, noise_root: Array
) -> None:
    """Draw Γ and the lower Cholesky factor F of Π from a factored posterior, which is overwritten.

    Π is inverse Wishart with ν degrees of freedom, and Γ = (L21 + F Z) L11⁻¹. They go to
    `noise_root` (d, d) and `coefficients` (d, k). `chi_squares[i]` has ν - d + 1 + i degrees of
    freedom. `normals` (d, k + d) holds Z, and then the entries below the diagonal of G.
    """
    d, k = coefficients.shape
    # Bartlett: Gᵀ G is Wishart(ν, I) for this lower triangular G, and the root of Π is L22 G⁻¹.
    for i in range(d):
        for j in range(d - 1, -1, -1):
            total = stack[k + i, k + j]
            for s in range(j + 1, i + 1):
                total -= noise_root[i, s] * normals[s, k + j]
            noise_root[i, j] = total / math.sqrt(chi_squares[j])
    for i in range(d):
        for s in range(i + 1):
            for j in range(k):
                stack[k + i, j] += noise_root[i, s] * normals[s, j]
    solve_coefficients(stack, coefficients)
