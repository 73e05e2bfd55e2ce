"""The Kalman filter and smoother for one numeric system, as functions of plain arrays.

They give the log-likelihood and its gradient, the states' moments and draws, the one-step terms,
and forecasts. The recursions themselves are in ``kernels.gaussian``. Here their shapes and memory
are checked, their results allocated, and their failures given a cause.

Throughout, ``u`` is (time, input) and ``y`` is (time, output), with NaN for a gap.
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.derivatives import Gradient
from bayes_ssm.kernels.gaussian.draws import draw_states, simulate
from bayes_ssm.kernels.gaussian.gradient import kalman_log_density
from bayes_ssm.kernels.gaussian.moments import PREDICTED, Moments, one_step_errors, state_moments
from bayes_ssm.kernels.gaussian.start import first_state
from bayes_ssm.kernels.gaussian.system import System, find_invalid_noise
from bayes_ssm.runtime.memory import FEWER_STATES, require_memory, trace_numbers

# Draws are made in chunks that take at most this many normals.
_MOST_NORMALS = 2**20


def require_shapes(system: System, u: Array, y: Array) -> None:
    """Refuse arrays that do not fit together, since the kernels check no bounds."""
    (steps, p), n, m = y.shape, len(system.diffuse), u.shape[1]
    cores = (n, n), (n, m), (p, n), (p, m), (n, n), (n, p), (p, p), (n,), (p,)
    for name, array, core in zip(System._fields, system.timed, cores, strict=False):
        if array.shape[1:] != core:
            raise ValueError(f"{name} must have the shape {core}, not {array.shape[1:]}")
        if len(array) != 1 and len(array) != steps:
            raise ValueError(
                f"a matrix that varies in time does not have the length of the series: {name} has "
                f"{len(array)} times, and the series {steps}"
            )
    if m and len(u) != steps:
        raise ValueError(
            f"the inputs do not have the length of the series: {len(u)} rows, and not {steps}"
        )
    if system.mean.shape != (n,) or system.cov.shape != (n, n):
        raise ValueError(f"initial_mean and initial_cov must describe {n} state(s)")


def require_trace(
    what: str,
    system: System,
    shape: tuple[int, ...],
    covariances: bool = True,
    results: int = 0,
    way_out: str = "",
) -> None:
    """Check that there is room for a backward pass over (time, output), and for its ``results``."""
    steps, n, diffuse = shape[0], len(system.diffuse), int(system.diffuse.sum())
    require_memory(
        trace_numbers(steps, n, shape[1], diffuse, covariances) + results,
        f"{what} over {steps:,} times and {n:,} states",
        f"{way_out}take a shorter record, or {FEWER_STATES}",
    )


def log_likelihood(system: System, u: Array, y: Array) -> float:
    """Return log p(y), or -inf."""
    require_shapes(system, u, y)
    value, *_ = kalman_log_density(*system.around(u, y), 0)
    return float(value[0])


def gradient(system: System, u: Array, y: Array, *names: str) -> tuple[float, Gradient]:
    """Return log p(y) and its derivatives with respect to the named arrays."""
    require_shapes(system, u, y)
    require_trace("the gradient", system, y.shape, "A" in names or "C" in names)
    wanted = sum(1 << Gradient._fields.index(name) for name in names)
    value, *derivatives = kalman_log_density(*system.around(u, y), wanted)
    return float(value[0]), Gradient(*derivatives)


def _has_first_state(system: System) -> bool:
    _, _, exists = first_state(system)
    return exists


def require_density(value: float, system: System) -> None:
    """Raise an error that says why a log-likelihood is -inf, if it is."""
    if value > -np.inf:
        return
    _, has_stationary_cov = system.stationary
    if find_invalid_noise(system.Q, system.S, system.R) >= 0:
        cause = "[[Q, S], [Sᵀ, R]] is not positive semidefinite"
    elif _has_first_state(system):
        cause = "an output with no variance differs from its prediction, or a variance overflowed"
        if system.C.shape[1] > 1:
            cause += ". A variance below 1e-13 of what the outputs share counts as none"
    elif has_stationary_cov:
        cause = "A is not stable on the states that start stationary; give diffuse or initial_cov"
    else:
        cause = "initial_cov is not positive semidefinite"
    raise ValueError(f"the data have no density under this system: {cause}")


def moments(
    system: System,
    u: Array,
    y: Array,
    given: int,
    *,
    covariances: bool = False,
    lagged: bool = False,
    readout: Array | None = None,
    last: int | None = None,
) -> Moments:
    """Return the states' moments, and those of ``readout @ x``, at all or the ``last`` times."""
    require_shapes(system, u, y)
    steps, n = len(y) if last is None else last, len(system.mean)
    readout = np.empty((1, 0, n)) if readout is None else readout
    cov_steps, lag_steps = steps if covariances else 0, steps if lagged else 0
    results = 2 * steps * (n + readout.shape[1]) + (cov_steps + lag_steps) * n * n
    way_out = "leave out covariances=True, " if covariances else ""
    require_trace("the moments", system, y.shape, results=results, way_out=way_out)
    out = Moments(
        np.empty((steps, n)),
        np.empty((steps, n)),
        np.empty((cov_steps, n, n)),
        np.empty((lag_steps, n, n)),
        readout,
        np.empty((steps, readout.shape[1])),
        np.empty((steps, readout.shape[1])),
    )
    require_density(state_moments(out, system, u, y, given), system)
    return out


