"""The blocked Gibbs sampler for a freely parametrised system (Wills et al. 2012, Algorithm 4).

The states and the coefficients are Gaussian given the rest, so each can be overrelaxed (Adler
1981): a block whose conditional mean is μ moves from x to μ - r (x - μ) + √(1 - r²) (draw - μ).
That is reversible for the same conditional, and r = 0 is the paper's sampler.

Π is a function of normal and chi-square variables (Bartlett's decomposition), and those are
overrelaxed in the same way. A chi-square is reflected through its cube root, which is nearly
normal, and a Metropolis test makes that exact.

Below, r is ``relaxation``, F is ``noise_root``, and L11, L21 and L22 are the blocks of `mniw`.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import inner, kernel

from .mniw import draw_parameters, factor_posterior
from .square_root import SweepRecord, Workspace, complete_record

# With fewer degrees of freedom the cube root is far from normal, and a fresh draw does better.
_FEWEST_DEGREES = 10


class Random(NamedTuple):
    """The random numbers of some sweeps, a row for each. They are overwritten.

    ``state_normals`` is (sweep, `normals_needed`) and ``parameter_normals`` (sweep, d, k + d).
    ``chi_squares`` and ``exponentials``, which serve the Metropolis tests, are (sweep, d).
    """

    state_normals: Array
    parameter_normals: Array
    chi_squares: Array
    exponentials: Array
    freedom: Array  # of each column of chi-squares


@inner
def _reflect_record(stack: Array, previous: Array, relaxation: float) -> None:
    """Blend the stack with the record drawn before, and remember the result.

    That is new ← new + r (new - old), where ``previous`` (k + d, time) holds old.
    """
    for i in range(len(previous)):
        new, old = stack[i], previous[i]
        for t in range(len(old)):
            if relaxation:
                new[t] += relaxation * (new[t] - old[t])
            old[t] = new[t]


@inner
def _reflect_normals(
    stack: Array, coefficients: Array, noise_root: Array, relaxation: float, normals: Array
) -> None:
    """Mix into `normals` the ones that would give the present Γ, which is overwritten by them.

    Those are Z = F⁻¹ (Γ L11 - L21), and the first k columns become √(1 - r²) normals - r Z.
    """
    d, k = coefficients.shape
    fresh = math.sqrt(1.0 - relaxation**2)
    for i in range(d):
        for j in range(k):
            total = -stack[k + i, j]
            for s in range(j, k):
                total += coefficients[i, s] * stack[s, j]
            for s in range(i):
                total -= noise_root[i, s] * coefficients[s, j]
            coefficients[i, j] = total / noise_root[i, i]
            normals[i, j] = fresh * normals[i, j] - relaxation * coefficients[i, j]


@inner
def _cube_root_score(chi_square: float, freedom: float) -> tuple[float, float]:
    """Return the Wilson-Hilferty score, and the log of its density over the standard normal's.

    With ν = ``freedom`` and v = 2 / (9ν), the score is ((χ² / ν)^⅓ - 1 + v) / √v. The log is
    right up to a constant that depends on ν alone.
    """
    variance = 2 / (9 * freedom)
    score = ((chi_square / freedom) ** (1 / 3) - 1 + variance) / math.sqrt(variance)
    return score, (freedom / 2 - 1 / 3) * math.log(chi_square) - chi_square / 2 + score**2 / 2


@inner
def _reflect_bartlett(
    stack: Array, noise_root: Array, relaxation: float, random: Random, sweep: int, factor: Array
) -> None:
    """Mix into this sweep's random numbers the ones that would give the present Π.

    Those are Bartlett's factor F⁻¹ L22, which is left in ``factor`` (d, d). It has normals below
    its diagonal, and the roots of chi-squares on it.
    """
    d, normals = len(noise_root), random.parameter_normals[sweep]
    k, fresh = normals.shape[1] - d, math.sqrt(1.0 - relaxation**2)
    for i in range(d):
        for j in range(i + 1):
            total = stack[k + i, k + j]
            for s in range(j, i):
                total -= noise_root[i, s] * factor[s, j]
            factor[i, j] = total / noise_root[i, i]
            if j < i:
                normals[i, k + j] = fresh * normals[i, k + j] - relaxation * factor[i, j]
        freedom, old = random.freedom[i], factor[i, i] ** 2
        if freedom >= _FEWEST_DEGREES:
            score, weight = _cube_root_score(old, freedom)
            score, variance = fresh * normals[i, k + i] - relaxation * score, 2 / (9 * freedom)
            new = freedom * (1 - variance + math.sqrt(variance) * score) ** 3
            threshold = weight - random.exponentials[sweep, i]
            accepted = new > 0 and _cube_root_score(new, freedom)[1] > threshold
            random.chi_squares[sweep, i] = new if accepted else old


@inner
def update_states(
    coefficients: Array,
    noise_root: Array,
    record: SweepRecord,
    work: Workspace,
    normals: Array,
    reflection: float,
    previous: Array,
) -> None:
    """Fill the stack with the states and the gaps, overrelaxed against the `previous` ones.

    `normals` are scaled in place by √((1 - r) / (1 + r)), for r = `reflection`. The blend stretches
    the draw by 1 + r, which makes that √(1 - r²). `previous` (k + d, time) gets the result.
    """
    spread = math.sqrt((1.0 - reflection) / (1.0 + reflection))
    for i in range(len(normals)):
        normals[i] *= spread
    complete_record(coefficients, noise_root, record, work, normals)
    _reflect_record(work.stack, previous, reflection)


@inner
def update_parameters(
    stack: Array,
    coefficients: Array,
    noise_root: Array,
    relaxation: float,
    random: Random,
    sweep: int,
    factor: Array,
) -> None:
    """Overrelax a regression's parameters within the factored posterior. `factor` is scratch.

    It overwrites Γ (d, k), F (d, d), the stack, and row `sweep` of the random numbers.
    """
    normals = random.parameter_normals[sweep]
    _reflect_normals(stack, coefficients, noise_root, relaxation, normals)
    if relaxation:
        _reflect_bartlett(stack, noise_root, relaxation, random, sweep, factor)
    draw_parameters(stack, random.chi_squares[sweep], normals, coefficients, noise_root)


@kernel
def run_sweeps(
    coefficients: Array,
    noise_root: Array,
    record: SweepRecord,
    work: Workspace,
    prior: Array,
    random: Random,
    relaxation: float,
    previous: Array,
    resume: bool,
) -> None:
    """Run the blocked Gibbs sampler (Wills et al. 2012, Algorithm 4), overrelaxed (Adler 1981).

    A sweep draws the states and the gaps given Γ and Π, and then Γ and Π given those.

        coefficients    (d, k)          Γ; overwritten by the last draw
        noise_root      (d, d)          the lower Cholesky factor of Π; likewise
        record, work                    as in `complete_record`
        prior           (k + d, k + d)  the prior's square of `mniw`
        random                          a row for each sweep to be made; overwritten
        relaxation                      r, with 0 ≤ r < 1
        previous        (k + d, time)   overwritten by the latest completed record
        resume                          whether ``previous`` holds such a record on entry; if not,
                                        the first draw of the states is not overrelaxed
    """
    factor = np.empty(noise_root.shape)
    for sweep in range(len(random.state_normals)):
        reflection = relaxation if resume or sweep > 0 else 0.0
        normals = random.state_normals[sweep]
        update_states(coefficients, noise_root, record, work, normals, reflection, previous)
        factor_posterior(work.stack, prior)
        update_parameters(work.stack, coefficients, noise_root, relaxation, random, sweep, factor)
