"""Two consequences of the SIR invariant: S + I - ρ log S is constant, where ρ = N γ / β."""

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["peak_prevalence", "threshold_from_final_size"]


def _check(**arguments: ArrayLike) -> None:
    for name, value in arguments.items():
        values = np.asarray(value, dtype=float)
        if name == "infective":
            need, in_range = "not negative", values >= 0
        else:
            need, in_range = "positive", values > 0
        if not (np.isfinite(values) & in_range).all():
            raise ValueError(f"{name} must be finite and {need}, not {value!r}")


def threshold_from_final_size(
    susceptible: ArrayLike, survivors: ArrayLike, infective: ArrayLike = 0
) -> ArrayLike:
    """Estimate ρ = N / R₀, the number of susceptibles below which an epidemic declines.

    Parameters
    ----------
    susceptible, survivors : number or array
        S₀ and S∞: the susceptibles at the start, and those who were never infected.
    infective : number or array
        I₀. Leaving it at 0 gives the textbook estimate, which neglects the first cases.

    Returns
    -------
    number or array
        (S₀ + I₀ - S∞) / log(S₀ / S∞).
    """
    _check(susceptible=susceptible, survivors=survivors, infective=infective)
    fall = np.subtract(susceptible, survivors, dtype=float)
    if np.any(fall <= 0):
        raise ValueError("survivors must be fewer than susceptible")
    return (fall + infective) / np.log1p(fall / survivors)


def peak_prevalence(
    susceptible: ArrayLike, infective: ArrayLike, threshold: ArrayLike
) -> ArrayLike:
    """Return the largest number that are infective at once in an SIR epidemic.

    Parameters
    ----------
    susceptible, infective : number or array
        S₀ and I₀.
    threshold : number or array
        ρ = N / R₀.

    Returns
    -------
    number or array
        I₀ + S₀ - ρ - ρ log(S₀ / ρ); or I₀, if S₀ ≤ ρ or nobody is infective.
    """
    _check(susceptible=susceptible, infective=infective, threshold=threshold)
    excess = np.maximum(np.divide(susceptible, threshold) - 1, 0) * np.greater(infective, 0)
    return (excess - np.log1p(excess)) * threshold + infective
