"""The exact response at the samples of a continuous process behind a zero-order hold.

    gain · exp(-dead_time s) / (sⁱ (a₂ s² + a₁ s + 1)),        i = 0 or 1

Time is in samples, and ``parameters`` is (gain, a₁, a₂, dead_time). With a dead time of w whole
samples and a part, x[t+1] = Φ x[t] + Γ₀ u[t - w] + Γ₁ u[t - w - 1], and y is the first state
(Åström and Wittenmark 1997, section 2.3). The derivatives of Φ and Γ come from a complex step
(Squire and Trapp 1998): f'(a) = Im f(a + ih) / h for a tiny h, which is exact to rounding.
"""

import numpy as np
from numpy.typing import NDArray

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import kernel, routine

type Complex = NDArray[np.complex128]

GAIN, A1, A2, DEAD_TIME = range(4)
_STEP = 1e-30  # relative to each parameter


@routine
def _times(left: Complex, right: Complex, scale: complex) -> Complex:
    """Return ``scale * left @ right`` for square complex matrices."""
    out = np.zeros(left.shape, np.complex128)
    for i in range(len(left)):
        for j in range(len(left)):
            for k in range(len(left)):
                out[i, j] += scale * left[i, k] * right[k, j]
    return out


@routine
def _exponential_less_one(matrix: Complex, time: complex) -> Complex:
    """Return exp(matrix · time) - I, by a Taylor series with scaling and squaring.

    For E = exp(X) - I, a squaring is E ← 2 E + E². Leaving I out keeps the digits of slow modes.
    """
    size, n = 0.0, len(matrix)
    for i in range(n):
        for j in range(n):
            size += abs(matrix[i, j].real * time.real)
    squarings = int(np.log2(1.0 + min(size, 1e300))) + 3
    time /= 2.0**squarings
    total = np.zeros(matrix.shape, np.complex128)
    for power in range(11, 0, -1):
        for i in range(n):
            total[i, i] += 1.0
        total = _times(matrix, total, time / power)
    for _ in range(squarings):
        square = _times(total, total, 1.0 + 0.0j)
        for i in range(n):
            for j in range(n):
                total[i, j] = 2.0 * total[i, j] + square[i, j]
    return total


@kernel
def sampled_process(parameters: Complex, lags: int, integrators: int) -> Complex:
    """Sample the process: return [Φ, Γ₀, Γ₁] as (n, n + 2), where n = lags + integrators ≥ 1.

    The states are y and its first n - 1 derivatives. Write the process with a gain of 1 as
    x' = F x + g u, and let G(τ) = ∫ exp(F s) g ds from 0 to τ. With ``part`` the fractional part of
    the dead time,

        Φ = exp(F),        Γ₀ = gain G(1 - part),        Γ₁ = gain (G(1) - G(1 - part))

    Both Φ and G are blocks of the exponential of [[F, g], [0, 0]] (Van Loan 1978).

    parameters   (4,)  (gain, a₁, a₂, dead_time), complex so that they can carry a step
    lags               0, 1 or 2: the degree of a₂ s² + a₁ s + 1, whose higher terms are ignored
    integrators        i, which is 0 or 1
    """
    n = lags + integrators
    flow = np.zeros((n + 1, n + 1), np.complex128)  # of the states and the held input
    for i in range(n - 1):
        flow[i, i + 1] = 1.0
    leading = parameters[lags] if lags else 1.0 + 0.0j
    flow[n - 1, n] = 1.0 / leading
    for k in range(lags):
        flow[n - 1, integrators + k] = -(parameters[A1] if k else 1.0 + 0.0j) / leading
    part = parameters[DEAD_TIME] - np.floor(parameters[DEAD_TIME].real)
    whole, late = _exponential_less_one(flow, 1.0 + 0.0j), _exponential_less_one(flow, 1.0 - part)
    out = np.zeros((n, n + 2), np.complex128)
    for i in range(n):
        for j in range(n):
            out[i, j] = whole[i, j] + (1.0 if i == j else 0.0)
        out[i, n] = parameters[GAIN] * late[i, n]
        out[i, n + 1] = parameters[GAIN] * (whole[i, n] - late[i, n])
    return out


@kernel
def lag_response(parameters: Array, u: Array, lags: int, integrators: int) -> tuple[Array, Array]:
    """Simulate the process from rest at u = 0, with the sensitivities of its output.

    parameters   (4,)  (gain, a₁, a₂, dead_time)
    u            (T,)  the input, held from each sample to the next
    lags               0, 1 or 2: the degree of a₂ s² + a₁ s + 1, whose higher terms are ignored
    integrators        i, which is 0 or 1

    Return the output (T,), and its derivatives by the parameters (T, 4). Both are NaN unless the
    dead time is finite and not negative, and the highest a in use is positive.
    """
    n, steps = lags + integrators, len(u)
    response, slopes = np.full(steps, np.nan), np.full((steps, 4), np.nan)
    if not (0.0 <= parameters[DEAD_TIME] < np.inf and (lags == 0 or parameters[lags] > 0.0)):
        return response, slopes
    matrix, tangents = np.zeros((n, n + 2)), np.zeros((n, n + 2, 4))
    for k in range(4):
        moved, step = parameters.astype(np.complex128), _STEP * (abs(parameters[k]) or 1.0)
        moved[k] += 1j * step
        found = sampled_process(moved, lags, integrators)
        for i in range(n):
            for j in range(n + 2):
                matrix[i, j], tangents[i, j, k] = found[i, j].real, found[i, j].imag / step
    wait = int(min(parameters[DEAD_TIME], steps))
    # The states and the two inputs, now and next; the last column has values, the rest derivatives.
    now, following = np.zeros((n + 2, 5)), np.zeros((n + 2, 5))
    for t in range(steps):
        response[t] = now[0, 4]
        for k in range(4):
            slopes[t, k] = now[0, k]
        now[n, 4], now[n + 1, 4] = u[t - wait] if t >= wait else 0.0, following[n, 4]
        for i in range(n):
            for k in range(5):
                total = 0.0
                for j in range(n + 2):
                    total += matrix[i, j] * now[j, k]
                    if k < 4:
                        total += tangents[i, j, k] * now[j, 4]
                following[i, k] = total
        now, following = following, now
    return response, slopes
