"""Read the record of a hidden Markov model, and number the states that it cannot tell apart."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered, _default_transform
from pytensor.graph import Variable

from bayes_ssm.aliases import Matrix, Record
from bayes_ssm.core.graph import NUMPY
from bayes_ssm.intake import Series, as_pandas
from bayes_ssm.intake.matrices import Tensor
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.likelihoods.markov.emissions import read_emission

from .declaration import Declaration, read_univariate, require_observations

_DIMS = {
    "transition": ("state", "state_aux"),
    "probability": ("state", "category"),
    **dict.fromkeys(("initial", "mu", "sigma", "rate"), ("state",)),
}
_MOST_CODES = 1000


def read_emissions(y: Record, emission: str, n_states: int) -> tuple[Series, pd.Index]:
    """Read the record of a hidden Markov model, with the arguments of `hmm`.

    Return it, with categories as the codes 0, 1, ..., and their labels. Other emissions have none.
    """
    family, categories = read_emission(emission), pd.Index([])
    if emission == "categorical":
        y, categories = _as_codes(y)
    series = read_univariate(y)
    family.check(series)
    require_observations(series, max(n_states, 2))
    if emission == "categorical":
        if categories.empty:
            categories = _numbered_categories(np.nanmax(series.values))
        if len(categories) < 2:
            raise ValueError("y has only one category, so there is nothing to fit")
    return series, categories


def declare_regimes(
    zoo: Declaration, defaults: Mapping[str, tuple[Matrix | None, Array]]
) -> tuple[dict[str, Variable], str | None]:
    """Declare the parameters of ``bs.HiddenMarkov`` so that the states cannot swap their numbers.

    If all priors treat the states alike, the first free parameter of the emission is kept
    increasing; rows of ``probability`` by their mean category. Otherwise the priors number them.

    Parameters
    ----------
    zoo : Declaration
        With the coordinates ``state`` and ``state_aux``, and ``category`` for a ``probability``.
    defaults : dict
        By keyword of ``bs.HiddenMarkov``: a default prior, which must treat the states alike, and
        a starting value of the full shape, in which the states differ.

    Returns
    -------
    parameters : dict
    key : str or None
        The name of the one that orders the states.
    """
    with pm.Model(coords=zoo.model.coords, model=None) as scratch:  # to look at the priors first
        trial = Declaration(scratch, zoo.given)
        priors = {x: trial.parameter(x, prior, _DIMS[x]) for x, (prior, _) in defaults.items()}
    free = [name for name, prior in priors.items() if prior.owner is not None]
    for name in {"transition", "initial", "probability"}.intersection(free):
        if not priors[name].owner.op.ndim_supp:
            raise ValueError(f"priors[{name!r}] must give rows that sum to 1, as a Dirichlet does")
    given = [name for name in defaults if zoo.accepts(name)]
    alike = len(zoo.model.coords["state"]) > 1 and all(
        _is_exchangeable(priors[name], defaults[name][1]) for name in given
    )
    emitting = [name for name in free if name not in ("transition", "initial")]
    key = emitting[0] if alike and emitting else None

    variables = {}
    for name, (default, guess) in defaults.items():
        label = f"{name}_unordered" if key == "probability" and name in free else name
        start, transform = None, None
        if name == key and key != "probability":
            start, transform = _increasing(priors[name], guess)
        elif name == key or name not in given:
            start = guess
        prior = zoo.given.get(name, default)
        variables[name] = Declaration(zoo.model, {}).parameter(
            label, prior, _DIMS[name], start=start, transform=transform
        )
    if key == "probability":
        variables = _sort_by_mean_category(variables)
    return variables, key


def _as_codes(y: Record) -> tuple[Record, pd.Index]:
    """Return codes and their labels, or numbers as they are and no labels."""
    table = as_pandas(y, "y")
    if isinstance(table, pd.DataFrame) and table.shape[1] == 1:
        table = table.iloc[:, 0]
    if np.ndim(table) != 1:
        return y, pd.Index([])
    column = pd.Series(table)
    if pd.api.types.is_numeric_dtype(column.infer_objects()):
        return y, pd.Index([])
    column = column.astype("category")
    return column.cat.codes.where(column.notna()).rename(column.name), column.cat.categories


def _numbered_categories(highest: float) -> pd.Index:
    if highest >= _MOST_CODES:
        raise ValueError(
            f"y holds {highest:g}, but numbers are read as the codes 0, 1, ...: "
            "give labels as a pandas categorical"
        )
    return pd.RangeIndex(int(highest) + 1)


class _Ordered(Ordered):
    """PyMC's ordering in the units of the data, so that a step of 1 is always a moderate one."""

    def __init__(self, centre: float, scale: float) -> None:
        super().__init__()
        self.centre, self.scale = np.float64(centre), np.float64(scale)

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return super().forward((value - self.centre) / self.scale)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.centre + self.scale * super().backward(value)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return super().log_jac_det(value) + value.shape[-1] * np.log(abs(self.scale))


def _log_prior(rv: Variable, value: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(pm.logp(rv, value).sum().eval(mode=NUMPY))


def _example(rv: Variable, start: np.ndarray) -> np.ndarray:
    """Return ``start`` if the prior allows it, or else a fixed draw."""
    return start if _log_prior(rv, start) > -np.inf else pm.draw(rv, random_seed=0, mode=NUMPY)


def _renumbered(name: str, value: Tensor, order: Indices | Variable) -> Tensor:
    """Return a parameter with its states in this order."""
    return value[order][:, order] if name == "transition" else value[order]


def _is_exchangeable(variable: Variable, start: np.ndarray) -> bool:
    """Say whether a prior or a fixed value treats all states alike. ``start`` has its shape."""
    name, n = variable.name, len(start)
    orders = np.roll(np.arange(n), 1), np.r_[1, 0, 2:n]  # these two generate all orders
    if variable.owner is None:
        value = variable.get_value()
        return all(np.allclose(value, _renumbered(name, value, x), 1e-12, 0) for x in orders)
    if variable.owner.op.ndim_supp:  # uneven, or every order would look the same
        start = start * (1 + np.sqrt(np.arange(start.size))).reshape(start.shape)
        start = start / start.sum(axis=-1, keepdims=True)
    value = _example(variable, start)
    others = [_log_prior(variable, _renumbered(name, value, x)) for x in orders]
    return bool(np.allclose(others, _log_prior(variable, value), 1e-10, 1e-10))


def _increasing(rv: Variable, start: np.ndarray) -> tuple[np.ndarray, Ordered]:
    """Return a start and a transform that keep a vector increasing, within its prior's range."""
    start = np.sort(_example(rv, start))
    own = _default_transform(rv.owner.op, rv)
    free = start
    if own is not None:
        free = own.forward(pt.as_tensor(start), *rv.owner.inputs).eval(mode=NUMPY)
    return start, _Ordered(free[0], (free[-1] - free[0]) / len(free))


def _sort_by_mean_category(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Return the variables renumbered by the mean category, and record those that are free.

    No smooth transform keeps rows of probabilities in such an order, so each draw is sorted.
    """
    probability = variables["probability"]
    order = pt.argsort((probability * pt.arange(probability.shape[1])).sum(axis=1))
    result = dict(variables)
    for name, variable in variables.items():
        if variable.owner is not None:
            result[name] = pm.Deterministic(
                name, _renumbered(name, variable, order), dims=_DIMS[name]
            )
    return result
