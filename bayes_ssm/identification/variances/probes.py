"""Find out how a variable enters a system, by moving it and looking at the matrices."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pymc as pm
from pymc.distributions.transforms import CholeskyCovTransform

from bayes_ssm.identification.conjugacy import PROBE_SCALES
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.gaussian.noises import whiten
from bayes_ssm.system.kalman import require_density

from .coefficient_moves import Coefficients
from .conjugate_priors import Candidate, Role, UnsuitedError
from .dynamic_model import Position
from .noise_blocks import Covariance, NoiseBlock, Variance, pack_root, unpack_root

_POWERS = {Role.SD: 2, Role.VARIANCE: 1, Role.PRECISION: -1}


def generic_position(model: pm.Model, start: Position, rng: np.random.Generator) -> Position:
    """Return a random position near the start, where a correlation of zero hides nothing."""
    for size in 0.3 * 0.1 ** np.arange(16):
        values = {}
        for value in model.continuous_value_vars:
            old = start.point[value.name]
            transform = model.rvs_to_transforms[model.values_to_rvs[value]]
            if isinstance(transform, CholeskyCovTransform) and old.ndim == 1:
                values[value.name] = _stirred(old, 0.3, rng)
            else:
                values[value.name] = np.asarray(old + size * rng.normal(size=old.shape), old.dtype)
        try:
            with _probing():
                position = start.moved(values)
                if position.log_likelihood > -np.inf:
                    return position
        except UnsuitedError:
            continue
    require_density(start.log_likelihood, start.system)
    return start


def find_blocks(
    candidate: Candidate, position: Position, rng: np.random.Generator
) -> list[NoiseBlock]:
    """Return the blocks of noise that a variable scales, or raise `UnsuitedError`."""
    size = position.point[candidate.name].size
    with _probing():
        if candidate.role is Role.COVARIANCE:
            blocks: list[NoiseBlock] = [_covariance(candidate, position)]
        else:
            blocks = [_variance(candidate, position, index) for index in range(size)]
        for block in blocks:
            if not all(scales_noise(block, position, scale, rng) for scale in PROBE_SCALES):
                raise _not_a_scale(candidate)
            if block.sets_start:
                _require_start(position, _rescaled(block, position, 1.0, rng))
    if not any(block.owned.any() for block in blocks):
        raise _not_a_scale(candidate)
    return blocks


def scales_noise(
    block: NoiseBlock, position: Position, scale: float, rng: np.random.Generator
) -> bool:
    """Say whether Π follows the block when its root grows by about this factor."""
    return block.explains(position, _rescaled(block, position, scale, rng))


def is_affine(group: Coefficients, position: Position, change: Array) -> bool:
    """Say whether the system and the prior's errors are on one line at three points of a line."""

    def numbers(at: Position) -> Array:
        arrays = (*at.system[:4], at.system.c, at.system.d, at.system.mean, group.prior_errors(at))
        return np.concatenate([array.ravel() for array in arrays])

    before, after = (numbers(group.shifted(position, k * change)) for k in (-1, 2))
    bend = 2 * before + after - 3 * numbers(position)
    return bool((abs(bend) <= 1e-7 * (abs(before) + abs(after))).all())


def require_linear(
    group: Coefficients, position: Position, given_states: bool, rng: np.random.Generator
) -> None:
    """Raise `UnsuitedError` unless the group can be drawn, with the states or without them."""
    size = len(group.vector(position))
    with _probing():
        if not all(is_affine(group, position, x * rng.normal(size=size)) for x in PROBE_SCALES):
            raise UnsuitedError("does not enter the system linearly")
        if len(group.prior_errors(position)) != size:
            raise UnsuitedError("does not have its default transform")
        change = group.prior_scales(position) * rng.normal(size=size)
        moved = group.shifted(position, change)
        if not given_states:
            if any(at.standardised_errors(at.system) is None for at in (position, moved)):
                raise UnsuitedError("is in a system that fixes some observation exactly")
            return
        states = rng.normal(size=(len(position.y), len(position.system.mean)))
        noise = position.noise(states)
        changed = ~np.isnan(noise) & (moved.noise(states) != noise)
        noisy = _variances(position) > 0
        if (changed & ~noisy).any() or not _is_regular(position.noise_cov, noisy):
            raise UnsuitedError("is in an equation that has no noise of its own")
        if not _resolves_start(position):
            raise UnsuitedError("is in a system whose diffuse start the data leave undetermined")
        # A step small enough to keep A stable.
        _require_start(position, group.shifted(position, 1e-7 * change))


