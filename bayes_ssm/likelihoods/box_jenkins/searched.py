"""Read a Box-Jenkins model off its graph, and search its structures."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from bayes_ssm.core.graph import observed_values, value_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.box_jenkins.likelihood import OutputRecord
from bayes_ssm.kernels.box_jenkins.polynomials import SCALE_SLOTS
from bayes_ssm.kernels.box_jenkins.record import record_of
from bayes_ssm.runtime.progress import progress

from .inputs import PlantInputs
from .priors import PlantCoefficientsRV, StructureRV
from .search.findings import Findings, findings_for
from .search.priors import Prior


def _value(variable: Variable) -> Array:
    return np.array(value_of(variable), order="C")


def is_searched(model: pm.Model, record: Variable) -> bool:
    """Say whether a record's structure and coefficients are both free, with their own priors."""
    pairs = zip(PlantInputs.of(record).free, (StructureRV, PlantCoefficientsRV), strict=True)
    return all(x in model.free_RVs and isinstance(x.owner.op, op) for x, op in pairs)


def _problems(parts: PlantInputs, y: Array) -> Iterator[tuple[OutputRecord, Prior]]:
    settings, u, spans = map(_value, (parts.settings, parts.u, parts.spans))
    tables = [_value(table) for table in parts.structures.owner.inputs[1:]]
    normal = parts.coefficients.owner
    moments = [_value(x)[:, : SCALE_SLOTS + u.shape[2]] for x in normal.op.dist_params(normal)]
    for i in range(len(settings)):
        record = record_of(i, settings, u, spans.astype(np.int64), y.reshape(*u.shape[:2], -1))
        yield record, Prior(*(array[i] for array in (*tables, *moments)))


def findings(model: pm.Model, record: Variable, progressbar: bool = True) -> list[Findings]:
    """Return what the search finds for each output of a record that `is_searched`."""
    parts = PlantInputs.of(record)
    with progress("Comparing structures", None, progressbar) as advance:
        problems = _problems(parts, observed_values(model, record))
        return [findings_for(*problem, advance) for problem in problems]
