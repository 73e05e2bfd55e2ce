"""Find out from a model's graph whether the MNIW draw is its exact conditional posterior."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import NoneType
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.multivariate import MatrixNormalRV
from pymc.distributions.transforms import CholeskyCovTransform
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from bayes_ssm.core.steps import Point
from bayes_ssm.intake.matrices import shape_of
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.likelihoods.gaussian import observation

from .free_system.sweeps import SweepProblem, SystemDraw, owned, prior_square
from .inverse_wishart import InverseWishartRV
from .mniw import CoefficientsRV
from .strict_coefficients import FreeEntries, StrictCoefficientsRV

MATRIX_NORMAL = (MatrixNormalRV, CoefficientsRV, StrictCoefficientsRV)

# The sizes at which the graph is probed: a clip or a squashing shows at one of them.
PROBE_SCALES = (1e-12, 1e-3, 1.0, 1e3, 1e12)


class NotConjugateError(ValueError):
    """The model is not a freely parametrised system with an MNIW prior."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"GibbsStep cannot sample this model: {reason}. NUTS has no such limit.")


def depends_on(
    outputs: Iterable[Variable], inputs: Iterable[Variable], stop_at: Iterable[Variable] = ()
) -> bool:
    """Whether any output is computed from the values, not just the shape, of any input."""
    pending, seen = list(outputs), set(stop_at)
    while pending:
        variable = pending.pop()
        if variable not in seen:
            seen.add(variable)
            if variable.owner and not isinstance(variable.owner.op, Shape | Shape_i):
                pending.extend(variable.owner.inputs)
    return not seen.isdisjoint(inputs)


def interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., Any]:
    """A function that is slow to call but needs no compiler."""
    mode = Mode(linker="py", optimizer=None)
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


@dataclass(frozen=True, eq=False)
class Packing:
    """Moves `SystemDraw` in and out of a PyMC point, which holds Π as a packed Cholesky factor.

    If D is zero, the point holds only the entries of Γ that `free` marks.
    """

    coefficients_name: str
    noise_name: str
    free: Mask | None = None

    def read(self, point: Point) -> SystemDraw:
        coefficients = owned(point[self.coefficients_name])
        if self.free is not None:
            coefficients = np.zeros(self.free.shape)
            coefficients[self.free] = point[self.coefficients_name]
        root = np.zeros((len(coefficients),) * 2)
        root[np.tri(len(root), dtype=bool)] = point[self.noise_name]
        np.fill_diagonal(root, np.exp(root.diagonal()))
        return SystemDraw(coefficients, root)

    def write(self, point: Point, parameters: SystemDraw) -> Point:
        root = parameters.noise_root.copy()
        np.fill_diagonal(root, np.log(root.diagonal()))
        packed = root[np.tri(len(root), dtype=bool)]
        entries = parameters.coefficients
        if self.free is not None:
            entries = entries[self.free]
        return point | {self.coefficients_name: entries, self.noise_name: packed}


@dataclass(frozen=True, eq=False)
class ConjugateSystem:
    """The parts of a conjugate model, as graphs of its value variables."""

    coefficients: TensorVariable
    noise_cov: TensorVariable
    observed: TensorVariable
    packing: Packing
    y: Array
    opens: Mask
    has_offset: bool
    given: list[TensorVariable]  # u, the first state's mean and covariance, M, a root of V⁻¹, ℓ, Λ

    def problem(self, given: Sequence[Array]) -> SweepProblem:
        """The record and the prior, from values of `given`."""
        u, mean, cov, M, column_root, ell, Lambda = given
        u = np.broadcast_to(u, (len(self.y), u.shape[1]))
        strict = 0 if self.packing.free is None else u.shape[1]
        if self.has_offset:
            u = np.column_stack([u, np.ones(len(u))])
        prior = prior_square(M, column_root, Lambda)
        return SweepProblem.build(self.y, u, mean, cov, prior, float(ell), self.opens, strict)

    def other_factors(self, model: pm.Model) -> dict[TensorVariable, TensorVariable]:
        """The log-density of every other variable and Potential that involves Γ or Π."""
        ours = (self.coefficients, self.noise_cov, self.observed)
        others = [term for term in (*model.basic_RVs, *model.potentials) if term not in ours]
        values = [model.rvs_to_values[variable] for variable in ours[:2]]
        factors = zip(others, model.logp(others, sum=False) if others else [], strict=True)
        return {term: factor.sum() for term, factor in factors if depends_on([factor], values)}


def has_mniw_pair(model: pm.Model) -> bool:
    """Say whether the model has a Γ from `MNIW.declare` or `linear_system`."""
    kinds = CoefficientsRV, StrictCoefficientsRV
    return any(isinstance(variable.owner.op, kinds) for variable in model.free_RVs)


