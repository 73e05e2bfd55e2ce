"""Spread work over the cores. Kernels release the GIL, so threads suffice."""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from itertools import batched

from threadpoolctl import ThreadpoolController

# Enough calls for each hand-over to a thread to be negligible.
_CHUNK = 32


def usable_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shared_blas(workers: int) -> AbstractContextManager[object]:
    """Give each of so many workers its share of the BLAS threads, which a forked one inherits.

    PyMC sets no limit when it forks, since MKL can crash on one; so only OpenBLAS is limited here.
    """
    libraries = ThreadpoolController().select(internal_api="openblas")
    allowed = (library["num_threads"] for library in libraries.info())
    return libraries.limit(limits=min([max(1, usable_cores() // max(1, workers)), *allowed]))


def in_slices[T](work: Callable[[slice], T], length: int) -> list[T]:
    """Return ``work(rows)`` for one slice of the rows on each core that they can keep busy."""
    count = max(1, min(usable_cores(), length // (8 * _CHUNK)))
    slices = [slice(length * i // count, length * (i + 1) // count) for i in range(count)]
    if count == 1:
        return [work(slices[0])]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, slices))


def mapped[T, U](work: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Return ``work(item)`` for a few items, each of which is worth a hand-over to a thread."""
    count = min(usable_cores(), len(items))
    if count < 2:
        return list(map(work, items))
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, items))


def for_each(
    work: Callable[..., object], items: Iterable[tuple[object, ...]], advance: Callable[[], None]
) -> None:
    """Call ``work(*item)`` for each item, in any order, taking only a few items ahead."""

    def run(chunk: Sequence[tuple[object, ...]]) -> int:
        for item in chunk:
            work(*item)
        return len(chunk)

    cores = usable_cores()
    with ThreadPoolExecutor(cores) as pool:
        for chunks in batched(batched(items, _CHUNK), 4 * cores):
            for done in pool.map(run, chunks):
                for _ in range(done):
                    advance()
