"""A move between noise covariances that have the same spectrum.

With H = [A; C], adding diag(Δ, 0) - H Δ Hᵀ to Π changes no covariance of y, for any symmetric Δ.
The Π that stay positive definite form a convex body. Its corners are the spectral factors: each
has some zeros of the noise model reflected in the unit circle (Lindquist and Picci 2015). The
prior can favour several corners, and a trajectory seldom passes between them. This move draws a
point on a chord that is parallel to an edge.
"""

import numpy as np
from scipy.special import expit, logit

from bayes_ssm.kernels.compiler import Array
from bayes_ssm.kernels.steady import steady_predictor
from bayes_ssm.kernels.system_chart import Canonical, split_noise, unfold
from bayes_ssm.kernels.system_density import Target, log_density
from bayes_ssm.steps.sweeps import owned

# The chance that each other zero is taken as reflected already.
REFLECTED = 0.25
# The mass lies near the ends of a chord, so its logit is stretched by this much.
END_STRETCH = 2.0
MOST_TRIALS = 8


def _edge(transition: Array, noise: Array, rng: np.random.Generator) -> Array:
    """Return the change of Π that reflects one zero, or one pair. It is the same along the chord."""
    predictor, information = steady_predictor(transition, noise)
    zeros, vectors = np.linalg.eig(predictor)
    spans = [
        np.c_[vector.real, vector.imag] if zero.imag else vector.real[:, None]
        for zero, vector in zip(zeros, vectors.T, strict=True)
        if zero.imag >= 0
    ]
    chosen = spans.pop(rng.integers(len(spans)))
    columns = np.hstack([*(span for span in spans if rng.random() < REFLECTED), chosen])
    root = np.linalg.cholesky(columns.T @ information @ columns)
    new = np.linalg.solve(root, columns.T)[-chosen.shape[1] :].T
    n, seen = len(new), transition @ new
    change = -seen @ seen.T
    change[:n, :n] += new @ new.T
    return change


def slide(
    position: Array, rotation: Array, form: Canonical, target: Target, rng: np.random.Generator
) -> Array | None:
    """Return a position on a chord through this one, by slice sampling, or None to stay.

    The canonical system stays, and so does the size of the noise in the actual basis.
    """
    parts, n = unfold(position, rotation, form), len(rotation)
    d, p = len(parts.root), len(parts.rho)
    root = np.zeros((d, d))
    root[:n, :n], root[:n, n:], root[n:, n:] = parts.U, parts.s, parts.rho
    change = _edge(owned(parts.canonical[:, :n]), root @ root.T, rng)
    whitening = np.linalg.inv(root)
    rates, directions = np.linalg.eigh(whitening @ change @ whitening.T)
    if not rates[0] < 0 < rates[-1]:
        return None
    low, high = -1 / rates[-1], -1 / rates[0]
    held_root = np.linalg.solve(parts.unshear, root @ directions)
    # The origin stays either in the canonical basis or in the actual one.
    carries_origin = form.has_offset and rng.random() < 0.5
    origin = np.linalg.solve(parts.U, parts.origin[:, 0])
    triangle = n * (n + 1) // 2
    # What the positions of U and ρ have in volume, against Π.
    powers = n + 1 - np.arange(n) - carries_origin, d + 1 - np.arange(p)

    def at(share: float) -> tuple[float, Array]:
        along = expit(END_STRETCH * logit(share))
        rho, s, U = split_noise(owned(held_root * np.sqrt(1 + (low + along * (high - low)) * rates)), n)
        moved = position.copy()
        moved[:triangle] = _packed(U)
        moved[2 * triangle : 2 * triangle + p * (p + 1) // 2 + n * p] = np.r_[_packed(rho), s.ravel()]
        if carries_origin:
            moved[-n:] = parts.unshear[:n, :n] @ U @ origin
        value = log_density(moved, rotation, form, target)[0]
        value -= powers[0] @ np.log(U.diagonal()) + powers[1] @ np.log(rho.diagonal())
        return value + np.log(along * (1 - along) / (share * (1 - share))), moved

    here = expit(logit(-low / (high - low)) / END_STRETCH)
    level, left, right = at(here)[0] - rng.standard_exponential(), 0.0, 1.0
    for _ in range(MOST_TRIALS):
        share = rng.uniform(left, right)
        value, moved = at(share)
        if value > level:
            return moved
        left, right = (share, right) if share < here else (left, share)
    return None


def _packed(lower: Array) -> Array:
    below = [lower[i, :i] for i in range(len(lower))]
    return np.concatenate([np.log(lower.diagonal()), *below])
