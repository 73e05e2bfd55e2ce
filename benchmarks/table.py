"""The rows that a topic reports, and their Markdown."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """The seconds that each side needs for the same work."""

    work: str
    peer: str
    ours: float
    theirs: float
    is_rate: bool = False  # the work is one effective draw, so show how many fit in a second

    def cells(self) -> list[str]:
        """Return the row under ``HEADINGS``."""
        ratio = self.theirs / self.ours
        times = [
            f"{figure(1 / x)}/s" if self.is_rate else duration(x) for x in (self.ours, self.theirs)
        ]
        return [self.work, self.peer, *times, figure(ratio)]


HEADINGS = ("Work", "Compared with", "Ours", "Theirs", "Ratio")


def figure(value: float) -> str:
    """Round to three digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.10g}"


def duration(seconds: float) -> str:
    """Write a time in the unit that suits it."""
    power = int(np.clip(-np.floor(np.log10(seconds) / 3), 0, 3))
    return f"{figure(seconds * 1000**power)} {('s', 'ms', 'µs', 'ns')[power]}"


def markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table."""
    lines = [f"| {' | '.join(cells)} |" for cells in (headings, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(headings), *lines[1:]])
