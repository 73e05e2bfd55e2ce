"""Which variables of a model have a prior, and a place in the system, that could be conjugate."""

from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import MatrixNormalRV
from pymc.distributions.transforms import CholeskyCovTransform
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import GammaRV, HalfNormalRV, InvGammaRV, MvNormalRV, NormalRV

from bayes_ssm.identification.conjugacy import depends_on
from bayes_ssm.identification.inverse_wishart import InverseWishartRV


class UnsuitedError(Exception):
    """A variable cannot be drawn. The message says why, and reads on from the variable's name."""


class Role(Enum):
    """What a variable must be in the system for its prior to be conjugate."""

    SD = "a standard deviation"
    VARIANCE = "a variance"
    PRECISION = "a precision"
    COVARIANCE = "a covariance matrix"
    COEFFICIENT = "a coefficient"


class Candidate(NamedTuple):
    """A variable whose graph allows a conjugate draw, which its numbers have yet to confirm."""

    name: str  # of its value variable
    role: Role
    # The order, a and b of a variance's generalised inverse Gaussian; nu and the scale of an
    # inverse Wishart; or the coefficients, whitened by their normal prior.
    prior: list[TensorVariable]
    enters: frozenset[str]  # the arrays of the system that depend on it


_NOISE, _START = {"Q", "S", "R"}, {"mean", "cov"}
_LINEAR = {"A", "B", "C", "D", "c", "d", "mean"}
_WORDS = {
    "c": "state_offset",
    "d": "output_offset",
    "mean": "initial_mean",
    "cov": "initial_cov",
    "u": "the inputs",
}


def read_candidate(
    model: pm.Model, variable: TensorVariable, graphs: Mapping[str, TensorVariable]
) -> Candidate:
    """Describe a free variable, given the record's arrays, or raise `UnsuitedError`."""
    value = model.rvs_to_values[variable]
    enters = frozenset(name for name, graph in graphs.items() if depends_on([graph], [value]))
    if not enters:
        raise UnsuitedError("is not in the system")
    role, prior = _read_prior(variable)
    if value.dtype != "float64":
        raise UnsuitedError("is not in double precision")
    allowed = _LINEAR if role is Role.COEFFICIENT else _NOISE | _START
    if stray := sorted(enters - allowed):
        places = " and ".join(_WORDS.get(name, name) for name in stray)
        raise UnsuitedError(f"has a prior that is conjugate for {role.value}, but enters {places}")
    if role is not Role.COEFFICIENT:
        transform = CholeskyCovTransform if role is Role.COVARIANCE else LogTransform
        if type(model.rvs_to_transforms[variable]) is not transform:
            raise UnsuitedError("does not have its default transform")
    # What a discrete variable switches to cannot be seen from one of its values.
    if depends_on([graphs[name] for name in enters | _NOISE], model.discrete_value_vars):
        raise UnsuitedError("is in a system that a discrete variable changes")
    return Candidate(value.name, role, prior, enters)


def _read_prior(variable: TensorVariable) -> tuple[Role, list[TensorVariable]]:
    op = variable.owner.op
    kind = type(op)
    if kind in (NormalRV, MvNormalRV, MatrixNormalRV):
        return Role.COEFFICIENT, [_whitened(variable)]
    if kind is InverseWishartRV and variable.ndim == 2:
        return Role.COVARIANCE, list(op.dist_params(variable.owner)[:2])
    if kind not in (HalfNormalRV, InvGammaRV, GammaRV):
        raise UnsuitedError(
            "does not have a half-normal, inverse-gamma, gamma, inverse-Wishart or normal prior"
        )
    shape, scale = (x.astype("float64") for x in op.dist_params(variable.owner))
    if kind is HalfNormalRV:
        role, parameters = Role.SD, (0.5, scale**-2, 0.0)
    elif kind is InvGammaRV:
        role, parameters = Role.VARIANCE, (-shape, 0.0, 2 * scale)
    else:
        role, parameters = Role.PRECISION, (-shape, 0.0, 2 / scale)
    return role, [pt.broadcast_to(x, variable.shape) for x in parameters]


def _whitened(variable: TensorVariable) -> TensorVariable:
    op = variable.owner.op
    mean, *scales = (x.astype("float64") for x in op.dist_params(variable.owner))
    error = variable - mean
    if type(op) is NormalRV:
        return error / scales[0]
    if type(op) is MvNormalRV:
        root = pt.linalg.cholesky(scales[0], on_error="nan")
        return pt.linalg.solve_triangular(root, error, lower=True, b_ndim=1)
    by_rows = pt.linalg.solve_triangular(scales[0], error, lower=True, b_ndim=2)
    return pt.linalg.solve_triangular(scales[1], by_rows.mT, lower=True, b_ndim=2)
