"""Run a particle filter over a whole record, and draw paths of the states."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ssm.aliases import RandomSeed, Record
from bayes_ssm.intake import Series, read_count, read_regressors, read_series
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.likelihoods.nonlinear.filtering.model import Model
from bayes_ssm.runtime.memory import require_memory, require_particles
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import log, stamped
from bayes_ssm.system.statespace import StateSpace

from .cloud import Cloud
from .linear import LinearDynamics, dynamics_of
from .streaming import Filter, FilterOptions

# For each variable of a result: its dimensions after time, and what reads it off a running filter.
type Measures = dict[str, tuple[tuple[str, ...], Callable[[], float | Array]]]


def run(
    step: Callable[[Array, Array | None, Hashable], None],
    series: Series,
    u: Record | None,
    progressbar: bool,
) -> Iterator[None]:
    """Feed a record to a filter's ``step(y, u, label)``, and yield after each time."""
    inputs = None if u is None else read_regressors(u, "u", like=series).values
    with progress("Filtering", len(series), progressbar) as advance:
        for t, label in enumerate(series.index):
            step(series.values[t], None if inputs is None else inputs[t], label)
            advance()
            yield


def summarise(
    running: Cloud,
    steps: Iterator[None],
    series: Series,
    coords: Mapping[str, Sequence[Hashable]],
    extra: Measures,
) -> xr.Dataset:
    """Record the mean, the sd, the ESS, the likelihood so far and ``extra`` after each step."""
    wanted: Measures = {
        "state_mean": (("state",), running.mean),
        "state_sd": (("state",), running.sd),
        "ess": ((), lambda: running.ess),
        "cumulative_log_likelihood": ((), lambda: running.log_likelihood),
        **extra,
    }
    found = defaultdict(list)
    for _ in steps:
        for name, (_, measure) in wanted.items():
            found[name].append(measure())
    variables = {
        name: (("time", *dims), np.array(found[name])) for name, (dims, _) in wanted.items()
    }
    result = xr.Dataset(variables, {"time": series.index.rename("time"), **coords})
    collapse = running.collapsed_at
    status = "ok" if collapse is None else f"the weights collapsed at step {collapse}"
    return stamped(result.assign_attrs(log_likelihood=running.log_likelihood, status=status))


def filter(
    model: Model | StateSpace,
    y: Record,
    u: Record | None = None,
    *,
    particles: int = 1000,
    quantiles: Sequence[float] = (),
    modes: bool = False,
    progressbar: bool = True,
    **options: Unpack[FilterOptions],
) -> xr.Dataset:
    """Filter a record, exactly as feeding it to a ``Filter`` with these ``options`` would.

    Returns
    -------
    Dataset
        Over ``time``: ``state_mean``, ``state_sd``, ``ess`` and ``cumulative_log_likelihood``;
        ``state_quantile`` if ``quantiles`` are given; ``state_map`` and ``state_robust_mean`` with
        ``modes``; ``parameter_mean``, ``parameter_sd`` and ``parameter_quantile`` when learning.
        ``attrs`` holds ``log_likelihood`` and ``status``.
    """
    if np.ndim(quantiles) != 1 or not all(0 <= q <= 1 for q in quantiles):
        raise ValueError(f"quantiles must be a sequence of numbers from 0 to 1, not {quantiles!r}")
    series, running = read_series(y, "y"), Filter(model, particles, **options)
    coords: dict[str, Sequence[Hashable]] = {"state": list(running._dynamics.state_names)}
    extra: Measures = {}

    def learned() -> Cloud:
        """Return the parameters as weighted particles, for their estimates alone."""
        view = Cloud.__new__(Cloud)
        view.particles, view.weights = running._learner.values, running.weights
        return view

    if len(quantiles):
        coords["quantile"] = list(quantiles)
        extra["state_quantile"] = ("quantile", "state"), lambda: running.quantile(quantiles)
    if modes:
        extra["state_map"] = ("state",), running.map
        extra["state_robust_mean"] = ("state",), running.robust_mean
    if running.parameters:
        coords["parameter"] = list(running.parameters)
        extra["parameter_mean"] = ("parameter",), lambda: learned().mean()
        extra["parameter_sd"] = ("parameter",), lambda: learned().sd()
        if len(quantiles):
            extra["parameter_quantile"] = (
                ("quantile", "parameter"),
                lambda: learned().quantile(quantiles),
            )
    return summarise(running, run(running._step, series, u, progressbar), series, coords, extra)


