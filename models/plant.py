"""A plant of unknown order and dead time, with noise of its own (Box and Jenkins 1970).

    y[t] = Σⱼ (Bⱼ / F) uⱼ[t - 1 - delayⱼ] + (C / D) e[t] + level + slope t        e[t] ~ N(0, σ²)

B, C, D and F are polynomials in the lag, and each output has its own. Their degrees, the delays,
and whether there is an integrator, an unstable pole or a slope, are variables of the model.

>>> model = plant(y, u, dt=0.1)
>>> bs.describe(model)
>>> idata = bs.sample(model, random_seed=1)
>>> bs.control.margins(model, idata, bs.control.pid(kp=3, ti=12))
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.core.labels import Labels
from bayes_ssm.intake import read_count
from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.kernels.box_jenkins.record import record_of
from bayes_ssm.likelihoods.box_jenkins.distribution import BoxJenkinsBatchRV, BoxJenkinsRV
from bayes_ssm.likelihoods.box_jenkins.inputs import PlantInputs
from bayes_ssm.likelihoods.box_jenkins.priors import (
    ENTRIES,
    PlantCoefficientsRV,
    StructureRV,
    slot_names,
)
from bayes_ssm.likelihoods.box_jenkins.search.findings import outliers_of
from bayes_ssm.likelihoods.box_jenkins.search.priors import (
    Prior,
    default_prior,
    settings_for,
    with_terms,
)
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import log

from ._building.delayed_records import Delay, Experiments, read_delays
from ._building.excited_records import read_plant_records


def plant(
    y: object,
    u: object,
    dt: float = 1.0,
    *,
    order: int | None = None,
    delay: Delay | None = None,
    drop_outliers: bool = True,
) -> pm.Model:
    """Model an input/output record, logged in open or closed loop, with no choice to make.

    Building the model compares some hundred structures, which takes seconds. `bs.describe` says
    what that found, and `bs.sample` draws the structure along with the coefficients.

    Parameters
    ----------
    y : (time,) or (time, output) array, Series or DataFrame
        The outputs, in any units. NaN is a gap. A list or a dict holds several experiments on one
        plant, each with its own first state, level and slope.
    u : (time,) or (time, input) array, Series or DataFrame
        The inputs, of each experiment. u[t] is held until t + 1, and y[t + 1] first shows it.
    dt : float
        The sampling interval, which sets the unit of frequencies and times.
    order : int, optional
        The number of poles of each output, up to 10, if it is known. It leaves out the dead time.
    delay : int, or a list or a dict by name with one for each input, optional
        The dead time in whole samples, if it is known. An input that a dict leaves out stays free.
    drop_outliers : bool
        Whether a sample more than five standard deviations from what all the others predict
        becomes a gap. The data ``outliers`` marks those that did.

    Returns
    -------
    pymc.Model
        With the variables ``order``, ``delay``, ``integrators``, ``unstable_poles``, ``drift``
        and ``sigma`` for each output. They follow from ``structure`` and ``coefficients``, whose
        meaning changes with the structure: read the plant through `bs.control`.

    Raises
    ------
    ValueError
        If an input never moves, or only follows the outputs, so that nothing can tell its effect.
    """
    if order is not None and (order := read_count(order, "order")) > slots.MOST_POLES:
        raise ValueError(
            f"order must be at most {slots.MOST_POLES}, not {order}: see linear_system"
        )
    if not isinstance(drop_outliers, bool | np.bool_):
        raise TypeError(f"drop_outliers must be True or False, not {drop_outliers!r}")
    logged, inputs = read_plant_records(y, u, dt)
    values, drive, spans = logged.y.padded(), inputs.padded(0.0), logged.y.spans.astype(np.int64)
    known = _known_delays(delay, logged.input_names, int(np.diff(spans).max()))
    output_names = logged.y.first.columns
    settings, priors = np.zeros((len(output_names), 2)), []
    for i in range(len(output_names)):
        record = record_of(i, settings, drive, spans, values)
        _require_movement(record.u, logged.input_names)
        settings[i] = settings_for(record)
        priors.append(default_prior(record, order, known))
    dropped = np.zeros(values.shape, bool)
    if drop_outliers:
        dropped = _find_outliers(priors, settings, drive, spans, values)

    labels = Labels(logged.y.index, (), output_names, logged.input_names, float(dt))
    labels = labels if logged.is_single else labels._replace(series=tuple(logged.y.members))
    dims = _record_dims(logged)
    coords = {dim: getattr(labels, dim) for dim in {*dims, "output", "input"}}
    coords["entry"] = [*ENTRIES, *(f"delay[{name}]" for name in logged.input_names)]
    coords["slot"] = slot_names(logged.input_names)
    shape = [len(coords[dim]) for dim in dims]
    with pm.Model(coords=dict(sorted(coords.items())), model=None) as model:
        structure, coefficients = _declare_variables(model, priors, settings)
        records = pt.constant(np.where(dropped, np.nan, values).reshape(shape))
        fixed = pt.constant(settings), pt.constant(drive), pt.constant(spans)
        parts = PlantInputs(structure, coefficients, *fixed, records)
        family = BoxJenkinsRV if logged.is_single else BoxJenkinsBatchRV
        model.register_rv(family.rv_op(parts, labels=labels), "y", observed=records, dims=dims)
        if dropped.any():
            pm.Data("outliers", dropped.reshape(shape).astype("int8"), dims=dims)
            log.warning(
                "%d outlier(s) in y became gaps: bs.describe lists them, and drop_outliers=False "
                "keeps them.",
                dropped.sum(),
            )
    return model


def _known_delays(delay: Delay | None, names: tuple[str, ...], steps: int) -> list[int | None]:
    if delay is None:
        return [None] * len(names)
    delays = read_delays(delay, names)
    if max(delays) >= steps - 2:
        raise ValueError(f"a delay of {max(delays)} samples leaves no response in {steps} rows")
    given = set(map(str, delay)) if isinstance(delay, Mapping) else set(names)
    return [value if name in given else None for name, value in zip(names, delays, strict=True)]


def _require_movement(u: Array, names: tuple[str, ...]) -> None:
    for name, moves in zip(names, u, strict=True):
        if not moves[:-1].any():
            raise ValueError(
                f"u must move, but {name!r} is constant, so the record cannot show its effect. If "
                "its step came before the first row, use models.process with u_before="
            )
    if np.linalg.matrix_rank(u / abs(u).max(axis=1, keepdims=True), rtol=1e-6) < len(u):
        raise ValueError(
            f"the inputs {list(names)} move together, one as a multiple or a sum of others, so the "
            "record cannot tell their effects apart: leave one out"
        )


def _find_outliers(
    priors: list[Prior], settings: Array, u: Array, spans: Indices, y: Array
) -> np.ndarray:
    time = np.arange(y.shape[1])
    inside, dropped = (spans[:, :1] <= time) & (time < spans[:, 1:]), np.zeros(y.shape, bool)
    with progress("Comparing structures", None) as advance:
        for i, prior in enumerate(priors):
            dropped[inside, i] = outliers_of(record_of(i, settings, u, spans, y), prior, advance)
    return dropped


def _record_dims(logged: Experiments) -> tuple[str, ...]:
    dims = ["time"] if logged.is_single else ["series", "time"]
    return tuple(dims if logged.y.first.is_vector else [*dims, "output"])


def _declare_variables(
    model: pm.Model, priors: list[Prior], settings: Array
) -> tuple[Variable, Variable]:
    form, noise, delays, mean, sd = map(np.array, zip(*map(with_terms, priors), strict=True))
    structure = StructureRV.rv_op(form, noise, delays)
    structure = model.register_rv(structure, "structure", dims=("output", "entry"))
    coefficients = PlantCoefficientsRV()(
        mean, sd, rng=pt.random.shared_rng(seed=None), return_next_rng=True
    )[1]
    coefficients = model.register_rv(coefficients, "coefficients", dims=("output", "slot"))
    edge = structure[:, slots.EDGE]
    edge_poles = pt.constant(np.array(slots.EDGE_POLES))[edge]
    pm.Deterministic("order", structure[:, slots.ORDER], dims="output")
    pm.Deterministic("delay", structure[:, slots.DELAYS :], dims=("output", "input"))
    pm.Deterministic("integrators", edge_poles * (edge < slots.UNSTABLE), dims="output")
    pm.Deterministic("unstable_poles", edge_poles * (edge >= slots.UNSTABLE), dims="output")
    pm.Deterministic("drift", structure[:, slots.DRIFT], dims="output")
    variance = settings[:, 0] ** 2 + pt.exp(2 * coefficients[:, slots.LOG_SIGMA])
    pm.Deterministic("sigma", pt.sqrt(variance), dims="output")
    return structure, coefficients
