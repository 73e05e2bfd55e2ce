"""Checks of the orders and fixed coefficients of scalar and matrix lag polynomials."""

from typing import Any

import numpy as np

from bayes_ssm.intake import read_count
from bayes_ssm.intake.matrices import is_symbolic

from .declaration import Declaration


def read_orders(orders: Any, argument: str, letters: str) -> tuple[int, ...]:
    """Read one whole number for each of the letters."""
    if not isinstance(orders, tuple | list | np.ndarray) or len(orders) != len(letters):
        raise ValueError(f"{argument} must be ({', '.join(letters)}), not {orders!r}")
    pairs = zip(orders, letters, strict=True)
    return tuple(read_count(value, f"{letter} in {argument}", 0) for value, letter in pairs)


def fixed_value(zoo: Declaration, name: str) -> np.ndarray | None:
    """Return the numbers at which the user has fixed a declared parameter, or None."""
    if name not in zoo.given or is_symbolic(zoo.given[name]):
        return None
    return zoo.model[name].get_value()


def require_stationary(zoo: Declaration, name: str) -> None:
    """Refuse AR coefficients, (lag,) or (lag, output, output), that are fixed and unstable."""
    if (values := fixed_value(zoo, name)) is None:
        return
    row = values[None] if values.ndim == 1 else np.hstack(list(values))
    companion = np.vstack([row, np.eye(row.shape[1])[: -len(row)]])
    if (radius := abs(np.linalg.eigvals(companion)).max()) >= 1 - 1e-10:
        raise ValueError(
            f"priors[{name!r}] is not stationary: it has a pole of modulus {radius:.4g}. "
            "A unit root calls for differencing"
        )