def state_draws(system: System, u: Array, y: Array, draws: int, rng: np.random.Generator) -> Array:
    """Return draws (draw, time, state) of the states given ``y``."""
    require_shapes(system, u, y)
    (steps, p), n = y.shape, len(system.mean)
    way_out = "ask for fewer draws, " if draws > 1 else ""
    require_trace(f"{draws:,} path(s)", system, y.shape, results=draws * steps * n, way_out=way_out)
    out = np.empty((draws, steps, n))
    size = max(1, _MOST_NORMALS // ((steps + 1) * (n + p)))
    for first in range(0, draws, size):
        chunk = out[first : first + size]
        normals = rng.standard_normal((len(chunk), steps + 1, n + p))
        value, resolved = draw_states(chunk, system, u, y, normals)
        require_density(value, system)
        if not resolved:
            raise ValueError(
                "the data leave part of the diffuse start undetermined, so the states cannot be "
                "drawn: there are too few observations, or some states are collinear or never seen"
            )
    return out


def output_drift(system: System, u: Array) -> Array:
    """Return D u + d as (time or 1, output)."""
    return system.d + (system.D @ u[:, :, None])[:, :, 0]


def over_time(system: System, steps: int, *names: str) -> System:
    """Write the named arrays out for each time, so that each time has a derivative of its own."""
    arrays = {name: getattr(system, name) for name in names}
    return system._replace(**{k: x.repeat(steps // len(x), axis=0) for k, x in arrays.items()})


def window(system: System, first: int, last: int, mean: Array, cov: Array) -> System:
    """Return the system for the times from ``first`` up to ``last``, with a known start."""
    cut = system.map_timed(lambda x: x if len(x) == 1 else x[first:last])
    diffuse, stationary = np.zeros(len(mean), bool), np.zeros(2, bool)
    return cut._replace(mean=mean, cov=cov, diffuse=diffuse, stationary=stationary)


def one_step(system: System, u: Array, y: Array) -> tuple[Array, Array]:
    """Return each cell's log-density and standardised error, given the cells before it."""
    require_shapes(system, u, y)
    require_trace("the residuals", system, y.shape, covariances=False)
    terms, residuals = np.empty(y.shape), np.empty(y.shape)
    require_density(one_step_errors(terms, residuals, system, u, y), system)
    return terms, residuals


def forecast(
    system: System, u: Array, y: Array, steps: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return a draw, the mean and the sd of the outputs for ``steps`` after ``y``.

    The arrays that vary in time cover both. A draw is NaN where its sd is infinite.
    """
    (past, p), n = y.shape, len(system.mean)
    for name, array in zip("ABCDQSRcdu", (*system.timed, u), strict=True):
        if len(array) not in (1, past + steps):
            raise ValueError(
                f"{name} varies in time, and its future is not known: build it from a pm.Data, "
                "and give that data's future values to bs.forecast by name"
            )
    extended = np.vstack([y, np.full((steps, p), np.nan)])
    out = moments(system, u, extended, PREDICTED, readout=system.C, last=steps)
    paths = np.empty((1, past + 1, n))
    draw_states(paths, system, u, extended[: past + 1], rng.standard_normal((1, past + 2, n + p)))
    ahead = window(system, past, past + steps, paths[0, -1], np.zeros((n, n)))
    u, normals = u[-steps:], rng.standard_normal((steps + 1, n + p))
    draw, _ = simulate(*ahead.around(u, extended[:0]), normals)
    sd = np.sqrt(out.readout_variance + np.diagonal(ahead.R, axis1=1, axis2=2))
    return np.where(sd < np.inf, draw, np.nan), out.readout_mean + output_drift(ahead, u), sd