@contextmanager
def _probing() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, AssertionError) as error:
        raise UnsuitedError("has values for which the system is not defined") from error


def _not_a_scale(candidate: Candidate) -> UnsuitedError:
    return UnsuitedError(
        f"has a prior that is conjugate for {candidate.role.value}, but is not that of a noise "
        "which is independent of the others"
    )


def _variances(position: Position) -> Array:
    return np.diagonal(position.noise_cov, axis1=1, axis2=2)


def _changed(before: Position, after: Position) -> Mask:
    """Mark the cells of the joint noise whose variance differs by more than rounding."""
    return ~np.isclose(_variances(before), _variances(after), rtol=1e-9, atol=0)


def _sets_start(candidate: Candidate, position: Position, owned: Mask) -> bool:
    system = position.system
    drives = (owned[0, : len(system.mean)] & ~system.diffuse).any()
    return bool(system.stationary[1] and drives) or bool(candidate.enters & {"mean", "cov"})


def _variance(candidate: Candidate, position: Position, index: int) -> Variance:
    name, where = candidate.name, slice(index, index + 1)
    larger = position.with_entries(name, where, position.point[name].flat[where] + 1)
    owned = _changed(position, larger)
    sets_start = _sets_start(candidate, position, owned)
    return Variance(name, where, owned, sets_start, _POWERS[candidate.role])


def _covariance(candidate: Candidate, position: Position) -> Covariance:
    name, root = candidate.name, unpack_root(position.point[candidate.name])
    owned, rows = np.zeros(_variances(position).shape, bool), []
    for factors in 1 + np.eye(len(root)):
        changed = _changed(position, position.moved({name: pack_root(factors[:, None] * root)}))
        found = np.flatnonzero(changed.any(axis=0))
        if len(found) != 1 or found[0] in rows:
            raise _not_a_scale(candidate)
        rows.append(found[0])
        owned |= changed
    sets_start = _sets_start(candidate, position, owned)
    return Covariance(name, slice(0, position.point[name].size), owned, sets_start, np.array(rows))


def _stirred(entries: Array, size: float, rng: np.random.Generator) -> Array:
    """Return a packed root with other variances and correlations, in the same units."""
    return pack_root(unpack_root(entries) @ unpack_root(size * rng.normal(size=len(entries))))


def _rescaled(
    block: NoiseBlock, position: Position, scale: float, rng: np.random.Generator
) -> Position:
    entries = block.entries(position)
    if isinstance(block, Variance):
        return block.moved(position, entries + np.log(scale) + rng.normal())
    return block.moved(position, pack_root(scale * unpack_root(_stirred(entries, 1.0, rng))))


def _is_regular(cov: Array, chosen: Mask) -> bool:
    """Say whether the chosen cells (time or 1, size) have a covariance of full rank."""
    white, _ = whiten(np.where(chosen, 0.0, np.nan), cov)
    return not np.isnan(white[chosen]).any()


def _resolves_start(position: Position) -> bool:
    errors = position.standardised_errors(position.system)
    expected = (~np.isnan(position.y)).sum() - position.system.diffuse.sum()
    return errors is None or len(errors) == expected


def _require_start(*positions: Position) -> None:
    """Require that one draw of the first state has a density at each of the positions."""
    moments: Sequence[tuple[Array, Array] | None] = [at.first_moments for at in positions]
    old, new = moments
    if old is None or new is None:
        raise UnsuitedError("has values for which the first state is not defined")
    proper, random = ~positions[0].system.diffuse, old[1].diagonal() > 0
    if np.array_equal(old[0][proper], new[0][proper]) and np.array_equal(old[1], new[1]):
        return
    moves_a_known_state = (proper & ~random & (old[0] != new[0])).any()
    if moves_a_known_state or not _is_regular(old[1][None], random[None]):
        raise UnsuitedError("changes a first state whose covariance is singular")
