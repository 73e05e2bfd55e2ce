"""The likelihood and its gradient for one output in innovation and observer form, with no gaps.

It is here for speed. The general filter updates an (n, n) covariance until that settles, which is
slow when a root of the moving average is near the unit circle. Here no covariance is propagated, so
a step costs O(n) for each input.

In this form A is a shift but for its first column, C = (s, 0, ...), and the state's noise is
K e[t], with K = S / R. Let r = y - D u - d, and let the drive be f = B u + c + K r. Given the first
state, the prediction z of r is a scalar filter of the drive, with m[i] = K[i] s - A[i, 0]:

    z[t] + Σ m[i] z[t-1-i] = s Σ f[t-1-i, i] + s x[0][t],        e[t] = r[t] - z[t]

The sums are over i < n, all is zero before time 0, and x[0][t] is entry t of the first state, or
zero from t = n on. So that state enters through the filter's impulse response h, and is integrated
out as a regression, as Ljung and Box (1979) do for ARMA. In this module m (n,) is that polynomial,
not the number of inputs.

The derivatives are those along that form: for A's first column, and for S and R with Q = S Sᵀ / R.
"""

import numpy as np

from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.kernels.compiling import inline, inner, kernel, routine
from bayes_ssm.kernels.compiling.lanes import LANES, add_lanes, load, multiply_add, spread, store

from .derivatives import Gradient, new_gradient
from .diffuse import LOG_TWO_PI
from .gradient import kalman_log_density
from .system import System, check_lengths

# The bits of ``wanted`` that it can serve.
_SERVED = sum(1 << Gradient._fields.index(name) for name in "ABDQSRcd")
# An impulse response has ended once it falls to the first, and costs digits beyond the second.
_ENDED, _LARGEST = 1e-18, 1e3


@inner
def _has_the_form(system: System, y: Array) -> bool:
    """Say whether the system and the record are as `armax_log_density` needs them."""
    A, B, C, D, Q, S, R, c, d, mean, cov, diffuse, stationary = system
    n = len(mean)
    fits = max(len(A), len(B), len(C), len(D), len(Q), len(S), len(R), len(c), len(d)) == 1
    fits &= y.shape[1] == 1 and len(y) > n and 0 < R[0, 0, 0] < np.inf
    fits &= not (stationary[0] or stationary[1])
    for i in range(n):
        fits &= mean[i] == 0 and cov[i, i] > 0 and not diffuse[i] and (i == 0 or C[0, 0, i] == 0)
        for j in range(n):
            product = S[0, i, 0] * S[0, j, 0]
            fits &= abs(Q[0, i, j] * R[0, 0, 0] - product) <= 1e-12 * abs(product)
            fits &= (i == j or cov[i, j] == 0) and (j == 0 or A[0, i, j] == (j == i + 1))
    for t in range(len(y)):
        fits &= not np.isnan(y[t, 0])
    return fits


@inline
def _divide(x: Array, m: Array, first: int, last: int) -> None:
    """Filter ``x[first:last]`` in place: x[t] ← x[t] - Σ m[i] x[t-1-i].

    That divides by the polynomial 1 + Σ m[i] lag^(i+1). The n entries before it are its past.
    """
    for t in range(first, last):
        total = x[t]
        for i in range(len(m) - 1, -1, -1):  # the newest last, so that the rest need not wait
            total -= m[i] * x[t - 1 - i]
        x[t] = total


@inline
def _dot(left: Array, right: Array) -> float:
    """Return Σ left[t] right[t], over the length of ``left``."""
    lanes, whole = spread(0.0), len(left) // LANES * LANES
    for t in range(0, whole, LANES):
        lanes = multiply_add(load(left[None, :], 0, t), load(right[None, :], 0, t), lanes)
    total = add_lanes(lanes)
    for t in range(whole, len(left)):
        total += left[t] * right[t]
    return total