def sample_paths(
    model: Model | StateSpace,
    y: Record,
    u: Record | None = None,
    *,
    draws: int = 100,
    particles: int = 1000,
    progressbar: bool = True,
    **options: Unpack[FilterOptions],
) -> xr.DataArray:
    """Return paths (draw, time, state) given all of ``y``, by backward sampling.

    That needs the model's ``transition_density``. Without one the paths follow the particles'
    ancestry, and share their early parts. ``options`` are those of ``Filter``, without ``learn``.
    """
    if options.get("learn") is not None:
        raise ValueError("paths need fixed parameters, so learn= cannot be given")
    series, running = read_series(y, "y"), Filter(model, particles, **options)
    dynamics, rng, draws = running._dynamics, running._rng, read_count(draws, "draws")
    if isinstance(dynamics, LinearDynamics):
        dynamics.remember_all = True
    require_particles(particles, dynamics.size + 2, len(series))
    numbers = draws * len(series) * dynamics.size
    if dynamics.has("transition_density"):
        numbers += 3 * draws * particles
    require_memory(numbers, f"{draws:,} paths from {particles:,} particles", "use fewer of either")
    steps = run(running._step, series, u, progressbar)
    history = [(running.particles, running.weights, running._parents) for _ in steps]
    backward = dynamics.has("transition_density")  # a StateSpace knows only once it has seen y
    if not backward and draws > 1:
        log.warning("With no transition density, the paths follow the particles' ancestry.")
    paths = np.empty((draws, len(series), dynamics.size))
    chosen = rng.choice(particles, draws, p=running.weights)
    with progress("Sampling backwards", len(series), progressbar) as advance:
        for t in range(len(series) - 1, -1, -1):
            states, _, parents = history[t]
            paths[:, t] = states[chosen]
            if t and backward:
                before, weights, _ = history[t - 1]
                log_densities = dynamics.transition_density(paths[:, t].copy(), before, t)
                chosen = _choose(rng, log_densities, weights)
            elif parents is not None:
                chosen = parents[chosen]
            advance()
    coords = {
        "draw": range(draws),
        "time": series.index.rename("time"),
        "state": list(dynamics.state_names),
    }
    return stamped(xr.DataArray(paths, coords, ("draw", "time", "state"), name="states"))


def _choose(rng: np.random.Generator, log_densities: Array, weights: Array) -> Indices:
    """Draw a column of each row, in proportion to weight times density."""
    with np.errstate(divide="ignore"):
        log_densities += np.log(weights)
    largest = log_densities.max(axis=1, keepdims=True)
    if not np.isfinite(largest).all():
        raise ValueError("transition_density rules out a step that transition has made")
    sums = np.exp(log_densities - largest).cumsum(axis=1)
    return (sums <= rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)


def simulate(
    model: Model,
    steps: int,
    *,
    outputs: int = 1,
    parameters: Mapping[str, ArrayLike] | None = None,
    random_seed: RandomSeed = None,
) -> xr.Dataset:
    """Return one draw of ``y``, which has ``outputs`` columns, and of the ``states``."""
    if not isinstance(model, Model):
        raise TypeError("model must be a bs.particle.Model; a StateSpace has its own simulate")
    dynamics, rng = dynamics_of(model, parameters), np.random.default_rng(random_seed)
    dynamics.require("simulation", "emit")
    states: list[Array] = []
    y = []
    for t in range(read_count(steps, "steps")):
        states.append(dynamics.transition(rng, states[-1], t) if t else dynamics.initial(rng, 1))
        y.append(dynamics.emit(rng, states[-1], t, outputs))
    variables = {
        "y": (("time", "output"), np.vstack(y)) if outputs > 1 else ("time", np.ravel(y)),
        "states": (("time", "state"), np.vstack(states)),
    }
    return stamped(
        xr.Dataset(variables, {"time": range(steps), "state": list(dynamics.state_names)})
    )
