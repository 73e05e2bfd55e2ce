"""Rough models of one output by least squares, from which the search sets out.

An ARX model of high order is consistent in closed loop too. Its polynomial A whitens the record,
and the iteration of Steiglitz and McBride (1965) then gives poles of low order (Zhu and Hjalmarsson
2016).
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy  # which loads its slow submodules on first use
from scipy.linalg import lstsq

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins.likelihood import OutputRecord

from .coordinates import Roots, roots_of, stable_polynomial

# Rough models need no more rows than this.
_MOST_ROWS = 4000

type Signals = list[Array]  # for each experiment (1 + inputs, time), the output first


def signals_of(record: OutputRecord) -> Signals:
    """Return the experiments, longest first, scaled, starting at 0, and with their gaps bridged."""
    experiments, rows = [], 0
    scales = np.r_[np.nanstd(record.y), record.u.std(axis=1)]
    for first, stop in sorted(pairwise(record.bounds), key=lambda span: span[0] - span[1]):
        y, time = record.y[first:stop], np.arange(stop - first)
        if rows < _MOST_ROWS:
            y = np.interp(time, time[~np.isnan(y)], y[~np.isnan(y)])
            both = np.vstack([y - y[0], record.u[:, first:stop]])
            experiments.append(both / np.where(scales > 0, scales, 1.0)[:, None])
            rows += len(y)
    return experiments


def _lagged(signal: Array, lags: range) -> Array:
    """Return a column for each lag. The signal was 0 before it began."""
    padded = np.r_[np.zeros(lags.stop), signal]
    columns = [padded[lags.stop - lag : len(padded) - lag] for lag in lags]
    return np.reshape(columns, (len(lags), len(signal))).T


def fit_arx(signals: Signals, poles: int, terms: int, delays: Indices) -> tuple[Array, Array]:
    """Return A, and the residuals, of A y = Σⱼ Bⱼ uⱼ + a constant for each experiment."""
    blocks = []
    for y, *inputs in signals:
        columns = [y[:, None], _lagged(y, range(1, poles + 1))]
        for u, delay in zip(inputs, delays, strict=True):
            columns.append(_lagged(u, range(1 + delay, 1 + delay + terms)))
        block = np.hstack(columns)[min(poles, len(y) // 2) :]
        blocks.append(block - block.mean(axis=0))
    rows = np.vstack(blocks)
    coefficients = lstsq(rows[:, 1:], rows[:, 0], lapack_driver="gelsy", cond=1e-12)[0]
    return np.r_[1.0, -coefficients[:poles]], rows[:, 0] - rows[:, 1:] @ coefficients


def whitened(signals: Signals, delays: Indices) -> Signals:
    """Filter every signal by the A of an ARX model of as high an order as the record allows."""
    rows = sum(experiment.shape[1] for experiment in signals)
    order = int(np.clip(rows // (8 * (1 + len(delays))), 1, 20))
    A, _ = fit_arx(signals, order, order, delays)
    return [scipy.signal.lfilter(A, 1.0, experiment) for experiment in signals]


def rough_poles(signals: Signals, order: int, delays: Indices) -> Iterator[Roots]:
    """Yield the poles of an ARX model, and then those that Steiglitz and McBride reach from it."""
    poles = roots_of(fit_arx(signals, order, order + 1, delays)[0])
    yield poles
    for _ in range(6):
        filtered = [scipy.signal.lfilter([1.0], stable_polynomial(poles), both) for both in signals]
        poles = roots_of(fit_arx(filtered, order, order + 1, delays)[0])
    yield poles


def rough_noise(residuals: Array, zeros: int, poles: int) -> tuple[Roots, Roots]:
    """Return the roots of C and D of an ARMA model, as Hannan and Rissanen (1982) estimate them."""
    none = np.zeros(0, np.int64)
    long_ar, _ = fit_arx([residuals[None]], min(20, len(residuals) // 8 + 1), 0, none)
    innovations = scipy.signal.lfilter(long_ar, 1.0, residuals)
    design = np.hstack(
        [_lagged(innovations, range(1, zeros + 1)), -_lagged(residuals, range(1, poles + 1))]
    )
    coefficients = lstsq(design, residuals, lapack_driver="gelsy", cond=1e-12)[0]
    return roots_of(np.r_[1.0, coefficients[:zeros]]), roots_of(np.r_[1.0, coefficients[zeros:]])
