"""A hidden Markov model: y switches between a few regimes, and nobody sees which one holds.

    y[t]   ~ Normal(mu[s[t]], sigma[s[t]]), Poisson(rate[s[t]]) or Categorical(probability[s[t]])
    s[t+1] ~ Categorical(transition[s[t]])

>>> model = hmm(cases, 2, "poisson")
>>> bs.plot_states(model, bs.sample(model))
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable

from bayes_ssm.intake import as_pandas, read_count
from bayes_ssm.likelihoods.markov.distribution import HiddenMarkov, chain_equations
from bayes_ssm.likelihoods.markov.emissions import read_emission

from ._building.declaration import (
    Declaration,
    Priors,
    declare,
    read_univariate,
    require_observations,
    spread,
)
from ._building.state_order import increasing, is_exchangeable, sort_by_mean_category

type Defaults = dict[str, tuple[Variable, np.ndarray]]  # each parameter's prior and starting value

_DIMS = {
    "transition": ("state", "state_aux"),
    "probability": ("state", "category"),
    **dict.fromkeys(("initial", "mu", "sigma", "rate"), ("state",)),
}
_MOST_CODES = 1000


def hmm(y: Any, n_states: int, emission: str = "gaussian", *, priors: Priors = None) -> pm.Model:
    """Model a series whose distribution follows the state of a hidden Markov chain.

    Parameters
    ----------
    y : array or Series
        With NaN for a gap. Categories are the codes 0, 1, ..., strings or a pandas categorical.
    n_states : int
        The number of regimes.
    emission : {"gaussian", "poisson", "categorical"}
    priors : dict, optional
        For ``transition``, and ``mu`` and ``sigma``, ``rate`` or ``probability``. The first state
        is stationary, unless ``initial`` gives its probabilities or their prior.

    Notes
    -----
    The states are numbered by increasing ``mu`` (by ``sigma`` if ``mu`` is fixed), ``rate`` or mean
    category. If ``priors`` treats the states differently, it numbers them, and no order is imposed.
    """
    family, n = read_emission(emission), read_count(n_states, "n_states")
    y, categories = _as_codes(y) if emission == "categorical" else (y, None)
    series = read_univariate(y)
    family.check(series)
    require_observations(series, max(n, 2))
    seen = np.sort(series.values[~np.isnan(series.values)])
    coords: dict[str, Any] = {"state": range(n), "state_aux": range(n)}
    if emission == "categorical":
        coords["category"] = categories = _categories(seen) if categories is None else categories
        if len(categories) < 2:
            raise ValueError("y has only one category, so there is nothing to fit")

    with declare(priors, time=series.index, **coords) as zoo:
        defaults = _chain_defaults(n, zoo.accepts("initial"))
        defaults |= _emission_defaults(emission, seen, n, len(coords.get("category", ())))
        variables, key = _parameters(zoo, defaults, coords)
        equations = chain_equations("y", family, "initial" not in variables)
        if key is not None:
            order = "mean category" if key == "probability" else key
            equations += f"\nThe states are numbered by increasing {order}."
        HiddenMarkov("y", **variables, observed=series, equations=equations)
    return zoo.model


def _as_codes(y: Any) -> tuple[Any, Any]:
    """Return codes and their labels, or numbers as they are."""
    column = as_pandas(y, "y")
    if isinstance(column, pd.DataFrame) and column.shape[1] == 1:
        column = column.iloc[:, 0]
    if np.ndim(column) != 1:
        return y, None
    column = pd.Series(column)
    if pd.api.types.is_numeric_dtype(column.infer_objects()):
        return y, None
    column = column.astype("category")
    return column.cat.codes.where(column.notna()).rename(column.name), column.cat.categories


def _categories(codes: np.ndarray) -> range:
    if codes[-1] >= _MOST_CODES:
        raise ValueError(
            f"y holds {codes[-1]:g}, but numbers are read as the codes 0, 1, ...: "
            "give labels as a pandas categorical"
        )
    return range(int(codes[-1]) + 1)


def _chain_defaults(n: int, initial: bool) -> Defaults:
    if n == 1:
        return {"transition": (1.0, np.ones((1, 1)))} | (
            {"initial": (1.0, np.ones(1))} if initial else {}
        )
    prior = pm.Dirichlet.dist(1 + (n - 1) * np.eye(n))
    defaults = {"transition": (prior, 0.3 / n + 0.7 * np.eye(n))}
    return defaults | ({"initial": (None, np.full(n, 1 / n))} if initial else {})


def _emission_defaults(emission: str, seen: np.ndarray, n: int, categories: int) -> Defaults:
    """Each state starts at its own part of the sorted data, nudged so that no two are equal."""
    parts, rank = np.array_split(seen, n), (np.arange(n) + 1) / n
    means = np.array([part.mean() for part in parts])
    if emission == "gaussian":
        scale = spread(seen)
        return {
            "mu": (pm.Normal.dist(seen.mean(), 2.5 * scale), means + 0.1 * scale * (rank - 0.5)),
            # Log-normal, so that no state can shrink on a single value.
            "sigma": (pm.LogNormal.dist(np.log(scale / 2), 1), scale * (0.4 + 0.3 * rank)),
        }
    if emission == "poisson":
        level = max(seen.mean(), 1 / len(seen))
        return {"rate": (pm.LogNormal.dist(np.log(level), 1.5), 0.9 * means + 0.2 * level * rank)}
    counts = np.array([np.bincount(part.astype(int), minlength=categories) for part in parts])
    start = counts + counts.mean(axis=0) + 1 + np.outer(rank, np.arange(categories)) / categories
    prior = pm.Dirichlet.dist(np.ones(categories))
    return {"probability": (prior, start / start.sum(axis=1, keepdims=True))}


def _parameters(
    zoo: Declaration, defaults: Defaults, coords: dict[str, Any]
) -> tuple[dict[str, Variable], str | None]:
    """Declare the parameters. Return them, and the name of the one that orders the states."""
    with pm.Model(coords=coords, model=None) as scratch:  # to look at the priors first
        trial = Declaration(scratch, zoo.given)
        priors = {x: trial.parameter(x, prior, _DIMS[x]) for x, (prior, _) in defaults.items()}
    free = [name for name, prior in priors.items() if prior.owner is not None]
    for name in {"transition", "initial", "probability"}.intersection(free):
        if not priors[name].owner.op.ndim_supp:
            raise ValueError(f"priors[{name!r}] must give rows that sum to 1, as a Dirichlet does")
    given = [name for name in defaults if zoo.accepts(name)]
    alike = len(coords["state"]) > 1 and all(
        is_exchangeable(priors[name], defaults[name][1]) for name in given
    )
    key = next((x for x in free if alike and x not in ("transition", "initial")), None)

    variables = {}
    for name, (default, start) in defaults.items():
        label = f"{name}_unordered" if key == "probability" and name in free else name
        options: dict[str, Any] = {"start": start} if name not in given or name == key else {}
        if name == key and key != "probability":
            options = increasing(priors[key], start)
        prior = Declaration(zoo.model, {label: zoo.given.get(name, default)})
        variables[name] = prior.parameter(label, default, _DIMS[name], **options)
    return sort_by_mean_category(variables, _DIMS) if key == "probability" else variables, key
