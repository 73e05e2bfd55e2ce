"""Bring the matrices that a user gives, numeric or symbolic, to the shapes the kernels take."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TypeGuard

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.variable import TensorVariable
from scipy.sparse.csgraph import connected_components

from bayes_ssm.aliases import Matrix
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.gaussian.system import System, find_invalid_noise
from bayes_ssm.runtime.memory import require_memory, require_states
from bayes_ssm.runtime.turns import turn

# A matrix once it is read: numbers, or a variable of a model.
type Tensor = Array | TensorVariable

# A root this close to the unit circle is on it, but for rounding.
_UNIT_ROOT = 1 - 1e-10


def is_symbolic(value: object) -> TypeGuard[Variable]:
    """Say whether a value is a PyTensor variable."""
    return isinstance(value, Variable)


def is_random(*values: object) -> bool:
    """Say whether any of these values depends on a random variable."""
    return any(isinstance(x.type, RandomType) for x in ancestors(filter(is_symbolic, values)))


def shape_of(value: Tensor, argument: str = "a variable") -> tuple[int, ...]:
    """Return the present shape of an array or a variable, without compiling."""
    if not isinstance(value, Variable):
        return value.shape
    if None not in value.type.shape:
        return value.type.shape
    try:
        with turn():
            lengths = constant_fold(tuple(value.shape), raise_not_constant=False)
            return tuple(int(n.eval(mode="FAST_COMPILE") if is_symbolic(n) else n) for n in lengths)
    except MissingInputError:
        raise ValueError(f"the shape of {argument} is unknown: use pt.specify_shape") from None


def read_matrix(value: Matrix, argument: str) -> Tensor:
    """Return a float variable, or a finite array of our own. Lists may mix the two."""
    if isinstance(value, list | tuple) and any(
        isinstance(item, list | tuple | Variable) for item in value
    ):
        items = [read_matrix(item, argument) for item in value]
        value = pt.stack(items) if any(map(is_symbolic, items)) else items
    if isinstance(value, Constant):
        value = value.data
    if isinstance(value, Variable):
        return value.astype("float64")
    if isinstance(value, np.ndarray):  # a broadcast view takes no room until it is copied
        way_out = "give a constant matrix without a time axis, or use fewer states or times"
        require_memory(2 * value.size, f"{argument}, of shape {value.shape},", way_out)
    try:
        if np.iscomplexobj(value):  # type: ignore[arg-type]
            raise TypeError("it is complex")
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be an array of real numbers: {error}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{argument} must be finite, but holds NaN, None or an infinity")
    return array


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    """Join square blocks, numeric or symbolic. The result is numeric if they all are."""
    edges = np.cumsum([0, *(shape_of(block)[0] for block in blocks)]).tolist()
    places = [np.s_[first:last, first:last] for first, last in pairwise(edges)]
    require_states(edges[-1])
    matrix = np.zeros((edges[-1], edges[-1]))
    for place, block in zip(places, blocks, strict=True):
        if not is_symbolic(block):
            matrix[place] = block
    for place, block in zip(places, blocks, strict=True):
        if is_symbolic(block):
            matrix = block if len(blocks) == 1 else pt.as_tensor(matrix)[place].set(block)
    return matrix


def _over_time(value: Tensor, argument: str, core: tuple[int, ...]) -> Tensor:
    """Check the shape against ``core`` and add a time axis if there is none."""
    shape = shape_of(value, argument)
    if shape != core and (shape[1:] != core or shape[0] == 0):
        raise ValueError(
            f"{argument} must have the shape {core}, or {('time', *core)} if it varies, not {shape}"
        )
    if is_symbolic(value):
        value = pt.specify_shape(value, core if shape == core else (None, *core))
        return value[None] if shape == core else value
    return np.ascontiguousarray(value[None] if shape == core else value)


def _matrix(
    value: Tensor | None, argument: str, rows: int, columns: int, square: bool = False
) -> Tensor:
    """A vector is a time series if the matrix is 1 x 1, else its row, column or diagonal."""
    if value is None:
        return np.zeros((1, rows, columns))
    if value.ndim == 0 and (square or rows * columns == 1):
        value = value[None, None] if rows == 1 else value * np.eye(rows)
    elif value.ndim == 0 and not is_symbolic(value) and value == 0:
        value = np.zeros((rows, columns))
    elif value.ndim == 1 and rows * columns == 1:
        value = value[:, None, None]
    elif value.ndim == 1 and square and shape_of(value, argument) == (rows,):
        value = value * np.eye(rows)
    elif value.ndim == 1 and 1 in (rows, columns):
        value = value[None] if rows == 1 else value[:, None]
    return _over_time(value, argument, (rows, columns))


def _vector(value: Tensor | None, argument: str, length: int) -> Tensor:
    if value is None:
        return np.zeros((1, length))
    if value.ndim == 0:
        value = value[None] if length == 1 else value * np.ones(length)
    elif value.ndim == 1 and length == 1:
        value = value[:, None]
    return _over_time(value, argument, (length,))


def _constant(value: Tensor, argument: str) -> Tensor:
    if shape_of(value)[0] != 1:
        raise ValueError(f"{argument} describes the first state only, and cannot have a time axis")
    return value[0]


def _sizes(given: Mapping[str, Tensor | None]) -> tuple[int, int, int]:
    """Return the numbers of states, outputs and inputs."""
    shape = {name: shape_of(value, name) for name, value in given.items() if value is not None}
    n = shape["A"][-1] if len(shape["A"]) > 1 else 1
    p = 1
    if len(shape["C"]) > 1:
        p = shape["C"][-2]
    elif n == 1 and len(shape["C"]) == 1 and len(shape["R"]) > 1:
        p = shape["R"][-1]
    if n == 0 or p == 0:
        raise ValueError("A and C must describe at least one state and one output")
    m = 0
    for name, rows in (("B", n), ("D", p)):
        if name in shape:
            has_columns = len(shape[name]) > 1 or (len(shape[name]) == 1 and rows == 1)
            m = max(m, shape[name][-1] if has_columns else 1)
    return n, p, m


def nonstationary_states(A: Array) -> Mask:
    """Mark the states that a root on or outside the unit circle drives, directly or not."""
    count, group = connected_components(A != 0, connection="strong")
    mask = np.zeros(len(A), dtype=bool)
    for label in range(count):
        members = group == label
        mask[members] = abs(np.linalg.eigvals(A[np.ix_(members, members)])).max() >= _UNIT_ROOT
    while True:
        driven = (A[:, mask] != 0).any(axis=1) & ~mask
        if not driven.any():
            return mask
        mask |= driven


def _diffuse_mask(diffuse: ArrayLike | None, A: Tensor, n: int, has_cov: bool) -> Mask:
    if diffuse is None and has_cov:
        return np.zeros(n, dtype=bool)
    if diffuse is None:
        if is_symbolic(A):
            raise ValueError(
                "A is symbolic, so say how the state starts: diffuse=False (stationary), "
                "diffuse=True, a flag for each state, or initial_mean and initial_cov"
            )
        return nonstationary_states(A[0])
    mask = np.asarray(diffuse)
    if mask.shape not in ((), (n,)) or mask.dtype == object or not np.isin(mask, (0, 1)).all():
        raise ValueError(f"diffuse must be True, False or {n} such flags, not {diffuse!r}")
    return np.broadcast_to(mask.astype(bool), n).copy()


def _check_covariance(matrix: Tensor, argument: str) -> None:
    if is_symbolic(matrix):
        return
    scale = np.sqrt(abs(np.diagonal(matrix, axis1=1, axis2=2)))
    if (abs(matrix - matrix.mT) > 1e-7 * scale[:, :, None] * scale[:, None, :]).any():
        raise ValueError(f"{argument} is a covariance and must be symmetric")
    _check_noise(matrix, np.zeros((1, matrix.shape[1], 0)), np.zeros((1, 0, 0)), argument)


def _check_noise(Q: Array, S: Array, R: Array, argument: str) -> None:
    t = find_invalid_noise(Q, S, R)
    if t >= 0:
        when = f" at step {t}" if max(map(len, (Q, S, R))) > 1 else ""
        raise ValueError(f"{argument} is a covariance, but is not positive semidefinite{when}")


# What ``StateSpace`` calls each of ``System.timed``.
_ARGUMENTS = ("A", "B", "C", "D", "Q", "S", "R", "state_offset", "output_offset")


def time_lengths(system: System) -> dict[str, int]:
    """Return the length of each matrix that varies in time."""
    lengths = [shape_of(value)[0] for value in system.timed]
    return {name: length for name, length in zip(_ARGUMENTS, lengths, strict=True) if length > 1}


def assemble(given: Mapping[str, Tensor | None], diffuse: ArrayLike | None) -> System:
    """Check the arguments of ``StateSpace`` against each other and fill in the ones left out."""
    n, p, m = _sizes(given)
    require_states(n, p)
    A = _matrix(given["A"], "A", n, n)
    mean, cov = given["initial_mean"], given["initial_cov"]
    mask = _diffuse_mask(diffuse, A, n, cov is not None)
    stationary = cov is None and not mask.all()
    system = System(
        A,
        _matrix(given["B"], "B", n, m),
        _matrix(given["C"], "C", p, n),
        _matrix(given["D"], "D", p, m),
        _matrix(given["Q"], "Q", n, n, square=True),
        _matrix(given["S"], "S", n, p),
        _matrix(given["R"], "R", p, p, square=True),
        _vector(given["state_offset"], "state_offset", n),
        _vector(given["output_offset"], "output_offset", p),
        _constant(_vector(mean, "initial_mean", n), "initial_mean"),
        _constant(_matrix(cov, "initial_cov", n, n, square=True), "initial_cov"),
        mask,
        np.array([stationary and mean is None, stationary]),
    )
    lengths = time_lengths(system)
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the matrices that vary in time differ in length: {lengths}")
    _check_covariance(system.Q, "Q")
    _check_covariance(system.R, "R")
    _check_covariance(system.cov[None], "initial_cov")
    if given["S"] is not None and not any(map(is_symbolic, (system.Q, system.S, system.R))):
        _check_noise(system.Q, system.S, system.R, "[[Q, S], [Sᵀ, R]]")
    return system
