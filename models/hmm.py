"""A hidden Markov model: y switches between a few regimes, and nobody sees which one holds.

    y[t]   ~ Normal(mu[s[t]], sigma[s[t]]), Poisson(rate[s[t]]) or Categorical(probability[s[t]])
    s[t+1] ~ Categorical(transition[s[t]])

>>> model = hmm(cases, 2, "poisson")
>>> bs.plot_states(model, bs.sample(model))
"""

import numpy as np
import pymc as pm
from pytensor.graph import Variable

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Priors,
    Record,
    declare,
    declare_regimes,
    read_emissions,
    read_order,
    spread,
)

# Each parameter's default prior, and the value at which samplers start.
type Defaults = dict[str, tuple[Variable | float | None, np.ndarray]]

_EMISSIONS = {
    "gaussian": "Normal(mu[s[t]], sigma[s[t]])",
    "poisson": "Poisson(rate[s[t]])",
    "categorical": "Categorical(probability[s[t]])",
}


def hmm(y: Record, n_states: int, emission: str = "gaussian", *, priors: Priors = None) -> pm.Model:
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
    n = read_order(n_states, "n_states")
    series, categories = read_emissions(y, emission, n)
    seen = np.sort(series.values[~np.isnan(series.values)])
    coords = {"time": series.index, "state": range(n), "state_aux": range(n)}
    if emission == "categorical":
        coords["category"] = categories
    with declare(priors, **coords) as zoo:
        defaults = _chain_defaults(n, zoo.accepts("initial"))
        defaults |= _emission_defaults(emission, seen, n, len(categories))
        parameters, key = declare_regimes(zoo, defaults)
        equations = _equations(emission, "initial" in parameters, key)
        bs.HiddenMarkov("y", **parameters, observed=series, equations=equations)
    return zoo.model


def _chain_defaults(n: int, has_initial: bool) -> Defaults:
    """Each state is expected to last. ``initial`` has no default, as only the user gives it."""
    defaults: Defaults = {}
    if n == 1:
        defaults["transition"] = 1.0, np.ones((1, 1))
    else:
        sticky = pm.Dirichlet.dist(1 + (n - 1) * np.eye(n))
        defaults["transition"] = sticky, 0.3 / n + 0.7 * np.eye(n)
    if has_initial:
        defaults["initial"] = None, np.full(n, 1 / n)
    return defaults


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


def _equations(emission: str, has_initial: bool, key: str | None) -> str:
    lines = [
        "s[0] ~ Categorical(initial)" if has_initial else "s[0] ~ the stationary distribution",
        "s[t+1] ~ Categorical(transition[s[t]])",
        f"y[t] ~ {_EMISSIONS[emission]}",
    ]
    if key is not None:
        order = "mean category" if key == "probability" else key
        lines.append(f"The states are numbered by increasing {order}.")
    return "\n".join(lines)
