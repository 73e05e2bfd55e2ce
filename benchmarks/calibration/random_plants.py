"""A family of random plants, each with a PI controller, a noise model and an experiment."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter, ss2tf, tf2ss

from bayes_ssm.kernels.arrays import Array

type Ratio = tuple[Array, Array]  # numerator and denominator in the lag, of one length


class Case(NamedTuple):
    """The truth and the record. ``structure`` is the truth in the entries of `models.plant`."""

    plant: Ratio
    controller: Ratio
    phase_margin: float
    structure: tuple[int, ...]
    y: Array
    u: Array


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def sampled(numerator: Array, denominator: Array, dead_time: float) -> Ratio:
    """Return a continuous plant behind a hold of one time unit, with any dead time."""
    A, B, C, _ = tf2ss(numerator, denominator)
    n, (whole, part) = len(A), divmod(dead_time, 1)
    joint = np.block([[A, B], [np.zeros((1, n + 1))]])
    full, late = expm(joint)[:n], expm(joint * (1 - part))[:n, n:]
    (now,), a = ss2tf(full[:, :n], late, C, 0)
    (before,), _ = ss2tf(full[:, :n], full[:, n:] - late, C, 0)
    b = np.r_[np.zeros(int(whole)), np.r_[now, 0] + np.r_[0, before]]
    return b, np.r_[a, np.zeros(len(b) - len(a))]


def _continuous(rng: np.random.Generator) -> tuple[Array, Array, float, bool]:
    """Return one to four poles, perhaps with a pair, an integrator or a zero; and the first lag."""
    order, slowest = (
        int(rng.choice([1, 2, 3, 4], p=[0.2, 0.4, 0.25, 0.15])),
        _log_uniform(rng, 3, 30),
    )
    integrates, denominator = order > 1 and rng.random() < 0.15, np.ones(1)
    if integrates:
        denominator = np.array([3 * slowest, 0.0])
    lag = slowest
    while len(denominator) <= order:
        if len(denominator) < order and rng.random() < 0.3:
            factor = [lag**2, 2 * rng.uniform(0.2, 0.9) * lag, 1]
        else:
            factor = [lag, 1]
        denominator, lag = np.convolve(denominator, factor), lag * rng.uniform(0.2, 0.9)
    numerator = np.array([_log_uniform(rng, 0.1, 10) * rng.choice([-1, 1], p=[0.2, 0.8])])
    if order > 1 and rng.random() < 0.3:
        numerator = numerator * [slowest * rng.uniform(-0.5, 0.8), 1]
    return numerator, denominator, slowest, integrates


def _controller(plant: Ratio, reset: float, sign: float, margin: float) -> tuple[Ratio, float]:
    """Return the strongest PI that keeps this phase margin and a sensitivity peak of 2.2."""
    lag = np.exp(-1j * np.geomspace(1e-4, np.pi, 3000))
    shape = sign * np.array([1 + 1 / reset, -1]), np.array([1.0, -1.0])
    b, a = (np.convolve(p, c) for p, c in zip(plant, shape, strict=True))
    loop = np.polyval(b[::-1], lag) / np.polyval(a[::-1], lag)
    for gain in np.geomspace(1 / abs(loop[-600]), 1 / abs(loop[300]), 150):
        crossings = np.flatnonzero(np.diff(abs(gain * loop) > 1))
        if len(crossings) == 1 and abs(1 + gain * loop).min() > 1 / 2.2:
            is_stable = abs(np.roots(a + gain * b)).max() < 1
            if is_stable and np.degrees(np.angle(-loop[crossings[0]])) > margin:
                at = slice(crossings[0] + 1, crossings[0] - 1, -1)
                found = np.interp(0, np.log(abs(gain * loop[at])), np.angle(-loop[at], deg=True))
                return (gain * shape[0], shape[1]), float(found)
    return shape, np.nan


def random_case(rng: np.random.Generator, steps: int, closed: bool) -> Case:
    """Draw a plant and log a record of it, which starts some way into the experiment."""
    margin = np.nan
    while np.isnan(margin):
        numerator, denominator, slowest, integrates = _continuous(rng)
        dead_time = 0.0 if rng.random() < 0.4 else slowest * rng.uniform(0, 0.8)
        plant = sampled(numerator, denominator, dead_time)
        reset = 10 * (slowest + dead_time) if integrates else slowest * rng.uniform(0.7, 1.5)
        controller, margin = _controller(plant, reset, np.sign(numerator[-1]), rng.uniform(35, 65))
    zeros, poles = [(0, 0), (0, 1), (1, 1)][rng.integers(3)]
    pole = rng.uniform(0.5, 0.97)
    C, D = [1, -pole * rng.uniform(0.3, 0.9)][: 1 + zeros], [1, -pole][: 1 + poles]
    early, hold = int(rng.choice([0, 100])), max(1, round(slowest * rng.uniform(0.3, 1)))
    total = early + steps
    signal = np.repeat(rng.choice([-1.0, 1.0], total // hold + 1), hold)[:total]
    signal[early + steps // 3 :] *= 1 if np.ptp(signal[early : early + steps // 2]) else -1
    noise = lfilter(C, D, rng.normal(size=total + 200))[200:]
    (b, a), (f, g) = plant, controller
    loop = np.convolve(a, g) + np.convolve(b, f)
    y = lfilter(np.convolve(b, f), loop, signal) if closed else lfilter(b, a, signal)
    size = np.std(lfilter([1, -1], [1, -1 + 1 / slowest], y) if integrates and not closed else y)
    noise *= size * _log_uniform(rng, 0.02, 0.3) / noise.std()
    y = y + (lfilter(np.convolve(a, g), loop, noise) if closed else noise)
    u = lfilter(f, g, signal - y) if closed else signal
    order = len(denominator) - 1
    form = order, order + (dead_time > 0), int(integrates)
    structure = *form, 0, zeros, poles, 0, int(dead_time)
    return Case(plant, controller, margin, structure, 20 + y[early:], 5 + u[early:])
