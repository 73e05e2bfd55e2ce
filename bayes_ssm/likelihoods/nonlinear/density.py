"""The density of a model whose likelihood a particle filter can only estimate."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from bayes_ssm.core.graph import observed_values
from bayes_ssm.core.record import RecordRV
from bayes_ssm.kernels.arrays import Array

from .op import Filtering

_REPLICATES = 12


class FilteredRV(RecordRV):
    """Its inputs are the generator, the parameters in the order of their names, and the record."""

    __props__ = (*RecordRV.__props__, "filtering")
    filtering: Filtering

    @staticmethod
    def unpack(inputs: Sequence[Variable]) -> list[Variable]:
        """Return the parameters among a node's inputs."""
        return list(inputs[1:-1])


class NoisyDensity:
    """A model's log-density in two parts: the exact factors, and the particle estimates."""

    def __init__(self, model: pm.Model) -> None:
        records = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, FilteredRV)]
        if not records:
            raise ValueError("model has no observed bs.Nonlinear variable")
        self.others = [x for x in (*model.basic_RVs, *model.potentials) if x not in records]
        self.parameters = [x for rv in records for x in FilteredRV.unpack(rv.owner.inputs)]
        self._records = [(rv.owner.op.filtering, observed_values(model, rv)) for rv in records]

    def estimate(self, values: Sequence[Array], rng: np.random.Generator) -> float:
        """Return a new estimate of the log-likelihood, for these values of ``parameters``."""
        rest = iter(values)
        return sum(
            filtering.estimate(list(islice(rest, len(filtering.names))), y, rng)
            for filtering, y in self._records
        )

    def noise(self, values: Sequence[Array], rng: np.random.Generator) -> float:
        """Return the sd of that estimate."""
        found = np.array([self.estimate(values, rng) for _ in range(_REPLICATES)])
        return float(found.std(ddof=1)) if np.isfinite(found).all() else np.inf
