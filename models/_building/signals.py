"""One block of states for each signal, and the system that holds them all."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable

from bayes_ssm.aliases import Matrix
from bayes_ssm.components import Component
from bayes_ssm.intake.matrices import Tensor, block_diagonal, is_symbolic
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.system.statespace import StateSpace

from .declaration import Declaration


class OneSignal(Declaration):
    """Declares each parameter once, along ``signal``, and hands out one signal's entry."""

    def __init__(self, zoo: Declaration, scales: np.ndarray, position: int) -> None:
        super().__init__(zoo.model, zoo.given)
        self.names, self.scales, self.position = zoo.names, scales, position

    def parameter(
        self,
        name: str,
        default: Matrix | None,
        dims: str | tuple[str, ...] = (),
        *,
        start: Array | float | None = None,
        width: Array | None = None,
        transform: Transform | None = None,
        default_transform: Transform | None = None,
    ) -> Variable:
        if name not in self.model.named_vars:
            dims = ("signal", dims) if isinstance(dims, str) else ("signal", *dims)
            with self.model:
                super().parameter(
                    name,
                    default,
                    dims,
                    start=start,
                    width=width,
                    transform=transform,
                    default_transform=default_transform,
                )
        variable = self.model[name]
        shape = [len(self.model.coords[dim]) for dim in self.model.named_vars_to_dims[name]]
        return pt.specify_shape(variable, shape)[self.position]

    def sigma(self, name: str, scale: ArrayLike, dims: str | tuple[str, ...] = ()) -> Variable:
        return super().sigma(name, np.multiply.outer(self.scales, scale), dims)


def join(
    zoo: Declaration,
    blocks: Sequence[Component],
    signals: Sequence[str],
    offset: Matrix | None,
    mean: Matrix | None,
    cov: Matrix | None,
    presample: bool,
) -> StateSpace:
    """Return the system with these blocks one after another, and declare an uncertain start."""
    if not blocks[0].state_names:
        raise ValueError("the model has no state: give a trend, seasonal, cycle, ar, ma or lags")
    systems = [block.system() for block in blocks]
    first, count = systems[0], len(systems)
    names, C = blocks[0].state_names, first.C
    size = len(names)
    if count > 1:
        names = tuple(f"{state}_{signal}" for signal in signals for state in names)
        xp = pt if is_symbolic(C) else np
        C = xp.concatenate([C * row[:, None] for row in np.eye(count)], axis=-1)
    A, Q = (block_diagonal([getattr(system, name) for system in systems]) for name in "AQ")
    mean, cov = _start(zoo, "initial_mean", mean, names), _start(zoo, "initial_cov", cov, names)
    if presample:
        if cov is None:
            raise ValueError("presample=True needs initial_cov")
        before = StateSpace(A, C, Q, 0, initial_mean=mean, initial_cov=cov)._system
        mean, cov = _product(A, before.mean), _product(_product(A, before.cov), A.T) + Q
    return StateSpace(
        A,
        C,
        Q,
        0,
        initial_mean=mean,
        initial_cov=cov,
        diffuse=np.tile(first.diffuse, count) if cov is None else False,
        output_offset=offset,
        state_names=names,
        components={
            name: [k * size + state for k in range(count) for state in states]
            for name, states in (first.components or {}).items()
        },
    )


def _product(left: Tensor, right: Tensor) -> Tensor:
    return pt.dot(left, right) if is_symbolic(left) or is_symbolic(right) else left @ right


def _start(
    zoo: Declaration, name: str, value: Matrix | None, states: Sequence[str]
) -> Matrix | None:
    """Make a distribution a parameter: one entry a state, or a matrix if it draws matrices."""
    if not isinstance(value, Variable) or value.owner is None:
        return value
    is_matrix = getattr(value.owner.op, "ndim_supp", 0) == 2
    dims = ("state", "state_aux") if is_matrix else ("state",)
    for dim in dims:
        zoo.model.add_coord(dim, states)
    variable = Declaration(zoo.model, {name: value}).parameter(name, value, dims)
    if name == "initial_mean":
        return variable[0] if len(states) == 1 else variable
    return variable if is_matrix else variable * np.eye(len(states))
