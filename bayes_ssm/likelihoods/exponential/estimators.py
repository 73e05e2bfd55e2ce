"""Wagenpfeil's (1995) three ways to choose the parameters of an exponential-family model."""

from collections.abc import Callable

import numpy as np

from bayes_ssm.core.estimation import Estimation, Optimum
from bayes_ssm.core.graph import observed_values
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.gaussian import check_applicable, expect, surrogate
from bayes_ssm.optimise.optimiser import (
    FAR,
    by_differences,
    limits,
    m_step,
    maximise,
    natural_steps,
)
from bayes_ssm.optimise.squarem import accelerate
from bayes_ssm.runtime.results import CONVERGED
from bayes_ssm.system import kalman

from .working_model import SignalProblem, SignalSystem, Working

_EM_CYCLES = 300


class Criteria:
    """The criteria as functions of the unconstrained parameter vector."""

    def __init__(self, parameters: Parameters, smoother: str) -> None:
        model = parameters.model
        if len(model.observed_RVs) > 1:
            raise ValueError("this method needs a model with one observed variable")
        [variable] = model.observed_RVs
        self.parameters, self.smoother = parameters, smoother
        self._family, self._y = variable.owner.op.family, observed_values(model, variable)
        self._evaluate = parameters.function(variable.owner.op.unpack(variable.owner.inputs).flat())

    def optimum(self, request: Estimation) -> Optimum:
        """Search by the method that is asked for."""
        if request.method == "em":
            with request.progress() as advance:
                return self.by_em(advance)
        with request.progress(request.starts) as advance:
            if request.method == "gcv":
                return self.by_gcv(request.starts, request.rng, advance)
            objective, free = by_differences(self.log_likelihood), self.parameters
            search = request.starts, request.rng, advance
            return maximise(objective, free.start, free.transformed, free.names, *search)

    def problem(self, vector: Array) -> SignalProblem:
        """Return the numeric model."""
        arrays = (np.require(x, requirements=["C", "W"]) for x in self._evaluate(vector))
        return SignalProblem(self._family, SignalSystem.of(arrays), self._y)

    def _smooth(self, problem: SignalProblem) -> tuple[Working, Array]:
        if self.smoother == "iterated":
            working = problem.iterated()
            return working, working.signal
        working = problem.one_pass()
        return working, working.moments()[0]

    def log_likelihood(self, vector: Array) -> float:
        """Return (3.4), or -inf where the smoother fails."""
        problem = self.problem(vector)
        if self.smoother == "iterated":
            return problem.log_likelihood()
        try:
            working, signal = self._smooth(problem)
        except ValueError:
            return -np.inf
        R, seen = working.system.R, ~np.isnan(working.y)
        error = np.where(seen, working.y - signal, 0.0)[:, :, None]
        stand_in = np.linalg.slogdet(R)[1].sum() + (error * np.linalg.solve(R, error)).sum()
        stand_in = -0.5 * (stand_in + seen.sum() * np.log(2 * np.pi))
        gaussian = kalman.log_likelihood(working.system, working.u, working.y)
        return gaussian - stand_in + problem.terms(signal).log_density.sum()

    def gcv(self, vector: Array) -> float:
        """Return (3.9), with T the number of observed signals; inf where the smoother fails."""
        problem = self.problem(vector)
        try:
            working, signal = self._smooth(problem)
        except ValueError:
            return np.inf
        terms, fitted = problem.terms(signal), problem.working(signal)
        count = np.isfinite(terms.score).sum()
        pearson = np.nansum(terms.score * (fitted.y - signal))  # sᵀ W⁻¹ s
        left = 1 - (terms.expected * working.signal_cov()).sum() / count
        return pearson / count / left**2 if left > 0 else np.inf

    def em_step(self, vector: Array, steps: Array) -> Array:
        """Take the E-step in the working model, and the M-step."""
        problem = self.problem(vector)
        working, signal = self._smooth(problem)
        states = surrogate(working.system, expect(working.system, working.u, working.y))
        V = working.signal_cov() if problem.parts.parameters.size else None

        def value(trial: Array) -> float:
            moved = self.problem(trial)
            total = states(moved.parts.system._replace(R=working.system.R))
            if V is not None:  # E log p(y | η), to second order
                terms = moved.terms(signal)
                total += terms.log_density.sum() - 0.5 * (terms.observed * V).sum()
            return total

        return m_step(value, vector, steps)

    def steps(self, vector: Array) -> Array:
        """Return the natural scales of the parameters."""
        return natural_steps(
            by_differences(self.log_likelihood), vector, self.parameters.transformed
        )

    def by_em(self, advance: Callable[[], None]) -> Optimum:
        """Iterate EM to its fixed point, which is near the likelihood's maximum but not at it."""
        start, transformed = self.parameters.start, self.parameters.transformed
        R, steps = self.problem(start).iterated().system.R, self.steps(start)

        def matrices(vector: Array) -> tuple[System, Array]:
            system, u, _, _ = self.problem(vector).parts
            return system._replace(R=R), u

        check_applicable(matrices, start, steps)
        vector, settled = accelerate(
            lambda vector: self.em_step(vector, steps),
            self.log_likelihood,
            start,
            steps,
            _EM_CYCLES,
            advance,
            tolerance=1e-7,
            slack=1.0,
        )
        status = CONVERGED if settled else f"EM was still moving after {_EM_CYCLES} cycles"
        sides = limits(by_differences(self.log_likelihood), vector, transformed, 1e-3)
        return Optimum(vector, self.log_likelihood(vector), status, sides != 0)

    def by_gcv(self, starts: int, rng: np.random.Generator, advance: Callable[[], None]) -> Optimum:
        """Return the lowest interior minimum that any start finds, or else the lowest value."""
        start, transformed, names = (
            self.parameters.start,
            self.parameters.transformed,
            self.parameters.names,
        )
        if not np.array_equal(*(self.problem(x).parts.parameters for x in (start, start + 0.1))):
            raise ValueError(
                f"GCV would only inflate the family's variance, so {self._family.parameter} must "
                'be fixed: give it a number, or use method="likelihood"'
            )
        count = np.isfinite(self.problem(start).iterated().y).sum()

        def merit(vector: Array) -> float:
            inside = (abs(vector - start)[transformed] < FAR).all()
            return -0.5 * count * np.log(self.gcv(vector)) if inside else -np.inf

        found, objective = [], by_differences(merit)
        for attempt in range(starts):
            origin = start + (attempt > 0) * transformed * rng.standard_normal(len(start))
            if merit(origin) == -np.inf:
                continue
            optimum = maximise(objective, origin, transformed, names, 1, rng, advance)
            outward = abs(optimum.vector - start) * transformed
            flat = limits(objective, optimum.vector, transformed, 1e-4, 1.0) != 0
            if optimum.status != CONVERGED or flat.any():
                i = int(np.argmax(flat if flat.any() else outward))
                way = "grows" if optimum.vector[i] > start[i] else "shrinks"
                status = f"GCV has no interior minimum: it keeps falling as {names[i]} {way}"
                optimum = optimum._replace(status=status, at_limit=np.arange(len(start)) == i)
            found.append(optimum)
        if not found:
            raise ValueError("GCV is not defined at or near the model's initial point")
        return max(found, key=lambda optimum: (optimum.status == CONVERGED, optimum.value))
