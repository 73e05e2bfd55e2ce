"""The Gibbs sampler of a dynamic linear model: the states, then what is conjugate given them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from bayes_ssm.core.steps import Point
from bayes_ssm.identification.conjugacy import NotConjugateError
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.likelihoods.gaussian import LinearGaussianRV
from bayes_ssm.system.kalman import require_trace

from . import coefficient_moves, noise_moves, probes, trade_offs
from .coefficient_moves import Coefficients
from .conjugate_priors import Candidate, Role, UnsuitedError, read_candidate
from .dynamic_model import DynamicModel, Position, record_graphs
from .noise_blocks import NoiseBlock

TEXTBOOK_SWEEPS, MOST_SWEEPS = 20, 5
# Tuning aims at one effective draw in this many stored ones.
_DRAWS_PER_EFFECTIVE = 2.5
# The draws of the tuning between one estimate of the variances' axes and the next.
_WINDOW = 50


class VarianceSampler:
    """Draws the noises and the linear coefficients of a model's first `LinearGaussian` record.

    Each sweep draws the states afresh and forgets them, so other steps may move the remaining
    variables on the likelihood that has the states integrated out.

    Parameters
    ----------
    model : pm.Model
    variables : list of free variables, or None for all that can be drawn
    sweeps : int, or None for the default
        With ``moves`` that is from 1 to 5, chosen at the end of each chain's tuning; else 20.
    moves : bool
        Whether to add the non-centred and the marginal moves to the textbook's centred draws.
    point : dict
        A point of the model, near which its matrices are probed.
    compile_kwargs : dict
        For ``pm.compile``.

    Raises
    ------
    NotConjugateError
        If one of ``variables`` cannot be drawn, or none of the model's can.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[TensorVariable] | None,
        *,
        sweeps: int | None,
        moves: bool,
        point: Point,
        compile_kwargs: dict[str, Any],
    ) -> None:
        records = [x for x in model.observed_RVs if isinstance(x.owner.op, LinearGaussianRV)]
        if not records:
            raise NotConjugateError("it has no observed LinearGaussian of one series")
        graphs = record_graphs(model, records[0])
        wanted = [x for x in model.free_RVs if variables is None or x in variables]
        # Why each of the other variables is not drawn.
        self.reasons: dict[str, str] = {}
        candidates: dict[TensorVariable, Candidate] = {}
        for variable in wanted:
            with self._noting(variable):
                candidates[variable] = read_candidate(model, variable, graphs)
        self._refuse(len(wanted), variables is not None)

        priors = {variable: candidate.prior for variable, candidate in candidates.items()}
        self.model = DynamicModel(model, records[0], priors, point, compile_kwargs)
        start, rng = self.model.start(point), np.random.default_rng(0)
        require_trace("a draw of the states", start.system, start.y.shape)
        position = probes.generic_position(model, start, rng)
        self._sort(candidates, position, rng)
        self._refuse(len(wanted), variables is not None)

        self.variables = [variable for variable in wanted if variable.name not in self.reasons]
        self.moves, self._given_sweeps = moves, sweeps or (None if moves else TEXTBOOK_SWEEPS)
        self._has_company = len(self.variables) < len(model.free_RVs)
        self._hides_states = bool(position.system.R.any())
        self._hidden = [block for block in self.blocks if _is_hidden(block, position)]
        self.begin(tune=0)
        # Load the kernels here, and not once in each chain's process.
        with suppress(FloatingPointError):
            self._sweep(position, rng, [])

    @property
    def sweeps(self) -> int:
        """The sweeps for each stored draw: as given, or else as tuned for this chain."""
        return self._given_sweeps or self._tuned_sweeps

    @sweeps.setter
    def sweeps(self, count: int) -> None:
        self._given_sweeps = count

    def begin(self, tune: int) -> None:
        """Start a chain, whose first ``tune`` draws show how the variances trade off."""
        self.model.read_data()
        is_tuned = self.moves and sum(block.size for block in self._hidden) > 1
        self._tune = tune if is_tuned else 0
        self._history: list[Array] = []
        self._axes, self._tuned_sweeps = np.empty((0, 0)), 1

    def advance(self, point: Point, rng: np.random.Generator) -> tuple[Point, float]:
        """Return the next point, and the share of the conjugate draws that were accepted."""
        position = self.model.start(point)
        if self._has_company:
            self._confirm(position, rng)
        accepted: list[bool] = []
        for _ in range(self.sweeps):
            position = self._sweep(position, rng, accepted)
        if len(self._history) < self._tune:
            self._learn(position)
        return position.point, sum(accepted) / len(accepted)

    def _learn(self, position: Position) -> None:
        """Note a draw of the tuning. Estimate the axes now and then, and the sweeps at the end."""
        self._history.append(trade_offs.variances(self._hidden, position))
        count = len(self._history)
        if count % _WINDOW == 0:
            self._axes = trade_offs.principal_axes(np.array(self._history[count // 3 :]))
        if count == self._tune and count >= 2 * _WINDOW:
            slowest = trade_offs.autocorrelation_time(np.array(self._history[count // 3 :]))
            self._tuned_sweeps = int(np.clip(round(slowest / _DRAWS_PER_EFFECTIVE), 1, MOST_SWEEPS))

    def _sweep(self, position: Position, rng: np.random.Generator, log: list[bool]) -> Position:
        """Run each move once, and add to ``log`` whether each conjugate draw was accepted."""
        if self.regression.names or self.blocks:
            states = position.draw_states(rng)
            if self.regression.names:
                position, ok = coefficient_moves.given_states(
                    self.regression, position, states, rng
                )
                log.append(ok)
            noise = position.noise(states)
            for block in self.blocks:
                position, ok = noise_moves.centred(block, position, states[0], noise, rng)
                log.append(ok)
            if self.moves and self._hidden:
                block = self._hidden[rng.integers(len(self._hidden))]
                position = noise_moves.non_centred(block, position, states[0], noise, rng)

        # From here on the states are integrated out.
        for block in self.blocks:
            position = noise_moves.marginal(block, position, self._entries(block, rng), rng)
        if len(self._axes):
            position = trade_offs.along_axes(self._hidden, position, self._axes, rng)
        if self.moves and self.regression.names and self._hides_states:
            position = coefficient_moves.marginal(self.regression, position, rng)
        if self.offsets.names:
            position, ok = coefficient_moves.without_states(self.offsets, position, rng)
            log.append(ok)
        return position

    def _entries(self, block: NoiseBlock, rng: np.random.Generator) -> Sequence[int]:
        """Choose the entries of a block that get a marginal move."""
        if self.moves and block in self._hidden:
            return range(block.size)
        # A correction may reject every conjugate draw, and the chain must not stand still.
        if block.sets_start or block.name in self.model.shared:
            return [int(rng.integers(block.size))]
        return []

    def _sort(
        self,
        candidates: dict[TensorVariable, Candidate],
        position: Position,
        rng: np.random.Generator,
    ) -> None:
        """Give each candidate to the move that suits it, or note why none does."""

        def joined(group: Coefficients, name: str, given_states: bool) -> Coefficients:
            larger = Coefficients((*group.names, name))
            probes.require_linear(larger, position, given_states, rng)
            return larger

        self.blocks: list[NoiseBlock] = []
        self.regression = self.offsets = Coefficients(())
        for variable, candidate in candidates.items():
            with self._noting(variable):
                if candidate.role is not Role.COEFFICIENT:
                    self.blocks += probes.find_blocks(candidate, position, rng)
                elif candidate.enters & {"A", "C"}:
                    self.regression = joined(self.regression, candidate.name, True)
                else:
                    self.offsets = joined(self.offsets, candidate.name, False)
        # An intercept trades off against the slopes, so it joins their regression too if it can.
        for name in self.offsets.names if self.regression.names else ():
            with suppress(UnsuitedError):
                self.regression = joined(self.regression, name, True)

    def _confirm(self, position: Position, rng: np.random.Generator) -> None:
        """Probe again, since other steps may have taken the system where it has another form."""
        for block in self.blocks:
            if not probes.scales_noise(block, position, 1.0, rng):
                raise _changed_form([block.name])
        for group in (self.regression, self.offsets):
            if group.names:
                # A long step, beside which rounding is nothing.
                step = 1 + abs(group.vector(position))
                if not probes.is_affine(group, position, step * rng.uniform(1e2, 1e3, len(step))):
                    raise _changed_form(group.names)

    @contextmanager
    def _noting(self, variable: TensorVariable) -> Iterator[None]:
        try:
            yield
        except UnsuitedError as reason:
            self.reasons[variable.name] = str(reason)

    def _refuse(self, wanted: int, are_named: bool) -> None:
        if len(self.reasons) == wanted or (are_named and self.reasons):
            reasons = (f"{name} {reason}" for name, reason in self.reasons.items())
            raise NotConjugateError("; ".join(reasons) or "it has no free variable")


def _is_hidden(block: NoiseBlock, position: Position) -> bool:
    """Say whether the record leaves the block's noise in doubt, unlike the noise of a VAR."""
    noisy = np.diagonal(position.noise_cov, axis1=1, axis2=2) > 0
    seen = (~np.isnan(position.y)).sum(axis=1).mean()
    return bool((noisy & ~block.owned).any() or noisy.sum(axis=1).max() > 1.25 * seen)


def _changed_form(names: Sequence[str]) -> NotConjugateError:
    return NotConjugateError(
        f"{', '.join(names)} is conjugate for some values of the other variables only; name the "
        "variables to draw in vars"
    )
