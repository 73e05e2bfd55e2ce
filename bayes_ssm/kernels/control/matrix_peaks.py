"""The peak over frequency of the largest singular value of M(z) = C (zI - A)⁻¹ B + D.

M is square and stable, and A - I is given as an upper triangular matrix T, its complex Schur
form. M changes quickly only near a pole, so the search walks from 0 to π in steps of a fraction
of the distance to the poles, and refines each peak by golden section.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bayes_ssm.kernels.compiling import inner, kernel

type Complex = NDArray[np.complex128]
type System = tuple[Complex, Complex, Complex, Complex]  # T, B, C and D

_GOLDEN = (math.sqrt(5) - 1) / 2


@inner
def _respond(system: System, omega: float, state: Complex, M: Complex) -> None:
    """Set M to the response at this frequency, by back substitution.

    That is C ((z - 1) I - T)⁻¹ B + D. M is (p, p), and ``state`` (n,) is scratch.
    """
    T, B, C, D = system
    shift = complex(-2 * math.sin(omega / 2) ** 2, math.sin(omega))  # z - 1
    for column in range(len(M)):
        for i in range(len(T) - 1, -1, -1):
            total = B[i, column]
            for j in range(i + 1, len(T)):
                total += T[i, j] * state[j]
            state[i] = total / (shift - T[i, i])
        for row in range(len(M)):
            total = D[row, column]
            for j in range(len(T)):
                total += C[row, j] * state[j]
            M[row, column] = total


@inner
def _rescale(M: Complex) -> None:
    """Replace M by the W M W⁻¹ of least Frobenius norm, W diagonal, by Osborne's iteration."""
    for _ in range(50):
        changed = False
        for i in range(len(M)):
            row = column = 0.0
            for j in range(len(M)):
                if j != i:
                    row += M[i, j].real ** 2 + M[i, j].imag ** 2
                    column += M[j, i].real ** 2 + M[j, i].imag ** 2
            if abs(row - column) <= 1e-6 * (row + column):
                continue
            # Where the coupling runs one way, ever larger weights take it to zero.
            factor = math.sqrt(math.sqrt(column / row)) if min(row, column) > 0 else 0.0
            changed = True
            for j in range(len(M)):
                if j != i:
                    M[i, j] *= factor
                    M[j, i] *= 1 / factor if factor > 0 else 0.0
        if not changed:
            return


@inner
def _largest_singular_value(M: Complex, gram: Complex) -> float:
    """Overwrite M and return its 2-norm, the limit of the 2ᵏ-th root of |(MᴴM)^(2ᵏ⁻¹)|."""
    logarithm, weight = 0.0, 0.5
    for _ in range(30):
        trace = 0.0
        for i in range(len(M)):
            for j in range(len(M)):
                total = 0j
                for k in range(len(M)):
                    total += M[k, i].conjugate() * M[k, j]
                gram[i, j] = total
            trace += gram[i, i].real
        if trace == 0:
            return 0.0
        logarithm, weight = logarithm + weight * math.log(trace), weight / 2
        if weight < 0.25 and trace > 1 - 1e-12:  # one singular value is left
            break
        for i in range(len(M)):
            for j in range(len(M)):
                M[i, j] = gram[i, j] * (1 / trace)
    return math.exp(logarithm)


@inner
def _height(system: System, omega: float, rescale: bool, state: Complex, work: Complex) -> float:
    """Return the largest singular value at ω. ``state`` (n,) and ``work`` (2, p, p) are scratch."""
    _respond(system, omega, state, work[0])
    if rescale:
        _rescale(work[0])
    return _largest_singular_value(work[0], work[1])


@inner
def _climb(
    system: System, low: float, high: float, rescale: bool, state: Complex, work: Complex
) -> float:
    """Return the height of the peak between two frequencies."""
    best = low + _GOLDEN * (high - low)
    height = _height(system, best, rescale, state, work)
    for _ in range(20):
        trial = low + high - best
        value = _height(system, trial, rescale, state, work)
        if value > height:
            best, trial, height = trial, best, value
        if trial < best:
            low = trial
        else:
            high = trial
    return height


@inner
def _step(T: Complex, omega: float) -> float:
    """Return a step that is small beside the distance to each pole, and beside a long delay."""
    shift, nearness = complex(-2 * math.sin(omega / 2) ** 2, math.sin(omega)), 1.0
    for i in range(len(T)):
        gap = shift - T[i, i]
        nearness += 1 / (gap.real**2 + gap.imag**2)
    return max(min(0.25 / math.sqrt(nearness), 1 / (1 + len(T))), 1e-14 * omega, 1e-20)


@kernel
def matrix_peak(T: Complex, B: Complex, C: Complex, D: Complex, rescale: bool) -> float:
    """Return the largest singular value of M at any frequency, which is its H∞ norm.

        T       (n, n)      A - I, upper triangular
        B       (n, p)      in the same basis
        C       (p, n)      likewise
        D       (p, p)

    All are complex. With ``rescale`` the channels are first weighted at each frequency (Osborne
    1960). That gives an upper bound on the structured singular value μ (Doyle 1982) for a complex
    diagonal perturbation, exact for two channels.
    """
    system = T, B, C, D
    state = np.empty(len(T), dtype=np.complex128)
    work = np.empty((2, len(D), len(D)), dtype=np.complex128)
    before = omega = 0.0
    earlier = here = peak = _height(system, omega, rescale, state, work)
    while before < math.pi:
        after = min(omega + _step(T, omega), math.pi)
        later = _height(system, after, rescale, state, work)
        peak = max(peak, later)
        if here >= max(earlier, later) and 1.25 * here > peak:
            peak = max(peak, _climb(system, before, after, rescale, state, work))
        before, omega, earlier, here = omega, after, here, later
    return peak
