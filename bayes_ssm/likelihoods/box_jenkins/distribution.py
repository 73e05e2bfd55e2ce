"""The distribution of records from a Box-Jenkins model whose structure is a variable too."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable

from bayes_ssm.core.draws import stack_draws
from bayes_ssm.core.estimation import Estimation
from bayes_ssm.core.labels import Labels
from bayes_ssm.core.plants import NoisySystem, PlantRV
from bayes_ssm.core.wording import Sections
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.box_jenkins.polynomials import MOST_NOISE_TERMS

from .description import EQUATIONS, describe_findings
from .estimators import likeliest_plant
from .inputs import PlantInputs, system_for
from .op import BoxJenkinsLogDensity, BoxJenkinsSimulate
from .searched import is_searched


class BoxJenkinsRV(PlantRV):
    """One experiment on a plant."""

    name = "box_jenkins"
    _print_name = ("BoxJenkins", "\\operatorname{BoxJenkins}")

    @classmethod
    def rv_op(cls, parts: PlantInputs, *, labels: Labels) -> Variable:
        inputs = [normalize_rng_param(None), *map(pt.as_tensor, parts)]
        inner = [variable.type() for variable in inputs]
        parts = PlantInputs(*inner[1:])
        count, steps, _ = parts.u.type.shape
        shape = count, len(labels.output), 2 * steps + MOST_NOISE_TERMS + 2
        next_rng, normals = pt.random.normal(size=shape, rng=inner[0], return_next_rng=True)
        drawn = BoxJenkinsSimulate()(*parts[:-1], _with_all_axes(parts.records, parts), normals)
        y = pt.specify_shape(drawn.reshape(parts.records.type.shape), parts.records.type.shape)
        return cls(inner, [next_rng, y], labels=labels)(*inputs)

    def structure(self, record: Variable) -> dict[str, object]:
        return {"family": "Box-Jenkins"}

    def describe(self, model: pm.Model, record: Variable) -> Sections:
        found = describe_findings(model, record) if is_searched(model, record) else {}
        return super().describe(model, record) | found

    def default_equations(self, model: pm.Model, record: Variable) -> list[str]:
        return EQUATIONS

    def estimate(self, record: Variable, request: Estimation) -> xr.DataTree | None:
        if not is_searched(request.model, record):
            return None
        return likeliest_plant(request.model, record, request.method, request.progressbar)

    def plant(self, model: pm.Model, record: Variable, posterior: xr.Dataset) -> list[Array]:
        system, blocks = system_for(model, record, posterior, np.zeros(len(self.labels.input)))
        kept = np.concatenate([block.plant for block in blocks])
        A, B, C, D = system.A[0], system.B[0], system.C[0], system.D[0]
        return stack_draws(model, posterior, [A[kept][:, kept], B[kept], C[:, kept], D])

    def noisy_plant(self, model: pm.Model, record: Variable, posterior: xr.Dataset) -> NoisySystem:
        """The load, which is part of the first state, makes up for the inputs' operating point."""
        system, blocks = system_for(model, record, posterior, np.zeros(len(self.labels.input)))
        wanted = [*(x[0] for x in system.timed), system.cov]
        *matrices, first_cov = stack_draws(model, posterior, wanted)
        found = NoisySystem(*matrices)
        for block in blocks:  # a draw with no drift gets no slope to fit to the other record
            found.A[..., block.level, block.slope] = first_cov[..., block.slope, block.slope] > 0
        return found


class BoxJenkinsBatchRV(BoxJenkinsRV):
    """Several experiments on a plant, each with its own first state, level and drift."""


def _with_all_axes(records: Variable, parts: PlantInputs) -> Variable:
    return records.reshape((*parts.u.type.shape[:2], parts.settings.type.shape[0]))


@_logprob.register(BoxJenkinsRV)
def _logp(op: BoxJenkinsRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    parts = PlantInputs(*inputs[1:])
    y = pt.specify_shape(pt.as_tensor(values[0]).astype("float64"), parts.records.type.shape)
    return BoxJenkinsLogDensity()(*parts[:-1], _with_all_axes(y, parts))[0]
