"""The structures and the θ from which the search sets out."""

from collections.abc import Iterator

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.kernels.box_jenkins.likelihood import OutputRecord, regress
from bayes_ssm.kernels.box_jenkins.mode import StructureTarget, log_posterior

from .coordinates import edge_of, with_poles
from .neighbours import Proposal, changed
from .priors import Prior
from .starts import rough_poles, signals_of, whitened


def with_best_sigma(record: OutputRecord, structure: Indices, theta: Array) -> Array:
    """Scale σ to the residuals."""
    residuals = regress(record, structure, theta).residuals
    size = np.sqrt(residuals @ residuals / np.isfinite(record.y).sum())
    if not 0 < size < np.inf:
        return theta
    theta = theta.copy()
    theta[slots.LOG_SIGMA] = max(theta[slots.LOG_SIGMA], np.log(record.floor)) + np.log(size)
    return theta


def delay_peaks(
    target: StructureTarget, prior: Prior, structure: Indices, theta: Array
) -> list[Indices]:
    """Return the structure with the dead times that suit this θ best, and with the next best."""
    others = []
    for j, table in enumerate(prior.delays, slots.DELAYS):
        allowed = np.flatnonzero(table)
        # Every short dead time is tried, and long ones in steps of a twentieth.
        tried = allowed[(allowed % (1 + allowed // 20) == 0) | (len(allowed) == 1)]
        options = [changed(structure, {j: delay}) for delay in tried]
        heights = [log_posterior(target, option, theta) for option in options] + np.log(
            table[tried]
        )
        around = np.r_[-np.inf, heights, -np.inf]
        peaks = np.flatnonzero((heights >= around[:-2]) & (heights >= around[2:]))
        structure, *second = (options[k] for k in peaks[np.argsort(-heights[peaks])][:2])
        others += second
    return [structure, *others]


def _orders(prior: Prior) -> Indices:
    return np.flatnonzero(prior.form.sum(axis=(1, 2)))


def _shortest_delays(prior: Prior) -> Indices:
    return (prior.delays > 0).argmax(axis=1)


def plain_lags(target: StructureTarget, prior: Prior) -> Iterator[Proposal]:
    """Yield lags of several speeds, under white and wandering noise, to find the dead times."""
    order = int(_orders(prior)[0])
    for lag in (2.0, 8.0, 40.0, 200.0):
        for noise_poles in (0, 1):
            form = [order, order + 1, slots.STABLE, 0, 0, noise_poles, 0]
            structure = np.r_[form, _shortest_delays(prior)]
            poles = np.r_[np.exp(-1 / lag), np.zeros(order - 1)].astype(complex)
            theta = with_poles(structure, prior.mean, poles)
            theta[slots.D_SLOTS] = 2.0
            theta = with_best_sigma(target.record, structure, theta)
            yield delay_peaks(target, prior, structure, theta)[0], [theta]


def least_squares_models(
    record: OutputRecord, prior: Prior, delays: list[Indices]
) -> Iterator[Proposal]:
    """Yield models of several orders, at these dead times and at the shortest."""
    raw, orders = signals_of(record), _orders(prior)
    orders = orders if len(orders) == 1 else np.intersect1d(orders, (2, 3, 4, 6, 8))
    for own in np.unique([*delays, _shortest_delays(prior)], axis=0):
        white = whitened(raw, own)
        for order in map(int, orders):
            arx, of_output_error = rough_poles(raw, order, own)
            _, of_whitened = rough_poles(white, order, own)
            for poles, shared, noise_poles in (
                (arx, 1, 0),
                (of_output_error, 0, 0),
                (of_whitened, 0, 2),
            ):
                structure = np.r_[order, order + 1, edge_of(poles), shared, 0, noise_poles, 0, own]
                yield structure, [with_poles(structure, prior.mean, poles)]
