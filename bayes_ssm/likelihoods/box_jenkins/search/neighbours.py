"""The structures one step from a given one, each with guesses at its θ."""

from collections.abc import Iterator

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.kernels.box_jenkins.likelihood import OutputRecord, regress
from bayes_ssm.kernels.box_jenkins.polynomials import (
    EDGE_POLES,
    MOST_NOISE_TERMS,
    MOST_POLES,
    dynamics,
)

from .coordinates import Roots, partials, roots_of, with_poles, without
from .starts import rough_noise

type Proposal = tuple[Indices, list[Array]]


def changed(structure: Indices, changes: dict[int, int]) -> Indices:
    """Return a copy of a structure with some entries set anew."""
    structure = structure.copy()
    structure[list(changes)] = list(changes.values())
    return structure


def with_noise(structure: Indices, theta: Array, zeros: Roots, poles: Roots) -> Proposal:
    """Return the structure and θ whose C and D have these roots."""
    theta, zeros, poles = theta.copy(), zeros[:MOST_NOISE_TERMS], poles[:MOST_NOISE_TERMS]
    theta[slots.C_SLOTS : slots.C_SLOTS + len(zeros)] = partials(zeros)
    theta[slots.D_SLOTS : slots.D_SLOTS + len(poles)] = partials(poles)
    counts = {slots.NOISE_ZEROS: len(zeros), slots.NOISE_POLES: len(poles)}
    return changed(structure, counts), [theta]


def with_rough_noise(
    record: OutputRecord, structure: Indices, theta: Array, order: int
) -> Proposal:
    """Return the same plant, with an ARMA model of what it leaves as its noise."""
    white = changed(structure, {slots.NOISE_ZEROS: 0, slots.NOISE_POLES: 0})
    residuals = np.nan_to_num(regress(record, white, theta).residuals[: len(record.y)])
    return with_noise(structure, theta, *rough_noise(residuals, order, order))


def _fewer(roots: Roots, count: int) -> list[Roots]:
    """Return ways to drop one root, or two: a complex pair, or the two smallest."""
    upper = np.flatnonzero(roots.imag >= 0)
    if count == 1:
        return [without(roots, int(i)) for i in upper]
    pairs = [roots[(roots != root) & (roots != root.conjugate())] for root in roots[upper]]
    pairs.append(without(*_smallest(without(*_smallest(roots)))))
    return [rest for rest in pairs if len(rest) == len(roots) - 2]


def _smallest(roots: Roots) -> tuple[Roots, int]:
    return roots, int(abs(roots).argmin())


def _more(roots: Roots, count: int) -> list[Roots]:
    """Return ways to add one real root, or a pair."""
    if count == 1:
        return [np.r_[roots, root] for root in (0.0, 0.5, 0.8, 0.95, 0.99, -0.6)]
    pairs = [np.exp(angle * (1j - 0.08)) for angle in np.geomspace(0.03, 2.8, 24)]
    return [np.r_[roots, root, root.conjugate()] for root in pairs]


def _of_the_plant(structure: Indices, theta: Array, poles: Roots) -> Iterator[Proposal]:
    order, terms, edge = structure[: slots.SHARED]
    for step, term_steps in ((1, (0, 1)), (-1, (0, -1)), (2, (2,)), (-2, (-2,))):
        if max(1, EDGE_POLES[edge]) <= order + step <= MOST_POLES:
            choices = _more(poles, step) if step > 0 else _fewer(poles, -step)
            guesses = [with_poles(structure, theta, roots) for roots in choices]
            for term_step in term_steps:
                new = {slots.ORDER: order + step, slots.TERMS: max(1, terms + term_step)}
                yield changed(structure, new), guesses
    for other, count in enumerate(EDGE_POLES):
        # Only poles that are already near the unit circle can be moved onto it, or across.
        if other != edge and count <= (abs(poles) > 0.9).sum() and count <= EDGE_POLES[edge] + 1:
            moved = changed(structure, {slots.EDGE: other})
            yield moved, [with_poles(moved, theta, poles * shrink) for shrink in (1.0, 0.995)]
    for step in (1, -1):
        yield changed(structure, {slots.TERMS: terms + step}), [theta]
        shifted = changed(structure, {slots.TERMS: terms + step})
        shifted[slots.DELAYS :] = np.maximum(shifted[slots.DELAYS :] - step, 0)
        yield shifted, [theta]
    # A dead time and a fast lag stand in for one another.
    for j in range(slots.DELAYS, len(structure)):
        if structure[j] and order < MOST_POLES:
            for delay in {0, structure[j] // 2, structure[j] - 1}:
                lag = np.r_[poles, 1 - 1 / (1 + structure[j] - delay)]
                new = {slots.ORDER: order + 1, j: delay}
                yield changed(structure, new), [with_poles(structure, theta, lag)]


def _of_the_noise(structure: Indices, theta: Array, model: slots.Polynomials) -> Iterator[Proposal]:
    zeros, poles, plant = roots_of(model.C), roots_of(model.D), roots_of(model.F)

    def among(base: Indices, choices: list[tuple[Roots, Roots]]) -> Iterator[Proposal]:
        proposals = [with_noise(base, theta, *choice) for choice in choices]
        if proposals:
            yield proposals[0][0], [guesses[0] for _, guesses in proposals]

    yield from among(structure, [(np.r_[zeros, 0], poles)])
    yield from among(structure, [(zeros, np.r_[poles, 0])])
    pairs = ((0.3, 0.5), (0.8, 0.9), (0.95, 0.99), (0.9, 0.8))
    yield from among(structure, [(np.r_[zeros, c], np.r_[poles, d]) for c, d in pairs])
    yield from among(structure, [(fewer, poles) for fewer in _fewer(zeros, 1)])
    yield from among(structure, [(zeros, fewer) for fewer in _fewer(poles, 1)])
    yield from among(structure, [(c, d) for c in _fewer(zeros, 1) for d in _fewer(poles, 1)])
    other = changed(structure, {slots.SHARED: 1 - structure[slots.SHARED]})
    if structure[slots.SHARED]:
        yield from among(other, [(zeros, np.r_[poles, plant])])
    else:
        yield from among(other, [(np.r_[zeros, 0.97 * plant], poles)])
        yield from among(other, [(0.9 * plant, poles[:0]), (0.5 * plant, poles[:0])])
    yield from among(other, [(zeros, poles[:0])])
    yield changed(structure, {slots.DRIFT: 1 - structure[slots.DRIFT]}), [theta]


def neighbours(record: OutputRecord, structure: Indices, theta: Array) -> Iterator[Proposal]:
    """Yield structures with a pole, a term or a root of the noise more or less, and the like."""
    model = dynamics(structure, theta, record.floor)
    yield from _of_the_plant(structure, theta, roots_of(model.F))
    yield from _of_the_noise(structure, theta, model)
    richer = max(structure[slots.NOISE_ZEROS], structure[slots.NOISE_POLES]) + 2
    if richer <= MOST_NOISE_TERMS:
        yield with_rough_noise(record, structure, theta, int(richer))
