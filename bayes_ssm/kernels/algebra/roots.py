"""How near a lag polynomial 1 - Σ c[j] B^lags[j] is to being unstable."""

import numpy as np

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import kernel, routine

_MOST_SWEEPS = 200


@routine
def _dominant_pole(c: Array, lags: Array) -> complex:
    """Return the root of largest modulus of z^L - Σ c[j] z^(L - lags[j]), for the longest lag L.

    All roots are found together, by the iteration of Ehrlich (1967) and Aberth (1973).
    """
    order, bound = 0, 0.0
    for j in range(len(c)):
        if c[j] != 0.0:
            order = max(order, int(lags[j]))
            bound = max(bound, abs(c[j]) ** (1 / lags[j]))
    if order == 0:
        return 0j
    scaled, z = np.zeros(order + 1), np.empty(order, np.complex128)  # in units of the bound
    for j in range(len(c)):
        if c[j] != 0.0:
            scaled[int(lags[j])] = np.sign(c[j]) * (abs(c[j]) ** (1 / lags[j]) / bound) ** lags[j]
    for i in range(order):
        z[i] = np.exp(1j * (0.7 + 2 * np.pi * i) / order)
    for _ in range(_MOST_SWEEPS):
        moved = 0.0
        for i in range(order):
            value, slope, repulsion = 1 + 0j, 0j, 0j
            for k in range(1, order + 1):
                value, slope = value * z[i] - scaled[k], slope * z[i] + value
            for k in range(order):
                if z[k] != z[i]:
                    repulsion += 1 / (z[i] - z[k])
            divisor = slope - value * repulsion
            if divisor != 0:
                z[i] -= value / divisor
                moved = max(moved, abs(value / divisor))
        if moved < 1e-11:
            break
    largest = 0j
    for i in range(order):
        if not abs(z[i]) <= abs(largest):
            largest = z[i]
    return bound * largest


@kernel
def persistence(c: Array, lags: Array, wanted: int) -> tuple[Array, Array]:
    """Return ρᴸ, as (1,), and its derivative by c. The polynomial is stable if ρᴸ < 1.

    c       (k,)  the coefficients
    lags    (k,)  their lags, increasing whole numbers from 1, of which L is the last
    wanted        is not used: the derivative costs little

    ρ is the largest modulus of a pole z. Since Σ c[j] z^-lags[j] = 1 there, log z has the
    derivative z^-lags[j] / Σ lags[i] c[i] z^-lags[i] by c[j].
    """
    if len(c) != len(lags):
        raise ValueError("each coefficient needs a lag")
    value, derivative = np.zeros(1), np.zeros(len(c))
    pole, longest = _dominant_pole(c, lags), lags[-1]
    value[0] = abs(pole) ** longest
    if 0 < value[0] < np.inf:
        total = 0j
        for j in range(len(c)):
            total += lags[j] * c[j] * pole ** (longest - lags[j])
        if total != 0:
            for j in range(len(c)):
                derivative[j] = longest * value[0] * (pole ** (longest - lags[j]) / total).real
    return value, derivative


@kernel
def first_stable(candidates: Array, lags: Array) -> tuple[Array]:
    """Return the first row of ``candidates`` (row, k) that is stable, or NaN if none is."""
    if candidates.shape[1] != len(lags):
        raise ValueError("each coefficient needs a lag")
    for row in candidates:
        if abs(_dominant_pole(row, lags)) < 1:
            return (row.copy(),)
    return (np.full(len(lags), np.nan),)
