"""A search for the structures that hold nearly all of the posterior: Occam's window.

Each structure is fitted at its mode and weighed by Laplace's approximation. The best one not yet
expanded has its neighbours fitted, until none is left near the top (Madigan and Raftery 1994).
"""

from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.kernels.box_jenkins.likelihood import OutputRecord
from bayes_ssm.kernels.box_jenkins.mode import StructureTarget, climb, log_posterior
from bayes_ssm.runtime.parallel import mapped

from .first_guesses import delay_peaks, least_squares_models, plain_lags, with_best_sigma
from .neighbours import Proposal, changed, neighbours, with_rough_noise
from .priors import Prior

# A structure is kept, and expanded, if its log evidence is within so much of the best.
WINDOW, _EXPANDED = 6.5, 4.0
# Expansions allowed since the last clear gain in evidence, and in all.
_PATIENCE, _MOST_EXPANSIONS = 12, 80
_MOST_FILLED, _ITERATIONS = 300, 40
# A search stops sooner once its evaluations would take about this long. See `cost`.
_AMPLE_SECONDS = 12.0


class StructureMode(NamedTuple):
    """A structure at the mode of θ, with the Hessian of -log p over the slots that it uses."""

    structure: Indices
    theta: Array
    hessian: Array
    height: float  # log p(y, θ, structure)
    evidence: float  # log p(y, structure), by Laplace's approximation


def cost(record: OutputRecord, structure: Indices) -> float:
    """Return about how many seconds the likelihood takes. It is a formula, so that seeds repeat."""
    columns = 6 + structure[slots.TERMS] * len(record.u)
    states = structure[slots.ORDER] + structure[slots.NOISE_ZEROS : slots.DRIFT].max()
    return float(1e-8 * len(record.y) * (columns + states))


def allowance(record: OutputRecord) -> float:
    """Return the factor by which a long record may exceed the times that serve 1,000 samples."""
    return float(np.clip(len(record.y) / 1000, 1, 4))


