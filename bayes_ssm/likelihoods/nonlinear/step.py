"""Particle marginal Metropolis-Hastings (Andrieu et al. 2010) as a PyMC step method."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods import STEP_METHODS
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn
from rich.table import Column

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.steps import OwnStep, Point
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import log

from .density import FilteredRV, NoisyDensity
from .proposal import Proposal, prior_widths

_MEASURE_EVERY = 100
_MOST_NOISE = 3.0


class ParticleStep(OwnStep):
    """A random walk over the parameters of a ``bs.Nonlinear``, judged by a particle filter.

    ``pm.sample`` assigns it by itself. The estimate at the current point is kept until a proposal
    is accepted, which makes the posterior exact. The proposal adapts during tuning only.

    ``sample_stats`` holds ``accepted``, ``acceptance_rate``, ``scaling``,
    ``log_likelihood_estimate``, and ``log_likelihood_sd``: the noise of that estimate, as last
    measured in tuning. Above about 2 the chain sticks, and needs more particles.

    Parameters
    ----------
    vars : list of variables, optional
        By default, and at least, all that the filter's parameters depend on.
    """

    name = "particle"
    default_tune_steps = 1500
    default_draws = 4000  # a random walk needs more than NUTS to pass the same checks
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "accepted": (bool, []),
        "acceptance_rate": (np.float64, []),
        "scaling": (np.float64, []),
        "log_likelihood_estimate": (np.float64, []),
        "log_likelihood_sd": (np.float64, []),
    }

    def __new__(
        cls, vars: Sequence[TensorVariable] | None = None, **options: object
    ) -> "ParticleStep":
        options["model"] = model = pm.modelcontext(options.get("model"))
        return super().__new__(cls, vars or model.value_vars, **options | {"blocked": True})

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        model: pm.Model | None = None,
        rng: RandomSeed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        self._density = density = NoisyDensity(model)
        parameters = model.replace_rvs_by_values(density.parameters)
        reached = set(ancestors(parameters))
        needed = [x for x in model.value_vars if x in reached]
        self.vars = needed if vars is None else get_value_vars_from_user_vars(vars, model)
        if missing := [model.values_to_rvs[x].name for x in needed if x not in self.vars]:
            raise ValueError(f"ParticleStep must move {missing} too: no other step is exact there")
        if discrete := [x.name for x in self.vars if x in model.discrete_value_vars]:
            raise ValueError(f"ParticleStep cannot move {discrete}: make them part of the state")
        self._names = [x.name for x in model.value_vars]
        self._exact = pm.compile(
            model.value_vars,
            [model.logp(density.others), *map(pt.as_tensor, parameters)],
            on_unused_input="ignore",
            **(compile_kwargs or {}),
        )
        self.setup_chain(get_random_generator(rng), tune=0, draws=0)
        # Compile the filter here, and not once in each chain's process.
        point = model.initial_point() if initial_point is None else initial_point
        density.estimate(self._evaluate(point)[1], np.random.default_rng(0))

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._tune, self._iteration = tune, 0
        self._position, self._estimate, self._noise = np.empty(0), -np.inf, np.nan

    def _evaluate(self, point: Point) -> tuple[float, list[Array]]:
        with np.errstate(all="ignore"):
            logp, *values = self._exact(*(point[name] for name in self._names))
        return float(logp), values

    def _moved(self, point: Point, position: Array) -> Point:
        moved, first = dict(point), 0
        for x in self.vars:
            old = np.asarray(point[x.name])
            moved[x.name] = position[first : first + old.size].reshape(old.shape).astype(old.dtype)
            first += old.size
        return moved

    def _vector(self, point: Point) -> Array:
        return np.concatenate([np.ravel(point[x.name]) for x in self.vars])

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        density, rng, i, position = self._density, self.rng, self._iteration, self._vector(point)
        prior, values = self._evaluate(point)  # other steps may have moved the other variables
        if i == 0:
            widths = prior_widths(lambda x: self._evaluate(self._moved(point, x))[0], position)
            self._proposal = Proposal(widths, self._tune)
        if i == 0 or (i < self._tune and (self._tune - 1 - i) % _MEASURE_EVERY == 0):
            self._noise = density.noise(values, rng)
            if i == self._tune - 1 and self._noise > _MOST_NOISE:
                message = "The log-likelihood's estimate has an sd of %.1f: use more particles."
                log.warning(message, self._noise)
        # Far from the posterior a lucky estimate can hold a chain, so early tuning renews it.
        if not np.array_equal(position, self._position) or (i < self._tune / 2 and i % 20 == 0):
            self._estimate = density.estimate(values, rng)

        proposed = self._moved(point, position + self._proposal.draw(rng))
        new_prior, values = self._evaluate(proposed)
        estimate = density.estimate(values, rng) if np.isfinite(new_prior) else -np.inf
        gain = new_prior + estimate - prior - self._estimate
        acceptance = float(np.exp(min(gain, 0.0))) if estimate > -np.inf else 0.0
        if accepted := bool(rng.random() < acceptance):
            point, self._estimate = proposed, estimate
        self._position, self._iteration = self._vector(point), i + 1
        if i < self._tune:
            self._proposal.adapt(self._position, acceptance, self._noise)
        found = accepted, acceptance, self._proposal.scale, self._estimate, self._noise
        return point, [dict(zip(self.stats_dtypes_shapes, found, strict=True))]

    @classmethod
    def claims(cls, model: pm.Model, variable: TensorVariable) -> bool:
        records = (rv for rv in model.basic_RVs if isinstance(rv.owner.op, FilteredRV))
        return variable in ancestors(
            [x for rv in records for x in FilteredRV.unpack(rv.owner.inputs)]
        )

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        column = Column("Likelihood sd", ratio=1)
        columns = [TextColumn("{task.fields[log_likelihood_sd]:.2f}", table_column=column)]
        return columns, {"log_likelihood_sd": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda statistics: {"log_likelihood_sd": statistics["log_likelihood_sd"]},)


# First, so that it wins a tie: another step would take the fixed-seed estimate for the likelihood.
STEP_METHODS.insert(0, ParticleStep)