@inline
def _add(out: Array, scale: float, x: Array) -> None:
    """Add ``scale * x`` over the length of ``out``."""
    whole = len(out) // LANES * LANES
    for t in range(0, whole, LANES):
        total = multiply_add(spread(scale), load(x[None, :], 0, t), load(out[None, :], 0, t))
        store(out[None, :], 0, t, total)
    for t in range(whole, len(out)):
        out[t] += scale * x[t]


@inner
def _invert(M: Array) -> float:
    """Invert a positive definite matrix in place, by sweeping, and return its log-determinant."""
    n, total = len(M), 0.0
    for k in range(n):
        pivot, total = 1 / M[k, k], total + np.log(M[k, k])
        M[k, k] = 1.0
        for j in range(n):
            M[k, j] *= pivot
        for i in range(n):
            if i != k:
                factor, M[i, k] = M[i, k], 0.0
                for j in range(n):
                    M[i, j] -= factor * M[k, j]
    return total


@inner
def _impulse_response(h: Array, m: Array) -> int:
    """Fill in ``h`` (n + T,), which holds zeros, with the impulse response from entry n on.

    Return how many steps it lasts, or 0 if it grows too large.
    """
    n, quiet = len(m), 0
    h[n] = 1.0
    for t in range(n + 1, len(h)):
        _divide(h, m, t, t + 1)
        if not abs(h[t]) < _LARGEST:
            return 0
        quiet = quiet + 1 if abs(h[t]) < _ENDED else 0
        if quiet > n:
            return t - n
    return len(h) - n


@routine
def _density(out: Gradient, system: System, u: Array, y: Array, wanted: bool) -> float:
    """Return the log-likelihood and, if ``wanted``, write its derivatives to ``out``.

    Let H (T, n) have h delayed by i steps as its column i, and Λ = s² Cov x[0]. The errors e₀ at
    x[0] = 0 are regressed on H: with M = (Hᵀ H + R Λ⁻¹)⁻¹, b = M Hᵀ e₀ and e = e₀ - H b,

        -2 log p(y) = T log 2πR + eᵀ e / R + bᵀ Λ⁻¹ b + log det (Λ M⁻¹ / R)

    b is ``first``. The derivatives come from running the filter backwards, and ``m_bar`` is that by
    m, and so on. The result is NaN if h grows so large that it would lose digits.
    """
    (steps, inputs), n = (len(y), u.shape[1]), len(system.mean)
    s, R, B, c = system.C[0, 0, 0], system.R[0, 0, 0], system.B[0], system.c[0]
    K, m, first = np.empty(n), np.empty(n), np.zeros(n)
    for i in range(n):
        K[i] = system.S[0, i, 0] / R
        m[i] = K[i] * s - system.A[0, i, 0]
    # Time t is at entry n + t, after n zeros. The last rows drive the state: u, 1 and then r.
    rows = np.zeros((inputs + 7, n + steps))
    h, z, errors, v, w, drive = rows[0], rows[1], rows[2, n:], rows[3], rows[4], rows[5:]
    r = drive[inputs + 1]
    life = _impulse_response(h, m)
    if life == 0:
        return np.nan
    for t in range(steps):
        drive[inputs, n + t], r[n + t] = 1.0, y[t, 0] - system.d[0, 0]
        for j in range(inputs):
            drive[j, n + t] = u[t, j]
            r[n + t] -= system.D[0, 0, j] * u[t, j]
    for i in range(n):
        for j in range(inputs + 2):
            gain = B[i, j] if j < inputs else c[i] if j == inputs else K[i]
            _add(z[n:], s * gain, drive[j, n - 1 - i :])
    _divide(z, m, n, n + steps)

    # The regression of the errors on s x[0], whose posterior covariance is R M.
    M, score, log_ratio = np.empty((n, n)), np.empty(n), 0.0
    for t in range(steps):
        errors[t] = r[n + t] - z[n + t]
    for i in range(n):
        score[i], M[0, i] = _dot(errors[:life], h[n - i :]), _dot(h[n : n + life], h[n - i :])
        M[i, 0] = M[0, i]
    for i in range(1, n):
        for j in range(i, n):
            M[i, j] = M[j, i] = M[i - 1, j - 1] - h[n + life - i] * h[n + life - j]
    for i in range(n):
        M[i, i] += R / (s * s * system.cov[i, i])
        log_ratio += np.log(s * s * system.cov[i, i] / R)
    log_ratio += _invert(M)
    prior_term, unexplained = 0.0, 0.0
    for i in range(n):
        first[i], variance = _dot(M[i], score), s * s * system.cov[i, i]
        prior_term += first[i] ** 2 / variance
        unexplained += R * M[i, i] / variance
        _add(z[n : n + life], first[i], h[n - i :])
        _add(errors[:life], -first[i], h[n - i :])
    squares = _dot(errors, errors) / R
    value = -0.5 * (steps * (LOG_TWO_PI + np.log(R)) + squares + prior_term + log_ratio)
    if not (wanted and np.isfinite(value)):
        return value

    # v and w are the derivatives for what goes into the filters of z and of h.
    for i in range(n):
        for j in range(n):
            _add(w[: life - i], -M[i, j], h[n + i - j :])
    for t in range(steps - 1, -1, -1):
        for_z, for_h = errors[t] / R, w[t]
        for i in range(n - 1, -1, -1):
            for_z, for_h = for_z - m[i] * v[t + 1 + i], for_h - m[i] * w[t + 1 + i]
        v[t], w[t] = for_z, for_h
    R_bar = 0.5 * (squares - steps + n - unexplained) / R
    for j in range(inputs + 1):
        total = _dot(errors, drive[j, n:]) / R
        for i in range(n):
            through = s * _dot(v[:steps], drive[j, n - 1 - i :])
            total -= K[i] * through
            if j < inputs and len(out.B):
                out.B[0, i, j] = through
            elif j == inputs and len(out.c):
                out.c[0, i] = through
        if j < inputs and len(out.D):
            out.D[0, 0, j] = total
        elif j == inputs and len(out.d):
            out.d[0, 0] = total
    for i in range(n):
        m_bar = -_dot(v[:steps], z[n - 1 - i :]) - _dot(w[:life], h[n - 1 - i :])
        K_bar = s * (m_bar + _dot(v[:steps], r[n - 1 - i :]))
        R_bar -= K_bar * K[i] / R
        if len(out.A):
            out.A[0, i, 0] = -m_bar
        if len(out.S):
            out.S[0, i, 0] = K_bar / R
    if len(out.R):
        out.R[0, 0, 0] = R_bar
    return value


