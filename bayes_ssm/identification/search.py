"""A search for the structures that hold nearly all of the posterior: Occam's window.

Each structure is fitted at its mode and weighed by Laplace's approximation. The best one not yet
expanded has its neighbours fitted, until none is left near the top (Madigan and Raftery 1994).
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ..kernels import polynomials as slots
from ..kernels.box_jenkins import Record, regress
from ..kernels.box_jenkins_mode import Target, climb, log_posterior
from ..kernels.compiler import Array, Indices
from .coordinates import edge_of, with_poles
from .neighbours import Proposal, changed, neighbours, with_rough_noise
from .priors import Prior
from .starts import rough_poles, signals_of, whitened

# A structure is kept, and expanded, if its log evidence is within so much of the best.
WINDOW, _EXPANDED = 7.0, 4.0
# Expansions allowed since the last clear gain in evidence, and in all.
_PATIENCE, _MOST_EXPANSIONS = 14, 80
_MOST_FILLED, _ITERATIONS = 400, 60


class Mode(NamedTuple):
    """A structure at the mode of θ, with the Hessian of -log p over the slots that it uses."""

    structure: Indices
    theta: Array
    hessian: Array
    height: float  # log p(y, θ, structure)
    evidence: float  # log p(y, structure), by Laplace's approximation


class Search:
    """The modes found so far for one output, by structure."""

    def __init__(self, record: Record, prior: Prior, advance: Callable[[], None]) -> None:
        self.record, self.prior, self.advance = record, prior, advance
        self.target = Target(record, prior.mean, prior.sd)
        self.modes: dict[bytes, Mode] = {}

    def ranked(self) -> list[Mode]:
        """Return the modes, the best first."""
        return sorted(self.modes.values(), key=lambda mode: -mode.evidence)

    def run(self) -> list[Mode]:
        """Search from rough models, and return the modes in the window."""
        for proposal in self._rough_models():
            self.fit(*proposal, floor=-np.inf)
        if not self.modes:
            raise ValueError("No model gives the record a finite likelihood: check y and u.")
        for mode in self.ranked()[:6]:
            self.fit(*with_rough_noise(self.record, mode.structure, mode.theta, 2), floor=-np.inf)
        # The best of each order is expanded once in any case, in case it leads further.
        expanded: dict[bytes, float] = {}
        best_of_order = {mode.structure[slots.ORDER]: mode for mode in self.ranked()[::-1]}
        queue = sorted(best_of_order.values(), key=lambda mode: -mode.evidence)[:3]
        top, idle = -np.inf, 0
        while queue and idle < _PATIENCE and len(expanded) < _MOST_EXPANSIONS:
            mode = queue.pop(0)
            expanded[mode.structure.tobytes()] = mode.evidence
            self._expand(mode, scan=mode.evidence > top + 1 or len(expanded) <= 3)
            ranked = self.ranked()
            top, idle = max(top, mode.evidence), idle + 1
            if ranked[0].evidence > top + 1:
                idle = 0
            queue = (
                queue
                or [
                    other
                    for other in ranked
                    if other.evidence > ranked[0].evidence - _EXPANDED
                    and other.evidence > expanded.get(other.structure.tobytes(), -np.inf) + 1
                ][:1]
            )
        self._fill_in_delays()
        return self._window()

    def _window(self) -> list[Mode]:
        ranked = self.ranked()
        return [mode for mode in ranked if mode.evidence > ranked[0].evidence - WINDOW]

    def _fill_in_delays(self) -> None:
        """Fit the dead times next to those in the window, the best first, until none is left."""
        done: set[bytes] = set()
        for _ in range(_MOST_FILLED):
            window = self._window()
            mode = next((mode for mode in window if mode.structure.tobytes() not in done), None)
            if mode is None or mode.evidence < window[0].evidence - WINDOW + 1:
                return
            done.add(mode.structure.tobytes())
            for j, step in product(range(slots.DELAYS, len(mode.structure)), (1, -1)):
                structure = changed(mode.structure, {j: mode.structure[j] + step})
                if structure.tobytes() not in self.modes:
                    self.fit(structure, [mode.theta], window[0].evidence - WINDOW)

    def _expand(self, mode: Mode, scan: bool) -> None:
        floor = mode.evidence - WINDOW
        for structure, guesses in neighbours(self.record, mode.structure, mode.theta):
            self.fit(structure, guesses, floor)
        for j in range(slots.DELAYS, len(mode.structure)):
            for direction in (1, -1):
                self._walk(mode, j, direction)
        if scan:
            self.fit(self._scan_delays(mode.structure, mode.theta), [mode.theta], floor)

    def _walk(self, mode: Mode, j: int, direction: int) -> None:
        """Move one dead time on, in ever longer strides, while the evidence holds up."""
        stride, best = 1, mode.evidence
        while direction > 0 or mode.structure[j] > 0:
            delay = max(0, mode.structure[j] + direction * stride)
            moved = self.fit(changed(mode.structure, {j: delay}), [mode.theta], best - WINDOW)
            if moved is None or moved.evidence < best - 1:
                return
            mode, stride, best = moved, 2 * stride, max(best, moved.evidence)

    def fit(self, structure: Indices, guesses: list[Array], floor: float) -> Mode | None:
        """Climb from the best guess, unless the structure is already known at a greater height."""
        probability, key = self.prior.probability(structure), structure.tobytes()
        if not (probability and guesses):
            return None
        known = self.modes.get(key)
        guesses = [self._with_best_sigma(structure, guess) for guess in guesses]
        heights = [log_posterior(self.target, structure, guess) for guess in guesses]
        if known is not None and max(heights) + np.log(probability) < known.height:
            return known
        start = guesses[int(np.argmax(heights))]
        theta, height, hessian = climb(self.target, structure, start, _ITERATIONS, floor)
        self.advance()
        if not (np.isfinite(height) and np.isfinite(hessian).all()):
            return known
        sign, log_determinant = np.linalg.slogdet(hessian / (2 * np.pi))
        if sign > 0:
            height += np.log(probability)
            self.modes[key] = Mode(structure, theta, hessian, height, height - log_determinant / 2)
        return self.modes.get(key)

    def _with_best_sigma(self, structure: Indices, theta: Array) -> Array:
        """Scale σ to the residuals, if they are far from its size."""
        residuals = regress(self.record, structure, theta).residuals
        size = np.sqrt(residuals @ residuals / np.isfinite(self.record.y).sum())
        if not 0 < size < np.inf:
            return theta
        theta = theta.copy()
        theta[slots.LOG_SIGMA] = max(theta[slots.LOG_SIGMA], np.log(self.record.floor))
        theta[slots.LOG_SIGMA] += np.log(size)
        return theta

    def _scan_delays(self, structure: Indices, theta: Array) -> Indices:
        """Return the structure with the dead times that suit this θ best, one input at a time."""
        for j, table in enumerate(self.prior.delays, slots.DELAYS):
            allowed = np.flatnonzero(table)
            # Every short dead time is tried, and long ones in steps of a twentieth.
            tried = allowed[(allowed % (1 + allowed // 20) == 0) | (len(allowed) == 1)]
            options = [changed(structure, {j: delay}) for delay in tried]
            heights = [log_posterior(self.target, option, theta) for option in options]
            structure = options[int(np.argmax(heights + np.log(table[tried])))]
        return structure

    def _rough_models(self) -> Iterator[Proposal]:
        orders = np.flatnonzero(self.prior.form.sum(axis=(1, 2)))
        shortest = (self.prior.delays > 0).argmax(axis=1)
        candidates = {tuple(shortest)}
        # Plain lags of several speeds, under white and under wandering noise, find the dead times.
        for lag in (2.0, 8.0, 40.0, 200.0):
            for noise_poles in (0, 1):
                order = int(orders[0])
                structure = np.r_[order, order + 1, slots.STABLE, 0, 0, noise_poles, 0, shortest]
                poles = np.r_[np.exp(-1 / lag), np.zeros(order - 1)].astype(complex)
                theta = with_poles(structure, self.prior.mean, poles)
                theta[slots.D_SLOTS] = 2.0
                theta = self._with_best_sigma(structure, theta)
                yield self._scan_delays(structure, theta), [theta]
        raw = signals_of(self.record)
        candidates.add(tuple(self._best_delays()))
        for delays in map(np.array, sorted(candidates)):
            for signals, noise_poles in ((raw, 0), (whitened(raw, delays), 2)):
                for order in orders[np.isin(orders, (2, 3, 4, 6, 8)) | (len(orders) == 1)]:
                    arx, refined = rough_poles(signals, int(order), delays)
                    for poles, shared in [(refined, 0), (arx, 1)][: 1 if noise_poles else 2]:
                        form = [order, order + 1, edge_of(poles), shared, 0, noise_poles, 0]
                        structure = np.r_[form, delays]
                        theta = with_poles(structure, self.prior.mean, poles)
                        theta[slots.D_SLOTS] = 1.0
                        yield structure, [theta]

    def _best_delays(self) -> Indices:
        if not self.modes:
            return (self.prior.delays > 0).argmax(axis=1)
        return self.ranked()[0].structure[slots.DELAYS :]