def _find_pair(model: pm.Model, matrices: Sequence[Variable]) -> tuple[Variable, Variable]:
    every = set(model.basic_RVs)
    used = [each for each in model.free_RVs if depends_on(matrices, [each], every - {each})]
    normal = [variable for variable in used if isinstance(variable.owner.op, MATRIX_NORMAL)]
    wishart = [variable for variable in used if isinstance(variable.owner.op, InverseWishartRV)]
    if (len(normal), len(wishart), len(used)) != (1, 1, 2):
        raise NotConjugateError(
            "the system must be made of one MatrixNormal and one InverseWishart variable alone, "
            f"not of {[variable.name for variable in used]}"
        )
    transforms = model.rvs_to_transforms
    is_strict = isinstance(normal[0].owner.op, StrictCoefficientsRV)
    if (
        not isinstance(transforms[normal[0]], FreeEntries if is_strict else NoneType)
        or type(transforms[wishart[0]]) is not CholeskyCovTransform
    ):
        raise NotConjugateError("the two variables must keep their default transforms")
    if (normal[0].ndim, wishart[0].ndim) != (2, 2):
        raise NotConjugateError("the two variables must be single matrices")
    return normal[0], wishart[0]


def _same(actual: Array, expected: Array, scale: float) -> bool:
    return bool(np.all(abs(actual - expected) <= 1e-12 * scale))


def _probe(evaluate: Callable[..., Any], shape: tuple[int, ...]) -> bool:
    """Check at random values that the matrices are the blocks, and Π the covariance of Γ's rows.

    Returns whether Γ has a last column for the offsets.
    """
    rng = np.random.default_rng(0)
    for scale in PROBE_SCALES:
        coefficients = scale * rng.normal(size=shape)
        factor = rng.normal(size=(shape[0], 3 * shape[0]))
        noise_cov = scale**2 * factor @ factor.T / factor.shape[1]
        try:
            A, B, C, D, Q, S, R, c, d, row_root = evaluate(coefficients, noise_cov)
        except (ValueError, AssertionError) as error:
            raise NotConjugateError("the system is not defined for all coefficients") from error
        (n, m), p = B.shape[-2:], R.shape[-1]
        if shape not in {(n + p, n + m), (n + p, n + m + 1)}:
            raise NotConjugateError(f"the coefficients have shape {shape}, not {(n + p, n + m)}")
        has_offset = bool(shape[1] > n + m)
        offsets = coefficients[:, -1] if has_offset else np.zeros(n + p)
        blocks = {
            "A": (A, coefficients[:n, :n], scale),
            "B": (B, coefficients[:n, n : n + m], scale),
            "C": (C, coefficients[n:, :n], scale),
            "D": (D, coefficients[n:, n : n + m], scale),
            "state_offset": (c, offsets[:n], scale * has_offset),
            "output_offset": (d, offsets[n:], scale * has_offset),
            "Q": (Q, noise_cov[:n, :n], scale**2),
            "S": (S, noise_cov[:n, n:], scale**2),
            "R": (R, noise_cov[n:, n:], scale**2),
        }
        for name, comparison in blocks.items():
            if not _same(*comparison):
                raise NotConjugateError(f"{name} is not its block of the two variables")
        if not _same(np.tril(row_root) @ np.tril(row_root).T, noise_cov, scale**2):
            raise NotConjugateError("the coefficients' row covariance is not the noise covariance")
    return has_offset


def conjugate_system(model: pm.Model) -> ConjugateSystem:
    """Take a model apart for Gibbs sampling or EM, or raise `NotConjugateError` with the reason."""
    try:
        found = observation(model)
    except ValueError as error:
        raise NotConjugateError(str(error).rstrip(".")) from None
    system = found.system
    matrices = [getattr(system, name) for name in "ABCDQSRcd"]
    coefficients, noise_cov = pair = _find_pair(model, matrices)
    M, row_root, column_root = coefficients.owner.op.dist_params(coefficients.owner)[:3]
    ell, Lambda, _ = noise_cov.owner.op.dist_params(noise_cov.owner)

    others = [variable for variable in model.basic_RVs if variable not in pair]
    if depends_on([*matrices, row_root], others, stop_at=pair):
        raise NotConjugateError("the system depends on other variables")
    start_masks = [pt.as_tensor(system.diffuse), system.stationary]
    if any(np.any(mask) for mask in interpret([], start_masks)()):
        raise NotConjugateError("the first state needs an initial_mean and an initial_cov")
    given = model.replace_rvs_by_values(
        [found.u, system.mean, system.cov, M, pt.tril(column_root), ell, Lambda]
    )
    values = [model.rvs_to_values[variable] for variable in pair]
    if depends_on(given, values):
        raise NotConjugateError(
            "the first state, the inputs, M, V, Lambda and ell must not depend on the system"
        )

    has_offset = _probe(interpret(pair, [*matrices, row_root]), shape_of(coefficients))
    transform = model.rvs_to_transforms[coefficients]
    packing = Packing(values[0].name, values[1].name, None if transform is None else transform.free)
    return ConjugateSystem(*pair, found.variable, packing, found.y, found.opens, has_offset, given)
