"""One draw's forecast of an exponential-family record."""

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.moments import PREDICTED
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.system import kalman

from .families.base import Family
from .feedback import Feedback
from .signals import mean_and_sd, predict, proper_cells, signal_moments
from .working_model import SignalProblem, SignalSystem, Working

# With feedback the moments have no closed form, and are averages over this many paths.
_PATHS = 500


def signal_paths(system: System, u: Array, states: Array) -> Array:
    """Return the signals (path, time, signal) of states (path, time, state)."""
    loaded = (system.C @ states.transpose(1, 2, 0)).transpose(2, 0, 1)
    return loaded + kalman.output_drift(system, u)


def forecast_counts(
    family: Family,
    parts: SignalSystem,
    y: Array,
    steps: int,
    feedback: Feedback | None,
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    """Return a path, the mean and the sd of y, and then the mean and the sd of the signal.

    The parts that vary in time cover the future too.
    """
    past, system, u = len(y), parts.system, parts.u
    if len(parts.known) not in (1, past + steps):
        raise ValueError(f"the forecast needs {family.known}=, with a row for each future step")
    known = np.broadcast_to(parts.known, (past + steps, y.shape[1]))[past:]
    for reason, bad in {
        "negative": known < 0,
        "fractional": (known % 1 > 0) & (family.known == "trials"),
    }.items():
        if bad.any():
            raise ValueError(f"{family.known} is {reason} at future step {bad.nonzero()[0][0] + 1}")
    before = system.map_timed(lambda array: array[:past])
    record = SignalProblem(
        family, SignalSystem(before, u[:past], parts.parameters, parts.known[:past]), y
    )
    working = record.iterated()
    p = working.y.shape[1]
    system = system._replace(R=np.vstack([working.system.R, np.zeros((steps, p, p))]))
    eta = kalman.forecast(system, u, working.y, steps, rng)[0]
    gaps = np.full((steps, p), np.nan)
    whole = working._replace(system=system, u=u, y=np.vstack([working.y, gaps]))
    if feedback is not None:
        return _fed_back(record, whole, known, feedback, rng)
    signals = signal_moments(whole, PREDICTED, last=steps)
    with np.errstate(over="ignore"):
        draw = family.draw(rng, np.nan_to_num(eta), known, parts.parameters.T)
    draw = np.where(proper_cells(family, signals), draw, np.nan)
    return draw, *predict(family, signals, known, parts.parameters), signals.mean, signals.sd


def _fed_back(
    record: SignalProblem,
    whole: Working,
    known: Array,
    feedback: Feedback,
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    """Simulate paths in which each value becomes a regressor. The future loadings are zero."""
    family, own, past, steps = record.family, record.parts.parameters.T, len(record.y), len(known)
    first = kalman.moments(whole.system, whole.u, whole.y, PREDICTED, covariances=True, last=steps)
    if not np.isfinite(first.variance[0]).all():
        raise ValueError(
            "the data leave part of the diffuse start undetermined, so no path can be fed back: "
            "there are too few observations, or some regressors are collinear"
        )
    ahead = kalman.window(whole.system, past, past + steps, first.mean[0], first.cov[0])
    states = kalman.state_draws(ahead, whole.u[-steps:], whole.y[past:], _PATHS, rng)
    eta = signal_paths(ahead, whole.u[-steps:], states)

    means = feedback.means(record.y, record.parts.known)
    size = len(feedback.lags) * len(means)
    coefficients = states.reshape(*eta.shape, -1)[..., -size:]
    observed = feedback.regressors(record.y, record.parts.known)[-max(feedback.lags) :]
    history = [np.tile(row, (_PATHS, 1)) for row in [*[means] * max(feedback.lags), *observed]]
    paths = np.empty((_PATHS, *known.shape))
    with np.errstate(over="ignore", invalid="ignore"):
        for t in range(steps):
            lagged = np.hstack([history[-lag] for lag in feedback.lags])
            lagged = np.where(np.isnan(lagged), np.tile(means, len(feedback.lags)), lagged)
            eta[:, t] += np.einsum("kij,kj->ki", coefficients[:, t], lagged)
            sizes = np.broadcast_to(known[t], paths[:, t].shape)
            paths[:, t] = family.draw(rng, eta[:, t], sizes, own)
            if not np.isfinite(paths[:, t]).all():
                raise ValueError(
                    f"the past responses feed back explosively: a path overflows at step {t + 1}"
                )
            history.append(feedback.regressors(paths[:, t], sizes))
        expected, variances = family.moments(eta, known, own)
        moments = mean_and_sd(expected, np.full(_PATHS, 1 / _PATHS), variances)
        return paths[0], *moments, eta.mean(axis=0), eta.std(axis=0)
