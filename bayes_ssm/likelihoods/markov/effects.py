"""Read the regressors, the lags and the covariates of the moves that `HiddenMarkov` is given."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.aliases import Matrix, Records
from bayes_ssm.core.labels import Labels, data_over_time, declare_dimension
from bayes_ssm.intake import Series
from bayes_ssm.intake.matrices import read_matrix, shape_of
from bayes_ssm.kernels.markov.emissions import CATEGORICAL, GAUSSIAN

from .emissions import Emission
from .sequences import Sequences, read_covariates
from .switching import SwitchingRV

# Each time costs one exponential for each history of the states.
_MOST_HISTORIES = 4096


class Effects(NamedTuple):
    """The arguments of `HiddenMarkov` with these names."""

    X: Records | None
    beta: Matrix | None
    ar: Matrix | None
    Z: Records | None
    delta: Matrix | None


def switching_record(
    emission: Emission,
    values: Sequence[Variable],
    effects: Effects,
    y: Series | Sequences,
    record: Variable,
    labels: Labels,
    name: str | None,
) -> Variable:
    """Return the record. If it has a ``name``, X and Z become data of the model in context."""
    n = len(labels.state)
    for pair in (("X", "beta"), ("Z", "delta")):
        if len({getattr(effects, x) is None for x in pair}) > 1:
            raise ValueError(f"{pair[0]} and {pair[1]} must be given together")
    if effects.X is not None and emission.kind == CATEGORICAL:
        raise ValueError("X needs Gaussian or Poisson emissions; Z serves categories too")
    if effects.ar is not None and emission.kind != GAUSSIAN:
        raise ValueError("ar needs Gaussian emissions")
    X = None if effects.X is None else read_covariates(effects.X, "X", y)
    Z = None if effects.Z is None else read_covariates(effects.Z, "Z", y)
    regressors, triggers = (() if x is None else x.columns for x in (X, Z))
    k, q, order = len(regressors), len(triggers), _order(effects.ar, n)
    coefficients = [
        _coefficients(effects.beta, "beta", [(n, k), (k,)]),
        _coefficients(effects.ar, "ar", [(n, order), (order,)]),
        _coefficients(effects.delta, "delta", [(n * (n - 1), q)]),
    ]
    spans = np.empty((0, 2), np.int64)
    if isinstance(y, Sequences):
        labels, spans = labels._replace(series=tuple(y.members)), y.spans.astype(np.int64)
    data = [_data(X, "X", "regressor", labels, name), _data(Z, "Z", "trigger", labels, name)]
    inputs = [*values, *coefficients, *data, pt.constant(spans), record]
    return SwitchingRV.of(emission, inputs, labels, regressors, triggers, order)


def _order(ar: Matrix | None, n: int) -> int:
    shape = (0,) if ar is None else shape_of(read_matrix(ar, "ar"), "ar")
    order = shape[-1] if shape else 1
    if order and n ** (order + 1) > _MOST_HISTORIES:
        raise ValueError(
            f"with {n} states and {order} lags in ar, y[t] depends on {n}^{order + 1} histories of "
            f"the states, and at most {_MOST_HISTORIES} are allowed: use fewer states or lags"
        )
    return order


def _coefficients(value: Matrix | None, argument: str, shapes: list[tuple[int, ...]]) -> Variable:
    if value is None:
        return pt.constant(np.empty(shapes[0]))
    value = read_matrix(value, argument)
    if (shape := shape_of(value, argument)) not in shapes:
        raise ValueError(
            f"{argument} must have the shape {' or '.join(map(str, shapes))}, not {shape}"
        )
    return pt.as_tensor(value)


def _data(
    x: Series | Sequences | None, argument: str, columns: str, labels: Labels, name: str | None
) -> Variable:
    """Return X or Z as an input of the node. That of a record other than y bears its name."""
    if x is None:
        return pt.constant(np.empty((0, 0, 0) if labels.series else (0, 0)))
    if name is None:
        return pt.constant(x.values)
    model = pm.modelcontext(None)
    is_free = name == "y" and model.name_for(argument) not in model.named_vars
    label = argument if is_free else f"{name}_{argument}"
    if isinstance(x, Series):
        return data_over_time(label, x, columns)
    axes = {"series": labels.series, "time": labels.time, columns: x.columns}
    dims = [declare_dimension(model, dim, values, name) for dim, values in axes.items()]
    return pm.Data(label, x.padded(0.0), dims=dims)
