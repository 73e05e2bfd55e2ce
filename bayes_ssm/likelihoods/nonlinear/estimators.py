"""Maximise a likelihood that a particle filter can only estimate."""

from collections.abc import Callable

import numpy as np
import pymc as pm

from bayes_ssm.core.estimation import Optimum
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import WITHIN_NOISE

from .density import NoisyDensity
from .proposal import prior_widths

_GENERATIONS, _LEARNING_RATE = 80, 0.4
_MOST_NOISE, _NEGLIGIBLE = 3.0, 0.02  # in units of log-likelihood


def search(
    parameters: Parameters, method: str, rng: np.random.Generator, advance: Callable[[], None]
) -> Optimum:
    """Move a Gaussian cloud of trials towards its best quarter, until only noise ranks them.

    This is an evolution strategy with the rank-μ update (Hansen et al. 2003). It averages over many
    trials, where a simplex would shrink onto one lucky estimate.
    """
    if method not in ("map", "likelihood"):
        raise ValueError(f'a bs.Nonlinear model takes "map" or "likelihood", not {method!r}')
    model = parameters.model
    density = NoisyDensity(model)
    exact = [x for x in density.others if method == "map" or x in model.observed_RVs]
    factors = model.logp(exact, jacobian=False) if exact else pm.math.constant(0.0)
    evaluate = parameters.function([factors, model.varlogp, *density.parameters])

    def objective(vector: Array) -> float:
        logp, prior, *values = evaluate(vector)
        if not np.isfinite(logp + prior):
            return -np.inf
        return float(logp) + density.estimate(values, rng)

    centre, size = parameters.start, len(parameters.start)
    count, settled, noise = 20 + 4 * size, 0, np.inf
    status = f"the search had not settled after {_GENERATIONS} generations"
    with np.errstate(all="ignore"):
        root = np.diag(prior_widths(lambda x: float(evaluate(x)[1]), centre)) / 2
        for _ in range(_GENERATIONS):
            steps = rng.standard_normal((count // 2, size)) @ root
            steps = np.vstack([steps, -steps])
            values = np.array([objective(centre + step) for step in steps])
            best = steps[np.argsort(-values)[: count // 4]]
            noise = density.noise(evaluate(centre)[2:], rng)
            flat = np.isfinite(values).all() and values.std() < 1.5 * noise + _NEGLIGIBLE
            centre, settled = centre + best.mean(axis=0), settled + 1 if flat else 0
            parts = (1 - _LEARNING_RATE) ** 0.5 * root, (_LEARNING_RATE / len(best)) ** 0.5 * best
            root = np.linalg.qr(np.vstack(parts), mode="r")
            advance()
            if settled >= 4 and noise <= _MOST_NOISE:
                status = f"{WITHIN_NOISE}: the log-likelihood has an sd of {noise:.2g}"
                break
    if noise > _MOST_NOISE:
        status = f"the log-likelihood has an sd of {noise:.2g}, so it needs more particles"
    return Optimum(centre, np.nan, status, np.zeros(size, bool))
