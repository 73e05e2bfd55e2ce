"""Compile a family into the C function that the kernels call, once in each process."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import carray, types

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.compiling import c_function, inline_uncached
from bayes_ssm.kernels.exponential.working import FULL, GUESS

from .base import Family

type Pointer = types.CPointer
type Terms = tuple[Array, Array, Array, Array]

# The types of the arguments of ``evaluate``.
_ARGUMENTS = (types.int64,) * 7 + (types.CPointer(types.float64),) * 8


def _compile_methods(family: Family) -> list[Callable[..., Any]]:
    return [
        inline_uncached(family.terms),
        inline_uncached(family.constant),
        inline_uncached(family.guess),
    ]


def _cell_by_cell(family: Family) -> Callable[..., None]:
    terms, constant, guess = _compile_methods(family)

    def fill(
        asked: int, t: int, y: Array, known: Array, own: Array, eta: Array, out: Terms
    ) -> None:
        log_density, score, observed, expected = out
        for i in range(y.shape[1]):
            value, size = y[t, i], known[t if len(known) > 1 else 0, i]
            parameters = own[i if len(own) > 1 else 0]
            if np.isnan(value) or size == 0:
                score[t, i] = np.nan
            elif asked == GUESS:
                eta[t, i] = guess(value, size, parameters)
            else:
                found = terms(value, eta[t, i], size, parameters)
                log_density[t, i], score[t, i], observed[t, i, i], expected[t, i, i] = found
                if asked == FULL:
                    log_density[t, i] += constant(value, size, parameters)

    return inline_uncached(fill)


def _row_by_row(family: Family) -> Callable[..., None]:
    """A joint family's ``terms`` and ``guess`` take whole rows and fill in their results."""
    terms, constant, guess = _compile_methods(family)

    def fill(
        asked: int, t: int, y: Array, known: Array, own: Array, eta: Array, out: Terms
    ) -> None:
        log_density, score, observed, expected = out
        size = 0.0
        for value in y[t]:
            size += value
        if not size > 0:
            for i in range(eta.shape[1]):
                score[t, i] = np.nan
        elif asked == GUESS:
            guess(y[t], size, eta[t])
        else:
            log_density[t, 0] = terms(y[t], eta[t], size, (score[t], observed[t], expected[t]))
            if asked == FULL:
                log_density[t, 0] += constant(y[t], size, own[0])

    return inline_uncached(fill)


@cache
def address(family: Family) -> int:
    """Return the address of the family's compiled function."""
    fill = _cell_by_cell(family) if family.signals(3) == 3 else _row_by_row(family)

    def evaluate(
        asked: int, steps: int, p: int, columns: int, known_rows: int, rows: int, count: int,
        y: Pointer, known: Pointer, own: Pointer, eta: Pointer,
        value: Pointer, score: Pointer, observed: Pointer, expected: Pointer,
    ) -> None:  # fmt: skip
        cells, blocks = (steps, p), (steps, p, p)
        y, known = carray(y, (steps, columns)), carray(known, (known_rows, columns))
        own, eta = carray(own, (rows, count)), carray(eta, cells)
        out = (
            carray(value, cells),
            carray(score, cells),
            carray(observed, blocks),
            carray(expected, blocks),
        )
        for t in range(steps):
            fill(asked, t, y, known, own, eta, out)

    return c_function(evaluate, _ARGUMENTS)
