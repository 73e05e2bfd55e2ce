"""Read the record of a hidden Markov model, and number the states that it cannot tell apart."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.aliases import Matrix, Record, Records
from bayes_ssm.intake import Series, as_pandas
from bayes_ssm.intake.batches import by_name
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.likelihoods.markov.emissions import read_emission
from bayes_ssm.likelihoods.markov.sequences import (
    Sequences,
    are_sequences,
    check_values,
    read_sequences,
)

from .declaration import Declaration, read_univariate, require_observations
from .regime_order import increasing, is_exchangeable, renumbered
from .regime_stand_ins import recover, stand_ins

_DIMS = {
    "transition": ("state", "state_aux"),
    "probability": ("state", "category"),
    **dict.fromkeys(("initial", "mu", "sigma", "rate"), ("state",)),
    "beta": ("state", "regressor"),
    "ar": ("state", "ar_lag"),
    "delta": ("move", "trigger"),
}
_OF_THE_CHAIN = "transition", "initial", "delta"
_MOST_CODES = 1000


def read_emissions(y: Records, emission: str, n_states: int) -> tuple[Series | Sequences, pd.Index]:
    """Read the record of a hidden Markov model, with the arguments of `hmm`.

    Return it, with categories as the codes 0, 1, ..., and their labels. Other emissions have none.
    A dict or a list gives a batch, as `read_batch` does. It also has the ``values`` of all its
    sequences, and ``covariates(data, argument)`` reads their regressors.
    """
    family, categories, several = read_emission(emission), pd.Index([]), are_sequences(y)
    if emission == "categorical":
        y, categories = _as_shared_codes(by_name(y, "y")) if several else _as_codes(y)
    series = read_sequences(y) if several else read_univariate(y)
    check_values(family, series)
    require_observations(
        series if isinstance(series, Series) else series.joined(), max(n_states, 2)
    )
    if emission == "categorical":
        if categories.empty:
            categories = _numbered_categories(np.nanmax(series.values))
        if len(categories) < 2:
            raise ValueError("y has only one category, so there is nothing to fit")
    return series, categories


def declare_regimes(
    zoo: Declaration,
    defaults: Mapping[str, tuple[Matrix | None, Array]],
    *,
    widths: Mapping[str, Array] | None = None,
    centres: Mapping[str, Array] | None = None,
) -> tuple[dict[str, Variable], str | None]:
    """Declare the parameters of ``bs.HiddenMarkov`` so that the states cannot swap their numbers.

    If all priors treat the states alike, the first free parameter of the emission is kept
    increasing: ``beta`` or ``ar`` by its first column, and ``probability`` by the mean category.
    Otherwise the priors number them.

    Parameters
    ----------
    zoo : Declaration
        With the coordinates ``state`` and ``state_aux``, and as the parameters need them
        ``category``, ``regressor``, ``ar_lag``, ``move`` and ``trigger``.
    defaults : dict
        By keyword of ``bs.HiddenMarkov``: a default prior, which must treat the states alike, and
        a starting value in which the states differ. A start with no axis for the states makes a
        parameter that they share. Those of ``ar`` are for its partial autocorrelations.
    widths : dict, optional
        For normal default priors: about how far from the start a sampler may begin.
    centres : dict, optional
        The means of X and Z, at which the defaults of ``mu``, ``rate`` and ``transition`` hold.

    Returns
    -------
    parameters : dict
    key : str or None
        The name of the one that orders the states.
    """
    centres = centres or {}
    moved = stand_ins(zoo, defaults, centres)
    declared, key = _declare_in_order(
        zoo,
        {moved.get(name, name): default for name, default in defaults.items()},
        {moved.get(name, name): width for name, width in (widths or {}).items()},
    )
    parameters = {name: declared[moved.get(name, name)] for name in defaults}
    return parameters | {name: recover(zoo, name, parameters, centres) for name in moved}, key


def _declare_in_order(
    zoo: Declaration, defaults: Mapping[str, tuple[Matrix | None, Array]], widths: dict[str, Array]
) -> tuple[dict[str, Variable], str | None]:
    dims = {name: _DIMS[_kind(name)] for name in defaults}
    shared = {name for name, (_, start) in defaults.items() if np.ndim(start) < len(dims[name])}
    dims |= {name: dims[name][1:] for name in shared}
    with pm.Model(coords=zoo.model.coords, model=None) as scratch:  # to look at the priors first
        trial = Declaration(scratch, zoo.given)
        priors = {x: trial.parameter(x, prior, dims[x]) for x, (prior, _) in defaults.items()}
    free = [name for name, prior in priors.items() if prior.owner is not None]
    for name in free:
        is_simplex = _kind(name) in ("transition", "initial", "probability")
        if is_simplex and not priors[name].owner.op.ndim_supp:
            raise ValueError(f"priors[{name!r}] must give rows that sum to 1, as a Dirichlet does")
    given, n = [name for name in defaults if zoo.accepts(name)], len(zoo.model.coords["state"])
    alike = n > 1 and all(
        is_exchangeable(priors[name], defaults[name][1], n) for name in set(given) - shared
    )
    emitting = [name for name in free if _kind(name) not in _OF_THE_CHAIN and name not in shared]
    key = emitting[0] if alike and emitting else None

    variables = {}
    for name, (default, guess) in defaults.items():
        label = f"{name}_unordered" if key == "probability" and name in free else name
        start, transform = None, None
        width = None if name in given else widths.get(name)
        if name == key and key != "probability":
            start, transform = increasing(priors[name], guess, width)
            width = width if guess.ndim == 2 else None
        elif name == key or name not in given:
            start = guess
        prior = zoo.given.get(name, default)
        variables[name] = Declaration(zoo.model, {}).parameter(
            label, prior, dims[name], start=start, width=width, transform=transform
        )
    if key == "probability":
        variables = _sort_by_mean_category(variables, n)
    return variables, key


def _kind(name: str) -> str:
    """Return the parameter that a name such as ``mu_centred`` stands for."""
    return name.partition("_")[0]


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


def _as_shared_codes(items: dict[Hashable, Record]) -> tuple[Records, pd.Index]:
    """Do the same for several sequences, in which a label must have the same code."""
    coded = {name: _as_codes(item) for name, item in items.items()}
    labels = [own for _, own in coded.values() if not own.empty]
    if not labels:
        return items, pd.Index([])
    categories = labels[0]
    for own in labels[1:]:
        categories = categories if own.isin(categories).all() else categories.union(own)
    for name, (codes, own) in coded.items():
        if not own.empty:
            items[name] = pd.Series(codes).map(dict(enumerate(categories.get_indexer(own))))
        elif pd.notna(np.asarray(codes)).any():
            raise ValueError(f"the series {name!r} of y holds numbers, and others hold labels")
    return items, categories


def _numbered_categories(highest: float) -> pd.Index:
    if highest >= _MOST_CODES:
        raise ValueError(
            f"y holds {highest:g}, but numbers are read as the codes 0, 1, ...: "
            "give labels as a pandas categorical"
        )
    return pd.RangeIndex(int(highest) + 1)


def _sort_by_mean_category(variables: dict[str, Variable], n: int) -> dict[str, Variable]:
    """Return the variables renumbered by the mean category, and record those that are free.

    No smooth transform keeps rows of probabilities in such an order, so each draw is sorted.
    """
    probability = variables["probability"]
    order = pt.argsort((probability * pt.arange(probability.shape[1])).sum(axis=1))
    result = dict(variables)
    for name, variable in variables.items():
        if variable.owner is not None:
            result[name] = pm.Deterministic(
                name, renumbered(name, variable, order, n), dims=_DIMS[_kind(name)]
            )
    return result
