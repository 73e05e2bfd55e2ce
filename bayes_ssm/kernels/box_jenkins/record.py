"""The density of whole records under a Box-Jenkins model, and draws of them.

Each output has a model of its own, as `polynomials` defines it. The kernels' arguments are

    structures      (output, entry)
    coefficients    (output, slot)              θ, and then MOST_TERMS slots for the standardised
                                                terms z of each input's B
    settings        (output, 2)                 the least σ, and the prior sd of a drift's slope
    u               (experiment, time, input)
    y               (experiment, time, output)  NaN is a gap
    spans           (experiment, 2)             the first and the stop of each experiment's times
"""

import numpy as np

from bayes_ssm.kernels.algebra.dense import factor_covariance, padded
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.compiling import inner, kernel, routine

from .likelihood import OutputRecord, first_states, log_likelihood_given, regress
from .polynomials import (
    DELAYS,
    DRIFT,
    EDGE,
    EDGE_POLES,
    MOST_NOISE_TERMS,
    MOST_POLES,
    MOST_TERMS,
    NOISE_POLES,
    NOISE_ZEROS,
    ORDER,
    SCALE_SLOTS,
    TERMS,
    dynamics,
)
from .whitening import noise_covariance


@kernel
def is_valid(structure: Indices) -> bool:
    """Say whether a structure's entries are within the range that the kernels serve.

    No entry is negative, EDGE is one of its kinds, F has at least one pole and those on the edge,
    B has at least one term, and no polynomial is longer than its slots.
    """
    for entry in structure:
        if entry < 0:
            return False
    return (
        structure[EDGE] < len(EDGE_POLES)
        and max(1, EDGE_POLES[structure[EDGE]]) <= structure[ORDER] <= MOST_POLES
        and 1 <= structure[TERMS] <= MOST_TERMS
        and max(structure[NOISE_ZEROS], structure[NOISE_POLES]) <= MOST_NOISE_TERMS
    )


@kernel
def term_slots(structure: Indices) -> Indices:
    """Return the slots of the terms of B that a structure uses, input after input.

    They index a row of ``coefficients``, and there are inputs × TERMS of them.
    """
    inputs, terms = len(structure) - DELAYS, structure[TERMS]
    slots = np.empty(inputs * terms, np.int64)
    for j in range(inputs):
        for term in range(terms):
            slots[j * terms + term] = SCALE_SLOTS + inputs + j * MOST_TERMS + term
    return slots


@kernel
def record_of(output: int, settings: Array, u: Array, spans: Indices, y: Array) -> OutputRecord:
    """Return one output and the inputs, the experiments one after another.

    ``output`` is a position on the last axis of ``y``, and the arrays are as the module describes.
    Only the times within ``spans`` are kept, and each input loses its first value in each
    experiment.
    """
    bounds = np.zeros(len(spans) + 1, np.int64)
    for i in range(len(spans)):
        bounds[i + 1] = bounds[i] + spans[i, 1] - spans[i, 0]
    values, inputs = np.empty(bounds[-1]), np.empty((u.shape[2], bounds[-1]))
    for i in range(len(spans)):
        first = spans[i, 0]
        for t in range(first, spans[i, 1]):
            values[bounds[i] + t - first] = y[i, t, output]
            for j in range(len(inputs)):
                inputs[j, bounds[i] + t - first] = u[i, t, j] - u[i, first, j]
    return OutputRecord(values, inputs, bounds, settings[output, 0], settings[output, 1])


@inner
def _check_shapes(structures: Indices, coefficients: Array, u: Array, y: Array) -> None:
    """Raise unless the arrays agree in their shapes, since no index is checked later."""
    inputs, outputs = u.shape[2], y.shape[2]
    if (
        structures.shape != (outputs, DELAYS + inputs)
        or coefficients.shape != (outputs, SCALE_SLOTS + inputs * (1 + MOST_TERMS))
        or u.shape[:2] != y.shape[:2]
    ):
        raise ValueError("the structure, the coefficients, u and y do not agree in their shapes")