@kernel
def armax_log_density(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    Q: Array,
    S: Array,
    R: Array,
    c: Array,
    d: Array,
    mean: Array,
    cov: Array,
    u: Array,
    y: Array,
    diffuse: Mask,
    stationary: Mask,
    wanted: int,
) -> tuple[Array, ...]:
    """Return the Kalman log-likelihood and its gradient, quickly for an ARMAX model of one output.

    The arguments and the results are those of `kalman_log_density`. The quick way needs:

    A to d  constant
    A       (1, n, n)  ones just above the diagonal, and else zeros outside its first column
    C       (1, 1, n)  zero but for its first entry
    Q       (1, n, n)  S Sᵀ / R, with R positive
    mean    (n,)       zero, with no diffuse or stationary start
    cov     (n, n)     diagonal and positive
    y       (T, 1)     no gaps, and T > n
    wanted             no derivative by C, ``mean``, ``cov``, ``u`` or ``y``

    The derivatives by Q and by A's other columns are then left at zero, and those by S and R
    include their effect through Q. So the gradient holds only along changes that keep the form.
    `kalman_log_density` takes over in any other case, and where the quick way would lose digits.
    """
    system = System(A, B, C, D, Q, S, R, c, d, mean, cov, diffuse, stationary)
    check_lengths(system, u, len(y))
    if not wanted & ~_SERVED and _has_the_form(system, y):
        out, value = new_gradient(system, u, y, wanted), np.empty(1)
        value[0] = _density(out, system, u, y, wanted != 0)
        if np.isfinite(value[0]):
            return (value, *out[:])
    return kalman_log_density(
        A, B, C, D, Q, S, R, c, d, mean, cov, u, y, diffuse, stationary, wanted
    )
