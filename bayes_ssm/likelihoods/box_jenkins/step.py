"""The PyMC step that draws a plant's structure and its coefficients together."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods import STEP_METHODS
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.graph import NUMPY
from bayes_ssm.core.record import records_of
from bayes_ssm.core.steps import OwnStep, Point

from .distribution import BoxJenkinsRV
from .inputs import PlantInputs
from .priors import PlantCoefficientsRV, StructureRV
from .search.chain import Chain
from .searched import findings, is_searched


class PlantStep(OwnStep):
    """Move between the structures that the search has left, with all linear terms integrated out.

    The terms of B are then drawn exactly. Every other factor of the model's density that involves
    the plant, a `pm.Potential` say, is honoured by a Metropolis correction.
    """

    name = "plant"
    default_tune_steps = 200
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        "acceptance_rate": (np.float64, []),
        "moves": (np.int64, []),
    }

    def __new__(cls, vars: Sequence[TensorVariable], **options: object) -> "PlantStep":
        return super().__new__(cls, vars, **options | {"blocked": True})

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        model: pm.Model | None = None,
        rng: RandomSeed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        searched = (x for x in records_of(model, BoxJenkinsRV) if is_searched(model, x))
        if (record := next(searched, None)) is None:
            raise ValueError(
                "A plant's structure and coefficients are sampled together, so both must be free "
                "and its record observed. To fix the structure, give order= and delay=."
            )
        free = PlantInputs.of(record).free
        self.vars = [model.rvs_to_values[variable] for variable in free]
        self._findings = findings(model, record)
        normal = free[1].owner
        self._prior = [x.eval(mode=NUMPY) for x in normal.op.dist_params(normal)]
        others = [
            factor
            for factor in (*model.basic_RVs, *model.potentials)
            if factor not in (record, *free) and not set(free).isdisjoint(ancestors([factor]))
        ]
        self._names = [value.name for value in model.value_vars]
        self._log_weight: Callable[..., float] | None = None
        if others:
            total = pt.sum([term.sum() for term in model.logp(others, sum=False)])
            options = {"on_unused_input": "ignore", **(compile_kwargs or {})}
            self._log_weight = pm.compile(model.value_vars, total, **options)
        self.setup_chain(get_random_generator(rng), tune=0, draws=0)
        # Compile the kernels here, and not once in each chain's process.
        Chain(self._findings[0], 0, np.random.default_rng(0)).advance()

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._chains = [Chain(found, tune, self.rng) for found in self._findings]
        self._has_started = False

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        names = [value.name for value in self.vars]
        places = [chain.place for chain in self._chains]
        structures, coefficients = [], self.rng.normal(*self._prior)
        for chain, row in zip(self._chains, coefficients, strict=True):
            structure, slots, values = chain.advance()
            structures.append(structure)
            row[slots] = values
        proposal = point | dict(zip(names, (np.array(structures), coefficients), strict=True))
        acceptance = min(chain.acceptance for chain in self._chains)
        if self._log_weight is not None and self._has_started:
            now, then = (self._log_weight(*map(x.get, self._names)) for x in (point, proposal))
            if now > -np.inf and not np.log(self.rng.random()) < then - now:
                proposal, acceptance = point, 0.0
                for chain, place in zip(self._chains, places, strict=True):
                    chain.place = place
        self._has_started = True
        moves = sum(chain.moves for chain in self._chains)
        return proposal, [{"acceptance_rate": acceptance, "moves": moves}]

    @classmethod
    def claims(cls, model: pm.Model, variable: TensorVariable) -> bool:
        return isinstance(variable.owner.op, StructureRV | PlantCoefficientsRV)


STEP_METHODS.append(PlantStep)
