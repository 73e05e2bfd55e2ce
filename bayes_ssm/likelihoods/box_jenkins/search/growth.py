"""Grow the mixture where the posterior has ridges and further modes that its normals miss.

Trial chains explore, and wherever one finds the posterior far above the mixture, a normal with the
local curvature is added, as in the incremental mixtures of Raftery and Bao (2010).
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins.chain import Mixture, draw_from, log_ratio, run_chain
from bayes_ssm.kernels.box_jenkins.mode import StructureTarget, linearise, log_posterior
from bayes_ssm.kernels.box_jenkins.polynomials import used_slots
from bayes_ssm.runtime.parallel import mapped

from .mixture import MixturePart, mixture_of, normal_at
from .priors import Prior
from .window import allowance, cost

_ROUNDS, _CHAINS, _DRAWS, _MOVES = 24, 24, 8, 32
# The log of the ratio of posterior to mixture at which a point is not covered.
_UNCOVERED = 2.5
# Growth stops once three rounds running have less than this share of such points.
_FEW = 0.02
_AMPLE_SECONDS = 6.0
_MOST_ALIKE, _TRIES = 60, 16
# A new normal's centre is moved onto the ridge in the directions that curve more than this.
_STEEP = 8.0

type Place = tuple[Indices, Array]


def _local_normal(
    target: StructureTarget, prior: Prior, structure: Indices, theta: Array
) -> MixturePart:
    """Return a normal near θ, weighted to reach the posterior's height at its centre."""
    used, moved = used_slots(structure), theta.copy()
    gradient, hessian = linearise(target, structure, theta)
    moved[used] -= np.linalg.solve(hessian + _STEEP * np.eye(len(used)), gradient)
    height, mean = max(
        ((log_posterior(target, structure, x), x) for x in (theta, moved)), key=lambda pair: pair[0]
    )
    height += np.log(prior.probability(structure) / 2)
    return normal_at(target, structure, mean, height, hessian + 0.3 * np.eye(len(used)))


def start_in(
    target: StructureTarget, mixture: Mixture, rng: np.random.Generator
) -> tuple[int, Array]:
    """Draw a component and θ from the mixture, until the posterior is not far below it there."""
    tries = []
    for c in rng.choice(len(mixture.weights), _TRIES, p=mixture.weights):
        theta = draw_from(mixture, c, rng.normal(size=len(target.mean)))
        tries.append((log_ratio(target, mixture, c, theta), int(c), theta))
    highest = max(ratio for ratio, _, _ in tries)
    if highest == -np.inf:
        raise FloatingPointError("no chain can start: the record's likelihood is not finite")
    return next((c, theta) for ratio, c, theta in tries if ratio > highest - 10)


def _position(mixture: Mixture, structure: Indices) -> int:
    return int((mixture.structures == structure).all(axis=1).argmax())


def _explore(
    target: StructureTarget, mixture: Mixture, places: list[Place], rng: np.random.Generator
) -> list[tuple[float, Place]]:
    """Move the chains on, and return the places that they visit, each with log π / q."""
    # The chains favour the less likely structures, whose few draws would otherwise hide a ridge.
    running = np.r_[0.0, mixture.weights.cumsum()]
    shares = np.maximum(running[mixture.alike[:, 1]] - running[mixture.alike[:, 0]], 1e-6)
    weights = mixture.weights / np.sqrt(shares)
    flatter = mixture._replace(
        weights=weights / weights.sum(), log_priors=mixture.log_priors - np.log(shares) / 2
    )

    def walk(start: tuple[Place, np.random.Generator]) -> list[tuple[float, Place]]:
        (structure, theta), own = start
        c, path = _position(mixture, structure), []
        for _ in range(_DRAWS):
            numbers = own.random((_MOVES + 1, 4)), own.normal(size=(_MOVES + 1, len(theta)))
            c, theta, _ = run_chain(target, flatter, c, theta, *numbers)
            path.append((log_ratio(target, mixture, c, theta), (mixture.structures[c], theta)))
        return path

    paths = mapped(walk, list(zip(places, rng.spawn(len(places)), strict=True)))
    places[:] = [path[-1][1] for path in paths]
    return [visit for path in paths for visit in path]


def grown(
    target: StructureTarget,
    prior: Prior,
    components: list[MixturePart],
    advance: Callable[[], None],
) -> Mixture:
    """Return the mixture of these components and of those that trial chains show to be missing."""
    rng, mixture = np.random.default_rng(0), mixture_of(components, prior)
    by_structure = defaultdict(list)
    for component in components:
        by_structure[component.structure.tobytes()].append(component)
    starts = [start_in(target, mixture, rng) for _ in range(_CHAINS)]
    places = [(mixture.structures[c], theta) for c, theta in starts]
    quiet_rounds = 0
    each_round = _CHAINS * _DRAWS * _MOVES * cost(target.record, components[0].structure)
    for _ in range(
        int(np.clip(_AMPLE_SECONDS * allowance(target.record) / each_round, 4, _ROUNDS))
    ):
        evidence = logsumexp([component.log_weight for component in components])
        visited = _explore(target, mixture, places, rng)
        uncovered = [(ratio, at) for ratio, at in visited if ratio > evidence + _UNCOVERED]
        for _, (structure, theta) in sorted(uncovered, key=lambda pair: -pair[0]):
            alike = by_structure[structure.tobytes()]
            if len(alike) < _MOST_ALIKE and _excess(target, prior, alike, theta) > _UNCOVERED:
                try:
                    alike.append(_local_normal(target, prior, structure, theta))
                except (np.linalg.LinAlgError, ValueError):  # the curvature is not finite there
                    continue
            advance()
        components = [component for alike in by_structure.values() for component in alike]
        mixture = mixture_of(components, prior)
        quiet_rounds = quiet_rounds + 1 if len(uncovered) < _FEW * len(visited) else 0
        if quiet_rounds == 3:
            break
    return mixture


def _excess(target: StructureTarget, prior: Prior, alike: list[MixturePart], theta: Array) -> float:
    """Return log π / q at θ, for the components of one structure with their weights unscaled."""
    total = logsumexp([component.log_weight for component in alike])
    return log_ratio(target, mixture_of(alike, prior), 0, theta) - float(total)
