"""A hidden Markov model: y switches between a few regimes, and nobody sees which one holds.

    y[t]   ~ Normal(mu[s[t]], sigma[s[t]]), Poisson(rate[s[t]]) or Categorical(probability[s[t]])
    s[t+1] ~ Categorical(transition[s[t]])

Regressors X and an autoregression may move the mean, and covariates Z the transitions.

>>> model = hmm(cases, 2, "poisson")
>>> bs.plot_states(model, bs.sample(model))
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pymc as pm
from pytensor.graph import Variable

import bayes_ssm as bs
from bayes_ssm.models.building import (
    Declaration,
    Priors,
    Records,
    Series,
    declare,
    declare_regimes,
    read_emissions,
    read_order,
    read_regressors,
    spread,
)

# Each parameter's default prior, and the value at which samplers start.
type Defaults = dict[str, tuple[Variable | float | None, np.ndarray]]

# A rate or a probability at zero could underflow, if a covariate's mean is this many sds away.
_FARTHEST = 50


def hmm(
    y: Records,
    n_states: int,
    emission: str = "gaussian",
    *,
    X: Records | None = None,
    ar: int = 0,
    Z: Records | None = None,
    switching: Sequence[str] | str | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Model a series whose distribution follows the state of a hidden Markov chain.

    Parameters
    ----------
    y : array or Series, or a dict or a list of them
        With NaN for a gap. Categories are the codes 0, 1, ..., strings or a pandas categorical.
        Several sequences share the parameters, and each has its own path of states.
    n_states : int
        The number of regimes.
    emission : {"gaussian", "poisson", "categorical"}
    X : array or DataFrame, optional
        Regressors, whose effect ``beta`` is added to ``mu`` or to the logarithm of ``rate``. For
        several sequences, one record each or one for all.
    ar : int
        The order of an autoregression in the deviations of a Gaussian y from its regime's mean
        (Hamilton 1989). The fit is conditional on the first values, and on as many after a gap.
    Z : array or DataFrame, optional
        Covariates, given as ``X`` is. Their effect ``delta`` is added to the log-odds of each move
        into their time, against staying.
    switching : names of parameters, optional
        Those of the emission that differ between the states; by default all. The rest are shared.
    priors : dict, optional
        For ``transition``; ``mu`` and ``sigma``, ``rate`` or ``probability``; ``beta``, ``ar`` and
        ``delta``. The first state is stationary, unless ``initial`` gives its probabilities or
        their prior.

    Notes
    -----
    The states are numbered by the first free parameter in ``switching``: by default by increasing
    ``mu`` (by ``sigma`` if ``mu`` is fixed), ``rate`` or mean category. If ``priors`` treats the
    states differently, it numbers them, and no order is imposed.
    """
    n, order = read_order(n_states, "n_states"), read_order(ar, "ar", 0)
    record, categories = read_emissions(y, emission, n)
    _refuse_unserved(emission, n, X is not None, order, Z is not None)
    data = {
        name: read_regressors(x, name, record)
        if isinstance(record, Series)
        else record.covariates(x, name)
        for name, x in (("X", X), ("Z", Z))
        if x is not None
    }
    values = record.values[:, 0]
    is_seen = ~np.isnan(values)
    coords = {"time": record.index, "state": range(n), "state_aux": range(n)}
    if emission == "categorical":
        coords["category"] = categories
    with declare(priors, **coords) as zoo:
        defaults, centres, widths = _chain_defaults(n, zoo.accepts("initial")), {}, {}
        seen, effects = values[is_seen], {}
        if X is not None:
            design = data["X"].values[is_seen]
            centres["X"], sd = _moments(zoo, design, data["X"].columns, "X", emission == "poisson")
            seen, effects["beta"], widths["beta"] = _regression(seen, design, sd, n, emission)
        if order:
            members = [record] if isinstance(record, Series) else record.members.values()
            _require_runs(members, order)
            effects["ar"] = _lag_defaults(zoo, n, order)
        if Z is not None:
            centres["Z"], sd = _moments(zoo, data["Z"].values, data["Z"].columns, "Z", True)
            defaults["delta"], widths["delta"] = _move_defaults(zoo, n, sd), 0.3 / sd
        emitted = _emission_defaults(emission, np.sort(seen), n, len(categories)) | effects
        defaults |= _shared_unless(switching, emitted)
        if "mu" in defaults and (data or order or switching is not None):
            widths["mu"] = np.array(0.3 * spread(seen))
        parameters, key = declare_regimes(zoo, defaults, widths=widths, centres=centres)
        equations = _equations(emission, parameters, key, order)
        bs.HiddenMarkov(
            "y",
            **parameters,
            X=data.get("X"),
            Z=data.get("Z"),
            observed=record,
            equations=equations,
        )
    return zoo.model


def _refuse_unserved(emission: str, n: int, has_X: bool, order: int, has_Z: bool) -> None:
    if has_X and emission == "categorical":
        raise ValueError("X needs Gaussian or Poisson emissions; Z serves categories too")
    if order and emission != "gaussian":
        raise ValueError("ar needs Gaussian emissions")
    if has_Z and n == 1:
        raise ValueError("Z acts on the moves between states, so n_states must be at least 2")


