"""The Box-Jenkins plants that a record could come from: their prior, and their likelihood."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.aliases import Records
from bayes_ssm.core.labels import Labels
from bayes_ssm.intake import read_count
from bayes_ssm.kernels.arrays import Array, Mask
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
    default_prior,
    settings_for,
    with_terms,
)
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import log

from .delayed_records import Delay, read_delays
from .excited_records import read_plant_records


class BoxJenkins:
    """The experiments on a plant, and every Box-Jenkins structure that could explain them.

    The arguments are those of `plant`. The model's ``structure`` and ``coefficients`` must have
    the two priors below, on which their sampler relies.

    Attributes
    ----------
    coords : dict
        The coordinates that the model needs.
    """

    def __init__(
        self,
        y: Records,
        u: Records,
        dt: float = 1.0,
        *,
        order: int | None = None,
        delay: Delay | None = None,
    ) -> None:
        if order is not None:
            order = read_count(order, "order")
            if order > slots.MOST_POLES:
                raise ValueError(
                    f"order must be at most {slots.MOST_POLES}, not {order}: see linear_system"
                )
        logged, inputs = read_plant_records(y, u, dt)
        self._y, self._u = logged.y.padded(), inputs.padded(0.0)
        self._spans = logged.y.spans.astype(np.int64)
        input_names, output_names = logged.input_names, logged.y.first.columns
        known = _known_delays(delay, input_names, int(np.diff(self._spans).max()))
        self._settings = np.zeros((len(output_names), 2))
        self._priors = []
        for i in range(len(output_names)):
            record = record_of(i, self._settings, self._u, self._spans, self._y)
            _require_movement(record.u, input_names)
            self._settings[i] = settings_for(record)
            self._priors.append(default_prior(record, order, known))

        self._labels = Labels(logged.y.index, (), output_names, input_names, float(dt))
        self._dims = ["time"]
        if not logged.is_single:
            self._labels = self._labels._replace(series=tuple(logged.y.members))
            self._dims.insert(0, "series")
        if not logged.y.first.is_vector:
            self._dims.append("output")
        coords = {dim: getattr(self._labels, dim) for dim in {*self._dims, "output", "input"}}
        coords["entry"] = [*ENTRIES, *(f"delay[{name}]" for name in input_names)]
        coords["slot"] = slot_names(input_names)
        self.coords = dict(sorted(coords.items()))

    def structure_prior(self) -> Variable:
        """Return the distribution (output, entry) of the degrees, the delays and the like."""
        form, noise, delays, _, _ = self._tables()
        return StructureRV.rv_op(form, noise, delays)

    def coefficient_prior(self) -> Variable:
        """Return the distribution (output, slot) of the coefficients of every structure."""
        _, _, _, mean, sd = self._tables()
        rng = pt.random.shared_rng(seed=None)
        return PlantCoefficientsRV()(mean, sd, rng=rng, return_next_rng=True)[1]

    def properties(self, structure: Variable, coefficients: Variable) -> dict[str, Variable]:
        """Return the variables that `plant` documents, from ``order`` to ``sigma``, by name."""
        edge = structure[:, slots.EDGE]
        edge_poles = pt.constant(np.array(slots.EDGE_POLES))[edge]
        variance = self._settings[:, 0] ** 2 + pt.exp(2 * coefficients[:, slots.LOG_SIGMA])
        return {
            "order": structure[:, slots.ORDER],
            "delay": structure[:, slots.DELAYS :],
            "integrators": edge_poles * (edge < slots.UNSTABLE),
            "unstable_poles": edge_poles * (edge >= slots.UNSTABLE),
            "drift": structure[:, slots.DRIFT],
            "sigma": pt.sqrt(variance),
        }

    def observe(
        self, name: str, structure: Variable, coefficients: Variable, *, drop_outliers: bool = True
    ) -> Variable:
        """Add the experiments to the current model, and the data ``outliers`` if it drops any."""
        dropped = self._outliers() if drop_outliers else np.zeros(self._y.shape, bool)
        dims = tuple(self._dims)
        shape = [len(self.coords[dim]) for dim in dims]
        records = pt.constant(np.where(dropped, np.nan, self._y).reshape(shape))
        fixed = pt.constant(self._settings), pt.constant(self._u), pt.constant(self._spans)
        family = BoxJenkinsBatchRV if self._labels.series else BoxJenkinsRV
        rv = family.rv_op(
            PlantInputs(structure, coefficients, *fixed, records), labels=self._labels
        )
        rv = pm.modelcontext(None).register_rv(rv, name, observed=records, dims=dims)
        if dropped.any():
            pm.Data("outliers", dropped.reshape(shape).astype("int8"), dims=dims)
            log.warning(
                "%d outlier(s) in y became gaps: bs.describe lists them, and drop_outliers=False "
                "keeps them.",
                dropped.sum(),
            )
        return rv

    def _tables(self) -> list[Array]:
        """Return each field of the outputs' priors, stacked over the outputs."""
        priors = [with_terms(prior) for prior in self._priors]
        return [np.array(field) for field in zip(*priors, strict=True)]

    def _outliers(self) -> Mask:
        time = np.arange(self._y.shape[1])
        inside = (self._spans[:, :1] <= time) & (time < self._spans[:, 1:])
        dropped = np.zeros(self._y.shape, bool)
        with progress("Comparing structures", None) as advance:
            for i, prior in enumerate(self._priors):
                record = record_of(i, self._settings, self._u, self._spans, self._y)
                dropped[inside, i] = outliers_of(record, prior, advance)
        return dropped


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