@kernel
def log_density(
    structures: Indices, coefficients: Array, settings: Array, u: Array, spans: Indices, y: Array
) -> tuple[Array]:
    """Return the log-likelihood log p(y | structures, θ, z), summed over the outputs.

    The states and each experiment's level, load and slope are integrated out by `regress` (de Jong
    1991), with a flat prior on the level. The arguments are as the module describes.

    The result is a tuple of one array of shape (1,). It is -inf for a structure that is not valid,
    or if the filter fails.
    """
    _check_shapes(structures, coefficients, u, y)
    total = np.zeros(1)
    for output in range(len(structures)):
        structure = structures[output]
        if not is_valid(structure):
            total[0] = -np.inf
            break
        slots = term_slots(structure)
        z = np.empty(len(slots))
        for k in range(len(slots)):
            z[k] = coefficients[output, slots[k]]
        fit = regress(record_of(output, settings, u, spans, y), structure, coefficients[output])
        total[0] += log_likelihood_given(fit, z)
    return (total,)


@routine
def _simulate_one(record: OutputRecord, structure: Indices, theta: Array, normals: Array) -> Array:
    """Run the recursions of `whitening` forwards for one experiment, from a level of 0.

    ``normals`` holds e for each time, then as many for the plant's first states, then those for the
    noise's first states. Its last two are for the slope and the load. The result is (time,).
    """
    model, steps, terms = dynamics(structure, theta, record.floor), len(record.y), structure[TERMS]
    slots, size = term_slots(structure), max(len(model.C), len(model.D)) - 1
    root = padded(size, size)
    factor_covariance(root, noise_covariance(model.C, model.D)[0])
    load, slope = model.tau * normals[-1], record.slope_scale * structure[DRIFT] * normals[-2]
    # x[t] and s[t] gather all that the earlier times pass on to x[0] and s[0] at time t.
    x, s, y = np.zeros(steps + MOST_POLES), np.zeros(steps + MOST_NOISE_TERMS), np.zeros(steps)
    for i in range(size):
        for j in range(size):
            s[i] += model.sigma * root[i, j] * normals[2 * steps + j]
    for t in range(steps):
        x[t] += model.tau * normals[steps + t] * (t < first_states(structure)) + load * (t > 0)
        for k in range(len(slots)):
            lag = 1 + structure[DELAYS + k // terms] + k % terms
            if t >= lag:
                x[t] += model.scales[k // terms] * theta[slots[k]] * record.u[k // terms, t - lag]
        e = model.sigma * normals[t]
        v = s[t] + e
        y[t] = x[t] + v + slope * t
        for i in range(1, len(model.F)):
            x[t + i] += model.N[i] * v - model.F[i] * (x[t] + v)
        for i in range(1, len(model.D)):
            s[t + i] -= model.D[i] * v
        for i in range(1, len(model.C)):
            s[t + i] += model.C[i] * e
    return y


@kernel
def simulate(
    structures: Indices,
    coefficients: Array,
    settings: Array,
    u: Array,
    spans: Indices,
    y: Array,
    normals: Array,
) -> tuple[Array]:
    """Draw new records from the model, with new noise, first states, loads and slopes.

    A flat prior has no draws, so each experiment is put at the level that gives it the mean of
    ``y`` where that is seen. The arguments are as the module describes, and

        normals     (experiment, output, 2 time + MOST_NOISE_TERMS + 2)     standard normals

    The result is a tuple of one array of the shape of ``y``, which is NaN outside ``spans``.
    """
    _check_shapes(structures, coefficients, u, y)
    drawn = np.full(y.shape, np.nan)
    for output in range(len(structures)):
        if not is_valid(structures[output]):
            raise ValueError("the structure has an entry outside its range")
        for i in range(len(spans)):
            record = record_of(output, settings, u[i : i + 1], spans[i : i + 1], y[i : i + 1])
            own = _simulate_one(
                record, structures[output], coefficients[output], normals[i, output]
            )
            level, seen = 0.0, 0
            for t in range(len(own)):
                if not np.isnan(record.y[t]):
                    level, seen = level + record.y[t] - own[t], seen + 1
            for t in range(len(own)):
                drawn[i, spans[i, 0] + t, output] = own[t] + level / max(seen, 1)
    return (drawn,)
