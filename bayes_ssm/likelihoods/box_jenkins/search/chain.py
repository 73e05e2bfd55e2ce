"""One Markov chain for one output, which finds out in tuning how many moves a draw needs."""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins.chain import run_chain
from bayes_ssm.kernels.box_jenkins.likelihood import regress, solve_terms
from bayes_ssm.kernels.box_jenkins.polynomials import used_slots
from bayes_ssm.kernels.box_jenkins.record import term_slots

from .findings import Findings
from .growth import start_in
from .window import allowance, cost

_FEWEST_MOVES, _MOST_MOVES = 8, 160
# A draw gets more moves than it needs, to shorten rare long stays, while they take this long.
# It never gets more than take ten times as long.
_AMPLE_SECONDS = 3e-3


class Chain:
    """It starts at a draw from the mixture, so chains start apart."""

    def __init__(self, findings: Findings, tune: int, rng: np.random.Generator) -> None:
        self.target, self.mixture, self.rng = findings.target, findings.mixture, rng
        self.moves, self.acceptance = _FEWEST_MOVES, np.nan
        self._tune = tune
        record = self.target.record
        self._affordable = (
            _AMPLE_SECONDS * allowance(record) / cost(record, findings.best.structure)
        )
        self._accepted: list[float] = []
        self.place = start_in(self.target, self.mixture, rng)

    def advance(self) -> tuple[Indices, Indices, Array]:
        """Move on, and return the structure, the slots that it uses, and their values."""
        uniforms = self.rng.random((self.moves + 1, 4))
        normals = self.rng.normal(size=(self.moves + 1, len(self.target.mean)))
        c, theta, self.acceptance = run_chain(
            self.target, self.mixture, *self.place, uniforms, normals
        )
        self.place = c, theta
        if len(self._accepted) < self._tune:
            self._accepted.append(self.acceptance)
            share = max(np.mean(self._accepted), 0.01)
            needed, plenty = max(5 / share, _FEWEST_MOVES), 8 / share**2.5
            most = np.clip(10 * self._affordable, _FEWEST_MOVES, _MOST_MOVES)
            self.moves = int(min(max(needed, min(self._affordable, plenty)), most))
        structure = self.mixture.structures[c]
        triangle = regress(self.target.record, structure, theta).triangle
        terms = solve_terms(triangle, self.rng.normal(size=len(triangle)))
        used = used_slots(structure)
        return structure, np.r_[used, term_slots(structure)], np.r_[theta[used], terms]
