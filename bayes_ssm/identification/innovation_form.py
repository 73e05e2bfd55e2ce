"""The innovation form of ``linear_system``: its start, its prior and its variables."""

from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.tensor.random.basic import NormalRV

from bayes_ssm.core.priors import OwnPrior
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.optimise.scoring import find_mode
from bayes_ssm.runtime.progress import progress
from bayes_ssm.system import kalman

from .echelon import Echelon, InnovationSystem
from .setup import ScaledRecord, rough_fits, rough_noise
from .whitening import Whitening


class _NormalWithStart(NormalRV, OwnPrior):
    """A normal vector that samplers begin at ``start``. An initval would stop PyMC's copies."""

    __props__ = (*NormalRV.__props__, "start")
    is_standardised = True

    def __init__(self, start: tuple[float, ...], **props: object) -> None:
        super().__init__(**props)
        self.start = start


@_support_point.register(_NormalWithStart)
def _start(op: _NormalWithStart, rv: Variable, *inputs: Variable) -> Variable:
    return pt.full_like(rv, np.array(op.start))


def approximate(
    form: Echelon, record: ScaledRecord, mean: Array, sd: Array, stable: bool = False
) -> Whitening:
    """Return the normal approximation at the highest mode that scoring finds, for this prior."""
    start = np.zeros(form.n), form.first_cov(), np.zeros(form.n, bool), np.zeros(2, bool)
    joins = np.flatnonzero(record.opens)[1:]
    records = list(zip(np.split(record.u, joins), np.split(record.y, joins), strict=True))

    def one_step(vector: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            A, B, C, D, c, d, K, root = form.matrices(vector)
            R = root @ root.T
            arrays = [
                np.ascontiguousarray(x[None]) for x in (A, B, C, D, K @ R @ K.T, K @ R, R, c, d)
            ]
        if stable and abs(np.linalg.eigvals(A)).max() >= 1:
            raise ValueError("the system is not stable")
        system = System._make([*arrays, *start])
        terms, errors = zip(*(kalman.one_step(system, u, y) for u, y in records), strict=True)
        return np.concatenate(terms), np.concatenate(errors)

    modes = []
    with progress("Finding the mode", None) as advance:
        for fit in rough_fits(record, form.n):
            with suppress(np.linalg.LinAlgError):
                modes.append(find_mode(one_step, form.convert(fit), mean, sd, advance))
        if not any(np.isfinite(value) for value, _, _ in modes):
            modes.append(find_mode(one_step, mean, mean, sd, advance))
    _, mode, root = max(modes, key=lambda found: found[0])
    return Whitening(mode, root)


def in_units(unit: InnovationSystem, record: ScaledRecord) -> InnovationSystem:
    """Return the system for the record as the user gave it. The states keep their scale."""
    B, scale = unit.B / record.u_scale, record.y_scale[:, None]
    D = scale * unit.D / record.u_scale
    return unit._replace(
        B=B,
        C=scale * unit.C,
        D=D,
        c=unit.c - (B * record.u_level).sum(axis=1),
        d=record.y_level + record.y_scale * unit.d - (D * record.u_level).sum(axis=1),
        K=unit.K / record.y_scale,
        root=scale * unit.root,
    )


def declare(
    record: ScaledRecord, n: int, offset: bool, stable: bool
) -> tuple[list[Any], Any, Array]:
    """Add the coefficients to the model; return its matrices, Π and the first covariance."""
    form = Echelon(n, record.u.shape[1], record.y.shape[1], offset, record.feedthrough)
    mean, sd = form.prior(rough_noise(record, n))
    whitening = approximate(form, record, mean, sd, stable)
    pm.modelcontext(None).add_coord("coefficient", form.names())
    normal = _NormalWithStart(tuple(whitening.centre))
    _, vector = normal(mean, sd, rng=normalize_rng_param(None), return_next_rng=True)
    vector = pm.modelcontext(None).register_rv(
        vector, "coefficients", dims=("coefficient",), default_transform=whitening
    )
    unit = form.matrices(pt.specify_shape(vector, mean.shape))
    found = in_units(unit, record)
    pm.Deterministic("K", found.K, dims=("state", "output"))
    root = pt.concatenate([unit.K @ unit.root, found.root])
    return [*found][:6], root @ root.T, form.first_cov()
