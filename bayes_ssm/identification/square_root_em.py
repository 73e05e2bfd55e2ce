"""EM for a freely parametrised system (Gibson and Ninness 2005), in square-root form."""

from collections import deque
from collections.abc import Callable
from itertools import islice

import numpy as np
import pymc as pm
from scipy.linalg import block_diag, solve_triangular

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.free_system.square_root_em import improve
from bayes_ssm.kernels.free_system.strictly_causal import maximise_strict
from bayes_ssm.optimise.squarem import iterates
from bayes_ssm.runtime.progress import progress

from .conjugacy import NotConjugateError, conjugate_system, interpret
from .free_system.sweeps import SweepProblem, SystemDraw

# EM has converged when WINDOW cycles gain less log-likelihood than TOLERANCE an observation.
TOLERANCE = 1e-4
WINDOW = 20
MOST_CYCLES = 3000


def _log_prior(problem: SweepProblem, parameters: SystemDraw) -> float:
    coefficients, root = parameters
    k = coefficients.shape[1]
    residuals = problem.prior[k:] - coefficients @ problem.prior[:k]
    power = problem.divisor - len(problem.record.y)
    squares = np.square(solve_triangular(root, residuals, lower=True)).sum()
    return float(-power * np.log(root.diagonal()).sum() - squares / 2)


def _em_step(
    problem: SweepProblem, start: SystemDraw, prior: Array, divisor: float
) -> tuple[float, SystemDraw]:
    """The log-likelihood at `start`, and the next iterate."""
    following, zeros = start.copy(), np.zeros(problem.state_normals)
    value = improve(*following, problem.record, problem.work, prior, float(divisor), zeros)
    if problem.strict_inputs:  # the stack still holds the E-step's sums
        maximise_strict(problem.work.stack, problem.halves, float(divisor), *following)
    return (value if following.is_valid() else -np.inf), following


def approach_mode(
    problem: SweepProblem, start: SystemDraw, iterations: int
) -> tuple[float, SystemDraw]:
    """Climb the posterior density of Γ and Π for a while; return its log, up to a constant, too."""
    value, current, following = -np.inf, start, start
    for _ in range(iterations):
        next_value, after = _em_step(problem, following, problem.prior, problem.divisor)
        if not np.isfinite(next_value):
            break
        value, current, following = next_value, following, after
    return value + _log_prior(problem, current), current


class _Likelihood:
    """EM with no prior, on Γ and the root of Π side by side.

    One pass gives both the log-likelihood and the next iterate, so the latest ones are kept.
    """

    def __init__(self, problem: SweepProblem, regressors: int) -> None:
        self._problem, self._k = problem, regressors
        self._passes: deque[tuple[Array, float, Array]] = deque(maxlen=3)

    def split(self, point: Array) -> SystemDraw:
        return SystemDraw(*np.hsplit(point, [self._k])).copy()

    def _pass(self, point: Array) -> tuple[Array, float, Array]:
        for kept in self._passes:
            if kept[0] is point:
                return kept
        problem = self._problem
        no_prior = np.zeros_like(problem.prior)
        value, following = _em_step(problem, self.split(point), no_prior, len(problem.record.y))
        self._passes.append((point, value, np.hstack(following) if value > -np.inf else point))
        return self._passes[-1]

    def value(self, point: Array) -> float:
        return self._pass(point)[1]

    def update(self, point: Array) -> Array:
        return self._pass(point)[2]

    def rescale(self, point: Array, change: Array) -> Array:
        """Measure a change by what it does to the standardised noise."""
        problem, k = self._problem, self._k
        regressor_root = problem.work.stack[:k, :k] / np.sqrt(len(problem.record.y))
        metric = block_diag(regressor_root, np.eye(len(point)))
        return solve_triangular(point[:, k:], change @ metric, lower=True)


def _maximise_likelihood(
    problem: SweepProblem, start: SystemDraw, advance: Callable[[], None]
) -> tuple[list[SystemDraw], str]:
    """Return the iterates, and why they stopped."""
    em, current = _Likelihood(problem, start.coefficients.shape[1]), np.hstack(start)
    path = [start]
    tolerance = TOLERANCE * (~np.isnan(problem.record.y)).sum()
    history: list[float] = []
    for point, value in islice(iterates(em.update, em.value, current, em.rescale), MOST_CYCLES):
        advance()
        # An exact EM step cannot lose, so a loss means that rounding has taken over.
        if not value > (history[-1] - tolerance if history else -np.inf):
            return path, "not converged: the likelihood rises towards a singular system"
        path.append(em.split(point))
        history.append(value)
        if len(history) > WINDOW and value - history[-1 - WINDOW] < tolerance:
            return path, "converged"
    gain = history[-1] - history[-1 - WINDOW]
    return path, f"not converged: the last {WINDOW} of {MOST_CYCLES} cycles gained {gain:.1g}"


def estimate_full_system(model: pm.Model) -> tuple[dict[str, Array], str] | None:
    """Maximum-likelihood values of the free variables by name, and ``"converged"`` or why not.

    Returns None unless the model is a freely parametrised system with an MNIW prior, no other free
    variable and no other data that bear on it.
    """
    try:
        system = conjugate_system(model)
    except NotConjugateError:
        return None
    factors = system.other_factors(model)
    if len(model.free_RVs) > 2 or any(term in model.observed_RVs for term in factors):
        return None
    point = model.initial_point()
    evaluate = interpret(model.value_vars, system.given)
    problem = system.problem(evaluate(*(point[value.name] for value in model.value_vars)))
    start = system.packing.read(point)
    with progress("EM", None) as advance:
        path, status = _maximise_likelihood(problem, start, advance)

    # Square roots can come closer to a singular system than the filter of the verbs can follow.
    log_likelihood = interpret(model.value_vars, [model.observedlogp])
    for parameters in reversed(path):
        try:
            root = np.linalg.cholesky(parameters.noise_root @ parameters.noise_root.T)
        except np.linalg.LinAlgError:
            continue
        point = system.packing.write(point, SystemDraw(parameters.coefficients, root))
        if np.isfinite(log_likelihood(*(point[value.name] for value in model.value_vars))[0]):
            break
    for term, factor in factors.items():
        density = model.compile_fn(factor, inputs=model.value_vars, on_unused_input="ignore")
        if not np.isfinite(density(point)):
            status = f"not converged: the maximum of the likelihood is ruled out by {term.name!r}"
    coefficients, root = parameters
    return {system.coefficients.name: coefficients, system.noise_cov.name: root @ root.T}, status