class Search:
    """The modes found so far for one output, by structure."""

    def __init__(self, record: OutputRecord, prior: Prior, advance: Callable[[], None]) -> None:
        self.record, self.prior, self.advance = record, prior, advance
        self.target = StructureTarget(record, prior.mean, prior.sd)
        self.modes: dict[bytes, StructureMode] = {}
        self.spent = 0.0

    def ranked(self) -> list[StructureMode]:
        """Return the modes, the best first."""
        return sorted(self.modes.values(), key=lambda mode: -mode.evidence)

    def window(self) -> list[StructureMode]:
        """Return those that are kept."""
        ranked = self.ranked()
        return [mode for mode in ranked if mode.evidence > ranked[0].evidence - WINDOW]

    def run(self) -> list[StructureMode]:
        """Search from rough models, and return the modes in the window."""
        self.fit(plain_lags(self.target, self.prior))
        delays = [mode.structure[slots.DELAYS :] for mode in self.ranked()[:1]]
        self.fit(least_squares_models(self.record, self.prior, delays))
        if not self.modes:
            raise ValueError("No model gives the record a finite likelihood: check y and u.")
        self.fit(with_rough_noise(self.record, *mode[:2], 2) for mode in self.ranked()[:6])
        # The best of several orders is expanded in any case, since it may lead further.
        best_of_order = {mode.structure[slots.ORDER]: mode for mode in self.ranked()[::-1]}
        first = sorted(best_of_order.values(), key=lambda mode: -mode.evidence)[:3]
        expanded: dict[bytes, float] = {}
        self._climb_the_ranks(first, expanded)
        if rivals := self._other_dead_times():
            self._climb_the_ranks(rivals, expanded)
        self._fill_in_delays()
        return self.window()

    def _climb_the_ranks(self, queue: list[StructureMode], expanded: dict[bytes, float]) -> None:
        """Expand these modes, and then the best that has not been, until nothing more is gained."""
        top, idle = self.ranked()[0].evidence, 0
        for _ in range(_MOST_EXPANSIONS):
            mode = queue.pop(0)
            expanded[mode.structure.tobytes()] = mode.evidence
            self._expand(mode)
            ranked = self.ranked()
            top, idle = (ranked[0].evidence, 0) if ranked[0].evidence > top + 1 else (top, idle + 1)
            waiting = (
                other
                for other in ranked
                if other.evidence > top - _EXPANDED
                and other.evidence > expanded.get(other.structure.tobytes(), -np.inf) + 1
            )
            if not queue and (following := next(waiting, None)) is not None:
                queue = [following] if idle < _PATIENCE / (1 + self.spent / _AMPLE_SECONDS) else []
            if not queue:
                return

    def _expand(self, mode: StructureMode) -> None:
        proposals = list(neighbours(self.record, mode.structure, mode.theta))
        for j, step in product(range(slots.DELAYS, len(mode.structure)), (1, -1)):
            proposals.append((changed(mode.structure, {j: mode.structure[j] + step}), [mode.theta]))
        if mode is self.ranked()[0]:
            peaks = delay_peaks(self.target, self.prior, mode.structure, mode.theta)
            proposals += [(structure, [mode.theta]) for structure in peaks]
        self.fit(proposals, mode.evidence - WINDOW)

    def _other_dead_times(self) -> list[StructureMode]:
        """Follow the best mode out to other dead times, and return any far ones that may rival it.

        A lag, a zero or the noise can mimic a dead time, so the evidence often has several peaks.
        """
        best = self.ranked()[0]
        for j, direction in product(range(slots.DELAYS, len(best.structure)), (1, -1)):
            mode, misses = best, 0
            while misses < 3 and (direction > 0 or mode.structure[j] > 0):
                delay = max(0, mode.structure[j] + direction * (2 + mode.structure[j] // 4))
                proposal = changed(mode.structure, {j: delay}), [mode.theta, best.theta]
                if not (found := self.fit([proposal], best.evidence - 3 * WINDOW)):
                    break
                mode = found[0]
                misses = misses + 1 if mode.evidence < best.evidence - 3 * WINDOW else 0
        chosen = [best]
        for mode in self.ranked():
            delays = mode.structure[slots.DELAYS :]
            apart = (abs(x.structure[slots.DELAYS :] - delays) > 3 + delays / 3 for x in chosen)
            if mode.evidence > best.evidence - 2 * WINDOW and all(x.any() for x in apart):
                chosen.append(mode)
        return chosen[1:4]

    def _fill_in_delays(self) -> None:
        """Fit the dead times next to those in the window, the best first, until none is left."""
        done: set[bytes] = set()
        while len(done) < _MOST_FILLED / (1 + self.spent / _AMPLE_SECONDS):
            window = self.window()
            floor, proposals = window[0].evidence - WINDOW, []
            waiting = [x for x in window if x.structure.tobytes() not in done][:8]
            if not waiting or waiting[0].evidence < floor + 1:
                return
            for mode in waiting:
                done.add(mode.structure.tobytes())
                for j, step in product(range(slots.DELAYS, len(mode.structure)), (1, -1)):
                    structure = changed(mode.structure, {j: mode.structure[j] + step})
                    if structure.tobytes() not in self.modes:
                        proposals.append((structure, [mode.theta]))
            self.fit(proposals, floor)

    def fit(self, proposals: Iterable[Proposal], floor: float = -np.inf) -> list[StructureMode]:
        """Climb each structure from its best guess, and return the modes now known for them.

        A climb gives up if it cannot reach the evidence ``floor``.
        """
        allowed = [x for x in proposals if x[1] and self.prior.probability(x[0])]
        for mode in mapped(lambda proposal: self._climbed(*proposal, floor), allowed):
            if mode is not None:
                known = self.modes.get(mode.structure.tobytes())
                if known is None or mode.height > known.height:
                    self.modes[mode.structure.tobytes()] = mode
                # A climb takes about ten steps, each with an evaluation for every coordinate.
                self.spent += 10 * len(mode.hessian) * cost(self.record, mode.structure)
            self.advance()
        keys = (structure.tobytes() for structure, _ in allowed)
        return [self.modes[key] for key in keys if key in self.modes]

    def _climbed(
        self, structure: Indices, guesses: list[Array], floor: float
    ) -> StructureMode | None:
        """Return the mode, unless the structure is already known at a greater height."""
        log_prior = np.log(self.prior.probability(structure))
        heights = [log_posterior(self.target, structure, guess) for guess in guesses]
        start = with_best_sigma(self.record, structure, guesses[int(np.argmax(heights))])
        known = self.modes.get(structure.tobytes())
        if known and log_posterior(self.target, structure, start) + log_prior < known.height:
            return None
        theta, height, hessian = climb(
            self.target, structure, start, _ITERATIONS, floor - log_prior
        )
        if not (np.isfinite(height) and np.isfinite(hessian).all()):
            return None
        curvatures = np.linalg.eigvalsh(hessian / (2 * np.pi))
        if curvatures[0] <= 0:
            return None
        height += log_prior
        return StructureMode(
            structure, theta, hessian, height, height - np.log(curvatures).sum() / 2
        )