def _require_runs(sequences: Iterable[Series], order: int) -> None:
    """Refuse a record in which too few values follow ``order`` others without a gap."""
    count = 0
    for series in sequences:
        gaps = np.flatnonzero(np.isnan(np.r_[np.nan, series.values[:, 0], np.nan]))
        count += (np.diff(gaps) - 1 - order).clip(0).sum()
    if count < order + 2:
        raise ValueError(
            f"y has {count} value(s) that follow {order} others without a gap, and ar={order} "
            f"needs {order + 2}"
        )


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


def _moments(
    zoo: Declaration, values: np.ndarray, columns: Sequence[str], argument: str, in_logs: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give the columns of X or Z a coordinate, and return their means and sds."""
    dim, effect = ("regressor", "beta") if argument == "X" else ("trigger", "delta")
    zoo.model.add_coord(dim, columns)
    mean, sd = values.mean(axis=0), values.std(axis=0)
    varies = np.ptp(values, axis=0) > 0
    for j, name in enumerate(columns):
        if in_logs and varies[j] and abs(mean[j]) > _FARTHEST * sd[j]:
            raise ValueError(
                f"{argument}'s column {name!r} lies over {_FARTHEST} sds from zero: subtract a "
                f"number near its mean, {mean[j]:.6g}"
            )
        if zoo.accepts(effect):
            continue
        if not varies[j] or np.linalg.matrix_rank((values - mean)[:, : j + 1] / sd[: j + 1]) <= j:
            raise ValueError(
                f"{argument}'s column {name!r} is constant or collinear with the other columns, so "
                f"its effect is not determined: leave it out, or give priors[{effect!r}]"
            )
    return mean, np.where(varies, sd, 1.0)


def _regression(
    y: np.ndarray, X: np.ndarray, sd: np.ndarray, n: int, emission: str
) -> tuple[np.ndarray, tuple[Variable, np.ndarray], np.ndarray]:
    """Return y as if X stayed at its mean, the default of ``beta``, and the width of its start."""
    X = (X - X.mean(axis=0)) / sd
    response = y if emission == "gaussian" else np.log(y + 0.5)
    slopes = np.linalg.lstsq(X, response - response.mean())[0]
    if emission == "gaussian":
        scale, rest = 2.5 * spread(y), y - X @ slopes
        if rest.std() < 1e-10 * scale:
            raise ValueError("X explains y exactly, so nothing is left for the states to explain")
        width = 0.2 * rest.std() / sd
    else:
        scale, rest, width = 1.0, y * np.exp(-X @ slopes), 0.1 / sd
    start = slopes / sd + np.outer(np.arange(n) - (n - 1) / 2, width)
    return rest, (pm.Normal.dist(0, scale / sd), start), width


def _lag_defaults(zoo: Declaration, n: int, order: int) -> tuple[Variable, np.ndarray]:
    """The partial autocorrelations are uniform, so that each regime is stationary."""
    zoo.model.add_coord("ar_lag", range(1, order + 1))
    return pm.Uniform.dist(-1, 1), np.outer(np.arange(n) / n, 0.4 ** np.arange(1, order + 1))


def _move_defaults(zoo: Declaration, n: int, sd: np.ndarray) -> tuple[Variable, np.ndarray]:
    moves = [f"{i} to {j}" for i in range(n) for j in range(n) if i != j]
    zoo.model.add_coord("move", moves)
    return pm.Normal.dist(0, 1.5 / sd), np.outer(np.linspace(-0.01, 0.01, len(moves)), 1 / sd)


def _shared_unless(switching: Sequence[str] | str | None, defaults: Defaults) -> Defaults:
    """Put the switching parameters first, and give each of the others one start for all states."""
    if switching is None:
        return defaults
    names = [str(name) for name in np.atleast_1d(np.array(switching, object))]
    if not names or not set(names) <= set(defaults):
        raise ValueError(f"switching must name some of {list(defaults)}, not {switching!r}")
    rest = {x: (prior, start.mean(axis=0)) for x, (prior, start) in defaults.items()}
    return {x: defaults[x] for x in names} | {x: rest[x] for x in rest if x not in names}


def _equations(emission: str, parameters: dict[str, Variable], key: str | None, order: int) -> str:
    def term(name: str, axes: int = 0) -> str:
        return f"{name}[s[t]]" if parameters[name].ndim > axes else name

    first = "Categorical(initial)" if "initial" in parameters else "the stationary distribution"
    lines = [f"s[0] ~ {first}", "s[t+1] ~ Categorical(transition[s[t]])"]
    if "delta" in parameters:
        lines[1] += ", with delta Z[t+1] added to the log-odds of each move"
    effect = f"{term('beta', 1)} X[t]" if "beta" in parameters else ""
    if emission == "gaussian":
        mean = f"{term('mu')} + {effect}" if effect else term("mu")
        if order:
            past = ", ".join(f"w[t-{lag}]" for lag in range(1, order + 1))
            lines.append(f"y[t] = {mean} + w[t]")
            lines.append(f"w[t] ~ Normal({term('ar', 1)} · ({past}), {term('sigma')})")
        else:
            lines.append(f"y[t] ~ Normal({mean}, {term('sigma')})")
    elif emission == "poisson":
        lines.append(f"y[t] ~ Poisson({term('rate')}{f' exp({effect})' if effect else ''})")
    else:
        lines.append("y[t] ~ Categorical(probability[s[t]])")
    if key is not None:
        what = f"{key}[state, 0]" if key.startswith(("beta", "ar")) else key
        what = "mean category" if key == "probability" else what
        lines.append(f"The states are numbered by increasing {what}.")
    return "\n".join(lines)
